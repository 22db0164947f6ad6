//! Times programs side by side. They take turns, so that a busy spell falls on all alike.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Advice, fadvise};

use crate::bench::Bench;
use crate::bench::report::Unit;
use crate::process::{command, processors};

pub(super) const COLUMNS: [(&str, Unit); 5] = [
    ("Wall time", Unit::Seconds),
    ("Fastest", Unit::Seconds),
    ("CPU time", Unit::Seconds),
    ("Peak memory", Unit::Bytes),
    ("Read", Unit::Bytes),
];

/// What a program took: the medians of its runs.
#[derive(Clone, Debug)]
pub(super) struct Cost {
    pub(super) wall: f64,
    pub(super) fastest: f64,
    pub(super) cpu: f64,
    pub(super) memory: f64,
    /// From the host's disk, so not from an image's holes.
    pub(super) read: f64,
    /// What its last run printed.
    pub(super) output: String,
}

impl Cost {
    /// In the order of [`COLUMNS`].
    pub(super) fn figures(&self) -> [f64; 5] {
        [self.wall, self.fastest, self.cpu, self.memory, self.read]
    }
}

pub(super) struct Subject<'a> {
    words: Vec<OsString>,
    status: i32,
    prepare: Box<dyn Fn() -> Result<()> + 'a>,
}

impl<'a> Subject<'a> {
    /// `program` with `options`, which are separated by spaces. `prepare` comes before each run.
    pub(super) fn new(
        program: impl AsRef<OsStr>,
        options: &str,
        prepare: impl Fn() -> Result<()> + 'a,
    ) -> Self {
        let options = options.split(' ').map(OsString::from);
        Self {
            words: [program.as_ref().into()]
                .into_iter()
                .chain(options)
                .collect(),
            status: 0,
            prepare: Box::new(prepare),
        }
    }

    /// A checker, on an `image` that is not in the page cache.
    pub(super) fn check(program: impl AsRef<OsStr>, options: &str, image: &'a Path) -> Self {
        Self::new(program, options, || evict(image)).on(image)
    }

    pub(super) fn on(mut self, path: &Path) -> Self {
        self.words.push(path.into());
        self
    }

    pub(super) fn exiting_with(self, status: i32) -> Self {
        Self { status, ..self }
    }

    fn run(&self) -> Result<Cost> {
        (self.prepare)()?;
        let mut timed = command("time");
        timed.args(["--format", "\n%U %S %M %I"]).args(&self.words);
        let started = Instant::now();
        let finished = timed.output().context("cannot start time")?;
        let wall = started.elapsed().as_secs_f64();
        let [output, errors] = [finished.stdout, finished.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        ensure!(
            finished.status.code() == Some(self.status),
            "{:?} ended with {}, not {}:\n{output}{errors}",
            self.words,
            finished.status,
            self.status
        );
        let last = errors.lines().last().unwrap_or_default().split(' ');
        let [user, system, kibibytes, sectors] =
            last.map(str::parse).collect::<Result<Vec<f64>, _>>()?[..]
        else {
            bail!("time printed {errors:?}");
        };
        Ok(Cost {
            wall,
            fastest: wall,
            cpu: user + system,
            memory: kibibytes * 1024.0,
            read: sectors * 512.0,
            output,
        })
    }
}

/// Drops a file's contents from the page cache. They must be on the disk already.
pub(super) fn evict(path: &Path) -> Result<()> {
    Ok(fadvise(File::open(path)?, 0, None, Advice::DontNeed)?)
}

pub(super) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// How many turns each subject gets.
#[derive(Clone, Copy)]
pub(super) struct Turns {
    count: usize,
    /// What [`processor_ticks`] gave before the first.
    start: [f64; 2],
}

/// The time that the processors have had work for, and the part of it that a hypervisor withheld.
fn processor_ticks() -> [f64; 2] {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<f64> = stat
        .split_whitespace()
        .skip(1)
        .map_while(|word| word.parse().ok())
        .collect();
    match ticks[..] {
        [user, nice, system, _idle, _iowait, irq, softirq, steal, ..] => {
            [user + nice + system + irq + softirq + steal, steal]
        }
        _ => [0.0; 2],
    }
}

impl Turns {
    pub(super) fn new(bench: &Bench, full: usize) -> Self {
        Self::of(if bench.quick { full.min(3) } else { full })
    }

    fn of(count: usize) -> Self {
        Self {
            count,
            start: processor_ticks(),
        }
    }

    pub(super) fn take<const N: usize>(self, subjects: [Subject; N]) -> Result<[Cost; N]> {
        let mut runs = [const { Vec::new() }; N];
        for _ in 0..self.count {
            for (subject, runs) in subjects.iter().zip(&mut runs) {
                runs.push(subject.run()?);
            }
        }
        Ok(runs.map(|mut runs: Vec<Cost>| Cost {
            wall: median(runs.iter().map(|run| run.wall)),
            fastest: runs
                .iter()
                .map(|run| run.wall)
                .fold(f64::INFINITY, f64::min),
            cpu: median(runs.iter().map(|run| run.cpu)),
            memory: median(runs.iter().map(|run| run.memory)),
            read: median(runs.iter().map(|run| run.read)),
            output: runs.swap_remove(self.count - 1).output,
        }))
    }

    /// The sentences on method that every timed part shares. Call it when the runs are over.
    pub(super) fn method(self) -> Result<String> {
        let load = fs::read_to_string("/proc/loadavg")?;
        let (now, start) = (processor_ticks(), self.start);
        let stolen = (now[1] - start[1]) / (now[0] - start[0]).max(1.0);
        Ok(format!(
            "Each figure is the median of {} runs, taken in turns, with start-up included. The host had {} processors and a load \
             average of {}, these runs included. Steal time was {} of its busy time.",
            self.count,
            processors(),
            load.split(' ').next().unwrap_or_default(),
            Unit::Share.show(stolen)
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_counts_only_with_the_expected_status() {
        let failing = || Subject::new("sh", "-c false", || Ok(()));
        assert!(Turns::of(1).take([failing()]).is_err());
        let [cost] = Turns::of(3).take([failing().exiting_with(1)]).unwrap();
        assert!(cost.memory > 100_000.0 && cost.fastest <= cost.wall);
    }
}

//! Running the cases of `qemu-tests`, one boot for each of its modules.

use std::fs;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::report::Report;
use super::{GUEST_PROGRAM, Options};
use crate::build::crates::EXERCISERS;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::image::{self, GIB, MIB};
use crate::process::{Run, command, read_lossy};
use crate::vm::{Job, Machine};

/// Little enough that the page cache cannot hold what the `pressure` cases write.
const LITTLE_MEMORY_MIB: u32 = 160;
/// About how much more the stock kernel takes for itself.
const STOCK_KERNEL_MIB: u32 = 64;

/// The names of the wanted cases, in a batch for each module.
pub(super) fn batches(
    checkout: &Checkout,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<Vec<String>>> {
    let listing = command(checkout.program(GUEST_PROGRAM))
        .arg("list")
        .read()?;
    let names: Vec<_> = listing
        .lines()
        .filter(|name| wanted(name))
        .map(String::from)
        .collect();
    Ok(names
        .chunk_by(|one, next| module(one) == module(next))
        .map(<[_]>::to_vec)
        .collect())
}

fn module(name: &str) -> &str {
    name.split_once("::").map_or(name, |(module, _)| module)
}

/// Gives each of `names` a verdict. A case that fails may leave the kernel in any state, so the
/// guest stops there, and a new one takes the rest.
pub(super) fn run(machine: &Machine, options: &Options, mut names: &[String], report: &Report) {
    while !names.is_empty() {
        let mut transcript = String::new();
        let outcome = boot(machine, options, names, &mut transcript);
        let Progress {
            mut passed,
            failure,
        } = parse(&transcript);
        passed.truncate(names.len());
        let outcome = outcome.and_then(|log| {
            if passed.len() == names.len() {
                Ok(())
            } else {
                Err(anyhow!("The kernel's log:\n{log}"))
            }
        });
        // A fault that shows only as the guest shuts down is laid on the last case.
        if outcome.is_err() && passed.len() == names.len() {
            passed.pop();
        }

        for (name, (time, notes)) in names.iter().zip(&passed) {
            let lacked = notes
                .lines()
                .find_map(|line| line.strip_prefix("skipped for lack of "));
            let verdict = match lacked {
                Some(option) => Err(super::lacking(machine, option)),
                None => Ok(notes.clone()),
            };
            report.record(name, *time, verdict);
        }
        names = &names[passed.len()..];
        if let (Err(error), Some((name, rest))) = (outcome, names.split_first()) {
            report.record(name, Duration::ZERO, Err(anyhow!("{failure}{error:#}")));
            names = rest;
        }
    }
}

/// Returns the end of the kernel's log. The cases' output goes to `transcript` even if the guest dies.
fn boot(
    machine: &Machine,
    options: &Options,
    names: &[String],
    transcript: &mut String,
) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let share = scratch.folder("share")?;
    let script = format!(
        "{GUEST_PROGRAM} run --seed {} --scale {} {} >/share/transcript 2>&1",
        options.seed,
        options.scale,
        names.join(" ")
    );
    let mut job = Job::script(script)
        .disk(image::blank(&scratch, "volume", GIB)?)
        .disk(image::blank(&scratch, "spare", 16 * MIB)?)
        .share(&share);
    job.timeout = Some(options.time_limit());
    match names.first().map(|name| module(name)) {
        Some("leaks") => job.kernel_arguments.push("kmemleak=on"),
        Some("labels") => job.kernel_arguments.push("lsm=smack"),
        Some("pressure") if machine.kernel().stock().is_some() => {
            job.memory_mib = LITTLE_MEMORY_MIB + STOCK_KERNEL_MIB;
        }
        Some("pressure") => job.memory_mib = LITTLE_MEMORY_MIB,
        Some("exercisers") => {
            for program in EXERCISERS {
                let built = program.ensure(&Cache::open()?, machine.checkout())?;
                fs::copy(built, share.join(program.name))?;
            }
        }
        _ => {}
    }
    let finished = machine.run(&job);
    *transcript = read_lossy(&share.join("transcript"));
    let log = finished?.log;
    // Each case announces itself there, and only the last can have failed.
    Ok(log[log.rfind("] case ").map_or(0, |at| at + 2)..].to_owned())
}

#[derive(Debug, Default, PartialEq)]
struct Progress {
    /// How long each case that passed or was skipped took, and what it printed. They run in order.
    passed: Vec<(Duration, String)>,
    /// What was printed after the last pass.
    failure: String,
}

fn parse(transcript: &str) -> Progress {
    let mut progress = Progress::default();
    for line in transcript.lines() {
        match line
            .strip_prefix("ended in ms: ")
            .and_then(|time| time.parse().ok())
        {
            Some(time) => {
                let notes = std::mem::take(&mut progress.failure);
                progress.passed.push((Duration::from_millis(time), notes));
            }
            None => progress.failure.extend([line, "\n"]),
        }
    }
    progress
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_keeps_only_its_own_output() {
        let progress = parse("chatter\nended in ms: 1500\npanicked at model.rs\nleft: 1");
        let failure = "panicked at model.rs\nleft: 1\n".into();
        assert_eq!(
            progress,
            Progress {
                passed: vec![(Duration::from_millis(1500), "chatter\n".into())],
                failure
            }
        );
    }
}

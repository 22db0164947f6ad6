//! Gives the guest an order, and prices the requests that come of it.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, mpsc};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
use rext3_bench::disk::{Cost, Disk, Request};
use rext3_bench::order::{Measurement, Order};
use rext3_bench::{BLOCK, trace};

use super::Bench;
use super::report::HeadPath;
use crate::build::kernel::Flavour;
use crate::image;
use crate::process::processors;
use crate::vm::{Job, Machine, TOOLS};

const PROGRAM: &str = "rext3-bench";
/// What the paper's machine had.
const MEMORY_MIB: u32 = 1024;
const TIME_LIMIT: Duration = Duration::from_secs(2 * 3600);

/// What the benchmark's guests have on their PATH.
pub(super) fn programs() -> Vec<&'static str> {
    [TOOLS.as_slice(), &[PROGRAM]].concat()
}

/// A stretch of the guest's work.
pub(super) struct Measured {
    pub(super) name: String,
    pub(super) cpu_seconds: f64,
    pub(super) cost: Cost,
    requests: Vec<Request>,
}

/// Boots a guest to carry out `order` on `volume`. The folder `share` becomes `/share`.
pub(super) fn run(
    bench: &Bench,
    volume: &Path,
    order: &Order,
    share: Option<&Path>,
) -> Result<Vec<Measured>> {
    let scratch = bench.checkout.scratch()?;
    let mut job = Job::command([PROGRAM, &serde_json::to_string(order)?])
        .disk(volume)
        .disk(image::blank(&scratch, "marks", trace::MARK_DISK_SIZE)?);
    if let Order::Check(_) = order {
        // The volume is a cached one, and another guest may be checking it too.
        job.drive_options = "readonly=on,".into();
    }
    job.share = share.map(Into::into);
    job.trace = Some(scratch.join("trace"));
    job.counts_instructions = true;
    job.memory_mib = MEMORY_MIB;
    job.timeout = Some(TIME_LIMIT);
    let output = machine(bench)?.run(&job)?.success()?;

    let stretches = trace::stretches(&fs::read_to_string(scratch.join("trace"))?)?;
    ensure!(
        stretches.len() == output.lines().count(),
        "the trace has {} stretches, but the guest says:\n{output}",
        stretches.len()
    );
    let measured = output.lines().zip(stretches).map(|(line, requests)| {
        let Measurement { name, cpu_seconds } = serde_json::from_str(line)?;
        Ok(Measured {
            name,
            cpu_seconds,
            cost: Disk::price(&requests),
            requests,
        })
    });
    measured.collect()
}

pub(super) fn machine(bench: &Bench) -> Result<Arc<Machine>> {
    let mut slot = bench.machine.lock().unwrap_or_else(PoisonError::into_inner);
    let machine = match slot.take() {
        Some(machine) => machine,
        None => Machine::prepare(&bench.checkout, Flavour::Lean, &programs())?.into(),
    };
    Ok(slot.insert(machine).clone())
}

/// Does `work` for each of `subjects`, as many at once as there are processors. A guest's clock
/// counts its own instructions, so they do not slow each other's figures.
pub(super) fn side_by_side<S: Sync, R: Send>(
    subjects: &[S],
    work: impl Fn(&S) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let (next, (sender, results)) = (AtomicUsize::new(0), mpsc::channel());
    thread::scope(|scope| {
        for _ in 0..processors().min(subjects.len()) {
            scope.spawn(|| {
                loop {
                    let index = next.fetch_add(1, Relaxed);
                    let Some(subject) = subjects.get(index) else {
                        break;
                    };
                    // The receiver outlives the threads.
                    let _ = sender.send((index, work(subject)));
                }
            });
        }
    });
    let results: BTreeMap<_, _> = results.try_iter().collect();
    results.into_values().collect()
}

impl Measured {
    pub(super) fn head_path(&self, subject: &str) -> HeadPath {
        let mut disk = Disk::default();
        let points = self.requests.iter().map(|request| {
            disk.serve(request);
            (disk.cost().seconds, request.bytes.start)
        });
        HeadPath {
            subject: subject.into(),
            points: points.collect(),
        }
    }

    /// Lists the requests in a file named after `title`, for whoever wants to know where time goes.
    pub(super) fn list_requests(&self, bench: &Bench, title: &str) -> Result<()> {
        let mut disk = Disk::default();
        let mut text = String::from("    end, ms  kind     block blocks service\n");
        for request in &self.requests {
            let service = disk.serve(request);
            writeln!(
                text,
                "{:11.2} {:>5} {:9} {:6} {service:?}",
                disk.cost().seconds * 1000.0,
                if request.is_write { "write" } else { "read" },
                request.bytes.start / BLOCK,
                (request.bytes.end - request.bytes.start).div_ceil(BLOCK),
            )?;
        }
        let words = title.split(|letter: char| !letter.is_alphanumeric());
        let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        let folder = bench.checkout.work_folder("bench/requests")?;
        Ok(fs::write(
            folder.join(words.join("-").to_lowercase()),
            text,
        )?)
    }
}

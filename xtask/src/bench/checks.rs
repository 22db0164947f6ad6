//! The checkers on the disk model.

use std::path::Path;

use anyhow::{Context, Result};
use rext3_bench::disk::streaming_time;
use rext3_bench::order::{Order, Workload};

use super::guest::{self, Measured};
use super::report::Bound::{AtLeast, AtMost};
use super::report::{Bound, Report, Table, Target, Unit};
use super::volumes::{self, AGES, Setup, USUAL_AGE};
use super::{Bench, Part};
use crate::image::GIB;

pub(super) const PARTS: &[Part] = &[
    Part {
        name: "check-aged",
        about: "Checking an aged volume, modelled",
        run: aged,
    },
    Part {
        name: "check-series",
        about: "Checking as a volume ages, modelled",
        run: series,
    },
    Part {
        name: "check-tree",
        about: "Checking the Linux source on a new volume, modelled",
        run: tree,
    },
    Part {
        name: "check-large-files",
        about: "e2fsck on plain ext3 that either driver filled with large files, modelled",
        run: large_files,
    },
];

const METHOD: &str = "Each checker runs with `-fn` in a newly booted guest, and its requests are \
    priced on the disk model. ffsck's peers have mke2fs's defaults, and were filled by ext4's driver.";

/// Checks, and the table that they make.
struct Contest<'a> {
    bench: &'a Bench,
    size: u64,
    table: Table,
}

impl<'a> Contest<'a> {
    fn new(bench: &'a Bench) -> Self {
        let size = volumes::size(bench);
        let columns = [
            ("Modelled time", Unit::Seconds),
            ("Requests", Unit::Count),
            ("Seeks", Unit::Count),
            ("Read", Unit::Bytes),
        ];
        let table = Table::new(format!("{} GiB", size / GIB), &columns);
        Self { bench, size, table }
    }

    fn check(&mut self, case: &str, checker: &str, setup: Setup, image: &Path) -> Result<Measured> {
        let order = Order::Check(vec![checker.into(), "-fn".into()]);
        let measured = guest::run(self.bench, image, &order, None)?.pop();
        let mut measured = measured.context("the guest measured nothing")?;
        measured.name = format!("{checker} on {}", setup.name());
        measured.list_requests(self.bench, &format!("{case} {}", measured.name))?;
        let cost = measured.cost;
        let counts = [cost.requests, cost.seeks, cost.bytes].map(|count| count as f64);
        let values = [cost.seconds].into_iter().chain(counts);
        self.table.row(case, &measured.name, values);
        Ok(measured)
    }

    fn check_aged(&mut self, checker: &str, setup: Setup, age: u32) -> Result<Measured> {
        let image = setup.aged(self.bench, self.size, age)?;
        self.check(&aged_case(age), checker, setup, &image)
    }

    /// The seconds to stream just the metadata of the rext3 volume in `image`.
    fn floor(&mut self, case: &str, image: &Path) -> Result<f64> {
        let bytes = volumes::metadata_bytes(self.bench, image)?;
        let seconds = streaming_time(bytes);
        let values = [Some(seconds), None, None, Some(bytes as f64)];
        self.table.row(case, "rext3's metadata, streamed", values);
        Ok(seconds)
    }

    fn aged_floor(&mut self, age: u32) -> Result<f64> {
        let image = Setup::Rext3.aged(self.bench, self.size, age)?;
        self.floor(&aged_case(age), &image)
    }

    fn report(self) -> Report {
        Report::new(METHOD).table(self.table)
    }
}

fn aged_case(age: u32) -> String {
    format!("Age {age}")
}

/// How many times faster `ours` is.
fn speed(ours: &Measured, theirs: &Measured, bound: Bound) -> Target {
    let name = format!("Speed of {} against {}", ours.name, theirs.name);
    let ratio = theirs.cost.seconds / ours.cost.seconds;
    Target::new(name, ratio, Unit::Times, bound)
}

fn aged(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    let floor = contest.aged_floor(USUAL_AGE)?;
    let mut check = |checker, setup| contest.check_aged(checker, setup, USUAL_AGE);
    let ours = check("ffsck", Setup::Rext3)?;
    check("ffsck", Setup::Rext3Paper)?;
    let ext4 = check("e2fsck", Setup::Ext4)?;
    let plain = check("ffsck", Setup::Ext3)?;
    let ext3 = check("e2fsck", Setup::Ext3)?;
    let mut report = contest
        .report()
        .target(speed(&ours, &ext3, AtLeast(50.0)))
        .target(speed(&ours, &ext4, AtLeast(2.0)))
        .target(Target::new(
            "Time against streaming the metadata",
            ours.cost.seconds / floor,
            Unit::Times,
            AtMost(1.4),
        ))
        .target(speed(&plain, &ext3, AtLeast(1.5)));
    let drawn = [ours, ext3, ext4];
    report.paths = drawn.map(|check| check.head_path(&check.name)).into();
    Ok(report)
}

fn series(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    let (mut best, mut worst) = (f64::INFINITY, 0.0_f64);
    for age in AGES {
        let floor = contest.aged_floor(age)?;
        let pace = contest.check_aged("ffsck", Setup::Rext3, age)?.cost.seconds / floor;
        (best, worst) = (best.min(pace), worst.max(pace));
    }
    Ok(contest.report().target(Target::new(
        "Time for a byte of metadata, the worst age over the best",
        worst / best - 1.0,
        Unit::Share,
        AtMost(0.15),
    )))
}

fn tree(bench: &Bench) -> Result<Report> {
    const CASE: &str = "Linux source";
    let mut contest = Contest::new(bench);
    let (size, workload) = (contest.size, volumes::source_tree(bench, false));
    let image = |setup: Setup| setup.filled(bench, size, &workload);
    contest.floor(CASE, &image(Setup::Rext3)?)?;
    let mut check = |checker, setup| contest.check(CASE, checker, setup, &image(setup)?);
    let ours = check("ffsck", Setup::Rext3)?;
    let ext4 = check("e2fsck", Setup::Ext4)?;
    check("ffsck", Setup::Ext3)?;
    let ext3 = check("e2fsck", Setup::Ext3)?;
    Ok(contest
        .report()
        .target(speed(&ours, &ext3, AtLeast(5.0)))
        .target(speed(&ours, &ext4, AtLeast(1.2))))
}

fn large_files(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    // As full as the volume that FreeBSD's policy was measured on.
    let workload = Workload::LargeFiles {
        bytes: contest.size / 4 * 3,
    };
    for setup in [Setup::Ext3ByOurDriver, Setup::Ext3] {
        let image = setup.filled(bench, contest.size, &workload)?;
        contest.check("Files of 16 to 256 MiB", "e2fsck", setup, &image)?;
    }
    Ok(contest.report())
}

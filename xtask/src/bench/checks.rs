//! The checkers on the disk model.

use std::path::{Path, PathBuf};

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
        name: "check-ext4",
        about: "Both checkers on ext4, aged and with the Linux source, modelled",
        run: both_on_ext4,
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

    /// Has each checker check the `image` of its volume.
    fn check<const N: usize>(
        &mut self,
        case: &str,
        entrants: [(&str, Setup); N],
        image: impl Fn(Setup) -> Result<PathBuf> + Sync,
    ) -> Result<[Measured; N]> {
        let checks = guest::side_by_side(&entrants, |&(checker, setup)| {
            let program = checker.replace("e2fsck", "/share/e2fsck");
            let (order, share) = (
                Order::Check(vec![program, "-fn".into()]),
                &self.bench.e2fsck.folder,
            );
            let check = guest::run(self.bench, &image(setup)?, &order, Some(share))?.pop();
            let mut check = check.context("the guest measured nothing")?;
            check.name = format!("{checker} on {}", setup.name());
            check.list_requests(self.bench, &format!("{case} {}", check.name))?;
            Ok(check)
        })?;
        for Measured { name, cost, .. } in &checks {
            let counts = [cost.requests, cost.seeks, cost.bytes].map(|count| count as f64);
            self.table
                .row(case, name, [cost.seconds].into_iter().chain(counts));
        }
        checks.try_into().ok().context("a check is missing")
    }

    /// As [`Self::check`] at `age`, with the [`Self::floor`] as well.
    fn check_aged<const N: usize>(
        &mut self,
        age: u32,
        entrants: [(&str, Setup); N],
    ) -> Result<([Measured; N], f64)> {
        let (bench, size, case) = (self.bench, self.size, format!("Age {age}"));
        let image = |setup: Setup| setup.aged(bench, size, age);
        let checks = self.check(&case, entrants, image)?;
        Ok((checks, self.floor(&case, &image(Setup::Rext3)?)?))
    }

    /// The seconds to stream just the metadata of the rext3 volume in `image`.
    fn floor(&mut self, case: &str, image: &Path) -> Result<f64> {
        let bytes = volumes::metadata_bytes(self.bench, image)?;
        let seconds = streaming_time(bytes);
        let values = [Some(seconds), None, None, Some(bytes as f64)];
        self.table.row(case, "rext3's metadata, streamed", values);
        Ok(seconds)
    }

    fn report(self) -> Report {
        Report::new(METHOD).table(self.table)
    }
}

/// How many times faster `ours` is.
fn speed(ours: &Measured, theirs: &Measured, bound: Bound) -> Target {
    let name = format!("Speed of {} against {}", ours.name, theirs.name);
    let ratio = theirs.cost.seconds / ours.cost.seconds;
    Target::new(name, ratio, Unit::Times, bound)
}

fn aged(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    let entrants = [
        ("ffsck", Setup::Rext3),
        ("e2fsck", Setup::Ext4),
        ("e2fsck", Setup::Ext3),
        ("ffsck", Setup::Rext3Paper),
        ("ffsck", Setup::Ext3),
    ];
    let ([ours, ext4, ext3, _, plain], floor) = contest.check_aged(USUAL_AGE, entrants)?;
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
        let ([check], floor) = contest.check_aged(age, [("ffsck", Setup::Rext3)])?;
        let pace = check.cost.seconds / floor;
        (best, worst) = (best.min(pace), worst.max(pace));
    }
    Ok(contest.report().target(Target::new(
        "Time for a byte of metadata, the worst age over the best",
        worst / best - 1.0,
        Unit::Share,
        AtMost(0.15),
    )))
}

const TREE: &str = "Linux source";

fn linux_source(bench: &Bench) -> Workload {
    Workload::Tree {
        folder: if bench.quick { "fs" } else { "" }.into(),
        delete: false,
    }
}

fn tree(bench: &Bench) -> Result<Report> {
    let (mut contest, workload) = (Contest::new(bench), linux_source(bench));
    let image = |setup: Setup| setup.filled(bench, volumes::size(bench), &workload);
    let entrants = [
        ("ffsck", Setup::Rext3),
        ("e2fsck", Setup::Ext4),
        ("e2fsck", Setup::Ext3),
        ("ffsck", Setup::Ext3),
    ];
    let [ours, ext4, ext3, _] = contest.check(TREE, entrants, image)?;
    contest.floor(TREE, &image(Setup::Rext3)?)?;
    Ok(contest
        .report()
        .target(speed(&ours, &ext3, AtLeast(5.0)))
        .target(speed(&ours, &ext4, AtLeast(1.2))))
}

fn both_on_ext4(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    let (size, mut targets) = (contest.size, Vec::new());
    let volumes = [
        (
            format!("Age {USUAL_AGE}"),
            Setup::Ext4.aged(bench, size, USUAL_AGE)?,
        ),
        (
            TREE.into(),
            Setup::Ext4.filled(bench, size, &linux_source(bench))?,
        ),
    ];
    for (case, image) in volumes {
        let entrants = [("ffsck", Setup::Ext4), ("e2fsck", Setup::Ext4)];
        let [ours, theirs] = contest.check(&case, entrants, |_| Ok(image.clone()))?;
        let ratio = theirs.cost.seconds / ours.cost.seconds;
        targets.push(Target::new(
            format!("{case}: speed"),
            ratio,
            Unit::Times,
            AtLeast(1.0),
        ));
    }
    Ok(targets.into_iter().fold(contest.report(), Report::target))
}

fn large_files(bench: &Bench) -> Result<Report> {
    let mut contest = Contest::new(bench);
    // As full as the volume that FreeBSD's policy was measured on.
    let workload = Workload::LargeFiles {
        bytes: contest.size / 4 * 3,
    };
    let image = |setup: Setup| setup.filled(bench, volumes::size(bench), &workload);
    let entrants = [("e2fsck", Setup::Ext3ByOurDriver), ("e2fsck", Setup::Ext3)];
    contest.check("Files of 16 to 256 MiB", entrants, image)?;
    Ok(contest.report())
}

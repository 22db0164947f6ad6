//! ffsck beside e2fsck, on the same ext4 volume.

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::checking::{ffsck, within};
use super::timing::{COLUMNS, Cost, Subject, Turns, evict};
use super::volumes::Volume;
use crate::bench::Bench;
use crate::bench::report::{Bound, Report, Table, Target, Unit};
use crate::bench::volumes::copy;
use crate::process::{Run, command};

const METHOD: &str = "The volumes have mke2fs's defaults, and are sparse images that hold only metadata, with twenty files \
    to a directory.";
/// The exit status of a checker that has repaired a volume.
const REPAIRED: i32 = 1;

/// A million files, put there by debugfs.
pub(super) fn usual(bench: &Bench) -> Volume {
    Volume {
        format: "ext4",
        ..Volume::usual(bench)
    }
}

/// What ffsck and e2fsck took on one volume.
struct Duel {
    case: String,
    costs: [Cost; 2],
}

impl Duel {
    fn check(bench: &Bench, turns: Turns, volume: Volume, image: &Path) -> Result<Self> {
        let theirs = Subject::check(bench.e2fsck.program(), "-fn", image);
        let costs = turns.take([ffsck(bench, "-fn", image), theirs])?;
        for Cost { output, .. } in &costs {
            ensure!(
                output.contains(&volume.inodes_in_summary()),
                "a volume lacks some of its files: {output}"
            );
        }
        Ok(Self {
            case: volume.describe(),
            costs,
        })
    }

    fn enter(&self, table: &mut Table) {
        for (name, cost) in ["ffsck", "e2fsck"].into_iter().zip(&self.costs) {
            table.row(&self.case, name, cost.figures());
        }
    }

    fn speed(&self, least: f64) -> Target {
        let ([ours, theirs], name) = (&self.costs, format!("{}: speed", self.case));
        Target::new(
            name,
            theirs.wall / ours.wall,
            Unit::Times,
            Bound::AtLeast(least),
        )
    }
}

pub(super) fn many_files(bench: &Bench) -> Result<Report> {
    let (usual, turns) = (usual(bench), Turns::new(bench, 5));
    let tenfold = Volume {
        gibibytes: 10 * usual.gibibytes,
        files: 10 * usual.files,
        flex_groups: Some(usual.files / 11_000),
        ..usual
    };
    let (mut table, mut targets) = (
        Table::new("A check that changes nothing", &COLUMNS),
        Vec::new(),
    );
    for volume in [usual, tenfold] {
        let duel = Duel::check(bench, turns, volume, &volume.image(bench)?)?;
        duel.enter(&mut table);
        let [ours, theirs] = &duel.costs;
        let name = format!("{}: memory beyond e2fsck's", duel.case);
        targets.extend([
            duel.speed(5.0),
            within(name, (ours.memory - theirs.memory).max(0.0), 16),
        ]);
    }
    let report = Report::new(format!(
        "{METHOD} debugfs fills the smaller, and the lab packs the larger. Before each run the image is dropped from the page cache. {}",
        turns.method()?
    ));
    Ok(targets
        .into_iter()
        .fold(report.table(table), Report::target))
}

pub(super) fn huge(bench: &Bench) -> Result<Report> {
    let volume = Volume {
        gibibytes: if bench.quick { 17 << 10 } else { 64 << 10 },
        flex_groups: Some(64),
        ..usual(bench)
    };
    // ext4 cannot hold a file of more than 16 TiB.
    let (folder, turns) = (tempfile::tempdir_in("/dev/shm")?, Turns::new(bench, 3));
    let image = folder.path().join("image");
    volume.build(bench, &image)?;
    let duel = Duel::check(bench, turns, volume, &image)?;
    let mut table = Table::new("A check that changes nothing", &COLUMNS);
    duel.enter(&mut table);
    Ok(Report::new(format!(
        "{METHOD} The files lie in 64 flex groups that are spread evenly, and so some lie past block 2^32. The image is in memory, on \
         tmpfs. {}",
        turns.method()?
    ))
    .table(table)
    .target(duel.speed(3.0))
    .target(within("Peak memory", duel.costs[0].memory, 512)))
}

pub(super) fn shared(bench: &Bench) -> Result<Report> {
    let volume = Volume {
        shared: usual(bench).files / 1000,
        ..usual(bench)
    };
    let (damaged, scratch, turns) = (
        volume.image(bench)?,
        bench.checkout.scratch()?,
        Turns::new(bench, 3),
    );
    let images = ["ours", "theirs"].map(|name| scratch.join(name));
    let repair = |program, image| {
        let (damaged, image): (&Path, &Path) = (&damaged, image);
        let afresh = move || {
            copy(damaged, image)?;
            File::open(image)?.sync_all()?;
            evict(image)
        };
        Subject::new(program, "-fy", afresh)
            .on(image)
            .exiting_with(REPAIRED)
    };
    let costs = turns.take([
        repair(bench.checkout.program("ffsck"), &images[0]),
        repair(bench.e2fsck.program(), &images[1]),
    ])?;
    let verdict = command(bench.e2fsck.program())
        .arg("-fn")
        .arg(&images[0])
        .read()?;
    ensure!(verdict.contains(&volume.inodes_in_summary()), "{verdict}");

    let case = format!(
        "{}, {} blocks claimed twice",
        volume.describe(),
        Unit::Count.show(volume.shared.into())
    );
    let (duel, mut table) = (Duel { case, costs }, Table::new("A repair", &COLUMNS));
    duel.enter(&mut table);
    Ok(Report::new(format!(
        "{METHOD} The two files that claim a block lie far apart. Each run is `-fy` on a new copy that is not in the page cache, and \
         e2fsck must find nothing after ffsck's. {}",
        turns.method()?
    ))
    .table(table)
    .target(duel.speed(10.0)))
}

/// The threads of which a check has one for each processor.
const PARALLEL_THREADS: &str = "rules";

pub(super) fn serial_share(bench: &Bench) -> Result<Report> {
    const RUNS: usize = 10;
    let (volume, scratch) = (usual(bench), bench.checkout.scratch()?);
    let (image, profile) = (volume.image(bench)?, scratch.join("profile"));
    let mut samples = std::collections::BTreeMap::<String, f64>::new();
    for _ in 0..RUNS {
        evict(&image)?;
        let mut perf = command("perf");
        perf.args([
            "record",
            "--quiet",
            "--event=cpu-clock",
            "--freq=4000",
            "--no-buildid",
            "--output",
        ])
        .arg(&profile);
        perf.arg(bench.checkout.program("ffsck"))
            .arg("-fn")
            .arg(&image)
            .read()
            .context("is linux-perf installed?")?;
        let threads = command("perf")
            .args(["script", "--fields=comm", "--input"])
            .arg(&profile)
            .read()?;
        for thread in threads.lines() {
            *samples.entry(thread.trim().into()).or_default() += 1.0;
        }
    }
    let total: f64 = samples.values().sum();
    let mut table = Table::new("Where the processor's time goes", &[("Share", Unit::Share)]);
    for (thread, count) in &samples {
        table.row(
            volume.describe(),
            format!("threads called {thread}"),
            [count / total],
        );
    }
    let parallel = samples
        .get(PARALLEL_THREADS)
        .context("no thread applied the rules")?;
    Ok(Report::new(format!(
        "{METHOD} perf samples {RUNS} cold checks, in the kernel too. All but the `{PARALLEL_THREADS}` threads count as serial, although the \
         planner and the reader run beside them."
    ))
    .table(table)
    .target(Target::new("The serial share", 1.0 - parallel / total, Unit::Share, Bound::AtMost(0.2))))
}

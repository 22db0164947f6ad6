//! Checks of volumes with millions of files.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::timing::{COLUMNS, Cost, Subject, Turns};
use super::volumes::{METHOD, Volume};
use crate::bench::Bench;
use crate::bench::report::{Bound, Report, Table, Target, Unit};
use crate::image::MIB;
use crate::process::command;

/// ffsck's status when `-n` finds faults.
const DAMAGED: i32 = 4;
/// The most that a cost may outgrow its cause and still count as linear: the rest is noise.
const LINEAR: Bound = Bound::AtMost(1.1);

pub(super) fn ffsck<'a>(bench: &Bench, options: &str, image: &'a Path) -> Subject<'a> {
    Subject::check(bench.checkout.program("ffsck"), options, image)
}

pub(super) fn within(name: impl Into<String>, bytes: f64, mebibytes: u64) -> Target {
    Target::new(
        name,
        bytes,
        Unit::Bytes,
        Bound::AtMost((mebibytes * MIB) as f64),
    )
}

fn images<const N: usize>(bench: &Bench, volumes: [Volume; N]) -> Result<[std::path::PathBuf; N]> {
    let images = volumes
        .iter()
        .map(|volume| volume.image(bench))
        .collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| images[index].clone()))
}

pub(super) fn million(bench: &Bench) -> Result<Report> {
    let (usual, turns) = (Volume::usual(bench), Turns::new(bench, 9));
    let [rext3, ext3, ext4, xfs] = images(
        bench,
        ["rext3", "ext3", "ext4", "xfs"].map(|format| Volume { format, ..usual }),
    )?;
    let costs = turns.take([
        ffsck(bench, "-fn", &rext3),
        Subject::check(bench.e2fsck.program(), "-fn", &ext3),
        Subject::check(bench.e2fsck.program(), "-fn", &ext4),
        Subject::check("xfs_repair", "-n -f", &xfs),
        ffsck(bench, "-fn", &ext3),
    ])?;
    let [ours, on_ext3, on_ext4, ..] = &costs;
    // debugfs does not fail when one of its commands does.
    let inodes = usual.inodes_in_summary();
    for cost in [ours, on_ext3, on_ext4] {
        ensure!(
            cost.output.contains(&inodes),
            "a volume lacks some of its files: {}",
            cost.output
        );
    }

    let mut table = Table::new("A check that changes nothing", &COLUMNS);
    let names = [
        "ffsck on rext3",
        "e2fsck on ext3",
        "e2fsck on ext4",
        "xfs_repair on XFS",
        "ffsck on ext3",
    ];
    for (name, cost) in names.into_iter().zip(&costs) {
        table.row(usual.describe(), name, cost.figures());
    }
    let speed = |name, peer: &Cost| {
        Target::new(
            name,
            peer.wall / ours.wall,
            Unit::Times,
            Bound::AtLeast(4.0),
        )
    };
    Ok(Report::new(format!(
        "There are twenty files to a directory. {METHOD} The others have their mkfs's defaults, and are filled by debugfs and by \
         mkfs.xfs's prototype file, which pack them more tightly than a driver would. ext3's unused inode tables are stored as zeros, \
         and cost I/O as they would on a disk. {}",
        turns.method()?
    ))
    .table(table)
    .target(speed("Speed against e2fsck on ext3", on_ext3))
    .target(speed("Speed against e2fsck on ext4", on_ext4))
    .target(within("Peak memory", ours.memory, 32)))
}

pub(super) fn shared(bench: &Bench) -> Result<Report> {
    let (usual, turns) = (Volume::usual(bench), Turns::new(bench, 9));
    let counts = [0, 1, usual.files / 40, usual.files / 10];
    let images = images(bench, counts.map(|shared| Volume { shared, ..usual }))?;
    let costs = turns.take([0, 1, 2, 3].map(|index| {
        ffsck(bench, "-fn", &images[index]).exiting_with(if index == 0 { 0 } else { DAMAGED })
    }))?;
    let mut table = Table::new("Finding and repairing, in memory", &COLUMNS);
    for (count, cost) in counts.into_iter().zip(&costs) {
        table.row(
            usual.describe(),
            format!("{} shared", Unit::Count.show(count.into())),
            cost.figures(),
        );
    }
    let [clean, one, _, _] = &costs;
    let each = |index: usize| (costs[index].wall - clean.wall) / f64::from(counts[index]);
    Ok(Report::new(format!(
        "Each shared block is claimed by two files that lie far apart, and the pairs are spread over the volume. `ffsck -fn` finds \
         them, names them, plans the copies and checks the result: all but the copying. {METHOD} {}",
        turns.method()?
    ))
    .table(table)
    .target(Target::new("One shared block, against a clean check", one.wall / clean.wall, Unit::Times, Bound::AtMost(1.3)))
    .target(Target::new("Added time for each, with four times as many", each(3) / each(2), Unit::Times, LINEAR)))
}

pub(super) fn scale(bench: &Bench) -> Result<Report> {
    let (usual, turns) = (Volume::usual(bench), Turns::new(bench, 5));
    let sized = |gibibytes, files| Volume {
        gibibytes,
        files,
        ..usual
    };
    let volumes = [
        usual,
        sized(10 * usual.gibibytes, 10 * usual.files),
        sized(512, 0),
        sized(4096, 0),
        sized(4096, usual.files),
    ];
    let images = images(bench, volumes)?;
    let costs = turns.take(images.each_ref().map(|image| ffsck(bench, "-fn", image)))?;
    let mut table = Table::new("A check that changes nothing", &COLUMNS);
    for (volume, cost) in volumes.into_iter().zip(&costs) {
        table.row(volume.describe(), "ffsck on rext3", cost.figures());
    }
    let mut report = Report::new(format!(
        "The number of files is varied, and then the size of an empty volume, whose descriptors grow with it. Up to 1.1 times \
         linear growth counts as linear, for noise. {METHOD} {}",
        turns.method()?
    ))
    .table(table);
    let [few, many, small, large, large_with_files] = &costs;
    let growths = [
        ("Ten times the files", 10.0, few, many),
        ("Eight times the size", 8.0, small, large),
    ];
    for (name, factor, base, cost) in growths {
        for (what, ratio) in [
            ("time", cost.wall / base.wall),
            ("memory", cost.memory / base.memory),
        ] {
            let name = format!("{name}: {what}, against linear growth");
            report = report.target(Target::new(name, ratio / factor, Unit::Times, LINEAR));
        }
    }
    Ok(report
        .target(within("Ten times the files: peak memory", many.memory, 200))
        .target(within(
            "4 TiB with files: peak memory",
            large_with_files.memory,
            200,
        )))
}

pub(super) fn memory(bench: &Bench) -> Result<Report> {
    let (usual, turns) = (Volume::usual(bench), Turns::new(bench, 3));
    let volumes = [
        (
            "Hard links",
            Volume {
                gibibytes: 2 * usual.gibibytes,
                files: 3 * usual.files,
                names_per_file: 2,
                ..usual
            },
        ),
        (
            "Files of 49 KiB",
            Volume {
                gibibytes: 2 * usual.gibibytes,
                file_kibibytes: 49,
                ..usual
            },
        ),
    ];
    let scratch = bench.checkout.scratch()?;
    let (mut table, mut targets) = (
        Table::new("A check that changes nothing", &COLUMNS),
        Vec::new(),
    );
    for (name, volume) in volumes {
        let image = volume.image(bench)?;
        let limited = Subject::check(
            bench.checkout.program("ffsck"),
            "-fn --memory-limit 64M",
            &image,
        );
        let limited = limited.on(Path::new("--scratch-dir")).on(scratch.path());
        let [free, limited] = turns.take([ffsck(bench, "-fn", &image), limited])?;
        table.row(volume.describe(), "no limit", free.figures());
        table.row(volume.describe(), "--memory-limit 64M", limited.figures());
        targets.push(within(
            format!("{name}: private memory"),
            private_memory(bench, &image, scratch.path())?,
            64,
        ));
    }
    let report = Report::new(format!(
        "Peak memory counts the scratch file's pages while the kernel has room to cache them. Private memory does not: it is the \
         highest `RssAnon`, read every 2 ms, of one more run, to which the kernel refuses more than 64 MiB (`RLIMIT_DATA`). {METHOD} {}",
        turns.method()?
    ));
    Ok(targets
        .into_iter()
        .fold(report.table(table), Report::target))
}

fn private_memory(bench: &Bench, image: &Path, scratch: &Path) -> Result<f64> {
    let mut limited = command("prlimit");
    limited
        .arg(format!("--data={}", 64 * MIB))
        .arg(bench.checkout.program("ffsck"));
    limited
        .args(["-fn", "--memory-limit", "64M", "--scratch-dir"])
        .args([scratch, image]);
    let (mut child, mut most) = (limited.stdout(Stdio::null()).spawn()?, None);
    let status = loop {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:"));
        most = most.max(line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok()));
        match child.try_wait()? {
            Some(status) => break status,
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    };
    ensure!(
        status.success(),
        "ffsck did not finish within 64 MiB ({status})"
    );
    Ok((most.context("its memory could not be read")? << 10) as f64)
}

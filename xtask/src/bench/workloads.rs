//! Everyday I/O: our driver on rext3 beside ext4's driver on ext3, and on ext4 for reference.

use std::path::Path;

use anyhow::Result;
use rext3_bench::aging;
use rext3_bench::order::{PostMark, Workload};

use super::guest::{Measured, side_by_side};
use super::report::Bound::{AtLeast, AtMost};
use super::report::{Report, Table, Target, Unit};
use super::volumes::{self, Setup, USUAL_AGE};
use super::{Bench, Part};
use crate::image::{GIB, MIB};

pub(super) const PARTS: &[Part] = &[
    Part {
        name: "io-sequential",
        about: "Sequential writes and reads, modelled",
        run: sequential,
    },
    Part {
        name: "io-random",
        about: "Random and strided reads of one large file, modelled",
        run: random,
    },
    Part {
        name: "io-postmark-small",
        about: "PostMark with the hFS paper's settings, modelled",
        run: postmark_small,
    },
    Part {
        name: "io-postmark-large",
        about: "PostMark with the ffsck paper's settings, modelled",
        run: postmark_large,
    },
    Part {
        name: "io-tree",
        about: "Unpacking and deleting a folder of the Linux source, modelled",
        run: tree,
    },
    Part {
        name: "io-fsync",
        about: "Waiting for the disk after every change, modelled",
        run: fsync,
    },
    Part {
        name: "io-aged",
        about: "Reading a sample of the files on the volume of `check-aged`, modelled",
        run: aged,
    },
];

const METHOD: &str = "Each workload starts on a fresh `noatime` mount, and one \
    that writes ends with the unmount. Its requests are priced on the disk model. CPU time is the \
    whole guest's, at a nanosecond an instruction.";
const NEW_VOLUME_SIZE: u64 = 16 * GIB;
/// PostMark's default, which neither paper changed.
const TRANSACTIONS: u32 = 500;

fn sequential(bench: &Bench) -> Result<Report> {
    let largest = if bench.quick { 8 } else { 9 };
    let workload = Workload::Sequential {
        sizes: (4..=largest).map(|power| 10_u64.pow(power)).collect(),
        bytes: if bench.quick { 20_000_000 } else { 200_000_000 },
    };
    compare(bench, &workload)
}

fn random(bench: &Bench) -> Result<Report> {
    let size = if bench.quick { 512 * MIB } else { 2 * GIB };
    compare(bench, &Workload::Scattered { size })
}

fn postmark_small(bench: &Bench) -> Result<Report> {
    let settings = PostMark {
        files: if bench.quick { 5_000 } else { 50_000 },
        directories: 1,
        sizes: (500, 10_000),
        transactions: TRANSACTIONS,
    };
    compare(bench, &Workload::PostMark(settings))
}

fn postmark_large(bench: &Bench) -> Result<Report> {
    let settings = PostMark {
        files: if bench.quick { 100 } else { 5_000 },
        directories: 50,
        sizes: (4096, 4 * MIB),
        transactions: if bench.quick { 50 } else { TRANSACTIONS },
    };
    compare(bench, &Workload::PostMark(settings))
}

fn tree(bench: &Bench) -> Result<Report> {
    let folder = if bench.quick { "fs" } else { "arch" };
    compare(
        bench,
        &Workload::Tree {
            folder: folder.into(),
            delete: true,
        },
    )
}

fn fsync(bench: &Bench) -> Result<Report> {
    let count = if bench.quick { 200 } else { 1000 };
    compare(bench, &Workload::Fsync { count })
}

fn aged(bench: &Bench) -> Result<Report> {
    let size = volumes::size(bench);
    let directories = (3..aging::directories(size)).step_by(8).collect();
    compare_on(
        bench,
        &Workload::ReadAged { directories },
        |setup, image| volumes::copy(&setup.aged(bench, size, USUAL_AGE)?, image),
    )
}

fn compare(bench: &Bench, workload: &Workload) -> Result<Report> {
    compare_on(bench, workload, |setup, image| {
        setup.format(bench, image, NEW_VOLUME_SIZE)
    })
}

fn compare_on(
    bench: &Bench,
    workload: &Workload,
    make: impl Fn(Setup, &Path) -> Result<()> + Sync,
) -> Result<Report> {
    let all = vec![Setup::Rext3, Setup::Ext3, Setup::Ext4];
    let runs = side_by_side(&bench.only.map_or(all, |only| vec![only]), |&setup| {
        let scratch = bench.checkout.scratch()?;
        let image = scratch.join("volume");
        make(setup, &image)?;
        Ok((setup, setup.run(bench, &image, workload)?))
    })?;

    let columns = [
        ("Modelled time", Unit::Seconds),
        ("Requests", Unit::Count),
        ("Seeks", Unit::Count),
        ("Moved", Unit::Bytes),
        ("Guest CPU", Unit::Seconds),
    ];
    let (mut table, mut report) = (Table::new("Workload", &columns), Report::new(METHOD));
    for index in 0..runs[0].1.len() {
        for (setup, stretches) in &runs {
            let stretch = &stretches[index];
            let (name, cost) = (&stretch.name, stretch.cost);
            stretch.list_requests(bench, &format!("{name} {}", setup.name()))?;
            let values = [
                cost.seconds,
                cost.requests as f64,
                cost.seeks as f64,
                cost.bytes as f64,
                stretch.cpu_seconds,
            ];
            table.row(name, setup.name(), values);
        }
        if let [(Setup::Rext3, ours), (Setup::Ext3, theirs), ..] = &runs[..] {
            report.targets.extend(targets(&ours[index], &theirs[index]));
        }
    }
    Ok(report.table(table))
}

fn targets(ours: &Measured, ext3: &Measured) -> [Target; 2] {
    let name = &ours.name;
    let target = |what, ratio, bound| {
        let name = format!("{name}: {what} against ext3");
        Target::new(name, ratio, Unit::Times, bound)
    };
    let time = ours.cost.seconds / ext3.cost.seconds;
    let is_large_write =
        name.starts_with("Write") && ["100 MB", "GB"].iter().any(|size| name.ends_with(size));
    let disk = if name.starts_with("Random") {
        target("speed", 1.0 / time, AtLeast(1.3))
    } else {
        target("time", time, AtMost(if is_large_write { 1.0 } else { 1.1 }))
    };
    let cpu = ours.cpu_seconds / ext3.cpu_seconds;
    [disk, target("CPU", cpu, AtMost(1.2))]
}

//! mkfs-rext3 beside mke2fs.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use walkdir::WalkDir;

use super::timing::{COLUMNS, Subject, Turns, evict};
use crate::bench::Bench;
use crate::bench::report::{Bound, Report, Table, Target, Unit};
use crate::build::toolchain;
use crate::image::GIB;

const FORMATS: [&str; 3] = ["rext3", "ext3", "ext4"];

/// The mkfs of `format`, with `options`. Each run gets a blank `image`, and comes after `prepare`.
fn mkfs<'a>(
    bench: &Bench,
    format: &str,
    (image, size): (&'a Path, u64),
    prepare: impl Fn() -> Result<()> + 'a,
) -> Subject<'a> {
    let blank = move || {
        let file = File::create(image)?;
        file.set_len(size)?;
        file.sync_all()?;
        prepare()
    };
    match format {
        "rext3" => Subject::new(bench.checkout.program("mkfs-rext3"), "-q", blank),
        _ => Subject::new("mke2fs", &format!("-q -t {format}"), blank),
    }
    .on(image)
}

fn maker(format: &str) -> String {
    match format {
        "rext3" => "mkfs-rext3".into(),
        _ => format!("mke2fs for {format}"),
    }
}

pub(super) fn tree(bench: &Bench) -> Result<Report> {
    let whole = toolchain::kernel_source(&bench.cache)?;
    let (source, case) = match bench.quick {
        true => (whole.join("fs"), "Linux's fs/, on 8 GiB"),
        false => (whole, "The Linux source, on 8 GiB"),
    };
    let scratch = bench.checkout.scratch()?;
    let images = FORMATS.map(|format| scratch.join(format));
    let evict_source = || {
        for entry in WalkDir::new(&source) {
            let entry = entry?;
            if entry.file_type().is_file() {
                evict(entry.path())?;
            }
        }
        Ok(())
    };
    let (turns, mut copying) = (
        Turns::new(bench, 3),
        Table::new("Formatting with `-d`", &COLUMNS),
    );
    let made = turns.take([0, 1, 2].map(|index| {
        mkfs(
            bench,
            FORMATS[index],
            (&images[index], 8 * GIB),
            evict_source,
        )
        .on(Path::new("-d"))
        .on(&source)
    }))?;
    for (format, cost) in FORMATS.into_iter().zip(&made) {
        copying.row(case, maker(format), cost.figures());
    }

    let ([rext3, ext3, ext4], ffsck) = (&images, bench.checkout.program("ffsck"));
    let check_turns = Turns::new(bench, 9);
    let checked = check_turns.take([
        Subject::check(&ffsck, "-fn", rext3),
        Subject::check(bench.e2fsck.program(), "-fn", ext3),
        Subject::check(bench.e2fsck.program(), "-fn", ext4),
        Subject::check(&ffsck, "-fn", ext3),
    ])?;
    let mut checking = Table::new("A check that changes nothing", &COLUMNS);
    for (name, cost) in [
        "ffsck on rext3",
        "e2fsck on ext3",
        "e2fsck on ext4",
        "ffsck on ext3",
    ]
    .into_iter()
    .zip(&checked)
    {
        checking.row(case, name, cost.figures());
    }
    let speed = |index: usize| {
        let name = format!("`mkfs-rext3 -d` against `mke2fs -d` for {}", FORMATS[index]);
        Target::new(
            name,
            made[index].wall / made[0].wall,
            Unit::Times,
            Bound::AtLeast(2.0),
        )
    };
    Ok(Report::new(format!(
        "Each mkfs has its default options and a blank, sparse image, and syncs it before it ends. The contents of the source's files \
         are dropped from the page cache before each copy, and the image before each check. The disk has no seek time. {} Each copy \
         is the median of three.",
        check_turns.method()?
    ))
    .table(copying)
    .table(checking)
    .target(speed(1))
    .target(speed(2)))
}

pub(super) fn format(bench: &Bench) -> Result<Report> {
    let (scratch, turns) = (bench.checkout.scratch()?, Turns::new(bench, 3));
    let (image, formats) = (scratch.join("image"), ["rext3", "ext4"]);
    let costs =
        turns.take(formats.map(|format| mkfs(bench, format, (&image, 4096 * GIB), || Ok(()))))?;
    let mut table = Table::new("An empty volume", &COLUMNS[..4]);
    for (format, cost) in formats.into_iter().zip(&costs) {
        table.row("4 TiB", maker(format), cost.figures().into_iter().take(4));
    }
    Ok(Report::new(format!(
        "Each has its default options and a blank, sparse image. {}",
        turns.method()?
    ))
    .table(table)
    .target(Target::new(
        "Formatting 4 TiB",
        costs[0].wall,
        Unit::Seconds,
        Bound::AtMost(5.0),
    )))
}

//! Wall time on the host: ffsck beside e2fsck, on images of the Linux source.

use std::fs::File;
use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use rustix::fs::{Advice, fadvise};

use super::report::{Bound, Report, Table, Target, Unit};
use super::{Bench, Part};
use crate::build::toolchain;
use crate::image::{self, GIB};
use crate::process::{Run, command};

pub(super) const PARTS: &[Part] = &[Part {
    name: "host-tree",
    about: "Checking the Linux source tree, in wall time",
    run: tree,
}];

fn tree(bench: &Bench) -> Result<Report> {
    let source = toolchain::kernel_source(&bench.cache)?;
    let scratch = bench.checkout.scratch()?;
    let mut table = Table::new("The Linux source on 8 GiB", &[("Wall time", Unit::Seconds)]);
    let mut measure = |subject, mkfs: &Path, options: &[&str], checker: &Path| {
        let image = image::blank(&scratch, subject, 8 * GIB)?;
        let mut make = command(mkfs);
        make.args(["-q", "-F"]).args(options).arg("-d");
        make.arg(&source).arg(&image).read()?;
        let file = File::open(&image)?;
        file.sync_all()?;
        let mut times = Vec::new();
        for _ in 0..if bench.quick { 3 } else { 9 } {
            fadvise(&file, 0, None, Advice::DontNeed)?;
            let started = Instant::now();
            command(checker).arg("-fn").arg(&image).read()?;
            times.push(started.elapsed());
        }
        times.sort();
        let median = times[times.len() / 2].as_secs_f64();
        table.row("Linux 6.12", subject, [median]);
        anyhow::Ok(median)
    };
    let program = |name| bench.checkout.program(name);
    let ours = measure(
        "ffsck on rext3",
        &program("mkfs-rext3"),
        &[],
        &program("ffsck"),
    )?;
    let (mke2fs, e2fsck) = (Path::new("mke2fs"), Path::new("e2fsck"));
    let theirs = measure("e2fsck on ext3", mke2fs, &["-t", "ext3"], e2fsck)?;
    Ok(Report::new(
        "The median of several `-fn` checks, each with the image out of the page cache.",
    )
    .table(table)
    .target(Target::new(
        "Speed against e2fsck on ext3",
        theirs / ours,
        Unit::Times,
        Bound::AtLeast(1.0),
    )))
}

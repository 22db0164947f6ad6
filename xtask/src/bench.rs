//! `cargo xtask bench`: ffsck beside e2fsck on the host, on images of the same tree.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise};
use walkdir::WalkDir;

use crate::build::{packages, toolchain};
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::image::{self, GIB, MIB};
use crate::process::{Run, command};
use crate::vm::TOOLS;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The tree to put on each volume [default: the Linux source]
    #[arg(long, value_name = "DIR")]
    tree: Option<PathBuf>,
    /// The size of each volume
    #[arg(long, value_name = "GIB", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..16_384))]
    size: u32,
    /// How often to run each checker
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

/// One checker on one volume.
struct Contestant<'a> {
    checker: &'a Path,
    image: &'a Path,
    times: Vec<Duration>,
    bytes_read: u64,
}

pub(crate) fn run(checkout: &Checkout, options: Options) -> Result<()> {
    let cache = Cache::open()?;
    packages::ensure_installed(&cache)?;
    checkout.build_programs(&TOOLS)?;
    let tree = options
        .tree
        .map_or_else(|| toolchain::kernel_source(&cache), Ok)?;
    let entries = WalkDir::new(&tree)
        .min_depth(1)
        .into_iter()
        .try_fold(0, |count, entry| entry.map(|_| count + 1))?;

    let scratch = checkout.scratch()?;
    let build = |name, mkfs: &Path, mkfs_options: &[&str]| {
        eprintln!("xtask: making the {name} volume");
        let image = image::blank(&scratch, name, u64::from(options.size) * GIB)?;
        command(mkfs)
            .args(["-q", "-F"])
            .args(mkfs_options)
            .arg("-d")
            .arg(&tree)
            .arg(&image)
            .read()?;
        anyhow::Ok(image)
    };
    let rext3 = build("rext3", &checkout.program("mkfs-rext3"), &[])?;
    let ext3 = build("ext3", Path::new("mke2fs"), &["-t", "ext3"])?;
    let ext4 = build("ext4", Path::new("mke2fs"), &["-t", "ext4"])?;

    let (ffsck, e2fsck) = (checkout.program("ffsck"), PathBuf::from("e2fsck"));
    let mut contestants = [
        (&ffsck, &rext3),
        (&ffsck, &ext3),
        (&e2fsck, &ext3),
        (&e2fsck, &ext4),
    ]
    .map(|(checker, image)| Contestant {
        checker,
        image,
        times: Vec::new(),
        bytes_read: 0,
    });
    // They take turns, so that a busy spell on the machine falls on all of them alike.
    for _ in 0..options.runs {
        contestants.iter_mut().try_for_each(Contestant::measure)?;
    }

    println!(
        "{entries} entries on {} GiB; `-fn`, cold cache, {} runs each\n",
        options.size, options.runs
    );
    print_table(&mut contestants);
    Ok(())
}

impl Contestant<'_> {
    fn measure(&mut self) -> Result<()> {
        // This evicts the image alone, so it needs no root and disturbs nothing else.
        let image = File::open(self.image)?;
        image.sync_all()?;
        fadvise(&image, 0, None, Advice::DontNeed)?;

        let read_before = bytes_read_from_storage()?;
        let started = Instant::now();
        command(self.checker).arg("-fn").arg(self.image).read()?;
        self.times.push(started.elapsed());
        self.bytes_read = bytes_read_from_storage()? - read_before;
        Ok(())
    }
}

/// By this process and the children that it has waited for.
fn bytes_read_from_storage() -> Result<u64> {
    let counters = fs::read_to_string("/proc/self/io").context("cannot read /proc/self/io")?;
    let value = counters
        .lines()
        .find_map(|line| line.strip_prefix("read_bytes: "));
    Ok(value.context("/proc/self/io has no read_bytes")?.parse()?)
}

fn print_table(contestants: &mut [Contestant]) {
    println!(
        "| Checker | Volume | Median, ms | Range, ms | MiB read | Time against the first row |"
    );
    println!("|---|---|---|---|---|---|");
    let mut first = None;
    for Contestant {
        checker,
        image,
        times,
        bytes_read,
    } in contestants
    {
        times.sort();
        let median = times[times.len() / 2];
        println!(
            "| {} | {} | {} | {}-{} | {:.1} | {:.1}x |",
            checker.file_name().unwrap_or_default().display(),
            image.file_name().unwrap_or_default().display(),
            median.as_millis(),
            times[0].as_millis(),
            times[times.len() - 1].as_millis(),
            *bytes_read as f64 / MIB as f64,
            median.div_duration_f64(*first.get_or_insert(median)),
        );
    }
}

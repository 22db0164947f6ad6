//! The volumes that are compared: making them, filling them in the guest, and caching them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rext3_bench::BLOCK;
use rext3_bench::order::{LISTING, Order, TreeEntry, Workload};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use super::Bench;
use super::guest::{self, Measured};
use crate::build::{packages, toolchain};
use crate::cache::STAMP;
use crate::image::GIB;
use crate::process::{Run, command};

/// An aging stops at each of these, and is kept.
pub(super) const AGES: [u32; 5] = [0, 100, 250, 500, 1000];
pub(super) const USUAL_AGE: u32 = 250;

/// ext4's driver places top directories by the hash seed, so that is fixed.
const UUID: &str = "6a0b7c1e-52d4-4f0e-9b3a-8e1d2c4f6a70";
/// The sources that decide what is written to every volume.
const RECIPES: [&str; 4] = [
    "bench/src/aging.rs",
    "bench/src/bin/rext3-bench/files.rs",
    "bench/src/bin/rext3-bench/filling.rs",
    "bench/src/bin/rext3-bench/tree.rs",
];
/// The sources that decide where our driver puts it.
const PRODUCT: [&str; 4] = ["format/src", "kmod/fs", "mkfs/src", "volume/src"];

/// A format, and the driver that writes to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Setup {
    Rext3,
    Ext3,
    Ext4,
    /// rext3 with the paper's layout, a region in each group.
    #[value(skip)]
    Rext3Paper,
    #[value(skip)]
    Ext3ByOurDriver,
}

impl Setup {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Rext3 => "rext3",
            Self::Ext3 => "ext3",
            Self::Ext4 => "ext4",
            Self::Rext3Paper => "rext3 -G 1",
            Self::Ext3ByOurDriver => "ext3 from our driver",
        }
    }

    fn mount_type(self) -> &'static str {
        match self {
            Self::Ext3 | Self::Ext4 => self.name(),
            _ => "rext3",
        }
    }

    /// Makes a new, sparse `image` with an empty volume.
    pub(super) fn format(self, bench: &Bench, image: &Path, size: u64) -> Result<()> {
        File::create_new(image)?.set_len(size)?;
        let mkfs = bench.checkout.program("mkfs-rext3");
        let (program, options) = match self {
            Self::Rext3 => (mkfs, [].as_slice()),
            Self::Rext3Paper => (mkfs, ["-G", "1"].as_slice()),
            Self::Ext3 | Self::Ext3ByOurDriver => ("mke2fs".into(), ["-t", "ext3"].as_slice()),
            Self::Ext4 => ("mke2fs".into(), ["-t", "ext4"].as_slice()),
        };
        let mut make = command(program);
        if options.contains(&"-t") {
            // Otherwise the driver may clear the inode tables while it is being measured.
            make.arg(format!("-Ehash_seed={UUID},lazy_itable_init=0"));
        }
        make.args(options).args(["-q", "-U", UUID]).arg(image);
        make.read().map(drop)
    }

    /// Runs `workload` on the volume in `image`.
    pub(super) fn run(
        self,
        bench: &Bench,
        image: &Path,
        workload: &Workload,
    ) -> Result<Vec<Measured>> {
        let order = Order::Run {
            file_system: self.mount_type().into(),
            workload: workload.clone(),
        };
        let share = bench.checkout.scratch()?;
        if let Workload::Tree { folder, .. } = workload {
            let top = toolchain::kernel_source(&bench.cache)?.join(folder);
            fs::write(share.join(LISTING), serde_json::to_vec(&list(&top)?)?)?;
        }
        guest::run(bench, image, &order, Some(share.path()))
    }

    /// The image of a new volume after `workload`. Nothing may write to it.
    pub(super) fn filled(self, bench: &Bench, size: u64, workload: &Workload) -> Result<PathBuf> {
        self.cached(bench, size, workload, |image| {
            self.format(bench, image, size)
        })
    }

    /// The image of a volume at one of the [`AGES`]. Nothing may write to it.
    pub(super) fn aged(self, bench: &Bench, size: u64, to: u32) -> Result<PathBuf> {
        let from = AGES.into_iter().rfind(|&age| age < to);
        self.cached(bench, size, &Workload::Age { size, from, to }, |image| {
            let Some(from) = from else {
                return self.format(bench, image, size);
            };
            copy(&self.aged(bench, size, from)?, image)
        })
    }

    fn cached(
        self,
        bench: &Bench,
        size: u64,
        workload: &Workload,
        start: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let mut key = Sha256::new_with_prefix(format!("{size} {workload:?}"));
        for package in ["e2fsprogs", "linux-source-6.12"] {
            key.update(packages::version(package)?);
        }
        let product = PRODUCT.iter().filter(|_| self.mount_type() == "rext3");
        for source in RECIPES.iter().chain(product) {
            for entry in WalkDir::new(bench.checkout.root().join(source)).sort_by_file_name() {
                let entry = entry?;
                if entry.file_type().is_file() {
                    key.update(fs::read(entry.path())?);
                }
            }
        }
        let name = format!("volume-{self:?}-{:.12x}", key.finalize()).to_lowercase();
        let folder = bench.cache.entry(&name, |folder| {
            let image = folder.join("image");
            start(&image)?;
            eprintln!("xtask: filling {name}, once: {workload:?}");
            self.run(bench, &image, workload).map(drop)
        })?;
        Ok(folder.join("image"))
    }
}

/// The size of the volumes that are kept.
pub(super) fn size(bench: &Bench) -> u64 {
    if bench.quick { 2 * GIB } else { 8 * GIB }
}

pub(super) fn copy(image: &Path, to: &Path) -> Result<()> {
    command("cp").arg("--sparse=always").args([image, to]).run()
}

fn list(top: &Path) -> Result<Vec<TreeEntry>> {
    let mut entries = Vec::new();
    for entry in WalkDir::new(top).min_depth(1).sort_by_file_name() {
        let entry = entry?;
        let path = entry.path().strip_prefix(top)?.to_owned();
        if entry.file_type().is_dir() {
            entries.push(TreeEntry::Directory(path));
        } else if entry.path_is_symlink() {
            entries.push(TreeEntry::Symlink(path, fs::read_link(entry.path())?));
        } else if path != Path::new(STAMP) {
            entries.push(TreeEntry::File(path, entry.metadata()?.len()));
        }
    }
    Ok(entries)
}

/// The least that any check of the rext3 volume in `image` must read: the inodes in use, every
/// indirect, directory, attribute and symlink block, and a block bitmap for each group.
pub(super) fn metadata_bytes(bench: &Bench, image: &Path) -> Result<u64> {
    let mut info = command(bench.checkout.program("rext3"));
    let info: serde_json::Value =
        serde_json::from_str(&info.args(["info", "--json"]).arg(image).read()?)?;
    let get = |path| {
        let number = info.pointer(path).and_then(serde_json::Value::as_u64);
        number.with_context(|| format!("rext3 info gives no {path}"))
    };
    let inodes = get("/geometry/inodes")? - get("/free/inodes")?;
    let blocks = get("/placement/metadata/inside")?
        + get("/placement/metadata/outside")?
        + get("/geometry/groups")?;
    Ok(inodes * get("/geometry/inode_size")? + blocks * BLOCK)
}

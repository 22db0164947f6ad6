//! Volumes with many files and no contents. The lab builds each once, into the cache.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::bench::Bench;
use crate::bench::volumes::copy;
use crate::lab::LAB;
use crate::process::{Run, command};

/// Raise it when the format, the allocator or the lab would make different volumes.
const EDITION: u32 = 2;

pub(super) const METHOD: &str = "The volumes are sparse images that hold only metadata, built on the host with the driver's own \
    allocator. Before each run the image is dropped from the page cache. The disk has no seek time.";

#[derive(Clone, Copy)]
pub(super) struct Volume {
    /// `rext3`, `ext3`, `ext4` or `xfs`.
    pub(super) format: &'static str,
    pub(super) gibibytes: u32,
    /// There are twenty to a directory.
    pub(super) files: u32,
    pub(super) file_kibibytes: u32,
    pub(super) names_per_file: u32,
    /// Blocks that two files claim.
    pub(super) shared: u32,
    /// For an ext4 volume that the lab fills itself: how many flex groups hold the files.
    pub(super) flex_groups: Option<u32>,
}

impl Volume {
    /// A million one-block files on 32 GiB, or in a quick run a tenth of that.
    pub(super) fn usual(bench: &Bench) -> Self {
        let (gibibytes, files) = if bench.quick {
            (3, 100_000)
        } else {
            (32, 1_000_000)
        };
        Self {
            format: "rext3",
            gibibytes,
            files,
            file_kibibytes: 4,
            names_per_file: 1,
            shared: 0,
            flex_groups: None,
        }
    }

    pub(super) fn directories(self) -> u32 {
        self.files.div_ceil(20).max(1)
    }

    pub(super) fn describe(self) -> String {
        let count = |count: u32| crate::bench::report::Unit::Count.show(count.into());
        if self.files == 0 {
            return format!("No files, on {} GiB", count(self.gibibytes));
        }
        let names = match self.names_per_file {
            1 => String::new(),
            names => format!(" with {names} names each"),
        };
        format!(
            "{} files of {} KiB{names}, on {} GiB",
            count(self.files),
            self.file_kibibytes,
            count(self.gibibytes)
        )
    }

    /// Its image in the cache. Nothing may write to it.
    pub(super) fn image(self, bench: &Bench) -> Result<PathBuf> {
        let Self {
            format,
            gibibytes,
            files,
            file_kibibytes,
            names_per_file,
            shared,
            flex_groups,
        } = self;
        let places = flex_groups.map_or(String::new(), |count| format!("-in-{count}"));
        let name = format!(
            "bulk{EDITION}-{format}-{gibibytes}G-{files}x{file_kibibytes}K-{names_per_file}-{shared}{places}"
        );
        let build = |folder: &Path| {
            eprintln!("xtask: building {name}, once");
            self.build(bench, &folder.join("image"))
        };
        Ok(bench.cache.entry(&name, build)?.join("image"))
    }

    pub(super) fn build(self, bench: &Bench, image: &Path) -> Result<()> {
        bench.checkout.build_programs(&[LAB])?;
        let mut lab = command(bench.checkout.program(LAB));
        if self.shared > 0 {
            copy(&Self { shared: 0, ..self }.image(bench)?, image)?;
            lab.arg("share").arg(image).arg(self.shared.to_string());
            return lab.args((self.format == "ext4").then_some("--ext4")).run();
        }
        lab.arg("build").arg(image).args([
            format!("--size={}G", self.gibibytes),
            format!("--files={}", self.files),
            format!("--directories={}", self.directories()),
            format!("--file-size={}K", self.file_kibibytes),
            format!("--links={}", self.names_per_file),
        ]);
        lab.args(match (self.flex_groups, self.format) {
            (Some(count), _) => Some(format!("--flex-groups={count}")),
            (None, "rext3") => None,
            (None, peer) => Some(format!("--peer={peer}")),
        })
        .run()
    }

    /// How a checker's summary counts its inodes in use.
    pub(super) fn inodes_in_summary(self) -> String {
        format!(" {}/", self.files + self.directories() + 11)
    }
}

//! Volumes with many files and no contents. The lab builds each once, into the cache.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::bench::Bench;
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

    pub(super) fn image(self, bench: &Bench) -> Result<PathBuf> {
        let Self {
            format,
            gibibytes,
            files,
            file_kibibytes,
            names_per_file,
            shared,
        } = self;
        let name = format!(
            "bulk{EDITION}-{format}-{gibibytes}G-{files}x{file_kibibytes}K-{names_per_file}-{shared}"
        );
        let build = |folder: &Path| {
            bench.checkout.build_programs(&[LAB])?;
            eprintln!("xtask: building {name}, once");
            let (image, lab) = (folder.join("image"), || {
                command(bench.checkout.program(LAB))
            });
            let mut build = lab();
            build.arg("build").arg(&image).args([
                format!("--size={gibibytes}G"),
                format!("--files={files}"),
                format!("--directories={}", self.directories()),
                format!("--file-size={file_kibibytes}K"),
                format!("--links={names_per_file}"),
            ]);
            build
                .args((format != "rext3").then(|| format!("--peer={format}")))
                .run()?;
            match shared {
                0 => Ok(()),
                _ => lab().arg("share").arg(&image).arg(shared.to_string()).run(),
            }
        };
        Ok(bench.cache.entry(&name, build)?.join("image"))
    }
}

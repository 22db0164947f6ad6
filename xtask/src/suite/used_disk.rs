//! Volumes made on a disk that is full of old contents, which no file may ever show.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::checkout::{Checkout, Scratch};
use crate::image;
use crate::process::{Run, command};

/// The optional features, as both mkfs programs spell them.
pub(super) const FEATURES: &str = "extent,inline_data,dir_nlink";

const FILLER: u8 = 0xa5;

#[derive(Clone, Copy)]
pub(super) enum Format {
    /// With these options for mkfs.
    Rext3(&'static [&'static str]),
    /// With blocks of 1 KiB.
    Ext3,
    /// The same, with [`FEATURES`].
    Ext3Extent,
}

impl Format {
    /// What the guest's side calls it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Rext3(_) => "rext3",
            Self::Ext3 => "ext3-1k",
            Self::Ext3Extent => "ext3-extent",
        }
    }

    /// Makes a volume of `size` bytes in `scratch`.
    pub(super) fn make(self, checkout: &Checkout, scratch: &Scratch, size: u64) -> Result<PathBuf> {
        let volume = image::filled(scratch, "volume", size, FILLER)?;
        let (program, options) = match self {
            Self::Rext3(options) => (checkout.program("mkfs-rext3"), options),
            Self::Ext3 => ("mke2fs".into(), ["-t", "ext3", "-b", "1024"].as_slice()),
            Self::Ext3Extent => (
                "mke2fs".into(),
                ["-t", "ext3", "-b", "1024", "-O", FEATURES].as_slice(),
            ),
        };
        command(program)
            .args(["-q", "-F", "-E", "nodiscard"])
            .args(options)
            .arg(&volume)
            .read()?;
        let left = fs::read(&volume)?
            .iter()
            .filter(|&&byte| byte == FILLER)
            .count() as u64;
        ensure!(
            left > size / 2,
            "mkfs erased the old contents, so stale data cannot show"
        );
        Ok(volume)
    }

    /// Fails unless ffsck, and on plain ext3 e2fsck too, finds nothing wrong with `volume`.
    pub(super) fn check(self, checkout: &Checkout, volume: &Path) -> Result<()> {
        command(checkout.program("ffsck"))
            .arg("-fn")
            .arg(volume)
            .read()?;
        if let Self::Ext3 | Self::Ext3Extent = self {
            let report = command("e2fsck")
                .args(["-fnE", "no_optimize_extents"])
                .arg(volume)
                .read()?;
            // It returns 0 in spite of some faults that it offers to fix.
            ensure!(!report.contains("? no"), "{report}");
        }
        Ok(())
    }
}

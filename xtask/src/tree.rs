//! A real directory tree for the guest to unpack: the Linux source, or a slice of it.

use std::path::Path;

use anyhow::Result;

use crate::build::toolchain::kernel_source;
use crate::cache::{Cache, STAMP};
use crate::process::{Run, command};

/// A few thousand entries, with symlinks, executables, a wide directory and some large files.
const SLICE: &[&str] = &[
    "fs",
    "include/linux/mfd",
    "kernel",
    "scripts",
    "tools/testing/selftests/powerpc",
];

#[derive(Clone, Copy)]
pub(crate) enum Extent {
    Slice,
    Whole,
}

/// Writes `tree.tar` in `folder`. It is not compressed: an emulated guest is slow at that.
pub(crate) fn pack(folder: &Path, extent: Extent) -> Result<()> {
    let source = kernel_source(&Cache::open()?)?;
    let mut tar = command("tar");
    // An owner other than root, or a driver that stored no owner at all would pass.
    tar.args([
        "--create",
        "--sort=name",
        "--numeric-owner",
        "--owner=100000",
        "--group=2000",
    ]);
    tar.arg("--file")
        .arg(folder.join("tree.tar"))
        .arg("--directory")
        .arg(&source);
    match extent {
        Extent::Slice => {
            // The folders above each part are entries too, so that tar lists all that it makes.
            let mut parents: Vec<_> = SLICE
                .iter()
                .flat_map(|part| Path::new(part).ancestors().skip(1))
                .collect();
            parents.retain(|parent| !parent.as_os_str().is_empty());
            parents.sort();
            parents.dedup();
            tar.arg("--no-recursion")
                .args(parents)
                .arg("--recursion")
                .args(SLICE)
        }
        Extent::Whole => {
            let mut names = Vec::new();
            for entry in source.read_dir()? {
                names.push(entry?.file_name());
            }
            names.retain(|name| name != STAMP);
            names.sort();
            tar.args(names)
        }
    };
    tar.run()
}

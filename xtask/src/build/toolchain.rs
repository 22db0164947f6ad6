//! The kernel's source, and the compilers that build it and the driver.
//!
//! The Rust compiler is Debian's, not rustup's: the kernel compiles `core` from its source.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::crates::BINDGEN;
use super::host::Release;
use super::packages;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::{Run, command, processors};

const SOURCE_PACKAGE: &str = "linux-source-6.12";

pub(crate) struct Toolchain {
    source: PathBuf,
    pub(crate) bindgen: PathBuf,
}

impl Toolchain {
    /// Installs, builds and unpacks whatever is missing.
    pub(crate) fn ensure(cache: &Cache, checkout: &Checkout) -> Result<Self> {
        packages::ensure_installed(cache)?;
        Ok(Self {
            bindgen: BINDGEN.ensure(cache, checkout)?,
            source: kernel_source(cache)?,
        })
    }

    /// The versions that a kernel depends on, one a line.
    pub(crate) fn versions() -> Result<String> {
        let mut text = String::new();
        let host = Release::of_host();
        for package in [host.gcc, "libclang-19-dev", SOURCE_PACKAGE, host.rustc] {
            text += &format!("{package} {}\n", packages::version(package)?);
        }
        Ok(text + &format!("bindgen {}\n", BINDGEN.version))
    }

    /// Kbuild, with its products in `build`.
    pub(crate) fn make(&self, build: &Path) -> Command {
        let mut make = command("make");
        make.arg("--no-print-directory")
            .arg(format!("--jobs={}", processors()))
            .arg("--directory")
            .arg(&self.source)
            .arg(format!("O={}", build.display()))
            .arg(format!("BINDGEN={}", self.bindgen.display()))
            .args(["RUSTC=/usr/bin/rustc", "HOSTRUSTC=/usr/bin/rustc"])
            .arg("CLIPPY_DRIVER=/usr/bin/clippy-driver")
            .env("LIBCLANG_PATH", "/usr/lib/llvm-19/lib");
        // Cargo sets these for its own toolchain, and they would mislead Debian's.
        for variable in [
            "LD_LIBRARY_PATH",
            "RUSTUP_TOOLCHAIN",
            "CARGO_PKG_RUST_VERSION",
        ] {
            make.env_remove(variable);
        }
        make
    }
}

/// The unpacked kernel source. Nothing is ever built inside it.
pub(crate) fn kernel_source(cache: &Cache) -> Result<PathBuf> {
    packages::ensure_installed(cache)?;
    // Make gives a meaning to some of the characters of a Debian version.
    let version = packages::version(SOURCE_PACKAGE)?.replace(['~', ':', '+'], "_");
    cache.entry(&format!("source-{version}"), |folder| {
        eprintln!(
            "xtask: unpacking the kernel source into {}",
            folder.display()
        );
        command("tar")
            .args(["--extract", "--strip-components=1", "--no-same-owner"])
            .arg(format!("--file=/usr/src/{SOURCE_PACKAGE}.tar.xz"))
            .arg("--directory")
            .arg(folder)
            .run()
    })
}

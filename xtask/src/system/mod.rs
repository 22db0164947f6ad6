//! `cargo xtask system`: installs the packages in a real Debian, and boots it from rext3.
//!
//! Packages are only ever installed in a [`chroot::Tree`], a private copy of Debian's files.

pub(crate) mod archive;
mod boot;
pub(crate) mod chroot;
mod console;
mod damage;
pub(crate) mod debian;
mod ext4;
mod install;
mod installed;
mod stock;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};

pub(crate) use self::debian::mirror;
use crate::build::kernel::{Choice, Kernel};
use crate::cache::Cache;
use crate::checkout::{Checkout, Scratch};
use crate::package;
use crate::suite::report::Report;
use crate::vm::{Machine, TOOLS};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
    /// Name the tests instead of running them
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    kernel: Choice,
}

/// A test returns a line on what it saw, which may be empty.
type Test = (&'static str, fn(&Workshop) -> Result<String>);

/// What the tests share.
struct Workshop {
    cache: Cache,
    kernel: Kernel,
    machine: Machine,
    /// The package `rext3-tools`.
    tools: PathBuf,
    _files: Scratch,
}

impl Workshop {
    fn checkout(&self) -> &Checkout {
        self.machine.checkout()
    }

    /// The Debian that goes with the kernel.
    fn debian(&self) -> Result<PathBuf> {
        match self.kernel.stock() {
            Some(stock) => Ok(stock.root.clone()),
            None => debian::bootable(&self.cache),
        }
    }
}

pub(crate) fn run(checkout: &Checkout, options: &Options) -> Result<()> {
    let filters = &options.filters;
    let mut tests = [boot::TESTS, ext4::TESTS, install::TESTS, stock::TESTS].concat();
    tests.retain(|(name, _)| filters.is_empty() || filters.iter().any(|part| name.contains(part)));
    ensure!(!tests.is_empty(), "no test has such a name; try --list");
    if options.list {
        tests.iter().for_each(|(name, _)| println!("{name}"));
        return Ok(());
    }
    ensure!(
        rustix::process::geteuid().is_root(),
        "these tests need root, for debootstrap and chroot"
    );

    let (cache, flavour) = (Cache::open()?, options.kernel.flavour());
    let files = checkout.scratch()?;
    let workshop = Workshop {
        kernel: Kernel::ensure(&cache, checkout, flavour)?,
        machine: Machine::prepare(checkout, flavour, &TOOLS)?,
        tools: package::tools(checkout, files.path())?,
        cache,
        _files: files,
    };
    let report = Report::default();
    for (name, test) in tests {
        let started = Instant::now();
        let result = test(&workshop);
        report.record(name, started.elapsed(), result);
    }
    ensure!(report.conclude(), "tests of the installed system failed");
    Ok(())
}

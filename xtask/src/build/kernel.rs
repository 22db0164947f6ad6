//! The guest's kernel: Debian's own binary, or one that is built from Debian's source.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::packages;
use super::recipe::{self, Recipe};
use super::stock::{Stock, StockSource};
use super::toolchain::Toolchain;
use crate::cache::Cache;
use crate::checkout::Checkout;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Flavour {
    /// Linux 6.12 with lockdep and the other checks, for tests
    Debug,
    /// Linux 6.12 without them, for measuring
    Lean,
    /// The newest kernel in Debian 13's backports (needs root)
    Stock,
    /// That kernel's source, built with the checks of `debug` (needs root)
    StockDebug,
}

/// The options that choose a kernel.
#[derive(clap::Args, Clone, Copy, Default)]
pub(crate) struct Choice {
    /// The kernel to use [default: debug]
    #[arg(long, value_name = "KERNEL")]
    kernel: Option<Flavour>,
    /// The same as --kernel lean
    #[arg(long, conflicts_with = "kernel")]
    lean: bool,
}

impl Choice {
    pub(crate) fn flavour(self) -> Flavour {
        self.given().unwrap_or(Flavour::Debug)
    }

    pub(crate) fn given(self) -> Option<Flavour> {
        self.kernel.or(self.lean.then_some(Flavour::Lean))
    }
}

impl Flavour {
    /// The one that can be had soonest: one that is built already, else one that needs no build.
    pub(crate) fn quickest(cache: &Cache) -> Result<Self> {
        packages::ensure_installed(cache)?;
        let versions = Toolchain::versions()?;
        for (flavour, recipe) in [(Self::Lean, recipe::LEAN), (Self::Debug, recipe::DEBUG)] {
            if cache.has(&recipe.entry_name(&versions)) {
                return Ok(flavour);
            }
        }
        let is_root = rustix::process::geteuid().is_root();
        Ok(if is_root { Self::Stock } else { Self::Lean })
    }
}

/// A kernel in the cache.
pub(crate) enum Kernel {
    Built(Built),
    Stock(Stock),
}

pub(crate) struct Built {
    pub(crate) builder: Builder,
    name: String,
    /// The folder that it was built in.
    pub(crate) folder: PathBuf,
}

/// Where a kernel's source and compilers are.
pub(crate) enum Builder {
    Host(Toolchain),
    Stock(StockSource),
}

impl Built {
    fn ensure(cache: &Cache, builder: Builder, recipe: &Recipe) -> Result<Self> {
        let name = recipe.entry_name(&match &builder {
            Builder::Host(_) => Toolchain::versions()?,
            Builder::Stock(source) => source.version.clone(),
        });
        let folder = cache.entry(&name, |build| {
            let make = || match &builder {
                Builder::Host(toolchain) => toolchain.make(build),
                Builder::Stock(source) => source.make(build),
            };
            recipe.compile(make, build)
        })?;
        Ok(Self {
            builder,
            name,
            folder,
        })
    }
}

impl Kernel {
    /// Builds or installs the kernel, unless the cache has one of these versions and options.
    pub(crate) fn ensure(cache: &Cache, checkout: &Checkout, flavour: Flavour) -> Result<Self> {
        let on_host = || Toolchain::ensure(cache, checkout).map(Builder::Host);
        let (builder, recipe) = match flavour {
            Flavour::Stock => return Stock::ensure(cache).map(Self::Stock),
            Flavour::Debug => (on_host()?, recipe::DEBUG),
            Flavour::Lean => (on_host()?, recipe::LEAN),
            Flavour::StockDebug => (
                Builder::Stock(StockSource::ensure(cache)?),
                recipe::STOCK_DEBUG,
            ),
        };
        Built::ensure(cache, builder, &recipe).map(Self::Built)
    }

    pub(crate) fn stock(&self) -> Option<&Stock> {
        match self {
            Self::Built(_) => None,
            Self::Stock(stock) => Some(stock),
        }
    }

    /// A name that no different kernel has.
    pub(crate) fn name(&self) -> &str {
        match self {
            Self::Built(built) => &built.name,
            Self::Stock(stock) => &stock.release,
        }
    }

    /// What `uname -r` says.
    pub(crate) fn release(&self) -> Result<String> {
        Ok(match self {
            Self::Built(built) => {
                let file = built.folder.join("include/config/kernel.release");
                fs::read_to_string(file)?.trim().into()
            }
            Self::Stock(stock) => stock.release.clone(),
        })
    }

    pub(crate) fn boot_image(&self) -> PathBuf {
        match self {
            Self::Built(built) => built.folder.join("arch/x86/boot/bzImage"),
            Self::Stock(stock) => stock.file("vmlinuz"),
        }
    }

    /// The file that lists its options.
    pub(crate) fn config(&self) -> PathBuf {
        match self {
            Self::Built(built) => built.folder.join(".config"),
            Self::Stock(stock) => stock.file("config"),
        }
    }

    /// Kbuild, set to build the module in `folder` against this kernel.
    pub(crate) fn make(&self, folder: &Path) -> Command {
        match self {
            Self::Built(built) => match &built.builder {
                Builder::Host(toolchain) => {
                    let mut make = toolchain.make(&built.folder);
                    make.arg(format!("M={}", folder.display()));
                    make
                }
                Builder::Stock(source) => source.make_module(&built.folder, folder),
            },
            Self::Stock(stock) => stock.make(folder),
        }
    }
}

//! The guest's kernel: Debian's own, or unpatched Linux 6.12 configured from the fragments in
//! `xtask/kernel`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use super::packages;
use super::stock::Stock;
use super::toolchain::Toolchain;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::Run;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Flavour {
    /// Linux 6.12 with lockdep and the other checks, for tests
    Debug,
    /// Linux 6.12 without them, for measuring
    Lean,
    /// The newest kernel in Debian 13's backports (needs root)
    Stock,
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
        for flavour in [Self::Lean, Self::Debug] {
            if let Some(recipe) = flavour.recipe()
                && cache.has(&recipe.entry_name()?)
            {
                return Ok(flavour);
            }
        }
        let is_root = rustix::process::geteuid().is_root();
        Ok(if is_root { Self::Stock } else { Self::Lean })
    }

    fn recipe(self) -> Option<Recipe> {
        let (name, own) = match self {
            Self::Debug => ("debug", include_str!("../../kernel/debug.config")),
            Self::Lean => ("lean", include_str!("../../kernel/lean.config")),
            Self::Stock => return None,
        };
        let lines = include_str!("../../kernel/common.config")
            .lines()
            .chain(own.lines());
        let options = lines
            .filter(|line| line.starts_with("CONFIG_"))
            .flat_map(|line| [line, "\n"])
            .collect();
        Some(Recipe { name, options })
    }
}

/// How to build a kernel of our own.
struct Recipe {
    name: &'static str,
    /// The options that it must have, one a line, without comments.
    options: String,
}

impl Recipe {
    fn entry_name(&self) -> Result<String> {
        let key = Sha256::digest(Toolchain::versions()? + &self.options);
        Ok(format!("kernel-{}-{key:.12x}", self.name))
    }
}

/// A kernel in the cache.
pub(crate) enum Kernel {
    Built(Built),
    Stock(Stock),
}

pub(crate) struct Built {
    pub(crate) toolchain: Toolchain,
    name: String,
    /// The folder that it was built in.
    pub(crate) folder: PathBuf,
}

impl Kernel {
    /// Builds or installs the kernel, unless the cache has one of these versions and options.
    pub(crate) fn ensure(cache: &Cache, checkout: &Checkout, flavour: Flavour) -> Result<Self> {
        let Some(recipe) = flavour.recipe() else {
            return Stock::ensure(cache).map(Self::Stock);
        };
        let toolchain = Toolchain::ensure(cache, checkout)?;
        let name = recipe.entry_name()?;
        let folder = cache.entry(&name, |build| {
            eprintln!(
                "xtask: building the {} kernel, once (many minutes; see {}/build.log)",
                recipe.name,
                build.display()
            );
            compile(&toolchain, &recipe.options, build)
        })?;
        Ok(Self::Built(Built {
            toolchain,
            name,
            folder,
        }))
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
            Self::Built(built) => {
                let mut make = built.toolchain.make(&built.folder);
                make.arg(format!("M={}", folder.display()));
                make
            }
            Self::Stock(stock) => stock.make(folder),
        }
    }
}

fn compile(toolchain: &Toolchain, options: &str, build: &Path) -> Result<()> {
    let log = build.join("build.log");
    let wanted = build.join("wanted.config");
    fs::write(&wanted, options)?;
    toolchain
        .make(build)
        .arg("rustavailable")
        .run_logged(&log)?;
    toolchain
        .make(build)
        .arg(format!("KCONFIG_ALLCONFIG={}", wanted.display()))
        .arg("allnoconfig")
        .run_logged(&log)?;

    let config = fs::read_to_string(build.join(".config"))?;
    let dropped = dropped_options(options, &config);
    ensure!(
        dropped.is_empty(),
        "Kconfig dropped {}; add what they depend on to xtask/kernel/",
        dropped.join(", ")
    );
    toolchain
        .make(build)
        .args(["bzImage", "modules"])
        .run_logged(&log)
}

/// Kconfig says nothing when it drops an option whose dependencies are not met.
fn dropped_options<'a>(wanted: &'a str, config: &str) -> Vec<&'a str> {
    wanted
        .lines()
        .filter(|option| !config.lines().any(|line| line == *option))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unset_and_changed_options_count_as_dropped() {
        let wanted = "CONFIG_SMP=y\nCONFIG_RUST=y\nCONFIG_NR_CPUS=8\n";
        let config = "CONFIG_SMP=y\n# CONFIG_RUST is not set\nCONFIG_NR_CPUS=80\n";
        assert_eq!(
            dropped_options(wanted, config),
            ["CONFIG_RUST=y", "CONFIG_NR_CPUS=8"]
        );
    }
}

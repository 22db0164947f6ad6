//! The guest's kernel: unpatched Linux, configured from the fragments in `xtask/kernel`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use super::toolchain::Toolchain;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::Run;

#[derive(Clone, Copy)]
pub(crate) enum Flavour {
    /// With lockdep and the other checks, for tests.
    Debug,
    /// Without them, for measurements.
    Lean,
}

impl Flavour {
    pub(crate) fn lean_if(lean: bool) -> Self {
        if lean { Self::Lean } else { Self::Debug }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Lean => "lean",
        }
    }

    /// The options that the kernel must have, one a line, without comments.
    fn options(self) -> String {
        let own = match self {
            Self::Debug => include_str!("../../kernel/debug.config"),
            Self::Lean => include_str!("../../kernel/lean.config"),
        };
        let lines = include_str!("../../kernel/common.config")
            .lines()
            .chain(own.lines());
        lines
            .filter(|line| line.starts_with("CONFIG_"))
            .flat_map(|line| [line, "\n"])
            .collect()
    }
}

/// A built kernel in the cache.
pub(crate) struct Kernel {
    toolchain: Toolchain,
    name: String,
    build: PathBuf,
}

impl Kernel {
    /// Builds the kernel, unless the cache has one of these versions and options.
    pub(crate) fn ensure(cache: &Cache, checkout: &Checkout, flavour: Flavour) -> Result<Self> {
        let toolchain = Toolchain::ensure(cache, checkout)?;
        let options = flavour.options();
        let key = Sha256::digest(toolchain.versions()? + &options);
        let name = format!("kernel-{}-{key:.12x}", flavour.name());
        let build = cache.entry(&name, |build| {
            eprintln!(
                "xtask: building the {} kernel, once (many minutes; see {}/build.log)",
                flavour.name(),
                build.display()
            );
            compile(&toolchain, &options, build)
        })?;
        Ok(Self {
            toolchain,
            name,
            build,
        })
    }

    /// A name that no different kernel has.
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// The folder that it was built in.
    pub(crate) fn folder(&self) -> &Path {
        &self.build
    }

    pub(crate) fn bindgen(&self) -> &Path {
        &self.toolchain.bindgen
    }

    pub(crate) fn boot_image(&self) -> PathBuf {
        self.build.join("arch/x86/boot/bzImage")
    }

    /// Kbuild, set to build against this kernel.
    pub(crate) fn make(&self) -> Command {
        self.toolchain.make(&self.build)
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

//! Configuring a kernel from the fragments in `xtask/kernel`, and compiling it.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::process::Run;

const COMMON: &str = include_str!("../../kernel/common.config");
const CHECKS: &str = include_str!("../../kernel/debug.config");
const OLD_SERIES: &str = include_str!("../../kernel/6.12.config");

/// The file in the build's folder that lists the recipe's options.
const WANTED: &str = "wanted.config";

/// How to build a kernel of our own.
pub(super) struct Recipe {
    pub(super) name: &'static str,
    fragments: [&'static str; 3],
}

pub(super) const DEBUG: Recipe = Recipe {
    name: "debug",
    fragments: [COMMON, OLD_SERIES, CHECKS],
};

pub(super) const LEAN: Recipe = Recipe {
    name: "lean",
    fragments: [COMMON, OLD_SERIES, include_str!("../../kernel/lean.config")],
};

pub(super) const STOCK_DEBUG: Recipe = Recipe {
    name: "stock-debug",
    fragments: [COMMON, include_str!("../../kernel/stock.config"), CHECKS],
};

impl Recipe {
    /// The options that the kernel must have, one a line, without comments.
    fn options(&self) -> String {
        let lines = self.fragments.iter().flat_map(|text| text.lines());
        lines
            .filter(|line| line.starts_with("CONFIG_"))
            .flat_map(|line| [line, "\n"])
            .collect()
    }

    /// Its name in the cache. `versions` are those of the source and the compilers.
    pub(super) fn entry_name(&self, versions: &str) -> String {
        let key = Sha256::digest(versions.to_owned() + &self.options());
        format!("kernel-{}-{key:.12x}", self.name)
    }

    /// Builds the kernel in the folder `build`, which is where `make` puts its products.
    pub(super) fn compile(&self, make: impl Fn() -> Command, build: &Path) -> Result<()> {
        let (options, log) = (self.options(), build.join("build.log"));
        eprintln!(
            "xtask: building the {} kernel, once (many minutes; see {})",
            self.name,
            log.display()
        );
        fs::write(build.join(WANTED), &options)?;
        make().arg("rustavailable").run_logged(&log)?;
        make()
            .args([&format!("KCONFIG_ALLCONFIG={WANTED}"), "allnoconfig"])
            .run_logged(&log)?;

        let config = fs::read_to_string(build.join(".config"))?;
        let dropped = dropped_options(&options, &config);
        ensure!(
            dropped.is_empty(),
            "Kconfig dropped {}; add what they depend on to xtask/kernel/",
            dropped.join(", ")
        );
        make().args(["bzImage", "modules"]).run_logged(&log)
    }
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

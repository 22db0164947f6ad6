//! Programs from the crates registry, built once into the cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::Run;

pub(crate) struct Program {
    pub(crate) name: &'static str,
    pub(crate) package: &'static str,
    pub(crate) version: &'static str,
}

pub(crate) const BINDGEN: Program = Program {
    name: "bindgen",
    package: "bindgen-cli",
    version: "0.71.1",
};

/// The test suites of others that the guest runs on the driver.
pub(crate) const EXERCISERS: [Program; 2] = [
    Program {
        name: "fsx",
        package: "fsx",
        version: "0.3.2",
    },
    Program {
        name: "pjdfstest",
        package: "pjdfstest",
        version: "0.2.2",
    },
];

impl Program {
    /// Builds it, unless the cache has it, and returns its path.
    pub(crate) fn ensure(&self, cache: &Cache, checkout: &Checkout) -> Result<PathBuf> {
        let Self {
            name,
            package,
            version,
        } = self;
        let folder = cache.entry(&format!("{name}-{version}"), |folder| {
            eprintln!("xtask: building {name} {version} in {}", folder.display());
            checkout
                .cargo()
                .env_remove("CARGO_TARGET_DIR")
                .args([
                    "install",
                    "--locked",
                    package,
                    "--version",
                    version,
                    "--root",
                ])
                .arg(folder)
                .run_logged(&folder.join("build.log"))
        })?;
        Ok(folder.join("bin").join(name))
    }
}

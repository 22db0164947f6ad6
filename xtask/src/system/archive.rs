//! Debian 13's archive and its backports, through the host's apt but with lists of its own.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::debian::mirror;
use crate::cache::{Cache, Lock};
use crate::process::{Run, command};

pub(crate) const BACKPORTS: &str = "trixie-backports";

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Lists that are older than this are fetched again.
const SHELF_LIFE: Duration = Duration::from_secs(12 * 3600);

pub(crate) struct Archive {
    folder: PathBuf,
    _lock: Lock,
}

impl Archive {
    /// Without a network, the lists that were fetched last will do.
    pub(crate) fn open(cache: &Cache) -> Result<Self> {
        let (folder, _lock) = cache.changing_folder("trixie-lists")?;
        let stamp = folder.join("updated");
        let archive = Self { folder, _lock };
        let age = stamp
            .metadata()
            .ok()
            .and_then(|stamp| stamp.modified().ok()?.elapsed().ok());
        if age.is_none_or(|age| age > SHELF_LIFE) {
            match archive.update() {
                Ok(()) => fs::write(stamp, "\n")?,
                Err(error) if age.is_some() => eprintln!("xtask: {error:#}"),
                Err(error) => return Err(error),
            }
        }
        Ok(archive)
    }

    fn update(&self) -> Result<()> {
        let mirror = mirror()?;
        let source = |suite| format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
        fs::write(
            self.folder.join("sources.list"),
            source("trixie") + &source(BACKPORTS),
        )?;
        fs::create_dir_all(self.folder.join("lists/partial"))?;
        File::create(self.folder.join("status"))?;
        let mut apt = self.apt("apt-get");
        apt.args(["update", "--error-on=any"]).read().map(drop)
    }

    /// One of apt's programs, set to see this archive and nothing of the host's packages.
    pub(crate) fn apt(&self, program: &str) -> Command {
        let (mut apt, folder) = (command(program), self.folder.display());
        for setting in [
            &format!("Dir::Etc::sourcelist={folder}/sources.list"),
            "Dir::Etc::sourceparts=-",
            "Dir::Etc::preferences=-",
            "Dir::Etc::preferencesparts=-",
            &format!("Dir::State={folder}"),
            &format!("Dir::State::status={folder}/status"),
            &format!("Dir::Cache={folder}"),
            "Acquire::Languages=none",
            "APT::Default-Release=",
        ] {
            apt.args(["-o", setting]);
        }
        apt
    }

    /// The version of `package` that would be installed.
    pub(crate) fn version(&self, package: &str) -> Result<String> {
        let record = self.apt("apt-cache").args(["show", package]).read()?;
        let version = record
            .lines()
            .find_map(|line| line.strip_prefix("Version: "));
        version
            .map(String::from)
            .with_context(|| format!("Debian has no {package}"))
    }
}

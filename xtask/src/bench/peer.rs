//! The newest e2fsck that Debian offers. It is the static one, which runs on any host and in the guest.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::{Run, command};
use crate::system::mirror;

const PACKAGE: &str = "e2fsck-static";

#[derive(Clone)]
pub(super) struct E2fsck {
    pub(super) version: String,
    /// It holds the program, as `e2fsck`.
    pub(super) folder: PathBuf,
}

impl E2fsck {
    /// Asks the host's mirror what Debian unstable has. The host's own apt is left as it is.
    pub(super) fn newest(checkout: &Checkout, cache: &Cache) -> Result<Self> {
        let state = checkout.work_folder("bench/apt")?;
        fs::create_dir_all(state.join("lists/partial"))?;
        let keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
        let source = format!("deb [signed-by={keyring}] {} unstable main\n", mirror()?);
        fs::write(state.join("sources.list"), source)?;
        let apt = |program: &str| {
            let mut apt = command(program);
            for (setting, name) in [
                ("Dir::Etc::sourcelist", "sources.list"),
                ("Dir::Etc::sourceparts", "none"),
                ("Dir::State::lists", "lists"),
                ("Dir::Cache", ""),
            ] {
                apt.arg(format!("-o{setting}={}", state.join(name).display()));
            }
            apt.args([
                "-oAcquire::Languages=none",
                "-oDir::State::status=/dev/null",
            ]);
            apt
        };
        apt("apt-get").arg("update").read()?;
        let facts = apt("apt-cache")
            .args(["show", "--no-all-versions", PACKAGE])
            .read()?;
        let version = facts
            .lines()
            .find_map(|line| line.strip_prefix("Version: "));
        let version = version.context("Debian has no static e2fsck")?.to_owned();
        let folder = cache.entry(&format!("e2fsck-{version}"), |folder| {
            apt("apt-get")
                .args(["download", PACKAGE])
                .current_dir(folder)
                .read()?;
            let unpack = "dpkg-deb --extract *.deb root && mv root/usr/sbin/e2fsck.static e2fsck";
            command("sh").args(["-c", unpack]).current_dir(folder).run()
        })?;
        Ok(Self { version, folder })
    }

    pub(super) fn program(&self) -> PathBuf {
        self.folder.join("e2fsck")
    }
}

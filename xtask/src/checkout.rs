//! This checkout: its sources, the programs that Cargo builds from them, and scratch space.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::fs::{FlockOperation, flock};
use tempfile::TempDir;

use crate::process::{Run, command};

#[derive(Clone)]
pub(crate) struct Checkout {
    root: PathBuf,
    target: PathBuf,
}

impl Checkout {
    pub(crate) fn locate() -> Result<Self> {
        let package =
            env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
        let root = Path::new(&package)
            .parent()
            .context("xtask is not in a workspace")?;
        // This program is TARGET/PROFILE/xtask, wherever Cargo has been told to put TARGET.
        let program = env::current_exe()?;
        let target = program
            .ancestors()
            .nth(2)
            .context("run this as `cargo xtask`")?;
        Ok(Self {
            root: root.into(),
            target: target.into(),
        })
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// A lasting folder for build products, which `cargo clean` removes.
    pub(crate) fn work_folder(&self, name: &str) -> Result<PathBuf> {
        let folder = self.target.join("xtask").join(name);
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        Ok(folder)
    }

    /// The Cargo that started us, set to work on this checkout.
    pub(crate) fn cargo(&self) -> Command {
        let mut cargo = command(env::var_os("CARGO").unwrap_or("cargo".into()));
        cargo
            .current_dir(&self.root)
            .env("CARGO_TARGET_DIR", &self.target);
        cargo
    }

    /// Builds, optimised, the packages whose programs bear the same `names`.
    pub(crate) fn build_programs(&self, names: &[&str]) -> Result<()> {
        let mut cargo = self.cargo();
        cargo.args(["build", "--release", "--quiet"]);
        for name in names {
            cargo.args(["--package", name]);
        }
        if !names.iter().all(|name| self.program(name).exists()) {
            eprintln!("xtask: building {}", names.join(", "));
        }
        cargo.run()
    }

    /// Where [`Self::build_programs`] leaves a program.
    pub(crate) fn program(&self, name: &str) -> PathBuf {
        self.target.join("release").join(name)
    }

    /// Where Cargo leaves an optimised program when it is given a target `triple`.
    pub(crate) fn program_for(&self, triple: &str, name: &str) -> PathBuf {
        self.target.join(triple).join("release").join(name)
    }

    /// A new, empty scratch folder. It is not under /tmp, which may be small or lack O_DIRECT.
    pub(crate) fn scratch(&self) -> Result<Scratch> {
        let parent = self.work_folder("scratch")?;
        // Keeps another sweep from finding the new folder before it has been claimed.
        let sweeping = File::open(&parent)?;
        flock(&sweeping, FlockOperation::LockExclusive)?;
        remove_abandoned(&parent)?;
        let folder = tempfile::Builder::new()
            .prefix("run-")
            .tempdir_in(&parent)?;
        let claim = File::open(folder.path())?;
        flock(&claim, FlockOperation::LockExclusive)?;
        Ok(Scratch {
            folder,
            _claim: claim,
        })
    }
}

/// A folder that is removed when dropped or, if xtask is killed first, by its next run.
pub(crate) struct Scratch {
    folder: TempDir,
    _claim: File,
}

impl Scratch {
    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.path().join(name)
    }

    /// Makes a subfolder.
    pub(crate) fn folder(&self, name: &str) -> Result<PathBuf> {
        fs::create_dir(self.join(name))?;
        Ok(self.join(name))
    }
}

/// Removes the scratch folders that no living process has a claim on.
fn remove_abandoned(parent: &Path) -> Result<()> {
    for entry in fs::read_dir(parent)? {
        let path = entry?.path();
        // Its owner may be removing it just now.
        let Ok(folder) = File::open(&path) else {
            continue;
        };
        if flock(&folder, FlockOperation::NonBlockingLockExclusive).is_ok() {
            let _ = fs::remove_dir_all(&path);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scratch_folders_are_swept_only_when_abandoned() {
        let folder = tempfile::tempdir().unwrap();
        let checkout = Checkout {
            root: folder.path().into(),
            target: folder.path().into(),
        };
        let in_use = checkout.scratch().unwrap();
        let abandoned = checkout.work_folder("scratch/run-killed").unwrap();

        checkout.scratch().unwrap();
        assert!(in_use.path().exists());
        assert!(!abandoned.exists());
    }
}

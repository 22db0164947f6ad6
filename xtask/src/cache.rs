//! The cache outside the checkout: tools, kernel source and kernels, shared by every clone.
//!
//! An entry is a folder whose name holds everything that its contents depend on. It counts only
//! once it has been stamped complete, and never changes after that, so readers need no lock.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{FlockOperation, flock};
use rustix::io::{FdFlags, fcntl_setfd};

/// The file that marks an entry as complete.
pub(crate) const STAMP: &str = ".complete";

pub(crate) struct Cache {
    root: PathBuf,
}

impl Cache {
    /// Opens `$REXT3_CACHE`, else `$XDG_CACHE_HOME/rext3`, else `~/.cache/rext3`.
    pub(crate) fn open() -> Result<Self> {
        let folder = |name| {
            env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(PathBuf::from)
        };
        let root = folder("REXT3_CACHE")
            .or_else(|| Some(folder("XDG_CACHE_HOME")?.join("rext3")))
            .or_else(|| Some(folder("HOME")?.join(".cache/rext3")))
            .context("there is no home folder for the cache; set REXT3_CACHE")?;
        fs::create_dir_all(&root).with_context(|| {
            format!(
                "cannot create the cache {}; set REXT3_CACHE to another folder",
                root.display()
            )
        })?;
        Ok(Self {
            root: root.canonicalize()?,
        })
    }

    /// The folder of entry `name`. If it is not complete, `fill` is given it empty.
    pub(crate) fn entry(
        &self,
        name: &str,
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<PathBuf> {
        let folder = self.root.join(name);
        let stamp = folder.join(STAMP);
        if stamp.exists() {
            return Ok(folder);
        }
        let _lock = self.lock(name)?;
        if !stamp.exists() {
            // An interrupted build may have left half-written files that look up to date.
            if folder.exists() {
                fs::remove_dir_all(&folder)?;
            }
            fs::create_dir(&folder)?;
            fill(&folder)?;
            // The stamp must not reach the disk before what it vouches for.
            rustix::fs::syncfs(File::open(&folder)?)?;
            File::create(stamp)?;
        }
        Ok(folder)
    }

    /// A folder that is no entry, since what it holds goes out of date. It is ours until the lock
    /// is dropped.
    pub(crate) fn changing_folder(&self, name: &str) -> Result<(PathBuf, Lock)> {
        let folder = self.root.join(name);
        fs::create_dir_all(&folder)?;
        Ok((folder, self.lock(name)?))
    }

    /// Whether entry `name` is complete.
    pub(crate) fn has(&self, name: &str) -> bool {
        self.root.join(name).join(STAMP).exists()
    }

    /// Excludes every other user of this cache from the work called `name`.
    pub(crate) fn lock(&self, name: &str) -> Result<Lock> {
        Lock::acquire(&self.root.join(format!("{name}.lock")))
    }
}

/// An exclusive lock on a file, until dropped.
///
/// Child processes inherit it, so a `make` that outlives a killed xtask still keeps others out.
pub(crate) struct Lock(File);

impl Lock {
    pub(crate) fn acquire(path: &Path) -> Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        if flock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
            eprintln!(
                "xtask: waiting for the process that holds {}",
                path.display()
            );
            flock(&file, FlockOperation::LockExclusive)?;
        }
        fcntl_setfd(&file, FdFlags::empty())?;
        Ok(Self(file))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough if a child left a daemon behind with a copy of the descriptor.
        let _ = flock(&self.0, FlockOperation::Unlock);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::time::Duration;

    use super::*;

    #[test]
    fn an_interrupted_entry_is_built_again_from_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache {
            root: folder.path().into(),
        };
        let interrupted = cache.entry("kernel", |entry| {
            fs::write(entry.join("half"), "")?;
            anyhow::bail!("interrupted")
        });
        assert!(interrupted.is_err());

        let entry = cache
            .entry("kernel", |entry| Ok(fs::write(entry.join("whole"), "")?))
            .unwrap();
        assert!(entry.join("whole").exists());
        assert!(!entry.join("half").exists());
    }

    #[test]
    fn an_entry_wanted_by_several_at_once_is_built_once() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache {
            root: folder.path().into(),
        };
        let builds = AtomicUsize::new(0);
        let build = |entry: &Path| {
            builds.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(Duration::from_millis(50));
            Ok(fs::write(entry.join("whole"), "")?)
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    assert!(cache.entry("kernel", build).unwrap().join("whole").exists())
                });
            }
        });
        assert_eq!(builds.into_inner(), 1);
    }
}

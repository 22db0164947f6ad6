//! The driver, built by Kbuild.
//!
//! Linux 6.12 writes a module's objects beside its sources. So the sources are mirrored into a
//! folder for each kernel, and only what changed is touched, which keeps rebuilds incremental.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use super::kernel::Kernel;
use crate::cache::Lock;
use crate::checkout::Checkout;
use crate::process::Run;

pub(crate) const SOURCES: [&str; 4] = ["Kbuild", "kmod", "format/src", "volume/src"];

/// Lists the mirrored files, to tell them from build products.
const MANIFEST: &str = ".mirrored";

/// Builds the driver and returns the path of `rext3.ko`.
pub(crate) fn build(checkout: &Checkout, kernel: &Kernel) -> Result<PathBuf> {
    make(checkout, kernel, "module", &[])
}

/// Builds the driver with clippy, and every warning as an error.
pub(crate) fn lint(checkout: &Checkout, kernel: &Kernel) -> Result<PathBuf> {
    make(
        checkout,
        kernel,
        "clippy",
        &["CLIPPY=1", "KRUSTFLAGS=-Dwarnings", "KCFLAGS=-Werror"],
    )
}

fn make(checkout: &Checkout, kernel: &Kernel, purpose: &str, flags: &[&str]) -> Result<PathBuf> {
    // A crate fits only the very build of `core` that it was compiled against, and two caches can
    // each hold a kernel of one name.
    let built = fs::metadata(kernel.boot_image())?.mtime();
    let folder = checkout.work_folder(&format!("{purpose}-{}-{built}", kernel.name()))?;
    let _lock = Lock::acquire(&folder.join(".lock"))?;
    mirror(checkout.root(), &SOURCES, &folder)?;
    kernel
        .make(&folder)
        .arg("--silent")
        .args(flags)
        .arg("modules")
        .run()
        .context("cannot build the driver")?;
    Ok(folder.join("rext3.ko"))
}

fn mirror(root: &Path, sources: &[&str], folder: &Path) -> Result<()> {
    let mut current = BTreeSet::new();
    for source in sources {
        for entry in WalkDir::new(root.join(source)).follow_links(true) {
            let entry = entry.context("cannot read the driver's sources")?;
            if entry.file_type().is_file() {
                current.insert(
                    entry
                        .path()
                        .strip_prefix(root)?
                        .to_string_lossy()
                        .into_owned(),
                );
            }
        }
    }

    let manifest = folder.join(MANIFEST);
    for name in fs::read_to_string(&manifest).unwrap_or_default().lines() {
        if !current.contains(name) && folder.join(name).exists() {
            fs::remove_file(folder.join(name))?;
        }
    }
    fs::write(
        manifest,
        current
            .iter()
            .flat_map(|name| [name, "\n"])
            .collect::<String>(),
    )?;

    for name in &current {
        let contents = fs::read(root.join(name))?;
        let copy = folder.join(name);
        if fs::read(&copy).ok().as_ref() != Some(&contents) {
            fs::create_dir_all(copy.parent().unwrap_or(folder))?;
            fs::write(copy, contents)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn mirroring_follows_the_sources_and_touches_nothing_else() {
        let (root, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let source = |name: &str| root.path().join("kmod").join(name);
        let mirrored = |name: &str| copy.path().join("kmod").join(name);
        fs::create_dir(source("")).unwrap();
        for name in ["same.rs", "edited.rs", "deleted.rs"] {
            fs::write(source(name), "old").unwrap();
        }
        mirror(root.path(), &["kmod"], copy.path()).unwrap();
        File::open(mirrored("same.rs"))
            .unwrap()
            .set_modified(UNIX_EPOCH)
            .unwrap();
        fs::write(mirrored("product.o"), "").unwrap();

        fs::write(source("edited.rs"), "new").unwrap();
        fs::remove_file(source("deleted.rs")).unwrap();
        mirror(root.path(), &["kmod"], copy.path()).unwrap();

        assert_eq!(
            mirrored("same.rs").metadata().unwrap().modified().unwrap(),
            UNIX_EPOCH
        );
        assert_eq!(fs::read(mirrored("edited.rs")).unwrap(), b"new");
        assert!(!mirrored("deleted.rs").exists());
        assert!(mirrored("product.o").exists());
    }
}

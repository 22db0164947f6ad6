//! One Debian package: a copy of its tree in `packaging/`, what is added to that, and dpkg-deb.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use walkdir::WalkDir;

use crate::checkout::{Checkout, Scratch};
use crate::process::{Run, command};

/// The workspace has one version. It replaces `@VERSION@` in the names and text of `packaging/`.
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");

const COPYRIGHT: &str = "\
rext3 is free software, under version 2 only of the GNU General Public License.
Its text is in /usr/share/common-licenses/GPL-2.
";

pub(super) struct Deb<'a> {
    checkout: &'a Checkout,
    name: &'a str,
    root: PathBuf,
    scratch: Scratch,
}

impl<'a> Deb<'a> {
    pub(super) fn start(checkout: &'a Checkout, name: &'a str) -> Result<Self> {
        let scratch = checkout.scratch()?;
        let (source, root) = (
            checkout.root().join("packaging").join(name),
            scratch.join("root"),
        );
        let versioned = |text: &str| text.replace("@VERSION@", VERSION);
        for entry in WalkDir::new(&source) {
            let entry = entry?;
            let path = entry.path();
            let copy = root.join(versioned(&path.strip_prefix(&source)?.to_string_lossy()));
            if entry.file_type().is_dir() {
                fs::create_dir(copy)?;
            } else if entry.path_is_symlink() {
                symlink(fs::read_link(path)?, copy)?;
            } else {
                fs::write(&copy, versioned(&fs::read_to_string(path)?))?;
                fs::set_permissions(copy, entry.metadata()?.permissions())?;
            }
        }
        Ok(Self {
            checkout,
            name,
            root,
            scratch,
        })
    }

    /// A folder of the package, made if need be.
    pub(super) fn folder(&self, path: &str) -> Result<PathBuf> {
        fs::create_dir_all(self.root.join(path))?;
        Ok(self.root.join(path))
    }

    /// Adds a file of the checkout to the package's documentation.
    pub(super) fn add_document(&self, path: &str) -> Result<()> {
        let source = self.checkout.root().join(path);
        command("cp").arg(source).arg(self.documents()?).run()
    }

    /// Writes the package into `folder`, and returns its path. `credits` end its copyright file.
    pub(super) fn finish(self, credits: &str, folder: &Path) -> Result<PathBuf> {
        fs::write(
            self.documents()?.join("copyright"),
            [COPYRIGHT, credits].concat(),
        )?;
        let kibibytes = self.settle_modes_and_weigh()?;
        let architecture = command("dpkg").arg("--print-architecture").read()?;
        let path = self.root.join("DEBIAN/control");
        let control = fs::read_to_string(&path)?
            .replace("@ARCHITECTURE@", architecture.trim())
            .replace("@LIBRARIES@", &self.libraries()?)
            .replace("@SIZE@", &kibibytes.to_string());
        fs::write(path, &control)?;

        let architecture = control
            .lines()
            .find_map(|line| line.strip_prefix("Architecture: "))
            .context("the control file names no architecture")?;
        let package = folder.join(format!("{}_{VERSION}_{architecture}.deb", self.name));
        command("dpkg-deb")
            .args(["--root-owner-group", "--build"])
            .args([&self.root, &package])
            .read()?;
        Ok(package)
    }

    fn documents(&self) -> Result<PathBuf> {
        self.folder(&format!("usr/share/doc/{}", self.name))
    }

    /// Takes the builder's umask out of the modes. Returns the installed size in KiB.
    fn settle_modes_and_weigh(&self) -> Result<u64> {
        let mut kibibytes = 0;
        for entry in WalkDir::new(&self.root) {
            let entry = entry?;
            let metadata = entry.metadata()?;
            if !metadata.is_symlink() {
                let is_executable = metadata.mode() & 0o100 != 0;
                let mode = if is_executable { 0o755 } else { 0o644 };
                fs::set_permissions(entry.path(), Permissions::from_mode(mode))?;
            }
            kibibytes += metadata.len().div_ceil(1024);
        }
        Ok(kibibytes)
    }

    /// The packages of the shared libraries that the programs need, as `Depends` lists them.
    fn libraries(&self) -> Result<String> {
        let Ok(programs) = fs::read_dir(self.root.join("usr/bin")) else {
            return Ok(String::new());
        };
        // dpkg-shlibdeps works only in a source package.
        fs::write(self.scratch.folder("debian")?.join("control"), "")?;
        let mut shlibdeps = command("dpkg-shlibdeps");
        shlibdeps.current_dir(self.scratch.path()).arg("-O");
        for program in programs {
            shlibdeps.arg(program?.path());
        }
        let answer = shlibdeps.read().context("is dpkg-dev installed?")?;
        Ok(answer.trim().trim_start_matches("shlibs:Depends=").into())
    }
}

//! Debian's own kernel: the newest in Debian 13's backports, installed in a Debian 13 of its own
//! with all that DKMS needs to build the driver for it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::packages;
use crate::cache::Cache;
use crate::process::{Run, command, processors};
use crate::system::archive::{Archive, BACKPORTS};
use crate::system::{chroot, debian};

/// It stands for the newest kernel that has been signed.
const IMAGE: &str = "linux-image-amd64";

const TOOLS: [&str; 8] = [
    "bindgen",
    "dkms",
    "e2fsprogs",
    "fdisk",
    "grub-pc",
    "rust-clippy",
    "rust-src",
    "rustc",
];

/// It keeps the packages of the kernel's image, for a test to install again.
const INSTALL: &str = "
    INITRD=No apt-get install --yes --option Dpkg::Options::=--force-unsafe-io /tmp/debs/*.deb
    mkdir /var/cache/kernel
    mv /tmp/debs/linux-{image,binary}-[0-9]*.deb /var/cache/kernel
    rm -r /tmp/debs";

/// What `rext3-dkms` makes the kernel's Rust crates with.
const KERNEL_TREE: &str =
    include_str!("../../../packaging/rext3-dkms/usr/lib/rext3-dkms/kernel-tree");

/// What it takes, beyond those, to build the whole kernel.
const KBUILD_TOOLS: [&str; 5] = ["bc", "bison", "flex", "libelf-dev", "libssl-dev"];

const UNPACK: &str = "
    apt-get install --yes /tmp/debs/*.deb
    rm -r /tmp/debs
    mkdir /usr/src/linux
    tar --extract --file /usr/src/linux-source-*.tar.xz --directory /usr/src/linux --strip-components=1";

pub(crate) struct Stock {
    /// The files of that Debian.
    pub(crate) root: PathBuf,
    /// What `uname -r` says.
    pub(crate) release: String,
}

impl Stock {
    /// Installs it, unless the cache has the version that backports has now.
    pub(super) fn ensure(cache: &Cache) -> Result<Self> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "the stock kernel needs root, for debootstrap and chroot"
        );
        packages::ensure_installed(cache)?;
        let archive = Archive::open(cache)?;
        let version = archive.version(&format!("{IMAGE}/{BACKPORTS}"))?;
        let kernel = kernel_packages(&version);
        let wanted = [&kernel.each_ref().map(String::as_str)[..], &TOOLS].concat();
        let base = debian::bootable_13(cache, &archive)?;
        let root = debian::entry(cache, "trixie-stock", &wanted, |root, log| {
            eprintln!("xtask: adding Linux {version} and its compilers");
            chroot::copy(&base, root)?;
            debian::download(archive.apt("apt-get"), root, &wanted, "tmp/debs", log)?;
            chroot::script(root, INSTALL).run_logged(log)?;
            eprintln!("xtask: making that kernel's Rust crates");
            fs::write(root.join("tmp/kernel-tree"), KERNEL_TREE)?;
            let script = "sh /tmp/kernel-tree /lib/modules/*/build; rm /tmp/kernel-tree";
            chroot::script(root, script).run_logged(log)
        })?;
        let mut kernels = root.join("usr/lib/modules").read_dir()?;
        let release = kernels.next().context("no kernel was installed")??;
        let release = release.file_name().to_string_lossy().into_owned();
        Ok(Self { root, release })
    }

    /// A file that is installed beside the kernel's modules.
    pub(super) fn file(&self, name: &str) -> PathBuf {
        let modules = self.root.join("usr/lib/modules");
        modules.join(&self.release).join(name)
    }

    /// Kbuild, set to build the module in `folder`.
    pub(super) fn make(&self, folder: &Path) -> Command {
        let tree = Path::new("/var/cache/rext3-dkms").join(&self.release);
        let mut make = kbuild(&self.root, folder, &[], &tree);
        make.arg(format!("M={}", chroot::WORK));
        make
    }

    /// The files of `modules` and of all that they need, in the order in which to load them.
    pub(crate) fn module_files(&self, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let listing = command("modprobe")
            .args(["--config=/dev/null", "--show-depends", "--all", "--dirname"])
            .arg(self.root.join("usr"))
            .args(["--set-version", &self.release])
            .args(modules)
            .read()?;
        let mut files = Vec::new();
        for file in listing
            .lines()
            .filter_map(|line| line.strip_prefix("insmod "))
        {
            let file = PathBuf::from(file.trim_end());
            if !files.contains(&file) {
                files.push(file);
            }
        }
        Ok(files)
    }
}

/// The packages of kernel `version`, as apt takes them. A new kernel's source reaches the archive
/// before its signed image does, so the newest of each may not match.
fn kernel_packages(version: &str) -> [String; 4] {
    let series: Vec<_> = version.split(['.', '-', '~']).take(2).collect();
    let source = format!("linux-source-{}", series.join("."));
    // Only naming the suite lets apt take what a package depends on from there.
    [
        format!("{IMAGE}/{BACKPORTS}"),
        format!("linux-headers-amd64/{BACKPORTS}"),
        format!("linux-source={version}"),
        format!("{source}={version}"),
    ]
}

/// A copy of that Debian in which the stock kernel's source can be built with other options.
pub(crate) struct StockSource {
    root: PathBuf,
    /// It changes when the source or the compilers do.
    pub(super) version: String,
}

impl StockSource {
    pub(super) fn ensure(cache: &Cache) -> Result<Self> {
        let stock = Stock::ensure(cache)?;
        let version = stock.root.display().to_string();
        let inputs = [&KBUILD_TOOLS[..], &[&version]].concat();
        let root = debian::entry(cache, "trixie-source", &inputs, |root, log| {
            chroot::copy(&stock.root, root)?;
            let apt = Archive::open(cache)?.apt("apt-get");
            debian::download(apt, root, &KBUILD_TOOLS, "tmp/debs", log)?;
            chroot::script(root, UNPACK).run_logged(log)
        })?;
        Ok(Self { root, version })
    }

    /// Kbuild, with its products in `build`.
    pub(super) fn make(&self, build: &Path) -> Command {
        let mut make = kbuild(&self.root, build, &[], Path::new("/usr/src/linux"));
        make.arg(format!("O={}", chroot::WORK));
        make
    }

    /// Kbuild, set to build the module in `folder` against the kernel in `build`.
    pub(super) fn make_module(&self, build: &Path, folder: &Path) -> Command {
        let lent = [build.to_owned()];
        let mut make = kbuild(&self.root, folder, &lent, Path::new("/usr/src/linux"));
        make.arg(format!("O={}", build.display()))
            .arg(format!("M={}", chroot::WORK));
        make
    }
}

/// The `make` of `root`, for the kernel in its folder `tree`.
fn kbuild(root: &Path, work: &Path, lent: &[PathBuf], tree: &Path) -> Command {
    let mut make = chroot::program(root, work, lent, "make");
    make.arg(format!("--jobs={}", processors()))
        .arg(format!("--directory={}", tree.display()));
    make
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_source_has_the_version_of_the_image() {
        for (version, series) in [("7.3.4-1~bpo13+1", "7.3"), ("7.10-1~bpo13+1", "7.10")] {
            let [.., source] = kernel_packages(version);
            assert_eq!(source, format!("linux-source-{series}={version}"));
        }
    }
}

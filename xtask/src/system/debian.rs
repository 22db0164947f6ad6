//! Debian's files, from the mirror that the host's apt uses. They are kept in the cache, and
//! never have anything of ours in them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::archive::Archive;
use super::chroot;
use crate::build::host::{DEBIAN_13, Release};
use crate::build::packages;
use crate::cache::Cache;
use crate::process::{Run, command};

/// What a system that boots needs, beyond debootstrap's least.
const BOOTABLE: &str = "systemd,systemd-sysv,udev,kmod,initramfs-tools,busybox,zstd,dracut-core";

/// A package of some hundred files and links, which is left in /var/cache/spare for a test.
const SPARE: &str = "manpages";

/// The host's release of Debian, with systemd, initramfs-tools and dracut, and no kernel.
pub(super) fn bootable(cache: &Cache) -> Result<PathBuf> {
    bootstrap(cache, Release::of_host().codename, host_apt)
}

/// The same of Debian 13.
pub(crate) fn bootable_13(cache: &Cache, archive: &Archive) -> Result<PathBuf> {
    bootstrap(cache, DEBIAN_13.codename, |_| archive.apt("apt-get"))
}

/// `apt` is given a log, and returns an apt-get that knows `release`.
fn bootstrap(cache: &Cache, release: &str, apt: impl FnOnce(&Path) -> Command) -> Result<PathBuf> {
    entry(
        cache,
        &format!("{release}-bootable"),
        &[BOOTABLE, SPARE],
        |root, log| {
            let apt = apt(log);
            let mut debootstrap = chroot::isolated("debootstrap");
            let proxy = command("apt-config")
                .args(["dump", "--format=%v", "Acquire::http::Proxy"])
                .read()?;
            if proxy.contains("://") {
                debootstrap.env("http_proxy", proxy);
            }
            debootstrap
                .args(["--variant=minbase", &format!("--include={BOOTABLE}")])
                .arg(release)
                .arg(root)
                .arg(mirror()?)
                .run_logged(log)?;
            // From here on there is no network.
            let script =
                "apt-get clean; rm /etc/apt/sources.list; find /var/lib/apt/lists -type f -delete";
            chroot::run_in(root, script, &[])?;
            download(apt, root, &[SPARE], "var/cache/spare", log)
        },
    )
}

/// [`bootable`], with DKMS, the compilers of the test kernel, and the headers of Debian's own kernel.
pub(super) fn with_compilers(cache: &Cache) -> Result<PathBuf> {
    let base = bootable(cache)?;
    let host = Release::of_host();
    let rustc = format!("{}={}", host.rustc, packages::version(host.rustc)?);
    let wanted = [&rustc, "dkms", "libclang-19-dev", "linux-headers-amd64"];
    let inputs = [wanted.as_slice(), &[BOOTABLE, SPARE]].concat();
    let kind = format!("{}-compilers", host.codename);
    entry(cache, &kind, &inputs, |root, log| {
        chroot::copy(&base, root)?;
        download(host_apt(log), root, &wanted, "tmp/debs", log)?;
        let script = "apt-get install --yes /tmp/debs/*.deb && rm -r /tmp/debs";
        chroot::run_in(root, script, &[]).map(drop)
    })
}

/// `fill` is given the root to make, and a log.
pub(crate) fn entry(
    cache: &Cache,
    kind: &str,
    inputs: &[&str],
    fill: impl FnOnce(&Path, &Path) -> Result<()>,
) -> Result<PathBuf> {
    let key = Sha256::digest(inputs.join(" "));
    let folder = cache.entry(&format!("{kind}-{key:.12x}"), |folder| {
        eprintln!("xtask: installing Debian in {}, once", folder.display());
        // Its set-user-ID programs get no security updates.
        fs::set_permissions(folder, Permissions::from_mode(0o700))?;
        fill(&folder.join("root"), &folder.join("build.log"))
    })?;
    Ok(folder.join("root"))
}

/// The host's apt-get, with its lists updated.
fn host_apt(log: &Path) -> Command {
    // One unreachable source fails the update, yet the others may hold all that we need.
    if let Err(error) = command("apt-get").arg("update").run_logged(log) {
        eprintln!("xtask: {error:#}");
    }
    command("apt-get")
}

/// Has `apt` fetch into `folder` of `root` what that system lacks to install `names`.
pub(crate) fn download(
    mut apt: Command,
    root: &Path,
    names: &[&str],
    folder: &str,
    log: &Path,
) -> Result<()> {
    let (status, folder) = (root.join("var/lib/dpkg/status"), root.join(folder));
    fs::create_dir_all(folder.join("partial"))?;
    for setting in [
        &format!("Dir::State::status={}", status.display()),
        &format!("Dir::Cache::archives={}", folder.display()),
        "Dir::Cache::pkgcache=",
        "Debug::NoLocking=true",
    ] {
        apt.args(["-o", setting]);
    }
    apt.args(["install", "--download-only", "--yes"])
        .arg("--no-install-recommends")
        .args(names)
        .run_logged(log)
}

pub(crate) fn mirror() -> Result<String> {
    let sources = command("apt-get")
        .args(["indextargets", "--format", "$(REPO_URI)"])
        .args(["Origin: Debian", "Label: Debian"])
        .read()?;
    let first = |list: &str| {
        let mut lines = list.lines().filter(|line| !line.starts_with('#'));
        let address = lines.find_map(|line| line.split_whitespace().next());
        address
            .map(str::to_owned)
            .context("apt has no source of Debian")
    };
    let source = first(&sources)?;
    // Debian's cloud images keep their mirrors in a file.
    match source.strip_prefix("mirror+file:") {
        Some(list) => first(&fs::read_to_string(list.trim_end_matches('/'))?),
        None => Ok(source),
    }
}

//! The Debian packages that the harness needs: which are missing, and installing those.

use anyhow::{Context, Result, bail};

use super::host::Release;
use crate::cache::Cache;
use crate::process::{Run, command};

/// Those that have one name in every release. [`Release`] has the compilers.
const REQUIRED: &[&str] = &[
    // The kernel, and what bindgen reads its headers with.
    "linux-source-6.12",
    "clang-19",
    "libclang-19-dev",
    // The kernel's build system.
    "bc",
    "bison",
    "flex",
    "gcc",
    "libc6-dev",
    "libelf-dev",
    "libssl-dev",
    "make",
    "perl",
    "xz-utils",
    // The guest.
    "busybox-static",
    "cpio",
    "dmsetup",
    "e2fsprogs",
    "kmod",
    "mount",
    "qemu-system-x86",
    "util-linux",
    "util-linux-extra",
    "xfsprogs",
    // What image builders run the tools with.
    "fakeroot",
    "fdisk",
    "libarchive-tools",
    "pseudo",
    // The benchmark.
    "linux-perf",
    "time",
    // The packages, and the system that they are tried in.
    "debootstrap",
    "dpkg-dev",
    // The exercisers.
    "fio",
    "libacl1-dev",
    "stress-ng",
];

/// Installs what is missing. Without root or apt, the error says what to install.
pub(crate) fn ensure_installed(cache: &Cache) -> Result<()> {
    if missing().is_empty() {
        return Ok(());
    }
    let _lock = cache.lock("packages")?;
    let missing = missing();
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    let has_apt = command("apt-get").arg("--version").read().is_ok();
    if !has_apt || !rustix::process::geteuid().is_root() {
        bail!(
            "these Debian packages are missing. Install them as root, then run this again:\n  \
             apt-get update && apt-get install --no-install-recommends {names}"
        );
    }
    eprintln!("xtask: installing Debian packages: {names}");
    // One unreachable source fails the update, yet the others may hold all that we need.
    if let Err(error) = apt_get(&["update"]) {
        eprintln!("xtask: {error:#}");
    }
    apt_get(
        &[
            &["install", "--yes", "--no-install-recommends"],
            missing.as_slice(),
        ]
        .concat(),
    )
    .context(
        "cannot install the packages; they are in Debian 12 and 13, with their security updates",
    )
}

/// The installed version of `package`.
pub(crate) fn version(package: &str) -> Result<String> {
    command("dpkg-query")
        .args(["--show", "--showformat=${Version}", package])
        .read()
}

fn apt_get(arguments: &[&str]) -> Result<()> {
    command("apt-get")
        .env("DEBIAN_FRONTEND", "noninteractive")
        .args(["-qq", "-o", "DPkg::Lock::Timeout=600"])
        .args(arguments)
        .read()
        .map(drop)
}

fn missing() -> Vec<&'static str> {
    let host = Release::of_host();
    let wanted = [REQUIRED, &[host.gcc, host.rustc], &host.rust_parts].concat();
    // dpkg-query fails if it does not know one of the names, but still lists the others.
    let listing = command("dpkg-query")
        .args(["--show", "--showformat=${Package} ${db:Status-Status}\n"])
        .args(&wanted)
        .output()
        .map(|output| String::from_utf8_lossy(&output.stdout).into_owned());
    not_installed(&wanted, &listing.unwrap_or_default())
}

fn not_installed<'a>(wanted: &[&'a str], listing: &str) -> Vec<&'a str> {
    let installed: Vec<_> = listing
        .lines()
        .filter_map(|line| line.strip_suffix(" installed"))
        .collect();
    wanted
        .iter()
        .copied()
        .filter(|name| !installed.contains(name))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removed_half_installed_and_unknown_packages_are_missing() {
        let listing = "bc installed\nflex not-installed\ncpio config-files\nmake half-installed\n";
        let wanted = ["bc", "flex", "cpio", "make", "kmod"];
        assert_eq!(
            not_installed(&wanted, listing),
            ["flex", "cpio", "make", "kmod"]
        );
    }
}

//! Each way to install the tools and the driver.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Result, ensure};

use super::chroot::{self, PRELUDE, Tree};
use super::installed::{self, System};
use super::{Test, Workshop, damage, debian};
use crate::build::kernel::{Builder, Built, Kernel};
use crate::build::toolchain::Toolchain;
use crate::package;
use crate::process::{Run, command};
use crate::suite::report::Skipped;
use crate::vm::TOOLS;

pub(super) const TESTS: &[Test] = &[
    ("install::package", from_package),
    ("install::git", from_git),
    ("install::static_ffsck", static_ffsck),
    ("install::kbuild_refusals", kbuild_refusals),
    ("install::dkms", dkms),
];

/// Formats, damages, repairs and extracts an image in the working directory.
const ROUND_TRIP: &str = include_str!("../../system/round-trip.sh");

fn from_package(workshop: &Workshop) -> Result<String> {
    let tree = Tree::copy_of(workshop.checkout(), &workshop.debian()?)?;
    tree.install(&[&workshop.tools])?;
    tree.run(&format!("cd \"$(mktemp -d)\"\n{ROUND_TRIP}"))?;
    tree.run(include_str!("../../system/package.sh"))?;
    Ok(String::new())
}

/// It installs what has been committed.
fn from_git(workshop: &Workshop) -> Result<String> {
    let checkout = workshop.checkout();
    let (prefix, empty) = (tempfile::tempdir()?, tempfile::tempdir()?);
    checkout
        .cargo()
        .current_dir(empty.path())
        .env("CARGO_TARGET_DIR", checkout.work_folder("git-install")?)
        .env_remove("RUSTC_BOOTSTRAP")
        .args(["install", "--quiet", "--git"])
        .arg(format!("file://{}", checkout.root().display()))
        .args(TOOLS)
        .arg("--root")
        .arg(prefix.path())
        .read()?;
    let programs = prefix.path().join("bin");
    let count = fs::read_dir(&programs)?.count();
    ensure!(count == TOOLS.len(), "{count} programs were installed");
    let output = command("bash")
        .args(["-c", &[PRELUDE, ROUND_TRIP].concat()])
        .current_dir(empty.path())
        .env_clear()
        .env("PATH", format!("{}:/usr/bin:/bin", programs.display()))
        .output()?;
    chroot::verdict(&output)?;
    Ok(String::new())
}

/// It must repair a volume in a root that holds nothing else: no library, /proc or /dev.
fn static_ffsck(workshop: &Workshop) -> Result<String> {
    let (checkout, root) = (workshop.checkout(), workshop.checkout().scratch()?);
    package::static_ffsck(checkout, root.path())?;
    let volume = root.join("volume");
    command(checkout.program("mkfs-rext3"))
        .arg(&volume)
        .arg("64M")
        .read()?;
    damage::grave(&volume)?;
    for (flags, status) in [("-fn", 4), ("-fy", 1), ("-fn", 0)] {
        let output = command("chroot")
            .arg(root.path())
            .args(["/ffsck.static", flags, "/volume"])
            .output()?;
        ensure!(output.status.code() == Some(status), "{flags}: {output:?}");
    }
    Ok(String::new())
}

/// Lends `tree` the folder that the test kernel was built in, as /usr/src/linux, and bindgen.
fn lend_kernel((build, toolchain): (&Path, &Toolchain), tree: &mut Tree) -> Result<()> {
    tree.lent = vec![build.into(), build.join("source").canonicalize()?];
    symlink(build, tree.root().join("usr/src/linux"))?;
    tree.add(&toolchain.bindgen, "usr/local/bin/bindgen")
}

/// The folder that the test kernel was built in, and what built it.
fn built_kernel(workshop: &Workshop) -> Result<(&Path, &Toolchain)> {
    match &workshop.kernel {
        Kernel::Built(Built {
            builder: Builder::Host(toolchain),
            folder,
            ..
        }) => Ok((folder, toolchain)),
        _ => Err(Skipped("it needs Linux 6.12".into()).into()),
    }
}

fn kbuild_refusals(workshop: &Workshop) -> Result<String> {
    let kernel = built_kernel(workshop)?;
    let checkout = workshop.checkout();
    let mut tree = Tree::copy_of(checkout, &debian::with_compilers(&workshop.cache)?)?;
    lend_kernel(kernel, &mut tree)?;
    // The only kernel that DKMS knows of here is Debian's own.
    let output = tree.install(&[&package::dkms(checkout, tree.scratch.path())?])?;
    ensure!(output.contains("rext3: no module was built"), "{output}");
    tree.run(include_str!("../../system/refusals.sh"))?;
    Ok(String::new())
}

fn dkms(workshop: &Workshop) -> Result<String> {
    let kernel = built_kernel(workshop)?;
    let mut tree = installed::with_kernel(workshop, &debian::with_compilers(&workshop.cache)?)?;
    lend_kernel(kernel, &mut tree)?;
    tree.run("ln -s /usr/src/linux /lib/modules/$(</etc/kernel-release)/build")?;
    let source = package::dkms(workshop.checkout(), tree.scratch.path())?;
    let installed = tree.install(&[&workshop.tools, &source]);
    installed.map_err(|error| {
        let log = tree.run("cat /var/lib/dkms/rext3/*/build/make.log");
        error.context(log.unwrap_or_default())
    })?;
    let script = r#"
        expect 0 /updates/dkms/rext3.ko modinfo --filename rext3
        expect 0 "$(uname -r).*: installed" dkms status rext3
        dpkg --no-triggers --purge rext3-dkms
        expect 1 'not found' modinfo rext3"#;
    System::of(workshop, tree)?.run(script)?;
    Ok(String::new())
}

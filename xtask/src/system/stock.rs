//! The way in that the manual describes: Debian 13, its backports kernel, DKMS and GRUB.

use anyhow::{Result, ensure};

use super::archive::Archive;
use super::boot::AFTER_A_POWER_CUT;
use super::chroot::Tree;
use super::installed::{self, System};
use super::{Test, Workshop};
use crate::package;
use crate::process::Run;
use crate::suite::report::Skipped;

pub(super) const TESTS: &[Test] = &[("stock::boot", boot), ("stock::upgrade", upgrade)];

/// Debian 13 with its kernel and our packages. DKMS has built the driver, with the crates that the
/// cache has.
fn with_packages(workshop: &Workshop) -> Result<Tree> {
    if workshop.kernel.stock().is_none() {
        return Err(Skipped("it needs --kernel stock".into()).into());
    }
    let tree = installed::with_kernel(workshop, &workshop.debian()?)?;
    let source = package::dkms(workshop.checkout(), tree.scratch.path())?;
    let output = tree.install(&[&workshop.tools, &source])?;
    ensure!(!output.contains("making the Rust crates"), "{output}");
    Ok(tree)
}

/// That system, after one boot to install GRUB.
fn with_grub(workshop: &Workshop) -> Result<System<'_>> {
    let tree = with_packages(workshop)?;
    let mut system = System::of(workshop, tree)?;
    system.add_boot_disk()?;
    system.run(include_str!("../../system/grub.sh"))?;
    system.boots_itself = true;
    Ok(system)
}

const CAME_THROUGH_GRUB: &str = r#"
    expect 0 "^BOOT_IMAGE=/vmlinuz-$(uname -r | tr + .) root=UUID=" cat /proc/cmdline
    expect 0 /updates/dkms/rext3.ko modinfo --filename rext3
"#;

/// DKMS removes the driver as the kernel is unpacked, and builds it again.
const REINSTALL: &str = r#"
    touch /run/before
    dpkg --install /var/cache/kernel/*.deb
    test "$(modinfo --filename rext3)" -nt /run/before
    test "/boot/initrd.img-$(uname -r)" -nt /run/before
"#;

fn boot(workshop: &Workshop) -> Result<String> {
    let system = with_grub(workshop)?;
    system.cut_off()?;
    system.run(&[CAME_THROUGH_GRUB, AFTER_A_POWER_CUT, REINSTALL].concat())?;
    // To verify the compilers too would take minutes.
    let verify = "verify_packages manpages systemd rext3-tools rext3-dkms";
    system.run(&[CAME_THROUGH_GRUB, verify].concat())
}

fn upgrade(workshop: &Workshop) -> Result<String> {
    let tree = with_packages(workshop)?;
    let release = workshop.kernel.release()?;
    Archive::open(&workshop.cache)?
        .apt("apt-get")
        .args(["download", &format!("linux-headers-{release}")])
        .current_dir(tree.root().join("var/cache/kernel"))
        .read()?;
    tree.run(include_str!("../../system/upgrade.sh"))?;
    Ok(String::new())
}

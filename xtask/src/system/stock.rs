//! The way in that the manual describes: Debian 13, its backports kernel, DKMS and GRUB.

use anyhow::{Result, ensure};

use super::boot::AFTER_A_POWER_CUT;
use super::chroot::Tree;
use super::installed::{self, System};
use super::{Test, Workshop};
use crate::package;

pub(super) const TESTS: &[Test] = &[("stock::power_cut", power_cut)];

/// Debian 13 with its kernel, and nothing of ours but the crates that the cache has.
fn debian(workshop: &Workshop) -> Result<Tree> {
    if workshop.kernel.stock().is_none() {
        return Err(crate::suite::report::Skipped("it needs --kernel stock".into()).into());
    }
    installed::with_kernel(workshop, &workshop.debian()?)
}

/// A system whose driver DKMS has built. It has booted once, to install GRUB.
fn with_grub(workshop: &Workshop) -> Result<System<'_>> {
    let tree = debian(workshop)?;
    let source = package::dkms(workshop.checkout(), tree.scratch.path())?;
    let output = tree.install(&[&workshop.tools, &source])?;
    ensure!(!output.contains("making the Rust crates"), "{output}");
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

fn power_cut(workshop: &Workshop) -> Result<String> {
    let system = with_grub(workshop)?;
    system.cut_off()?;
    // To verify the compilers too would take minutes.
    let verify = "verify_packages manpages systemd rext3-tools rext3-dkms";
    system.run(&[CAME_THROUGH_GRUB, AFTER_A_POWER_CUT, verify].concat())
}

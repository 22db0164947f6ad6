//! The package that makes ffsck the checker of ext4: installing it, removing it, and booting.

use std::path::Path;

use anyhow::{Result, ensure};

use super::boot::{DRACUT, INITRAMFS_TOOLS, Initramfs};
use super::installed::{self, Format, System};
use super::{Test, Workshop};
use crate::package;
use crate::process::{Run, command};

pub(super) const TESTS: &[Test] = &[
    ("ext4::package", installed_and_removed),
    ("ext4::boot", |shop| mended(shop, &INITRAMFS_TOOLS)),
    ("ext4::dracut", |shop| mended(shop, &DRACUT)),
];

fn installed_and_removed(workshop: &Workshop) -> Result<String> {
    let tree = installed::with_kernel(workshop, &workshop.debian()?)?;
    tree.install(&[&workshop.tools])?;
    let checker = package::ext4_checker(workshop.checkout(), tree.scratch.path())?;
    tree.add(&checker, "root/ffsck-ext4.deb")?;
    tree.run(include_str!("../../system/ext4-package.sh"))?;
    Ok(String::new())
}

/// The system boots, loses power while it writes, is damaged, and boots again.
fn mended(workshop: &Workshop, initramfs: &Initramfs) -> Result<String> {
    let tree = installed::with_ext4_checker(workshop)?;
    tree.run(initramfs.make)?;
    let system = System::on(Format::Ext4, workshop, tree)?;
    system.cut_off()?;
    damage(&system.root, "/usr/share/doc/bash/copyright")?;
    damage(&system.data, "/fstab")?;

    let log = initramfs.log;
    system.run(&format!(
        "for said in 'replaying the journal' 'link count' REPAIRED; do
            expect 0 \"$said\" {log}
            expect 0 \"$said\" data_log
        done
        cmp /etc/fstab /srv/fstab
        diff -r --no-dereference /usr/share/man /srv/man
        verify_packages bash manpages"
    ))?;
    for volume in [&system.root, &system.data] {
        command("e2fsck").arg("-fn").arg(volume).read()?;
    }
    Ok(String::new())
}

/// Gives `file` a wrong link count, and records an error as the driver would.
/// The journal is left as it is.
fn damage(volume: &Path, file: &str) -> Result<()> {
    let debugfs = |request: &str| {
        let mut debugfs = command("debugfs");
        debugfs.args(["-w", "-R", request]).arg(volume).read()
    };
    debugfs(&format!("set_inode_field {file} links_count 7"))?;
    debugfs("set_super_value state 3")?;
    // debugfs does not fail when its request does.
    let after = debugfs(&format!("stat {file}"))?;
    ensure!(after.contains("Links: 7"), "{after}");
    Ok(())
}

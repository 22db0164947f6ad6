//! The ext tools and driver must take a rext3 volume for something that is not theirs.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use rustix::mount::MountFlags;

use crate::support::MIB;
use crate::support::files::{assert_fails, assert_pattern, open, read_at, write_pattern};
use crate::support::programs::attempt;
use crate::support::volume::Volume;

cases![
    e2fsck_refuses_the_volume_and_changes_nothing,
    e2fsck_does_not_adopt_a_backup_superblock,
    the_ext4_driver_refuses_the_volume_and_changes_nothing,
];

/// Two groups, so that there is a backup superblock.
const SIZE: u64 = 160 * MIB;

/// Runs `foreigner` on an unmounted volume that holds a file, and asserts that no byte changes.
fn assert_leaves_unchanged(volume: &mut Volume, foreigner: impl FnOnce(&mut Volume)) {
    volume.reformat(SIZE, &[]);
    fs::create_dir(volume.path("dir")).unwrap();
    write_pattern(volume.path("dir/file"), 1, 100_000);
    volume.unmount();
    let before = volume.fingerprint(SIZE);
    foreigner(volume);
    assert_eq!(volume.fingerprint(SIZE), before);
    volume.mount();
    assert_pattern(volume.path("dir/file"), 1, 100_000);
}

#[track_caller]
fn assert_e2fsck_refuses(volume: &Volume, options: &[&str]) {
    let e2fsck = attempt(&[&["e2fsck"], options, &[&volume.device]].concat());
    let refused = e2fsck.status & 8 != 0 && e2fsck.transcript.contains("unsupported feature");
    assert!(refused, "{}", e2fsck.transcript);
}

fn e2fsck_refuses_the_volume_and_changes_nothing(volume: &mut Volume) {
    assert_leaves_unchanged(volume, |volume| {
        for option in ["-fn", "-p", "-fy"] {
            assert_e2fsck_refuses(volume, &[option]);
        }
    });
}

fn e2fsck_does_not_adopt_a_backup_superblock(volume: &mut Volume) {
    assert_leaves_unchanged(volume, |volume| {
        assert_e2fsck_refuses(volume, &["-fy", "-b", "32768", "-B", "4096"]);

        // Without the primary, e2fsck looks for a backup by itself.
        let device = open(&volume.device);
        let primary = read_at(&device, 1024, 1024);
        device.write_all_at(&[0; 1024], 1024).unwrap();
        let e2fsck = attempt(&["e2fsck", "-fy", &volume.device]);
        assert!(e2fsck.status & 8 != 0, "{}", e2fsck.transcript);
        assert_eq!(read_at(&device, 1024, 1024), [0; 1024]);
        device.write_all_at(&primary, 1024).unwrap();
        device.sync_all().unwrap();
    });
}

fn the_ext4_driver_refuses_the_volume_and_changes_nothing(volume: &mut Volume) {
    assert_leaves_unchanged(volume, |volume| {
        for kind in ["ext4", "ext3", "ext2"] {
            for flags in [MountFlags::empty(), MountFlags::RDONLY] {
                assert_fails(volume.try_mount(kind, flags), Errno::INVAL);
            }
        }
    });
}

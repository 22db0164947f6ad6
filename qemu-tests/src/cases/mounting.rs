//! Mounting: read-only, again, and what must not be mounted.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::support::MIB;
use crate::support::files::{
    assert_fails, assert_pattern, fsync, list, open, set_times, write_pattern,
};
use crate::support::programs::{attempt, run};
use crate::support::volume::Volume;

cases![
    a_read_only_mount_changes_no_byte,
    remounting_read_only_leaves_a_clean_volume_and_can_be_undone,
    norecovery_reads_a_crashed_volume_and_changes_no_byte,
    a_mount_trusts_nothing_that_an_earlier_one_left_in_the_cache,
    a_device_without_a_volume_is_refused,
    ext4_features_are_refused,
    a_mounted_volume_pins_the_module,
    programs_run_from_the_volume,
];

const SIZE: u64 = 32 * MIB;

fn assert_read_only(volume: &Volume) {
    assert_fails(File::create(volume.path("new")), Errno::ROFS);
    assert_fails(
        File::options().write(true).open(volume.path("file")),
        Errno::ROFS,
    );
    assert_fails(fs::create_dir(volume.path("new")), Errno::ROFS);
    assert_fails(fs::remove_file(volume.path("file")), Errno::ROFS);
}

fn a_read_only_mount_changes_no_byte(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    write_pattern(volume.path("file"), 1, 100_000);
    // On a writable mount, reading it would now update its access time.
    set_times(volume.path("file"), (1, 0), (2, 0));
    volume.unmount();
    let before = volume.fingerprint(SIZE);

    volume.try_mount("rext3", MountFlags::RDONLY).unwrap();
    assert_pattern(volume.path("file"), 1, 100_000);
    assert_read_only(volume);
    volume.sync();
    volume.unmount();
    assert_eq!(volume.fingerprint(SIZE), before);
}

fn remounting_read_only_leaves_a_clean_volume_and_can_be_undone(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    write_pattern(volume.path("file"), 1, 100_000);
    let writer = open(volume.path("file"));
    assert_fails(
        mount_remount(&volume.root, MountFlags::RDONLY, ""),
        Errno::BUSY,
    );
    drop(writer);
    mount_remount(&volume.root, MountFlags::RDONLY, "").unwrap();
    assert_read_only(volume);

    // This is how a root volume is left at shutdown, so nothing may remain to be written.
    run(&["ffsck", "-fn", &volume.device]);
    let before = volume.fingerprint(SIZE);
    volume.unmount();
    assert_eq!(volume.fingerprint(SIZE), before);

    volume.try_mount("rext3", MountFlags::RDONLY).unwrap();
    mount_remount(&volume.root, MountFlags::empty(), "").unwrap();
    write_pattern(volume.path("second"), 2, 100_000);
    volume.cycle();
    assert_pattern(volume.path("file"), 1, 100_000);
    assert_pattern(volume.path("second"), 2, 100_000);
}

fn norecovery_reads_a_crashed_volume_and_changes_no_byte(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    write_pattern(volume.path("file"), 1, 100_000);
    volume.cycle();
    write_pattern(volume.path("logged"), 2, 100_000);
    fsync(volume.path("logged"));
    volume.shut_down();
    volume.unmount();
    let before = volume.fingerprint(SIZE);

    assert_fails(volume.mount_with("norecovery"), Errno::INVAL);
    volume.mount_with("ro,noload").unwrap();
    assert_pattern(volume.path("file"), 1, 100_000);
    fsync(volume.path("file"));
    assert_fails(
        mount_remount(&volume.root, MountFlags::empty(), ""),
        Errno::INVAL,
    );
    volume.unmount();
    assert!(volume.needs_recovery());
    assert_eq!(volume.fingerprint(SIZE), before);

    volume.mount();
    assert_pattern(volume.path("logged"), 2, 100_000);
}

fn a_mount_trusts_nothing_that_an_earlier_one_left_in_the_cache(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    fs::create_dir(volume.path("committed")).unwrap();
    volume.cycle();
    mount_remount(&volume.root, MountFlags::empty(), "commit=600").unwrap();
    fs::create_dir(volume.path("lost")).unwrap();
    let _kept = volume.keep_in_cache(SIZE);
    volume.shut_down();
    volume.unmount();
    volume.mount();
    assert_eq!(list(&volume.root), ["committed", "lost+found"]);
}

fn a_device_without_a_volume_is_refused(volume: &mut Volume) {
    volume.unmount();
    for filler in [0x00, 0xff] {
        let device = open(&volume.device);
        device.write_all_at(&[filler; 8192], 0).unwrap();
        device.sync_all().unwrap();
        assert_fails(volume.try_mount("rext3", MountFlags::empty()), Errno::INVAL);
    }
    // A failed mount must have let go of the device.
    volume.reformat(SIZE, &[]);
}

fn ext4_features_are_refused(volume: &mut Volume) {
    volume.unmount();
    run(&["mke2fs", "-q", "-F", "-t", "ext4", &volume.device, "32M"]);
    let before = volume.fingerprint(SIZE);
    assert_fails(volume.try_mount("rext3", MountFlags::empty()), Errno::INVAL);
    assert_fails(volume.try_mount("rext3", MountFlags::RDONLY), Errno::INVAL);
    assert_eq!(volume.fingerprint(SIZE), before);
    volume.reformat(SIZE, &[]);
}

fn a_mounted_volume_pins_the_module(volume: &mut Volume) {
    let rmmod = attempt(&["rmmod", "rext3"]);
    assert!(
        rmmod.status != 0 && rmmod.transcript.contains("in use"),
        "{}",
        rmmod.transcript
    );
    write_pattern(volume.path("file"), 1, 100);
}

/// exec(2) maps a file privately, which no other case does.
fn programs_run_from_the_volume(volume: &mut Volume) {
    let program = volume.path("echo");
    fs::copy("/usr/bin/echo", &program).unwrap();
    volume.cycle();
    assert_eq!(run(&[program.to_str().unwrap(), "hello"]), "hello\n");
}

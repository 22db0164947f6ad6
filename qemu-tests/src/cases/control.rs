//! Mount options, inode flags, and the requests that concern the whole volume.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::time::{Duration, SystemTime};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::support::MIB;
use crate::support::files::{assert_fails, assert_pattern, fsync, list, open, stat, write_pattern};
use crate::support::programs::{USER, as_user, attempt, run};
use crate::support::volume::Volume;

cases![
    options_are_shown_and_survive_a_remount,
    an_unknown_option_or_value_is_refused_by_name,
    inode_flags_are_kept_enforced_and_inherited,
    an_immutable_file_cannot_be_changed_through_an_older_descriptor,
    the_other_flags_of_an_immutable_file_cannot_be_changed,
    the_birth_time_never_changes,
    a_frozen_volume_is_clean_and_writers_wait,
    trimming_discards_the_free_blocks_and_no_others,
    the_label_can_be_set_while_mounted,
    a_shutdown_keeps_what_was_synced_and_stops_all_io,
    a_gentle_shutdown_keeps_everything_and_can_be_asked_for_twice,
    only_root_may_use_the_reserved_blocks,
];

fn options_shown(volume: &Volume) -> String {
    run(&["findmnt", "-no", "FS-OPTIONS", volume.root_name()])
        .trim()
        .into()
}

fn options_are_shown_and_survive_a_remount(volume: &mut Volume) {
    assert_eq!(options_shown(volume), "rw,errors=remount-ro,data=ordered");
    volume.unmount();
    volume
        .mount_with("acl,user_xattr,barrier=1,errors=continue,data=writeback,commit=30")
        .unwrap();
    write_pattern(volume.path("file"), 1, MIB);
    mount_remount(&volume.root, MountFlags::empty(), "noacl,nobarrier").unwrap();
    assert_eq!(
        options_shown(volume),
        "rw,errors=continue,data=writeback,commit=30,nobarrier,noacl"
    );
    volume.cycle();
    assert_pattern(volume.path("file"), 1, MIB);
}

fn an_unknown_option_or_value_is_refused_by_name(volume: &mut Volume) {
    volume.unmount();
    for (option, complaint) in [
        ("nonsense", "Unknown parameter 'nonsense'"),
        ("data=journal", "Bad value for 'data'"),
        ("commit=-1", "Bad value for 'commit'"),
    ] {
        assert_fails(volume.mount_with(option), Errno::INVAL);
        assert!(
            run(&["dmesg"])
                .rsplit("] case ")
                .next()
                .unwrap()
                .contains(complaint),
            "{option}"
        );
    }
}

/// A file's flags, without the two that say that it has extents or is inline.
fn chosen_flags(file: &File) -> IFlags {
    ioctl_getflags(file).unwrap() - IFlags::from_bits_retain(0x1008_0000)
}

fn inode_flags_are_kept_enforced_and_inherited(volume: &mut Volume) {
    let [frozen, log, dir] = ["frozen", "log", "dir"].map(|name| volume.path(name));
    ioctl_setflags(open(&frozen), IFlags::IMMUTABLE).unwrap();
    ioctl_setflags(open(&log), IFlags::APPEND).unwrap();
    fs::create_dir(&dir).unwrap();
    let inherited = IFlags::NOATIME | IFlags::SYNC;
    ioctl_setflags(File::open(&dir).unwrap(), inherited).unwrap();
    assert_fails(
        ioctl_setflags(File::open(&dir).unwrap(), IFlags::COMPRESSED),
        Errno::OPNOTSUPP,
    );
    fs::write(dir.join("child"), "").unwrap();

    volume.cycle();
    assert_eq!(chosen_flags(&open(dir.join("child"))), inherited);
    assert_fails(fs::remove_file(&frozen), Errno::PERM);
    assert_fails(fs::write(&log, "over"), Errno::PERM);
    File::options()
        .append(true)
        .open(&log)
        .unwrap()
        .write_all(b"more")
        .unwrap();
    ioctl_setflags(File::open(&frozen).unwrap(), IFlags::empty()).unwrap();
    fs::remove_file(&frozen).unwrap();
}

fn an_immutable_file_cannot_be_changed_through_an_older_descriptor(volume: &mut Volume) {
    let path = volume.path("file");
    write_pattern(&path, 1, 5000);
    let mut file = open(&path);
    ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
    assert_fails(file.write(b"x"), Errno::PERM);
    assert_fails(file.set_len(1), Errno::PERM);
    assert_pattern(&path, 1, 5000);
    ioctl_setflags(&file, IFlags::empty()).unwrap();
    file.set_len(1).unwrap();
}

fn the_other_flags_of_an_immutable_file_cannot_be_changed(volume: &mut Volume) {
    fs::write(volume.path("file"), "").unwrap();
    fs::create_dir(volume.path("dir")).unwrap();
    for name in ["file", "dir"] {
        let (path, chattr) = (volume.path(name), format!("chattr +d {name}"));
        chown(&path, Some(USER), Some(USER)).unwrap();
        let file = File::open(&path).unwrap();
        ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
        let changed = || (stat(&path).ctime(), stat(&path).ctime_nsec());
        let before = changed();

        assert!(!as_user(&volume.root, &chattr));
        // As on ext4, root must lift the flag too.
        let both = IFlags::IMMUTABLE | IFlags::NODUMP;
        assert_fails(ioctl_setflags(&file, both), Errno::PERM);
        assert!(as_user(&volume.root, &format!("chattr +i {name}")));
        assert_eq!(chosen_flags(&file), IFlags::IMMUTABLE);
        assert_eq!(changed(), before);

        ioctl_setflags(&file, IFlags::NOATIME).unwrap();
        assert!(as_user(&volume.root, &chattr));
        assert_eq!(chosen_flags(&file), IFlags::NOATIME | IFlags::NODUMP);
    }
}

fn the_birth_time_never_changes(volume: &mut Volume) {
    let path = volume.path("file");
    fs::write(&path, "").unwrap();
    let born = stat(&path).created().unwrap();
    assert!(SystemTime::now().duration_since(born).unwrap() < Duration::from_secs(30));
    volume.cycle();
    fs::write(&path, "later").unwrap();
    assert_eq!(stat(&path).created().unwrap(), born);
    assert!(stat(&path).modified().unwrap() > born);
}

fn a_frozen_volume_is_clean_and_writers_wait(volume: &mut Volume) {
    let (root, late) = (volume.root_name().to_owned(), volume.path("late"));
    write_pattern(volume.path("file"), 1, MIB);
    run(&["fsfreeze", "--freeze", &root]);
    let writer = std::thread::spawn(move || write_pattern(late, 2, MIB));
    assert!(!volume.needs_recovery());
    run(&["ffsck", "-fn", &volume.device]);
    assert!(!writer.is_finished());
    run(&["fsfreeze", "--unfreeze", &root]);
    writer.join().unwrap();
    assert!(volume.needs_recovery());
    volume.cycle();
    assert_pattern(volume.path("late"), 2, MIB);
}

fn trimming_discards_the_free_blocks_and_no_others(volume: &mut Volume) {
    for key in 0..8 {
        write_pattern(volume.path(key.to_string()), key, 300_000);
    }
    (0..8)
        .step_by(2)
        .for_each(|key| fs::remove_file(volume.path(key.to_string())).unwrap());
    let block = volume.format.block_size();
    // statfs does not show the pool for extent trees.
    let pool = u64::from(volume.format.has_extents()) * super::VOLUME_SIZE / block / 50;
    let free = (volume.free().0 + pool) * block;
    let report = run(&["fstrim", "-v", volume.root_name()]);
    assert!(
        report.contains(&format!("({free} bytes)")),
        "{free} are free: {report}"
    );
    volume.cycle();
    (1..8)
        .step_by(2)
        .for_each(|key| assert_pattern(volume.path(key.to_string()), key, 300_000));
}

fn the_label_can_be_set_while_mounted(volume: &mut Volume) {
    let request = |command| attempt(&["xfs_io", "-c", command, volume.root_name()]);
    assert_eq!(request("label -s sixteen-letters!").status, 0);
    assert_ne!(request("label -s seventeen-letters").status, 0);
    assert_eq!(request("label").stdout, "label = \"sixteen-letters!\"\n");
    assert_eq!(
        run(&["blkid", "-p", "-s", "LABEL", "-o", "value", &volume.device]),
        "sixteen-letters!\n"
    );
}

fn a_shutdown_keeps_what_was_synced_and_stops_all_io(volume: &mut Volume) {
    mount_remount(&volume.root, MountFlags::empty(), "commit=600").unwrap();
    write_pattern(volume.path("synced"), 1, MIB);
    fsync(volume.path("synced"));
    write_pattern(volume.path("unsynced"), 2, MIB);
    let mut file = open(volume.path("synced"));
    volume.shut_down();
    assert_fails(file.write(b"x"), Errno::IO);
    assert_fails(file.sync_all(), Errno::IO);
    assert_fails(fs::read(volume.path("synced")), Errno::IO);
    drop(file);

    volume.unmount();
    volume.mount();
    assert_eq!(list(&volume.root), ["lost+found", "synced"]);
    assert_pattern(volume.path("synced"), 1, MIB);
}

fn a_gentle_shutdown_keeps_everything_and_can_be_asked_for_twice(volume: &mut Volume) {
    write_pattern(volume.path("unsynced"), 2, MIB);
    // xfs_io has no way to send the flag 0.
    let twice = r#"open my $root, "<", shift or die $!;
        ioctl $root, 0x8004587d, my $flag = pack "L", 0 or die $! for 1, 2"#;
    run(&["perl", "-e", twice, volume.root_name()]);
    assert_fails(File::create(volume.path("late")), Errno::IO);
    volume.unmount();
    volume.mount();
    assert_pattern(volume.path("unsynced"), 2, MIB);
}

fn only_root_may_use_the_reserved_blocks(volume: &mut Volume) {
    volume.reformat(24 * MIB, &["-m", "10"]);
    fs::set_permissions(&volume.root, fs::Permissions::from_mode(0o777)).unwrap();
    let reserved = volume.statfs().f_bfree - volume.statfs().f_bavail;
    assert!(!as_user(
        &volume.root,
        "dd if=/dev/zero of=large bs=1M || dd if=/dev/zero of=crumbs bs=1k"
    ));
    // The large file's extent tree may take a block from its pool, after the last that a user may have.
    let least = reserved - u64::from(volume.format.has_extents());
    assert_eq!(volume.statfs().f_bavail, 0);
    assert!((least..=reserved).contains(&volume.statfs().f_bfree));
    write_pattern(volume.path("roots"), 1, MIB);
}

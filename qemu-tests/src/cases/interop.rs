//! Plain ext3, passed back and forth between our driver and the kernel's ext4.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use super::model::{ModelledFile, exercise_namespace, model_folder};
use crate::support::files::{
    acl, assert_fails, assert_pattern, fsync, list, open, set_xattr, write_pattern, xattrs,
};
use crate::support::guest::lines_logged;
use crate::support::mapper::Mapper;
use crate::support::programs::{attempt, run};
use crate::support::tree::Tree;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

cases![
    each_driver_reads_and_recovers_what_the_other_wrote,
    changing_attributes_that_ext4_shares_leaves_the_other_file_alone,
];
cases![BLOCK_MAP_CASES:
    a_file_that_points_into_the_journal_is_damage,
    a_journal_too_old_for_revoke_records_is_refused,
    a_journal_with_fast_commits_is_left_for_ext4_to_replay,
    asynchronous_commits_that_ext4_left_on_are_turned_off,
    bitmaps_that_ext4_left_in_the_cache_can_be_used,
    every_change_to_a_file_advances_its_i_version,
    a_hurd_translator_is_not_taken_for_i_version,
    only_a_files_first_indirect_block_lies_among_its_data,
    a_volume_stays_read_only_until_its_orphans_are_dealt_with,
];

fn each_driver_reads_and_recovers_what_the_other_wrote(volume: &mut Volume) {
    let (model, crowded) = (volume.path("model"), volume.path("crowded"));
    let mirror = model_folder("interop");
    let mut file = ModelledFile::new(volume.path("file"), &[48 * KIB, 600 * KIB]);
    fs::create_dir(&model).unwrap();
    fs::create_dir(&crowded).unwrap();
    for (round, next_driver) in ["ext4", "rext3", "ext4", "rext3"].into_iter().enumerate() {
        file.exercise(25);
        exercise_namespace(&model, &mirror, 80);
        // Enough for each driver to split the leaves of the other's index.
        for index in 0..40 {
            let path = crowded.join(format!("é{round}{index:0>150}"));
            fs::write(&path, "").unwrap();
            set_xattr(&path, "user.name", &vec![round as u8; index * 4]);
            set_xattr(&path, "system.posix_acl_access", &acl(0o640, 4));
        }
        let orphan = open(volume.path("orphan"));
        fs::remove_file(volume.path("orphan")).unwrap();
        let (tree, (_, free_inodes)) = (Tree::read(&volume.root), volume.free());
        volume.shut_down();
        drop(orphan);
        volume.unmount();

        assert!(volume.needs_recovery());
        volume.try_mount(next_driver, MountFlags::empty()).unwrap();
        Tree::read(&volume.root).assert_same_as(&tree);
        assert_eq!(volume.free().1, free_inodes + 1);
    }
}

fn changing_attributes_that_ext4_shares_leaves_the_other_file_alone(volume: &mut Volume) {
    let paths = ["a", "b", "c"].map(|name| volume.path(name));
    volume.unmount();
    volume.try_mount("ext4", MountFlags::empty()).unwrap();
    let (free, _) = volume.free();
    for path in &paths {
        fs::write(path, "").unwrap();
        set_xattr(path, "user.shared", &[1; 200]);
    }
    assert_eq!(volume.free().0, free - 1);

    volume.cycle();
    set_xattr(&paths[0], "user.own", &[2; 200]);
    rustix::fs::removexattr(&paths[1], "user.shared").unwrap();
    volume.cycle();
    assert_eq!(paths.each_ref().map(|path| xattrs(path).len()), [2, 0, 1]);
    assert_eq!(xattrs(&paths[0])["user.shared"], [1; 200]);
}

fn journal_block(volume: &Volume, index: u64) -> u64 {
    let address = run(&[
        "debugfs",
        "-R",
        &format!("bmap <8> {index}"),
        &volume.device,
    ]);
    address.trim().parse().unwrap()
}

fn a_file_that_points_into_the_journal_is_damage(volume: &mut Volume) {
    fs::write(volume.path("file"), "text").unwrap();
    volume.unmount();
    let request = format!(
        "set_inode_field file block[0] {}",
        journal_block(volume, 500)
    );
    debugfs_write(volume, &request);
    volume.mount();
    assert_fails(open(volume.path("file")).write_at(b"x", 0), Errno::UCLEAN);
    volume.reformat(16 * MIB, &[]);
}

fn a_journal_too_old_for_revoke_records_is_refused(volume: &mut Volume) {
    volume.unmount();
    let block_type = journal_block(volume, 0) * volume.format.block_size() + 4;
    let set_version = |device: &str, code: u32| {
        let disk = open(device);
        disk.write_all_at(&code.to_be_bytes(), block_type).unwrap();
        disk.sync_all().unwrap();
    };
    set_version(&volume.device, 3);
    assert_fails(volume.try_mount("rext3", MountFlags::empty()), Errno::INVAL);
    set_version(&volume.device, 4);
}

fn a_journal_with_fast_commits_is_left_for_ext4_to_replay(volume: &mut Volume) {
    const SIZE: u64 = 32 * MIB;
    volume.reformat(SIZE, &["-O", "fast_commit"]);
    volume.unmount();
    volume.mount_as("ext4", "commit=600").unwrap();
    // The first commit is always a full one.
    for name in ["full", "fast"] {
        fs::write(volume.path(name), "").unwrap();
        fsync(volume.path(name));
    }
    volume.shut_down();
    volume.unmount();
    let before = volume.fingerprint(SIZE);

    for options in ["rw", "ro"] {
        assert_fails(volume.mount_with(options), Errno::INVAL);
    }
    assert_eq!(lines_logged("has fast commits"), 2);
    volume.mount_with("ro,norecovery").unwrap();
    volume.unmount();
    assert_eq!(volume.fingerprint(SIZE), before);

    volume.mount_as("ext4", "").unwrap();
    volume.unmount();
    volume.mount();
    assert_eq!(list(&volume.root), ["fast", "full", "lost+found"]);
    // ffsck does not take a volume with this feature.
    volume.reformat(SIZE, &[]);
}

fn bitmaps_that_ext4_left_in_the_cache_can_be_used(volume: &mut Volume) {
    const SIZE: u64 = 16 * MIB;
    volume.reformat(SIZE, &[]);
    volume.unmount();
    volume.mount_as("ext4", "").unwrap();
    write_pattern(volume.path("theirs"), 1, 100 * KIB);
    volume.sync();
    let kept = volume.keep_in_cache(SIZE);
    volume.unmount();
    volume.mount();
    write_pattern(volume.path("ours"), 2, 100 * KIB);
    drop(kept);
    volume.cycle();
    assert_pattern(volume.path("theirs"), 1, 100 * KIB);
    assert_pattern(volume.path("ours"), 2, 100 * KIB);
}

fn debugfs_write(volume: &Volume, request: &str) {
    run(&["debugfs", "-w", "-R", request, &volume.device]);
}

/// The `i_version` of a file on an unmounted volume. Only an NFS server can ask the kernel for it.
fn i_version(volume: &Volume, name: &str) -> u64 {
    let report = run(&["debugfs", "-R", &format!("stat {name}"), &volume.device]);
    let (_, rest) = report.split_once("Version: 0x").unwrap();
    let digits = rest.lines().next().unwrap().replace(':', "");
    u64::from_str_radix(&digits, 16).unwrap()
}

fn every_change_to_a_file_advances_its_i_version(volume: &mut Volume) {
    write_pattern(volume.path("file"), 1, 8 * KIB);
    fs::create_dir(volume.path("dir")).unwrap();
    volume.unmount();
    // The next change carries into the high word.
    debugfs_write(volume, "set_inode_field file version 0xffffffff");
    let mut advances = |name: &str, script: &str| {
        let before = i_version(volume, name);
        volume.mount();
        // A remount resets each flag of the superblock that the driver does not ask for again.
        mount_remount(&volume.root, MountFlags::empty(), "").unwrap();
        run(&["sh", "-ec", &format!("cd $0; {script}"), volume.root_name()]);
        volume.unmount();
        let after = i_version(volume, name);
        assert!(after >= before, "{script}: from {before} to {after}");
        after > before
    };
    for (name, script) in [
        ("file", "echo x 1<>file"),
        ("file", "xfs_io -d -c 'pwrite 0 4k' file"),
        ("file", "xfs_io -c 'mmap 0 4k' -c 'mwrite 0 1' file"),
        ("file", "xfs_io -c 'fpunch 0 4k' file"),
        ("file", "truncate -s 100 file"),
        ("file", "chmod 600 file"),
        ("file", "chattr +d file"),
        ("file", "ln file dir/link"),
        ("file", "mv dir/link dir/moved"),
        ("dir", "rm dir/moved"),
    ] {
        assert!(advances(name, script), "{script}");
    }
    assert!(!advances("file", "cat file"));
}

/// On the Hurd's volumes, the word that holds `i_version` points to a block.
fn a_hurd_translator_is_not_taken_for_i_version(volume: &mut Volume) {
    fs::write(volume.path("file"), "text").unwrap();
    volume.unmount();
    debugfs_write(volume, "set_inode_field file version 1234");
    debugfs_write(volume, "set_super_value creator_os 1");
    volume.mount();
    fs::write(volume.path("file"), "more text").unwrap();
    volume.unmount();
    debugfs_write(volume, "set_super_value creator_os 0");
    assert_eq!(i_version(volume, "file"), 1234);
}

fn asynchronous_commits_that_ext4_left_on_are_turned_off(volume: &mut Volume) {
    let are_on =
        |volume: &Volume| run(&["dumpe2fs", "-h", &volume.device]).contains("journal_async_commit");
    for (driver, options) in [
        ("ext4", "data=writeback,journal_async_commit"),
        ("rext3", ""),
    ] {
        volume.unmount();
        volume.mount_as(driver, options).unwrap();
        fs::write(volume.path(driver), "text").unwrap();
        volume.sync();
        assert_eq!(are_on(volume), driver == "ext4");
    }
}

/// A file's indirect blocks, and the first block of each run of its data, as debugfs lists them.
fn block_map(volume: &Volume, name: &str) -> (Vec<u64>, Vec<u64>) {
    // The map in the file's order, as `(0-11):500-511, (IND):512, ...`.
    let report = run(&["debugfs", "-R", &format!("stat {name}"), &volume.device]);
    let map = report
        .lines()
        .skip_while(|line| *line != "BLOCKS:")
        .nth(1)
        .unwrap();
    let (mut indirect, mut data) = (Vec::new(), Vec::new());
    for (what, blocks) in map.split(", ").map(|item| item.split_once(':').unwrap()) {
        let first: u64 = blocks.split('-').next().unwrap().parse().unwrap();
        if what.contains("IND") {
            &mut indirect
        } else {
            &mut data
        }
        .push(first);
    }
    (indirect, data)
}

/// FreeBSD's policy: the others lie together at the start of a group, where a checker finds them.
fn only_a_files_first_indirect_block_lies_among_its_data(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    // More than one group, since the journal may take the start of one.
    volume.reformat(64 * KIB * block_size, &["-N", "2048", "-J", "size=4"]);
    let per_block = volume.format.pointers_per_block();
    write_pattern(volume.path("file"), 1, (12 + 3 * per_block) * block_size);
    volume.check();

    let (indirect, data) = block_map(volume, "file");
    let map = format!("indirect {indirect:?}, data {data:?}");
    let start = data[0];
    assert_eq!((indirect[0], data[1]), (start + 12, start + 13), "{map}");
    let double = indirect[1];
    assert_eq!(indirect[1..], [double, double + 1, double + 2], "{map}");
    let per_group = 8 * block_size;
    assert!(double % per_group < per_group / 16, "{map}");
    assert!(!(start..=data[data.len() - 1]).contains(&double), "{map}");
}

fn a_volume_stays_read_only_until_its_orphans_are_dealt_with(volume: &mut Volume) {
    // Before the crash, so that a skipped case leaves a clean volume.
    crate::support::guest::require("CONFIG_DM_DUST");
    let (path, free) = (volume.path("orphan"), volume.free());
    write_pattern(&path, 1, 100 * KIB);
    volume.cycle();
    let indirect = block_map(volume, "orphan").0[0];
    let orphan = open(&path);
    fs::remove_file(&path).unwrap();
    volume.sync();
    volume.shut_down();
    drop(orphan);
    volume.unmount();

    let mapper = Mapper::dusty(volume, 64 * MIB);
    mapper.make_unreadable(indirect * volume.format.block_size());
    let mut faulty = mapper.volume();
    faulty.mount_with("ro").unwrap();
    let make_writable = || mount_remount(&volume.root, MountFlags::empty(), "");
    assert_fails(make_writable(), Errno::IO);
    mapper.message("disable");
    make_writable().unwrap();
    assert_eq!(faulty.free(), free);
    faulty.unmount();
    drop(mapper);
    // The failed read was recorded.
    assert!(attempt(&["ffsck", "-p", &volume.device]).status <= 1);
}

//! Accounting for blocks and inodes, and running out of them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::support::files::{
    assert_fails, assert_pattern, list, open, read_at, stat, write_pattern, write_until_full,
};
use crate::support::pattern::{self, assert_same};
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

use super::VOLUME_SIZE;

cases![
    statfs_accounts_for_every_block_and_inode,
    a_volume_fills_to_its_last_block_and_empties_again,
    running_out_of_inodes_is_enospc_and_passes,
    an_unlinked_file_works_until_it_is_closed,
];

fn statfs_accounts_for_every_block_and_inode(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    volume.reformat(VOLUME_SIZE, &["-m", "10"]);
    let empty = volume.statfs();
    assert_eq!((empty.f_bsize as u64, empty.f_namelen), (block_size, 255));
    assert!((VOLUME_SIZE * 8 / 10..=VOLUME_SIZE).contains(&(empty.f_blocks * block_size)));
    assert!(empty.f_bfree <= empty.f_blocks);
    assert_eq!(
        empty.f_bfree - empty.f_bavail,
        VOLUME_SIZE / block_size / 10
    );
    // Ten inodes are reserved, and one is lost+found.
    assert_eq!(empty.f_files - empty.f_ffree, 11);

    fs::create_dir(volume.path("dir")).unwrap();
    write_pattern(volume.path("dir/file"), 1, 20 * block_size);
    // The file's twenty blocks, and in format 1 the directory's block and an indirect one.
    let used = if volume.format.has_extents() { 20 } else { 22 };
    let expected = (empty.f_bfree - used, empty.f_ffree - 2);
    assert_eq!(volume.free(), expected);
    volume.cycle();
    assert_eq!(volume.free(), expected);
}

fn a_volume_fills_to_its_last_block_and_empties_again(volume: &mut Volume) {
    volume.reformat(24 * MIB, &["-m", "0"]);
    let [large, crumbs, late] = ["large", "crumbs", "late"].map(|name| volume.path(name));
    let empty = volume.free();
    fs::write(&crumbs, "").unwrap();
    let large_len = write_until_full(&large, 1);
    // The large file may stop short by the indirect blocks that its next block would need.
    let crumbs_len = write_until_full(&crumbs, 2);
    assert_eq!(volume.free(), (0, empty.1 - 2));

    if !volume.format.has_extents() {
        assert_fails(fs::create_dir(&late), Errno::NOSPC);
    }
    assert_fails(symlink("long".repeat(50), &late), Errno::NOSPC);
    assert_fails(open(&large).write_at(b"x", 1 << 30), Errno::NOSPC);
    assert_eq!(volume.free(), (0, empty.1 - 2));
    assert_eq!(list(&volume.root), ["crumbs", "large", "lost+found"]);
    // Overwriting needs no new block.
    open(&large)
        .write_all_at(&pattern::bytes(1, 5000, 50_000), 5000)
        .unwrap();

    volume.cycle();
    assert_pattern(&large, 1, large_len);
    assert_pattern(&crumbs, 2, crumbs_len);
    // With no sync in between, the only free blocks are those of an uncommitted transaction.
    fs::remove_file(&large).unwrap();
    assert_eq!(write_until_full(&late, 3), large_len);

    volume.cycle();
    assert_pattern(&late, 3, large_len);
    fs::remove_file(&late).unwrap();
    fs::remove_file(&crumbs).unwrap();
    assert_eq!(volume.free(), empty);
}

/// How many transactions JBD2 has committed since the mount.
fn commits(volume: &Volume) -> u64 {
    let name = Path::new(&volume.device).file_name().unwrap();
    let info = fs::read_to_string(Path::new("/proc/fs/jbd2").join(name).join("info")).unwrap();
    info.split(' ').next().unwrap().parse().unwrap()
}

fn running_out_of_inodes_is_enospc_and_passes(volume: &mut Volume) {
    volume.reformat(VOLUME_SIZE, &["-N", "256"]);
    let (_, inodes) = volume.free();
    for index in 0..inodes {
        File::create_new(volume.path(index.to_string())).unwrap();
    }
    let full = volume.free();
    assert_eq!(full.1, 0);
    assert_fails(File::create(volume.path("more")), Errno::NOSPC);
    assert_fails(fs::create_dir(volume.path("more")), Errno::NOSPC);
    assert_eq!(volume.free(), full);
    assert_fails(fs::metadata(volume.path("more")), Errno::NOENT);

    // No commit would help, so a program that keeps trying must not cause any.
    mount_remount(&volume.root, MountFlags::empty(), "commit=600").unwrap();
    volume.sync();
    let before = commits(volume);
    for _ in 0..20 {
        assert_fails(File::create(volume.path("more")), Errno::NOSPC);
    }
    // JBD2 counts a commit just after it has woken those who wait for it.
    assert!(commits(volume) <= before + 1);

    volume.cycle();
    let freed = stat(volume.path("7")).ino();
    fs::remove_file(volume.path("7")).unwrap();
    fs::create_dir(volume.path("more")).unwrap();
    assert_eq!(stat(volume.path("more")).ino(), freed);
}

fn an_unlinked_file_works_until_it_is_closed(volume: &mut Volume) {
    const LEN: u64 = 300 * KIB;
    let empty = volume.free();
    let mut files: Vec<_> = (0..5)
        .map(|key| {
            let path = volume.path("name");
            write_pattern(&path, key, LEN);
            let file = open(&path);
            fs::remove_file(&path).unwrap();
            (key, file)
        })
        .collect();
    assert_eq!(volume.free().1, empty.1 - 5);

    // They leave the orphan list from its middle, its head and its tail.
    for index in [2, 3, 0, 1, 0] {
        let (key, file) = files.remove(index);
        file.set_len(LEN / 2).unwrap();
        file.write_all_at(&pattern::bytes(key, LEN / 2, LEN), LEN / 2)
            .unwrap();
        file.sync_all().unwrap();
        let len = LEN / 2 + LEN;
        assert_same(
            &read_at(&file, 0, len),
            &pattern::bytes(key, 0, len),
            "the unlinked file",
        );
    }
    assert_eq!(volume.free(), empty);
}

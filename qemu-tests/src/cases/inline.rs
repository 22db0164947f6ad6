//! Files and directories that lie in their inodes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use vm_memory::{Bytes, VolatileMemory};

use super::model::ModelledFile;
use crate::support::files::{
    assert_fails, assert_pattern, fsync, list, map, open, read_direct, set_xattr, stat,
    write_direct, write_pattern, write_until_full, xattrs,
};
use crate::support::pattern::{self, assert_same};
use crate::support::programs::run;
use crate::support::volume::Volume;
use crate::support::{MIB, guest};

cases![
    a_tiny_file_takes_no_block_and_reads_in_every_way,
    a_tiny_file_moves_out_with_all_that_was_synced,
    tiny_files_follow_the_model_with_extents_and_without,
    a_reader_sees_each_append_whole,
    a_tiny_directory_takes_no_block_until_it_grows,
    a_full_volume_takes_tiny_files_and_keeps_those_that_cannot_grow,
];

/// The most that an inode of 256 bytes holds.
const MOST: u64 = 128;

fn a_tiny_file_takes_no_block_and_reads_in_every_way(volume: &mut Volume) {
    let (path, (free, _)) = (volume.path("tiny"), volume.free());
    write_pattern(&path, 1, MOST);
    volume.cycle();
    assert_eq!(volume.free().0, free);
    assert_eq!(stat(&path).blocks(), 1, "tar takes 0 for a hole");
    let expected = pattern::bytes(1, 0, MOST);
    assert_same(&read_direct(&path, 0, 512), &expected, "a direct read");
    volume.cycle();
    let mut page = [1; MOST as usize];
    map(&open(&path), MOST)
        .as_volatile_slice()
        .read_slice(&mut page, 0)
        .unwrap();
    assert_same(&page, &expected, "a mapping");
    assert_eq!(seek(open(&path), SeekFrom::Data(5)), Ok(5));
    assert_eq!(seek(open(&path), SeekFrom::Hole(5)), Ok(MOST));
    let listing = run(&["filefrag", "-v", path.to_str().unwrap()]);
    assert!(listing.contains("inline"), "{listing}");

    set_xattr(&path, "user.name", b"value");
    volume.cycle();
    assert_eq!(Vec::from_iter(xattrs(&path).into_keys()), ["user.name"]);
    assert_pattern(&path, 1, MOST);
}

fn a_tiny_file_moves_out_with_all_that_was_synced(volume: &mut Volume) {
    let ways: [fn(&Path); 5] = [
        |path| open(path).write_all_at(&[0; 5000], 100).unwrap(),
        |path| open(path).set_len(MOST + 1).unwrap(),
        |path| write_direct(path, 512, &[0; 512]).unwrap(),
        |path| fallocate(open(path), FallocateFlags::KEEP_SIZE, 0, 10).unwrap(),
        |path| {
            map(&open(path), 100)
                .as_volatile_slice()
                .write_slice(&pattern::bytes(4, 0, 8), 0)
                .unwrap()
        },
    ];
    for (key, grow) in (0..).zip(ways) {
        let (path, (free, _)) = (volume.path(key.to_string()), volume.free());
        write_pattern(&path, key, 100);
        fsync(&path);
        grow(&path);
        volume.crash_after_a_commit();
        let bytes = fs::read(&path).unwrap();
        assert_same(&bytes[..100], &pattern::bytes(key, 0, 100), key);
        assert!(bytes[100..].iter().all(|byte| *byte == 0), "way {key}");
        assert_eq!(volume.free().0, free - 1, "way {key}");
    }
}

fn tiny_files_follow_the_model_with_extents_and_without(volume: &mut Volume) {
    for (features, has_extents) in [("extent", true), ("^extent", false)] {
        volume.reformat(24 * MIB, &["-O", &format!("inline_data,{features}")]);
        let mut file = ModelledFile::tiny(volume.path("tiny")).preallocating(has_extents);
        for _ in 0..guest::scaled(4) {
            file.exercise(200);
            volume.cycle();
            file.verify();
        }
    }
}

fn a_reader_sees_each_append_whole(volume: &mut Volume) {
    const LEN: usize = 2 * MOST as usize;
    for round in 0..guest::scaled(10) {
        let path = volume.path(round.to_string());
        let mut file = File::create(&path).unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| (0..LEN).for_each(|_| file.write_all(b"x").unwrap()));
            let (reader, mut bytes, mut len) = (open(&path), [0; LEN], 0);
            while len < LEN {
                len = reader.read_at(&mut bytes, 0).unwrap();
                assert_eq!(bytes[..len], [b'x'; LEN][..len]);
            }
        });
    }
}

fn a_tiny_directory_takes_no_block_until_it_grows(volume: &mut Volume) {
    let ([dir, other], (free, _)) = (
        ["dir", "other"].map(|name| volume.path(name)),
        volume.free(),
    );
    fs::create_dir_all(dir.join("0")).unwrap();
    fs::create_dir(&other).unwrap();
    (1..9).for_each(|name| fs::write(dir.join(name.to_string()), "x").unwrap());
    fs::rename(dir.join("0"), other.join("0")).unwrap();
    volume.cycle();
    assert_eq!(volume.free().0, free);
    assert_eq!(stat(other.join("0/..")).ino(), stat(&other).ino());
    assert_eq!(list(&dir), ["1", "2", "3", "4", "5", "6", "7", "8"]);
    assert_fails(fs::remove_dir(&dir), Errno::NOTEMPTY);

    ["a", "b"]
        .iter()
        .for_each(|name| fs::write(dir.join(name), "").unwrap());
    volume.cycle();
    assert_eq!((volume.free().0, list(&dir).len()), (free - 1, 10));
    fs::remove_dir_all(&dir).unwrap();
    assert_eq!(volume.free().0, free);
}

fn a_full_volume_takes_tiny_files_and_keeps_those_that_cannot_grow(volume: &mut Volume) {
    volume.reformat(24 * MIB, &["-m", "0"]);
    write_until_full(&volume.path("filler"), 9);
    let (dir, path) = (volume.path("dir"), volume.path("dir/tiny"));
    fs::create_dir(&dir).unwrap();
    write_pattern(&path, 1, 100);
    assert_fails(open(&path).write_at(&[1; 100], 100), Errno::NOSPC);
    assert_fails(fs::write(dir.join("n".repeat(200)), ""), Errno::NOSPC);
    volume.cycle();
    assert_eq!(list(&dir), ["tiny"]);
    assert_pattern(&path, 1, 100);
}

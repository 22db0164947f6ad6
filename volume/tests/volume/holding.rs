//! A freed block is not used again until the transaction that freed it has committed.

use std::collections::BTreeSet;

use rext3_format::{BlockNr, InodeNr};
use rext3_volume::{inodes, Error};

use crate::support::{Disk, Fs};

/// The data blocks of `file`, and its first indirect block.
fn blocks_of(fs: &mut Fs, file: InodeNr) -> BTreeSet<BlockNr> {
    let indirect = inodes::read(&fs.store, file, |inode| inode.pointers()[12]).unwrap();
    fs.model
        .blocks(file)
        .values()
        .copied()
        .chain([indirect])
        .collect()
}

#[test]
fn freed_blocks_wait_for_the_commit() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let [old, early, late] = ["old", "early", "late"].map(|name| fs.touch(InodeNr::ROOT, name));
        fs.write(old, 0, 40).unwrap();
        let freed = blocks_of(&mut fs, old);
        fs.truncate(old, 0);

        fs.write(early, 0, 40).unwrap();
        assert!(blocks_of(&mut fs, early).is_disjoint(&freed));
        fs.store.commit();
        fs.write(late, 0, 40).unwrap();
        assert_eq!(blocks_of(&mut fs, late), freed);
        fs.check();
    }
}

#[test]
fn a_volume_with_only_held_blocks_is_full_until_the_commit() {
    for disk in Disk::of_each_kind() {
        let mut fs = Fs::mount(&disk);
        let [old, new] = ["old", "new"].map(|name| fs.touch(InodeNr::ROOT, name));
        fs.write(old, 0, u32::MAX).unwrap_err();
        assert_eq!(fs.free_blocks(), 0);
        fs.truncate(old, 0);

        assert_eq!(fs.write(new, 0, 1), Err(Error::NoSpace));
        assert_eq!(fs.mkdir(InodeNr::ROOT, "directory"), Err(Error::NoSpace));
        fs.store.commit();
        fs.write(new, 0, u32::MAX).unwrap_err();
        assert_eq!(fs.free_blocks(), 0);
        fs.check();
    }
}

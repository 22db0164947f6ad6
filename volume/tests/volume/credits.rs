//! The dearest cases of `rext3_volume::cost`. Every other test holds its calls to the bounds too,
//! but on volumes with one descriptor block, where a bound that was too low could hide.

use mkfs_rext3::{Inodes, Options, Percent};
use rext3_format::{BlockRange, GroupNr, InodeNr};
use rext3_volume::{blocks, credits, AllocationRequest, Purpose};

use crate::support::{Disk, Fs};

/// Groups whose descriptors share a block.
const GROUPS_PER_BLOCK: u32 = 64;

/// A volume with four descriptor blocks, and no regions to draw metadata together.
fn wide_disk() -> Disk {
    let options = Options {
        blocks_per_group: Some(256),
        groups_per_zone: 1,
        inodes: Inodes::AtLeast(16),
        region: Percent::whole(0),
        ..Options::default()
    };
    Disk::rext3_with(256 << 20, &options)
}

/// Takes every free block but one in each of `groups`, and returns what it took.
fn crowd(fs: &Fs, groups: impl Iterator<Item = u32>) -> Vec<BlockRange> {
    let request = AllocationRequest {
        purpose: Purpose::Data {
            goal: None,
            room: 1,
        },
        home: GroupNr(0),
        len: u32::MAX,
    };
    let mut taken: Vec<_> =
        std::iter::from_fn(|| blocks::allocate(&fs.store.inner, request).ok()).collect();
    for group in groups {
        let run = taken
            .iter_mut()
            .find(|run| fs.geometry().group_of(run.start).0 == group)
            .unwrap();
        let (first, rest) = run.split_at(1);
        blocks::free(&fs.store.inner, first).unwrap();
        *run = rest;
    }
    taken
}

fn give_back(fs: &Fs, taken: Vec<BlockRange>) {
    taken
        .into_iter()
        .try_for_each(|run| blocks::free(&fs.store.inner, run))
        .unwrap();
}

#[test]
fn the_bound_on_allocation_holds_when_each_block_comes_from_afar() {
    let disk = wide_disk();
    let mut fs = Fs::mount(&disk);
    let file = fs.touch(InodeNr::ROOT, "file");
    let taken = crowd(&fs, (0..4).map(|block| block * GROUPS_PER_BLOCK + 20));
    fs.write(file, fs.geometry().map_shape().root(14).first.0, 1)
        .unwrap();
    // Four bitmaps, four descriptor blocks, three indirect blocks and the inode.
    assert_eq!(fs.store.peak.get(), (12, 0));
    give_back(&fs, taken);
    fs.check();
}

#[test]
fn the_bound_on_shrinking_holds_when_every_block_is_in_another_group() {
    let disk = wide_disk();
    let mut fs = Fs::mount(&disk);
    let file = fs.touch(InodeNr::ROOT, "file");
    let taken = crowd(&fs, (20..256).step_by(2));
    let shape = fs.geometry().map_shape();
    for branch in 0..10 {
        let first = shape.root(14).first.0 + branch * shape.span(2).get();
        fs.write(file, first, 1 + branch as u32).unwrap();
    }
    assert!(fs.truncate(file, 0) > 5);
    assert!(fs.store.peak.get().0 > 12);
    give_back(&fs, taken);
    fs.check();
}

#[test]
fn the_bound_on_forgetting_holds_for_a_long_directory() {
    let disk = Disk::rext3(100);
    let mut fs = Fs::mount(&disk);
    let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
    for _ in 0..1200 {
        fs.call(directory, credits::ADD_DIRENT, |file, txn| {
            file.add_empty_block(txn)
        })
        .unwrap();
    }
    fs.clear();
    assert!(fs.store.peak.get().1 >= 64);
    fs.check();
}

#[test]
#[should_panic(expected = "against Credits")]
fn a_call_that_exceeds_its_bound_is_caught() {
    let disk = Disk::rext3(4);
    let _ = Fs::mount(&disk).call(InodeNr::ROOT, credits::EDIT_DIRENT, |file, txn| {
        file.add_empty_block(txn)
    });
}

//! The rows of the tables: damage that means the same on every format.

use fastrand::Rng;
use rext3_device::BlockIo;

use super::tree::Paths;
use crate::disk::Disk;
use crate::listing::{Volume, number};

pub(super) const BLOCK: u64 = 4096;
const MIB: u64 = 1 << 20;

/// A volume that is being damaged.
pub(super) struct Target<'a> {
    pub(super) disk: &'a Disk,
    /// Where things are is always looked up here, so that earlier damage cannot mislead.
    pub(super) sound: Volume<'a>,
    pub(super) paths: &'a Paths,
    pub(super) random: Rng,
}

#[derive(Clone, Copy)]
enum Fill {
    Zeros,
    Noise,
}
use Fill::{Noise, Zeros};

pub(super) type Damage = (&'static str, fn(&mut Target));

/// Aimed by path, so that it hits the same files' metadata on each format.
pub(super) const AIMED: &[Damage] = &[
    ("Superblock and descriptors zeroed", |it| {
        it.overwrite(0, 2 * BLOCK, Zeros)
    }),
    ("Every bitmap zeroed", |it| {
        for group in 0..it.sound.groups() {
            let descriptor = it.disk.peek(it.sound.descriptor_offset(group), 8);
            for bitmap in [0, 4] {
                it.overwrite(number(&descriptor, bitmap, 4) * BLOCK, BLOCK, Zeros);
            }
        }
    }),
    ("The inode-table block of the root zeroed", |it| {
        it.overwrite(it.inode("/") / BLOCK * BLOCK, BLOCK, Zeros)
    }),
    ("The inode-table blocks of 4 directories zeroed", |it| {
        for path in it.directories(4) {
            it.overwrite(it.inode(path) / BLOCK * BLOCK, BLOCK, Zeros);
        }
    }),
    ("The inode-table blocks of 4 directories random", |it| {
        for path in it.directories(4) {
            it.overwrite(it.inode(path) / BLOCK * BLOCK, BLOCK, Noise);
        }
    }),
    ("The inodes of 8 directories zeroed", |it| {
        for path in it.directories(8) {
            it.overwrite(it.inode(path), it.sound.inode_size as u64, Zeros);
        }
    }),
    ("The blocks of 4 directories zeroed", |it| {
        for path in it.directories(4) {
            it.overwrite(it.first_block(path), BLOCK, Zeros);
        }
    }),
    ("The first sectors of 4 directories random", |it| {
        for path in it.directories(4) {
            it.overwrite(it.first_block(path), 512, Noise);
        }
    }),
    ("Every double indirect block zeroed (ext4 has none)", |it| {
        for path in &it.paths.large {
            if let Some(block) = it.sound.double_indirect_block(path) {
                it.overwrite(block * BLOCK, BLOCK, Zeros);
            }
        }
    }),
    ("A bit flipped in each of 100 inodes", |it| {
        let files = it.random.choose_multiple(&it.paths.files, 90);
        for path in files.into_iter().chain(it.directories(10)) {
            it.flip_a_bit(it.inode(path), 128);
        }
    }),
    ("A bit flipped in each of 20 directories", |it| {
        for path in it.directories(20) {
            it.flip_a_bit(it.first_block(path), 400);
        }
    }),
];

/// Blind, at the same bytes of the device on each format. File data is hit too.
pub(super) const RUNS: &[Damage] = &[
    ("The first 1 MiB zeroed", |it| it.overwrite(0, MIB, Zeros)),
    ("The first 1 MiB random", |it| it.overwrite(0, MIB, Noise)),
    ("The first 64 MiB zeroed", |it| {
        it.overwrite(0, 64 * MIB, Zeros)
    }),
    ("The first 64 MiB random", |it| {
        it.overwrite(0, 64 * MIB, Noise)
    }),
    ("1 MiB zeroed, anywhere", |it| {
        it.overwrite_anywhere(MIB, Zeros)
    }),
    ("1 MiB random, anywhere", |it| {
        it.overwrite_anywhere(MIB, Noise)
    }),
    ("64 MiB zeroed, anywhere", |it| {
        it.overwrite_anywhere(64 * MIB, Zeros)
    }),
    ("64 MiB random, anywhere", |it| {
        it.overwrite_anywhere(64 * MIB, Noise)
    }),
];

impl<'a> Target<'a> {
    fn directories(&mut self, count: usize) -> Vec<&'a String> {
        self.random.choose_multiple(&self.paths.directories, count)
    }

    /// Where the inode of `path` is.
    fn inode(&self, path: &str) -> u64 {
        let number = self.sound.look_up(path);
        number.and_then(|it| self.sound.inode_offset(it)).unwrap()
    }

    /// Where its first block is.
    fn first_block(&self, path: &str) -> u64 {
        self.sound.first_block(path).unwrap() * BLOCK
    }

    fn overwrite(&mut self, offset: u64, len: u64, fill: Fill) {
        let mut bytes = vec![0; len as usize];
        match fill {
            Zeros => {}
            Noise => self.random.fill(&mut bytes),
        }
        self.disk.poke(offset, &bytes);
    }

    fn overwrite_anywhere(&mut self, len: u64, fill: Fill) {
        let block = self.random.u64(..=(self.disk.size() - len) / BLOCK);
        self.overwrite(block * BLOCK, len, fill);
    }

    /// Flips one among the `len` bytes at `offset`.
    fn flip_a_bit(&mut self, offset: u64, len: u64) {
        let offset = offset + self.random.u64(..len);
        let byte = self.disk.peek(offset, 1)[0] ^ 1 << self.random.u8(..8);
        self.disk.poke(offset, &[byte]);
    }
}

//! The checksums of rext3's descriptors, bitmaps, inodes and tagged blocks.
//!
//! Each covers the volume's seed and the object's own number as well as its bytes, so a leftover
//! from an earlier volume or a write that went to the wrong place fails it.

use core::ops::Range;

use crate::field::{join, Field};
use crate::{
    bitmap, crc_shift, to_u32, to_usize, BlockNr, Descriptor, Flavour, GroupNr, Inode, InodeNr,
    Superblock,
};

/// Extends a standard CRC-32C over more bytes. The CRC of nothing is 0.
pub type Crc32c = fn(u32, &[u8]) -> u32;

/// Computes one volume's checksums. A plain volume has none: all pass, and none is ever set.
#[derive(Clone, Copy, Debug)]
pub struct Checksums {
    crc32c: Crc32c,
    seed: Option<u32>,
}

impl Checksums {
    /// The checksums of the volume that `superblock` describes.
    pub fn of(superblock: &Superblock<impl AsRef<[u8]>>, crc32c: Crc32c) -> Self {
        let seed = (superblock.flavour() == Flavour::Rext3).then(|| superblock.checksum_seed());
        Self { crc32c, seed }
    }

    /// The seed for a new volume. The hash seed is random, so formatting again with the same UUID
    /// still disowns what the earlier volume left behind.
    pub fn new_seed(superblock: &Superblock<impl AsRef<[u8]>>, crc32c: Crc32c) -> u32 {
        crc32c(crc32c(0, &superblock.uuid()), &superblock.hash_seed())
    }

    /// The function that these checksums are computed with.
    pub fn crc32c(&self) -> Crc32c {
        self.crc32c
    }

    /// Whether the tagged `block` at `address` has the right checksum.
    pub fn block_csum_verify(&self, address: BlockNr, block: &[u8]) -> bool {
        self.csum_verify(to_u32(address.0), block, block.len().saturating_sub(4))
    }

    /// Brings the checksum of the tagged `block` at `address` up to date.
    pub fn block_csum_set(&self, address: BlockNr, block: &mut [u8]) {
        self.csum_set(to_u32(address.0), block, block.len().saturating_sub(4));
    }

    /// Whether an inode has the right checksum. A blank slot does not.
    pub fn inode_csum_verify(&self, number: InodeNr, inode: &Inode<impl AsRef<[u8]>>) -> bool {
        self.csum_verify(number.0, inode.0.as_ref(), Inode::CHECKSUM_OFFSET)
    }

    /// Brings an inode's checksum up to date.
    pub fn inode_csum_set(&self, number: InodeNr, inode: &mut Inode<impl AsMut<[u8]>>) {
        self.csum_set(number.0, inode.0.as_mut(), Inode::CHECKSUM_OFFSET);
    }

    /// Whether a descriptor has the right checksum.
    pub fn descriptor_csum_verify(
        &self,
        group: GroupNr,
        descriptor: &Descriptor<impl AsRef<[u8]>>,
    ) -> bool {
        self.csum_verify(group.0, descriptor.0.as_ref(), Descriptor::CHECKSUM_OFFSET)
    }

    /// Brings a descriptor's checksum up to date.
    pub fn descriptor_csum_set(
        &self,
        group: GroupNr,
        descriptor: &mut Descriptor<impl AsMut<[u8]>>,
    ) {
        self.csum_set(group.0, descriptor.0.as_mut(), Descriptor::CHECKSUM_OFFSET);
    }

    /// The checksum that a descriptor keeps of the whole bitmap block at `address`.
    ///
    /// On a plain volume it is 0, which is also what a plain descriptor reads as.
    pub fn bitmap(&self, address: BlockNr, block: &[u8]) -> u32 {
        self.compute(to_u32(address.0), block, block.len())
            .unwrap_or(0)
    }

    /// Does [`bitmap::fill`] on the bitmap at `address`, and turns its `checksum` into the new one.
    ///
    /// Only the words that change are read. That is quicker than [`Self::bitmap`], and it does not
    /// vouch for other bits that have gone wrong in memory.
    pub fn fill_bitmap(
        &self,
        address: BlockNr,
        block: &mut [u8],
        checksum: u32,
        bits: Range<u32>,
        in_use: bool,
    ) -> u32 {
        let byte = |word: u32| to_usize(word).saturating_mul(8);
        let words = byte(bits.start / 64)..byte(bits.end.div_ceil(64));
        let crc = |block: &[u8]| {
            self.seed
                .and(block.get(words.clone()))
                .map(|part| (self.crc32c)(0, part))
        };
        let before = crc(block);
        bitmap::fill(block, bits, in_use);
        let after = block.len().saturating_sub(words.end);
        before
            .zip(crc(block))
            .filter(|_| after % 8 == 0)
            .and_then(|(old, new)| crc_shift::shift(old ^ new, after / 8))
            .map_or_else(|| self.bitmap(address, block), |change| checksum ^ change)
    }

    fn csum_verify(&self, number: u32, bytes: &[u8], field: usize) -> bool {
        self.compute(number, bytes, field)
            .is_none_or(|right| right == u32::get(bytes, field))
    }

    fn csum_set(&self, number: u32, bytes: &mut [u8], field: usize) {
        if let Some(checksum) = self.compute(number, bytes, field) {
            checksum.put(bytes, field);
        }
    }

    /// The CRC of the seed, `number`, and `bytes` less the four at `field`.
    fn compute(&self, number: u32, bytes: &[u8], field: usize) -> Option<u32> {
        let prefix = join(self.seed?, number).to_le_bytes();
        let pieces = [
            Some(&prefix[..]),
            bytes.get(..field),
            bytes.get(field.saturating_add(4)..),
        ];
        let pieces = pieces
            .into_iter()
            .flatten()
            .filter(|piece| !piece.is_empty());
        Some(pieces.fold(0, self.crc32c))
    }
}

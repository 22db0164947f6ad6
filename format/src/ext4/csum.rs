//! The checksums of ext4's `metadata_csum`, and the older one that `uninit_bg` gives descriptors.
//!
//! Each function says where an object keeps its checksum, and what that should be. ext4 uses
//! CRC-32C without its inversions. The states here are those of the standard CRC, inverted at the end.

use super::extent::{self, Node};
use crate::dir::{Dirent, MIN_REC_LEN};
use crate::field::Field;
use crate::htree::DxBlock;
use crate::{BlockNr, Crc32c, GroupNr, Incompat, Inode, InodeNr, Owner, RoCompat, Superblock};

/// Bytes at the end of a directory block that hold its checksum, in the shape of an unused entry.
pub const DIRENT_TAIL_LEN: usize = 12;
/// Bytes after the table of an index block that hold its checksum.
pub const DX_TAIL_LEN: usize = 8;
const DIRENT_TAIL: [u8; 8] = [0, 0, 0, 0, 12, 0, 0, 0xde];
const INODE_CSUM_LOW: usize = 0x7c;
const INODE_CSUM_HIGH: usize = 0x82;
const DESCRIPTOR_CSUM: usize = 0x1e;
const XATTR_CSUM: usize = 0x10;

/// Whether a directory block ends in the entry that holds its checksum.
///
/// When Linux makes a directory's only block the root of an index, it leaves that entry's bytes
/// where they are. The root's `..` then reaches over them.
#[inline]
pub fn has_dirent_tail(block: &[u8]) -> bool {
    let is_covered = || {
        Dirent::at(block, 0).is_ok_and(|dot| dot.rec_len == MIN_REC_LEN && dot.name == b".")
            && Dirent::at(block, MIN_REC_LEN).is_ok_and(|dot_dot| dot_dot.end() == block.len())
    };
    block
        .last_chunk::<DIRENT_TAIL_LEN>()
        .is_some_and(|tail| tail.starts_with(&DIRENT_TAIL) && !is_covered())
}

/// Writes that entry, but for the checksum.
pub fn write_dirent_tail(block: &mut [u8]) {
    DIRENT_TAIL.put(block, block.len().saturating_sub(DIRENT_TAIL_LEN));
}

/// What an object's checksum should be, and where it is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sum {
    right: u32,
    low: usize,
    /// If there is no room for the high half, only the low half counts.
    high: Option<usize>,
    /// How many of the object's bytes it covers, from the first.
    pub covered: usize,
    /// How many more it covers after those, from elsewhere.
    pub trailing: usize,
}

impl Sum {
    fn whole(state: u32, field: usize, covered: usize) -> Self {
        Self {
            right: !state,
            low: field,
            high: Some(field.saturating_add(2)),
            covered,
            trailing: 0,
        }
    }

    /// Whether all 32 bits are kept.
    pub fn is_whole(&self) -> bool {
        self.high.is_some()
    }

    /// The bits in which the checksum kept in `bytes` is wrong.
    #[inline]
    pub fn syndrome(&self, bytes: &[u8]) -> u32 {
        let low = u32::from(u16::get(bytes, self.low));
        match self.high {
            Some(high) => (low | (u32::from(u16::get(bytes, high)) << 16)) ^ self.right,
            None => low ^ (self.right & 0xffff),
        }
    }

    /// Puts it in its place in `bytes`.
    pub fn store(&self, bytes: &mut [u8]) {
        let [a, b, c, d] = self.right.to_le_bytes();
        [a, b].put(bytes, self.low);
        if let Some(high) = self.high {
            [c, d].put(bytes, high);
        }
    }
}

/// Computes one volume's checksums. Each is `None` if the volume, or that object, has none.
#[derive(Clone, Copy, Debug)]
pub struct Csums {
    crc32c: Crc32c,
    seed: u32,
    has_metadata_csum: bool,
    /// Other systems have their own use for an inode's checksum field.
    has_inode_csum: bool,
    /// With `uninit_bg` alone: the UUID, which seeds a CRC-16 of each descriptor.
    crc16_seed: Option<[u8; 16]>,
}

impl Csums {
    /// The checksums of the volume that `superblock` describes.
    pub fn of(superblock: &Superblock<impl AsRef<[u8]>>, crc32c: Crc32c) -> Self {
        let has_metadata_csum = superblock.ro_compat().contains(RoCompat::METADATA_CSUM);
        Self {
            crc32c,
            seed: match superblock.incompat().contains(Incompat::CSUM_SEED) {
                true => !superblock.checksum_seed(),
                false => crc32c(0, &superblock.uuid()),
            },
            has_metadata_csum,
            has_inode_csum: has_metadata_csum && superblock.creator_os() == Superblock::OS_LINUX,
            crc16_seed: superblock
                .ro_compat()
                .contains(RoCompat::GDT_CSUM)
                .then(|| superblock.uuid()),
        }
    }

    #[inline]
    fn over<const N: usize>(&self, state: u32, pieces: [&[u8]; N]) -> u32 {
        pieces.into_iter().fold(state, self.crc32c)
    }

    #[inline]
    fn file_seed(&self, owner: Owner) -> u32 {
        (self.crc32c)(
            self.seed,
            &crate::field::join(owner.inode.0, owner.generation).to_le_bytes(),
        )
    }

    /// The sum of the first `len` bytes of a block of `owner`'s, which is kept at `field`.
    #[inline]
    fn of_start(&self, owner: Owner, block: &[u8], len: usize, field: usize) -> Option<Sum> {
        block
            .get(field.saturating_add(3))
            .filter(|_| self.has_metadata_csum)?;
        Some(Sum::whole(
            (self.crc32c)(self.file_seed(owner), block.get(..len)?),
            field,
            len,
        ))
    }

    /// That of a group descriptor, which has 16 bits.
    pub fn descriptor(&self, group: GroupNr, bytes: &[u8]) -> Option<Sum> {
        let (before, rest) = bytes.split_at_checked(DESCRIPTOR_CSUM)?;
        let (number, after) = (group.0.to_le_bytes(), rest.get(2..)?);
        let right = if self.has_metadata_csum {
            !self.over(self.seed, [&number, before, &[0; 2], after])
        } else {
            let uuid = self.crc16_seed?;
            [&uuid[..], &number, before, after]
                .into_iter()
                .flatten()
                .fold(0xffff, crc16)
        };
        Some(Sum {
            right,
            low: DESCRIPTOR_CSUM,
            high: None,
            covered: bytes.len(),
            trailing: 0,
        })
    }

    /// That of the `bytes` of a bitmap that stand for a whole group. The descriptor keeps it.
    pub fn bitmap(&self, bytes: &[u8]) -> Option<u32> {
        self.has_metadata_csum
            .then(|| !(self.crc32c)(self.seed, bytes))
    }

    /// That of an inode.
    #[inline]
    pub fn inode(&self, number: InodeNr, bytes: &[u8]) -> Option<Sum> {
        let inode = Inode(self.has_inode_csum.then_some(bytes)?);
        let high = (inode.extra_isize() >= 4).then_some(INODE_CSUM_HIGH);
        // One pass over a copy is much quicker than one over each piece between the two halves.
        let mut start = [0; 8 + 256];
        let (head, rest) = bytes.split_at(bytes.len().min(256));
        let message = start.get_mut(..head.len().saturating_add(8))?;
        crate::field::join(number.0, inode.generation()).put(message, 0);
        let copy = message.get_mut(8..)?;
        copy.copy_from_slice(head);
        high.into_iter()
            .chain([INODE_CSUM_LOW])
            .for_each(|field| 0u16.put(copy, field));
        let state = (self.crc32c)(self.seed, message);
        let right = !if rest.is_empty() {
            state
        } else {
            (self.crc32c)(state, rest)
        };
        Some(Sum {
            right,
            low: INODE_CSUM_LOW,
            high,
            covered: bytes.len(),
            trailing: 0,
        })
    }

    /// That of a node of an extent tree.
    pub fn extent_block(&self, owner: Owner, block: &[u8]) -> Option<Sum> {
        let len = usize::from(Node(block).max())
            .saturating_add(1)
            .saturating_mul(extent::ENTRY_SIZE);
        self.of_start(owner, block, len, len)
    }

    /// That of a directory block that [has a tail](has_dirent_tail).
    pub fn dirent_block(&self, owner: Owner, block: &[u8]) -> Option<Sum> {
        self.of_start(
            owner,
            block,
            block.len().checked_sub(DIRENT_TAIL_LEN)?,
            block.len().checked_sub(4)?,
        )
    }

    /// That of the root or a node of a directory's index.
    pub fn dx_block(&self, owner: Owner, kind: DxBlock, block: &[u8]) -> Option<Sum> {
        let table = kind.table(block);
        let end = |entries: u16| {
            kind.offset()
                .saturating_add(usize::from(entries).saturating_mul(8))
        };
        let (tail, covered) = (end(table.limit()), end(table.count()));
        let sum = self.of_start(owner, block, covered, tail.saturating_add(4))?;
        let state = self.over(!sum.right, [block.get(tail..)?.get(..4)?, &[0; 4]]);
        Some(Sum {
            right: !state,
            trailing: DX_TAIL_LEN,
            ..sum
        })
    }

    /// That of the xattr block at `address`.
    pub fn xattr_block(&self, address: BlockNr, block: &[u8]) -> Option<Sum> {
        let (before, rest) = block
            .split_at_checked(XATTR_CSUM)
            .filter(|_| self.has_metadata_csum)?;
        let state = self.over(
            self.seed,
            [&address.0.to_le_bytes(), before, &[0; 4], rest.get(4..)?],
        );
        Some(Sum::whole(state, XATTR_CSUM, block.len()))
    }

    /// That of the block of the orphan file that lies at `address`.
    pub fn orphan_block(&self, owner: Owner, address: BlockNr, block: &[u8]) -> Option<Sum> {
        let entries = block
            .get(..block.len().checked_sub(8)?)
            .filter(|_| self.has_metadata_csum)?;
        let state = self.over(self.file_seed(owner), [&address.0.to_le_bytes(), entries]);
        Some(Sum::whole(
            state,
            entries.len().saturating_add(4),
            entries.len(),
        ))
    }

    /// That of the block of multiple mount protection.
    pub fn mmp(&self, block: &[u8]) -> Option<Sum> {
        let covered = block.get(..0x3fc).filter(|_| self.has_metadata_csum)?;
        Some(Sum::whole(
            (self.crc32c)(self.seed, covered),
            covered.len(),
            covered.len(),
        ))
    }

    /// The hash of an xattr's value that its own inode keeps. Every volume has these.
    pub fn xattr_value(&self, value: &[u8]) -> u32 {
        !(self.crc32c)(self.seed, value)
    }
}

/// One step of the CRC-16 whose polynomial is 0x8005, with the lowest bit first.
fn crc16(state: u32, byte: &u8) -> u32 {
    (0..8).fold(state ^ u32::from(*byte), |state, _| {
        (state >> 1) ^ (0xa001 & (state & 1).wrapping_neg())
    })
}

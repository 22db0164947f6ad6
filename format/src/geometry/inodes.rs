//! How many inodes a volume has, and where they lie.

use super::Geometry;
use crate::{to_usize, GroupNr, InodeNr};

/// Where an inode lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodePlace {
    /// Its group.
    pub group: GroupNr,
    /// Its bit in the group's inode bitmap.
    pub index: u32,
    /// Its block, counted from the start of the group's inode table.
    pub table_block: u32,
    /// Its first byte in that block.
    pub offset: usize,
}

impl Geometry {
    /// Bytes in an inode.
    #[inline]
    pub fn inode_size(&self) -> u32 {
        self.block_size() / self.inodes_per_block
    }

    /// Inodes in a block of a table.
    #[inline]
    pub fn inodes_per_block(&self) -> u32 {
        self.inodes_per_block.get()
    }

    /// Inodes in a group.
    #[inline]
    pub fn inodes_per_group(&self) -> u32 {
        self.inodes_per_group.get()
    }

    /// Inodes in the volume, which is also the highest inode number.
    #[inline]
    pub fn inode_count(&self) -> u32 {
        self.group_count.saturating_mul(self.inodes_per_group())
    }

    /// Inodes that the volume was made with. Every freed inode has a later deletion time.
    #[inline]
    pub fn original_inode_count(&self) -> u32 {
        self.original_groups.saturating_mul(self.inodes_per_group())
    }

    /// Blocks in a group's inode table.
    #[inline]
    pub fn inode_table_blocks(&self) -> u32 {
        self.inodes_per_group().div_ceil(self.inodes_per_block())
    }

    /// The first inode for ordinary files.
    #[inline]
    pub fn first_inode(&self) -> InodeNr {
        self.first_inode
    }

    /// Whether a directory entry may name `inode`: the root, or an ordinary inode in range.
    #[inline]
    pub fn is_nameable(&self, inode: InodeNr) -> bool {
        inode == InodeNr::ROOT || (self.first_inode.0..=self.inode_count()).contains(&inode.0)
    }

    /// The inode at `index` in the table of `group`.
    #[inline]
    pub fn inode_at(&self, group: GroupNr, index: u32) -> InodeNr {
        InodeNr(group.0.saturating_mul(self.inodes_per_group()))
            .plus(index)
            .plus(1)
    }

    /// Where `inode` lies, if the volume has it.
    #[inline]
    pub fn inode_place(&self, inode: InodeNr) -> Option<InodePlace> {
        let ordinal = inode
            .0
            .checked_sub(1)
            .filter(|ordinal| *ordinal < self.inode_count())?;
        let index = ordinal % self.inodes_per_group;
        Some(InodePlace {
            group: GroupNr(ordinal / self.inodes_per_group),
            index,
            table_block: index / self.inodes_per_block,
            offset: to_usize((index % self.inodes_per_block).saturating_mul(self.inode_size())),
        })
    }
}

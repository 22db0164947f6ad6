//! Each group's descriptor, tables and backups, in whichever way the volume keeps them.

use std::ops::Range;

use rext3_format::{
    BlockNr, BlockRange, Descriptor, Ext4GroupFlags, GroupFlags, GroupNr, GroupTables, Incompat,
    to_index, to_u32,
};

use super::Volume;
use crate::bitset::{bits, one};

/// One of a group's three tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Table {
    BlockBitmap,
    InodeBitmap,
    Inodes,
}

impl Table {
    pub(crate) const ALL: [Self; 3] = [Self::BlockBitmap, Self::InodeBitmap, Self::Inodes];
    pub(crate) const BITMAPS: [Self; 2] = [Self::BlockBitmap, Self::InodeBitmap];
}

/// Consecutive blocks that hold a backup of the superblock, of descriptors, or of both.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backup {
    pub(crate) blocks: BlockRange,
    pub(crate) has_superblock: bool,
    /// Which block of the descriptors comes first.
    pub(crate) first_index: u32,
}

impl Backup {
    pub(crate) fn descriptor_blocks(&self) -> BlockRange {
        self.blocks.split_at(self.has_superblock.into()).1
    }
}

impl Volume<'_> {
    pub(crate) fn descriptor_bytes(&self, group: GroupNr) -> Range<usize> {
        let size = self.geometry.descriptor_size() as usize;
        group.0 as usize * size..(group.0 as usize + 1) * size
    }

    #[inline]
    pub(crate) fn descriptor(&self, group: GroupNr) -> Descriptor<&[u8]> {
        Descriptor(&self.descriptors[self.descriptor_bytes(group)])
    }

    pub(crate) fn table_blocks(&self, tables: GroupTables, table: Table) -> BlockRange {
        match table {
            Table::BlockBitmap => one(tables.block_bitmap),
            Table::InodeBitmap => one(tables.inode_bitmap),
            Table::Inodes => BlockRange::at(
                tables.inode_table,
                u64::from(self.geometry.inode_table_blocks()),
            ),
        }
    }

    /// Which of the tables of `group` has `block`.
    pub(crate) fn table_at(&self, group: GroupNr, block: BlockNr) -> Option<Table> {
        Table::ALL.into_iter().find(|table| {
            self.table_blocks(self.tables(group), *table)
                .contains(block)
        })
    }

    /// The inodes of `group`, counted from 0 as in bitmaps.
    pub(crate) fn inode_bits(&self, group: GroupNr) -> Range<u64> {
        let (group, count) = (
            u64::from(group.0),
            u64::from(self.geometry.inodes_per_group()),
        );
        group * count..(group + 1) * count
    }

    #[inline]
    pub(crate) fn tables(&self, group: GroupNr) -> GroupTables {
        self.tables_in(self.descriptor(group).0)
    }

    /// Where the descriptor that starts `bytes` puts its tables.
    #[inline]
    pub(crate) fn tables_in(&self, bytes: &[u8]) -> GroupTables {
        let descriptor = Descriptor(&bytes[..self.geometry.descriptor_size() as usize]);
        if self.geometry.has_computed_layout() {
            descriptor.tables()
        } else {
            descriptor.ext4_tables()
        }
    }

    /// Where the tables of `group` may lie, if the layout is not computed.
    pub(crate) fn table_bounds(&self, group: GroupNr) -> BlockRange {
        if self.geometry.has(Incompat::FLEX_BG) {
            self.geometry.blocks()
        } else {
            self.geometry.group_blocks(group)
        }
    }

    /// How many of the first inodes of `group` may ever have been used. The rest hold anything.
    #[inline]
    pub(crate) fn high_water(&self, group: GroupNr) -> u32 {
        let (geometry, descriptor) = (&self.geometry, self.descriptor(group));
        let all = geometry.inodes_per_group();
        if !geometry.has_lazy_tables() {
            all
        } else if geometry.has_computed_layout() {
            all.min(u32::from(descriptor.high_water()) * geometry.inodes_per_block())
        } else if descriptor
            .ext4_flags()
            .contains(Ext4GroupFlags::INODE_UNINIT)
        {
            0
        } else {
            all.saturating_sub(descriptor.itable_unused().into())
        }
    }

    /// The part of a group's `table` that has ever been written.
    pub(crate) fn written(&self, group: GroupNr, table: Table) -> BlockRange {
        let (geometry, descriptor) = (&self.geometry, self.descriptor(group));
        let is_written =
            |rext3: GroupFlags, ext4: Ext4GroupFlags| match geometry.has_computed_layout() {
                true => descriptor.flags().contains(rext3),
                false => !(geometry.has_lazy_tables() && descriptor.ext4_flags().contains(ext4)),
            };
        let len = match table {
            Table::BlockBitmap => is_written(
                GroupFlags::BLOCK_BITMAP_WRITTEN,
                Ext4GroupFlags::BLOCK_UNINIT,
            )
            .into(),
            Table::InodeBitmap => is_written(
                GroupFlags::INODE_BITMAP_WRITTEN,
                Ext4GroupFlags::INODE_UNINIT,
            )
            .into(),
            Table::Inodes => self.high_water(group).div_ceil(geometry.inodes_per_block()),
        };
        self.table_blocks(self.tables(group), table)
            .split_at(len.into())
            .0
    }

    /// What a driver takes to be in use in `group`, if its block bitmap has never been written.
    /// On ext4 that leaves out the tables of other groups.
    pub(crate) fn implied_blocks(&self, group: GroupNr) -> impl Iterator<Item = BlockRange> {
        let (geometry, tables) = (&self.geometry, self.tables(group));
        let (own, tables) = (
            geometry.group_blocks(group),
            Table::ALL.map(|table| self.table_blocks(tables, table)),
        );
        let all = geometry.fixed_blocks(group).chain(tables);
        all.map(move |blocks| geometry.clusters_of(blocks.intersect(own)))
    }

    /// The blocks or inodes that a bitmap of `group` covers, and how many one bit stands for, as a
    /// power of 2.
    pub(crate) fn bitmap_span(&self, group: GroupNr, table: Table) -> (Range<u64>, u32) {
        match table {
            Table::BlockBitmap => (
                bits(self.geometry.group_blocks(group)),
                self.geometry.cluster_shift(),
            ),
            Table::InodeBitmap | Table::Inodes => (self.inode_bits(group), 0),
        }
    }

    /// How many bits of that bitmap are not padding.
    pub(crate) fn bitmap_len(&self, group: GroupNr, table: Table) -> u32 {
        let (span, shift) = self.bitmap_span(group, table);
        to_u32((span.end - span.start).div_ceil(1 << shift))
    }

    /// The checksum that the descriptor of `group` should keep of a bitmap that holds `bytes`.
    pub(crate) fn bitmap_csum(&self, group: GroupNr, table: Table, bytes: &[u8]) -> Option<u32> {
        let geometry = &self.geometry;
        if geometry.has_computed_layout() {
            return Some(
                self.checksums
                    .bitmap(self.table_blocks(self.tables(group), table).start, bytes),
            );
        }
        let whole_group = match table {
            Table::BlockBitmap => geometry.blocks_per_group() >> geometry.cluster_shift(),
            Table::InodeBitmap | Table::Inodes => geometry.inodes_per_group(),
        };
        let mask = if geometry.descriptor_size() > Descriptor::PLAIN_SIZE {
            u32::MAX
        } else {
            0xffff
        };
        Some(
            self.csums
                .bitmap(&bytes[..whole_group.div_ceil(8) as usize])?
                & mask,
        )
    }

    /// The checksums that it does keep, in the order of [`Table::BITMAPS`].
    pub(crate) fn stored_bitmap_csums(&self, group: GroupNr) -> [u32; 2] {
        let descriptor = self.descriptor(group);
        match self.geometry.has_computed_layout() {
            true => [
                descriptor.block_bitmap_checksum(),
                descriptor.inode_bitmap_checksum(),
            ],
            false => descriptor.ext4_bitmap_csums(),
        }
    }

    pub(crate) fn bitmap_csum_verify(&self, group: GroupNr, table: Table, bytes: &[u8]) -> bool {
        self.bitmap_csum(group, table, bytes)
            .is_none_or(|right| right == self.stored_bitmap_csums(group)[table as usize])
    }

    /// The backup that starts at `start`. It has no blocks if there is none.
    pub(crate) fn backup_at(&self, start: BlockNr) -> Backup {
        let (geometry, group) = (&self.geometry, self.geometry.group_of(start));
        if geometry.has_computed_layout() {
            return Backup {
                blocks: one(start),
                has_superblock: true,
                first_index: 0,
            };
        }
        let has_superblock = geometry.has_superblock(group);
        let (first_index, len) = match geometry.meta_descriptors_in(group) {
            Some((index, block)) => (index, (block != geometry.descriptor_block(index)).into()),
            None => (0, geometry.descriptors_after_superblock(group)),
        };
        Backup {
            blocks: BlockRange::at(start, u64::from(has_superblock) + len),
            has_superblock,
            first_index,
        }
    }

    /// Every backup, in order.
    pub(crate) fn backups(&self) -> Box<dyn Iterator<Item = Backup> + '_> {
        let geometry = &self.geometry;
        if geometry.has_computed_layout() {
            return Box::new(
                geometry
                    .backup_superblocks()
                    .map(|start| self.backup_at(start)),
            );
        }
        let starts = geometry
            .groups()
            .skip(1)
            .map(|group| geometry.group_blocks(group).start);
        Box::new(
            starts
                .map(|start| self.backup_at(start))
                .filter(|backup| !backup.blocks.is_empty()),
        )
    }

    /// The primary descriptors that `backup` should hold.
    pub(crate) fn descriptors_for(&self, backup: &Backup) -> &[u8] {
        let size = self.block_size();
        &self.descriptors[backup.first_index as usize * size..]
            [..to_index(backup.descriptor_blocks().len()) * size]
    }
}

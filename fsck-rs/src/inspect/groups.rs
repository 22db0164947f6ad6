//! What the descriptors and the bitmaps say.

use rext3_format::{BlockRange, GroupNr, GroupTables, InodeNr, bitmap};

use super::{Flaw, Inspector};
use crate::bitset::{self, BitSet, bits};
use crate::volume::Table;

impl Inspector<'_> {
    /// Where the bitmaps and the inode table of `group` lie.
    pub fn tables(&self, group: GroupNr) -> GroupTables {
        self.volume.tables(group)
    }

    /// The free blocks and the free inodes, as the descriptors count them.
    pub fn free(&self) -> (u64, u64) {
        let descriptors = self
            .geometry()
            .groups()
            .map(|group| self.volume.descriptor(group));
        descriptors.fold((0, 0), |(blocks, inodes), descriptor| {
            (
                blocks + (u64::from(descriptor.free_blocks()) << self.geometry().cluster_shift()),
                inodes + u64::from(descriptor.free_inodes()),
            )
        })
    }

    /// The bitmap, unless it has never been written.
    fn bitmap(&self, group: GroupNr, table: Table) -> Result<Option<Vec<u8>>, Flaw> {
        let Some(block) = self.volume.written(group, table).iter().next() else {
            return Ok(None);
        };
        let bytes = self.read_block(block)?;
        match self.volume.bitmap_csum_verify(group, table, &bytes) {
            true => Ok(Some(bytes)),
            false => Err(Flaw::Bitmap(group)),
        }
    }

    /// The runs of blocks that `group` has in `range`, and that are marked free.
    pub fn free_in(&self, group: GroupNr, range: BlockRange) -> Result<Vec<BlockRange>, Flaw> {
        let (blocks, shift) = (
            self.geometry().group_blocks(group),
            self.geometry().cluster_shift(),
        );
        let range = bits(range.intersect(blocks));
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let Some(bytes) = self.bitmap(group, Table::BlockBitmap)? else {
            return Ok(self.volume.fixed.gaps(range).map(bitset::blocks).collect());
        };
        let (mut used, len, mut next) = (
            BitSet::default(),
            self.volume.bitmap_len(group, Table::BlockBitmap),
            0,
        );
        while next < len {
            let free = bitmap::first_free(&bytes, next..len).unwrap_or(len);
            let at = |bit: u32| blocks.start.0 + (u64::from(bit) << shift);
            used.insert(at(next)..at(free));
            next = (free..len)
                .find(|bit| bitmap::is_set(&bytes, *bit))
                .unwrap_or(len);
        }
        Ok(used.gaps(range).map(bitset::blocks).collect())
    }

    /// The inodes of `group` that are marked in use, but for the reserved ones that are no file.
    pub fn files_in(&self, group: GroupNr) -> Result<Vec<InodeNr>, Flaw> {
        let (geometry, Some(bytes)) = (self.geometry(), self.bitmap(group, Table::InodeBitmap)?)
        else {
            return Ok(Vec::new());
        };
        let marked =
            (0..geometry.inodes_per_group()).filter(|index| bitmap::is_set(&bytes, *index));
        let is_file = |number: &InodeNr| {
            geometry.is_nameable(*number)
                || Some(*number) == self.journal()
                || self.volume.is_system_file(*number)
        };
        Ok(marked
            .map(|index| geometry.inode_at(group, index))
            .filter(is_file)
            .collect())
    }

    /// The blocks on the bad-block list.
    pub fn bad_blocks(&self) -> impl Iterator<Item = BlockRange> {
        self.volume
            .bad_blocks
            .runs(bitset::EVERYWHERE)
            .map(bitset::blocks)
    }
}

//! Where the superblock, the descriptors and their backups lie.
//!
//! Usually all the descriptors follow the superblock, and each backup of it. With `meta_bg`, only
//! the first blocks of them do. Each later one lies in the first of the groups that it describes,
//! and has backups in the second and the last.

use crate::{to_usize, BlockNr, BlockRange, Flavour, Geometry, GroupNr, Superblock};

impl Geometry {
    /// The block that holds the primary superblock, and its offset there.
    pub fn superblock_place(&self) -> (BlockNr, usize) {
        match self.block_size() {
            1024 => (BlockNr(1), 0),
            _ => (BlockNr(0), Superblock::OFFSET),
        }
    }

    /// How many blocks the descriptors take.
    pub fn descriptor_block_count(&self) -> u32 {
        self.group_count()
            .div_ceil(self.descriptors_per_block().get())
    }

    /// The blocks of descriptors that follow the primary superblock.
    pub fn descriptor_blocks(&self) -> BlockRange {
        let len = self
            .first_meta_bg
            .unwrap_or_else(|| self.descriptor_block_count());
        BlockRange::at(self.superblock_place().0.plus(1), len.into())
    }

    /// The blocks after those that are kept for the descriptors to grow into.
    pub fn reserved_gdt_blocks(&self) -> BlockRange {
        let len = self
            .first_meta_bg
            .map_or(self.reserved_descriptor_blocks, |_| 0);
        BlockRange::at(self.descriptor_blocks().end, len.into())
    }

    /// Where block number `index` of the primary descriptors lies.
    pub fn descriptor_block(&self, index: u32) -> BlockNr {
        let first = GroupNr(index.saturating_mul(self.descriptors_per_block().get()));
        let following = self.descriptor_blocks().start.plus(index.into());
        self.meta_descriptors_in(first)
            .map_or(following, |(_, block)| block)
    }

    /// The block that holds the descriptor of `group`, and its offset there.
    pub fn descriptor_place(&self, group: GroupNr) -> (BlockNr, usize) {
        let per_block = self.descriptors_per_block();
        let offset = (group.0 % per_block).saturating_mul(self.descriptor_size());
        (self.descriptor_block(group.0 / per_block), to_usize(offset))
    }

    /// With `meta_bg`: which block of the descriptors `group` holds, or holds a backup of, and where.
    pub fn meta_descriptors_in(&self, group: GroupNr) -> Option<(u32, BlockNr)> {
        let (index, per_block) = (self.meta_group_of(group)?, self.descriptors_per_block());
        let is_chosen = [0, 1, per_block.get().saturating_sub(1)].contains(&(group.0 % per_block));
        let block = self
            .group_blocks(group)
            .start
            .plus(self.superblock_len(group));
        is_chosen.then_some((index, block))
    }

    /// The block of descriptors that has that of `group`, if it lies among its own groups.
    fn meta_group_of(&self, group: GroupNr) -> Option<u32> {
        let index = group.0 / self.descriptors_per_block();
        (index >= self.first_meta_bg?).then_some(index)
    }

    /// Whether `group` starts with the superblock or a backup, unless a zone's tables run over it.
    pub fn has_superblock(&self, group: GroupNr) -> bool {
        // A power of a prime divides every higher power of it, and nothing else does.
        let is_power = |highest: u32| highest.checked_rem(group.0) == Some(0);
        match self.backup_groups {
            _ if group.0 == 0 => true,
            Some(groups) => groups.contains(&group.0),
            None => {
                !self.sparse_backups
                    || [3u32.pow(20), 5u32.pow(13), 7u32.pow(11)]
                        .into_iter()
                        .any(is_power)
            }
        }
    }

    /// The blocks of `group` up to the end of its superblock.
    fn superblock_len(&self, group: GroupNr) -> u64 {
        match group.0 {
            0 => self.superblock_place().0.plus(1).since(self.blocks().start),
            _ => self.has_superblock(group).into(),
        }
    }

    /// How many blocks of descriptors follow the superblock in `group`, from the first on.
    pub fn descriptors_after_superblock(&self, group: GroupNr) -> u64 {
        let has_table = self.has_superblock(group)
            && self.meta_group_of(group).is_none()
            && (group.0 == 0 || self.flavour() == Flavour::Plain);
        if has_table {
            self.descriptor_blocks().len()
        } else {
            0
        }
    }

    /// How many blocks at the start of `group` its copy of the superblock and descriptors takes,
    /// unless the zone's tables run over them.
    pub(crate) fn superblock_copy_len(&self, group: GroupNr) -> u64 {
        let descriptors = match self.descriptors_after_superblock(group) {
            0 => self.meta_descriptors_in(group).is_some().into(),
            len => len.saturating_add(self.reserved_gdt_blocks().len()),
        };
        self.superblock_len(group).saturating_add(descriptors)
    }
}

//! Writes descriptors, bitmaps and backups.

use rext3_device::crc32c;
use rext3_format::repair_log::ANCHOR;
use rext3_format::{
    BlockNr, Descriptor, Ext4GroupFlags, GroupFlags, GroupNr, Incompat, InodeNr, RoCompat, State,
    bitmap, to_u16,
};

use super::Editor;
use crate::volume::Table;

impl Editor<'_> {
    pub(crate) fn edit_descriptor(
        &mut self,
        group: GroupNr,
        edit: impl FnOnce(&mut Descriptor<&mut [u8]>),
    ) {
        let (bytes, volume) = (self.descriptor_bytes(group), &mut self.volume);
        let mut descriptor = Descriptor(&mut volume.descriptors[bytes]);
        edit(&mut descriptor);
        volume.checksums.descriptor_csum_set(group, &mut descriptor);
        if let Some(sum) = volume.csums.descriptor(group, descriptor.0) {
            sum.store(descriptor.0);
        }
        let (block, offset) = volume.geometry.descriptor_place(group);
        self.overlay.write(
            volume.geometry.byte_offset(block) + offset as u64,
            descriptor.0,
        );
    }

    /// Only for a volume whose layout is not computed.
    pub(crate) fn place_table(&mut self, group: GroupNr, table: Table, start: BlockNr) {
        let mut tables = self.tables(group);
        *match table {
            Table::BlockBitmap => &mut tables.block_bitmap,
            Table::InodeBitmap => &mut tables.inode_bitmap,
            Table::Inodes => &mut tables.inode_table,
        } = start;
        self.edit_descriptor(group, |descriptor| descriptor.set_ext4_tables(tables));
    }

    pub(crate) fn write_bitmap(&mut self, group: GroupNr, table: Table, bytes: &[u8]) {
        self.write_block(self.table_blocks(self.tables(group), table).start, bytes);
        let (mut csums, csum) = (
            self.stored_bitmap_csums(group),
            self.bitmap_csum(group, table, bytes),
        );
        csums[table as usize] = csum.unwrap_or(csums[table as usize]);
        let (geometry, is_of_blocks, mark) = (
            self.geometry,
            table == Table::BlockBitmap,
            self.high_water(group),
        );
        self.edit_descriptor(group, |descriptor| {
            if geometry.has_computed_layout() {
                let flag = if is_of_blocks {
                    GroupFlags::BLOCK_BITMAP_WRITTEN
                } else {
                    GroupFlags::INODE_BITMAP_WRITTEN
                };
                descriptor.set_flags(descriptor.flags().with(flag));
                descriptor.set_block_bitmap_checksum(csums[0]);
                descriptor.set_inode_bitmap_checksum(csums[1]);
            } else if geometry.has_lazy_tables() {
                let flag = if is_of_blocks {
                    Ext4GroupFlags::BLOCK_UNINIT
                } else {
                    Ext4GroupFlags::INODE_UNINIT
                };
                descriptor.set_ext4_flags(descriptor.ext4_flags().without(flag));
                descriptor.set_itable_unused(to_u16((geometry.inodes_per_group() - mark).into()));
                descriptor.set_ext4_bitmap_csums(csums);
            }
        });
    }

    /// Says that the first `inodes` of `group` may have been used, and no others.
    pub(crate) fn set_high_water(&mut self, group: GroupNr, inodes: u32) {
        let geometry = self.geometry;
        if geometry.has_computed_layout() {
            let blocks = to_u16(inodes.div_ceil(geometry.inodes_per_block()).into());
            return self.edit_descriptor(group, |descriptor| descriptor.set_high_water(blocks));
        }
        // On ext4, one flag stands for both the bitmap and the table.
        if inodes > 0 && self.written(group, Table::InodeBitmap).is_empty() {
            let mut empty = vec![0; self.block_size()];
            bitmap::pad(&mut empty, geometry.inodes_per_group());
            self.write_bitmap(group, Table::InodeBitmap, &empty);
        }
        let unused = to_u16((geometry.inodes_per_group() - inodes).into());
        self.edit_descriptor(group, |descriptor| descriptor.set_itable_unused(unused));
    }

    /// Raises the high-water mark to `inodes`, and clears what it passes over.
    pub(super) fn extend_table(&mut self, group: GroupNr, inodes: u32) {
        let (size, old) = (
            u64::from(self.geometry.inode_size()),
            self.high_water(group),
        );
        self.set_high_water(group, inodes);
        let start =
            self.geometry.byte_offset(self.tables(group).inode_table) + u64::from(old) * size;
        self.overlay.write(
            start,
            &vec![0; (self.high_water(group) - old) as usize * self.geometry.inode_size() as usize],
        );
    }

    /// Writes the backup that starts at `start` anew.
    pub(crate) fn write_backup(&self, start: BlockNr) {
        let backup = self.backup_at(start);
        self.write_block(
            backup.descriptor_blocks().start,
            self.descriptors_for(&backup),
        );
        if !backup.has_superblock {
            return;
        }
        let mut copy = self.superblock.clone();
        copy.set_block_group_nr(to_u16(self.geometry.group_of(start).0.into()));
        copy.set_incompat(copy.incompat().without(Incompat::RECOVER));
        copy.set_ro_compat(copy.ro_compat().without(RoCompat::ORPHAN_PRESENT));
        copy.set_last_orphan(InodeNr::NONE);
        // As mke2fs leaves them, so that whoever uses one checks the volume.
        copy.set_state(State(0));
        copy.0[ANCHOR].fill(0);
        copy.csum_set(crc32c);
        copy.0.resize(self.block_size(), 0);
        self.write_block(start, &copy.0);
    }
}

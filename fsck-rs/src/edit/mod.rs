//! Writes single objects into an overlay, each with its checksum. Nothing here decides anything.

mod inode;
mod map;

use std::ops::Deref;

use rext3_device::crc32c;
use rext3_format::repair_log::ANCHOR;
use rext3_format::{
    BlockNr, Descriptor, Features, Geometry, GroupFlags, GroupNr, Incompat, Inode, InodeNr, State,
    Superblock, Tag, to_u16,
};

use crate::disk::Overlay;
use crate::volume::{OwnedInode, OwnedSuperblock, Table, Volume};

/// Features need revision 1, which spells out what revision 0 implies.
pub(crate) fn make_revision_1(superblock: &mut OwnedSuperblock) {
    if superblock.revision() == 0 {
        superblock.set_revision(1);
        superblock.set_first_inode(InodeNr::FIRST_ORDINARY);
        superblock.set_inode_size(to_u16(Inode::BASE_SIZE.into()));
    }
}

/// A volume that can be changed, in memory. It is read as the [`Volume`] that it derefs to.
pub(crate) struct Editor<'a> {
    volume: Volume<'a>,
    pub(crate) overlay: &'a Overlay<'a>,
}

impl<'a> Deref for Editor<'a> {
    type Target = Volume<'a>;

    fn deref(&self) -> &Volume<'a> {
        &self.volume
    }
}

impl<'a> Editor<'a> {
    pub(crate) fn new(
        overlay: &'a Overlay<'a>,
        superblock: OwnedSuperblock,
        geometry: Geometry,
    ) -> Self {
        Self {
            volume: Volume::new(overlay, superblock, geometry),
            overlay,
        }
    }

    /// An editor of `volume`, whose changes go to a `scratch` overlay of its disk.
    pub(crate) fn on(volume: &Volume, scratch: &'a Overlay<'a>) -> Self {
        Self {
            volume: volume.on(scratch),
            overlay: scratch,
        }
    }

    pub(crate) fn settle_layout(&mut self) {
        self.volume.settle_layout();
    }

    /// Writes the superblock, and any descriptors, to the backup that starts at `start`.
    pub(crate) fn write_backup(&self, start: BlockNr) {
        let mut copy = self.superblock.clone();
        copy.set_block_group_nr(to_u16(self.geometry.group_of(start).0.into()));
        copy.set_incompat(copy.incompat().without(Incompat::RECOVER));
        copy.set_last_orphan(InodeNr::NONE);
        // As mke2fs leaves them, so that whoever uses one checks the volume.
        copy.set_state(State(0));
        copy.0[ANCHOR].fill(0);
        copy.csum_set(crc32c);
        copy.0.resize(self.block_size(), 0);
        self.write_block(start, &copy.0);
        if self.backup_blocks(start).len() > 1 {
            self.write_block(start.plus(1), &self.descriptors);
        }
    }

    /// Sets the feature that allows a bad-block list. It goes into the sound backups too, or the
    /// volume would lose it to a restore.
    pub(crate) fn allow_bad_blocks(&mut self) {
        if self.may_list_bad_blocks() {
            return;
        }
        let allow = |superblock: &mut OwnedSuperblock| {
            superblock.set_rext3_compat(superblock.rext3_compat() | Features::REXT3_BAD_BLOCKS);
        };
        self.edit_superblock(allow);
        for start in self.geometry.backup_superblocks() {
            let mut copy = Superblock(self.read_block(start));
            if copy.checksum_seed() == self.superblock.checksum_seed() && copy.csum_verify(crc32c) {
                allow(&mut copy);
                copy.csum_set(crc32c);
                self.write_block(start, &copy.0);
            }
        }
    }

    pub(crate) fn edit_superblock(&mut self, edit: impl FnOnce(&mut OwnedSuperblock)) {
        edit(&mut self.volume.superblock);
        self.volume.superblock.csum_set(crc32c);
        self.volume.geometry = Geometry::of(&self.superblock).unwrap_or(self.geometry);
        self.overlay
            .write(Superblock::OFFSET as u64, &self.superblock.0);
    }

    pub(crate) fn edit_descriptor(
        &mut self,
        group: GroupNr,
        edit: impl FnOnce(&mut Descriptor<&mut [u8]>),
    ) {
        let bytes = self.descriptor_bytes(group);
        let volume = &mut self.volume;
        let mut descriptor = Descriptor(&mut volume.descriptors[bytes]);
        edit(&mut descriptor);
        volume.checksums.descriptor_csum_set(group, &mut descriptor);
        let (block, offset) = volume.geometry.descriptor_place(group);
        self.overlay.write(
            volume.geometry.byte_offset(block) + offset as u64,
            descriptor.0,
        );
    }

    pub(crate) fn place_table(&mut self, group: GroupNr, table: Table, start: BlockNr) {
        self.edit_descriptor(group, |descriptor| match table {
            Table::BlockBitmap => descriptor.set_block_bitmap(start),
            Table::InodeBitmap => descriptor.set_inode_bitmap(start),
            Table::Inodes => descriptor.set_inode_table(start),
        });
    }

    pub(crate) fn write_bitmap(&mut self, group: GroupNr, table: Table, bytes: &[u8]) {
        let address = self.table_blocks(self.tables(group), table).start;
        self.write_block(address, bytes);
        let checksum = self.checksums.bitmap(address, bytes);
        self.edit_descriptor(group, |descriptor| {
            if table == Table::BlockBitmap {
                descriptor.set_flags(descriptor.flags().with(GroupFlags::BLOCK_BITMAP_WRITTEN));
                descriptor.set_block_bitmap_checksum(checksum);
            } else {
                descriptor.set_flags(descriptor.flags().with(GroupFlags::INODE_BITMAP_WRITTEN));
                descriptor.set_inode_bitmap_checksum(checksum);
            }
        });
    }

    pub(crate) fn write_block(&self, block: BlockNr, bytes: &[u8]) {
        self.overlay.write(self.geometry.byte_offset(block), bytes);
    }

    /// Writes a metadata block, with its tag and checksum where the volume has them.
    pub(crate) fn write_tagged(&self, block: BlockNr, tag: Tag, bytes: &mut [u8]) {
        if self.geometry.has_tags() {
            tag.write(bytes);
            self.checksums.block_csum_set(block, bytes);
        }
        self.write_block(block, bytes);
    }

    /// Writes an inode, with its checksum unless it is blank, raising the high-water mark if it lies above.
    pub(crate) fn write_inode(&mut self, number: InodeNr, mut inode: OwnedInode) {
        let Some(place) = self.geometry.inode_place(number) else {
            return;
        };
        let written = self.written(place.group, Table::Inodes);
        if place.table_block >= written.short_len() {
            for index in written.len()..=u64::from(place.table_block) {
                self.write_block(written.start.plus(index), &vec![0; self.block_size()]);
            }
            self.edit_descriptor(place.group, |descriptor| {
                descriptor.set_high_water(to_u16(place.table_block.into()) + 1)
            });
        }
        if !inode.is_blank() {
            self.checksums.inode_csum_set(number, &mut inode);
        }
        if let Some(offset) = self.inode_offset(number) {
            self.overlay.write(offset, &inode.0);
        }
    }

    pub(crate) fn edit_inode(&mut self, number: InodeNr, edit: impl FnOnce(&mut OwnedInode)) {
        let mut inode = self.inode(number);
        edit(&mut inode);
        self.write_inode(number, inode);
    }
}

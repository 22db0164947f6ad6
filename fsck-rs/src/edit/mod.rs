//! Writes single objects into an overlay, each with its checksum. Nothing here decides anything.

mod extents;
mod groups;
mod inode;
mod map;
mod system;
pub(crate) mod xattr;

pub(crate) use system::{forget_orphan_file, mmp_block};

use std::ops::Deref;

use rext3_device::crc32c;
use rext3_format::{BlockNr, Features, Geometry, Inode, InodeNr, Owner, Superblock, Tag, to_u16};

use crate::disk::Overlay;
use crate::volume::{OwnedInode, OwnedSuperblock, Role, Volume, csum};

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

    /// Sets [`Volume::checks_encoding`].
    pub(crate) fn check_encoding(&mut self, is_wanted: bool) {
        self.volume.checks_encoding = is_wanted;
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
        self.volume.geometry = Geometry::with_ext4(&self.superblock).unwrap_or(self.geometry);
        self.overlay
            .write(Superblock::OFFSET as u64, &self.superblock.0);
    }

    pub(crate) fn write_block(&self, block: BlockNr, bytes: &[u8]) {
        self.overlay.write(self.geometry.byte_offset(block), bytes);
    }

    /// Writes a block that `tag` describes, with that tag and a checksum where the volume has them.
    pub(crate) fn write_tagged(&self, block: BlockNr, tag: Tag, bytes: &mut [u8]) {
        if self.geometry.has_tags() {
            tag.write(bytes);
        }
        self.write_metadata(block, tag.owner, Role::of_tag(tag), bytes);
    }

    /// Writes a block that `owner` has in `role`, with a checksum where the volume has them.
    pub(crate) fn write_metadata(
        &self,
        block: BlockNr,
        owner: Owner,
        role: Role,
        bytes: &mut [u8],
    ) {
        self.csum_set(block, owner, role, bytes);
        self.write_block(block, bytes);
    }

    fn csum_set(&self, block: BlockNr, owner: Owner, role: Role, bytes: &mut [u8]) {
        self.checksums.block_csum_set(block, bytes);
        if let Some(sum) = csum::metadata_sum(self, owner, role, block, bytes) {
            sum.store(bytes);
        }
    }

    /// Writes an inode, with its checksum unless it is blank, raising the high-water mark if it lies above.
    pub(crate) fn write_inode(&mut self, number: InodeNr, mut inode: OwnedInode) {
        let Some(place) = self.geometry.inode_place(number) else {
            return;
        };
        if place.index >= self.high_water(place.group) {
            self.extend_table(place.group, place.index + 1);
        }
        if !inode.is_blank() {
            self.checksums.inode_csum_set(number, &mut inode);
            if let Some(sum) = self.csums.inode(number, &inode.0) {
                sum.store(&mut inode.0);
            }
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

//! Repairs that change one inode, block or field where it lies, and need no room.

use rext3_format::{
    BlockNr, Compat, FileType, Inode, InodeFlags, InodeNr, InodeTime, Mode, RoCompat, Tag, TagKind,
    Timestamp, block_map, xattr,
};

use super::{Repairer, attributes};
use crate::clock;
use crate::finding::{Feature, Finding, InodeField};
use crate::prepare::make_revision_1;
use crate::rules::attributes::Home;
use crate::rules::inode::impossible_flags;
use crate::rules::seal::{self, Seal};
use crate::volume::{OwnedInode, Volume};

/// Leaves an inode as a driver leaves a deleted one.
pub(crate) fn delete(volume: &mut Volume, number: InodeNr) {
    let (flavour, inode_count) = (volume.geometry.flavour(), volume.geometry.inode_count());
    volume.edit_inode(number, |inode| {
        inode.set_links_count(0);
        inode.set_i_size(0);
        inode.set_i_blocks(flavour, 0);
        inode.set_i_block([0; 60]);
        inode.set_file_acl(BlockNr::NONE);
        // A smaller number would read as a link of the orphan list.
        inode.set_dtime((clock::now() as u32).max(inode_count.saturating_add(1)));
    });
}

/// An empty file with one link, owned by root.
pub(super) fn new_inode(volume: &Volume, mode: Mode, generation: u32) -> OwnedInode {
    let mut inode = volume.blank_inode();
    inode.set_mode(mode);
    inode.set_links_count(1);
    inode.set_generation(generation);
    inode.set_extra_isize(Inode::EXTRA_ISIZE);
    for event in InodeTime::ALL {
        inode.set_time(
            event,
            Timestamp {
                seconds: clock::now() as i64,
                nanoseconds: 0,
            },
        );
    }
    inode
}

impl Repairer<'_, '_> {
    pub(super) fn mend_in_place(&mut self, finding: &Finding) {
        let volume = &mut *self.volume;
        match *finding {
            Finding::Unreadable { block, .. } => {
                volume.write_block(block, &volume.read_block(block))
            }
            Finding::HighWaterTooLow { group, right, .. } => {
                volume.edit_descriptor(group, |descriptor| descriptor.set_high_water(right))
            }
            Finding::FeatureMissing(feature) => volume.edit_superblock(|superblock| {
                make_revision_1(superblock);
                match feature {
                    Feature::LargeFile => {
                        superblock.set_ro_compat(superblock.ro_compat().with(RoCompat::LARGE_FILE))
                    }
                    Feature::Attributes => {
                        superblock.set_compat(superblock.compat().with(Compat::EXT_ATTR))
                    }
                }
            }),
            // Reading corrects a single bit, and writing seals.
            Finding::InodeChecksum {
                inode,
                is_one_bit: true,
            } => volume.edit_inode(inode, |_| {}),
            Finding::InodeChecksum { inode, .. } => self.reseal_inode(inode),
            Finding::InodeDestroyed { inode, .. } | Finding::ReservedInode { inode } => {
                volume.write_inode(inode, volume.blank_inode())
            }
            Finding::WrongType {
                inode,
                mode,
                evident,
            } => volume.edit_inode(inode, |slot| {
                let fallback = if evident == FileType::Directory {
                    0o700
                } else {
                    0o600
                };
                slot.set_mode(Mode::new(evident, if mode == 0 { fallback } else { mode }));
            }),
            Finding::NamedWithoutLinks { inode } => volume.edit_inode(inode, |slot| {
                slot.set_links_count(1);
                slot.set_dtime(0);
            }),
            Finding::HalfDeleted { inode } => delete(volume, inode),
            Finding::InodeField { inode, field } => mend_field(volume, inode, field),
            Finding::BlockChecksum { block, .. } => self.reseal(block),
            _ => {}
        }
    }

    /// A pointer that may be wrong must not lead to a free block: that would bring back deleted data.
    fn is_free(&self, block: BlockNr) -> bool {
        let (geometry, survey) = (&self.volume.geometry, &self.case.survey);
        geometry.blocks().contains(block)
            && survey.trusts_bitmap(geometry, block)
            && !survey.marked.contains(block.0)
    }

    /// Any field may be wrong, so it must give neither data nor powers that may not be its own.
    fn reseal_inode(&mut self, number: InodeNr) {
        const SET_ID: u16 = 0o6000;
        let mut inode = self.volume.inode(number);
        if inode.mode().file_type() == Some(FileType::Regular) {
            inode.set_mode(Mode(inode.mode().0 & !SET_ID));
            // The tags of indirect blocks speak for the other pointers.
            let mut pointers = inode.pointers();
            for pointer in &mut pointers[..block_map::DIRECT_POINTERS] {
                if self.is_free(*pointer) {
                    *pointer = BlockNr::NONE;
                }
            }
            inode.set_pointers(&pointers);
        }
        self.volume.write_inode(number, inode);
    }

    fn reseal(&mut self, block: BlockNr) {
        let volume = &*self.volume;
        let mut bytes = volume.read_block(block);
        let is_broken = seal::check_block(volume, block, &mut bytes) == Seal::Broken;
        let Some(tag) = Tag::read(&bytes) else { return };
        if is_broken && tag.kind == TagKind::Indirect {
            for slot in 0..volume.geometry.map_shape().fanout() as usize {
                if self.is_free(block_map::pointer(&bytes, slot)) {
                    block_map::set_pointer(&mut bytes, slot, BlockNr::NONE);
                }
            }
        }
        volume.write_tagged(block, tag, &mut bytes);
    }
}

fn mend_field(volume: &mut Volume, number: InodeNr, field: InodeField) {
    let mut inode = volume.inode(number);
    match field {
        InodeField::DeletionTime => inode.set_dtime(0),
        InodeField::Flags => inode.set_flags(InodeFlags::without(
            inode.flags(),
            impossible_flags(volume, &inode),
        )),
        InodeField::ExtraSize => inode.set_extra_isize(Inode::EXTRA_ISIZE),
        InodeField::Unused => {
            inode.set_file_acl_high(0);
            if !volume.is_rext3() {
                inode.set_parent_hint(InodeNr::NONE);
                inode.set_i_blocks_high(0);
            }
        }
        InodeField::Attributes => {
            if let Some(area) = xattr::inode_area(&inode) {
                attributes::repack(&mut inode.0[area], Home::Inode);
            }
        }
    }
    volume.write_inode(number, inode);
}

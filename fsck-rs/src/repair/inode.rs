//! Repairs that change one inode, block or field where it lies, and need no room.

use rext3_format::ext4::extent::{Entry, Extent, Node};
use rext3_format::{
    BlockNr, BlockRange, Compat, FileType, Incompat, Inode, InodeFlags, InodeNr, Mapping, Mode,
    OptionalFeature, Owner, RoCompat, Tag, block_map, to_index, xattr,
};

use super::Repairer;
use crate::edit::xattr::repack;
use crate::edit::{Editor, make_revision_1};
use crate::finding::{Feature, Finding, InodeField};
use crate::rules::flags::right_flags;
use crate::volume::csum::{self, Csum};
use crate::volume::xattr::Home;
use crate::volume::{OwnedInode, Role};

impl Repairer<'_, '_> {
    pub(super) fn fix_in_place(&mut self, finding: &Finding) {
        let volume = &mut *self.volume;
        match *finding {
            Finding::Unreadable { block, .. } => {
                volume.write_block(block, &volume.read_block(block))
            }
            Finding::HighWaterTooLow { group, right, .. } => volume.set_high_water(group, right),
            Finding::FeatureMissing(Feature::BadBlocks) => volume.allow_bad_blocks(),
            Finding::FeatureMissing(feature) => volume.edit_superblock(|superblock| {
                make_revision_1(superblock);
                match feature {
                    Feature::LargeFile => {
                        superblock.set_ro_compat(superblock.ro_compat().with(RoCompat::LARGE_FILE))
                    }
                    Feature::BadBlocks => {}
                    Feature::Extents => superblock.enable(OptionalFeature::Extent),
                    Feature::InlineData => superblock.enable(OptionalFeature::InlineData),
                    Feature::Encrypt => {
                        superblock.set_incompat(superblock.incompat().with(Incompat::ENCRYPT))
                    }
                    Feature::ValueInodes => {
                        superblock.set_incompat(superblock.incompat().with(Incompat::EA_INODE))
                    }
                    Feature::Verity => {
                        superblock.set_ro_compat(superblock.ro_compat().with(RoCompat::VERITY))
                    }
                    Feature::Attributes => {
                        superblock.set_compat(superblock.compat().with(Compat::EXT_ATTR))
                    }
                }
            }),
            // Reading corrects a single bit, and writing sets the checksum.
            Finding::InodeChecksum {
                inode,
                is_one_bit: true,
            } => volume.edit_inode(inode, |_| {}),
            Finding::InodeChecksum { inode, .. } => self.accept_inode(inode),
            Finding::ReservedInode {
                inode: InodeNr::BAD_BLOCKS,
            } => self.reset_bad_block_inode(),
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
            Finding::HalfDeleted { inode } => volume.delete(inode),
            Finding::InodeField { inode, field } => fix_field(volume, inode, field),
            Finding::BlockChecksum {
                inode, block, role, ..
            } => self.accept_block(inode, role, block),
            _ => {}
        }
    }

    /// Keeps the list if it holds together: it is all that stands between the volume and those blocks.
    fn reset_bad_block_inode(&mut self) {
        let (volume, number) = (&mut *self.volume, InodeNr::BAD_BLOCKS);
        let (list, mut inode) = (volume.bad_block_list(), volume.blank_inode());
        if list.is_whole && !list.extents.is_empty() && volume.may_list_bad_blocks() {
            inode.set_generation(list.owner.generation);
            inode.set_i_size(list.end().0 << volume.geometry.block_shift());
            volume.write_map(&list, inode);
        } else {
            volume.write_inode(number, inode);
        }
    }

    /// A pointer that may be wrong must not lead to a free block: that would bring back deleted data.
    fn is_free(&self, block: BlockNr) -> bool {
        let (geometry, survey) = (&self.volume.geometry, &self.case.survey);
        geometry.blocks().contains(block)
            && survey.trusts_bitmap(geometry, block)
            && !survey.bitmap_blocks.contains(block.0)
    }

    /// `inode` with the generation that one of its blocks is tagged with, if that makes its checksum right.
    fn with_generation_of_tags(&self, number: InodeNr, inode: &OwnedInode) -> Option<OwnedInode> {
        let volume = &*self.volume;
        let blocks = match volume.mapping(inode, FileType::Regular) {
            Mapping::Extents(root) => Node(root).indexes().map(|index| index.child).collect(),
            _ => inode.pointers().to_vec(),
        };
        let blocks = blocks.into_iter().chain([inode.file_acl()]);
        let tags = blocks
            .filter(|block| volume.geometry.has_tags() && volume.may_hold_metadata(*block))
            .filter_map(|block| Tag::read(&volume.read_block(block)));
        tags.map(|tag| {
            let mut candidate = inode.clone();
            candidate.set_generation(tag.owner.generation);
            candidate
        })
        .find(|candidate| volume.checksums.inode_csum_verify(number, candidate))
    }

    /// Any field may be wrong, so it must give neither data nor powers that may not be its own.
    fn accept_inode(&mut self, number: InodeNr) {
        const SET_ID: u16 = 0o6000;
        let mut inode = self.volume.inode(number);
        if let Some(proven) = self.with_generation_of_tags(number, &inode) {
            return self.volume.write_inode(number, proven);
        }
        // Nor must it change the volume's format.
        for (flag, feature) in [
            (InodeFlags::EXTENTS, Incompat::EXTENTS),
            (InodeFlags::INLINE_DATA, Incompat::INLINE_DATA),
        ] {
            if self.volume.geometry.has_tags() && !self.volume.geometry.has(feature) {
                inode.set_flags(inode.flags().without(flag));
            }
        }
        if inode.mode().file_type() == Some(FileType::Regular) {
            inode.set_mode(Mode(inode.mode().0 & !SET_ID));
            // The tags of indirect blocks speak for the other pointers.
            match self.volume.mapping(&inode, FileType::Regular) {
                Mapping::Indirect(mut pointers) => {
                    for pointer in &mut pointers[..block_map::DIRECT_POINTERS] {
                        if self.is_free(*pointer) {
                            *pointer = BlockNr::NONE;
                        }
                    }
                    inode.set_pointers(&pointers);
                }
                Mapping::Extents(mut root) => {
                    self.cut_at_free_blocks(&mut root);
                    inode.set_i_block(root);
                }
                _ => {}
            }
        }
        self.volume.write_inode(number, inode);
    }

    fn accept_block(&mut self, inode: InodeNr, role: Role, block: BlockNr) {
        let volume = &*self.volume;
        let mut bytes = volume.read_block(block);
        let owner = Owner {
            inode,
            generation: volume.inode(inode).generation(),
        };
        let is_broken =
            csum::check_metadata(volume, owner, role, block, &mut bytes) == Csum::Invalid;
        if is_broken && matches!(role, Role::Indirect(_)) {
            for slot in 0..to_index(volume.geometry.map_shape().fanout()) {
                if self.is_free(block_map::pointer(&bytes, slot)) {
                    block_map::set_pointer(&mut bytes, slot, BlockNr::NONE);
                }
            }
        }
        if is_broken && role == Role::ExtentNode(0) {
            self.cut_at_free_blocks(volume.geometry.body_mut(&mut bytes));
        }
        volume.write_metadata(block, owner, role, &mut bytes);
    }

    /// On rext3, ends each extent of a leaf that may be wrong where it reaches a free block.
    fn cut_at_free_blocks(&self, leaf: &mut [u8]) {
        let mut leaf = Node(leaf);
        if !self.volume.geometry.has_tags() || !leaf.is_sound() || leaf.depth() > 0 {
            return;
        }
        let cut = |extent: Extent| {
            let end = extent
                .blocks
                .iter()
                .find(|block| self.is_free(*block))
                .unwrap_or(extent.blocks.end);
            (end > extent.blocks.start).then(|| {
                extent
                    .part(BlockRange {
                        end,
                        ..extent.blocks
                    })
                    .into()
            })
        };
        let kept: Vec<Entry> = leaf.extents().filter_map(cut).collect();
        leaf.splice(0..leaf.count().into(), &kept);
    }
}

fn fix_field(volume: &mut Editor, number: InodeNr, field: InodeField) {
    let mut inode = volume.inode(number);
    match field {
        InodeField::DeletionTime => inode.set_dtime(0),
        InodeField::Flags => inode.set_flags(right_flags(volume, &inode)),
        InodeField::ExtraSize => inode.set_extra_isize(Inode::EXTRA_ISIZE),
        InodeField::Unused => {
            if !volume.geometry.has(Incompat::BIT64) {
                inode.set_file_acl_high(0);
            }
            if !volume.geometry.has_parent_hints() {
                inode.set_parent_hint(InodeNr::NONE);
            }
            if !volume.geometry.has_wide_i_blocks() {
                inode.set_i_blocks_high(0);
            }
        }
        InodeField::Attributes => {
            if let Some(area) = xattr::inode_area(&inode) {
                repack(volume, &mut inode.0[area], Home::Inode, |_| true);
            }
        }
    }
    volume.write_inode(number, inode);
}

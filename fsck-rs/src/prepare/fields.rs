//! The fields of the superblock that the geometry does not vouch for.

use rext3_format::hash::HashKind;
use rext3_format::journal::{self, JournalSuperblock};
use rext3_format::{Compat, FileType, Incompat, Inode, InodeNr};

use crate::edit::{Editor, make_revision_1};
use crate::finding::{Finding, SuperblockField};
use crate::rules::resize;
use crate::volume::Volume;

pub(super) fn check(volume: &Volume) -> Vec<Finding> {
    let (superblock, geometry) = (&volume.superblock, &volume.geometry);
    let most_reserved = if !volume.geometry.has_ext2_history() {
        superblock.block_count()
    } else {
        superblock.block_count() / 2
    };
    let most_descriptors = if resize::is_expected(volume) {
        geometry.block_size() / 4
    } else {
        0
    };
    let spare = geometry.inode_size() - Inode::BASE_SIZE;
    let extra_sizes = [superblock.min_extra_isize(), superblock.want_extra_isize()];
    let is_journal_wrong = if superblock.compat().contains(Compat::HAS_JOURNAL) {
        !volume.has_external_journal()
            && (volume.journal_inode().is_none()
                || is_journal_misnumbered(volume)
                || superblock.journal_uuid() != [0; 16]
                || superblock.journal_device() != 0)
    } else {
        superblock.journal_inode() != InodeNr::NONE
            || superblock.journal_uuid() != [0; 16]
            || superblock.incompat().contains(Incompat::RECOVER)
    };
    let faults = [
        (
            SuperblockField::Revision,
            superblock.revision() == 0 && !superblock.features().is_empty(),
        ),
        (
            SuperblockField::ReservedBlocks,
            superblock.reserved_blocks() > most_reserved,
        ),
        (
            SuperblockField::ReservedDescriptors,
            !volume.geometry.has_computed_layout()
                && geometry.reserved_gdt_blocks().len() > u64::from(most_descriptors),
        ),
        (
            SuperblockField::ExtraInodeSize,
            spare > 0
                && extra_sizes
                    .into_iter()
                    .any(|size| u32::from(size) > spare || size % 4 != 0),
        ),
        (
            SuperblockField::DefaultHash,
            HashKind::from_code(superblock.default_hash()).is_none(),
        ),
        (SuperblockField::Journal, is_journal_wrong),
    ];
    faults
        .into_iter()
        .filter(|(_, is_wrong)| *is_wrong)
        .map(|(field, _)| Finding::SuperblockField(field))
        .collect()
}

/// Whether the superblock names an ordinary file as the journal, though the usual inode holds one.
fn is_journal_misnumbered(volume: &Volume) -> bool {
    volume.journal_inode() != Some(InodeNr::JOURNAL)
        && volume
            .first_block(&volume.inode(InodeNr::JOURNAL), FileType::Regular)
            .is_some_and(|block| {
                JournalSuperblock(volume.read_block(block)).magic().0 == journal::MAGIC
            })
}

pub(super) fn repair(volume: &mut Editor, field: SuperblockField) {
    let journal = volume
        .journal_inode()
        .filter(|_| !is_journal_misnumbered(volume))
        .unwrap_or(InodeNr::JOURNAL);
    volume.edit_superblock(|superblock| match field {
        SuperblockField::Revision => make_revision_1(superblock),
        SuperblockField::ReservedBlocks => {
            superblock.set_reserved_blocks(superblock.block_count() / 20)
        }
        SuperblockField::ReservedDescriptors => superblock.set_reserved_gdt_blocks(0),
        SuperblockField::ExtraInodeSize => {
            superblock.set_min_extra_isize(0);
            superblock.set_want_extra_isize(Inode::EXTRA_ISIZE);
        }
        SuperblockField::DefaultHash => superblock.set_default_hash(HashKind::HalfMd4 as u8),
        SuperblockField::Journal => {
            if superblock.compat().contains(Compat::HAS_JOURNAL)
                || superblock.journal_inode() == InodeNr::JOURNAL
            {
                make_revision_1(superblock);
                superblock.set_compat(superblock.compat().with(Compat::HAS_JOURNAL));
                superblock.set_journal_inode(journal);
            } else {
                superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
                superblock.set_journal_inode(InodeNr::NONE);
            }
            superblock.set_journal_uuid([0; 16]);
            superblock.set_journal_device(0);
        }
    });
}

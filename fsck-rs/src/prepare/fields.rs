//! The fields of the superblock that the geometry does not vouch for.

use rext3_format::ext4::quota::Kind;
use rext3_format::hash::HashKind;
use rext3_format::journal::{self, JournalSuperblock};
use rext3_format::{Compat, FileType, Geometry, Incompat, Inode, InodeNr, RoCompat};

use crate::edit::{Editor, forget_orphan_file, make_revision_1};
use crate::finding::{Finding, SuperblockField};
use crate::rules::resize;
use crate::volume::{OwnedSuperblock, Volume};

pub(super) fn check(volume: &Volume) -> Vec<Finding> {
    let (superblock, geometry) = (&volume.superblock, &volume.geometry);
    let most_reserved = geometry.blocks().end.0 >> u32::from(geometry.has_ext2_history());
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
            superblock.reserved_blocks_64() > most_reserved,
        ),
        (
            SuperblockField::ReservedDescriptors,
            !volume.geometry.has_computed_layout()
                && u32::from(superblock.reserved_gdt_blocks()) > most_descriptors,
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
        .chain(
            ext4_faults(volume)
                .into_iter()
                .filter(|_| geometry.has_ext2_history()),
        )
        .filter(|(_, is_wrong)| *is_wrong)
        .map(|(field, _)| Finding::SuperblockField(field))
        .collect()
}

/// The fields that ext4 added. e2fsck and Linux look at some of them even without their features.
fn ext4_faults(volume: &Volume) -> [(SuperblockField, bool); 9] {
    let (superblock, geometry) = (&volume.superblock, &volume.geometry);
    let (compat, ro_compat, desc_size) = (
        superblock.compat(),
        superblock.ro_compat(),
        superblock.desc_size(),
    );
    let has_csum = geometry.has_ro(RoCompat::METADATA_CSUM);
    let mentions_orphan_file = compat.contains(Compat::ORPHAN_FILE)
        || ro_compat.contains(RoCompat::ORPHAN_PRESENT)
        || superblock.orphan_file_inode() != InodeNr::NONE;
    [
        (
            SuperblockField::ResizeInode,
            compat.contains(Compat::RESIZE_INODE) && geometry.has(Incompat::META_BG),
        ),
        (
            SuperblockField::DescriptorSize,
            desc_size > 1024 || desc_size.count_ones() > 1,
        ),
        (
            SuperblockField::GroupsPerFlex,
            superblock.log_groups_per_flex() > 31,
        ),
        (
            SuperblockField::Checksums,
            if has_csum {
                geometry.has_ro(RoCompat::GDT_CSUM) || superblock.checksum_type() != 1
            } else {
                geometry.has(Incompat::CSUM_SEED)
            },
        ),
        (
            SuperblockField::Quota,
            Kind::ALL
                .into_iter()
                .any(|kind| is_quota_inode_wrong(volume, kind)),
        ),
        (
            SuperblockField::OrphanFile,
            mentions_orphan_file
                && (volume.orphan_file().is_none() || !compat.contains(Compat::HAS_JOURNAL)),
        ),
        (
            SuperblockField::Mmp,
            geometry.has(Incompat::MMP) && volume.mmp_block().is_none(),
        ),
        (
            SuperblockField::Encoding,
            geometry.has(Incompat::CASEFOLD) && superblock.encoding() == 0,
        ),
        (
            SuperblockField::Features,
            has_no_room_inline(geometry)
                || (geometry.has(Incompat::BIT64) && !geometry.has(Incompat::EXTENTS)),
        ),
    ]
}

fn has_no_room_inline(geometry: &Geometry) -> bool {
    geometry.has(Incompat::INLINE_DATA) && geometry.inode_size() == Inode::BASE_SIZE
}

fn is_quota_inode_wrong(volume: &Volume, kind: Kind) -> bool {
    volume.superblock.quota_inode(kind) != InodeNr::NONE && volume.quota_inode(kind).is_none()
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
    let (geometry, wrong_quotas) = (
        volume.geometry,
        Kind::ALL.map(|kind| is_quota_inode_wrong(volume, kind).then_some(kind)),
    );
    let clear = |superblock: &mut OwnedSuperblock, feature| {
        superblock.set_incompat(superblock.incompat().without(feature))
    };
    volume.edit_superblock(|superblock| match field {
        SuperblockField::ResizeInode => {
            superblock.set_compat(superblock.compat().without(Compat::RESIZE_INODE))
        }
        SuperblockField::DescriptorSize => superblock.set_desc_size(0),
        SuperblockField::GroupsPerFlex => {
            superblock.set_log_groups_per_flex(if geometry.has(Incompat::FLEX_BG) {
                4
            } else {
                0
            })
        }
        SuperblockField::Checksums if geometry.has_ro(RoCompat::METADATA_CSUM) => {
            superblock.set_ro_compat(superblock.ro_compat().without(RoCompat::GDT_CSUM));
            superblock.set_checksum_type(1);
        }
        SuperblockField::Checksums => clear(superblock, Incompat::CSUM_SEED),
        SuperblockField::Quota => wrong_quotas
            .into_iter()
            .flatten()
            .for_each(|kind| superblock.set_quota_inode(kind, InodeNr::NONE)),
        SuperblockField::OrphanFile => forget_orphan_file(superblock),
        SuperblockField::Mmp => clear(superblock, Incompat::MMP),
        SuperblockField::Encoding => clear(superblock, Incompat::CASEFOLD),
        SuperblockField::Features if has_no_room_inline(&geometry) => {
            clear(superblock, Incompat::INLINE_DATA)
        }
        SuperblockField::Features => {
            superblock.set_incompat(superblock.incompat().with(Incompat::EXTENTS))
        }
        SuperblockField::Revision => make_revision_1(superblock),
        SuperblockField::ReservedBlocks => {
            superblock.set_reserved_blocks_64(superblock.blocks_count_64() / 20)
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

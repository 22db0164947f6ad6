//! Checks the backups of the superblock and of the descriptors against the primary.

use rext3_device::crc32c;
use rext3_format::{
    BlockNr, BlockRange, Compat, Descriptor, Flavour, Geometry, GroupNr, RoCompat, Superblock,
    SuperblockFlags, SuperblockTime, to_index, to_u32,
};

use crate::bitset::bits;
use crate::volume::{OwnedSuperblock, Volume};

/// Past these bytes, only the first block of each further copy of the descriptors is read. On a
/// very large volume, all of them would be more than the rest of a check reads.
const DESCRIPTOR_BYTES: u64 = 16 << 20;

/// What is wrong with a backup. Of several things, the last counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Defect {
    Descriptors,
    /// It is this volume's, from before a change that a driver or a tool made to the primary alone.
    /// That is no fault, and explains descriptors that differ.
    Stale,
    Superblock,
}

/// The blocks of each backup that a check reads. One on a listed bad block is just one fewer.
pub(crate) fn parts<'a>(volume: &'a Volume) -> impl Iterator<Item = BlockRange> + 'a {
    let backups = volume
        .geometry
        .backup_superblocks()
        .map(|start| volume.backup_blocks(start));
    let usable = backups.filter(|blocks| volume.bad_blocks.first_present(bits(*blocks)).is_none());
    usable.zip(0..).map(|(blocks, before): (BlockRange, u64)| {
        let is_affordable =
            (before * blocks.len()) << volume.geometry.block_shift() < DESCRIPTOR_BYTES;
        if is_affordable {
            blocks
        } else {
            blocks.split_at(2).0
        }
    })
}

/// Checks `block`, which holds `bytes`, of the backup that starts at `start`.
pub(crate) fn check(
    volume: &Volume,
    start: BlockNr,
    block: BlockNr,
    bytes: &[u8],
) -> Option<Defect> {
    let (geometry, primary) = (&volume.geometry, &volume.superblock);
    if volume.is_unreadable(block) {
        return Some(Defect::Superblock);
    }
    if block != start {
        let size = to_index(geometry.descriptor_size().into());
        let first = to_u32((block.since(start) - 1) * (bytes.len() / size) as u64);
        let mut copies = (first..geometry.group_count()).zip(bytes.chunks(size));
        let differs =
            copies.any(|(group, copy)| Descriptor(copy).tables() != volume.tables(GroupNr(group)));
        return differs.then_some(Defect::Descriptors);
    }
    let mut copy = Superblock(bytes[..Superblock::SIZE].to_vec());
    let shape = |of: &Geometry| {
        (
            of.flavour(),
            of.block_size(),
            of.blocks_per_group(),
            of.inodes_per_group(),
            of.inode_size(),
        )
    };
    let is_usable = copy.csum_verify(crc32c)
        && is_same_volume(&copy, primary)
        && Geometry::of(&copy).is_ok_and(|theirs| shape(&theirs) == shape(geometry));
    if !is_usable {
        return Some(Defect::Superblock);
    }
    // A driver records the signedness of the hash in the primary alone. No file depends on it.
    copy.set_flags(primary.flags());
    let is_current =
        (agree(&copy, primary) && copy.uuid() == primary.uuid()) || is_ahead(&copy, primary);
    (!is_current).then_some(Defect::Stale)
}

/// Whether two superblocks were made by the same mkfs. Either mark may have been changed or damaged.
pub(crate) fn is_same_volume(a: &OwnedSuperblock, b: &OwnedSuperblock) -> bool {
    let made = |superblock: &OwnedSuperblock| superblock.time(SuperblockTime::Created);
    let has_same_seed = a.hash_seed() == b.hash_seed() && a.hash_seed() != [0; 16];
    // A UUID is often given again to the volume that replaces another.
    match a.uuid() == b.uuid() {
        true => a.hash_seed() == b.hash_seed() || made(a) == made(b),
        false => has_same_seed && made(a) == made(b),
    }
}

/// Whether two superblocks would have the volume read in the same way.
pub(crate) fn agree(a: &OwnedSuperblock, b: &OwnedSuperblock) -> bool {
    let essence = |superblock: &OwnedSuperblock| {
        // A driver sets these in the primary alone.
        let mut copy = superblock.clone();
        copy.set_ro_compat(copy.ro_compat().with(RoCompat::LARGE_FILE));
        let is_unsigned = copy.flags().contains(SuperblockFlags::UNSIGNED_HASH);
        (
            Geometry::of(&copy),
            (copy.compat().with(Compat::EXT_ATTR), copy.rext3_compat()),
            (copy.journal_inode(), copy.creator_os()),
            (copy.checksum_seed(), copy.hash_seed(), is_unsigned),
        )
    };
    essence(a) == essence(b)
}

/// Whether `backup` is of a growth that the sound `primary` has not had: one that was cut off, or
/// one that a copy of the volume had on this device. The primary alone commits a growth.
pub(crate) fn is_ahead(backup: &OwnedSuperblock, primary: &OwnedSuperblock) -> bool {
    let made_with = |superblock: &OwnedSuperblock| match superblock.grown_from() {
        0 => superblock.block_count(),
        blocks => blocks,
    };
    primary.flavour() == Flavour::Rext3
        && backup.checksum_seed() == primary.checksum_seed()
        && backup.block_count() > primary.block_count()
        && made_with(backup) == made_with(primary)
}

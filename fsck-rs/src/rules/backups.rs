//! Checks the backups of the superblock and of the descriptors against the primary.

use rext3_device::crc32c;
use rext3_format::{
    BlockNr, BlockRange, Compat, Flavour, Geometry, GroupNr, RoCompat, Superblock, SuperblockFlags,
    SuperblockTime,
};

use crate::bitset::bits;
use crate::volume::{Backup, OwnedSuperblock, Volume};

/// Past these bytes, only the superblock of each further backup is read, and the block after it. On
/// a very large volume, all the descriptors would be more than the rest of a check reads.
const DESCRIPTOR_BYTES: u64 = 16 << 20;
/// What the seek to a backup counts for.
const LEAST_COST: u64 = 256 << 10;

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
    let is_usable = |backup: &Backup| {
        volume
            .bad_blocks
            .first_present(bits(backup.blocks))
            .is_none()
    };
    let mut spent = 0;
    volume
        .backups()
        .filter(is_usable)
        .filter_map(move |backup| {
            let is_affordable = spent < DESCRIPTOR_BYTES;
            spent += (backup.blocks.len() << volume.geometry.block_shift()).max(LEAST_COST);
            if is_affordable {
                Some(backup.blocks)
            } else {
                backup.has_superblock.then(|| backup.blocks.split_at(2).0)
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
    let backup = volume.backup_at(start);
    if backup.descriptor_blocks().contains(block) {
        let index = backup.first_index + backup.descriptor_blocks().index_of(block);
        let groups = index * geometry.descriptors_per_block().get()..geometry.group_count();
        let mut copies = groups.zip(bytes.chunks(geometry.descriptor_size() as usize));
        let differs =
            copies.any(|(group, copy)| volume.tables_in(copy) != volume.tables(GroupNr(group)));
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
        && Geometry::with_ext4(&copy).is_ok_and(|theirs| shape(&theirs) == shape(geometry));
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
        copy.set_ro_compat(
            copy.ro_compat()
                .with(RoCompat::LARGE_FILE)
                .with(RoCompat::DIR_NLINK),
        );
        let has_csums = [RoCompat::METADATA_CSUM, RoCompat::GDT_CSUM]
            .into_iter()
            .any(|feature| copy.ro_compat().contains(feature));
        let is_seed = has_csums && !copy.incompat().contains(rext3_format::Incompat::CSUM_SEED);
        let is_unsigned = copy.flags().contains(SuperblockFlags::UNSIGNED_HASH);
        (
            Geometry::with_ext4(&copy),
            (copy.compat().with(Compat::EXT_ATTR), copy.rext3_compat()),
            (copy.journal_inode(), copy.creator_os()),
            (copy.checksum_seed(), copy.hash_seed(), is_unsigned),
            is_seed.then(|| copy.uuid()),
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

//! Finds a backup superblock without relying on the primary.

use rext3_device::{BlockIo, crc32c};
use rext3_format::{
    BlockNr, Compat, Flavour, Geometry, GroupNr, Incompat, Inode, InodeNr, RoCompat, Superblock,
    SuperblockFlags, SuperblockTime,
};

use super::superblock::{Choice, Unusable, assess, read};
use crate::Error;
use crate::disk::{Overlay, Source};
use crate::finding::{Finding, Origin};
use crate::volume::{OwnedSuperblock, Volume};

/// The first groups that have backups.
const GROUPS: [u64; 9] = [1, 3, 5, 7, 9, 25, 27, 49, 81];
/// How far to look everywhere: past group 1 of any volume with blocks of up to 4 KiB.
const FULL_SEARCH: u64 = 129 << 20;

pub(super) struct Backup {
    pub(super) superblock: OwnedSuperblock,
    geometry: Geometry,
    offset: u64,
    /// Whether it may be another volume's, or lie in a file.
    is_doubtful: bool,
}

impl Backup {
    /// This backup as a primary, with what only the old primary can know.
    pub(super) fn replacing(self, old: &OwnedSuperblock, defect: String) -> Choice {
        let Self {
            mut superblock,
            geometry,
            offset,
            is_doubtful,
        } = self;
        superblock.set_block_group_nr(0);
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
        let is_same_volume =
            old.uuid() == superblock.uuid() && geometry.is_nameable(old.last_orphan());
        superblock.set_last_orphan(if is_same_volume {
            old.last_orphan()
        } else {
            Default::default()
        });
        superblock.csum_set(crc32c);
        let block = BlockNr(offset >> geometry.block_shift());
        let source = if is_doubtful {
            Origin::DoubtfulBackup(block)
        } else {
            Origin::Backup(block)
        };
        Choice {
            superblock,
            geometry,
            finding: Some(Finding::SuperblockDamaged { defect, source }),
        }
    }
}

fn block_sizes(only: Option<u32>) -> impl Iterator<Item = u64> + Clone {
    (10..=16)
        .map(|shift| 1u32 << shift)
        .filter(move |size| only.is_none_or(|only| only == *size))
        .map(u64::from)
}

/// The backup at `block`, in whichever block size makes it one.
pub(super) fn named(disk: &Overlay, block: u64, block_size: Option<u32>) -> Result<Backup, Error> {
    for size in block_sizes(block_size) {
        let Some(offset) = block
            .checked_mul(size)
            .filter(|offset| *offset < disk.size())
        else {
            continue;
        };
        let offset = offset.max(Superblock::OFFSET as u64);
        let superblock = read(disk, offset);
        match assess(&superblock, disk.size()) {
            Ok(geometry) if u64::from(geometry.block_size()) == size => {
                return Ok(Backup {
                    superblock,
                    geometry,
                    offset,
                    is_doubtful: false,
                });
            }
            Err(Unusable::Refused(refusal)) => return Err(refusal),
            _ => {}
        }
    }
    Err(Error::NoSuchBackup(block))
}

/// Whether, by its own account, a backup lies at `offset`. A copy in a journal or a file does not.
fn belongs_at(superblock: &OwnedSuperblock, offset: u64) -> bool {
    let shift = 10 + superblock.log_block_size().min(6);
    let block = (offset >> shift).saturating_sub(superblock.first_data_block().into());
    let starts_group = block.checked_rem(superblock.blocks_per_group().into()) == Some(0)
        && block < superblock.block_count().into();
    let is_last =
        superblock.flavour() == Flavour::Rext3 && block + 1 == u64::from(superblock.block_count());
    superblock.magic() == Superblock::MAGIC
        && offset.trailing_zeros() >= shift
        && block > 0
        && (starts_group || is_last)
}

/// What ties a backup to the volume on the disk. Greater is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Bond {
    None,
    /// It leads to a root directory, as that of any plain volume of like dimensions would.
    Root,
    /// The first descriptor or the root inode is sealed with its seed, which no user can know.
    Seed,
    /// It has the UUID of the primary.
    Uuid,
}

fn bond(disk: &Overlay, primary: &OwnedSuperblock, backup: &OwnedSuperblock) -> Bond {
    // A primary that has been wiped has no UUID.
    if backup.uuid() == primary.uuid() && primary.uuid() != [0; 16] {
        return Bond::Uuid;
    }
    let Ok(geometry) = assess(backup, disk.size()) else {
        return Bond::None;
    };
    let volume = Volume::new(disk, backup.clone(), geometry);
    if !volume.geometry.has_metadata_csum() {
        let root = volume.inode(InodeNr::ROOT);
        let is_found = volume.leads_to_directory(InodeNr::ROOT, &root);
        return if is_found { Bond::Root } else { Bond::None };
    }
    let table = geometry.byte_offset(geometry.standard_tables(GroupNr(0)).inode_table);
    let size = geometry.inode_size();
    let root = Inode(disk.read_vec(table + u64::from(size), size as usize));
    let checksums = &volume.checksums;
    if checksums.descriptor_csum_verify(GroupNr(0), &volume.descriptor(GroupNr(0)))
        || checksums.inode_csum_verify(InodeNr::ROOT, &root)
    {
        Bond::Seed
    } else {
        Bond::None
    }
}

/// The backup with the strongest [`Bond`], and of those, that of the volume that was made last.
///
/// Unless `is_desperate`, it looks only where the dimensions in `primary` or the defaults put one.
pub(super) fn search(
    disk: &Overlay,
    primary: &OwnedSuperblock,
    block_size: Option<u32>,
    is_desperate: bool,
) -> Result<Option<Backup>, Error> {
    let size = disk.size();
    let starts = |block_size: u64, per_group: u64| {
        GROUPS.map(|group| (group * per_group + u64::from(block_size == 1024)) * block_size)
    };
    let own_size = 1024 << primary.log_block_size().min(6);
    let own = [primary.blocks_per_group(), primary.clusters_per_group()]
        .into_iter()
        .flat_map(|per_group| starts(own_size, per_group.into()));
    let ends =
        [u64::from(primary.block_count()) * 4096, size & !4095].map(|end| end.saturating_sub(4096));
    let usual = block_sizes(block_size)
        .flat_map(|block_size| starts(block_size, (8 * block_size).min(65_528)));
    let likely = own
        .chain(ends)
        .chain(usual)
        .filter(|offset| *offset < size)
        .map(|offset| (offset, read(disk, offset)));

    let mut found = Vec::new();
    let is_damaged = |superblock: &OwnedSuperblock| {
        matches!(assess(superblock, size), Err(Unusable::Damaged(_)))
    };
    for (offset, superblock) in likely
        .filter(|(offset, superblock)| belongs_at(superblock, *offset) && !is_damaged(superblock))
    {
        let bond = bond(disk, primary, &superblock);
        found.push((bond, offset, superblock));
        if bond == Bond::Uuid {
            break;
        }
    }
    if is_desperate && found.iter().all(|(bond, ..)| *bond < Bond::Seed) {
        for start in (0..size.min(FULL_SEARCH)).step_by(1 << 20) {
            let bytes = disk.read_vec(start, 1 << 20);
            let places = (start..)
                .step_by(Superblock::SIZE)
                .zip(bytes.chunks(Superblock::SIZE));
            let copies = places
                .filter(|(_, bytes)| Superblock(bytes).magic() == Superblock::MAGIC)
                .map(|(offset, bytes)| (offset, Superblock(bytes.to_vec())));
            found.extend(
                copies
                    .filter(|(offset, superblock)| {
                        belongs_at(superblock, *offset) && !is_damaged(superblock)
                    })
                    .take(16)
                    .map(|(offset, copy)| (bond(disk, primary, &copy), offset, copy)),
            );
        }
    }
    let rank = |(bond, offset, superblock): &(Bond, u64, OwnedSuperblock)| {
        (
            *bond,
            superblock.time(SuperblockTime::Created),
            // A rext3 volume only ever grows, so the larger is the later.
            superblock.block_count() * u32::from(superblock.flavour() == Flavour::Rext3),
            std::cmp::Reverse(*offset),
        )
    };
    let Some((bond, offset, superblock)) = found.into_iter().max_by_key(rank) else {
        return Ok(None);
    };
    match assess(&superblock, size) {
        Ok(geometry) => Ok(Some(Backup {
            superblock,
            geometry,
            offset,
            is_doubtful: bond < Bond::Seed,
        })),
        Err(Unusable::Refused(refusal)) => Err(refusal),
        Err(Unusable::Damaged(_)) => Ok(None),
    }
}

/// Whether two superblocks would have the volume read in the same way.
pub(super) fn agree(a: &OwnedSuperblock, b: &OwnedSuperblock) -> bool {
    let essence = |superblock: &OwnedSuperblock| {
        // A driver sets these in the primary alone.
        let mut copy = superblock.clone();
        copy.set_ro_compat(copy.ro_compat().with(RoCompat::LARGE_FILE));
        let is_unsigned = copy.flags().contains(SuperblockFlags::UNSIGNED_HASH);
        (
            Geometry::of(&copy),
            copy.compat().with(Compat::EXT_ATTR),
            copy.journal_inode(),
            copy.checksum_seed(),
            copy.hash_seed(),
            is_unsigned,
        )
    };
    essence(a) == essence(b)
}

/// Whether `backup` is of a growth that the sound `primary` has not had: one that was cut off, or
/// one that a copy of the volume had on this device. The primary alone commits a growth.
pub(super) fn is_ahead(backup: &OwnedSuperblock, primary: &OwnedSuperblock) -> bool {
    let made_with = |superblock: &OwnedSuperblock| match superblock.grown_from() {
        0 => superblock.block_count(),
        blocks => blocks,
    };
    primary.flavour() == Flavour::Rext3
        && backup.checksum_seed() == primary.checksum_seed()
        && backup.block_count() > primary.block_count()
        && made_with(backup) == made_with(primary)
}

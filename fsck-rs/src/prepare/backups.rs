//! Finds a backup superblock without relying on the primary.

use rext3_device::{BlockIo, crc32c};
use rext3_format::{
    BlockNr, Compat, Flavour, Geometry, Incompat, RoCompat, Superblock, SuperblockFlags,
    SuperblockTime,
};

use super::superblock::{Choice, Unusable, assess, read};
use crate::Error;
use crate::disk::Overlay;
use crate::finding::{Finding, Source};
use crate::volume::OwnedSuperblock;

/// The first groups that have backups.
const GROUPS: [u64; 9] = [1, 3, 5, 7, 9, 25, 27, 49, 81];
/// How far to look everywhere: past group 1 of any volume with blocks of up to 4 KiB.
const FULL_SEARCH: u64 = 129 << 20;

pub(super) struct Backup {
    pub(super) superblock: OwnedSuperblock,
    geometry: Geometry,
    offset: u64,
}

impl Backup {
    /// This backup as a primary, with what only the old primary can know.
    pub(super) fn replacing(self, old: &OwnedSuperblock, defect: String) -> Choice {
        let Self {
            mut superblock,
            geometry,
            offset,
        } = self;
        superblock.set_copy_group(0);
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
        let is_same_volume =
            old.uuid() == superblock.uuid() && geometry.is_nameable(old.first_orphan());
        superblock.set_first_orphan(if is_same_volume {
            old.first_orphan()
        } else {
            Default::default()
        });
        superblock.seal(crc32c);
        let source = Source::Backup(BlockNr((offset >> geometry.block_shift()) as u32));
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

/// The best backup: one with the UUID of `primary`, else that of the volume that was made last.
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
    let is_own = |superblock: &OwnedSuperblock| superblock.uuid() == primary.uuid();
    let is_damaged = |superblock: &OwnedSuperblock| {
        matches!(assess(superblock, size), Err(Unusable::Damaged(_)))
    };
    for (offset, superblock) in likely
        .filter(|(offset, superblock)| belongs_at(superblock, *offset) && !is_damaged(superblock))
    {
        let is_best = is_own(&superblock);
        found.push((offset, superblock));
        if is_best {
            break;
        }
    }
    if is_desperate && !found.iter().any(|(_, superblock)| is_own(superblock)) {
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
                    .take(16),
            );
        }
    }
    let rank = |(offset, superblock): &(u64, OwnedSuperblock)| {
        (
            is_own(superblock),
            superblock.time(SuperblockTime::Created),
            // A rext3 volume only ever grows, so the larger is the later.
            superblock.block_count() * u32::from(superblock.flavour() == Flavour::Rext3),
            std::cmp::Reverse(*offset),
        )
    };
    let Some((offset, superblock)) = found.into_iter().max_by_key(rank) else {
        return Ok(None);
    };
    match assess(&superblock, size) {
        Ok(geometry) => Ok(Some(Backup {
            superblock,
            geometry,
            offset,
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

//! Finds backup superblocks without relying on the primary, and tells whose they are.
//!
//! A device holds the remains of other volumes, older and newer, and of this one at other sizes.

use crate::volume::{OwnedSuperblock, Volume, csum, starts_directory};
use rext3_device::{BlockIo, crc32c};
use rext3_format::ext4::extent::Node;
use rext3_format::{
    BlockNr, Checksums, Compat, Descriptor, FileType, Flavour, Geometry, GroupNr, Incompat, Inode,
    InodeNr, RoCompat, Superblock, to_index,
};

use super::superblock::{Choice, Unusable, assess, read};
use crate::Error;
use crate::disk::{Overlay, Source};
use crate::finding::{Finding, Origin};
use crate::rules::backups::{agree, is_same_volume};

/// The first groups that have backups.
const GROUPS: [u64; 9] = [1, 3, 5, 7, 9, 25, 27, 49, 81];
/// How far to look everywhere: past group 1 of any volume with blocks of up to 4 KiB.
const FULL_SEARCH: u64 = 129 << 20;

/// Each costs a check of the whole volume to weigh.
const MOST_CANDIDATES: usize = 8;

/// A superblock in a backup's place.
pub(super) struct Found {
    pub(super) superblock: OwnedSuperblock,
    offset: u64,
    /// Or why the volume is not for this checker or this device.
    pub(super) geometry: Result<Geometry, Error>,
}

impl Found {
    /// This backup as a primary, with what only the old primary can know. It `is_doubtful` if it may
    /// be another volume's, or lie in a file.
    pub(super) fn replacing(
        self,
        old: &OwnedSuperblock,
        defect: &str,
        is_doubtful: bool,
    ) -> Result<Choice, Error> {
        let (mut superblock, geometry) = (self.superblock, self.geometry?);
        superblock.set_block_group_nr(0);
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
        // Only the primary knew whether the orphan file has entries.
        if superblock.compat().contains(Compat::ORPHAN_FILE) {
            superblock.set_ro_compat(superblock.ro_compat().with(RoCompat::ORPHAN_PRESENT));
        }
        let has_orphans =
            old.uuid() == superblock.uuid() && geometry.is_nameable(old.last_orphan());
        superblock.set_last_orphan(if has_orphans {
            old.last_orphan()
        } else {
            InodeNr::NONE
        });
        superblock.csum_set(crc32c);
        let block = BlockNr(self.offset >> geometry.block_shift());
        let source = if is_doubtful {
            Origin::DoubtfulBackup(block)
        } else {
            Origin::Backup(block)
        };
        let finding = Finding::SuperblockDamaged {
            defect: defect.into(),
            source,
        };
        Ok(Choice {
            superblock,
            geometry,
            finding: Some(finding),
        })
    }
}

fn block_sizes(only: Option<u32>) -> impl Iterator<Item = u64> + Clone {
    (10..=16)
        .map(|shift| 1u32 << shift)
        .filter(move |size| only.is_none_or(|only| only == *size))
        .map(u64::from)
}

/// The backup at `block`, in whichever block size makes it one.
pub(super) fn named(disk: &Overlay, block: u64, block_size: Option<u32>) -> Result<Found, Error> {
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
                return Ok(Found {
                    superblock,
                    offset,
                    geometry: Ok(geometry),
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
        && block < superblock.blocks_count_64();
    let is_last =
        superblock.flavour() == Flavour::Rext3 && block + 1 == u64::from(superblock.block_count());
    superblock.magic() == Superblock::MAGIC
        && offset.trailing_zeros() >= shift
        && block > 0
        && (starts_group || is_last)
}

/// The usable or refused backups on the device, one of each that would have it read differently.
///
/// Unless `is_desperate`, it looks only where the dimensions in `primary` or the defaults put one.
pub(super) fn search(
    disk: &Overlay,
    primary: &OwnedSuperblock,
    block_size: Option<u32>,
    is_desperate: bool,
) -> Vec<Found> {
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
    // With bigalloc, mke2fs puts 16 blocks in a cluster, and the first group starts at block 0.
    let clustered =
        block_sizes(block_size).flat_map(|size| GROUPS.map(|group| group * 16 * 8 * size * size));

    let mut found: Vec<Found> = Vec::new();
    // Returns whether the copy settles the matter, by being the primary's twin.
    let mut offer = |offset: u64, superblock: OwnedSuperblock| {
        let is_known = |known: &Found| {
            known.superblock.uuid() == superblock.uuid() && agree(&known.superblock, &superblock)
        };
        if !belongs_at(&superblock, offset)
            || found.len() == MOST_CANDIDATES
            || found.iter().any(is_known)
        {
            return false;
        }
        let is_twin = is_same_volume(&superblock, primary) && agree(&superblock, primary);
        let geometry = match assess(&superblock, size) {
            Ok(geometry) => Ok(geometry),
            Err(Unusable::Refused(refusal)) => Err(refusal),
            Err(Unusable::Damaged(_)) => return false,
        };
        found.push(Found {
            superblock,
            offset,
            geometry,
        });
        is_twin
    };
    let mut likely = own
        .chain(ends)
        .chain(usual)
        .chain(clustered)
        .filter(|offset| *offset < size);
    if !likely.any(|offset| offer(offset, read(disk, offset))) && is_desperate {
        for start in (0..size.min(FULL_SEARCH)).step_by(1 << 20) {
            let bytes = disk.read_vec(start, 1 << 20);
            for (offset, bytes) in (start..)
                .step_by(Superblock::SIZE)
                .zip(bytes.chunks(Superblock::SIZE))
            {
                if Superblock(bytes).magic() == Superblock::MAGIC {
                    offer(offset, Superblock(bytes.to_vec()));
                }
            }
        }
    }
    found
}

/// What ties a backup to the volume that is on the device now. Greater is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Bond {
    /// What is left of the primary is another volume's, or the primary descriptors lead to a root
    /// directory, but not as this backup would have them.
    Disowned,
    /// Where it should have a backup of its own lies another volume's, which was written later.
    Overwritten,
    None,
    /// The primary descriptors fit it, as those of any plain volume of like dimensions would.
    Descriptors,
    /// The primary has its marks, or the primary descriptors have its checksum seed.
    Own,
}

impl Found {
    /// A refused backup is judged by its marks alone.
    pub(super) fn bond(&self, disk: &Overlay, primary: &OwnedSuperblock) -> Bond {
        let backup = &self.superblock;
        // The volume may have had another size. A primary that has been wiped has no marks.
        let has_size = backup.inode_count() == primary.inode_count()
            || backup.block_count() == primary.block_count();
        let has_marks = is_same_volume(backup, primary) && primary.uuid() != [0; 16];
        if has_marks && has_size {
            return Bond::Own;
        }
        // Garbage would not hold together so well, so the primary's marks are really another volume's.
        let groups = primary
            .block_count()
            .saturating_sub(primary.first_data_block())
            .div_ceil(primary.blocks_per_group().max(1));
        let has_dimensions = primary.magic() == Superblock::MAGIC
            && groups > 0
            && groups.checked_mul(primary.inodes_per_group()) == Some(primary.inode_count());
        if has_dimensions
            && !is_same_volume(backup, primary)
            && backup.inode_count() != primary.inode_count()
        {
            return Bond::Disowned;
        }
        let Ok(geometry) = self.geometry else {
            return Bond::None;
        };
        let (volume, first) = (Volume::new(disk, backup.clone(), geometry), GroupNr(0));
        let is_rival = |start: BlockNr| {
            let other = read(disk, geometry.byte_offset(start));
            belongs_at(&other, geometry.byte_offset(start))
                && other.csum_verify(crc32c)
                && (!is_same_volume(&other, backup) || other.inode_count() != backup.inode_count())
        };
        let own_tables = match geometry.has_computed_layout() {
            true => geometry.standard_tables(first),
            false => Descriptor(disk.read_vec(self.offset + u64::from(geometry.block_size()), 32))
                .tables(),
        };
        // ext4 keeps its seed through a shrink, which only the end of its descriptors shows.
        let verifies = |group| csum::descriptor_verify(&volume, group, volume.descriptor(group).0);
        let has_seed = geometry.has_lazy_tables()
            && verifies(first)
            && (geometry.has_computed_layout()
                || (!has_marks && verifies(GroupNr(geometry.group_count() - 1))));
        let is_first_table = |(size, table): (u64, BlockNr)| {
            size == u64::from(geometry.block_size()) && table == own_tables.inode_table
        };
        match primary_inode_table(disk) {
            _ if has_seed => Bond::Own,
            Some(table) if !is_first_table(table) && !volume.has_root() => Bond::Disowned,
            _ if geometry
                .backup_superblocks()
                .take(GROUPS.len())
                .any(is_rival) =>
            {
                Bond::Overwritten
            }
            Some(table) if is_first_table(table) => Bond::Descriptors,
            _ => Bond::None,
        }
    }

    /// Whether the root inode has the checksum seed of this backup, which no user can know. An
    /// earlier volume's root can survive, so this counts only where nothing else is on offer.
    pub(super) fn has_seed_of_root(&self, disk: &Overlay) -> bool {
        self.geometry.as_ref().is_ok_and(|geometry| {
            let table = geometry.byte_offset(geometry.standard_tables(GroupNr(0)).inode_table);
            let size = geometry.inode_size();
            let root = Inode(disk.read_vec(table + u64::from(size), size as usize));
            geometry.has_computed_layout()
                && Checksums::of(&self.superblock, crc32c).inode_csum_verify(InodeNr::ROOT, &root)
        })
    }
}

/// The block size and the first inode table that the primary descriptors give, if whatever the
/// superblock says they lead to something like a root inode.
fn primary_inode_table(disk: &Overlay) -> Option<(u64, BlockNr)> {
    block_sizes(None).find_map(|size| {
        let tables = Descriptor(disk.read_vec(size.max(2048), 32)).tables();
        let is_root = |inode_size: &u64| {
            let root = Inode(disk.read_vec(tables.inode_table.0 * size + inode_size, 128));
            let tree = Node(root.i_block());
            let first = match tree.is_sound() {
                true => tree
                    .extents()
                    .next()
                    .filter(|_| tree.depth() == 0)
                    .map(|extent| extent.blocks.start),
                false => Some(root.pointers()[0]),
            };
            let has_dot = |block: BlockNr| {
                block.0.checked_mul(size).is_some_and(|offset| {
                    starts_directory(&disk.read_vec(offset, to_index(size)), InodeNr::ROOT)
                })
            };
            root.mode().file_type() == Some(FileType::Directory)
                && first.is_none_or(has_dot)
                && root.links_count() >= 2
                && root.i_size().is_multiple_of(size)
        };
        let is_plausible =
            tables.block_bitmap != BlockNr::NONE && tables.inode_bitmap != BlockNr::NONE;
        (is_plausible && [128, 256, 512, 1024].iter().any(is_root))
            .then_some((size, tables.inode_table))
    })
}

//! Works out what a superblock's dimensions could be, where no backup says.
//!
//! These are only candidates. Each must lead to a root directory, and is then weighed by [`super::evidence`].

use rext3_device::{BlockIo, crc32c};
use rext3_format::ext4::{Csums, Sum};
use rext3_format::{
    Compat, Descriptor, Geometry, GroupNr, Incompat, InodeNr, RoCompat, Superblock, bitmap, to_u16,
    to_u32,
};

use super::superblock::assess;
use crate::disk::{Overlay, Source};
use crate::volume::{OwnedSuperblock, Table, Volume};

type Guess<'a> = &'a dyn Fn(&mut OwnedSuperblock);

/// The volume that `superblock` describes, if it holds together and has a root directory.
fn open<'a>(disk: &'a Overlay, mut superblock: OwnedSuperblock) -> Option<Volume<'a>> {
    superblock.csum_set(crc32c);
    let geometry = assess(&superblock, disk.size()).ok()?;
    Some(Volume::new(disk, superblock, geometry)).filter(Volume::has_root)
}

fn with(base: &OwnedSuperblock, guess: impl FnOnce(&mut OwnedSuperblock)) -> OwnedSuperblock {
    let mut superblock = base.clone();
    guess(&mut superblock);
    superblock
}

fn device_blocks(disk: &Overlay, superblock: &OwnedSuperblock) -> u32 {
    to_u32(disk.size() >> 10 >> superblock.log_block_size().min(6))
}

fn groups(superblock: &OwnedSuperblock) -> u32 {
    let blocks = superblock
        .block_count()
        .saturating_sub(superblock.first_data_block());
    blocks.div_ceil(superblock.blocks_per_group().max(1)).max(1)
}

/// The reserved descriptor blocks end where the first of group 0's tables starts.
fn fit_reserved_gdt(disk: &Overlay, superblock: &mut OwnedSuperblock) {
    superblock.set_reserved_gdt_blocks(0);
    if let Ok(geometry) = Geometry::with_ext4(superblock) {
        let table = geometry.descriptor_blocks();
        let tables = Descriptor(disk.read_vec(geometry.byte_offset(table.start), 32)).tables();
        let first = tables
            .block_bitmap
            .min(tables.inode_bitmap)
            .min(tables.inode_table);
        superblock.set_reserved_gdt_blocks(to_u16(first.since(table.end)));
    }
}

/// ext4's checksums start from a seed, which a wrong UUID changes. A CRC is linear, so that of the
/// root inode gives the seed back.
fn fit_csum_seed(disk: &Overlay, superblock: &mut OwnedSuperblock) -> Option<()> {
    let volume = open(disk, superblock.clone())?;
    let root = disk.read_vec(
        volume.inode_offset(InodeNr::ROOT)?,
        volume.geometry.inode_size() as usize,
    );
    let syndrome = |superblock: &OwnedSuperblock| {
        let sum = Csums::of(superblock, crc32c)
            .inode(InodeNr::ROOT, &root)
            .filter(Sum::is_whole)?;
        Some(sum.syndrome(&root))
    };
    syndrome(superblock).filter(|syndrome| *syndrome != 0)?;
    let seeded = |seed: u32| {
        with(superblock, |sb| {
            sb.set_incompat(sb.incompat().with(Incompat::CSUM_SEED));
            sb.set_checksum_seed(seed);
        })
    };
    // Gaussian elimination. Each row is the effect of some bits of the seed, and those bits.
    let (unseeded, mut rows) = (syndrome(&seeded(0))?, Vec::new());
    let reduce = |rows: &[(u32, u32)], row: (u32, u32)| {
        rows.iter().fold(row, |row, other| {
            row.min((row.0 ^ other.0, row.1 ^ other.1))
        })
    };
    for bit in (0..u32::BITS).map(|bit| 1 << bit) {
        rows.push(reduce(&rows, (syndrome(&seeded(bit))? ^ unseeded, bit)));
    }
    *superblock = seeded(reduce(&rows, (unseeded, 0)).1);
    Some(())
}

/// What differs from the usable `primary` in one field. With `may_be_larger`, in its size too.
pub(super) fn variants(
    disk: &Overlay,
    primary: &OwnedSuperblock,
    may_be_larger: bool,
) -> Vec<(OwnedSuperblock, Geometry)> {
    let guesses: [Guess; 6] = [
        &|sb| _ = fit_csum_seed(disk, sb),
        &|sb| sb.set_incompat(Incompat(sb.incompat().0 ^ Incompat::CSUM_SEED.0)),
        &|sb| fit_reserved_gdt(disk, sb),
        &|sb| sb.set_first_inode(InodeNr::FIRST_ORDINARY),
        &|sb| sb.set_creator_os(Superblock::OS_LINUX),
        &|sb| sb.set_revision(1),
    ];
    let inode_sizes = (7..=12)
        .filter(|_| primary.revision() > 0)
        .map(|shift| with(primary, |sb| sb.set_inode_size(1 << shift)));
    let counts = (0..u32::BITS)
        .map(|bit| primary.block_count() | (1 << bit))
        .chain([device_blocks(disk, primary)]);
    let sizes = counts
        .filter(|count| may_be_larger && *count > primary.block_count())
        .map(|count| with(primary, |sb| sb.set_block_count(count)));
    let all = guesses
        .into_iter()
        .map(|guess| with(primary, guess))
        .chain(inode_sizes)
        .chain(sizes);
    all.filter(|superblock| superblock != primary)
        .filter_map(|superblock| open(disk, superblock))
        .map(|volume| (volume.superblock, volume.geometry))
        .collect()
}

/// Tries the few values that each dimension of an unusable `primary` could have.
pub(super) fn repair(
    disk: &Overlay,
    primary: &OwnedSuperblock,
) -> Option<(OwnedSuperblock, Geometry)> {
    let keep: Guess = &|_| {};
    let dimensions: [&[Guess]; 7] = [
        &[keep, &|sb| sb.set_incompat(Incompat::FILETYPE)],
        &[
            keep,
            &|sb| sb.set_log_cluster_size(sb.log_block_size()),
            &|sb| sb.set_log_block_size(sb.log_cluster_size()),
        ],
        &[
            keep,
            &|sb| sb.set_clusters_per_group(sb.blocks_per_group()),
            &|sb| sb.set_blocks_per_group(sb.clusters_per_group()),
        ],
        &[
            keep,
            &|sb| sb.set_block_count(device_blocks(disk, sb)),
            &|sb| {
                let groups = sb.inode_count() / sb.inodes_per_group().max(1);
                sb.set_block_count(
                    groups
                        .saturating_mul(sb.blocks_per_group())
                        .saturating_add(sb.first_data_block()),
                )
            },
        ],
        &[
            keep,
            &|sb| sb.set_inodes_per_group(sb.inode_count() / groups(sb)),
            &|sb| sb.set_inode_count(sb.inodes_per_group().saturating_mul(groups(sb))),
        ],
        &[keep, &|sb| sb.set_inode_size(128), &|sb| {
            sb.set_inode_size(256)
        }],
        &[
            keep,
            &|sb| sb.set_first_inode(InodeNr::FIRST_ORDINARY),
            &|sb| fit_reserved_gdt(disk, sb),
        ],
    ];
    let base = with(primary, |sb| {
        sb.set_magic(Superblock::MAGIC);
        sb.set_revision(sb.revision().min(1));
        if sb.checksum_type() == 0 {
            sb.set_ro_compat(sb.ro_compat().without(RoCompat::METADATA_CSUM));
        }
        if sb.groups_per_zone() == 0 {
            sb.set_incompat(sb.incompat().without(Incompat::REXT3));
        }
    });
    let mut candidates = vec![base.clone()];
    for guesses in dimensions {
        let mut varied = Vec::new();
        for (candidate, guess) in candidates
            .iter()
            .flat_map(|candidate| guesses.iter().map(move |guess| (candidate, guess)))
        {
            let mut superblock = with(candidate, guess);
            superblock.set_first_data_block((superblock.log_cluster_size() == 0).into());
            if !varied.contains(&superblock) {
                varied.push(superblock);
            }
        }
        candidates = varied;
    }
    // The device may be larger than the volume, and then says nothing of its size.
    candidates.extend((0..u32::BITS).map(|bit| {
        with(&base, |sb| {
            sb.set_block_count(sb.block_count() ^ (1 << bit))
        })
    }));
    candidates.extend((9..=12).map(|shift| with(&base, |sb| sb.set_inode_size(1 << shift))));
    // Some features make sense of other fields, which a volume without them does not have.
    candidates.extend(
        [Incompat::BIT64, Incompat::META_BG]
            .map(|feature| with(&base, |sb| sb.set_incompat(sb.incompat().without(feature)))),
    );
    candidates.push(with(&base, |sb| {
        sb.set_ro_compat(sb.ro_compat().without(RoCompat::BIGALLOC))
    }));
    // The features that mke2fs gives ext4 unasked.
    let incompat = Incompat::FILETYPE
        .with(Incompat::EXTENTS)
        .with(Incompat::FLEX_BG)
        .with(Incompat::BIT64);
    let ro_compat = [
        RoCompat::LARGE_FILE,
        RoCompat::HUGE_FILE,
        RoCompat::DIR_NLINK,
        RoCompat::EXTRA_ISIZE,
        RoCompat::METADATA_CSUM,
    ]
    .into_iter()
    .fold(RoCompat::SPARSE_SUPER, RoCompat::with);
    let compat = Compat::HAS_JOURNAL
        .with(Compat::EXT_ATTR)
        .with(Compat::RESIZE_INODE)
        .with(Compat::DIR_INDEX);
    if base.checksum_type() == 1 {
        candidates.push(with(&base, |sb| sb.set_compat(compat)));
        candidates.push(with(&base, |sb| sb.set_incompat(incompat)));
        candidates.push(with(&base, |sb| sb.set_ro_compat(ro_compat)));
    } else {
        candidates.push(with(&base, |sb| {
            sb.set_ro_compat(RoCompat::SPARSE_SUPER.with(RoCompat::LARGE_FILE))
        }));
    }
    candidates.push(with(&base, |sb| sb.set_desc_size(64)));
    candidates.push(with(&base, |sb| {
        sb.set_blocks_count_64(sb.block_count().into())
    }));
    let volumes = candidates
        .into_iter()
        .filter_map(|superblock| open(disk, superblock));
    let best = volumes.min_by_key(|volume| {
        let changed = volume
            .superblock
            .0
            .chunks(4)
            .zip(primary.0.chunks(4))
            .filter(|(new, old)| new != old);
        // If the damaged primary's checksum fits, the guess is what it held.
        (
            volume.superblock.checksum() != primary.checksum(),
            miscounts(volume),
            changed.count(),
            volume.geometry.inodes_per_group(),
        )
    });
    best.map(|volume| (volume.superblock, volume.geometry))
}

/// Any number of inodes or blocks finds the root. The right ones have all the free bits that the
/// descriptors count, in the first inode bitmap and in the last block bitmap.
fn miscounts(volume: &Volume) -> [bool; 2] {
    let (geometry, first, last) = (
        &volume.geometry,
        GroupNr(0),
        GroupNr(volume.geometry.group_count() - 1),
    );
    let differs = |block, bits: u32, free: u16| {
        !geometry.blocks().contains(block)
            || block.0 == 0
            || bitmap::count_free(&volume.read_block(block), 0..bits) != u32::from(free)
    };
    [
        differs(
            volume.tables(first).inode_bitmap,
            geometry.inodes_per_group(),
            volume.descriptor(first).free_inodes(),
        ),
        differs(
            volume.tables(last).block_bitmap,
            volume.bitmap_len(last, Table::BlockBitmap),
            volume.descriptor(last).free_blocks(),
        ),
    ]
}

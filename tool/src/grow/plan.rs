//! Works out the grown volume, and refuses whatever is to be refused. Nothing is written.

use rext3_device::{Size, crc32c};
use rext3_format::{
    BlockNr, Checksums, Descriptor, Flavour, Geometry, GroupFlags, GroupNr, InodeNr, State, bitmap,
};
use rext3_store::CachedStore;
use rext3_volume::{Corruption, Store, groups};

use super::most_blocks;
use crate::idle::{self, Idle, OwnedSuperblock};

type OwnedDescriptor = Descriptor<[u8; Descriptor::REXT3_SIZE as usize]>;

#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(transparent)]
    NotIdle(#[from] idle::Refusal),
    #[error("holds plain ext2 or ext3; grow that with resize2fs")]
    Plain,
    #[error("the volume is {0} long already, and cannot shrink")]
    Smaller(Size),
}

pub(super) struct Plan {
    pub(super) superblock: OwnedSuperblock,
    pub(super) geometry: Geometry,
    /// The sealed descriptors of the groups that are added.
    pub(super) added: Vec<OwnedDescriptor>,
    pub(super) seam: Seam,
}

/// The group that was the last, as it is to be. It loses its backup superblock, and may gain blocks.
pub(super) struct Seam {
    pub(super) group: GroupNr,
    pub(super) descriptor: OwnedDescriptor,
    /// Its block bitmap, if that has been written.
    pub(super) bitmap: Option<Vec<u8>>,
}

impl Plan {
    /// The largest volume within `size` that `volume` can become, unless that is no larger.
    pub(super) fn new(volume: &Idle, size: Size) -> Result<Option<Self>, Refusal> {
        let old = &volume.geometry;
        if old.flavour() == Flavour::Plain {
            return Err(Refusal::Plain);
        }
        if size.0 < old.size_in_bytes() {
            return Err(Refusal::Smaller(Size(old.size_in_bytes())));
        }
        if volume.superblock.state() != State::VALID
            || volume.superblock.last_orphan() != InodeNr::NONE
        {
            return Err(idle::Refusal::unsound("the volume is not marked clean").into());
        }
        let Some((mut superblock, geometry)) = largest(volume, size) else {
            return Ok(None);
        };
        let store = CachedStore::open(volume.device).map_err(idle::Refusal::unsound)?;
        let checksums = Checksums::of(&superblock, crc32c);
        let (seam, gained) = Seam::new(volume, &geometry, &checksums)?;
        let added = geometry
            .groups()
            .skip(old.group_count() as usize)
            .map(|group| {
                let mut descriptor = groups::unused(&geometry, group);
                checksums.descriptor_csum_set(group, &mut descriptor);
                descriptor
            });
        let added: Vec<OwnedDescriptor> = added.collect();

        let free = added
            .iter()
            .map(|descriptor| u32::from(descriptor.free_blocks()));
        superblock.set_free_blocks(store.volume().free_blocks() + gained + free.sum::<u32>());
        superblock.set_free_inodes(
            store.volume().free_inodes() + (geometry.inode_count() - old.inode_count()),
        );
        Ok(Some(Self {
            superblock,
            geometry,
            added,
            seam,
        }))
    }
}

fn largest(volume: &Idle, size: Size) -> Option<(OwnedSuperblock, Geometry)> {
    let old = &volume.geometry;
    let blocks = (size.0 >> old.block_shift()).min(most_blocks(old).into()) as u32;
    let (groups, made_with) = (
        blocks / old.blocks_per_group(),
        old.original_inode_count() / old.inodes_per_group(),
    );
    // A last group of one block is left out, and so is a last zone too short for its tables.
    let in_whole_zones = groups - groups.saturating_sub(made_with) % old.groups_per_zone();
    [
        blocks,
        groups * old.blocks_per_group(),
        in_whole_zones * old.blocks_per_group(),
    ]
    .into_iter()
    .filter(|blocks| *blocks > old.blocks().short_len())
    .find_map(|blocks| {
        let superblock = resized(volume, blocks);
        Some((superblock, Geometry::of(&superblock).ok()?))
    })
}

/// The superblock for `blocks`, which is at most [`most_blocks`]. Its free counts are the old ones.
fn resized(
    Idle {
        superblock: old,
        geometry,
        ..
    }: &Idle,
    blocks: u32,
) -> OwnedSuperblock {
    let groups = blocks.div_ceil(geometry.blocks_per_group());
    let descriptors = groups.div_ceil(geometry.block_size() / geometry.descriptor_size());
    let taken = descriptors - geometry.descriptor_blocks().short_len();
    let reserved =
        u64::from(old.reserved_blocks()) * u64::from(blocks) / u64::from(old.block_count());

    let mut new = *old;
    new.set_block_count(blocks);
    new.set_inode_count(groups * geometry.inodes_per_group());
    new.set_reserved_blocks(reserved.min(blocks.into()) as u32);
    new.set_reserved_gdt_blocks(old.reserved_gdt_blocks() - taken as u16);
    if old.grown_from() == 0 {
        new.set_grown_from(old.block_count());
    }
    new
}

impl Seam {
    /// Also returns how many free blocks the group gains.
    fn new(
        volume: &Idle,
        new: &Geometry,
        checksums: &Checksums,
    ) -> Result<(Self, u32), idle::Refusal> {
        let old = &volume.geometry;
        let backup = BlockNr(old.blocks().end.0 - 1);
        let group = old.group_of(backup);
        let (block, offset) = old.descriptor_place(group);
        let mut descriptor = Descriptor([0; Descriptor::REXT3_SIZE as usize]);
        volume
            .device
            .read_at(old.byte_offset(block) + offset as u64, &mut descriptor.0)?;

        let (empty_before, empty_after) = (groups::unused(old, group), groups::unused(new, group));
        let gained = empty_after.free_blocks() - empty_before.free_blocks();
        let gained_in_region = empty_after.free_region_blocks() - empty_before.free_region_blocks();
        descriptor.set_free_blocks(descriptor.free_blocks().saturating_add(gained));
        descriptor.set_free_region_blocks(
            descriptor
                .free_region_blocks()
                .saturating_add(gained_in_region),
        );

        let mut bitmap = None;
        if descriptor
            .flags()
            .contains(GroupFlags::BLOCK_BITMAP_WRITTEN)
        {
            let (address, mut bytes) = (
                descriptor.block_bitmap(),
                vec![0; old.block_size() as usize],
            );
            volume
                .device
                .read_at(old.byte_offset(address), &mut bytes)?;
            if checksums.bitmap(address, &bytes) != descriptor.block_bitmap_checksum() {
                return Err(idle::Refusal::unsound(Corruption::BlockChecksum(address)));
            }
            let blocks = new.group_blocks(group);
            let bit = |block: BlockNr| blocks.index_of(block);
            bitmap::fill(&mut bytes, bit(backup)..bit(blocks.end), false);
            for fixed in new.fixed_blocks(group) {
                bitmap::fill(&mut bytes, bit(fixed.start)..bit(fixed.end), true);
            }
            descriptor.set_block_bitmap_checksum(checksums.bitmap(address, &bytes));
            bitmap = Some(bytes);
        }
        checksums.descriptor_csum_set(group, &mut descriptor);
        Ok((
            Self {
                group,
                descriptor,
                bitmap,
            },
            gained.into(),
        ))
    }
}

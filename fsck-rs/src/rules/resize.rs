//! The resize inode of a plain volume, which holds the reserved descriptor blocks.
//!
//! Its one double indirect block points to each reserved block, and each of those to its backups.
//! All of that follows from the geometry, so it is checked by comparison.

use rext3_format::block_map::{self, DIRECT_POINTERS, ROOT_POINTERS};
use rext3_format::{BlockNr, Compat, FileType, Incompat, InodeNr, Mapping, to_index};

use super::inode;
use crate::volume::Volume;
use crate::volume::csum::Csum;

pub(crate) fn is_expected(volume: &Volume) -> bool {
    !volume.geometry.has_computed_layout()
        && volume.superblock.compat().contains(Compat::RESIZE_INODE)
        && !volume.geometry.has(Incompat::META_BG)
}

/// What the resize inode should hold.
pub(crate) struct Expected<'a> {
    volume: &'a Volume<'a>,
    /// How far each backup lies from the primary.
    distances: Vec<u64>,
}

impl<'a> Expected<'a> {
    pub(crate) fn of(volume: &'a Volume<'a>) -> Self {
        let geometry = &volume.geometry;
        let distances = geometry
            .backup_superblocks()
            .map(|block| block.since(geometry.blocks().start));
        Self {
            volume,
            distances: distances
                .take(to_index(geometry.map_shape().fanout()))
                .collect(),
        }
    }

    pub(crate) fn pointers(top: BlockNr) -> [BlockNr; ROOT_POINTERS] {
        std::array::from_fn(|slot| {
            if slot == DIRECT_POINTERS + 1 {
                top
            } else {
                BlockNr::NONE
            }
        })
    }

    pub(crate) fn top_block(&self) -> Vec<u8> {
        let geometry = &self.volume.geometry;
        let mut bytes = vec![0; self.volume.block_size()];
        for block in geometry.reserved_gdt_blocks().iter() {
            let slot =
                block.since(geometry.descriptor_blocks().start) % geometry.map_shape().fanout();
            block_map::set_pointer(&mut bytes, to_index(slot), block);
        }
        bytes
    }

    pub(crate) fn reserved_block(&self, block: BlockNr) -> Vec<u8> {
        let mut bytes = vec![0; self.volume.block_size()];
        for (slot, distance) in self.distances.iter().enumerate() {
            block_map::set_pointer(&mut bytes, slot, block.plus(*distance));
        }
        bytes
    }

    pub(crate) fn i_blocks(&self) -> u64 {
        let geometry = &self.volume.geometry;
        let reserved = geometry.reserved_gdt_blocks().len();
        // With bigalloc each counts as a cluster, though they share theirs.
        ((1 + reserved * (1 + self.distances.len() as u64)) << geometry.cluster_shift())
            * u64::from(geometry.sectors_per_block())
    }

    /// The size that takes in all of the double indirect block.
    pub(crate) fn size(&self) -> u64 {
        let shape = self.volume.geometry.map_shape();
        shape.end(shape.root(DIRECT_POINTERS + 1)).0 << self.volume.geometry.block_shift()
    }
}

/// The double indirect block, if the resize inode is as it should be.
pub(super) fn check(volume: &Volume) -> Option<BlockNr> {
    let (expected, inode) = (Expected::of(volume), volume.inode(InodeNr::RESIZE));
    let Mapping::Indirect(pointers) = volume.mapping(&inode, FileType::Regular) else {
        return None;
    };
    let top = pointers[DIRECT_POINTERS + 1];
    let mut is_sound = inode.mode().file_type() == Some(FileType::Regular)
        && inode.links_count() > 0
        && pointers == Expected::pointers(top)
        && volume.file_acl(&inode) == BlockNr::NONE
        && volume.geometry.i_blocks(&inode) == expected.i_blocks()
        && volume.inode_csum(InodeNr::RESIZE) == Csum::Valid
        && (inode.i_size() == expected.size() || volume.geometry.reserved_gdt_blocks().is_empty())
        && inode::wrong_fields(volume, &inode).next().is_none()
        && volume.geometry.blocks().contains(top)
        && !volume.fixed.contains(top.0)
        && !volume.bad_blocks.contains(top.0);
    if is_sound {
        volume.read_each(volume.geometry.reserved_gdt_blocks(), |block, bytes| {
            is_sound &= *bytes == *expected.reserved_block(block);
        });
    }
    (is_sound && volume.read_block(top) == expected.top_block()).then_some(top)
}

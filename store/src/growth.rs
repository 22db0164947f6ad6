//! The limit that mkfs sets to a volume's growth.

use rext3_format::Geometry;

/// The most blocks that a rext3 volume can be given: for which it has room for descriptors, and
/// numbers for blocks and inodes.
pub fn most_blocks(geometry: &Geometry) -> u32 {
    let table =
        geometry.descriptor_blocks().short_len() + geometry.reserved_gdt_blocks().short_len();
    let groups = (table * (geometry.block_size() / geometry.descriptor_size()))
        .min(u32::MAX / geometry.inodes_per_group());
    groups.saturating_mul(geometry.blocks_per_group())
}

//! Any bytes at all decode without a panic, and what is accepted can be relied on.

use crc32c::crc32c_append;
use proptest::collection::vec;
use proptest::prelude::*;
use rext3_format::journal::JournalSuperblock;
use rext3_format::{
    dir, BlockNr, Checksums, Descriptor, Geometry, GroupNr, Incompat, Inode, InodeNr, InodeTime,
    Superblock, Tag, ZoneNr,
};

use crate::geometry::Dimensions;

/// The words of a superblock that its geometry depends on.
const GEOMETRY_WORDS: [usize; 16] = [
    0x00, 0x04, 0x14, 0x18, 0x1c, 0x20, 0x24, 0x28, 0x4c, 0x54, 0x58, 0x64, 0xcc, 0x310, 0x314,
    0x318,
];

fn awkward_word() -> impl Strategy<Value = u32> {
    prop_oneof![
        0..8u32,
        (0..32u32).prop_map(|bit| 1 << bit),
        u32::MAX - 2..=u32::MAX,
        0..70_000u32,
        any::<u32>()
    ]
}

proptest! {
    #![proptest_config(crate::config(3000))]

    #[test]
    fn an_accepted_geometry_keeps_every_answer_inside_the_volume(
        plain: bool,
        changes in vec((prop::sample::select(&GEOMETRY_WORDS[..]), awkward_word()), 1..4),
        number in awkward_word(),
    ) {
        let mut superblock = Dimensions::SMALL.superblock();
        if plain {
            superblock.set_incompat(Incompat::FILETYPE);
        }
        for (offset, word) in changes {
            superblock.0[offset..][..4].copy_from_slice(&word.to_le_bytes());
        }
        // Fields that must agree are made to, or next to nothing would be accepted.
        let groups = superblock.block_count().div_ceil(superblock.blocks_per_group().max(1));
        superblock.set_inode_count(groups.wrapping_mul(superblock.inodes_per_group()));
        superblock.set_clusters_per_group(superblock.blocks_per_group());
        superblock.set_log_cluster_size(superblock.log_block_size());
        if let Ok(geometry) = Geometry::of(&superblock) {
            let zone = geometry.zone(ZoneNr(number));
            let ranges = [geometry.descriptor_blocks(), geometry.group_blocks(GroupNr(number)), zone.tables, zone.region, zone.data];
            for range in ranges.into_iter().chain(geometry.fixed_blocks(GroupNr(number))) {
                prop_assert!(range.is_empty() || range.intersect(geometry.blocks()) == range);
            }
            if let Some(place) = geometry.inode_place(InodeNr(number)) {
                prop_assert!(place.group.0 < geometry.group_count() && place.table_block < geometry.inode_table_blocks());
                prop_assert!(place.offset as u32 + geometry.inode_size() <= geometry.block_size());
            }
            prop_assert!(geometry.max_file_size() >> geometry.block_shift() <= geometry.map_shape().capacity());
        }
    }

    #[test]
    fn accepted_entries_tile_their_block(words in vec(prop_oneof![(0..12u32, 0..20u32).prop_map(|(len, name)| (len * 4) | name << 16), any::<u32>()], 0..40)) {
        let body: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
        let mut end = 0;
        for entry in dir::dirents(&body) {
            prop_assert_eq!(entry.map_or_else(|broken| broken.offset, |entry| entry.offset), end);
            prop_assert!(entry.iter().all(|entry| entry.needed_len() <= entry.rec_len));
            end = entry.map_or(body.len(), |entry| entry.end());
        }
        prop_assert_eq!(end, body.len());
    }
}

proptest! {
    #![proptest_config(crate::config(300))]

    #[test]
    fn records_of_any_length_decode(mut bytes in vec(any::<u8>(), 0..1100)) {
        let checksums = Checksums::of(&Dimensions::SMALL.superblock(), crc32c_append);
        let inode = Inode(&bytes[..]);
        let _ = (inode.pointers(), inode.device(), inode.has_block_map(), Descriptor(&bytes).tables(), Tag::read(&bytes));
        let _ = (Superblock(&bytes).features().names().to_string(), JournalSuperblock(&bytes).computed_checksum(crc32c_append));
        prop_assert!(inode.fields_len() <= bytes.len());
        prop_assert!(InodeTime::ALL.iter().all(|event| inode.time(*event).nanoseconds < 1_000_000_000));
        prop_assert!(Geometry::of(&Superblock(&bytes)).is_err());
        checksums.block_csum_set(BlockNr(7), &mut bytes);
        prop_assert_eq!(checksums.block_csum_verify(BlockNr(7), &bytes), bytes.len() >= 4);
        prop_assert!(!checksums.block_csum_verify(BlockNr(8), &bytes));
    }
}

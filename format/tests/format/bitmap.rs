//! Bitmaps against one `bool` a bit.

use std::ops::Range;

use proptest::prelude::*;
use rext3_format::{bitmap, BlockNr, Checksums, Incompat, Superblock};

/// Long runs of one value are what the word-at-a-time code skips.
fn bytes() -> impl Strategy<Value = Vec<u8>> {
    let run = (prop_oneof![Just(0), Just(0xff), any::<u8>()], 1..12usize);
    prop::collection::vec(run, 0..6).prop_map(|runs| {
        runs.into_iter()
            .flat_map(|(byte, len)| vec![byte; len])
            .collect()
    })
}

/// Ranges may be empty, backwards, or past the end.
fn bits() -> impl Strategy<Value = Range<u32>> {
    (0..400u32, 0..400u32).prop_map(|(start, end)| start..end)
}

fn naive(bytes: &[u8]) -> Vec<bool> {
    let bits = bytes
        .iter()
        .flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
    bits.chain(std::iter::repeat(true)).take(600).collect()
}

proptest! {
    #![proptest_config(crate::config(3000))]

    #[test]
    fn searches_and_counts_agree_with_the_model(bytes in bytes(), bits in bits()) {
        let model = naive(&bytes);
        let used = |bit: &u32| model[*bit as usize];
        prop_assert_eq!(bitmap::is_set(&bytes, bits.start), used(&bits.start));
        prop_assert_eq!(bitmap::first_used(&bytes, bits.clone()), bits.clone().find(used));
        prop_assert_eq!(bitmap::first_free(&bytes, bits.clone()), bits.clone().find(|bit| !used(bit)));
        prop_assert_eq!(bitmap::last_set_in(|index| bitmap::word(&bytes, index), bits.clone()), bits.clone().rfind(used));
        prop_assert_eq!(bitmap::count_free(&bytes, bits.clone()) as usize, bits.filter(|bit| !used(bit)).count());
    }

    #[test]
    fn filling_changes_just_the_range(mut bytes in bytes(), bits in bits(), in_use: bool) {
        let mut model = naive(&bytes);
        bits.clone().filter(|bit| (*bit as usize) < bytes.len() * 8).for_each(|bit| model[bit as usize] = in_use);
        bitmap::fill(&mut bytes, bits, in_use);
        prop_assert_eq!(naive(&bytes), model);
    }

    #[test]
    fn a_checksum_follows_a_fill_as_if_taken_anew(
        pattern in bytes(),
        len in prop_oneof![Just(4096), 0..5000usize],
        start in 0..33_000u32,
        count in prop_oneof![0..100u32, 0..33_000u32],
        in_use: bool,
    ) {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        superblock.set_incompat(Incompat::REXT3);
        let checksums = Checksums::of(&superblock, crc32c::crc32c_append);
        let mut block: Vec<u8> = pattern.into_iter().chain([1]).cycle().take(len).collect();
        let (address, mut expected) = (BlockNr(77), block.clone());
        bitmap::fill(&mut expected, start..start + count, in_use);

        let old = checksums.bitmap(address, &block);
        prop_assert_ne!(old, 0);
        let new = checksums.fill_bitmap(address, &mut block, old, start..start + count, in_use);
        prop_assert_eq!((new, &block), (checksums.bitmap(address, &expected), &expected));
    }

    #[test]
    fn padding_sets_all_from_its_start(mut bytes in bytes(), start in 0..600u32) {
        let mut model = naive(&bytes);
        model[start as usize..].fill(true);
        bitmap::pad(&mut bytes, start);
        prop_assert_eq!(naive(&bytes), model);
    }
}

#[test]
fn a_lone_free_bit_is_found_past_any_stretch_in_use() {
    for free in [0, 255, 256, 257, 700, 1023, 1030] {
        let mut bytes = [0xff; 130];
        bitmap::fill(&mut bytes, free..free + 1, false);
        for bits in [0..2000, 1..256, 255..1024, 256..257, 300..700, 701..5000] {
            let expected = bits.contains(&free).then_some(free);
            assert_eq!(bitmap::first_free(&bytes, bits), expected);
        }
    }
}

//! The arithmetic of block maps.

use proptest::prelude::*;
use rext3_format::block_map::Shape;
use rext3_format::{FileBlock, Geometry};

use crate::geometry::Dimensions;

fn shape() -> Shape {
    Geometry::of(&Dimensions::SMALL.superblock())
        .unwrap()
        .map_shape()
}

#[test]
fn the_trees_start_where_the_manual_says() {
    let starts = [11, 12, 13, 14]
        .map(|slot| shape().root(slot))
        .map(|tree| (tree.level, tree.first.0));
    assert_eq!(starts, [(0, 11), (1, 12), (2, 1028), (3, 1_033_284)]);
    assert_eq!(shape().capacity() * 4096, 4_300_002_836_480);
    assert_eq!(shape().root_slot(FileBlock(shape().capacity())), None);
}

proptest! {
    #![proptest_config(crate::config(2000))]

    #[test]
    fn the_way_down_to_a_block_ends_at_it(block in prop_oneof![0..3000u64, 1_030_000..1_036_000u64, 0..shape().capacity()]) {
        let (shape, block) = (shape(), FileBlock(block));
        let mut subtree = shape.root(shape.root_slot(block).unwrap());
        prop_assert_eq!(shape.covering(block, subtree.level + 1), None);
        while subtree.level > 0 {
            prop_assert!((subtree.first..shape.end(subtree)).contains(&block));
            prop_assert_eq!(shape.covering(block, subtree.level), Some(subtree));
            let slot = shape.child_slot(subtree, block);
            prop_assert!(slot < 1016);
            subtree = shape.child(subtree, slot);
        }
        prop_assert_eq!(subtree.first, block);
    }
}

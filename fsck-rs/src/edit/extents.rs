//! Writes a map as an extent tree.

use rext3_format::FileBlock;
use rext3_format::block_map::Subtree;
use rext3_format::ext4::extent::{self, Index, Node, ROOT_CAPACITY};

use super::Editor;
use crate::volume::{Extent, FileMap, Role};

/// An entry of a node of any depth.
#[derive(Clone, Copy)]
enum Entry {
    Extent(Extent),
    Index(Index),
}

/// Makes `bytes` a node of these `entries`, and returns where in the file the first starts.
fn fill(bytes: &mut [u8], depth: u8, entries: &[Entry]) -> FileBlock {
    let mut node = Node(bytes);
    node.format(depth);
    for entry in entries {
        match *entry {
            Entry::Extent(extent) => node.push_extent(extent),
            Entry::Index(index) => node.push_index(index),
        }
    }
    node.indexes()
        .next()
        .map_or(FileBlock(0), |index| index.first)
}

impl Editor<'_> {
    /// Writes the blocks of a complete `map`'s tree, from the leaves up, and returns its root.
    pub(super) fn write_tree(&self, map: &FileMap) -> [u8; 60] {
        let (mut entries, mut depth): (Vec<Entry>, u8) =
            (map.tree_extents().map(Entry::Extent).collect(), 0);
        while entries.len() > ROOT_CAPACITY {
            let level = |number| Subtree {
                level: depth + 1,
                first: FileBlock(number),
            };
            let blocks = map
                .nodes
                .range(level(0)..=level(u64::MAX))
                .map(|(_, block)| *block);
            let write = |(entries, child)| {
                let mut bytes = vec![0; self.block_size()];
                let first = fill(&mut bytes, depth, entries);
                self.write_if_changed(child, map.owner, Role::ExtentNode(depth), bytes);
                Entry::Index(Index { first, child })
            };
            entries = entries
                .chunks(extent::capacity(self.block_size()))
                .zip(blocks)
                .map(write)
                .collect();
            depth += 1;
        }
        let mut root = [0; 60];
        fill(&mut root, depth, &entries);
        root
    }
}

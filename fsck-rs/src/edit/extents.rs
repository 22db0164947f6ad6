//! Writes a map as an extent tree.

use rext3_format::FileBlock;
use rext3_format::block_map::Subtree;
use rext3_format::ext4::extent::{self, Entry, Index, Node, ROOT_CAPACITY};

use super::Editor;
use crate::volume::{FileMap, Role};

/// Makes `bytes` a node of these `entries`, and returns where in the file the first starts.
fn fill(bytes: &mut [u8], depth: u8, entries: &[Entry]) -> FileBlock {
    let mut node = Node(bytes);
    node.format(depth);
    entries.iter().for_each(|entry| node.push(*entry));
    node.indexes()
        .next()
        .map_or(FileBlock(0), |index| index.first)
}

impl Editor<'_> {
    /// Writes the blocks of a complete `map`'s tree, from the leaves up, and returns its root.
    pub(super) fn write_tree(&self, map: &FileMap) -> [u8; 60] {
        let (mut entries, mut depth): (Vec<Entry>, u8) =
            (map.tree_extents().map(Entry::from).collect(), 0);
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
                let (first, role) = (
                    fill(self.geometry.body_mut(&mut bytes), depth, entries),
                    Role::ExtentNode(depth),
                );
                if let Some(tag) = role
                    .tag(map.owner, first)
                    .filter(|_| self.geometry.has_tags())
                {
                    tag.write(&mut bytes);
                }
                self.write_if_changed(child, map.owner, role, bytes);
                Entry::from(Index { first, child })
            };
            entries = entries
                .chunks(extent::capacity(self.geometry.body_len()))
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

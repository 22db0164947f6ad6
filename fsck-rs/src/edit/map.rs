//! Writes a [`FileMap`] back: its indirect blocks, its tags, and its root in the inode.

use rext3_format::block_map::{self, ROOT_POINTERS, Subtree};
use rext3_format::{BlockNr, FileBlock, FileType, Tag};

use super::Editor;
use crate::volume::{FileMap, OwnedInode};

impl Editor<'_> {
    /// Writes a complete `map`, and `inode` with its pointers and block count to match.
    pub(crate) fn write_map(&mut self, map: &FileMap, mut inode: OwnedInode) {
        let shape = self.geometry.map_shape();
        for (&subtree, &block) in &map.nodes {
            let mut bytes = vec![0; self.block_size()];
            let span = subtree.first..shape.end(subtree);
            let mut set = |first, child| {
                block_map::set_pointer(&mut bytes, shape.child_slot(subtree, first), child)
            };
            if subtree.level == 1 {
                contents_within(map, span).for_each(|(position, child)| set(position, child));
            } else {
                let child = |first| Subtree {
                    level: subtree.level - 1,
                    first,
                };
                map.nodes
                    .range(child(span.start)..child(span.end))
                    .for_each(|(child, block)| set(child.first, *block));
            }
            self.write_if_changed(block, map.tag(subtree), bytes);
        }
        if self.geometry.has_tags() && map.file_type != FileType::Regular {
            for (first, block) in map.contents() {
                self.write_if_changed(
                    block,
                    map.tag(Subtree { level: 0, first }),
                    self.read_block(block),
                );
            }
        }
        let pointers: [BlockNr; ROOT_POINTERS] =
            std::array::from_fn(|slot| match shape.root(slot) {
                Subtree { level: 0, first } => {
                    contents_within(map, first..first.plus(1))
                        .next()
                        .unwrap_or_default()
                        .1
                }
                subtree => map.nodes.get(&subtree).copied().unwrap_or_default(),
            });
        inode.set_pointers(&pointers);
        self.set_i_blocks(&mut inode, map.content_blocks() + map.nodes.len() as u64);
        if Some(map.owner.inode) == self.journal_inode() {
            self.edit_superblock(|superblock| superblock.back_up_journal(&inode));
        }
        self.write_inode(map.owner.inode, inode);
    }

    /// Keeps a large file's unchanged indirect blocks out of the overlay.
    fn write_if_changed(&self, block: BlockNr, tag: Option<Tag>, mut bytes: Vec<u8>) {
        if let Some(tag) = tag.filter(|_| self.geometry.has_tags()) {
            tag.write(&mut bytes);
            self.checksums.block_csum_set(block, &mut bytes);
        }
        if self.read_block(block) != bytes || self.is_unreadable(block) {
            self.write_block(block, &bytes);
        }
    }
}

fn contents_within(
    map: &FileMap,
    span: std::ops::Range<FileBlock>,
) -> impl Iterator<Item = (FileBlock, BlockNr)> + '_ {
    let extents = &map.extents[map
        .extents
        .partition_point(|extent| extent.end() <= span.start)..];
    let parts = extents
        .iter()
        .take_while(move |extent| extent.first < span.end)
        .map(move |extent| extent.within(span.start..span.end));
    parts.flat_map(|part| (part.first.0..).map(FileBlock).zip(part.blocks.iter()))
}

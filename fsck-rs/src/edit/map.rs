//! Writes a [`FileMap`] back: its nodes, its tags, and its root in the inode.

use rext3_format::block_map::{self, ROOT_POINTERS, Subtree};
use rext3_format::{BlockNr, FileBlock, FileType, InodeFlags, Owner};

use super::Editor;
use crate::volume::{FileMap, OwnedInode, Role, Style};

impl Editor<'_> {
    /// Writes a complete `map`, and `inode` with its root and `i_blocks` to match. If the contents
    /// were in the inode, they are no longer.
    pub(crate) fn write_map(&mut self, map: &FileMap, mut inode: OwnedInode) {
        self.drop_inline_data(&mut inode);
        match map.style {
            Style::Indirect => inode.set_pointers(&self.write_indirect_blocks(map)),
            Style::Extents => {
                inode.set_i_block(self.write_tree(map));
                inode.set_flags(inode.flags().with(InodeFlags::EXTENTS));
            }
        }
        self.set_i_blocks(&mut inode, map.allocated(&self.geometry));
        if Some(map.owner.inode) == self.journal_inode() {
            self.edit_superblock(|superblock| superblock.back_up_journal(&inode));
        }
        self.write_inode(map.owner.inode, inode);
    }

    /// Returns the pointers that belong in the inode.
    fn write_indirect_blocks(&self, map: &FileMap) -> [BlockNr; ROOT_POINTERS] {
        let write = |block, subtree, mut bytes: Vec<u8>| {
            if let Some(tag) = map.tag(subtree) {
                if self.geometry.has_tags() {
                    tag.write(&mut bytes);
                }
                self.write_if_changed(block, map.owner, Role::of_tag(tag), bytes);
            }
        };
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
            write(block, subtree, bytes);
        }
        if self.geometry.has_tags() && map.file_type != FileType::Regular {
            for (first, block) in map.contents() {
                write(block, Subtree { level: 0, first }, self.read_block(block));
            }
        }

        std::array::from_fn(|slot| match shape.root(slot) {
            Subtree { level: 0, first } => {
                contents_within(map, first..first.plus(1))
                    .next()
                    .unwrap_or_default()
                    .1
            }
            subtree => map.nodes.get(&subtree).copied().unwrap_or_default(),
        })
    }

    /// Keeps a large file's unchanged nodes out of the overlay.
    pub(super) fn write_if_changed(
        &self,
        block: BlockNr,
        owner: Owner,
        role: Role,
        mut bytes: Vec<u8>,
    ) {
        self.csum_set(block, owner, role, &mut bytes);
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

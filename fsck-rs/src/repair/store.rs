//! Writes a [`FileMap`] back: its indirect blocks, its tags, and its root in the inode.

use std::collections::BTreeMap;

use rext3_format::block_map::{self, ROOT_POINTERS, Subtree};
use rext3_format::{BlockNr, FileBlock, FileType, Tag};

use super::{NoRoom, Repairer};
use crate::volume::{FileMap, OwnedInode, Volume};

/// Drops the indirect blocks that lead to nothing.
pub(crate) fn prune(volume: &Volume, map: &mut FileMap) {
    let needed = map.needed_nodes(volume.geometry.map_shape());
    map.nodes = needed
        .into_iter()
        .filter_map(|subtree| Some((subtree, *map.nodes.get(&subtree)?)))
        .collect();
}

impl Repairer<'_, '_> {
    /// Gives `map` exactly the indirect blocks that its contents need.
    pub(super) fn complete(&mut self, map: &mut FileMap) -> Result<(), NoRoom> {
        let mut nodes = BTreeMap::new();
        for subtree in map.needed_nodes(self.volume.geometry.map_shape()) {
            let stray = || self.case.strays(self.volume).get(map.tag(subtree)?);
            let block = match map.nodes.get(&subtree).copied().or_else(stray) {
                Some(block) => block,
                None => self.space.metadata_block(map.owner.inode)?,
            };
            nodes.insert(subtree, block);
        }
        map.nodes = nodes;
        Ok(())
    }
}

/// Writes a complete `map`, and `inode` with its pointers and block count to match.
pub(crate) fn write_map(volume: &mut Volume, map: &FileMap, mut inode: OwnedInode) {
    let shape = volume.geometry.map_shape();
    for (&subtree, &block) in &map.nodes {
        let mut bytes = vec![0; volume.block_size()];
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
        write_if_changed(volume, block, map.tag(subtree), bytes);
    }
    if volume.is_rext3() && map.file_type != FileType::Regular {
        for (first, block) in map.contents() {
            write_if_changed(
                volume,
                block,
                map.tag(Subtree { level: 0, first }),
                volume.read_block(block),
            );
        }
    }
    let pointers: [BlockNr; ROOT_POINTERS] = std::array::from_fn(|slot| match shape.root(slot) {
        Subtree { level: 0, first } => {
            contents_within(map, first..first.plus(1))
                .next()
                .unwrap_or_default()
                .1
        }
        subtree => map.nodes.get(&subtree).copied().unwrap_or_default(),
    });
    inode.set_pointers(&pointers);
    set_block_count(
        volume,
        &mut inode,
        map.content_blocks() + map.nodes.len() as u64,
    );
    volume.write_inode(map.owner.inode, inode);
}

/// Sets the count of an inode whose map has this many `blocks`.
pub(super) fn set_block_count(volume: &Volume, inode: &mut OwnedInode, blocks: u64) {
    inode.set_i_blocks(volume.geometry.flavour(), sectors(volume, inode, blocks));
}

/// The count that an inode should have if its map has this many `blocks`.
pub(super) fn sectors(volume: &Volume, inode: &OwnedInode, blocks: u64) -> u64 {
    (blocks + u64::from(inode.file_acl() != BlockNr::NONE))
        * u64::from(volume.geometry.sectors_per_block())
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

/// Keeps a large file's unchanged indirect blocks out of the overlay.
fn write_if_changed(volume: &Volume, block: BlockNr, tag: Option<Tag>, mut bytes: Vec<u8>) {
    if let Some(tag) = tag.filter(|_| volume.is_rext3()) {
        tag.write(&mut bytes);
        volume.checksums.block_csum_set(block, &mut bytes);
    }
    if volume.read_block(block) != bytes || volume.is_unreadable(block) {
        volume.write_block(block, &bytes);
    }
}

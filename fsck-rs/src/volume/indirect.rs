//! Loads a map that is kept in indirect blocks.

use std::collections::{BTreeMap, HashMap};

use rext3_format::block_map::{self, ROOT_POINTERS, Shape, Subtree};
use rext3_format::{BlockNr, Geometry, Tag};

use super::csum::{self, Csum};
use super::{FileMap, Rejection, Volume};
use crate::bitset::one;

const MOST_REJECTED: usize = 1024;

/// A pointer, and the part of the file that it covers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub(crate) subtree: Subtree,
    pub(crate) block: BlockNr,
}

/// Decides whether to take a block whose tag is not the expected one.
pub(crate) type Judge<'a> = &'a dyn Fn(Tag, BlockNr, &[u8]) -> bool;

impl FileMap {
    pub(super) fn load_pointers(
        &mut self,
        volume: &Volume,
        pointers: [BlockNr; ROOT_POINTERS],
        judge: Judge,
    ) {
        let (shape, mut visits) = (volume.geometry.map_shape(), HashMap::new());
        for (slot, block) in pointers.into_iter().enumerate() {
            self.follow(
                volume,
                Node {
                    subtree: shape.root(slot),
                    block,
                },
                judge,
                &mut visits,
            );
        }
    }

    /// The part of this file that lies under `node`.
    pub(crate) fn load_part(&self, volume: &Volume, node: Node) -> Self {
        let mut part = Self {
            extents: Vec::new(),
            nodes: BTreeMap::new(),
            rejected: Vec::new(),
            ..*self
        };
        part.follow(volume, node, &|_, _, _| false, &mut HashMap::new());
        part
    }

    fn reject(&mut self, node: Node, why: Rejection) {
        self.is_whole = false;
        if self.rejected.len() < MOST_REJECTED {
            self.rejected.push((node, why));
        }
    }

    fn follow(
        &mut self,
        volume: &Volume,
        node: Node,
        judge: Judge,
        visits: &mut HashMap<BlockNr, u8>,
    ) {
        let Node { subtree, block } = node;
        if block == BlockNr::NONE {
            return;
        }
        let Some(tag) = self.tag(subtree) else {
            if volume.geometry.blocks().contains(block) {
                self.push(subtree.first, one(block));
            } else {
                self.reject(node, Rejection::Outside);
            }
            return;
        };
        // Without a limit, a block that points to itself would be followed a billion times.
        let count = visits.entry(block).or_default();
        *count = count.saturating_add(1);
        if !volume.may_hold_metadata(block) {
            return self.reject(node, Rejection::Outside);
        }
        if *count > 2 {
            return self.reject(node, Rejection::Repeated);
        }
        if subtree.level == 0 && !volume.geometry.has_tags() {
            return self.push(subtree.first, one(block));
        }
        let mut bytes = volume.read_block(block);
        let is_accepted = if volume.geometry.has_tags() {
            self.has_valid_csums &= csum::check_block(volume, block, &mut bytes) == Csum::Valid;
            Tag::read(&bytes) == Some(tag) || judge(tag, block, &bytes)
        } else {
            holds_pointers(&volume.geometry, &bytes)
        };
        if !is_accepted {
            self.reject(node, Rejection::Foreign);
        } else if subtree.level == 0 {
            self.push(subtree.first, one(block));
        } else {
            self.nodes.insert(subtree, block);
            let shape = volume.geometry.map_shape();
            for (slot, block) in block_map::pointers(volume.geometry.body(&bytes)).enumerate() {
                self.follow(
                    volume,
                    Node {
                        subtree: shape.child(subtree, slot),
                        block,
                    },
                    judge,
                    visits,
                );
            }
        }
    }

    /// The indirect blocks that the contents need, whether or not the map has them yet.
    pub(super) fn needed_indirect_blocks(&self, shape: Shape) -> Vec<Subtree> {
        let mut needed = Vec::new();
        for level in 1..=block_map::MAX_LEVEL {
            let mut next = shape
                .root(block_map::DIRECT_POINTERS + usize::from(level) - 1)
                .first;
            for extent in &self.extents {
                while next < extent.end() {
                    let Some(subtree) = shape.covering(next.max(extent.first), level) else {
                        break;
                    };
                    needed.push(subtree);
                    next = shape.end(subtree);
                }
            }
        }
        needed
    }
}

/// Whether an untagged block can be taken for an indirect one. If most of its pointers are out of
/// range it is something else, and the rest would only claim other files' blocks.
pub(crate) fn holds_pointers(geometry: &Geometry, body: &[u8]) -> bool {
    let end = geometry.blocks().end;
    let (used, wild) = block_map::pointers(body).fold((0u32, 0u32), |(used, wild), block| {
        (
            used.wrapping_add((block != BlockNr::NONE).into()),
            wild.wrapping_add((block >= end).into()),
        )
    });
    wild < 8 || wild * 2 < used
}

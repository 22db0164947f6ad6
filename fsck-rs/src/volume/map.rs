//! One file's whole block map in memory, for the few files that need a closer look.
//!
//! Loading leaves out whatever the rules reject, so storing a map again is itself a repair.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use rext3_format::block_map::{self, Shape, Subtree};
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, Geometry, Inode, InodeNr, Mapping, Owner, Tag,
};

use super::{Role, Volume};
use crate::bitset::one;
use crate::volume::csum;

/// Blocks that follow each other both in the file and on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) first: FileBlock,
    pub(crate) blocks: BlockRange,
}

impl Extent {
    pub(crate) fn end(self) -> FileBlock {
        self.first.plus(self.blocks.len())
    }

    /// The part that lies in these `blocks` of the disk.
    pub(crate) fn part(self, blocks: BlockRange) -> Self {
        Self {
            first: self.first.plus(blocks.start.since(self.blocks.start)),
            blocks,
        }
    }

    /// The part that lies in this `span` of the file.
    pub(crate) fn within(self, span: Range<FileBlock>) -> Self {
        let count = |end: FileBlock| u32::try_from(end.since(self.first)).unwrap_or(u32::MAX);
        let (before_end, _) = self.blocks.split_at(u64::from(count(span.end)));
        self.part(before_end.split_at(u64::from(count(span.start))).1)
    }
}

/// A pointer, and the part of the file that it covers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub(crate) subtree: Subtree,
    pub(crate) block: BlockNr,
}

/// Decides whether to take a block whose tag is not the expected one.
pub(crate) type Judge<'a> = &'a dyn Fn(Tag, BlockNr, &[u8]) -> bool;

#[derive(Clone, Debug)]
pub(crate) struct FileMap {
    pub(crate) owner: Owner,
    pub(crate) file_type: FileType,
    /// The contents, in the order of the file.
    pub(crate) extents: Vec<Extent>,
    /// The indirect blocks.
    pub(crate) nodes: BTreeMap<Subtree, BlockNr>,
    /// Whether loading rejected nothing.
    pub(crate) is_whole: bool,
}

impl FileMap {
    pub(crate) fn empty(number: InodeNr, inode: &Inode<impl AsRef<[u8]>>) -> Self {
        Self {
            owner: Owner {
                inode: number,
                generation: inode.generation(),
            },
            // The bad-blocks inode has no mode.
            file_type: inode.mode().file_type().unwrap_or(FileType::Regular),
            extents: Vec::new(),
            nodes: BTreeMap::new(),
            is_whole: true,
        }
    }

    pub(crate) fn load(volume: &Volume, number: InodeNr, inode: &Inode<impl AsRef<[u8]>>) -> Self {
        Self::load_with(volume, number, inode, &|_, _, _| false)
    }

    pub(crate) fn load_with(
        volume: &Volume,
        number: InodeNr,
        inode: &Inode<impl AsRef<[u8]>>,
        judge: Judge,
    ) -> Self {
        let mut map = Self::empty(number, inode);
        if let Mapping::Indirect(pointers) = volume.mapping(inode, map.file_type) {
            let (shape, mut visits) = (volume.geometry.map_shape(), HashMap::new());
            for (slot, block) in pointers.into_iter().enumerate() {
                map.follow(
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
        map
    }

    /// The part of this file that lies under `node`.
    pub(crate) fn load_part(&self, volume: &Volume, node: Node) -> Self {
        let mut part = Self {
            extents: Vec::new(),
            nodes: BTreeMap::new(),
            ..*self
        };
        part.follow(volume, node, &|_, _, _| false, &mut HashMap::new());
        part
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
                self.is_whole = false;
            }
            return;
        };
        // Without a limit, a block that points to itself would be followed a billion times.
        let count = visits.entry(block).or_default();
        *count = count.saturating_add(1);
        if *count > 2 || !volume.may_hold_metadata(block) {
            self.is_whole = false;
            return;
        }
        if subtree.level == 0 && !volume.geometry.has_tags() {
            return self.push(subtree.first, one(block));
        }
        let mut bytes = volume.read_block(block);
        let is_accepted = if volume.geometry.has_tags() {
            csum::check_block(volume, block, &mut bytes);
            Tag::read(&bytes) == Some(tag) || judge(tag, block, &bytes)
        } else {
            holds_pointers(&volume.geometry, &bytes)
        };
        if !is_accepted {
            self.is_whole = false;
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

    /// The tag of the block that covers `subtree`, unless that is file data.
    pub(crate) fn tag(&self, subtree: Subtree) -> Option<Tag> {
        Role::of(self.file_type, subtree.level)?.tag(self.owner, subtree.first)
    }

    /// Adds `blocks` at `first`, which lies past all the contents so far.
    pub(crate) fn push(&mut self, first: FileBlock, blocks: BlockRange) {
        match self.extents.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.end() == first && last.blocks.end == blocks.start => {
                last.blocks.end = blocks.end
            }
            _ => self.extents.push(Extent { first, blocks }),
        }
    }

    /// The block after the last of the contents.
    pub(crate) fn end(&self) -> FileBlock {
        self.extents.last().map_or(FileBlock(0), |last| last.end())
    }

    pub(crate) fn content_blocks(&self) -> u64 {
        self.extents.iter().map(|extent| extent.blocks.len()).sum()
    }

    /// Each block of the contents, with its place in the file.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (FileBlock, BlockNr)> + '_ {
        self.extents
            .iter()
            .flat_map(|extent| (extent.first.0..).map(FileBlock).zip(extent.blocks.iter()))
    }

    /// Every block that the map holds.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.extents
            .iter()
            .map(|extent| extent.blocks)
            .chain(self.nodes.values().copied().map(one))
    }

    /// Replaces each extent with the parts of it that `keep` returns, in order.
    pub(crate) fn retain<I: IntoIterator<Item = Extent>>(
        &mut self,
        mut keep: impl FnMut(Extent) -> I,
    ) {
        for extent in std::mem::take(&mut self.extents) {
            keep(extent)
                .into_iter()
                .for_each(|part| self.push(part.first, part.blocks));
        }
    }

    /// Drops the indirect blocks that lead to nothing.
    pub(crate) fn prune(&mut self, shape: Shape) {
        let needed = self.needed_nodes(shape).into_iter();
        self.nodes = needed
            .filter_map(|subtree| Some((subtree, *self.nodes.get(&subtree)?)))
            .collect();
    }

    /// The indirect blocks that the contents need, whether or not the map has them yet.
    pub(crate) fn needed_nodes(&self, shape: Shape) -> Vec<Subtree> {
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

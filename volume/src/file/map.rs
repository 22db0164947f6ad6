//! Finding a file's blocks through its block map.

use rext3_format::block_map::{self, Shape, Subtree, DIRECT_POINTERS};
use rext3_format::{to_usize, BlockNr, BlockRange, FileBlock, Tag, TagKind};

use super::{modify_tagged, read_tagged, File, Style};
use crate::{Corruption, Error, Result, Store, Transaction};

/// What lies at some place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// This many blocks have no storage.
    Hole(u32),
    /// These blocks hold the contents.
    Mapped(BlockRange),
    /// These blocks are the file's, but read as zeros.
    Unwritten(BlockRange),
    /// This many blocks are promised to the file, and not yet chosen.
    Delayed(u32),
    /// This is the first block, and the file is in its inode.
    Inline,
}

impl Extent {
    /// How many blocks of the file it covers: at least one.
    pub fn blocks(self) -> u32 {
        match self {
            Self::Hole(len) | Self::Delayed(len) => len,
            Self::Mapped(run) | Self::Unwritten(run) => run.short_len(),
            Self::Inline => 1,
        }
    }

    /// Its blocks on the disk, if it has any.
    pub fn run(self) -> Option<BlockRange> {
        match self {
            Self::Mapped(run) | Self::Unwritten(run) => Some(run),
            Self::Hole(_) | Self::Delayed(_) | Self::Inline => None,
        }
    }
}

/// An array of pointers in a block map.
#[derive(Clone, Copy, Debug)]
pub(super) enum Node {
    Root,
    Indirect(BlockNr, Subtree),
}

impl Node {
    /// What the pointer in `slot` covers.
    pub(super) fn child(self, shape: Shape, slot: usize) -> Subtree {
        match self {
            Self::Root => shape.root(slot),
            Self::Indirect(_, subtree) => shape.child(subtree, slot),
        }
    }
}

/// Where the way down to a block of the file ends: at its own pointer, or at a hole above it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Found {
    pub(super) node: Node,
    pub(super) slot: usize,
    pub(super) extent: Extent,
}

impl File {
    /// What lies at `block`, and for how long it goes on, up to `most` blocks.
    pub fn map_blocks(&self, store: &impl Store, block: FileBlock, most: u32) -> Result<Extent> {
        match self.style {
            Style::Extents => self.map_extent(store, block, most.max(1)),
            Style::Inline if block == FileBlock(0) => Ok(Extent::Inline),
            Style::Inline => Ok(Extent::Hole(most.max(1))),
            Style::Indirect | Style::Unmapped => Ok(self.descend(store, block, most)?.extent),
        }
    }

    pub(super) fn descend(&self, store: &impl Store, block: FileBlock, most: u32) -> Result<Found> {
        if self.style != Style::Indirect {
            return Err(Corruption::InodeField(self.number(), "mode").into());
        }
        let shape = store.geometry().map_shape();
        let most = most.max(1);
        let (mut node, mut slot) = (Node::Root, shape.root_slot(block).ok_or(Error::TooBig)?);
        loop {
            let child = node.child(shape, slot);
            let siblings = match node {
                _ if child.level > 0 => 1,
                Node::Root => DIRECT_POINTERS.saturating_sub(slot),
                Node::Indirect(..) => usize::MAX,
            };
            let limit = siblings.min(to_usize(most));
            let (first, len) = self.read_node(store, node, |body| run_at(body, slot, limit))?;
            if first == BlockNr::NONE {
                let covered = shape.end(child).since(block).max(len.into());
                let len = u32::try_from(covered).unwrap_or(u32::MAX).min(most);
                return Ok(Found {
                    node,
                    slot,
                    extent: Extent::Hole(len),
                });
            }
            let run = self.checked(store, BlockRange::at(first, u64::from(len)))?;
            if child.level == 0 {
                return Ok(Found {
                    node,
                    slot,
                    extent: Extent::Mapped(run),
                });
            }
            (node, slot) = (Node::Indirect(first, child), shape.child_slot(child, block));
        }
    }

    /// The address of a block of a directory or a symlink, which has no holes.
    pub(super) fn address_of(&self, store: &impl Store, block: FileBlock) -> Result<BlockNr> {
        match self.map_blocks(store, block, 1)? {
            Extent::Mapped(run) => Ok(run.start),
            _ => Err(Corruption::Hole(self.number()).into()),
        }
    }

    pub(super) fn indirect_tag(&self, subtree: Subtree) -> Tag {
        self.tag(TagKind::Indirect, subtree.level, subtree.first)
    }

    pub(super) fn read_node<R>(
        &self,
        store: &impl Store,
        node: Node,
        look: impl FnOnce(&[u8]) -> R,
    ) -> Result<R> {
        match node {
            Node::Root => Ok(look(&self.root)),
            Node::Indirect(block, subtree) => {
                read_tagged(store, block, self.indirect_tag(subtree), look)
            }
        }
    }

    /// Puts `pointers` in `node`, from `slot` on. A change to the root must then be saved.
    pub(super) fn set_pointers(
        &mut self,
        txn: &impl Transaction,
        node: Node,
        slot: usize,
        pointers: impl Iterator<Item = BlockNr>,
    ) -> Result {
        match node {
            Node::Root => {
                put_pointers(&mut self.root, slot, pointers);
                Ok(())
            }
            Node::Indirect(block, subtree) => {
                modify_tagged(txn, block, self.indirect_tag(subtree), |body| {
                    put_pointers(body, slot, pointers)
                })
            }
        }
    }
}

pub(super) fn put_pointers(body: &mut [u8], slot: usize, pointers: impl Iterator<Item = BlockNr>) {
    for (pointer, slot) in pointers.zip(slot..) {
        block_map::set_pointer(body, slot, pointer);
    }
}

/// The pointer in `slot`, and how many from there on, up to `limit`, are all holes or all in a row.
fn run_at(body: &[u8], slot: usize, limit: usize) -> (BlockNr, u32) {
    let rest = body.get(slot.saturating_mul(4)..).unwrap_or_default();
    let first = block_map::pointer(rest, 0);
    let expected = |distance: u32| {
        if first == BlockNr::NONE {
            first
        } else {
            first.plus(distance.into())
        }
    };
    let matching = block_map::pointers(rest)
        .take(limit)
        .zip(0..)
        .take_while(|(pointer, distance)| *pointer == expected(*distance));
    (
        first,
        matching
            .last()
            .map_or(1, |(_, distance)| distance.saturating_add(1)),
    )
}

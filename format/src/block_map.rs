//! The shape of a file's block map: twelve direct pointers, then trees of depth one, two and three.

use core::num::NonZeroU64;

use crate::field::Field;
use crate::{BlockNr, FileBlock};

/// Pointers in an inode that lead straight to contents.
pub const DIRECT_POINTERS: usize = 12;
/// Pointers in an inode.
pub const ROOT_POINTERS: usize = 15;
/// The level of the highest indirect block.
pub const MAX_LEVEL: u8 = 3;

/// The pointer in `slot` of an indirect block's body.
#[inline]
pub fn pointer(body: &[u8], slot: usize) -> BlockNr {
    Field::get(body, slot.saturating_mul(4))
}

/// Sets [`pointer()`].
#[inline]
pub fn set_pointer(body: &mut [u8], slot: usize, block: BlockNr) {
    block.put(body, slot.saturating_mul(4));
}

/// Every pointer of an indirect block's body, holes included.
#[inline]
pub fn pointers(body: &[u8]) -> impl DoubleEndedIterator<Item = BlockNr> + ExactSizeIterator + '_ {
    body.chunks_exact(4).map(|bytes| Field::get(bytes, 0))
}

/// The part of a file that one pointer covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subtree {
    /// The level of the block pointed to: 0 for contents.
    pub level: u8,
    /// The first block of the file under it.
    pub first: FileBlock,
}

/// The arithmetic of block maps whose indirect blocks hold a given number of pointers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    fanout: NonZeroU64,
}

impl Shape {
    pub(crate) fn for_body(bytes: u32) -> Self {
        Self {
            fanout: NonZeroU64::new((bytes / 4).into()).unwrap_or(NonZeroU64::MIN),
        }
    }

    /// Pointers in an indirect block.
    #[inline]
    pub fn fanout(self) -> u64 {
        self.fanout.get()
    }

    /// How many blocks of a file lie under a pointer to a block of `level`.
    #[inline]
    pub fn span(self, level: u8) -> NonZeroU64 {
        self.fanout.saturating_pow(level.into())
    }

    /// The block after the last that `subtree` covers.
    #[inline]
    pub fn end(self, subtree: Subtree) -> FileBlock {
        subtree.first.plus(self.span(subtree.level).get())
    }

    /// How many blocks a map can address.
    pub fn capacity(self) -> u64 {
        self.end(self.root(ROOT_POINTERS)).0
    }

    /// What the pointer in the inode's `slot` covers. Slots past the last count as the last.
    #[inline]
    pub fn root(self, slot: usize) -> Subtree {
        let direct = slot.min(DIRECT_POINTERS) as u64;
        let Some(trees_before) = slot.checked_sub(DIRECT_POINTERS) else {
            return Subtree {
                level: 0,
                first: FileBlock(direct),
            };
        };
        let single = Subtree {
            level: 1,
            first: FileBlock(direct),
        };
        (2..=MAX_LEVEL)
            .take(trees_before)
            .fold(single, |before, level| Subtree {
                level,
                first: self.end(before),
            })
    }

    /// The inode's slot that covers `block`, if any does.
    #[inline]
    pub fn root_slot(self, block: FileBlock) -> Option<usize> {
        match usize::try_from(block.0) {
            Ok(slot) if slot < DIRECT_POINTERS => Some(slot),
            _ => (DIRECT_POINTERS..ROOT_POINTERS).find(|slot| block < self.end(self.root(*slot))),
        }
    }

    /// What the pointer in `slot` of the indirect block `parent` covers.
    #[inline]
    pub fn child(self, parent: Subtree, slot: usize) -> Subtree {
        let level = parent.level.saturating_sub(1);
        let before = self.span(level).get().saturating_mul(slot as u64);
        Subtree {
            level,
            first: parent.first.plus(before),
        }
    }

    /// The slot of the indirect block `parent` that covers `block`, which must lie under it.
    #[inline]
    pub fn child_slot(self, parent: Subtree, block: FileBlock) -> usize {
        let slot = block.since(parent.first) / self.span(parent.level.saturating_sub(1));
        usize::try_from(slot).unwrap_or(usize::MAX)
    }

    /// The subtree of `level` that covers `block`, if the map has one there.
    pub fn covering(self, block: FileBlock, level: u8) -> Option<Subtree> {
        let mut subtree = self.root(self.root_slot(block)?);
        while subtree.level > level {
            subtree = self.child(subtree, self.child_slot(subtree, block));
        }
        (subtree.level == level).then_some(subtree)
    }
}

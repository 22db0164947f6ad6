//! Extent trees. Each node is a header and then entries of 12 bytes, in the order of the file.

use crate::field::{halves, join, Field};
use crate::{BlockNr, BlockRange, FileBlock};

/// The first two bytes of every node.
pub const MAGIC: u16 = 0xf30a;
/// Bytes in a header, and in an entry.
pub const ENTRY_SIZE: usize = 12;
/// Entries in the node that an inode holds.
pub const ROOT_CAPACITY: usize = 4;
/// The greatest depth of a tree.
pub const MAX_DEPTH: u8 = 5;
/// The most blocks in an extent. An unwritten one has one fewer.
pub const MAX_LEN: u64 = 1 << 15;
/// The position after the last block that a tree can map.
pub const FILE_END: FileBlock = FileBlock(1 << 32);

record! {
    /// A view of a node.
    Node {
        /// [`MAGIC`].
        0x0 pub magic, set_magic: u16;
        /// `eh_entries`: how many entries follow.
        0x2 pub count, set_count: u16;
        /// `eh_max`: how many there is room for.
        0x4 pub max, set_max: u16;
        /// Levels of nodes below this one. A leaf has 0.
        0x6 pub depth, set_depth: u16;
    }
}

/// An entry of a leaf: blocks that follow each other both in the file and on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where the first is in the file.
    pub first: FileBlock,
    /// Where they are on the disk.
    pub blocks: BlockRange,
    /// Whether they are only allocated, and read as zeros.
    pub is_unwritten: bool,
}

impl Extent {
    /// The `blocks` that a file has written from `first` on.
    #[inline]
    pub const fn written(first: FileBlock, blocks: BlockRange) -> Self {
        Self {
            first,
            blocks,
            is_unwritten: false,
        }
    }

    /// The position after its last block.
    #[inline]
    pub const fn end(self) -> FileBlock {
        self.first.plus(self.blocks.len())
    }

    /// The part that lies in these `blocks` of the disk.
    #[must_use]
    pub const fn part(self, blocks: BlockRange) -> Self {
        Self {
            first: self.first.plus(blocks.start.since(self.blocks.start)),
            blocks,
            ..self
        }
    }

    /// The part that lies in this `span` of the file.
    #[must_use]
    pub fn within(self, span: core::ops::Range<FileBlock>) -> Self {
        let (before_end, _) = self.blocks.split_at(span.end.since(self.first));
        self.part(before_end.split_at(span.start.since(self.first)).1)
    }
}

/// An entry of any other node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Index {
    /// The first block of the file that the child maps.
    pub first: FileBlock,
    /// Where the child is.
    pub child: BlockNr,
}

/// How many entries fit a node of `len` bytes. What is left over holds a block's checksum.
pub const fn capacity(len: usize) -> usize {
    len.saturating_sub(ENTRY_SIZE) / ENTRY_SIZE
}

impl<B: AsRef<[u8]>> Node<B> {
    /// Whether the header is one that a driver would accept.
    #[inline]
    pub fn is_sound(&self) -> bool {
        self.magic() == MAGIC && self.has_sound_counts() && (self.depth() == 0 || self.count() > 0)
    }

    /// Whether it would be, whatever the magic number says.
    #[inline]
    pub fn has_sound_counts(&self) -> bool {
        // Room may be left for two more: Linux once made nodes a little short.
        let room = capacity(self.0.as_ref().len());
        (room.saturating_sub(2)..=room).contains(&self.max().into())
            && self.count() <= self.max()
            && self.depth() <= MAX_DEPTH.into()
    }

    /// As many entries as the header counts and the node holds.
    #[inline]
    fn entries(&self) -> impl Iterator<Item = &[u8; ENTRY_SIZE]> {
        let entries = self.0.as_ref().chunks_exact(ENTRY_SIZE);
        let counted = entries.skip(1).take(self.count().into());
        counted.filter_map(<[u8]>::first_chunk)
    }

    /// The entries, taken as a leaf's. Nothing about them is checked.
    #[inline]
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.entries().map(|entry| {
            let (len, start) = (
                u64::from(u16::get(entry, 4)),
                join(u32::get(entry, 8), u16::get(entry, 6).into()),
            );
            let is_unwritten = len > MAX_LEN;
            Extent {
                first: FileBlock(u32::get(entry, 0).into()),
                blocks: BlockRange::at(
                    BlockNr(start),
                    if is_unwritten { len ^ MAX_LEN } else { len },
                ),
                is_unwritten,
            }
        })
    }

    /// The entries, taken as those of a node above the leaves. Nothing about them is checked.
    #[inline]
    pub fn indexes(&self) -> impl Iterator<Item = Index> + '_ {
        self.entries().map(|entry| Index {
            first: FileBlock(u32::get(entry, 0).into()),
            child: BlockNr(join(u32::get(entry, 4), u16::get(entry, 8).into())),
        })
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Node<B> {
    /// Makes this an empty node.
    pub fn format(&mut self, depth: u8) {
        self.0.as_mut().fill(0);
        self.set_magic(MAGIC);
        self.set_max(crate::to_u16(capacity(self.0.as_ref().len()) as u64));
        self.set_depth(depth.into());
    }

    fn push(&mut self, first: FileBlock) -> &mut [u8] {
        let count = self.count().saturating_add(1);
        self.set_count(count);
        let entry = self
            .0
            .as_mut()
            .get_mut(usize::from(count).saturating_mul(ENTRY_SIZE)..)
            .unwrap_or_default();
        halves(first.0).0.put(entry, 0);
        entry
    }

    /// Adds an entry to a leaf that has room. It may have no more blocks than [`MAX_LEN`] says.
    pub fn push_extent(&mut self, extent: Extent) {
        let (entry, (low, high)) = (self.push(extent.first), halves(extent.blocks.start.0));
        crate::to_u16(extent.blocks.len() | if extent.is_unwritten { MAX_LEN } else { 0 })
            .put(entry, 4);
        crate::to_u16(high.into()).put(entry, 6);
        low.put(entry, 8);
    }

    /// Adds an entry to any other node that has room.
    pub fn push_index(&mut self, index: Index) {
        let (entry, (low, high)) = (self.push(index.first), halves(index.child.0));
        low.put(entry, 4);
        crate::to_u16(high.into()).put(entry, 8);
    }
}

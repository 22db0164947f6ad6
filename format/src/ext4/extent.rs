//! Extent trees. Each node is a header and then entries of 12 bytes, in the order of the file.

use core::ops::Range;

use crate::field::{halves, join, Field};
use crate::{to_u16, BlockNr, BlockRange, FileBlock};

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
    pub fn within(self, span: Range<FileBlock>) -> Self {
        let (before_end, _) = self.blocks.split_at(span.end.since(self.first));
        self.part(before_end.split_at(span.start.since(self.first)).1)
    }

    /// The one entry that can stand for this extent and the `next`, if any can.
    pub fn joined(self, next: Self) -> Option<Self> {
        let blocks = BlockRange {
            end: next.blocks.end,
            ..self.blocks
        };
        let goes_on = (self.end(), self.blocks.end, self.is_unwritten)
            == (next.first, next.blocks.start, next.is_unwritten);
        (goes_on && blocks.len() <= MAX_LEN.saturating_sub(self.is_unwritten.into()))
            .then_some(Self { blocks, ..self })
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
    pub fn entries(&self) -> impl Iterator<Item = Entry> + '_ {
        let entries = self.0.as_ref().chunks_exact(ENTRY_SIZE);
        let counted = entries.skip(1).take(self.count().into());
        counted.filter_map(|bytes| bytes.first_chunk().copied().map(Entry))
    }

    /// The entry in `slot`, if it is one of those.
    pub fn entry(&self, slot: usize) -> Option<Entry> {
        let bytes = self.0.as_ref().get(offset_of(slot)..)?.first_chunk()?;
        (slot < self.count().into()).then_some(Entry(*bytes))
    }

    /// How many entries start at or before `block`, if they are in order.
    pub fn count_up_to(&self, block: FileBlock) -> usize {
        let (mut low, mut high) = (0, usize::from(self.count()));
        while low < high {
            let middle = low.saturating_add(high) / 2;
            if self
                .entry(middle)
                .is_some_and(|entry| entry.first() <= block)
            {
                low = middle.saturating_add(1);
            } else {
                high = middle;
            }
        }
        low
    }

    /// The entries, taken as a leaf's. Nothing about them is checked.
    #[inline]
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.entries().map(Entry::extent)
    }

    /// The entries, taken as those of a node above the leaves. Nothing about them is checked.
    #[inline]
    pub fn indexes(&self) -> impl Iterator<Item = Index> + '_ {
        self.entries().map(Entry::index)
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Node<B> {
    /// Makes this an empty node.
    pub fn format(&mut self, depth: u8) {
        self.0.as_mut().fill(0);
        self.set_magic(MAGIC);
        self.set_max(to_u16(capacity(self.0.as_ref().len()) as u64));
        self.set_depth(depth.into());
    }

    /// Puts `new` in place of the entries in `slots`. Returns `None`, having changed nothing, if the
    /// node lacks those, or room.
    pub fn splice(&mut self, slots: Range<usize>, new: &[Entry]) -> Option<()> {
        let old_count = usize::from(self.count());
        let kept_after = old_count
            .checked_sub(slots.end)
            .filter(|_| slots.start <= slots.end)?;
        let count = slots
            .start
            .saturating_add(new.len())
            .saturating_add(kept_after);
        let max = usize::from(self.max());
        let bytes = offset_of(slots.start)..offset_of(count.max(old_count));
        let bytes = self.0.as_mut().get_mut(bytes).filter(|_| count <= max)?;
        let len_of = |entries: usize| entries.saturating_mul(ENTRY_SIZE);
        let kept = len_of(slots.len())..len_of(slots.len().saturating_add(kept_after));
        // In bounds: `bytes` reach to the end of the entries, both as they were and as they will be.
        bytes.copy_within(kept, len_of(new.len()));
        for (place, entry) in bytes.chunks_exact_mut(ENTRY_SIZE).zip(new) {
            entry.0.put(place, 0);
        }
        bytes
            .get_mut(len_of(new.len().saturating_add(kept_after))..)?
            .fill(0);
        self.set_count(to_u16(count as u64));
        Some(())
    }

    /// Adds an entry at the end, if there is room.
    pub fn push(&mut self, entry: impl Into<Entry>) {
        let end = usize::from(self.count());
        let _ = self.splice(end..end, &[entry.into()]);
    }
}

/// Where the entry in `slot` starts.
fn offset_of(slot: usize) -> usize {
    slot.saturating_add(1).saturating_mul(ENTRY_SIZE)
}

/// An entry of a node of any depth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry([u8; ENTRY_SIZE]);

impl Entry {
    /// The first block of the file that it maps.
    #[inline]
    pub fn first(self) -> FileBlock {
        FileBlock(u32::get(&self.0, 0).into())
    }

    /// What it says in a leaf.
    #[inline]
    pub fn extent(self) -> Extent {
        let len = u64::from(u16::get(&self.0, 4));
        let start = BlockNr(join(u32::get(&self.0, 8), u16::get(&self.0, 6).into()));
        let is_unwritten = len > MAX_LEN;
        Extent {
            first: self.first(),
            blocks: BlockRange::at(start, if is_unwritten { len ^ MAX_LEN } else { len }),
            is_unwritten,
        }
    }

    /// What it says in any other node.
    #[inline]
    pub fn index(self) -> Index {
        Index {
            first: self.first(),
            child: BlockNr(join(u32::get(&self.0, 4), u16::get(&self.0, 8).into())),
        }
    }
}

/// The extent may have no more blocks than [`MAX_LEN`] says.
impl From<Extent> for Entry {
    fn from(extent: Extent) -> Self {
        let (mut bytes, (low, high)) = ([0; ENTRY_SIZE], halves(extent.blocks.start.0));
        halves(extent.first.0).0.put(&mut bytes, 0);
        to_u16(extent.blocks.len() | if extent.is_unwritten { MAX_LEN } else { 0 })
            .put(&mut bytes, 4);
        to_u16(high.into()).put(&mut bytes, 6);
        low.put(&mut bytes, 8);
        Self(bytes)
    }
}

impl From<Index> for Entry {
    fn from(index: Index) -> Self {
        let (mut bytes, (low, high)) = ([0; ENTRY_SIZE], halves(index.child.0));
        halves(index.first.0).0.put(&mut bytes, 0);
        low.put(&mut bytes, 4);
        to_u16(high.into()).put(&mut bytes, 8);
        Self(bytes)
    }
}

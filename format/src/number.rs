//! The kinds of number that address things on a volume.

use core::fmt;

use crate::field::halves;

/// Widens a number from the disk for use as an index or a length.
#[inline]
pub fn to_usize(value: u32) -> usize {
    usize::try_from(value).unwrap_or(usize::MAX)
}

/// Narrows a count that something else bounds, such as a number of blocks within one group. A
/// larger one stops at the largest, so it fails any comparison with its bound.
#[inline]
pub fn to_u32(value: u64) -> u32 {
    u32::try_from(value).unwrap_or(u32::MAX)
}

/// As [`to_u32`], for a count that must fit 16 bits.
#[inline]
pub fn to_u16(value: u64) -> u16 {
    u16::try_from(value).unwrap_or(u16::MAX)
}

/// As [`to_u32`], for an index or a length.
#[inline]
pub fn to_index(value: u64) -> usize {
    usize::try_from(value).unwrap_or(usize::MAX)
}

macro_rules! number {
    ($(#[$doc:meta])* $name:ident($raw:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $raw);

        impl $name {
            /// The number `count` further on, stopping at the largest.
            #[inline]
            #[must_use]
            pub const fn plus(self, count: $raw) -> Self {
                Self(self.0.saturating_add(count))
            }

            /// How far this number lies past `start`, or zero if it lies before.
            #[inline]
            pub const fn since(self, start: Self) -> $raw {
                self.0.saturating_sub(start.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

number!(
    /// The address of a block on the volume, whatever its width on disk.
    BlockNr(u64)
);
number!(
    /// The number of an inode. The first is 1.
    InodeNr(u32)
);
number!(
    /// The number of a block group.
    GroupNr(u32)
);
number!(
    /// The number of a zone.
    ZoneNr(u32)
);
number!(
    /// The position of a block within its file.
    FileBlock(u64)
);

field_as!(InodeNr, u32, InodeNr, |inode: InodeNr| inode.0);
// A field of this type is 32 bits wide. Where ext4 adds high bits, they are a field of their own.
field_as!(
    BlockNr,
    u32,
    |low: u32| BlockNr(low.into()),
    |block: BlockNr| halves(block.0).0
);

impl BlockNr {
    /// The pointer that stands for a hole.
    pub const NONE: Self = Self(0);
}

impl InodeNr {
    /// No inode: an unused directory entry, or the end of the orphan list.
    pub const NONE: Self = Self(0);
    /// The file that owns known bad blocks.
    pub const BAD_BLOCKS: Self = Self(1);
    /// The root directory.
    pub const ROOT: Self = Self(2);
    /// The file that owns plain ext3's reserved descriptor blocks.
    pub const RESIZE: Self = Self(7);
    /// The journal.
    pub const JOURNAL: Self = Self(8);
    /// The lowest number that an ordinary file may have on any volume.
    pub const FIRST_ORDINARY: Self = Self(11);
}

/// Consecutive blocks, from `start` up to but not including `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockRange {
    /// The first block.
    pub start: BlockNr,
    /// The block after the last.
    pub end: BlockNr,
}

impl BlockRange {
    /// The `len` blocks from `start`.
    #[inline]
    pub const fn at(start: BlockNr, len: u64) -> Self {
        Self {
            start,
            end: start.plus(len),
        }
    }

    /// The number of blocks.
    #[inline]
    pub const fn len(self) -> u64 {
        self.end.since(self.start)
    }

    /// [`Self::len`], for a range that is known to be short, as one within a group is.
    #[inline]
    pub fn short_len(self) -> u32 {
        to_u32(self.len())
    }

    /// The place of `block` among these, which for a group's blocks is its bit in the bitmap.
    #[inline]
    pub fn index_of(self, block: BlockNr) -> u32 {
        to_u32(block.since(self.start))
    }

    /// Whether there are no blocks.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether `block` is one of these.
    #[inline]
    pub fn contains(self, block: BlockNr) -> bool {
        self.start <= block && block < self.end
    }

    /// The blocks that are in both ranges.
    #[inline]
    #[must_use]
    pub fn intersect(self, other: Self) -> Self {
        let start = self.start.max(other.start);
        Self {
            start,
            end: self.end.min(other.end).max(start),
        }
    }

    /// Whether the ranges share a block.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        !self.intersect(other).is_empty()
    }

    /// The first `len` blocks (or all, if there are fewer), and the rest.
    pub fn split_at(self, len: u64) -> (Self, Self) {
        let middle = self.start.plus(len.min(self.len()));
        (
            Self {
                end: middle,
                ..self
            },
            Self {
                start: middle,
                ..self
            },
        )
    }

    /// Each block, in order.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = BlockNr> + Clone {
        (self.start.0..self.end.0).map(BlockNr)
    }
}

//! What one pass over the volume learns.

use std::collections::{BTreeMap, BTreeSet};

use rext3_format::hash::HashKind;
use rext3_format::{BlockNr, BlockRange, Geometry, GroupNr, InodeNr};

use super::attributes;
use super::shadow::InodeMap;
use crate::bitset::{BitSet, EVERYWHERE, bits};
use crate::finding::{Finding, Table};

/// A set of spans. The groups are divided evenly into 64 of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spans(u64);

impl Spans {
    pub(crate) const ALL: Self = Self(u64::MAX);

    pub(crate) fn of(geometry: &Geometry, group: GroupNr) -> Self {
        Self(1 << (u64::from(group.0) * u64::from(u64::BITS) / u64::from(geometry.group_count())))
    }

    pub(crate) fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// Bitmap snapshots, as differences: for each stretch of the shadow bitmap, the spans whose inodes
/// changed it. They take one bit for every 64 blocks.
#[derive(Debug, Default)]
pub(crate) struct Snapshots(Vec<Spans>);

impl Snapshots {
    const STRETCH_SHIFT: u32 = 12;

    fn stretches(blocks: std::ops::Range<u32>) -> std::ops::RangeInclusive<usize> {
        (blocks.start >> Self::STRETCH_SHIFT) as usize
            ..=((blocks.end - 1) >> Self::STRETCH_SHIFT) as usize
    }

    #[inline]
    pub(super) fn note(&mut self, blocks: BlockRange, span: Spans) {
        let stretches = Self::stretches(bits(blocks));
        if self.0.len() <= *stretches.end() {
            self.0.resize(stretches.end() + 1, Spans::default());
        }
        self.0[stretches]
            .iter_mut()
            .for_each(|spans| spans.0 |= span.0);
    }

    /// The spans that may have claimed any of `blocks`.
    pub(crate) fn claimants(&self, blocks: &BitSet) -> Spans {
        let stretches = blocks.runs(EVERYWHERE).flat_map(Self::stretches);
        Spans(
            stretches
                .filter_map(|index| self.0.get(index))
                .fold(0, |all, spans| all | spans.0),
        )
    }
}

/// A file's claim to blocks that are being watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    pub(crate) inode: InodeNr,
    pub(crate) blocks: BlockRange,
    /// Whether a tag bears the claim out.
    pub(crate) is_proven: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Directory {
    pub(crate) inode: InodeNr,
    /// What `..` names.
    pub(crate) dot_dot: Option<InodeNr>,
    pub(crate) hint: InodeNr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DirectoryBlock {
    pub(crate) address: BlockNr,
    pub(crate) directory: InodeNr,
}

/// An entry that names a directory, or may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub(crate) child: InodeNr,
    pub(crate) parent: InodeNr,
}

/// An attribute block of a plain volume, where files may share one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AttributeBlock {
    pub(crate) summary: attributes::Summary,
    pub(crate) users: u32,
}

#[derive(Debug, Default)]
pub(crate) struct JournalFile {
    /// Its length, if it is a regular file with no holes.
    pub(crate) blocks: Option<u32>,
    pub(crate) superblock: Vec<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// What needed no more than one file to see.
    pub(crate) findings: Vec<Finding>,

    /// The shadow bitmap: blocks that something uses.
    pub(crate) claimed: BitSet,
    /// Blocks that were claimed more than once.
    pub(crate) contested: BitSet,
    pub(crate) snapshots: Snapshots,
    /// The claims to the blocks that this pass was told to watch.
    pub(crate) watched: Vec<Claim>,
    /// Blocks that the volume's bitmaps show in use.
    pub(crate) marked: BitSet,
    /// Inodes in use or reserved, counted from 0.
    pub(crate) used_inodes: BitSet,
    /// Inodes that the volume's bitmaps show in use, counted from 0.
    pub(crate) marked_inodes: BitSet,
    /// Bitmaps that fail their checksum or are padded wrongly.
    pub(crate) damaged_bitmaps: BTreeSet<(GroupNr, Table)>,

    pub(crate) inodes: InodeMap,
    /// Those whose cell needs a look, in order.
    pub(crate) unsettled: Vec<InodeNr>,
    pub(crate) untyped: Vec<InodeNr>,
    pub(crate) unlinked: Vec<InodeNr>,
    /// Those that need no entry.
    pub(crate) imagic: BTreeSet<InodeNr>,
    pub(crate) extent_inode: Option<InodeNr>,

    /// In the order of their inodes, once the pass is over.
    pub(crate) directories: Vec<Directory>,
    /// In disk order, once the pass is over.
    pub(crate) directory_blocks: Vec<DirectoryBlock>,
    pub(crate) edges: Vec<Edge>,
    /// What the root's entries called `lost+found` name.
    pub(crate) lost_found: Vec<InodeNr>,
    /// Directories with an impossible entry, or two names that hash alike.
    pub(crate) odd_directories: BTreeSet<InodeNr>,
    /// Indexed directories whose hash is not the one that their blocks were digested with.
    pub(crate) other_hashes: Vec<(InodeNr, HashKind)>,

    pub(crate) attribute_blocks: BTreeMap<BlockNr, AttributeBlock>,
    /// The resize inode's own block, if that inode is sound.
    pub(crate) resize_block: Option<BlockNr>,
    /// Blocks on the bad-block list that the volume's own structures lie on.
    pub(crate) listed_fixed: Vec<BlockRange>,
    pub(crate) journal: JournalFile,
    /// How many times the elevator went up the disk.
    pub(crate) sweeps: u32,
}

impl Survey {
    /// Whether the block bitmap that covers `block` can be taken at its word.
    pub(crate) fn trusts_bitmap(&self, geometry: &Geometry, block: BlockNr) -> bool {
        !self
            .damaged_bitmaps
            .contains(&(geometry.group_of(block), Table::BlockBitmap))
    }

    /// Whether the volume says that `block` is in use, but nothing was seen to use it.
    pub(crate) fn is_unaccounted(&self, block: BlockNr) -> bool {
        self.marked.contains(block.0) && !self.claimed.contains(block.0)
    }

    pub(crate) fn is_inode_marked(&self, inode: InodeNr) -> bool {
        self.marked_inodes.contains(inode.0.wrapping_sub(1))
    }

    pub(crate) fn directory(&self, inode: InodeNr) -> Option<usize> {
        self.directories
            .binary_search_by_key(&inode, |directory| directory.inode)
            .ok()
    }
}

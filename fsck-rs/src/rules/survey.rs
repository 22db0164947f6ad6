//! What one pass over the volume learns.

use std::collections::{BTreeMap, BTreeSet};

use rext3_format::hash::HashKind;
use rext3_format::{BlockNr, BlockRange, Geometry, GroupNr, InodeNr, bitmap};

use super::attributes;
use super::shadow::InodeMap;
use super::spans::Snapshots;
use crate::bitset::{BitSet, bits};
use crate::finding::{Finding, Table};
use crate::volume::Volume;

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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// Takes `bytes` as the bitmap of `group`, in place of any that it had.
    pub(crate) fn enter_bitmap(
        &mut self,
        volume: &Volume,
        group: GroupNr,
        table: Table,
        bytes: &[u8],
    ) {
        let (set, range) = match table {
            Table::BlockBitmap => (&mut self.marked, bits(volume.geometry.group_blocks(group))),
            _ => (&mut self.marked_inodes, volume.inode_bits(group)),
        };
        let padding = rext3_format::to_u32(range.end - range.start)..bytes.len() as u32 * 8;
        set.fill(range.clone(), false);
        set.load(range, bytes);
        if volume.bitmap_csum_verify(group, table, bytes)
            && bitmap::first_free(bytes, padding).is_none()
        {
            self.damaged_bitmaps.remove(&(group, table));
        } else {
            self.damaged_bitmaps.insert((group, table));
        }
    }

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
        self.marked_inodes
            .contains(u64::from(inode.0.wrapping_sub(1)))
    }

    pub(crate) fn directory(&self, inode: InodeNr) -> Option<usize> {
        self.directories
            .binary_search_by_key(&inode, |directory| directory.inode)
            .ok()
    }
}

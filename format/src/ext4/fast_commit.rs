//! Fast commits: a log of changes to single files, in blocks at the end of the journal.
//!
//! It is a series of records, each a tag, a length and a value. None crosses a block's end.

use super::extent::{Extent, Node, ENTRY_SIZE};
use crate::field::Field;
use crate::{FileBlock, InodeNr};

/// Bytes in a record before its value.
pub const HEADER: usize = 4;

/// One record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// The file's map has this extent.
    AddRange(InodeNr, Extent),
    /// The file has a hole of this many blocks, from this one on.
    DeleteRange(InodeNr, FileBlock, u32),
    /// The entry names a new file.
    Create(Dirent<'a>),
    /// The entry names a file that was there before.
    Link(Dirent<'a>),
    /// The entry is gone.
    Unlink(Dirent<'a>),
    /// The inode starts with these bytes, but for its map.
    Inode(InodeNr, &'a [u8]),
    /// It fills the rest of a block.
    Padding,
    /// It ends one fast commit. The checksum covers all since the last, up to its own field.
    Tail {
        /// The transaction of the journal that was running.
        sequence: u32,
        /// CRC-32C, with neither inversion.
        checksum: u32,
    },
    /// It starts the log.
    Head {
        /// None is defined.
        features: u32,
        /// As in a tail.
        sequence: u32,
    },
}

/// A directory entry, as a record gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dirent<'a> {
    /// The directory.
    pub parent: InodeNr,
    /// The file.
    pub inode: InodeNr,
    /// The name. Its bytes are not checked.
    pub name: &'a [u8],
}

/// The record at the start of `bytes`, and all of its own bytes, unless there is no known one.
pub fn record(bytes: &[u8]) -> Option<(Record<'_>, &[u8])> {
    let whole = bytes.get(..HEADER.saturating_add(u16::get(bytes, 2).into()))?;
    let value = whole.get(HEADER..)?;
    let (inode, word) = (InodeNr::get(value, 0), |offset| u32::get(value, offset));
    let dirent = || {
        Some(Dirent {
            parent: inode,
            inode: InodeNr::get(value, 4),
            name: value.get(8..)?,
        })
    };
    let record = match (u16::get(bytes, 0), value.len()) {
        (1, 16) => {
            let mut leaf = Node([0; 2 * ENTRY_SIZE]);
            leaf.set_count(1);
            <[u8; ENTRY_SIZE]>::get(value, 4).put(&mut leaf.0, ENTRY_SIZE);
            let extent = leaf.extents().next()?;
            Record::AddRange(inode, extent)
        }
        (2, 12) => Record::DeleteRange(inode, FileBlock(word(4).into()), word(8)),
        (3, _) => Record::Create(dirent()?),
        (4, _) => Record::Link(dirent()?),
        (5, _) => Record::Unlink(dirent()?),
        (6, 132..) => Record::Inode(inode, value.get(4..)?),
        (7, _) => Record::Padding,
        (8, 8..) => Record::Tail {
            sequence: word(0),
            checksum: word(4),
        },
        (9, 8) => Record::Head {
            features: word(0),
            sequence: word(4),
        },
        _ => return None,
    };
    Some((record, whole))
}

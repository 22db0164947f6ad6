//! Checks one directory block on its own: the chain of entries, `.` and `..`, and the names.

use std::hash::BuildHasher;

use rext3_format::dir::{self, Dirent};
use rext3_format::hash::HashKind;
use rext3_format::{FileBlock, InodeNr};

use super::htree::BlockSummary;
use crate::volume::Volume;

/// The directory in the root where files without a name go.
pub(crate) const LOST_FOUND: &[u8] = b"lost+found";

/// An entry, less its name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reference {
    pub(crate) inode: InodeNr,
    pub(crate) type_code: u8,
    /// A keyed hash of the name, for finding duplicates.
    pub(crate) name_key: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Summary {
    /// The entries whose inode number is in range, other than `.` and `..`.
    pub(crate) references: Vec<Reference>,
    /// In the first block, what `..` names.
    pub(crate) parent: Option<InodeNr>,
    /// Where the chain of entries breaks.
    pub(crate) broken_at: Option<usize>,
    /// `.` or `..` is missing, malformed or out of place.
    pub(crate) has_bad_dots: bool,
    /// Some entry's name, inode number or type code is impossible.
    pub(crate) has_odd_entries: bool,
    pub(crate) index: BlockSummary,
}

impl Summary {
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.references[..]) + self.index.weight()
    }
}

/// The type code that the volume's directories have for `.` and `..`.
pub(crate) fn dot_type_code(volume: &Volume) -> u8 {
    entry_type_code(volume, rext3_format::FileType::Directory)
}

/// The type code of an entry that names a `file_type`.
pub(crate) fn entry_type_code(volume: &Volume, file_type: rext3_format::FileType) -> u8 {
    if volume.geometry.has_filetype() {
        file_type.code()
    } else {
        0
    }
}

/// Checks the block at `position` in `directory`. Names are hashed with `hash` for the index.
pub(crate) fn check_block(
    volume: &Volume,
    directory: InodeNr,
    position: FileBlock,
    body: &[u8],
    hash: HashKind,
) -> Summary {
    let geometry = &volume.geometry;
    let is_first = position == FileBlock(0);
    let type_codes = if geometry.has_filetype() {
        1..=7
    } else {
        0..=0
    };
    let mut summary = Summary {
        index: BlockSummary::of(body, is_first),
        ..Summary::default()
    };
    summary.references.reserve(32);
    for (index, entry) in dir::dirents(body).enumerate() {
        let entry = match entry {
            Ok(entry) => entry,
            Err(broken) => {
                summary.broken_at = Some(broken.offset);
                break;
            }
        };
        if is_first && index == 0 && entry.name == b"." {
            // A `.` with room for more would let a driver put a name ahead of `..`.
            summary.has_bad_dots |= entry.inode != directory
                || entry.rec_len >= 2 * dir::MIN_REC_LEN
                || !is_well_formed_dot(volume, body, &entry);
        } else if is_first && index == 1 && entry.name == b".." && entry.is_used() {
            summary.has_bad_dots |= !is_well_formed_dot(volume, body, &entry);
            summary.parent = Some(entry.inode);
        } else if (is_first && index < 2) || (entry.is_used() && entry.is_dot()) {
            summary.has_bad_dots = true;
        } else if entry.is_used() {
            let is_in_range = geometry.is_nameable(entry.inode);
            summary.has_odd_entries |= !is_in_range
                || !type_codes.contains(&entry.type_code)
                || !dir::is_valid_name(entry.name);
            if is_in_range {
                let name_key = volume.name_keys.hash_one(entry.name);
                summary.references.push(Reference {
                    inode: entry.inode,
                    type_code: entry.type_code,
                    name_key,
                });
            }
            if !is_first {
                summary
                    .index
                    .add_hash(volume.hasher.hash(hash, entry.name).major);
            }
        }
    }
    summary.has_bad_dots |= is_first && summary.parent.is_none() && summary.broken_at.is_none();
    summary
}

fn is_well_formed_dot(volume: &Volume, body: &[u8], entry: &Dirent) -> bool {
    let is_terminated = body.get(entry.offset + dir::HEADER + entry.name.len()) == Some(&0);
    is_terminated && entry.type_code == dot_type_code(volume)
}

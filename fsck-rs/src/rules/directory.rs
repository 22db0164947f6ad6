//! Checks one directory block on its own: the chain of entries, `.` and `..`, and the names.

use std::hash::BuildHasher;

use rext3_format::dir::{self, Dirent};
use rext3_format::hash::HashKind;
use rext3_format::{FileBlock, InodeNr};

use super::htree::BlockSummary;
use crate::volume::{Name, Naming, Volume};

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
    /// It has no room for its checksum.
    pub(crate) lacks_tail: bool,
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

/// Checks the parts of one directory.
#[derive(Clone, Copy)]
pub(crate) struct Checker<'a> {
    pub(crate) volume: &'a Volume<'a>,
    pub(crate) directory: InodeNr,
    pub(crate) naming: Naming,
    /// What names are hashed with, for the index.
    pub(crate) hash: HashKind,
}

impl Checker<'_> {
    /// Checks the `block` at `position`.
    pub(crate) fn block(&self, position: FileBlock, block: &[u8]) -> Summary {
        let (volume, is_first) = (self.volume, position == FileBlock(0));
        let area = volume.dirents_of(block);
        let has_tail = area.len() < volume.geometry.body_len();
        let index = if has_tail {
            BlockSummary::default()
        } else {
            BlockSummary::of(volume, area, is_first)
        };
        let lacks_tail = volume.has_dirent_tails() && !has_tail && !index.has_links();
        let mut summary = Summary {
            index,
            lacks_tail,
            ..Summary::default()
        };
        summary.references.reserve(32);
        // Only a leaf of an index has hashes to check, and the first block is never one.
        self.area(area, is_first, !is_first, &mut summary);
        summary.has_bad_dots |= is_first && summary.parent.is_none() && summary.broken_at.is_none();
        summary
    }

    /// Checks a directory that lies in its inode. It has no entries for `.` and `..`.
    pub(crate) fn inline(&self, parent: InodeNr, areas: [&[u8]; 2]) -> Summary {
        let mut summary = Summary {
            parent: Some(parent),
            ..Summary::default()
        };
        areas
            .into_iter()
            .for_each(|area| self.area(area, false, false, &mut summary));
        summary
    }

    #[inline]
    fn area(&self, area: &[u8], has_dots: bool, is_hashed: bool, summary: &mut Summary) {
        let (volume, geometry, naming) = (self.volume, &self.volume.geometry, self.naming);
        let type_codes = if geometry.has_filetype() {
            1..=7
        } else {
            0..=0
        };
        for (index, entry) in dir::dirents(area).enumerate() {
            let entry = match entry {
                Ok(entry) => entry,
                Err(broken) => {
                    summary.broken_at = Some(broken.offset);
                    break;
                }
            };
            if has_dots && index == 0 && entry.name == b"." {
                // A `.` with room for more would let a driver put a name ahead of `..`.
                summary.has_bad_dots |= entry.inode != self.directory
                    || entry.rec_len >= 2 * dir::MIN_REC_LEN
                    || !is_well_formed_dot(volume, area, &entry);
            } else if has_dots && index == 1 && entry.name == b".." && entry.is_used() {
                summary.has_bad_dots |= !is_well_formed_dot(volume, area, &entry);
                summary.parent = Some(entry.inode);
            } else if (has_dots && index < 2) || (entry.is_used() && entry.is_dot()) {
                summary.has_bad_dots = true;
            } else if entry.is_used() {
                if naming.keeps_hashes() && entry.rec_len < entry.needed_len() + 8 {
                    summary.broken_at = Some(entry.offset);
                }
                let is_in_range = geometry.is_nameable(entry.inode);
                summary.has_odd_entries |= !is_in_range
                    || !type_codes.contains(&entry.type_code)
                    || !naming.is_valid(entry.name);
                if is_in_range {
                    let name_key = volume.name_keys.hash_one(&*naming.folded(entry.name));
                    summary.references.push(Reference {
                        inode: entry.inode,
                        type_code: entry.type_code,
                        name_key,
                    });
                }
                let hashes = || Name::hashes_at(area, entry.offset, entry.name);
                if is_hashed && let Some(hash) = naming.hash(volume, self.hash, entry.name, hashes)
                {
                    summary.index.add_hash(hash.major);
                }
            }
        }
    }
}

fn is_well_formed_dot(volume: &Volume, body: &[u8], entry: &Dirent) -> bool {
    let is_terminated = body.get(entry.offset + dir::HEADER + entry.name.len()) == Some(&0);
    is_terminated && entry.type_code == dot_type_code(volume)
}

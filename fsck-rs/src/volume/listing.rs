//! One directory's whole contents in memory, with whatever can be salvaged from broken blocks.

use rext3_format::dir::{self, Dirent, RawDirent};
use rext3_format::{FileBlock, InodeNr};

use super::{FileMap, Volume};

/// An entry other than `.` and `..`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub(crate) name: Vec<u8>,
    pub(crate) inode: InodeNr,
    pub(crate) type_code: u8,
}

#[derive(Debug)]
pub(crate) struct Listing {
    pub(crate) map: FileMap,
    /// What `..` names, if it is there.
    pub(crate) parent: Option<InodeNr>,
    pub(crate) names: Vec<Name>,
}

impl Listing {
    /// Reads a directory. Past a break in a block's chain of entries, and in the place of `.` and
    /// `..`, only entries whose inode `lacks_name` are believed: the others may be deleted ones.
    pub(crate) fn load(
        volume: &Volume,
        directory: InodeNr,
        lacks_name: &dyn Fn(InodeNr) -> bool,
    ) -> Self {
        let map = FileMap::load(volume, directory, &volume.inode(directory));
        let (mut parent, mut names) = (None, Vec::new());
        for (position, block) in map.contents() {
            let bytes = volume.read_block(block);
            let body = volume.geometry.body(&bytes);
            for (index, entry) in dir::dirents(body).enumerate() {
                let is_dot_place = position == FileBlock(0) && index < 2;
                match entry {
                    Ok(entry) if !entry.is_used() => {}
                    Ok(entry) if entry.name == b".." && is_dot_place => parent = Some(entry.inode),
                    Ok(entry) if entry.is_dot() => {}
                    Ok(entry)
                        if is_dot_place
                            && (entry.inode == directory
                                || is_parent(volume, directory, entry.inode)) => {}
                    Ok(entry) => names.push(Name::of(&entry)),
                    Err(broken) => salvage(body, broken.offset, lacks_name, &mut names),
                }
            }
        }
        Self { map, parent, names }
    }
}

/// Whether a damaged entry in the place of `..` names a directory, as `..` would.
fn is_parent(volume: &Volume, directory: InodeNr, inode: InodeNr) -> bool {
    let slot = volume.inode(inode);
    slot.mode().file_type() == Some(rext3_format::FileType::Directory)
        && slot.parent_hint() != directory
}

impl Name {
    fn of(entry: &Dirent) -> Self {
        Self {
            name: entry.name.to_vec(),
            inode: entry.inode,
            type_code: entry.type_code,
        }
    }
}

/// Looks for entries from `broken` on, trusting no record length.
fn salvage(
    body: &[u8],
    broken: usize,
    lacks_name: &dyn Fn(InodeNr) -> bool,
    names: &mut Vec<Name>,
) {
    let mut offset = broken;
    while offset + dir::MIN_REC_LEN <= body.len() {
        let raw = RawDirent(&body[offset..]);
        let name = raw
            .0
            .get(dir::HEADER..dir::HEADER + usize::from(raw.name_len()))
            .unwrap_or_default();
        let is_entry = dir::is_valid_name(name)
            && (offset == broken || Dirent::at(body, offset).is_ok())
            && lacks_name(raw.inode());
        if is_entry && !matches!(name, b"." | b"..") {
            names.push(Name {
                name: name.to_vec(),
                inode: raw.inode(),
                type_code: raw.type_code(),
            });
        }
        offset += if is_entry {
            dir::rec_len(name.len())
        } else {
            4
        };
    }
}

/// Whether `body` starts as the first block of `directory` would.
pub(crate) fn starts_directory(body: &[u8], directory: InodeNr) -> bool {
    Dirent::at(body, 0).is_ok_and(|entry| entry.name == b"." && entry.inode == directory)
}

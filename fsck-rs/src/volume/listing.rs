//! One directory's whole contents in memory, with whatever can be salvaged from broken blocks.

use rext3_format::dir::{self, Dirent, RawDirent};
use rext3_format::ext4::{DIRENT_TAIL_LEN, DX_TAIL_LEN, has_dirent_tail};
use rext3_format::{FileBlock, FileType, Incompat, Inode, InodeNr, Mapping, RoCompat, htree};

use super::{FileMap, Naming, Volume, xattr};

/// An entry other than `.` and `..`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub(crate) name: Vec<u8>,
    pub(crate) inode: InodeNr,
    pub(crate) type_code: u8,
    /// What follows the name, if the directory [keeps its hashes](Naming::keeps_hashes).
    pub(crate) hashes: [u8; 8],
}

/// The parent of an inline directory whose `i_block` is `start`, and the two areas of its entries.
pub(crate) fn inline_areas<'a>(
    start: &'a [u8; 60],
    inode: &'a Inode<impl AsRef<[u8]>>,
) -> (InodeNr, [&'a [u8]; 2]) {
    let [a, b, c, d, dirents @ ..] = start;
    let rest =
        xattr::within_inode(inode, rext3_format::xattr::Name::INLINE_DATA).unwrap_or_default();
    (
        InodeNr(u32::from_le_bytes([*a, *b, *c, *d])),
        [dirents, rest],
    )
}

impl Volume<'_> {
    /// Whether each directory block but those of an index ends in an entry that holds its checksum.
    #[inline]
    pub(crate) fn has_dirent_tails(&self) -> bool {
        self.geometry.has_ro(RoCompat::METADATA_CSUM)
    }

    /// The part of a directory block that its entries tile.
    #[inline]
    pub(crate) fn dirents_of<'b>(&self, block: &'b [u8]) -> &'b [u8] {
        match self.has_dirent_tails() && has_dirent_tail(block) {
            true => &block[..block.len() - DIRENT_TAIL_LEN],
            false => self.geometry.body(block),
        }
    }

    /// How many bytes of a block of an index its table may reach to.
    pub(crate) fn dx_len(&self) -> usize {
        self.geometry.body_len()
            - if self.has_dirent_tails() {
                DX_TAIL_LEN
            } else {
                0
            }
    }

    /// The most levels of nodes that an index may have.
    pub(crate) fn most_dx_levels(&self) -> u8 {
        htree::MAX_INDIRECT_LEVELS + u8::from(self.geometry.has(Incompat::LARGE_DIR))
    }
}

#[derive(Debug)]
pub(crate) struct Listing {
    pub(crate) map: FileMap,
    pub(crate) naming: Naming,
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
        let inode = volume.inode(directory);
        let (map, naming) = (
            FileMap::load(volume, directory, &inode),
            Naming::of(volume, &inode),
        );
        let (mut parent, mut names) = (None, Vec::new());
        let mut take = |area: &[u8], has_dots: bool| {
            for (index, entry) in dir::dirents(area).enumerate() {
                let is_dot_place = has_dots && index < 2;
                match entry {
                    Ok(entry) if !entry.is_used() => {}
                    Ok(entry) if entry.name == b".." && is_dot_place => parent = Some(entry.inode),
                    Ok(entry) if entry.is_dot() => {}
                    Ok(entry)
                        if is_dot_place
                            && (entry.inode == directory
                                || is_parent(volume, directory, entry.inode)) => {}
                    Ok(entry) => names.push(Name::at(area, entry.offset, entry.name)),
                    Err(broken) => salvage(area, broken.offset, naming, lacks_name, &mut names),
                }
            }
        };
        for (position, block) in map.contents() {
            take(
                volume.dirents_of(&volume.read_block(block)),
                position == FileBlock(0),
            );
        }
        if let Mapping::Inline(start) = volume.mapping(&inode, FileType::Directory) {
            let (dot_dot, areas) = inline_areas(&start, &inode);
            areas.into_iter().for_each(|area| take(area, false));
            parent = Some(dot_dot);
        }
        Self {
            map,
            naming,
            parent,
            names,
        }
    }
}

/// Whether a damaged entry in the place of `..` names a directory, as `..` would.
fn is_parent(volume: &Volume, directory: InodeNr, inode: InodeNr) -> bool {
    let slot = volume.inode(inode);
    slot.mode().file_type() == Some(FileType::Directory) && slot.parent_hint() != directory
}

impl Name {
    pub(crate) fn new(name: &[u8], inode: InodeNr, type_code: u8) -> Self {
        Self {
            name: name.to_vec(),
            inode,
            type_code,
            hashes: [0; 8],
        }
    }

    /// The entry at `offset` in `area`, which has this `name`.
    fn at(area: &[u8], offset: usize, name: &[u8]) -> Self {
        let raw = RawDirent(&area[offset..]);
        Self {
            hashes: Self::hashes_at(area, offset, name),
            ..Self::new(name, raw.inode(), raw.type_code())
        }
    }

    /// Its [`Self::hashes`].
    pub(crate) fn hashes_at(area: &[u8], offset: usize, name: &[u8]) -> [u8; 8] {
        let rest = area
            .get(offset + dir::rec_len(name.len())..)
            .unwrap_or_default();
        rest.first_chunk().copied().unwrap_or_default()
    }
}

/// Looks for entries from `broken` on, trusting no record length.
fn salvage(
    body: &[u8],
    broken: usize,
    naming: Naming,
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
        let is_entry = naming.is_valid(name)
            && (offset == broken || Dirent::at(body, offset).is_ok())
            && lacks_name(raw.inode());
        if is_entry && !matches!(name, b"." | b"..") {
            names.push(Name::at(body, offset, name));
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

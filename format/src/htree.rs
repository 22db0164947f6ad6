//! The blocks of a directory's hash index: a root in block 0, and at most one level of nodes.
//!
//! Each hides its table of links in the slack of a directory entry, so that the directory still
//! reads as a plain one. Link `n` leads to the names whose hashes are at least its own and below
//! that of link `n + 1`. Link 0 stores no hash. An odd hash says that the names with the even hash
//! below it start in the block before.

use crate::field::Field;
use crate::hash::HashKind;
use crate::{dir, InodeNr};

/// The most levels of nodes between the root and the leaves. `large_dir` allows one more.
pub const MAX_INDIRECT_LEVELS: u8 = 1;
/// The [`DxRoot::hash_code`] of a directory that is both encrypted and casefolded. Its hash takes a
/// secret key, so each entry keeps its own after its name.
pub const SIPHASH: u8 = 6;
const ENTRY_SIZE: usize = 8;
const ROOT_INFO_LEN: u8 = 8;

record! {
    /// A view of the body of an indexed directory's first block.
    DxRoot {
        0x18 reserved, set_reserved: u32;
        /// The code of the [`HashKind`].
        0x1c pub hash_code, set_hash_code: u8;
        0x1d info_len, set_info_len: u8;
        /// Levels of nodes between the root and the leaves.
        0x1e pub indirect_levels, set_indirect_levels: u8;
        0x1f flags, set_flags: u8;
    }
}

impl<B: AsRef<[u8]>> DxRoot<B> {
    /// The index's hash, if `.` and `..` leave room for a root and its header is one we know.
    pub fn hash_kind(&self) -> Option<HashKind> {
        HashKind::from_code(self.hash_code()).filter(|_| self.is_known(MAX_INDIRECT_LEVELS))
    }

    /// The same but for the hash, on a volume whose indexes have up to `most_levels` of nodes.
    pub fn is_known(&self, most_levels: u8) -> bool {
        let body = self.0.as_ref();
        dir::Dirent::at(body, 0).is_ok_and(|dot| dot.rec_len == dir::MIN_REC_LEN)
            && dir::Dirent::at(body, dir::MIN_REC_LEN)
                .is_ok_and(|dot_dot| dot_dot.end() == body.len())
            && self.reserved() == 0
            && self.info_len() == ROOT_INFO_LEN
            && self.indirect_levels() <= most_levels
            && self.flags() & 1 == 0
    }
}

impl<B: AsMut<[u8]>> DxRoot<B> {
    /// Writes the header. `.` and `..` must be there already, and [`DxEntries::reset`] must follow.
    pub fn format(&mut self, kind: HashKind, indirect_levels: u8) {
        self.set_reserved(0);
        self.set_hash_code(kind as u8);
        self.set_info_len(ROOT_INFO_LEN);
        self.set_indirect_levels(indirect_levels);
        self.set_flags(0);
    }
}

/// Whether `body` is one unused entry with no name, as a node's is. An empty leaf may be too.
pub fn may_be_node(body: &[u8]) -> bool {
    dir::Dirent::at(body, 0)
        .is_ok_and(|entry| !entry.is_used() && entry.name.is_empty() && entry.end() == body.len())
}

/// Writes the entry that hides a node. [`DxEntries::reset`] must follow.
pub fn format_node(body: &mut [u8]) {
    let len = body.len();
    let mut entry = dir::dirent_mut(body, 0);
    entry.set_inode(InodeNr::NONE);
    entry.set_rec_len(len);
    entry.set_name_len(0);
    entry.set_type_code(0);
}

/// One way down from the root or a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DxEntry {
    /// The lowest hash under it. For link 0 this reads as 0 and is not written.
    pub hash: u32,
    /// The block of the directory that it leads to.
    pub block: u32,
}

/// Which kind of index block a table lies in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DxBlock {
    /// The root.
    Root,
    /// A node.
    Node,
}

impl DxBlock {
    /// Where the table starts in the block.
    pub const fn offset(self) -> usize {
        match self {
            Self::Root => 0x20,
            Self::Node => dir::HEADER,
        }
    }

    /// How many links fit in a body of `body_len` bytes.
    pub const fn capacity(self, body_len: usize) -> usize {
        body_len.saturating_sub(self.offset()) / ENTRY_SIZE
    }

    /// The table in `body`.
    pub fn table(self, body: &[u8]) -> DxEntries<&[u8]> {
        DxEntries(body.get(self.offset()..).unwrap_or_default())
    }

    /// The table in `body`, for changing.
    pub fn table_mut(self, body: &mut [u8]) -> DxEntries<&mut [u8]> {
        DxEntries(body.get_mut(self.offset()..).unwrap_or_default())
    }
}

record! {
    /// A view of a table of links, to the end of the block's body.
    DxEntries {
        /// How many links fit.
        0x0 pub limit, set_limit: u16;
        /// How many there are.
        0x2 pub count, set_count: u16;
    }
}

impl<B: AsRef<[u8]>> DxEntries<B> {
    /// Whether the limit is that of the block, and the count is between one and the limit.
    pub fn is_sound(&self) -> bool {
        usize::from(self.limit()) == self.0.as_ref().len() / ENTRY_SIZE
            && (1..=self.limit()).contains(&self.count())
    }

    /// The link at `index`.
    #[inline]
    pub fn link(&self, index: usize) -> DxEntry {
        let (bytes, offset) = (self.0.as_ref(), index.saturating_mul(ENTRY_SIZE));
        DxEntry {
            hash: if index == 0 {
                0
            } else {
                Field::get(bytes, offset)
            },
            block: Field::get(bytes, offset.saturating_add(4)),
        }
    }

    /// Each link, in order.
    pub fn links(&self) -> impl Iterator<Item = DxEntry> + '_ {
        (0..self.count().into()).map(|index| self.link(index))
    }
}

impl<B: AsMut<[u8]>> DxEntries<B> {
    /// Empties the table and sets its limit.
    pub fn reset(&mut self) {
        let bytes = self.0.as_mut();
        bytes.fill(0);
        let limit = u16::try_from(bytes.len() / ENTRY_SIZE).unwrap_or(u16::MAX);
        self.set_limit(limit);
    }

    /// Sets [`Self::link`], and not the count.
    pub fn set_link(&mut self, index: usize, link: DxEntry) {
        let (bytes, offset) = (self.0.as_mut(), index.saturating_mul(ENTRY_SIZE));
        if index != 0 {
            link.hash.put(bytes, offset);
        }
        link.block.put(bytes, offset.saturating_add(4));
    }
}

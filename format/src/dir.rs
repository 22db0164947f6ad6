//! Directory entries. They tile the body of a directory block, each giving the length to the next.

use core::fmt;

use crate::field::Field;
use crate::{FileType, InodeNr};

/// The longest name.
pub const MAX_NAME: usize = 255;
/// Bytes in an entry before its name.
pub const HEADER: usize = 8;
/// The length of the shortest entry.
pub const MIN_REC_LEN: usize = rec_len(1);

/// The one length that does not fit its field: a whole block of the largest size.
const WHOLE_64K: usize = 1 << 16;

/// The room that an entry needs for a name of `name_len` bytes.
#[inline]
pub const fn rec_len(name_len: usize) -> usize {
    name_len.saturating_add(HEADER + 3) & !3
}

/// Whether an entry in use may have this name. `.` and `..` pass.
#[inline]
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

record! {
    /// A view of the bytes from the start of an entry, with nothing checked.
    RawDirent {
        /// The file, or [`InodeNr::NONE`] if the entry is unused.
        0x0 pub inode, set_inode: InodeNr;
        0x4 stored_len, set_stored_len: u16;
        /// Bytes in the name.
        0x6 pub name_len, set_name_len: u8;
        /// The [`FileType::code`], or 0 for unknown.
        0x7 pub type_code, set_type_code: u8;
    }
}

impl<B: AsRef<[u8]>> RawDirent<B> {
    /// The distance to the next entry.
    #[inline]
    pub fn rec_len(&self) -> usize {
        match self.stored_len() {
            0 | u16::MAX if self.0.as_ref().len() == WHOLE_64K => WHOLE_64K,
            len => len.into(),
        }
    }
}

impl<B: AsMut<[u8]>> RawDirent<B> {
    /// Sets [`Self::rec_len`].
    pub fn set_rec_len(&mut self, len: usize) {
        self.set_stored_len(u16::try_from(len).unwrap_or(u16::MAX));
    }

    /// Sets the name and its length, and clears the padding after it.
    pub fn set_name(&mut self, name: &[u8]) {
        self.set_name_len(u8::try_from(name.len()).unwrap_or(u8::MAX));
        let room = self
            .0
            .as_mut()
            .get_mut(HEADER..rec_len(name.len()))
            .unwrap_or_default();
        for (index, byte) in room.iter_mut().enumerate() {
            *byte = Field::get(name, index);
        }
    }
}

/// A view of the entry at `offset` in `body`, for changing it.
pub fn dirent_mut(body: &mut [u8], offset: usize) -> RawDirent<&mut [u8]> {
    RawDirent(body.get_mut(offset..).unwrap_or_default())
}

/// An entry that lies whole within its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dirent<'a> {
    /// Where it starts in the block.
    pub offset: usize,
    /// The distance to the next entry.
    pub rec_len: usize,
    /// The file, or [`InodeNr::NONE`] if the entry is unused. Its range is not checked.
    pub inode: InodeNr,
    /// The [`FileType::code`], or 0 for unknown.
    pub type_code: u8,
    /// The name. Its bytes are not checked.
    pub name: &'a [u8],
}

impl<'a> Dirent<'a> {
    /// Decodes the entry at `offset` in the `body` of a directory block.
    #[inline]
    pub fn at(body: &'a [u8], offset: usize) -> Result<Self, BadDirent> {
        let broken = |defect| BadDirent { offset, defect };
        let raw = RawDirent(body.get(offset..).unwrap_or_default());
        let rec_len = raw.rec_len();
        if rec_len < MIN_REC_LEN || rec_len & 3 != 0 {
            return Err(broken(DirentDefect::BadLength));
        }
        let record = raw.0.get(..rec_len).ok_or(broken(DirentDefect::PastEnd))?;
        let name = record.get(HEADER..HEADER.saturating_add(raw.name_len().into()));
        let name = name.ok_or(broken(DirentDefect::NameTooLong))?;
        Ok(Self {
            offset,
            rec_len,
            inode: raw.inode(),
            type_code: raw.type_code(),
            name,
        })
    }

    /// Whether the entry names a file.
    #[inline]
    pub fn is_used(&self) -> bool {
        self.inode != InodeNr::NONE
    }

    /// Whether the name is `.` or `..`.
    #[inline]
    pub fn is_dot(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }

    /// The file's type, if the entry gives one.
    pub fn file_type(&self) -> Option<FileType> {
        FileType::from_code(self.type_code)
    }

    /// How much of the record the entry needs. The rest is free for another.
    #[inline]
    pub fn needed_len(&self) -> usize {
        if self.is_used() {
            rec_len(self.name.len())
        } else {
            0
        }
    }

    /// Where the next entry starts.
    #[inline]
    pub fn end(&self) -> usize {
        self.offset.saturating_add(self.rec_len)
    }
}

/// Why the chain of entries cannot be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DirentDefect {
    /// The record is too short, or not a multiple of four bytes.
    BadLength,
    /// The record runs past the block's body.
    PastEnd,
    /// The name runs past the record.
    NameTooLong,
}

/// The place where the chain of entries breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BadDirent {
    /// Where the entry starts in the block.
    pub offset: usize,
    /// What is wrong with it.
    pub defect: DirentDefect,
}

impl fmt::Display for BadDirent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let defect = match self.defect {
            DirentDefect::BadLength => "has an impossible length",
            DirentDefect::PastEnd => "runs past the end of the block",
            DirentDefect::NameTooLong => "is too short for its name",
        };
        write!(f, "the entry at byte {} {defect}", self.offset)
    }
}

/// Each entry of a block's `body`, unused ones too. A broken entry is the last item.
#[inline]
pub fn dirents(body: &[u8]) -> impl Iterator<Item = Result<Dirent<'_>, BadDirent>> {
    let mut offset = 0;
    core::iter::from_fn(move || {
        let entry = (offset < body.len()).then(|| Dirent::at(body, offset))?;
        offset = entry.map_or(body.len(), |entry| entry.end());
        Some(entry)
    })
}

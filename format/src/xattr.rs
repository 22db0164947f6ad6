//! Extended attributes, in a block of their own or in the spare bytes of a large inode.
//!
//! Either way a list of entries grows up from the header and ends with a zero word, and the values
//! grow down from the end. An *area* is what value offsets count from: the body of the block, or
//! the bytes of the inode that follow [`MAGIC`].

use core::ops::Range;

use crate::field::Field;
use crate::{to_usize, Inode};

/// The first word of an attribute block, and of the attributes inside a large inode.
pub const MAGIC: u32 = 0xea02_0000;

record! {
    /// A view of the 32 bytes that start an attribute block.
    BlockHeader {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: u32;
        /// Inodes that share the block. On rext3 a block has one owner, so this is 1.
        0x04 pub references, set_references: u32;
        /// Always 1.
        0x08 pub blocks, set_blocks: u32;
        /// A hash of the entries, by which ext3 finds blocks to share.
        0x0c pub hash, set_hash: u32;
    }
}

/// An attribute's name, with its prefix as a code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name<'a> {
    /// The code of the prefix.
    pub index: u8,
    /// The rest of the name.
    pub suffix: &'a [u8],
}

impl<'a> Name<'a> {
    /// The longest suffix.
    pub const MAX_SUFFIX: usize = 255;
    /// The file's own [`crate::acl`].
    pub const ACCESS_ACL: Name<'static> = Name {
        index: 2,
        suffix: b"",
    };
    /// The ACL that a directory gives its new files.
    pub const DEFAULT_ACL: Name<'static> = Name {
        index: 3,
        suffix: b"",
    };
    /// ext4: the contents of an inline file, past its first 60 bytes.
    pub const INLINE_DATA: Name<'static> = Name {
        index: 7,
        suffix: b"data",
    };
    /// ext4: how an encrypted file's key is found.
    pub const ENCRYPTION_CONTEXT: Name<'static> = Name {
        index: 9,
        suffix: b"c",
    };
    /// The code of `user.`.
    pub const USER: u8 = 1;
    /// The code of `trusted.`.
    pub const TRUSTED: u8 = 4;
    /// The code of `security.`.
    pub const SECURITY: u8 = 6;

    const PREFIXES: [(u8, &'static [u8]); 5] = [
        (Self::USER, b"user."),
        (Self::ACCESS_ACL.index, b"system.posix_acl_access"),
        (Self::DEFAULT_ACL.index, b"system.posix_acl_default"),
        (Self::TRUSTED, b"trusted."),
        (Self::SECURITY, b"security."),
    ];

    /// Splits a name as users write it, if the format has a code for its prefix.
    pub fn parse(full: &'a [u8]) -> Option<Self> {
        Self::PREFIXES.into_iter().find_map(|(index, prefix)| {
            let name = Self {
                index,
                suffix: full.strip_prefix(prefix)?,
            };
            (name.suffix.is_empty() != prefix.ends_with(b".")).then_some(name)
        })
    }

    /// The prefix, if its code is known.
    pub fn prefix(self) -> Option<&'static [u8]> {
        let known = Self::PREFIXES
            .into_iter()
            .find(|(index, _)| *index == self.index);
        known.map(|(_, prefix)| prefix)
    }

    /// Whether the value is an ACL.
    pub fn is_acl(self) -> bool {
        self == Self::ACCESS_ACL || self == Self::DEFAULT_ACL
    }
}

/// Where the first entry lies in a block. In an inode's area it lies at 0.
pub const BLOCK_ENTRIES: usize = 32;
/// Bytes in an entry before its name.
pub const ENTRY_HEADER: usize = 16;
/// Bytes in the zero word that ends the list.
pub const END_MARK: usize = 4;

/// The room that a name or a value of `len` bytes takes.
pub const fn padded(len: usize) -> usize {
    len.saturating_add(3) & !3
}

/// Where the area lies in `inode`, if the inode holds attributes.
#[inline]
pub fn inode_area(inode: &Inode<impl AsRef<[u8]>>) -> Option<Range<usize>> {
    let (bytes, start) = (inode.0.as_ref(), inode.fields_len());
    let area = start.saturating_add(4)..bytes.len();
    (inode.extra_isize() != 0 && !area.is_empty() && u32::get(bytes, start) == MAGIC)
        .then_some(area)
}

record! {
    /// A view of the bytes from the start of an entry, with nothing checked.
    RawEntry {
        /// Bytes in the name, without its prefix.
        0x0 pub name_len, set_name_len: u8;
        /// The code of the name's prefix: 1 user, 2 and 3 ACLs, 4 trusted, 6 security.
        0x1 pub name_index, set_name_index: u8;
        /// Where the value starts in the area.
        0x2 pub value_offset, set_value_offset: u16;
        /// `ea_inode`: the inode whose contents are the value. Else zero.
        0x4 pub value_inode, set_value_inode: u32;
        /// Bytes in the value.
        0x8 pub value_len, set_value_len: u32;
        /// The [`entry_hash`]. In an inode it may be 0 instead.
        0xc pub hash, set_hash: u32;
    }
}

/// An entry that lies whole within its area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Where it starts in the area.
    pub offset: usize,
    /// Its fields.
    pub raw: RawEntry<&'a [u8]>,
    /// The name, without its prefix.
    pub name: &'a [u8],
    /// The value with its padding, unless that does not lie whole within the area.
    pub padded_value: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    /// The value.
    pub fn value(&self) -> Option<&'a [u8]> {
        self.padded_value?.get(..to_usize(self.raw.value_len()))
    }

    /// Whether it has this `name`.
    pub fn is(&self, name: Name<'_>) -> bool {
        self.raw.name_index() == name.index && self.name == name.suffix
    }

    /// Where the next entry starts.
    pub fn end(&self) -> usize {
        self.offset
            .saturating_add(ENTRY_HEADER)
            .saturating_add(padded(self.name.len()))
    }

    /// Whether the stored hash is the [`entry_hash`], or the one that older kernels wrote, which
    /// took the name's bytes as signed.
    pub fn hash_matches(&self) -> bool {
        self.padded_value
            .is_some_and(|value| self.has_hash_of(value))
    }

    /// The same for another `value`. One in an inode of its own counts as its [`Inode::value_hash`].
    pub fn has_hash_of(&self, value: &[u8]) -> bool {
        let signed = self
            .name
            .iter()
            .map(|byte| u32::from(*byte) | if *byte >= 0x80 { !0xff } else { 0 });
        self.raw.hash() == entry_hash(self.name, value)
            || self.raw.hash() == hash_words(signed, value)
    }
}

/// The list of entries runs past the end of its area.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overrun;

/// Each entry of `area`, where the first lies at `start`. An overrun is the last item.
pub fn entries(area: &[u8], start: usize) -> impl Iterator<Item = Result<Entry<'_>, Overrun>> {
    let mut next = Some(start);
    core::iter::from_fn(move || {
        let offset = next.take()?;
        let raw = RawEntry(area.get(offset..).unwrap_or_default());
        if raw.0.starts_with(&[0; END_MARK]) {
            return None;
        }
        let Some(name) = raw
            .0
            .get(ENTRY_HEADER..)
            .and_then(|rest| rest.get(..raw.name_len().into()))
        else {
            return Some(Err(Overrun));
        };
        let padded_value = match to_usize(raw.value_len()) {
            _ if raw.value_inode() != 0 => None,
            0 => Some(&[][..]),
            len => area
                .get(raw.value_offset().into()..)
                .and_then(|rest| rest.get(..padded(len))),
        };
        let entry = Entry {
            offset,
            raw,
            name,
            padded_value,
        };
        next = Some(entry.end());
        Some(Ok(entry))
    })
}

/// The hash of an entry. The value may come with its padding or without.
pub fn entry_hash(name: &[u8], value: &[u8]) -> u32 {
    hash_words(name.iter().map(|byte| u32::from(*byte)), value)
}

fn hash_words(name: impl Iterator<Item = u32>, value: &[u8]) -> u32 {
    let of_name = name.fold(0u32, |hash, byte| hash.rotate_left(5) ^ byte);
    value.chunks(4).fold(of_name, |hash, bytes| {
        hash.rotate_left(16)
            ^ bytes
                .iter()
                .rev()
                .fold(0, |word, byte| (word << 8) | u32::from(*byte))
    })
}

/// The [`BlockHeader::hash`] of a block whose entries have these hashes.
pub fn block_hash(mut entry_hashes: impl Iterator<Item = u32>) -> u32 {
    entry_hashes
        .try_fold(0u32, |hash, entry| {
            (entry != 0).then(|| hash.rotate_left(16) ^ entry)
        })
        .unwrap_or(0)
}

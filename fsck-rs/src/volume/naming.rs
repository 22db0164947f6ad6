//! Which names a directory allows, which it takes for the same, and how it hashes them.

use std::borrow::Cow;

use rext3_format::hash::{HashKind, NameHash};
use rext3_format::{Incompat, Inode, InodeFlags, dir};

use super::{Volume, casefold};

/// How a directory treats its names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Naming {
    pub(crate) is_encrypted: bool,
    pub(crate) is_casefolded: bool,
    /// Whether they must be UTF-8.
    pub(crate) is_strict: bool,
    /// Whether they are folded by rules that are newer than this program.
    pub(crate) has_unknown_encoding: bool,
}

impl Naming {
    /// The shortest name that encryption makes.
    const CIPHER_BLOCK: usize = 16;

    #[inline]
    pub(crate) fn of(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> Self {
        let has = |flag, feature| volume.geometry.has(feature) && inode.flags().contains(flag);
        let is_casefolded = has(InodeFlags::CASEFOLD, Incompat::CASEFOLD);
        Self {
            is_encrypted: has(InodeFlags::ENCRYPT, Incompat::ENCRYPT),
            is_casefolded,
            is_strict: is_casefolded
                && (volume.checks_encoding || volume.superblock.encoding_flags() & 1 != 0),
            has_unknown_encoding: is_casefolded
                && volume.superblock.encoding() != casefold::UTF8_12_1,
        }
    }

    /// Whether only the owner of the key can hash a name, so that each entry keeps its hashes.
    pub(crate) fn keeps_hashes(self) -> bool {
        self.is_encrypted && self.is_casefolded
    }

    #[inline]
    pub(crate) fn is_valid(self, name: &[u8]) -> bool {
        if self.is_encrypted {
            name.len() >= Self::CIPHER_BLOCK
        } else {
            dir::is_valid_name(name) && (!self.is_strict || str::from_utf8(name).is_ok())
        }
    }

    /// `name`, with `_` for each byte that it may not have.
    pub(crate) fn mended(self, name: &[u8]) -> Vec<u8> {
        let chunks = name.utf8_chunks().flat_map(|chunk| {
            let invalid = chunk
                .invalid()
                .iter()
                .map(move |byte| if self.is_strict { b'_' } else { *byte });
            chunk.valid().bytes().chain(invalid)
        });
        chunks
            .map(|byte| if matches!(byte, b'/' | 0) { b'_' } else { byte })
            .collect()
    }

    /// The form in which names are compared. What is not UTF-8 is compared as it is.
    #[inline]
    pub(crate) fn folded(self, name: &[u8]) -> Cow<'_, [u8]> {
        if !self.is_casefolded || self.is_encrypted || !self.can_fold(name) {
            return name.into();
        }
        str::from_utf8(name).map_or(name.into(), |name| casefold::fold(name).into_bytes().into())
    }

    fn can_fold(self, name: &[u8]) -> bool {
        !self.has_unknown_encoding || name.is_ascii()
    }

    /// Where `name` sorts in an index, if that can be known.
    #[inline]
    pub(crate) fn hash(
        self,
        volume: &Volume,
        kind: HashKind,
        name: &[u8],
        hashes: impl FnOnce() -> [u8; 8],
    ) -> Option<NameHash> {
        if self.keeps_hashes() {
            let [a, b, c, d, e, f, g, h] = hashes();
            return Some(NameHash {
                major: u32::from_le_bytes([a, b, c, d]) & !1,
                minor: u32::from_le_bytes([e, f, g, h]),
            });
        }
        self.can_fold(name)
            .then(|| volume.hasher.hash(kind, &self.folded(name)))
    }
}

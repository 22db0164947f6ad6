//! The kinds of block that files' pointers lead to, other than data.

use rext3_format::{FileBlock, FileType, Owner, Tag, TagKind};

/// What a pointer expects its block to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Indirect(u8),
    /// A block of an extent tree, of this depth.
    ExtentNode(u8),
    Directory,
    Xattr,
    Symlink,
    JournalSuperblock,
}

impl Role {
    /// The role of a block at `level` in the map of a file, unless it is data.
    #[inline]
    pub(crate) fn of(file_type: FileType, level: u8) -> Option<Self> {
        match (file_type, level) {
            (_, 1..) => Some(Self::Indirect(level)),
            (FileType::Directory, _) => Some(Self::Directory),
            (FileType::Symlink, _) => Some(Self::Symlink),
            _ => None,
        }
    }

    pub(crate) fn of_tag(tag: Tag) -> Self {
        match tag.kind {
            TagKind::Indirect => Self::Indirect(tag.level),
            TagKind::Extent => Self::ExtentNode(tag.level.saturating_sub(1)),
            TagKind::Directory => Self::Directory,
            TagKind::Xattr => Self::Xattr,
            TagKind::Symlink => Self::Symlink,
        }
    }

    /// The tag that a block in this role has on rext3.
    #[inline]
    pub(crate) fn tag(self, owner: Owner, first: FileBlock) -> Option<Tag> {
        let (kind, level) = match self {
            Self::Indirect(level) => (TagKind::Indirect, level),
            Self::Directory => (TagKind::Directory, 0),
            Self::Xattr => (TagKind::Xattr, 0),
            Self::Symlink => (TagKind::Symlink, 0),
            Self::ExtentNode(depth) => (TagKind::Extent, depth + 1),
            Self::JournalSuperblock => return None,
        };
        Some(Tag {
            owner,
            kind,
            level,
            first,
        })
    }
}

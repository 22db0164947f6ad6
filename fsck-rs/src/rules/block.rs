//! Checks a metadata block on its own, and compresses it to what the cross-check needs.
//!
//! A digest depends on nothing but the block, so it can be made before its parent has been seen.
//! It claims nothing until a parent asks for it, and so a stale block leaves no trace.

use rext3_format::block_map;
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, Geometry, InodeNr, Owner, Tag, TagKind,
};

use super::seal::{self, Seal};
use super::{attributes, directory};
use crate::volume::Volume;

/// What a pointer expects its block to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Role {
    Indirect(u8),
    Directory,
    Attribute,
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

    fn of_tag(tag: Tag) -> Self {
        match tag.kind {
            TagKind::Indirect => Self::Indirect(tag.level),
            TagKind::Directory => Self::Directory,
            TagKind::Xattr => Self::Attribute,
            TagKind::Symlink => Self::Symlink,
        }
    }

    /// The tag that a block in this role has on rext3.
    #[inline]
    pub(crate) fn tag(self, owner: Owner, first: FileBlock) -> Option<Tag> {
        let (kind, level) = match self {
            Self::Indirect(level) => (TagKind::Indirect, level),
            Self::Directory => (TagKind::Directory, 0),
            Self::Attribute => (TagKind::Xattr, 0),
            Self::Symlink => (TagKind::Symlink, 0),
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

/// Pointers in consecutive slots to consecutive blocks. They are all in range, or the run is one
/// pointer that is not.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) slot: u16,
    len: u16,
    pub(crate) start: BlockNr,
}

impl Run {
    pub(crate) fn blocks(self) -> BlockRange {
        BlockRange::at(self.start, self.len.into())
    }
}

#[derive(Debug)]
pub(crate) enum Content {
    Pointers(Vec<Run>),
    Entries(Box<directory::Summary>),
    Attributes(attributes::Summary),
    /// How many bytes come before the first zero.
    Text(usize),
    Bytes(Vec<u8>),
    /// It is not what it was taken for.
    Nonsense,
}

#[derive(Debug)]
pub(crate) struct Digest {
    pub(crate) tag: Option<Tag>,
    pub(crate) seal: Seal,
    pub(crate) content: Content,
}

impl Digest {
    /// Digests a rext3 block as what its tag says that it is.
    pub(crate) fn of_tagged(volume: &Volume, address: BlockNr, bytes: &mut [u8]) -> Self {
        let seal = seal::check_block(volume, address, bytes);
        let tag = Tag::read(bytes);
        let content = match tag {
            Some(tag) => Content::of(volume, Role::of_tag(tag), tag.owner.inode, tag.first, bytes),
            None => Content::Nonsense,
        };
        Self { tag, seal, content }
    }

    /// Digests a block that has no tag as what its parent says that it is.
    pub(crate) fn of_untagged(
        volume: &Volume,
        role: Role,
        inode: InodeNr,
        first: FileBlock,
        bytes: &[u8],
    ) -> Self {
        Self {
            tag: None,
            seal: Seal::Intact,
            content: Content::of(volume, role, inode, first, bytes),
        }
    }

    /// About how many bytes of memory it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Pointers(runs) => size_of_val(&runs[..]),
                Content::Entries(summary) => summary.weight(),
                _ => 0,
            }
    }
}

impl Content {
    fn of(volume: &Volume, role: Role, inode: InodeNr, first: FileBlock, bytes: &[u8]) -> Self {
        let body = volume.geometry.body(bytes);
        match role {
            Role::Indirect(_) if !volume.is_rext3() && !holds_pointers(&volume.geometry, body) => {
                Self::Nonsense
            }
            Role::Indirect(_) => Self::Pointers(runs(&volume.geometry, body)),
            Role::Directory => {
                let summary =
                    directory::check_block(volume, inode, first, body, volume.default_hash());
                Self::Entries(Box::new(summary))
            }
            Role::Attribute => {
                attributes::check_block(body).map_or(Self::Nonsense, Self::Attributes)
            }
            Role::Symlink => Self::Text(text_len(body)),
            Role::JournalSuperblock => Self::Bytes(bytes.to_vec()),
        }
    }
}

pub(crate) fn text_len(bytes: &[u8]) -> usize {
    bytes
        .iter()
        .position(|byte| *byte == 0)
        .unwrap_or(bytes.len())
}

/// Whether an untagged block can be taken for an indirect one. If most of its pointers are out of
/// range it is something else, and the rest would only claim other files' blocks.
pub(crate) fn holds_pointers(geometry: &Geometry, body: &[u8]) -> bool {
    let end = geometry.blocks().end;
    let (used, wild) = block_map::pointers(body).fold((0u32, 0u32), |(used, wild), block| {
        (
            used.wrapping_add((block != BlockNr::NONE).into()),
            wild.wrapping_add((block >= end).into()),
        )
    });
    wild < 8 || wild * 2 < used
}

fn runs(geometry: &Geometry, body: &[u8]) -> Vec<Run> {
    /// Most pointers are holes or follow the one before, so they are first tried this many at a time.
    const STRIDE: usize = 8;
    let end = geometry.blocks().end;
    let mut runs: Vec<Run> = Vec::new();
    for (pointers, first_slot) in body.chunks_exact(STRIDE * 4).zip((0u16..).step_by(STRIDE)) {
        let pointers: [BlockNr; STRIDE] =
            std::array::from_fn(|slot| block_map::pointer(pointers, slot));
        let mut add = |slot: u16, start: BlockNr, len: u16| match runs.last_mut() {
            Some(run) if run.slot + run.len == slot && run.blocks().end == start && start < end => {
                run.len += len
            }
            _ => runs.push(Run { slot, len, start }),
        };
        let start = pointers[0];
        if pointers == [BlockNr::NONE; STRIDE] {
            continue;
        }
        let consecutive = std::array::from_fn(|step| BlockNr(start.0.wrapping_add(step as u64)));
        if pointers == consecutive && start != BlockNr::NONE && start.plus(STRIDE as u64) < end {
            add(first_slot, start, STRIDE as u16);
            continue;
        }
        for (block, slot) in pointers.into_iter().zip(first_slot..) {
            if block != BlockNr::NONE {
                add(slot, block, 1);
            }
        }
    }
    runs
}

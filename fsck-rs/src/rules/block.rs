//! Checks a metadata block on its own, and compresses it to what the cross-check needs.
//!
//! The result depends on nothing but the block, so it can be made before its parent has been seen.
//! It claims nothing until a parent asks for it, and so a stale block leaves no trace.

use std::borrow::Cow;

use rext3_format::{BlockNr, BlockRange, FileBlock, Geometry, InodeNr, Tag, block_map, to_u16};

use super::{directory, xattr};
use crate::volume::csum::{self, Csum};
use crate::volume::{Role, Volume, holds_pointers};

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
    Dirents(Box<directory::Summary>),
    Xattrs(xattr::Summary),
    /// How many bytes come before the first zero.
    Text(usize),
    Bytes(Vec<u8>),
    /// It is not what it was taken for.
    Nonsense,
}

#[derive(Debug)]
pub(crate) struct CheckedBlock {
    pub(crate) tag: Option<Tag>,
    pub(crate) csum: Csum,
    pub(crate) content: Content,
}

impl CheckedBlock {
    /// Checks a block as what its tag says that it is.
    pub(crate) fn of_tagged(volume: &Volume, address: BlockNr, bytes: &[u8]) -> Self {
        let (mut bytes, mut csum) = (Cow::Borrowed(bytes), Csum::Valid);
        if !volume.checksums.block_csum_verify(address, &bytes) {
            csum = csum::check_block(volume, address, bytes.to_mut());
        }
        let (tag, bytes) = (Tag::read(&bytes), &*bytes);
        let content = match tag {
            Some(tag) => Content::of(volume, Role::of_tag(tag), tag.owner.inode, tag.first, bytes),
            None => Content::Nonsense,
        };
        Self { tag, csum, content }
    }

    /// Checks a block that has no tag as what its parent says that it is.
    pub(crate) fn of_untagged(
        volume: &Volume,
        role: Role,
        inode: InodeNr,
        first: FileBlock,
        bytes: &[u8],
    ) -> Self {
        Self {
            tag: None,
            csum: Csum::Valid,
            content: Content::of(volume, role, inode, first, bytes),
        }
    }

    /// About how many bytes of memory it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Pointers(runs) => size_of_val(&runs[..]),
                Content::Dirents(summary) => summary.weight(),
                _ => 0,
            }
    }
}

impl Content {
    fn of(volume: &Volume, role: Role, inode: InodeNr, first: FileBlock, bytes: &[u8]) -> Self {
        let body = volume.geometry.body(bytes);
        match role {
            Role::Indirect(_)
                if !volume.geometry.has_tags() && !holds_pointers(&volume.geometry, body) =>
            {
                Self::Nonsense
            }
            Role::Indirect(_) => Self::Pointers(runs(&volume.geometry, body)),
            Role::Directory => {
                let summary =
                    directory::check_block(volume, inode, first, body, volume.default_hash());
                Self::Dirents(Box::new(summary))
            }
            Role::Xattr => xattr::check_block(body).map_or(Self::Nonsense, Self::Xattrs),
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
            add(first_slot, start, to_u16(STRIDE as u64));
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

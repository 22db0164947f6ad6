//! Checks a metadata block on its own, and compresses it to what the cross-check needs.
//!
//! The result depends on nothing but the block, so it can be made before its parent has been seen.
//! It claims nothing until a parent asks for it, and so a stale block leaves no trace.

use std::borrow::Cow;

use rext3_format::ext4::extent::Node;
use rext3_format::{BlockNr, BlockRange, FileBlock, Geometry, Owner, Tag, block_map, to_u16};

use super::directory;
use super::inode::target_len;
use crate::volume::csum::{self, Csum};
use crate::volume::{Naming, Role, Volume, holds_pointers, usable_depth, xattr};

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
    /// How many bytes of a symlink's target it holds.
    Text(usize),
    Bytes(Vec<u8>),
    /// It is not what it was taken for.
    Nonsense,
}

#[derive(Debug)]
pub(crate) struct CheckedBlock {
    pub(crate) tag: Option<Tag>,
    pub(crate) csum: Csum,
    /// Whether a tag or a checksum ties it to the file that it was checked for.
    pub(crate) is_proven: bool,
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
            Some(tag) => Content::of(
                volume,
                Place {
                    owner: tag.owner,
                    role: Role::of_tag(tag),
                    first: tag.first,
                    naming: Naming::default(),
                },
                bytes,
            ),
            None => Content::Nonsense,
        };
        Self {
            tag,
            csum,
            is_proven: true,
            content,
        }
    }

    /// Checks a block that has no tag as what its parent says that it is.
    pub(super) fn of_untagged(
        volume: &Volume,
        place: Place,
        address: BlockNr,
        bytes: &[u8],
    ) -> Self {
        let (mut bytes, mut csum) = (Cow::Borrowed(bytes), Csum::Valid);
        let sum = csum::metadata_sum(volume, place.owner, place.role, address, &bytes);
        if sum.is_some_and(|sum| sum.syndrome(&bytes) != 0) {
            csum = csum::check_metadata(volume, place.owner, place.role, address, bytes.to_mut());
        }
        Self {
            tag: None,
            csum,
            is_proven: sum.is_some() && csum == Csum::Valid,
            content: Content::of(volume, place, &bytes),
        }
    }

    /// About how many bytes of memory it takes.
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.content {
                Content::Pointers(runs) => size_of_val(&runs[..]),
                Content::Dirents(summary) => summary.weight(),
                Content::Bytes(bytes) => bytes.len(),
                _ => 0,
            }
    }
}

/// Where in which file a block is.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) owner: Owner,
    pub(super) role: Role,
    pub(super) first: FileBlock,
    pub(super) naming: Naming,
}

impl Content {
    fn of(volume: &Volume, place: Place, bytes: &[u8]) -> Self {
        let body = volume.geometry.body(bytes);
        match place.role {
            Role::Indirect(_)
                if !volume.geometry.has_tags() && !holds_pointers(&volume.geometry, body) =>
            {
                Self::Nonsense
            }
            Role::Indirect(_) => Self::Pointers(runs(&volume.geometry, body)),
            Role::ExtentNode(depth)
                if usable_depth(&volume.geometry, &Node(body), Some(depth)).is_none() =>
            {
                Self::Nonsense
            }
            Role::ExtentNode(_) => Self::Bytes(body.to_vec()),
            Role::JournalSuperblock => Self::Bytes(bytes.to_vec()),
            Role::Directory => {
                let checker = directory::Checker {
                    volume,
                    directory: place.owner.inode,
                    naming: place.naming,
                    hash: volume.default_hash(),
                };
                Self::Dirents(Box::new(checker.block(place.first, bytes)))
            }
            Role::Xattr => xattr::check_block(volume, body).map_or(Self::Nonsense, Self::Xattrs),
            Role::Symlink => Self::Text(target_len(body, place.naming.is_encrypted)),
        }
    }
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

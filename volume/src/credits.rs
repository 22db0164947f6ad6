//! Journal credits: the most that each operation can add to a transaction. JBD2 must be told first.

use rext3_format::block_map::MAX_LEVEL;
use rext3_format::ext4::extent::MAX_DEPTH;

/// An upper bound on the work of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credits {
    /// Blocks modified or created.
    pub blocks: u16,
    /// Metadata blocks freed, each of which takes a revoke record.
    pub revokes: u16,
}

impl Credits {
    const fn changing(blocks: u16) -> Self {
        Self { blocks, revokes: 0 }
    }

    /// The credits for both.
    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        Self {
            blocks: self.blocks.saturating_add(other.blocks),
            revokes: self.revokes.saturating_add(other.revokes),
        }
    }

    /// The credits for either.
    #[must_use]
    const fn or(self, other: Self) -> Self {
        const fn max(a: u16, b: u16) -> u16 {
            if a > b {
                a
            } else {
                b
            }
        }
        Self {
            blocks: max(self.blocks, other.blocks),
            revokes: max(self.revokes, other.revokes),
        }
    }

    /// The credits for doing it `count` times.
    #[must_use]
    pub const fn times(self, count: u16) -> Self {
        Self {
            blocks: self.blocks.saturating_mul(count),
            revokes: self.revokes.saturating_mul(count),
        }
    }
}

/// How many runs one call of [`crate::File::truncate`] frees, before the indirect blocks left
/// empty.
pub(crate) const TRUNCATE_RUNS: u16 = 8;
/// The longest such run, when its blocks are metadata and must each be forgotten.
pub(crate) const TRUNCATE_METADATA_RUN: u16 = 8;

const LEVELS: u16 = MAX_LEVEL as u16;
const ONE_BLOCK: Credits = Credits::changing(1);
/// A bitmap and its descriptor.
const BITMAP: Credits = Credits::changing(2);

/// [`crate::blocks::with_free_run`].
pub const NOTHING: Credits = Credits::changing(0);
/// [`crate::superblock::update`].
pub const UPDATE_SUPERBLOCK: Credits = ONE_BLOCK;
/// [`crate::inodes::update`] or [`crate::File::store_inline`].
pub const UPDATE_INODE: Credits = ONE_BLOCK;
/// [`crate::orphans::push`] or [`crate::orphans::remove`].
pub const ORPHAN: Credits = Credits::changing(2);
/// [`crate::File::create`].
pub const CREATE: Credits = BITMAP.and(UPDATE_INODE);
/// [`crate::File::mark_written`] or [`crate::File::mark_unwritten`]: at each depth the node that
/// was there, and one that is made or freed. The root may also take in its last child.
pub const EDIT_EXTENT: Credits = BITMAP
    .and(Credits {
        blocks: 2,
        revokes: 1,
    })
    .times(MAX_DEPTH as u16 + 1)
    .and(UPDATE_INODE);
/// [`crate::File::allocate`], [`crate::File::preallocate`] or [`crate::File::move_out`]. In a block
/// map that is a run and a block of each level, the new indirect blocks, and the old one above them.
pub const ALLOCATE: Credits = BITMAP
    .and(ONE_BLOCK)
    .times(LEVELS + 1)
    .and(UPDATE_INODE)
    .or(BITMAP.and(EDIT_EXTENT));
/// [`crate::File::make_directory`] or [`crate::File::add_empty_block`].
pub const ADD_BLOCK: Credits = ALLOCATE.and(ONE_BLOCK);
/// [`crate::File::add_dirent`]: a new node and a new leaf, and the root, node and leaf that were
/// there.
pub const ADD_DIRENT: Credits = ADD_BLOCK.times(2).and(ONE_BLOCK.times(3));
/// [`crate::File::set_xattr`]: a new block, the old one, and the inode.
pub const SET_XATTR: Credits = BITMAP.and(ONE_BLOCK).times(2).and(Credits {
    blocks: 1,
    revokes: 1,
});
/// [`crate::File::remove_dirent`] or [`crate::File::retarget_dirent`].
pub const EDIT_DIRENT: Credits = ONE_BLOCK;
/// [`crate::File::write_target`]: two direct blocks.
pub const WRITE_TARGET: Credits = BITMAP.and(ONE_BLOCK).times(2).and(UPDATE_INODE);
/// [`crate::File::truncate`] or [`crate::File::punch_hole`].
pub const TRUNCATE: Credits = BITMAP
    .and(Credits {
        blocks: 1,
        revokes: TRUNCATE_METADATA_RUN,
    })
    .times(TRUNCATE_RUNS + LEVELS)
    .and(UPDATE_INODE)
    .or(BITMAP.times(TRUNCATE_RUNS).and(EDIT_EXTENT));
/// [`crate::File::release`]: the xattr block, and the inode.
pub const RELEASE: Credits = BITMAP
    .and(Credits {
        blocks: 1,
        revokes: 1,
    })
    .and(CREATE);

//! The most that each operation can add to a transaction, for a journal that must know beforehand.

use rext3_format::block_map::MAX_LEVEL;

/// An upper bound on the work of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cost {
    /// Blocks modified or created.
    pub changed: u16,
    /// Blocks forgotten.
    pub forgotten: u16,
}

impl Cost {
    const fn changing(changed: u16) -> Self {
        Self {
            changed,
            forgotten: 0,
        }
    }

    /// The cost of both.
    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        Self {
            changed: self.changed.saturating_add(other.changed),
            forgotten: self.forgotten.saturating_add(other.forgotten),
        }
    }

    /// The cost of doing it `count` times.
    #[must_use]
    pub const fn times(self, count: u16) -> Self {
        Self {
            changed: self.changed.saturating_mul(count),
            forgotten: self.forgotten.saturating_mul(count),
        }
    }
}

/// How many runs one call of [`crate::File::shrink`] frees, before the indirect blocks left empty.
pub(crate) const SHRINK_RUNS: u16 = 8;
/// The longest such run, when its blocks are metadata and must each be forgotten.
pub(crate) const SHRINK_METADATA_RUN: u16 = 8;

const LEVELS: u16 = MAX_LEVEL as u16;
const ONE_BLOCK: Cost = Cost::changing(1);
/// A bitmap and its descriptor.
const BITMAP: Cost = Cost::changing(2);

/// [`crate::blocks::with_free_run`].
pub const NOTHING: Cost = Cost::changing(0);
/// [`crate::superblock::update`].
pub const UPDATE_SUPERBLOCK: Cost = ONE_BLOCK;
/// [`crate::inodes::update`].
pub const UPDATE_INODE: Cost = ONE_BLOCK;
/// [`crate::orphans::push`] or [`crate::orphans::remove`].
pub const ORPHAN: Cost = Cost::changing(2);
/// [`crate::File::create`].
pub const CREATE: Cost = BITMAP.and(UPDATE_INODE);
/// [`crate::File::allocate`]: a run and a block of each level, the new indirect blocks, and the
/// old one above them.
pub const ALLOCATE: Cost = BITMAP.and(ONE_BLOCK).times(LEVELS + 1).and(UPDATE_INODE);
/// [`crate::File::make_directory`] or [`crate::File::add_empty_block`].
pub const ADD_BLOCK: Cost = ALLOCATE.and(ONE_BLOCK);
/// [`crate::File::insert`]: a new node and a new leaf, and the root, node and leaf that were there.
pub const INSERT: Cost = ADD_BLOCK.times(2).and(ONE_BLOCK.times(3));
/// [`crate::File::set_attribute`]: a new block, the old one, and the inode.
pub const SET_ATTRIBUTE: Cost = BITMAP.and(ONE_BLOCK).times(2).and(Cost {
    changed: 1,
    forgotten: 1,
});
/// [`crate::File::remove`] or [`crate::File::retarget`].
pub const EDIT_ENTRY: Cost = ONE_BLOCK;
/// [`crate::File::write_target`]: two direct blocks.
pub const WRITE_TARGET: Cost = BITMAP.and(ONE_BLOCK).times(2).and(UPDATE_INODE);
/// [`crate::File::shrink`] or [`crate::File::punch`].
pub const SHRINK: Cost = BITMAP
    .and(Cost {
        changed: 1,
        forgotten: SHRINK_METADATA_RUN,
    })
    .times(SHRINK_RUNS + LEVELS)
    .and(UPDATE_INODE);
/// [`crate::File::release`]: the attribute block, and the inode.
pub const RELEASE: Cost = BITMAP
    .and(Cost {
        changed: 1,
        forgotten: 1,
    })
    .and(CREATE);

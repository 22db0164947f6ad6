//! Free blocks that are spoken for. Delayed allocation accepts a write on the promise of blocks, and
//! chooses them only at writeback, when it is too late to say that the volume is full.

use core::sync::atomic::Ordering::Relaxed;

use rext3_format::Incompat;

use crate::Volume;

/// One block in this many is kept for extent trees.
const TREE_POOL_DIVISOR: u32 = 50;
/// But no more than this many.
const MOST_TREE_POOL: u32 = 4096;

/// How far into the last free blocks a request may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Up to the reserved blocks.
    Available,
    /// Up to the pool for extent trees.
    Reserve,
    /// Up to the half of that pool which is never promised.
    HalfTreePool,
    /// Up to those that are promised.
    TreePool,
}

impl Volume {
    /// Keeps some free blocks for extent trees alone. Writing to the middle of an unwritten extent, or
    /// punching a hole, may split a node, and must work on a full volume.
    #[must_use]
    pub fn with_tree_pool(mut self) -> Self {
        if self.geometry().has(Incompat::EXTENTS) {
            let share = self.geometry().blocks().short_len() / TREE_POOL_DIVISOR;
            self.tree_pool = share.min(MOST_TREE_POOL);
        }
        self
    }

    /// Free blocks that a file may yet be given, the reserved ones included.
    pub fn unpromised_blocks(&self) -> u32 {
        self.within(Reach::Reserve, self.unpromised.load(Relaxed))
    }

    /// Free blocks that anyone may use.
    pub fn available_blocks(&self) -> u32 {
        self.within(Reach::Available, self.unpromised.load(Relaxed))
    }

    /// Whether any free block is promised.
    pub fn has_promises(&self) -> bool {
        self.unpromised.load(Relaxed) < self.free_blocks().into()
    }

    fn within(&self, reach: Reach, unpromised: i64) -> u32 {
        let kept = match reach {
            Reach::Available => self.tree_pool.saturating_add(self.reserved_blocks),
            Reach::Reserve => self.tree_pool,
            Reach::HalfTreePool => self.tree_pool / 2,
            Reach::TreePool => 0,
        };
        u32::try_from(unpromised.saturating_sub(kept.into())).unwrap_or(0)
    }

    /// How many blocks are within `reach` now.
    pub(crate) fn reachable(&self, reach: Reach) -> u32 {
        self.within(reach, self.unpromised.load(Relaxed))
    }

    /// Promises as many blocks as are within `reach`, from `least` to `most`, and says how many.
    pub(crate) fn promise(&self, reach: Reach, least: u32, most: u32) -> Option<u32> {
        let share = |unpromised| {
            Some(self.within(reach, unpromised).min(most)).filter(|count| *count >= least)
        };
        let before = self
            .unpromised
            .fetch_update(Relaxed, Relaxed, |unpromised| {
                Some(unpromised.saturating_sub(share(unpromised)?.into()))
            });
        share(before.ok()?)
    }

    /// Promises `count` blocks that are known to be there.
    pub(crate) fn promise_anyway(&self, count: u32) {
        self.unpromised.fetch_sub(count.into(), Relaxed);
    }

    /// Lets others have `count` blocks, which have been freed or are no longer wanted.
    pub(crate) fn end_promise(&self, count: u32) {
        self.unpromised.fetch_add(count.into(), Relaxed);
    }
}

//! A store that behaves as a journal does, and panics when the crate breaks its side of the
//! contract: the cost bounds, the locking rules, or the reuse of a block before a commit.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rext3_format::{bitmap, BlockNr, GroupNr};
use rext3_store::CachedStore;
use rext3_volume::credits::Credits;
use rext3_volume::{GroupState, Kind, Result, Store, Transaction, Volume};

/// Far more requests than any one call on these small volumes can need, so more means a loop.
const MOST_REQUESTS: u32 = 2_000_000;

pub(crate) struct Strict<'a> {
    pub(crate) inner: CachedStore<'a>,
    pub(crate) is_privileged: Cell<bool>,
    pub(crate) can_wait_for_held: Cell<bool>,
    /// The most blocks that one call has changed and forgotten.
    pub(crate) peak: Cell<(usize, usize)>,
    /// Metadata blocks that were freed but not forgotten, and so might still be written.
    pub(crate) unforgotten: RefCell<Vec<BlockNr>>,
    /// The tagged blocks that have been changed, and not forgotten since.
    journaled: RefCell<BTreeSet<BlockNr>>,
    locked: Cell<Option<GroupNr>>,
    requests: Cell<u32>,
    changed: RefCell<BTreeSet<BlockNr>>,
    forgotten: RefCell<BTreeSet<BlockNr>>,
    held: RefCell<BTreeMap<BlockNr, Vec<u8>>>,
}

impl<'a> Strict<'a> {
    pub(crate) fn new(inner: CachedStore<'a>) -> Self {
        Self {
            inner,
            is_privileged: Cell::new(true),
            can_wait_for_held: Cell::new(false),
            peak: Cell::default(),
            unforgotten: RefCell::default(),
            journaled: RefCell::default(),
            locked: Cell::default(),
            requests: Cell::default(),
            changed: RefCell::default(),
            forgotten: RefCell::default(),
            held: RefCell::default(),
        }
    }

    /// Runs one `call`, which must cost no more than `bound` whether or not it succeeds.
    #[track_caller]
    pub(crate) fn within<R>(&self, bound: Credits, call: impl FnOnce() -> R) -> R {
        self.changed.take();
        self.forgotten.take();
        self.requests.take();
        let result = call();
        let (changed, forgotten) = (self.changed.take().len(), self.forgotten.take().len());
        assert!(
            changed <= bound.blocks.into() && forgotten <= bound.revokes.into(),
            "changed {changed} blocks and forgot {forgotten}, against {bound:?}"
        );
        let peak = self.peak.get();
        self.peak.set((peak.0.max(changed), peak.1.max(forgotten)));
        result
    }

    /// Lets the blocks freed so far be used again.
    pub(crate) fn commit(&self) {
        self.held.take();
        self.requests.take();
    }

    /// How many blocks the current call has asked for.
    pub(crate) fn requests(&self) -> u32 {
        self.requests.get()
    }

    fn count_request(&self) {
        self.requests.set(self.requests.get() + 1);
        assert!(self.requests.get() < MOST_REQUESTS, "a call does not end");
    }

    fn note_change(&self, block: BlockNr, kind: Kind) {
        self.count_request();
        self.changed.borrow_mut().insert(block);
        if kind == Kind::Tagged {
            self.journaled.borrow_mut().insert(block);
        }
        assert!(
            !self.forgotten.borrow().contains(&block),
            "block {block} is changed after it was forgotten"
        );
        let locked = self
            .locked
            .get()
            .map(|group| self.groups()[group.0 as usize].tables());
        let allowed = match kind {
            Kind::BlockBitmap(_) => locked.map(|tables| tables.block_bitmap),
            Kind::InodeBitmap(_) => locked.map(|tables| tables.inode_bitmap),
            _ if self.geometry().descriptor_blocks().contains(block) => self
                .locked
                .get()
                .map(|group| self.geometry().descriptor_place(group).0),
            _ => Some(block),
        };
        assert_eq!(
            allowed,
            Some(block),
            "{kind:?} is changed without its group's lock"
        );
    }
}

impl Store for Strict<'_> {
    fn volume(&self) -> &Volume {
        self.inner.volume()
    }

    fn groups(&self) -> &[GroupState] {
        self.inner.groups()
    }

    fn read<R>(&self, block: BlockNr, kind: Kind, look: impl FnOnce(&[u8]) -> R) -> Result<R> {
        self.count_request();
        self.inner.read(block, kind, look)
    }
}

impl Transaction for Strict<'_> {
    fn with_group_locked<R>(&self, group: GroupNr, work: impl FnOnce() -> Result<R>) -> Result<R> {
        assert_eq!(
            self.locked.replace(Some(group)),
            None,
            "group locks are nested"
        );
        let result = work();
        self.locked.set(None);
        result
    }

    fn modify<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        self.note_change(block, kind);
        self.inner.modify(block, kind, change)
    }

    fn create<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        self.note_change(block, kind);
        self.inner.create(block, kind, fill)
    }

    fn forget(&self, block: BlockNr) -> Result {
        self.forgotten.borrow_mut().insert(block);
        self.journaled.borrow_mut().remove(&block);
        self.inner.forget(block)
    }

    fn can_wait_for_held(&self) -> bool {
        self.can_wait_for_held.get()
    }

    fn may_use_reserve(&self) -> bool {
        self.is_privileged.get()
    }

    fn hold(&self, block: BlockNr, bits: Range<u32>) -> Result {
        let first = self
            .geometry()
            .group_blocks(self.locked.get().unwrap())
            .start;
        let freed = first.plus(u64::from(bits.start))..first.plus(u64::from(bits.end));
        self.unforgotten
            .borrow_mut()
            .extend(self.journaled.borrow().range(freed));
        let mut held = self.held.borrow_mut();
        let blank = || vec![0; self.geometry().block_size() as usize];
        bitmap::fill(held.entry(block).or_insert_with(blank), bits, true);
        Ok(())
    }

    fn read_with_held<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        look: impl FnOnce(&[u8], &[u8]) -> R,
    ) -> Result<R> {
        let held = self.held.borrow();
        self.read(block, kind, |used| {
            look(used, held.get(&block).map_or(used, Vec::as_slice))
        })
    }
}

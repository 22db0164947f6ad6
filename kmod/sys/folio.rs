//! The folios that cache a regular file's contents. All ranges are of bytes in the file.

use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::addr_of_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::{c, loff, position, Driver, Inode, Locked, PAGE_SIZE};

/// A folio has at most this power of two pages. A write through a mapping dirties a whole folio,
/// and so does an append, so larger is not better.
pub(super) const MAX_FOLIO_ORDER: u32 = 6;
/// Bytes in the largest folio.
pub(crate) const MAX_FOLIO_SIZE: u64 = PAGE_SIZE << MAX_FOLIO_ORDER;

/// A counted reference to a folio, which keeps it from being reclaimed.
pub(crate) struct Folio(*mut c::folio);

impl Folio {
    /// Takes a new reference.
    ///
    /// # Safety
    ///
    /// The caller must hold one already.
    pub(super) unsafe fn get(raw: *mut c::folio) -> Self {
        // SAFETY: By the caller's promise.
        unsafe { c::rext3_folio_get(raw) };
        Self(raw)
    }

    /// Locks the folio, unless it has been dropped from the cache of `inode`.
    pub(crate) fn lock<D: Driver>(&self, inode: &Inode<D>) -> Option<LockedFolio> {
        // SAFETY: `self` holds a reference. The lock keeps the folio in its mapping.
        unsafe {
            c::rext3_folio_lock(self.0);
            let locked = LockedFolio(Self::get(self.0));
            (c::rext3_folio_owner(self.0) == inode.mapping()).then_some(locked)
        }
    }
}

impl Drop for Folio {
    fn drop(&mut self) {
        // SAFETY: `self` holds a reference, and is not used again.
        unsafe { c::rext3_folio_put(self.0) };
    }
}

/// A folio that is locked and in a file's cache.
pub(crate) struct LockedFolio(Folio);

impl LockedFolio {
    pub(super) fn raw(&self) -> *mut c::folio {
        self.0 .0
    }

    /// The part of the file that it caches.
    pub(crate) fn bytes(&self) -> Range<u64> {
        // SAFETY: The folio is held and locked.
        let (start, len) = unsafe {
            (
                c::rext3_folio_pos(self.raw()),
                c::rext3_folio_size(self.raw()),
            )
        };
        position(start)..position(start).saturating_add(len as u64)
    }

    /// The offsets in the folio of as much of `bytes` as it caches.
    pub(super) fn offsets(&self, bytes: Range<u64>) -> Range<usize> {
        let own = self.bytes();
        let offset = |byte: u64| byte.min(own.end).saturating_sub(own.start) as usize;
        offset(bytes.start)..offset(bytes.end.max(bytes.start))
    }

    /// Whether all of it holds the file's contents.
    pub(crate) fn is_up_to_date(&self) -> bool {
        // SAFETY: The folio is held.
        unsafe { c::rext3_folio_test_uptodate(self.raw()) }
    }

    /// Whether none of it holds anything, so that [`Self::initialise_around`] may be used.
    pub(crate) fn is_blank(&self) -> bool {
        // SAFETY: The folio is held. iomap keeps private state for one that is partly filled.
        !self.is_up_to_date() && !unsafe { c::rext3_folio_test_private(self.raw()) }
    }

    /// Zeroes as much of `bytes` as it caches.
    pub(crate) fn zero(&self, bytes: Range<u64>) {
        let offsets = self.offsets(bytes);
        // SAFETY: The folio is locked, and the offsets lie within it.
        unsafe { c::rext3_folio_zero_segment(self.raw(), offsets.start, offsets.end) };
    }

    /// Zeroes all of a blank folio but `written`, and marks it as up to date.
    pub(crate) fn initialise_around(&self, written: Range<u64>) {
        self.zero(0..written.start);
        self.zero(written.end..u64::MAX);
        // SAFETY: The folio is locked.
        unsafe { c::rext3_folio_mark_uptodate(self.raw()) };
    }

    /// Has writeback write all of it that has storage.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: The folio is locked, and in its mapping.
        unsafe { c::folio_mark_dirty(self.raw()) };
    }

    /// Waits until it may be changed: some devices take a checksum of what they are writing.
    pub(crate) fn wait_until_stable(&self) {
        // SAFETY: The folio is locked.
        unsafe { c::folio_wait_stable(self.raw()) };
    }

    /// Waits until it may be changed, and leaves it locked for the kernel, which holds it too.
    pub(super) fn hand_over_lock(self) {
        self.wait_until_stable();
        drop(Folio(ManuallyDrop::new(self).raw()));
    }
}

impl Drop for LockedFolio {
    fn drop(&mut self) {
        // SAFETY: The folio is locked by `self`.
        unsafe { c::folio_unlock(self.raw()) };
    }
}

impl<D: Driver> Locked<D> {
    /// The folio that caches `byte` of a regular file, read in if need be.
    pub(crate) fn read_folio(&self, byte: u64) -> Result<Folio> {
        let index = usize::try_from(byte / PAGE_SIZE)?;
        // SAFETY: The inode's lock keeps truncation away. The call gives us a reference.
        from_err_ptr(unsafe { c::rext3_read_mapping_folio(self.mapping(), index) }).map(Folio)
    }

    /// The folio that caches the start of `bytes`, or a blank one of a size to suit them.
    pub(crate) fn lock_folio_for_write(&self, bytes: Range<u64>) -> Result<LockedFolio> {
        let index = usize::try_from(bytes.start / PAGE_SIZE)?;
        let len = usize::try_from(bytes.end.saturating_sub(bytes.start))?;
        // SAFETY: The inode's lock keeps truncation away. The call gives us a reference and the lock.
        let raw = from_err_ptr(unsafe {
            let flags = c::REXT3_FGP_WRITEBEGIN | c::rext3_fgf_set_order(len);
            c::__filemap_get_folio(self.mapping(), index, flags, (*self.mapping()).gfp_mask)
        })?;
        Ok(LockedFolio(Folio(raw)))
    }

    /// Runs `work` while no folio can be added to the cache or made writable through a mapping.
    pub(crate) fn with_invalidate_lock<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: The inode is live, and the lock is dropped again.
        unsafe {
            let lock = addr_of_mut!((*self.mapping()).invalidate_lock);
            c::down_write(lock);
            let result = work();
            c::up_write(lock);
            result
        }
    }

    /// Waits for the direct reads and writes that are in flight. The lock keeps new ones away.
    pub(crate) fn inode_dio_wait(&self) {
        // SAFETY: The inode is live and locked.
        unsafe { c::inode_dio_wait(self.raw()) };
    }

    /// Writes back the cache of `bytes`, which must not be empty, and waits.
    pub(crate) fn write_back(&self, bytes: Range<u64>) -> Result {
        // SAFETY: The inode is live.
        to_result(unsafe {
            c::filemap_write_and_wait_range(
                self.mapping(),
                loff(bytes.start),
                loff(bytes.end.saturating_sub(1)),
            )
        })
    }

    /// Drops the cache of `bytes`, which must not be empty, or zeroes it where a folio has more.
    pub(crate) fn truncate_pagecache_range(&self, bytes: Range<u64>) {
        // SAFETY: The inode is live and locked.
        unsafe {
            c::truncate_pagecache_range(
                self.raw(),
                loff(bytes.start),
                loff(bytes.end.saturating_sub(1)),
            )
        };
    }

    /// Drops the cache beyond the size, and waits for its writeback. No folio may be locked.
    pub(crate) fn truncate_pagecache(&self) {
        // SAFETY: The inode is live and locked.
        unsafe { c::truncate_pagecache(self.raw(), loff(self.i_size())) };
    }

    /// Notes that the file has grown by the hole `gap`. With blocks smaller than a page, a mapping
    /// of the old last page must fault again, to give them storage. No folio may be locked.
    pub(crate) fn pagecache_isize_extended(&self, gap: Range<u64>) {
        // SAFETY: The inode is live and locked, and the end is within its size.
        unsafe {
            c::pagecache_isize_extended(
                self.raw(),
                loff(gap.start),
                loff(gap.end.min(self.i_size())),
            )
        };
    }
}

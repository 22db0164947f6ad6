//! The folios that cache a regular file's contents. All ranges are of bytes in the file.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::ptr::addr_of_mut;

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

use super::{c, loff, position, task, Driver, Inode, Locked, PAGE_SIZE};

/// A folio has at most this power of two pages. A write through a mapping dirties a whole folio,
/// and so does an append, so larger is not better.
pub(super) const MAX_FOLIO_ORDER: u32 = 6;
/// Bytes in the largest folio.
pub(crate) const MAX_FOLIO_SIZE: u64 = PAGE_SIZE << MAX_FOLIO_ORDER;

/// A counted reference to a folio, which keeps it from being reclaimed.
///
/// # Invariants
///
/// We hold a reference to `raw`, which is or was in the cache of `inode`: a regular file that is
/// held throughout `'a`.
pub(crate) struct Folio<'a> {
    raw: *mut c::folio,
    inode: *mut c::inode,
    _inode: PhantomData<&'a ()>,
}

impl<'a> Folio<'a> {
    /// # Safety
    ///
    /// The invariants must hold, with a reference that the caller gives up.
    pub(super) unsafe fn from_raw<D: Driver>(raw: *mut c::folio, inode: &'a Inode<D>) -> Self {
        Self {
            raw,
            inode: inode.raw(),
            _inode: PhantomData,
        }
    }

    /// Locks the folio, unless it has left the file's cache or has not been read.
    pub(crate) fn lock(&self) -> Option<LockedFolio<'a>> {
        // INVARIANT: It is checked to be up to date.
        self.lock_cached()
            .filter(Lock::is_up_to_date)
            .map(LockedFolio)
    }

    /// Locks the folio for a write, unless it has left the file's cache or must be read first.
    /// One that is blank and lies past `i_size` need not be.
    pub(crate) fn lock_for_write(&self) -> Option<FolioToWrite<'a>> {
        let lock = self.lock_cached()?;
        // SAFETY: By the invariants the folio and the inode are held. iomap keeps private state
        // for a folio that is partly filled.
        let (is_partly_filled, i_size) = unsafe {
            (
                c::rext3_folio_test_private(self.raw),
                c::rext3_i_size_read(self.inode),
            )
        };
        if !lock.is_up_to_date() && (is_partly_filled || lock.bytes().start < position(i_size)) {
            return None;
        }
        lock.wait_until_stable();
        Some(FolioToWrite(lock))
    }

    fn lock_cached(&self) -> Option<Lock<'a>> {
        // SAFETY: By the invariants the folio and the inode are held. The copy of `self` gets a
        // reference of its own, and the lock keeps the folio in its mapping.
        unsafe {
            c::rext3_folio_lock(self.raw);
            c::rext3_folio_get(self.raw);
            let lock = Lock(Self { ..*self });
            let is_cached = c::rext3_folio_owner(self.raw) == addr_of_mut!((*self.inode).i_data);
            is_cached.then_some(lock)
        }
    }
}

impl Drop for Folio<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants we hold a reference, and `self` is not used again.
        unsafe { c::rext3_folio_put(self.raw) };
    }
}

/// A folio's lock.
///
/// # Invariants
///
/// This task has locked the folio. Outside `Folio::lock_cached`, it is in its file's cache.
struct Lock<'a>(Folio<'a>);

impl Lock<'_> {
    fn raw(&self) -> *mut c::folio {
        self.0.raw
    }

    fn len(&self) -> usize {
        // SAFETY: By the invariants the folio is held.
        unsafe { c::rext3_folio_size(self.raw()) }
    }

    fn bytes(&self) -> Range<u64> {
        // SAFETY: By the invariants the folio is held and in a cache.
        let start = position(unsafe { c::rext3_folio_pos(self.raw()) });
        start..start.saturating_add(self.len() as u64)
    }

    /// The offsets in the folio of as much of `bytes` as it caches.
    fn offsets(&self, bytes: Range<u64>) -> Range<usize> {
        let own = self.bytes();
        let offset = |byte: u64| byte.min(own.end).saturating_sub(own.start) as usize;
        offset(bytes.start)..offset(bytes.end.max(bytes.start))
    }

    fn is_up_to_date(&self) -> bool {
        // SAFETY: By the invariants the folio is held.
        unsafe { c::rext3_folio_test_uptodate(self.raw()) }
    }

    fn zero(&self, offsets: Range<usize>) {
        let end = offsets.end.min(self.len());
        // SAFETY: By the invariants the folio is locked, and the offsets lie in order within it.
        unsafe { c::rext3_folio_zero_segment(self.raw(), offsets.start.min(end), end) };
    }

    /// Copies as much of `bytes`, which belong at `start`, as the folio caches.
    fn write(&self, start: u64, bytes: &[u8]) {
        let offsets = self.offsets(start..start.saturating_add(bytes.len() as u64));
        if self.bytes().contains(&start) {
            // SAFETY: By the invariants the folio is locked. The offsets lie within it, and are no
            // further apart than `bytes` is long.
            unsafe {
                c::rext3_memcpy_to_folio(self.raw(), offsets.start, bytes.as_ptr(), offsets.len());
            }
        }
    }

    fn wait_until_stable(&self) {
        // SAFETY: By the invariants the folio is locked and in a cache.
        unsafe { c::folio_wait_stable(self.raw()) };
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants this task has locked the folio.
        unsafe { c::folio_unlock(self.raw()) };
    }
}

/// Reads a folio of an inline file, and unlocks it unless the file has left its inode. Returns
/// whether it has been read.
///
/// # Safety
///
/// The arguments must be those of a `read_folio` call.
pub(super) unsafe fn read_inline<D: Driver>(inode: &Inode<D>, raw: *mut c::folio) -> Result<bool> {
    // SAFETY: By the caller's promise the folio is in this cache, locked and not up to date.
    let lock = Lock(unsafe {
        c::rext3_folio_get(raw);
        Folio::from_raw(raw, inode)
    });
    lock.zero(0..usize::MAX);
    let is_inline = D::read_inline(inode, |start, bytes| lock.write(start, bytes))?;
    // SAFETY: The folio is locked and initialised. Otherwise the lock goes back to the caller, and
    // only our reference is dropped.
    unsafe {
        if is_inline {
            c::rext3_folio_mark_uptodate(raw);
        } else {
            c::rext3_folio_put(ManuallyDrop::new(lock).raw());
        }
    }
    Ok(is_inline)
}

/// A locked folio that a write is about to be copied into. It may hold uninitialised memory, so
/// [`super::Source::copy_into`] is all that can be done with it.
///
/// # Invariants
///
/// The folio is up to date, or none of it holds anything of the file.
pub(crate) struct FolioToWrite<'a>(Lock<'a>);

impl<'a> FolioToWrite<'a> {
    /// The part of the file that it caches.
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.0.bytes()
    }

    /// Copies from `from` to `bytes`, as far as it can without a page fault, and says how far that
    /// was. The rest of a blank folio becomes zeros.
    ///
    /// # Safety
    ///
    /// `from` must be a source of data that the caller may advance.
    pub(super) unsafe fn copy(
        self,
        bytes: Range<u64>,
        from: *mut c::iov_iter,
    ) -> (LockedFolio<'a>, usize) {
        let Self(lock) = self;
        let offsets = lock.offsets(bytes);
        // SAFETY: The folio is locked, the offsets lie within it, and the caller vouches for
        // `from`.
        let copied = unsafe {
            c::rext3_flush_dcache_folio(lock.raw());
            let copied = c::rext3_copy_folio_from_iter_atomic(
                lock.raw(),
                offsets.start,
                offsets.len(),
                from,
            );
            c::rext3_flush_dcache_folio(lock.raw());
            copied
        };
        if !lock.is_up_to_date() {
            lock.zero(0..offsets.start);
            lock.zero(offsets.start.saturating_add(copied)..usize::MAX);
            // SAFETY: The folio is locked, and each of its bytes has just been copied or zeroed.
            unsafe { c::rext3_folio_mark_uptodate(lock.raw()) };
        }
        // INVARIANT: It was up to date, or has been made so.
        (LockedFolio(lock), copied)
    }
}

/// A folio that is locked and in a file's cache.
///
/// # Invariants
///
/// The folio is up to date, so each of its bytes is initialised and may reach a user or the disk.
pub(crate) struct LockedFolio<'a>(Lock<'a>);

impl LockedFolio<'_> {
    /// The part of the file that it caches.
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.0.bytes()
    }

    /// Zeroes as much of `bytes` as it caches.
    pub(crate) fn zero(&self, bytes: Range<u64>) {
        self.0.zero(self.0.offsets(bytes));
    }

    /// Copies as much of `bytes`, which belong at `start`, as it caches.
    pub(crate) fn write(&self, start: u64, bytes: &[u8]) {
        self.0.write(start, bytes);
    }

    /// Waits until no write of it is in flight, or waits for [`Driver::end_writeback`].
    pub(crate) fn wait_for_writeback(&self) {
        // SAFETY: By the invariants the folio is held.
        unsafe { c::folio_wait_writeback(self.0.raw()) };
    }

    /// Has writeback write all of it that has storage.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: By the invariants the folio is locked, initialised, and in a regular file's
        // cache.
        unsafe { c::folio_mark_dirty(self.0.raw()) };
    }

    /// Waits until it may be changed: some devices take a checksum of what they are writing.
    pub(crate) fn wait_until_stable(&self) {
        self.0.wait_until_stable();
    }

    /// Whether it is `folio`.
    pub(super) fn is(&self, folio: &Folio<'_>) -> bool {
        self.0.raw() == folio.raw
    }

    /// Waits until it may be changed, and leaves it locked for the kernel, which holds it too.
    pub(super) fn hand_over_lock(self) {
        self.wait_until_stable();
        // SAFETY: By the invariants we hold a reference, and `self` is not used again.
        unsafe { c::rext3_folio_put(ManuallyDrop::new(self).0.raw()) };
    }
}

impl<D: Driver> Inode<D> {
    /// Whether any folio is dirty, or is being written and could not be one of those of `bytes`.
    pub(crate) fn has_writes_beside(&self, bytes: Range<u64>) -> bool {
        let page = |byte: u64| (byte / PAGE_SIZE) as usize;
        let before = page(bytes.start & !(MAX_FOLIO_SIZE - 1)).checked_sub(1);
        let after = page(bytes.end.next_multiple_of(MAX_FOLIO_SIZE));
        // SAFETY: By its invariants the inode is live, and these take the locks that they need.
        unsafe {
            c::rext3_has_dirty_folio(self.mapping())
                || before.is_some_and(|last| c::rext3_has_writeback_in(self.mapping(), 0, last))
                || c::rext3_has_writeback_in(self.mapping(), after, usize::MAX)
        }
    }

    /// Writes back the cache of `bytes`, which must not be empty, and waits.
    pub(crate) fn write_back(&self, bytes: Range<u64>) -> Result {
        // SAFETY: By its invariants the inode is live.
        to_result(unsafe {
            c::filemap_write_and_wait_range(
                self.mapping(),
                loff(bytes.start),
                loff(bytes.end.saturating_sub(1)),
            )
        })
    }
}

impl<D: Driver> Locked<D> {
    /// The folio that caches `byte` of a regular file, read in if need be.
    pub(crate) fn read_folio(&self, byte: u64) -> Result<Folio<'_>> {
        let index = self.index_for_new_folio(byte)?;
        // SAFETY: The inode can take folios, and by `Locked`'s invariants is not being truncated.
        // The call gives us a reference.
        unsafe {
            let raw = from_err_ptr(c::rext3_read_mapping_folio(self.mapping(), index))?;
            Ok(Folio::from_raw(raw, self))
        }
    }

    /// The folio that caches the start of `bytes` of a regular file, or a blank one of a size to
    /// suit them. Any read into it has finished.
    pub(crate) fn grab_folio(&self, bytes: Range<u64>) -> Result<Folio<'_>> {
        let index = self.index_for_new_folio(bytes.start)?;
        let len = usize::try_from(bytes.end.saturating_sub(bytes.start))?;
        // SAFETY: As in `read_folio`. The call gives us a reference and the lock.
        unsafe {
            let flags = c::REXT3_FGP_WRITEBEGIN | c::rext3_fgf_set_order(len);
            let raw = from_err_ptr(c::rext3_filemap_get_folio(self.mapping(), index, flags))?;
            c::folio_unlock(raw);
            Ok(Folio::from_raw(raw, self))
        }
    }

    /// The folio that caches `byte`, locked, if there is one that has been read.
    pub(crate) fn cached_folio(&self, byte: u64) -> Option<LockedFolio<'_>> {
        let index = (byte / PAGE_SIZE) as usize;
        // SAFETY: By its invariants the inode is live. The call allocates nothing, and gives us a
        // reference and the lock, which `Lock` drops.
        let lock = Lock(unsafe {
            let found = c::rext3_filemap_get_folio(self.mapping(), index, c::REXT3_FGP_LOCK);
            Folio::from_raw(from_err_ptr(found).ok()?, self)
        });
        // INVARIANT: It is checked to be up to date.
        lock.is_up_to_date().then_some(LockedFolio(lock))
    }

    /// The index of the page at `byte`, if a folio may be allocated for it now.
    ///
    /// That takes a regular file that is not being evicted, and a task with no handle: its control
    /// group may put it to sleep for seconds, and every commit would wait.
    fn index_for_new_folio(&self, byte: u64) -> Result<usize> {
        task::check_no_handle()?;
        // SAFETY: By `Inode`'s invariants it is live. `a_ops` always points to a static table.
        let takes_folios = unsafe {
            (*(*self.mapping()).a_ops).read_folio.is_some()
                && !c::rext3_mapping_exiting(self.mapping())
        };
        if !takes_folios || i64::try_from(byte).is_err() {
            return Err(EINVAL);
        }
        Ok(usize::try_from(byte / PAGE_SIZE)?)
    }

    /// Runs `work` while no folio can be added to the cache or made writable through a mapping.
    pub(crate) fn with_invalidate_lock<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: By its invariants the inode is live, and the lock is dropped again.
        unsafe {
            let lock = addr_of_mut!((*self.mapping()).invalidate_lock);
            c::down_write(lock);
            let result = work();
            c::up_write(lock);
            result
        }
    }

    /// Runs `grow`, which raises the size and leaves a hole, so that the next store to the last
    /// folio takes a write fault that sees the new size. An earlier fault gave storage only up to
    /// the old size, yet on the strength of it the kernel may make all of the folio writable: as
    /// that fault ends, or in `mprotect` for as long as one of its pages is mapped dirty.
    pub(crate) fn without_write_faults<R>(&self, grow: impl FnOnce() -> R) -> R {
        self.with_invalidate_lock(|| {
            // A fault drops the invalidate lock early, but has its folio locked to the end.
            if let Some(last) = self.cached_folio(self.i_size().saturating_sub(1)) {
                // SAFETY: By its invariants the folio is locked.
                if unsafe { c::folio_mkclean(last.0.raw()) } != 0 {
                    last.mark_dirty();
                }
            }
            grow()
        })
    }

    /// Waits for the direct reads and writes that are in flight. The lock keeps new ones away.
    pub(crate) fn inode_dio_wait(&self) {
        // SAFETY: By its invariants the inode is live and locked.
        unsafe { c::inode_dio_wait(self.raw()) };
    }

    /// Drops the cache of `bytes`, which must not be empty, or zeroes it where a folio has more.
    pub(crate) fn truncate_pagecache_range(&self, bytes: Range<u64>) {
        // SAFETY: By its invariants the inode is live and locked.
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
        // SAFETY: By its invariants the inode is live and locked.
        unsafe { c::truncate_pagecache(self.raw(), loff(self.i_size())) };
    }
}

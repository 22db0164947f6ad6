//! The ends of writeback. A disk reports one in an interrupt, but marking blocks as written takes a
//! handle, so each mount has a worker for them.

use core::marker::PhantomData;
use core::ptr::{addr_of_mut, null_mut, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::{c, position, status, task, Driver, Inode};

/// A mount's writes that have ended and wait for the worker.
///
/// # Invariants
///
/// - `queue` is live, and `work` is initialised to run [`work`].
/// - `newest` leads through `bi_next` to the bios of ioends that no one else will finish.
/// - Whoever adds to the empty list queues `work`, and each run empties the list once. So no write
///   is finished, and the mount cannot end, before the call that queues its run.
#[repr(C)]
pub(super) struct Completions<D> {
    /// First, so that a pointer to it is a pointer to the whole.
    work: Opaque<c::work_struct>,
    newest: AtomicPtr<c::bio>,
    queue: NonNull<c::workqueue_struct>,
    _driver: PhantomData<D>,
}

impl<D: Driver> Completions<D> {
    pub(super) fn new() -> Result<Pin<KBox<Self>>> {
        let slot = KBox::<Self>::new_uninit(GFP_KERNEL)?;
        // SAFETY: It has no requirements.
        let queue = NonNull::new(unsafe { c::rext3_alloc_workqueue() }).ok_or(ENOMEM)?;
        let this = slot.write(Self {
            work: Opaque::uninit(),
            newest: AtomicPtr::new(null_mut()),
            queue,
            _driver: PhantomData,
        });
        // SAFETY: The work item is ours alone, and is pinned from here on.
        unsafe { c::rext3_init_work(this.work.get(), Some(work::<D>)) };
        Ok(this.into())
    }
}

impl<D> Drop for Completions<D> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the queue is live. This waits for the worker.
        unsafe { c::destroy_workqueue(self.queue.as_ptr()) };
    }
}

/// Hands a write to its mount's worker.
///
/// # Safety
///
/// Only the block layer may call it, as `bi_end_io` of an ioend of a mount of `D`.
pub(super) unsafe extern "C" fn end_io<D: Driver>(bio: *mut c::bio) {
    // SAFETY: Folios under writeback keep their inode, and so its mount, until the ioend is
    // finished. The bio is ours until it is on the list. If that was not empty, nothing is used
    // afterwards; if it was, by the invariants the mount lasts until the work is queued.
    unsafe {
        let inode = Inode::<D>::from_raw((*c::rext3_ioend_from_bio(bio)).io_inode);
        let this: *const Completions<D> = inode.superblock().completions();
        let link = |older| {
            (*bio).bi_next = older;
            Some(bio)
        };
        let older = (*this)
            .newest
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, link);
        if older.is_ok_and(|older| older.is_null()) {
            c::rext3_queue_work((*this).queue.as_ptr(), (*this).work.get());
        }
    }
}

/// Finishes the writes in the order in which they ended.
///
/// # Safety
///
/// Only the work queue may call it, for the `work` of a [`Completions<D>`].
unsafe extern "C" fn work<D: Driver>(work: *mut c::work_struct) {
    // SAFETY: Dropping the `Completions` waits for this call. By its invariants the bios are ours,
    // and each keeps its inode until `iomap_finish_ioends`, which frees it.
    unsafe {
        let this = work.cast::<Completions<D>>();
        let mut newer = (*this).newest.swap(null_mut(), Ordering::AcqRel);
        let mut oldest = null_mut();
        while !newer.is_null() {
            let older = addr_of_mut!((*newer).bi_next).replace(oldest);
            (oldest, newer) = (newer, older);
        }
        while !oldest.is_null() {
            let (bio, ioend) = (oldest, c::rext3_ioend_from_bio(oldest));
            oldest = addr_of_mut!((*bio).bi_next).replace(null_mut());
            let start = position((*ioend).io_offset);
            let bytes = start..start.saturating_add((*ioend).io_size as u64);
            let result = to_result(c::blk_status_to_errno((*bio).bi_status))
                .and_then(|()| D::end_writeback(Inode::from_raw((*ioend).io_inode), bytes));
            c::iomap_finish_ioends(ioend, status(result));
            task::cond_resched();
        }
    }
}

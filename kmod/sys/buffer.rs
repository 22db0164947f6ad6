//! A cached metadata block.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;

use super::{c, Device};

// Our bits of `b_state` are the highest. Other file systems take theirs from `BH_JBDPrivateStart`
// up, and leave them set in buffers that can outlive their mount.
/// The bit that serves as a spinlock for the buffer's bytes.
const STATE_BYTES_LOCK: usize = 63;
/// The bits that say which list of [`super::uncommitted`] the buffer is on.
pub(super) const STATE_ON_LIST: [usize; 2] = [61, 62];
const _: () = assert!(usize::BITS == 64);

/// A reference to a block's buffer, which may not have been filled.
///
/// # Invariants
///
/// `head` is a buffer of the borrowed device, outside its journal, and we hold a reference to it.
pub(super) struct RawBuffer<'a> {
    head: NonNull<c::buffer_head>,
    _device: PhantomData<&'a Device>,
}

impl<'a> RawBuffer<'a> {
    /// # Safety
    ///
    /// The invariants must hold, with a reference that the caller gives up.
    pub(super) unsafe fn from_raw(head: NonNull<c::buffer_head>) -> Self {
        Self {
            head,
            _device: PhantomData,
        }
    }

    pub(super) fn raw(&self) -> *mut c::buffer_head {
        self.head.as_ptr()
    }

    /// Gives up the reference to a C function that will drop it.
    pub(super) fn into_raw(self) -> *mut c::buffer_head {
        ManuallyDrop::new(self).raw()
    }

    pub(super) fn is_up_to_date(&self) -> bool {
        // SAFETY: By the invariants the buffer is held.
        unsafe { c::rext3_buffer_uptodate(self.raw()) }
    }

    /// Reads the block from the disk, unless it is cached.
    pub(super) fn read(self) -> Result<Buffer<'a>> {
        if !self.is_up_to_date() {
            // SAFETY: By the invariants the buffer is held. `__bh_read` takes a locked buffer and
            // unlocks it.
            unsafe {
                c::rext3_lock_buffer(self.raw());
                if needs_reading(self.raw()) {
                    to_result(c::__bh_read(self.raw(), c::REXT3_REQ_METADATA, true))?;
                }
            }
        }
        // INVARIANT: The buffer was up to date, or has just been read.
        Ok(Buffer(self))
    }

    /// Starts reading the block, unless it is cached or busy.
    pub(super) fn start_reading(&self) {
        let head = self.raw();
        // SAFETY: By the invariants the buffer is held. `__bh_read` takes it locked, and unlocks
        // it when the read ends. A locked buffer is never freed.
        unsafe {
            if !self.is_up_to_date() && c::rext3_trylock_buffer(head) && needs_reading(head) {
                c::__bh_read(head, c::REXT3_REQ_METADATA, false);
            }
        }
    }
}

impl Drop for RawBuffer<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants we hold a reference, and `self` is not used again.
        unsafe { c::rext3_brelse(self.raw()) };
    }
}

/// A reference to a cached block.
///
/// Its bytes are only reached under a spinlock of the buffer's own. So two files that a damaged
/// volume gives the same block cannot race on it, and neither can the checksum trigger. The
/// closures that see the bytes must not sleep.
///
/// # Invariants
///
/// The buffer has been filled, and while it is held we start no read into it.
pub(crate) struct Buffer<'a>(pub(super) RawBuffer<'a>);

impl Buffer<'_> {
    pub(super) fn raw(&self) -> *mut c::buffer_head {
        self.0.raw()
    }

    /// Shows the bytes to `look`.
    pub(crate) fn with_bytes<R>(&self, look: impl FnOnce(&[u8]) -> R) -> R {
        // SAFETY: By the invariants the buffer is held and filled.
        unsafe { with_locked_bytes(self.raw(), |bytes| look(bytes)) }
    }

    /// Runs `check` on the bytes, unless they have passed since they last came from the disk.
    pub(crate) fn verify_once<E>(
        &self,
        check: impl FnOnce(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        // After a failed write, a process that reads the device can refill the buffer unseen.
        // SAFETY: By the invariants the buffer is held.
        let is_verified = || unsafe {
            c::rext3_buffer_verified(self.raw()) && !c::rext3_buffer_write_io_error(self.raw())
        };
        if is_verified() {
            return Ok(());
        }
        self.with_bytes(|bytes| {
            // Another task may have verified and changed the block since the test above.
            if !is_verified() {
                check(bytes)?;
                // SAFETY: By the invariants the buffer is held.
                unsafe { c::rext3_set_buffer_verified(self.raw()) };
            }
            Ok(())
        })
    }

    /// Changes the block and makes it durable, past the journal, which must not hold the block.
    pub(crate) fn write_through<R>(&self, change: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
        // SAFETY: By the invariants the buffer is held and filled. The buffer lock keeps I/O off
        // it while it changes.
        unsafe {
            c::rext3_lock_buffer(self.raw());
            let result = with_locked_bytes(self.raw(), change);
            c::rext3_set_buffer_uptodate(self.raw());
            c::mark_buffer_dirty(self.raw());
            c::unlock_buffer(self.raw());
            to_result(c::__sync_dirty_buffer(self.raw(), c::REXT3_REQ_DURABLE))?;
            Ok(result)
        }
    }
}

/// Whether the buffer must be read from the disk. If not, it is unlocked.
///
/// # Safety
///
/// `head` must be a live buffer that the caller has locked.
unsafe fn needs_reading(head: *mut c::buffer_head) -> bool {
    // SAFETY: By the caller's promise.
    unsafe {
        // A failed write clears the flag, but the cache still has the newest contents.
        let is_cached = c::rext3_buffer_uptodate(head) || c::rext3_buffer_write_io_error(head);
        if is_cached {
            c::rext3_set_buffer_uptodate(head);
            c::unlock_buffer(head);
        } else {
            c::rext3_clear_buffer_verified(head);
        }
        !is_cached
    }
}

/// Runs `work` on the bytes of `head`, under their lock.
///
/// # Safety
///
/// `head` must be a live buffer of a block device, with no read in flight, and must have been
/// filled unless `work` starts by filling it.
pub(super) unsafe fn with_locked_bytes<R>(
    head: *mut c::buffer_head,
    work: impl FnOnce(&mut [u8]) -> R,
) -> R {
    // SAFETY: A block device's cache is never in high memory, so `b_data` points to `b_size` bytes.
    // Every reference that Rust makes to them is made here, under the lock.
    unsafe {
        let state = addr_of_mut!((*head).b_state);
        c::rext3_bit_lock(STATE_BYTES_LOCK, state);
        let result = work(core::slice::from_raw_parts_mut(
            (*head).b_data,
            (*head).b_size,
        ));
        c::rext3_bit_unlock(STATE_BYTES_LOCK, state);
        result
    }
}

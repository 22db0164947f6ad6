//! The block device under a mount, and its cached metadata blocks.

use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;
use rext3_format::{BlockNr, BlockRange};

use super::c;

/// The bit of `b_state` that serves as a spinlock for the buffer's bytes.
const BYTES_LOCK: i32 = c::jbd_state_bits_BH_JBDPrivateStart as i32;

/// The block device of a superblock.
///
/// # Invariants
///
/// The superblock has its device open. A `Device` is only given to [`super::Driver::read_super`], to be
/// kept in the driver's state for the mount, which is dropped before the device is closed.
pub(crate) struct Device(NonNull<c::super_block>);

// SAFETY: The block layer and the buffer cache do their own locking.
unsafe impl Send for Device {}
// SAFETY: As above.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    ///
    /// The type's invariants must hold.
    pub(super) unsafe fn new(superblock: NonNull<c::super_block>) -> Self {
        let device = Self(superblock);
        device.drop_cache();
        device
    }

    pub(super) fn raw(&self) -> *mut c::block_device {
        // SAFETY: By the invariants the superblock is live, and this field is set once.
        unsafe { (*self.0.as_ptr()).s_bdev }
    }

    /// The kernel's name for the device.
    pub(crate) fn name(&self) -> &CStr {
        // SAFETY: `s_id` is a terminated string that is set before the driver is called.
        unsafe { CStr::from_char_ptr(addr_of_mut!((*self.0.as_ptr()).s_id).cast()) }
    }

    /// Its size in bytes.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The device is open.
        super::position(unsafe { c::rext3_bdev_nr_bytes(self.raw()) })
    }

    /// Whether it refuses writes.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { c::rext3_bdev_read_only(self.raw()) }
    }

    /// The size of its [`Buffer`]s.
    pub(crate) fn block_size(&self) -> u32 {
        // SAFETY: The superblock is live, and the field changes only under `&mut self`.
        unsafe { (*self.0.as_ptr()).s_blocksize as u32 }
    }

    /// Sets the size of its buffers. Fails for one below a sector or above a page.
    pub(crate) fn set_block_size(&mut self, bytes: u32) -> Result {
        let bytes = i32::try_from(bytes)?;
        // SAFETY: The device is open, and `&mut self` shows that no `Buffer` is held.
        match unsafe { c::sb_set_blocksize(self.0.as_ptr(), bytes) } {
            0 => Err(EINVAL),
            _ => Ok(()),
        }
    }

    /// Makes every write that has completed durable.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { c::blkdev_issue_flush(self.raw()) })
    }

    /// The fewest bytes that it can discard, if it can discard at all.
    pub(crate) fn discard_granule(&self) -> Option<u32> {
        // SAFETY: The device is open.
        unsafe {
            (c::rext3_bdev_max_discard_sectors(self.raw()) != 0)
                .then(|| c::rext3_bdev_discard_granularity(self.raw()))
        }
    }

    /// Tells it that `blocks` hold nothing, and waits.
    pub(crate) fn discard(&self, blocks: BlockRange) -> Result {
        // SAFETY: The superblock is live.
        to_result(unsafe {
            c::rext3_sb_issue_discard(self.0.as_ptr(), blocks.start.0, blocks.len())
        })
    }

    /// Stops the machine, because an error was met on this device and its owner asked for that.
    pub(crate) fn panic(&self) {
        // SAFETY: The name is a terminated string.
        unsafe { c::rext3_panic(self.name().as_char_ptr()) };
    }

    /// The buffer of `block`, with whatever contents it has.
    pub(super) fn buffer(&self, block: BlockNr) -> Result<Buffer<'_>> {
        // SAFETY: The superblock is live. The call waits for memory, so it returns null only for a
        // block that the device does not have.
        let head = unsafe { c::rext3_sb_getblk(self.0.as_ptr(), block.0) };
        Ok(Buffer {
            head: NonNull::new(head).ok_or(EIO)?,
            _device: self,
        })
    }

    /// The buffer of `block`, read from the disk unless it is cached.
    pub(crate) fn read(&self, block: BlockNr) -> Result<Buffer<'_>> {
        self.read_with(block, BlockRange::default)
    }

    /// As [`Self::read`]. If the disk is needed, the same request fetches `neighbours` too.
    pub(crate) fn read_with(
        &self,
        block: BlockNr,
        neighbours: impl FnOnce() -> BlockRange,
    ) -> Result<Buffer<'_>> {
        let buffer = self.buffer(block)?;
        let head = buffer.raw();
        // SAFETY: `buffer` holds a reference.
        if unsafe { c::rext3_buffer_uptodate(head) } {
            return Ok(buffer);
        }
        self.start_reading(neighbours());
        // If a bad neighbour failed that request, the block is now read alone.
        // SAFETY: `buffer` holds a reference. `__bh_read` takes a locked buffer and unlocks it.
        unsafe {
            c::rext3_lock_buffer(head);
            if needs_reading(head) {
                to_result(c::__bh_read(head, c::REXT3_REQ_METADATA, true))?;
            }
        }
        Ok(buffer)
    }

    /// Starts reading those of `blocks` that are neither cached nor busy.
    fn start_reading(&self, blocks: BlockRange) {
        let mut plug = MaybeUninit::uninit();
        // SAFETY: The plug stays where it is until it is finished, by the same task. Each buffer is
        // held, and `__bh_read` takes it locked, holds it during the read and unlocks it.
        unsafe {
            c::blk_start_plug(plug.as_mut_ptr());
            for buffer in blocks.iter().filter_map(|block| self.buffer(block).ok()) {
                let head = buffer.raw();
                if !c::rext3_buffer_uptodate(head)
                    && c::rext3_trylock_buffer(head)
                    && needs_reading(head)
                {
                    c::__bh_read(head, c::REXT3_REQ_METADATA, false);
                }
            }
            c::blk_finish_plug(plug.as_mut_ptr());
        }
    }

    /// Forgets cached blocks, which another mount may have verified or left uncommitted.
    fn drop_cache(&self) {
        // SAFETY: The device is open. Buffers that are still in use are left alone.
        unsafe {
            c::sync_blockdev(self.raw());
            c::invalidate_bdev(self.raw());
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.drop_cache();
    }
}

/// A reference to a cached block.
///
/// Its bytes are only reached under a spinlock of the buffer's own. So two files that a damaged
/// volume gives the same block cannot race on it, and neither can the checksum trigger. The
/// closures that see the bytes must not sleep.
pub(crate) struct Buffer<'a> {
    head: NonNull<c::buffer_head>,
    _device: &'a Device,
}

impl Buffer<'_> {
    pub(super) fn raw(&self) -> *mut c::buffer_head {
        self.head.as_ptr()
    }

    /// Gives up the reference to a C function that will drop it.
    pub(super) fn into_raw(self) -> *mut c::buffer_head {
        ManuallyDrop::new(self).raw()
    }

    /// Shows the bytes to `look`.
    pub(crate) fn with_bytes<R>(&self, look: impl FnOnce(&[u8]) -> R) -> R {
        // SAFETY: `self` holds a reference, and safe code only gets buffers that have been read.
        unsafe { with_locked_bytes(self.raw(), |bytes| look(bytes)) }
    }

    /// Runs `check` on the bytes, unless they have passed since they last came from the disk.
    pub(crate) fn verify_once<E>(
        &self,
        check: impl FnOnce(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        // SAFETY: `self` holds a reference.
        let is_verified = || unsafe { c::rext3_buffer_verified(self.raw()) };
        if is_verified() {
            return Ok(());
        }
        self.with_bytes(|bytes| {
            // Another task may have verified and changed the block since the test above.
            if !is_verified() {
                check(bytes)?;
                // SAFETY: `self` holds a reference.
                unsafe { c::rext3_set_buffer_verified(self.raw()) };
            }
            Ok(())
        })
    }

    /// Changes the block and makes it durable, past the journal, which must not hold the block.
    pub(crate) fn write_through<R>(&self, change: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
        // SAFETY: `self` holds a reference. The buffer lock keeps I/O off it while it changes.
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

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        // SAFETY: `self` holds a reference, and is not used again.
        unsafe { c::rext3_brelse(self.raw()) };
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
/// `head` must be a live buffer of a block device, with no read in flight. If `work` changes the
/// bytes, the caller must have the journal's leave, or the block must not be in the journal.
pub(super) unsafe fn with_locked_bytes<R>(
    head: *mut c::buffer_head,
    work: impl FnOnce(&mut [u8]) -> R,
) -> R {
    // SAFETY: A block device's cache is never in high memory, so `b_data` points to `b_size` bytes.
    // Every reference that Rust makes to them is made here, under the lock.
    unsafe {
        let state = addr_of_mut!((*head).b_state);
        c::rext3_bit_spin_lock(BYTES_LOCK, state);
        let result = work(core::slice::from_raw_parts_mut(
            (*head).b_data,
            (*head).b_size,
        ));
        c::rext3_bit_spin_unlock(BYTES_LOCK, state);
        result
    }
}

//! A JBD2 journal: opening and replaying it, committing it, and its callbacks.

use core::mem::offset_of;
use core::ptr::{addr_of, addr_of_mut, NonNull};

use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use rext3_format::{BlockNr, BlockRange, Checksums};

use super::buffer::with_locked_bytes;
use super::{c, status, Device};

/// The number of a transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tid(pub(crate) u32);

/// Consecutive blocks of the journal that are consecutive on the disk.
#[derive(Clone, Copy)]
pub(crate) struct JournalRun {
    /// The position of the first in the journal.
    pub(crate) first: u32,
    /// Where they lie.
    pub(crate) blocks: BlockRange,
}

/// What JBD2's callbacks need. It never changes.
struct Shared {
    triggers: c::jbd2_buffer_trigger_type,
    checksums: Checksums,
    runs: KVVec<JournalRun>,
}

/// An open journal.
///
/// # Invariants
///
/// `raw` is a live journal whose `j_private` points to `shared`. Like the [`Device`] that it is
/// on, it is kept in the driver's state for the mount, which outlives every inode.
pub(crate) struct Journal {
    raw: NonNull<c::journal_t>,
    shared: Pin<KBox<Shared>>,
    is_loaded: bool,
}

// SAFETY: JBD2 does its own locking, and `shared` is only read.
unsafe impl Send for Journal {}
// SAFETY: As above.
unsafe impl Sync for Journal {}

impl Journal {
    /// Opens the journal that lies in `runs`, which are in order and without gaps. Until it is
    /// loaded it counts as aborted, and nothing is ever written to it.
    pub(crate) fn open(
        device: &Device,
        runs: KVVec<JournalRun>,
        checksums: Checksums,
    ) -> Result<Self> {
        let start = runs.first().ok_or(EINVAL)?.blocks.start;
        let len = runs
            .last()
            .and_then(|run| run.first.checked_add(run.blocks.short_len()))
            .ok_or(EINVAL)?;
        let (len, block_size) = (c_int::try_from(len)?, c_int::try_from(device.block_size())?);
        let triggers = c::jbd2_buffer_trigger_type {
            t_frozen: Some(set_checksum),
            t_abort: None,
        };
        let shared = KBox::pin(
            Shared {
                triggers,
                checksums,
                runs,
            },
            GFP_KERNEL,
        )?;

        // SAFETY: The device is open. This only reads the journal's superblock; with `j_bmap` set,
        // JBD2 finds all other blocks through it and needs no inode.
        let raw = from_err_ptr(unsafe {
            c::jbd2_journal_init_dev(device.raw(), device.raw(), start.0, len, block_size)
        })?;
        let journal = Self {
            raw: NonNull::new(raw).ok_or(ENOMEM)?,
            shared,
            is_loaded: false,
        };
        // SAFETY: No thread of the journal runs before it is loaded, so its fields are ours.
        unsafe {
            (*raw).j_private = core::ptr::from_ref::<Shared>(&journal.shared)
                .cast_mut()
                .cast();
            (*raw).j_bmap = Some(bmap);
            (*raw).j_submit_inode_data_buffers = Some(write_ordered_data);
            (*raw).j_finish_inode_data_buffers = Some(c::jbd2_journal_finish_inode_data_buffers);
            (*raw).j_flags |= c::JBD2_BARRIER as usize;
        }
        Ok(journal)
    }

    /// Replays the journal and starts it. `may_replay` is asked first, if there is anything to replay.
    pub(crate) fn load(&mut self, may_replay: impl FnOnce() -> Result) -> Result {
        let raw = self.raw();
        if self.is_loaded {
            return Err(EINVAL);
        }
        // JBD2 turns revoke records on at the first one, and a journal too old for them is a BUG then.
        // SAFETY: The journal is live.
        if unsafe {
            c::jbd2_journal_check_available_features(
                raw,
                0,
                0,
                c::JBD2_FEATURE_INCOMPAT_REVOKE as usize,
            )
        } == 0
        {
            return Err(EINVAL);
        }
        // SAFETY: No thread of the journal runs yet.
        if unsafe { (*raw).j_tail } != 0 {
            may_replay()?;
        }
        // SAFETY: The journal is live, and is loaded once.
        to_result(unsafe { c::jbd2_journal_load(raw) })?;
        self.is_loaded = true;
        // ext4 leaves this flag behind. With it a commit record could overtake the ordered data.
        // SAFETY: The journal is live, and has no transaction yet.
        unsafe {
            c::jbd2_journal_clear_features(
                raw,
                0,
                0,
                c::JBD2_FEATURE_INCOMPAT_ASYNC_COMMIT as usize,
            )
        };
        Ok(())
    }

    /// Whether [`Self::load`] has succeeded.
    pub(crate) fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    pub(super) fn raw(&self) -> *mut c::journal_t {
        self.raw.as_ptr()
    }

    pub(super) fn triggers(&self) -> *mut c::jbd2_buffer_trigger_type {
        // Derived from the whole of `Shared`, which `set_checksum` gets back to. JBD2 only reads it.
        let shared = core::ptr::from_ref::<Shared>(&self.shared);
        shared
            .wrapping_byte_add(offset_of!(Shared, triggers))
            .cast_mut()
            .cast()
    }

    /// The newest transaction that may hold a change.
    pub(crate) fn newest(&self) -> Tid {
        // SAFETY: The journal is live, and the field is read under its lock.
        unsafe {
            let lock = addr_of_mut!((*self.raw()).j_state_lock);
            c::rext3_read_lock(lock);
            let next = (*self.raw()).j_transaction_sequence;
            c::rext3_read_unlock(lock);
            Tid(next.wrapping_sub(1))
        }
    }

    /// Sets how long a transaction may stay open, and whether commits flush the device's cache.
    pub(crate) fn configure(&self, commit_seconds: u32, barriers: bool) {
        self.with_state(|journal| {
            // SAFETY: The journal is live, and its lock guards these fields.
            unsafe {
                (*journal).j_commit_interval =
                    (commit_seconds as usize).saturating_mul(c::HZ as usize);
                let others = (*journal).j_flags & !(c::JBD2_BARRIER as usize);
                (*journal).j_flags = others
                    | if barriers {
                        c::JBD2_BARRIER as usize
                    } else {
                        0
                    };
            }
        });
    }

    /// Runs `change`, which must not sleep, with `j_state_lock` held for writing.
    fn with_state<R>(&self, change: impl FnOnce(*mut c::journal_t) -> R) -> R {
        // SAFETY: The journal is live, and the lock is dropped again.
        unsafe {
            let lock = addr_of_mut!((*self.raw()).j_state_lock);
            c::rext3_write_lock(lock);
            let result = change(self.raw());
            c::rext3_write_unlock(lock);
            result
        }
    }

    /// Starts a commit of the running transaction, and does not wait.
    pub(crate) fn start_commit(&self) {
        // SAFETY: The journal is live, and the out-pointer may be null.
        unsafe { c::jbd2_journal_start_commit(self.raw(), core::ptr::null_mut()) };
    }

    /// Waits until transaction `tid` is durable. Returns whether that flushed the device's cache.
    /// No handle may be open.
    pub(crate) fn commit(&self, tid: Tid) -> Result<bool> {
        // SAFETY: The journal is live.
        let flushes = unsafe { c::jbd2_trans_will_send_data_barrier(self.raw(), tid.0) } != 0;
        // SAFETY: The journal is live.
        to_result(unsafe { c::jbd2_complete_transaction(self.raw(), tid.0) })?;
        if self.is_aborted() {
            return Err(EIO);
        }
        Ok(flushes)
    }

    /// Commits everything, writes it to its place and marks the log empty. Then runs `work`
    /// before any new handle can start.
    pub(crate) fn empty_then(&self, work: impl FnOnce() -> Result) -> Result {
        // SAFETY: The journal is live, and the lock on updates is dropped below.
        unsafe { c::jbd2_journal_lock_updates(self.raw()) };
        // SAFETY: The journal is live.
        let result = to_result(unsafe { c::jbd2_journal_flush(self.raw(), 0) });
        let result = result.and_then(|()| if self.is_aborted() { Err(EIO) } else { work() });
        // SAFETY: Updates were locked above.
        unsafe { c::jbd2_journal_unlock_updates(self.raw()) };
        result
    }

    /// Stops the journal for good: what has not been committed never will be. The error is kept
    /// in the journal's superblock.
    pub(crate) fn abort(&self, error: Error) {
        // SAFETY: The journal is live.
        unsafe { c::jbd2_journal_abort(self.raw(), error.to_errno()) };
    }

    /// Whether the journal has stopped, through [`Self::abort`] or a failed write.
    pub(crate) fn is_aborted(&self) -> bool {
        // SAFETY: The journal is live.
        unsafe { c::rext3_is_journal_aborted(self.raw()) }
    }

    /// Keeps `error` in the journal's superblock, unless one is there, and goes on.
    pub(crate) fn record_error(&self, error: Error) {
        // SAFETY: The journal is live, and its lock guards these fields. An error that has not
        // been acknowledged would keep handles from starting.
        let is_first = self.with_state(|journal| unsafe {
            let is_first = (*journal).j_errno == 0;
            if is_first {
                (*journal).j_errno = error.to_errno();
                (*journal).j_flags |= c::JBD2_ACK_ERR as usize;
            }
            is_first
        });
        if is_first {
            // SAFETY: The journal is live.
            unsafe { c::jbd2_journal_update_sb_errno(self.raw()) };
        }
    }

    /// Whether the journal has an error, from this mount or an earlier one.
    pub(crate) fn has_recorded_error(&self) -> bool {
        // SAFETY: The journal is live.
        unsafe { c::jbd2_journal_errno(self.raw()) != 0 }
    }

    /// Clears that error, once it has been recorded elsewhere.
    pub(crate) fn clear_recorded_error(&self) {
        // SAFETY: The journal is live.
        unsafe {
            c::jbd2_journal_clear_err(self.raw());
            c::jbd2_journal_update_sb_errno(self.raw());
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // SAFETY: The journal is live, and no handle borrows it. This ends its thread and lets go
        // of all its buffers, so no callback runs once `shared` is dropped.
        unsafe { c::jbd2_journal_destroy(self.raw()) };
    }
}

/// Turns a position in the journal into an address on the device.
///
/// # Safety
///
/// Only JBD2 may call it, as `j_bmap`.
unsafe extern "C" fn bmap(journal: *mut c::journal_t, block: *mut c::sector_t) -> c_int {
    // SAFETY: JBD2 passes a journal that `Journal::open` set up, and a valid in-out pointer.
    let (shared, block) = unsafe { (&*(*journal).j_private.cast::<Shared>(), &mut *block) };
    let find = |position: u32| {
        let index = shared
            .runs
            .partition_point(|run| run.first <= position)
            .checked_sub(1)?;
        let run = shared.runs.get(index)?;
        let address = run
            .blocks
            .start
            .plus(position.checked_sub(run.first)?.into());
        run.blocks.contains(address).then_some(address)
    };
    let address = u32::try_from(*block).ok().and_then(find).ok_or(EIO);
    status(address.map(|address| *block = address.0))
}

/// Starts writing the data that a committing transaction's new blocks must hold.
///
/// # Safety
///
/// Only JBD2 may call it, as `j_submit_inode_data_buffers`.
unsafe extern "C" fn write_ordered_data(inode: *mut c::jbd2_inode) -> c_int {
    // SAFETY: JBD2 keeps the inode from being released during this call. The range may grow
    // meanwhile, for the next transaction, but either value of each end covers this one's.
    unsafe {
        let start = addr_of!((*inode).i_dirty_start).read_volatile();
        let end = addr_of!((*inode).i_dirty_end).read_volatile();
        c::filemap_fdatawrite_range((*(*inode).i_vfs_inode).i_mapping, start, end)
    }
}

/// Gives a tagged block its checksum, when its contents for a transaction are final.
///
/// # Safety
///
/// Only JBD2 may call it, as `t_frozen`.
unsafe extern "C" fn set_checksum(
    triggers: *mut c::jbd2_buffer_trigger_type,
    head: *mut c::buffer_head,
    _mapped: *mut c_void,
    _len: usize,
) {
    // SAFETY: The pointer came from `Journal::triggers`, and the journal is still live.
    let shared = unsafe {
        &*triggers
            .byte_sub(offset_of!(Shared, triggers))
            .cast::<Shared>()
    };
    // SAFETY: JBD2 holds the buffer, and calls this so that it may be changed. It does so before it
    // makes any copy, so `_mapped` is the buffer's own bytes.
    unsafe {
        let address = BlockNr((*head).b_blocknr);
        with_locked_bytes(head, |bytes| {
            shared.checksums.block_csum_set(address, bytes)
        });
    }
}

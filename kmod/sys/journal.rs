//! A JBD2 journal: opening and replaying it, committing it, and aborting it.

use core::ptr::{addr_of_mut, NonNull};

use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;
use kernel::prelude::*;
use rext3_format::{BlockRange, Checksums};

use super::buffer::RawBuffer;
use super::journal_ops::Shared;
use super::{c, task, Device};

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

/// An open journal.
///
/// # Invariants
///
/// - `raw` is a live journal whose `j_private` points to `shared`.
/// - Its device is open. Only a [`super::Disk`] or a [`super::SuperBlock`] owns a `Journal`, and
///   each drops it before that device, and after the mount's last inode.
/// - Until `is_loaded`, JBD2 counts it as aborted and has no thread for it.
pub(crate) struct Journal {
    raw: NonNull<c::journal_t>,
    shared: Pin<KBox<Shared>>,
    is_loaded: bool,
}

// SAFETY: JBD2 does its own locking, and all that changes in `shared` is atomic or under its lock.
unsafe impl Send for Journal {}
// SAFETY: As above.
unsafe impl Sync for Journal {}

impl Journal {
    /// # Safety
    ///
    /// `device` must have set `runs` aside, and must outlive the journal with its block size
    /// unchanged.
    pub(super) unsafe fn open(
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
        let shared = Shared::new(runs, checksums)?;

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
        // SAFETY: The journal is not loaded, so its fields are ours. It is destroyed before
        // `shared` is dropped.
        unsafe {
            journal.shared.install(raw);
            (*raw).j_flags |= c::JBD2_BARRIER as usize;
        }
        Ok(journal)
    }

    /// Whether the log holds transactions that a load would replay.
    pub(crate) fn needs_replay(&self) -> bool {
        // SAFETY: By the invariants the journal is live, and has no thread until it is loaded.
        !self.is_loaded && unsafe { (*self.raw()).j_tail } != 0
    }

    /// Whether the log may end in ext4's fast commits, which a load would pass over and erase.
    /// JBD2 takes the flag away whenever it marks the log as empty.
    pub(crate) fn has_fast_commits(&self) -> bool {
        // SAFETY: By the invariants the journal is live, and so is its copy of its superblock.
        unsafe { c::rext3_jbd2_has_feature_fast_commit(self.raw()) }
    }

    /// Replays the journal and starts it.
    pub(super) fn load(&mut self) -> Result {
        let raw = self.raw();
        if self.is_loaded {
            return Err(EINVAL);
        }
        // JBD2 turns revoke records on at the first one, and a journal too old for them is a BUG
        // then.
        // SAFETY: By the invariants the journal is live.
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
        // SAFETY: By the invariants the journal is live, and is loaded once.
        to_result(unsafe { c::jbd2_journal_load(raw) })?;
        self.is_loaded = true;
        // SAFETY: By the invariants the journal is live, and `shared` is its own.
        unsafe { self.shared.uncommitted.note_commit(raw, self.newest()) };
        // ext4 leaves this flag behind. With it a commit record could overtake the ordered data.
        // SAFETY: By the invariants the journal is live, and has no transaction yet.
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

    /// Whether it has been replayed and started.
    pub(crate) fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    pub(super) fn raw(&self) -> *mut c::journal_t {
        self.raw.as_ptr()
    }

    pub(super) fn triggers(&self) -> *mut c::jbd2_buffer_trigger_type {
        self.shared.triggers()
    }

    /// Keeps `buffer` in the cache until `tid` has committed: after an abort, until the unmount.
    pub(super) fn keep_cached(&self, tid: Tid, buffer: &RawBuffer<'_>) {
        // SAFETY: By the invariants the journal is live, and `shared` is its own.
        unsafe { self.shared.uncommitted.add(self.raw(), tid, buffer) };
    }

    /// Whether `tid` is running or committing, or was when the journal aborted.
    pub(crate) fn is_uncommitted(&self, tid: Tid) -> bool {
        self.shared.uncommitted.contains(tid)
    }

    /// The newest transaction that may hold a change.
    pub(crate) fn newest(&self) -> Tid {
        // SAFETY: By the invariants the journal is live, and the field is read under its lock.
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
            // SAFETY: By the invariants the journal is live, and its lock guards these fields.
            unsafe {
                (*journal).j_commit_interval = c::rext3_seconds_to_jiffies(commit_seconds);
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
        // SAFETY: By the invariants the journal is live, and the lock is dropped again.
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
        // SAFETY: By the invariants the journal is live, and the out-pointer may be null.
        unsafe { c::jbd2_journal_start_commit(self.raw(), core::ptr::null_mut()) };
    }

    /// Waits until transaction `tid` is durable. Returns whether that flushed the device's cache.
    pub(crate) fn commit(&self, tid: Tid) -> Result<bool> {
        task::check_no_handle()?;
        // JBD2 takes a number from long enough ago for one still to come, and may warn of it.
        let flushes = self.is_uncommitted(tid)
            // SAFETY: By the invariants the journal is live.
            && unsafe { c::jbd2_trans_will_send_data_barrier(self.raw(), tid.0) } != 0;
        // SAFETY: By the invariants the journal is live.
        to_result(unsafe { c::jbd2_complete_transaction(self.raw(), tid.0) })?;
        if self.is_aborted() {
            return Err(EIO);
        }
        Ok(flushes)
    }

    /// Commits everything, writes it to its place and marks the log empty. Then runs `work`
    /// before any new handle can start.
    pub(crate) fn empty_then(&self, work: impl FnOnce() -> Result) -> Result {
        task::check_no_handle()?;
        // SAFETY: By the invariants the journal is live, and the lock on updates is dropped below.
        unsafe { c::jbd2_journal_lock_updates(self.raw()) };
        // SAFETY: By the invariants the journal is live.
        let result = to_result(unsafe { c::jbd2_journal_flush(self.raw(), 0) });
        let result = result.and_then(|()| if self.is_aborted() { Err(EIO) } else { work() });
        // SAFETY: Updates were locked above.
        unsafe { c::jbd2_journal_unlock_updates(self.raw()) };
        result
    }

    /// Stops the journal for good: what has not been committed never will be. The error is kept
    /// in the journal's superblock.
    pub(crate) fn abort(&self, error: Error) {
        // SAFETY: By the invariants the journal is live.
        unsafe { c::jbd2_journal_abort(self.raw(), error.to_errno()) };
    }

    /// Whether the journal has stopped, through [`Self::abort`] or a failed write.
    pub(crate) fn is_aborted(&self) -> bool {
        // SAFETY: By the invariants the journal is live.
        unsafe { c::rext3_is_journal_aborted(self.raw()) }
    }

    /// Keeps `error` in the journal's superblock, unless one is there, and goes on.
    pub(crate) fn record_error(&self, error: Error) {
        // SAFETY: By the invariants the journal is live, and its lock guards these fields. An error
        // that has not been acknowledged would keep handles from starting.
        let is_first = self.with_state(|journal| unsafe {
            let is_first = (*journal).j_errno == 0;
            if is_first {
                (*journal).j_errno = error.to_errno();
                (*journal).j_flags |= c::JBD2_ACK_ERR as usize;
            }
            is_first
        });
        if is_first {
            // SAFETY: By the invariants the journal is live.
            unsafe { c::jbd2_journal_update_sb_errno(self.raw()) };
        }
    }

    /// Whether the journal has an error, from this mount or an earlier one.
    pub(crate) fn has_recorded_error(&self) -> bool {
        // SAFETY: By the invariants the journal is live.
        unsafe { c::jbd2_journal_errno(self.raw()) != 0 }
    }

    /// Clears that error, once it has been recorded elsewhere.
    pub(crate) fn clear_recorded_error(&self) {
        // SAFETY: By the invariants the journal is live.
        unsafe {
            c::jbd2_journal_clear_err(self.raw());
            c::jbd2_journal_update_sb_errno(self.raw());
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        // SAFETY: By the invariants the journal is live, and no handle borrows it. This ends its
        // thread and lets go of all its buffers, so no callback runs once `shared` is dropped.
        unsafe { c::jbd2_journal_destroy(self.raw()) };
    }
}

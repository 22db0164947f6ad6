//! A handle: one task's share in the running JBD2 transaction.

use core::ops::Range;
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;
use rext3_format::BlockNr;

use super::buffer::{with_locked_bytes, RawBuffer};
use super::{c, loff, task, Buffer, Device, Driver, Inode, Journal, SuperBlock, Tid};

/// What the journal does for a block besides logging it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// Nothing.
    Plain,
    /// It gives the block its checksum, once a commit.
    Checksummed,
    /// It keeps a copy of the block as last committed. See [`Buffer::with_committed`].
    Undoable,
}

/// An open handle. It belongs to the task that started it, so it is neither `Send` nor `Sync`.
///
/// While it is open the transaction cannot commit. So the task must not wait for a commit, touch
/// user memory, or drop an inode.
///
/// # Invariants
///
/// `raw` is the current task's one handle, on `journal`, which is the journal of `device`.
pub(crate) struct Handle<'a> {
    raw: NonNull<c::handle_t>,
    journal: &'a Journal,
    device: &'a Device,
}

impl<'a> Handle<'a> {
    /// Joins the running transaction, to change at most `blocks` and forget at most `revokes`.
    pub(crate) fn start<D: Driver>(
        sb: &'a SuperBlock<D>,
        blocks: u16,
        revokes: u16,
    ) -> Result<Self> {
        // A nested handle would share the outer one's credits, or belong to another journal.
        task::check_no_handle()?;
        let (journal, device) = (sb.journal(), sb.device());
        loop {
            // SAFETY: By `Journal`'s invariants it is live, and the task has no handle.
            let started = from_err_ptr(unsafe {
                c::jbd2__journal_start(
                    journal.raw(),
                    blocks.into(),
                    0,
                    revokes.into(),
                    c::REXT3_GFP_NOFS,
                    0,
                    0,
                )
            });
            match started {
                Ok(raw) => {
                    return Ok(Self {
                        raw: NonNull::new(raw).ok_or(ENOMEM)?,
                        journal,
                        device,
                    })
                }
                // The later steps of a truncation have no way to fail and leave the file sound.
                // SAFETY: It only sleeps.
                Err(error) if error == ENOMEM => unsafe {
                    c::rext3_memalloc_retry_wait(c::REXT3_GFP_NOFS)
                },
                Err(error) => return Err(error),
            }
        }
    }

    fn raw(&self) -> *mut c::handle_t {
        self.raw.as_ptr()
    }

    fn transaction(&self) -> *mut c::transaction_t {
        // SAFETY: By the invariants the handle is live, and only a reserved one uses the union's
        // other member.
        unsafe { (*self.raw()).__bindgen_anon_1.h_transaction }
    }

    /// The transaction that the handle is part of.
    pub(crate) fn tid(&self) -> Tid {
        // SAFETY: An open handle keeps its transaction alive.
        Tid(unsafe { (*self.transaction()).t_tid })
    }

    /// Lets `change` alter a block, as part of the transaction.
    pub(crate) fn modify<R>(
        &self,
        buffer: &Buffer<'_>,
        access: Access,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        // First: from the access on, an abort takes away the mark that it is dirty.
        self.journal.keep_cached(self.tid(), &buffer.0);
        // SAFETY: By the invariants the handle is live. By `Buffer`'s the block is held and filled,
        // and it is of this mount, as all that the driver holds is.
        let result = unsafe {
            to_result(match access {
                Access::Undoable => c::jbd2_journal_get_undo_access(self.raw(), buffer.raw()),
                _ => c::jbd2_journal_get_write_access(self.raw(), buffer.raw()),
            })?;
            self.set_triggers(&buffer.0, access);
            with_locked_bytes(buffer.raw(), change)
        };
        self.log(&buffer.0).map(|()| result)
    }

    /// Lets `fill` write a block from zeros, without reading it.
    pub(crate) fn create<R>(
        &self,
        block: BlockNr,
        access: Access,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        let buffer = self.device.buffer(block)?;
        self.wait_until_forgotten(&buffer)?;
        self.journal.keep_cached(self.tid(), &buffer);
        let head = buffer.raw();
        // SAFETY: By the invariants the handle is live, and by `RawBuffer`'s the buffer is held.
        // Its lock, which JBD2 requires here, keeps reads off it until it is filled.
        let result = unsafe {
            c::rext3_lock_buffer(head);
            let result = to_result(c::jbd2_journal_get_create_access(self.raw(), head)).map(|()| {
                self.set_triggers(&buffer, access);
                with_locked_bytes(head, |bytes| {
                    bytes.fill(0);
                    c::rext3_set_buffer_verified(head);
                    c::rext3_set_buffer_uptodate(head);
                    fill(bytes)
                })
            });
            c::unlock_buffer(head);
            result?
        };
        self.log(&buffer).map(|()| result)
    }

    /// Drops a freed block from the journal, and keeps replay from writing any older copy of it.
    pub(crate) fn revoke(&self, block: BlockNr) -> Result {
        let head = self.device.buffer(block)?.into_raw();
        // SAFETY: By the invariants the handle is live. JBD2 takes over the reference, except when
        // it fails before it gets that far, which leaks it on a volume that is then stopped.
        to_result(unsafe { c::jbd2_journal_revoke(self.raw(), block.0, head) })
    }

    /// Makes the commit wait until these bytes of `inode` are on the disk. Their folios must be
    /// dirty before the handle is dropped.
    pub(crate) fn order_data<D: Driver>(&self, inode: &Inode<D>, bytes: Range<u64>) -> Result {
        let (start, len) = (
            loff(bytes.start),
            loff(bytes.end.saturating_sub(bytes.start)),
        );
        let tracked = inode.jbd2_inode();
        // SAFETY: By the invariants the handle is live. The inode is of this mount, as all that
        // the driver holds is, and by its invariants leaves the journal's lists before it is freed.
        to_result(unsafe { c::jbd2_journal_inode_ranged_write(self.raw(), tracked, start, len) })?;
        // JBD2 lists the newest file first, so a commit would write small files backwards, at a
        // turn of the disk each. This lists them in the order in which they took their blocks.
        // SAFETY: The lock guards the list and the inode's place in it. No commit walks the list
        // of a transaction that has an open handle.
        unsafe {
            let lock = addr_of_mut!((*self.journal.raw()).j_list_lock);
            c::rext3_spin_lock(lock);
            if (*tracked).i_transaction == self.transaction() {
                c::rext3_list_move_tail(
                    addr_of_mut!((*tracked).i_list),
                    addr_of_mut!((*self.transaction()).t_inode_list),
                );
            }
            c::rext3_spin_unlock(lock);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// JBD2 must have given this handle access to the buffer.
    unsafe fn set_triggers(&self, buffer: &RawBuffer<'_>, access: Access) {
        if access == Access::Checksummed {
            // SAFETY: The access keeps the buffer in the journal, which the triggers outlive.
            unsafe { c::jbd2_journal_set_triggers(buffer.raw(), self.journal.triggers()) };
        }
    }

    fn log(&self, buffer: &RawBuffer<'_>) -> Result {
        // SAFETY: By the invariants the handle is live, and both callers have been given access to
        // the buffer.
        to_result(unsafe {
            // A checkpoint's write of it may have failed since it was read, and cleared the flag.
            c::rext3_set_buffer_uptodate(buffer.raw());
            c::jbd2_journal_dirty_metadata(self.raw(), buffer.raw())
        })
    }

    /// A commit lets go of its buffers one at a time, so a bitmap can offer a block whose own
    /// buffer is still marked as freed. New contents would inherit the mark and never be written
    /// back. The commit is past all its I/O by then, and needs nothing that this task holds.
    fn wait_until_forgotten(&self, buffer: &RawBuffer<'_>) -> Result {
        let freed_in = with_journal_head(buffer, |head| {
            let head = head?.as_ptr();
            // SAFETY: The head's lock is held, which keeps it in its transaction.
            unsafe {
                let owner = (*head).b_transaction;
                let is_older = !owner.is_null() && owner != self.transaction();
                (is_older && (*head).b_jlist == c::BJ_Forget).then(|| (*owner).t_tid)
            }
        });
        freed_in.map_or(Ok(()), |tid| {
            // SAFETY: The journal is live. A handle's task may wait for the commit before its own.
            to_result(unsafe { c::jbd2_log_wait_commit(self.journal.raw(), tid) })
        })
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariants the handle is live and this task's. It fails only if the
        // journal has been aborted, which the next start or commit reports.
        unsafe { c::jbd2_journal_stop(self.raw()) };
    }
}

impl Buffer<'_> {
    /// Shows `work` the bytes, and the copy that [`Access::Undoable`] keeps until the changes since
    /// it are committed, if there is one. JBD2 itself never looks at the copy.
    pub(crate) fn with_committed<R>(&self, work: impl FnOnce(&[u8], Option<&mut [u8]>) -> R) -> R {
        with_journal_head(&self.0, |head| {
            self.with_bytes(|bytes| {
                // SAFETY: The head's lock is held, which guards the pointer and what it points to:
                // a separate allocation as long as the buffer.
                let committed = head.and_then(|head| unsafe {
                    let copy = NonNull::new((*head.as_ptr()).b_committed_data)?;
                    Some(core::slice::from_raw_parts_mut(copy.as_ptr(), bytes.len()))
                });
                work(bytes, committed)
            })
        })
    }
}

/// Runs `work` with JBD2's state for `buffer` locked, if it has any.
fn with_journal_head<R>(
    buffer: &RawBuffer<'_>,
    work: impl FnOnce(Option<NonNull<c::journal_head>>) -> R,
) -> R {
    // SAFETY: By `RawBuffer`'s invariants the buffer is held.
    let Some(head) = NonNull::new(unsafe { c::jbd2_journal_grab_journal_head(buffer.raw()) })
    else {
        return work(None);
    };
    // SAFETY: The call above took a reference to the head, which is dropped last.
    unsafe {
        let lock = addr_of_mut!((*head.as_ptr()).b_state_lock);
        c::rext3_spin_lock(lock);
        let result = work(Some(head));
        c::rext3_spin_unlock(lock);
        c::jbd2_journal_put_journal_head(head.as_ptr());
        result
    }
}

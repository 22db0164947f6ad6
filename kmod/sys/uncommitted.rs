//! Keeping each changed metadata block in the cache until its transaction has committed.
//!
//! When a journal aborts, JBD2 marks the blocks of its last transactions as clean and lets go of
//! them. The cache could then drop one and read it again, from a place on the disk that may be many
//! commits out of date. Such a block has a valid checksum, and leads to what are now other files.
//! The references that are held here outlast an abort, so that no stale block is ever read.

use core::ptr::addr_of_mut;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use kernel::prelude::*;
use kernel::types::Opaque;

use super::buffer::{RawBuffer, STATE_ON_LIST};
use super::{c, task, Tid};

/// The blocks of the running and of the committing transaction. Their numbers differ by one, so
/// each has the list of its lowest bit.
///
/// # Invariants
///
/// - The journal's `j_list_lock` guards both lists, which link buffers by `b_assoc_buffers`. JBD2
///   uses that field only for blocks of the log, and the VFS only for buffers given to an inode.
/// - A buffer is on list `n` exactly if it has bit `STATE_ON_LIST[n]`, and the list holds a
///   reference to it.
#[pin_data(PinnedDrop)]
pub(super) struct Uncommitted {
    #[pin]
    even: Opaque<c::list_head>,
    #[pin]
    odd: Opaque<c::list_head>,
    /// The last transaction that is known to have committed. JBD2's own count takes in aborted
    /// ones.
    committed: AtomicU32,
}

impl Uncommitted {
    pub(super) fn new() -> impl PinInit<Self> {
        let empty_list = || {
            // SAFETY: `list` is valid for writes, and pinned. An empty list points to itself.
            Opaque::ffi_init(|list: *mut c::list_head| unsafe {
                list.write(c::list_head {
                    next: list,
                    prev: list,
                });
            })
        };
        pin_init!(Self {
            even <- empty_list(),
            odd <- empty_list(),
            committed: AtomicU32::new(0),
        })
    }

    /// The list of `tid`, and its bit.
    fn list(&self, Tid(tid): Tid) -> (*mut c::list_head, usize) {
        let [even, odd] = STATE_ON_LIST;
        if tid & 1 == 0 {
            (self.even.get(), even)
        } else {
            (self.odd.get(), odd)
        }
    }

    /// Whether `tid` is one of the two transactions that may have begun since the last commit.
    pub(super) fn contains(&self, Tid(tid): Tid) -> bool {
        matches!(tid.wrapping_sub(self.committed.load(SeqCst)), 1 | 2)
    }

    /// Holds `buffer` until `tid` has committed, and no longer for an earlier transaction.
    ///
    /// # Safety
    ///
    /// `journal` must be the live journal that `self` belongs to.
    pub(super) unsafe fn add(&self, journal: *mut c::journal_t, tid: Tid, buffer: &RawBuffer<'_>) {
        let ((list, bit), head) = (self.list(tid), buffer.raw());
        let (_, other_bit) = self.list(Tid(tid.0 ^ 1));
        // SAFETY: The buffer is held. The lists and the bits change together under the lock, and a
        // buffer that was on neither list gets a reference, which upholds the invariants.
        unsafe {
            let state = addr_of_mut!((*head).b_state);
            if c::rext3_test_bit(bit, state) {
                return;
            }
            let lock = addr_of_mut!((*journal).j_list_lock);
            c::rext3_spin_lock(lock);
            if !c::rext3_test_and_set_bit(bit, state) {
                if !c::rext3_test_and_clear_bit(other_bit, state) {
                    c::rext3_get_bh(head);
                }
                c::rext3_list_move_tail(addr_of_mut!((*head).b_assoc_buffers), list);
            }
            c::rext3_spin_unlock(lock);
        }
    }

    /// Notes that `tid` has committed, and lets go of its blocks. They are dirty by now, so the
    /// cache keeps them until they are written.
    ///
    /// # Safety
    ///
    /// As for [`Self::add`].
    pub(super) unsafe fn note_commit(&self, journal: *mut c::journal_t, tid: Tid) {
        self.committed.store(tid.0, SeqCst);
        loop {
            // SAFETY: The journal is live, and its lock is held around the change.
            let had_one = unsafe {
                let lock = addr_of_mut!((*journal).j_list_lock);
                c::rext3_spin_lock(lock);
                let had_one = self.release_one(tid);
                c::rext3_spin_unlock(lock);
                had_one
            };
            if !had_one {
                return;
            }
            task::cond_resched();
        }
    }

    /// Lets go of a block of `tid`, if it has one.
    ///
    /// # Safety
    ///
    /// `j_list_lock` must be held, or the journal gone.
    unsafe fn release_one(&self, tid: Tid) -> bool {
        let (list, bit) = self.list(tid);
        // SAFETY: By the invariants the list is ours now, and holds a reference to each buffer on
        // it.
        unsafe {
            let head = c::rext3_first_associated_buffer(list);
            if !head.is_null() {
                c::rext3_list_del_init(addr_of_mut!((*head).b_assoc_buffers));
                c::rext3_test_and_clear_bit(bit, addr_of_mut!((*head).b_state));
                c::rext3_brelse(head);
            }
            !head.is_null()
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Uncommitted {
    fn drop(self: Pin<&mut Self>) {
        for tid in [Tid(0), Tid(1)] {
            // SAFETY: `self` is no longer shared, so no journal can reach it.
            while unsafe { self.release_one(tid) } {}
        }
    }
}

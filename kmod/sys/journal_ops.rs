//! JBD2's calls back into the driver.

use core::mem::offset_of;

use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use rext3_format::{BlockNr, Checksums};

use super::buffer::with_locked_bytes;
use super::uncommitted::Uncommitted;
use super::{c, status, JournalRun, Tid};

/// What the callbacks need. A journal's `j_private` points to it.
#[pin_data]
pub(super) struct Shared {
    triggers: c::jbd2_buffer_trigger_type,
    checksums: Checksums,
    runs: KVVec<JournalRun>,
    #[pin]
    pub(super) uncommitted: Uncommitted,
}

impl Shared {
    pub(super) fn new(runs: KVVec<JournalRun>, checksums: Checksums) -> Result<Pin<KBox<Self>>> {
        let triggers = c::jbd2_buffer_trigger_type {
            t_frozen: Some(set_checksum),
            t_abort: None,
        };
        let shared = pin_init!(Self {
            triggers,
            checksums,
            runs,
            uncommitted <- Uncommitted::new(),
        });
        KBox::pin_init(shared, GFP_KERNEL)
    }

    /// Makes `journal` call this module.
    ///
    /// # Safety
    ///
    /// `journal` must be live and not yet loaded, and `self` must outlive it.
    pub(super) unsafe fn install(&self, journal: *mut c::journal_t) {
        // SAFETY: No thread of the journal runs before it is loaded, so its fields are ours.
        unsafe {
            (*journal).j_private = core::ptr::from_ref(self).cast_mut().cast();
            (*journal).j_commit_callback = Some(commit_ended);
            (*journal).j_bmap = Some(bmap);
            (*journal).j_submit_inode_data_buffers = Some(write_ordered_data);
            (*journal).j_finish_inode_data_buffers =
                Some(c::jbd2_journal_finish_inode_data_buffers);
        }
    }

    /// The triggers that give a block its checksum.
    pub(super) fn triggers(&self) -> *mut c::jbd2_buffer_trigger_type {
        // Derived from the whole of `self`, which `set_checksum` gets back to. JBD2 only reads it.
        core::ptr::from_ref(self)
            .wrapping_byte_add(offset_of!(Self, triggers))
            .cast_mut()
            .cast()
    }
}

/// Turns a position in the journal into an address on the device.
///
/// # Safety
///
/// Only JBD2 may call it, as `j_bmap`.
unsafe extern "C" fn bmap(journal: *mut c::journal_t, block: *mut c::sector_t) -> c_int {
    // SAFETY: JBD2 passes a journal that `install` set up, and a valid in-out pointer.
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
        let (mut first, mut last) = (0, 0);
        if !c::rext3_jinode_dirty_range(inode, &mut first, &mut last) {
            return 0;
        }
        c::filemap_fdatawrite_range((*(*inode).i_vfs_inode).i_mapping, first, last)
    }
}

/// Lets go of the blocks of a transaction, unless an abort may have kept them from being dirtied.
///
/// # Safety
///
/// Only JBD2 may call it, as `j_commit_callback`.
unsafe extern "C" fn commit_ended(journal: *mut c::journal_t, transaction: *mut c::transaction_t) {
    // SAFETY: JBD2 passes a journal that `install` set up, and a live transaction.
    unsafe {
        if !c::rext3_is_journal_aborted(journal) {
            let shared = &*(*journal).j_private.cast::<Shared>();
            shared
                .uncommitted
                .note_commit(journal, Tid((*transaction).t_tid));
        }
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
    // SAFETY: The pointer came from `Shared::triggers`, which outlives the journal.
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

//! The bytes of a `write(2)`, and the place in the file that they go to.

use kernel::prelude::*;

use super::{c, loff, mapping_ops, position, task, Driver, FolioToWrite, Locked, LockedFolio};

/// What is left of a write.
///
/// # Invariants
///
/// `request` and `from` belong to a `write_iter` call on `inode`, and are ours throughout `'a`.
pub(crate) struct Source<'a, D: Driver> {
    inode: &'a Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
}

impl<'a, D: Driver> Source<'a, D> {
    /// # Safety
    ///
    /// The invariants must hold.
    pub(super) unsafe fn new(
        inode: &'a Locked<D>,
        request: *mut c::kiocb,
        from: *mut c::iov_iter,
    ) -> Self {
        Self {
            inode,
            request,
            from,
        }
    }

    /// Where in the file the next byte goes.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: By the invariants the request is ours.
        position(unsafe { (*self.request).ki_pos })
    }

    /// How many bytes are left.
    pub(crate) fn remaining(&self) -> u64 {
        // SAFETY: By the invariants the iterator is ours.
        unsafe { c::rext3_iov_iter_count(self.from) as u64 }
    }

    /// Writes up to `len` bytes over a part of the file that has storage and lies within its size.
    /// This touches user memory.
    pub(crate) fn overwrite(&mut self, len: u64) -> Result {
        task::check_no_handle()?;
        let held_back = self.remaining().saturating_sub(len);
        // SAFETY: By the invariants the request and the iterator are ours, and the inode is locked.
        // The iterator gets back exactly what was cut from it.
        let written = unsafe {
            c::rext3_iov_iter_truncate(self.from, len);
            let ops = mapping_ops::Tables::<D>::IOMAP;
            let written = c::rext3_iomap_file_buffered_write(self.request, self.from, ops);
            c::rext3_iov_iter_reexpand(
                self.from,
                self.remaining().saturating_add(held_back) as usize,
            );
            written
        };
        match written {
            1.. => Ok(()),
            0 => Err(EIO),
            errno => Err(Error::from_errno(errno as i32)),
        }
    }

    /// Copies as much as `buffer` has room for, and shows it to `accept`, which says whether it has
    /// been written. This touches user memory.
    pub(crate) fn offer(
        &mut self,
        buffer: &mut [u8],
        accept: impl FnOnce(&[u8]) -> Result<bool>,
    ) -> Result<bool> {
        task::check_no_handle()?;
        let (to, room) = (buffer.as_mut_ptr().cast(), buffer.len());
        // SAFETY: By the invariants the iterator is a write's, and ours. The buffer has that room.
        let copied = unsafe { c::rext3_copy_from_iter(to, room, self.from) };
        let bytes = buffer.get(..copied).filter(|bytes| !bytes.is_empty());
        let accepted = bytes.map_or(Err(EFAULT), accept);
        // SAFETY: By the invariants both are ours. The iterator goes back as far as it advanced.
        unsafe {
            if accepted == Ok(true) {
                (*self.request).ki_pos = loff(self.position().saturating_add(copied as u64));
            } else {
                c::iov_iter_revert(self.from, copied);
            }
        }
        accepted
    }

    /// Gets ready to copy `len` bytes: waits if too much memory is dirty, and faults them in.
    pub(crate) fn prepare(&mut self, len: u64) -> Result {
        task::check_no_handle()?;
        let len = usize::try_from(len.min(self.remaining()))?;
        // SAFETY: By the invariants the inode is live, and the iterator is ours.
        let missing = unsafe {
            c::balance_dirty_pages_ratelimited(self.inode.mapping());
            c::fault_in_iov_iter_readable(self.from, len)
        };
        if missing == len {
            return Err(EFAULT);
        }
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        Ok(())
    }

    /// Copies what belongs before `end` into `folio`, as far as it can without a page fault.
    /// `accept` is told where the copy ended, and says where the write has really got to.
    pub(crate) fn copy_into<E>(
        &mut self,
        folio: FolioToWrite<'_>,
        end: u64,
        accept: impl FnOnce(&LockedFolio<'_>, u64) -> Result<u64, E>,
    ) -> Result<(), E> {
        let start = self.position();
        // SAFETY: By the invariants the iterator is a write's, and ours.
        let (folio, copied) = unsafe { folio.copy(start..end, self.from) };
        let copied_end = start.saturating_add(copied as u64);
        let accepted = accept(&folio, copied_end);
        let reached = accepted
            .as_ref()
            .map_or(start, |end| copied_end.min(*end).max(start));
        // SAFETY: By the invariants both are ours. The iterator goes back by no more than it has
        // just advanced.
        unsafe {
            c::iov_iter_revert(self.from, copied_end.saturating_sub(reached) as usize);
            (*self.request).ki_pos = loff(reached);
        }
        accepted.map(drop)
    }
}

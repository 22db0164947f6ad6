//! The bytes of a `write(2)`, and the place in the file that they go to.

use kernel::prelude::*;

use super::{c, loff, mapping_ops, position, task, Driver, Locked, LockedFolio};

/// What is left of a write.
pub(crate) struct Source<'a, D: Driver> {
    inode: &'a Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
}

impl<'a, D: Driver> Source<'a, D> {
    /// # Safety
    ///
    /// The pointers must be those of a `write_iter` call on `inode` that lasts throughout `'a`.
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
        // SAFETY: The request is ours during the call.
        position(unsafe { (*self.request).ki_pos })
    }

    /// How many bytes are left.
    pub(crate) fn remaining(&self) -> u64 {
        // SAFETY: The iterator is ours during the call.
        unsafe { c::rext3_iov_iter_count(self.from) as u64 }
    }

    /// Writes up to `len` bytes over a part of the file that has storage and lies within its size.
    /// This touches user memory.
    pub(crate) fn overwrite(&mut self, len: u64) -> Result {
        let held_back = self.remaining().saturating_sub(len);
        // SAFETY: The request and the iterator are ours, and the inode is locked. The iterator gets
        // back exactly what was cut from it.
        let written = unsafe {
            c::rext3_iov_iter_truncate(self.from, len);
            let ops = mapping_ops::Tables::<D>::IOMAP;
            let written =
                c::iomap_file_buffered_write(self.request, self.from, ops, core::ptr::null_mut());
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

    /// Gets ready to copy `len` bytes: waits if too much memory is dirty, and faults them in.
    /// No handle may be open.
    pub(crate) fn prepare(&mut self, len: u64) -> Result {
        let len = usize::try_from(len)?;
        // SAFETY: The inode is live, and the iterator is ours.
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
        folio: &LockedFolio,
        end: u64,
        accept: impl FnOnce(u64) -> Result<u64, E>,
    ) -> Result<(), E> {
        let start = self.position();
        let offsets = folio.offsets(start..end);
        // SAFETY: The folio is locked, the offsets lie within it, and the iterator is ours.
        let copied = unsafe {
            c::rext3_flush_dcache_folio(folio.raw());
            let copied = c::rext3_copy_folio_from_iter_atomic(
                folio.raw(),
                offsets.start,
                offsets.len(),
                self.from,
            );
            c::rext3_flush_dcache_folio(folio.raw());
            copied
        };
        let copied_end = start.saturating_add(copied as u64);
        let accepted = accept(copied_end);
        let reached = accepted
            .as_ref()
            .map_or(start, |end| copied_end.min(*end).max(start));
        // SAFETY: The iterator goes back by no more than it has just advanced.
        unsafe {
            c::iov_iter_revert(self.from, copied_end.saturating_sub(reached) as usize);
            (*self.request).ki_pos = loff(reached);
        }
        accepted.map(drop)
    }
}

//! The kernel's calls to read and write a regular file, through the page cache or past it.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::ptr::{null, null_mut};

use kernel::prelude::*;

use super::{c, mapping_ops, position, status, Driver, Inode, Locked, MapFor, Source};

/// # Safety
///
/// `request` must be live.
unsafe fn is_direct(request: *mut c::kiocb) -> bool {
    // SAFETY: By the caller's promise.
    unsafe { (*request).ki_flags & c::IOCB_DIRECT as i32 != 0 }
}

pub(super) unsafe extern "C" fn read_iter<D: Driver>(
    request: *mut c::kiocb,
    to: *mut c::iov_iter,
) -> isize {
    // SAFETY: The request's file is open and holds its inode. The lock keeps its blocks from being
    // freed until the request has been counted, and `inode_dio_wait` then waits for it.
    unsafe {
        let file = (*request).ki_filp;
        let inode = Inode::<D>::from_raw((*file).f_inode);
        if D::is_shut_down(inode.superblock()) {
            return EIO.to_errno() as isize;
        }
        if !is_direct(request) {
            return c::generic_file_read_iter(request, to);
        }
        c::rext3_inode_lock_shared(inode.raw());
        let read = c::iomap_dio_rw(
            request,
            to,
            mapping_ops::Tables::<D>::IOMAP,
            null(),
            0,
            null_mut(),
            0,
        );
        c::rext3_inode_unlock_shared(inode.raw());
        c::rext3_file_accessed(file);
        read
    }
}

pub(super) unsafe extern "C" fn splice_read<D: Driver>(
    file: *mut c::file,
    offset: *mut c::loff_t,
    pipe: *mut c::pipe_inode_info,
    len: usize,
    flags: kernel::ffi::c_uint,
) -> isize {
    // SAFETY: The file is open and holds its inode, and the request is passed on as it came.
    unsafe {
        if D::is_shut_down(Inode::<D>::from_raw((*file).f_inode).superblock()) {
            return EIO.to_errno() as isize;
        }
        c::filemap_splice_read(file, offset, pipe, len, flags)
    }
}

pub(super) unsafe extern "C" fn write_iter<D: Driver>(
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> isize {
    // SAFETY: The request's file is open and holds its inode, which is locked around the write.
    // A direct write can finish, and its file be closed, before the call that starts it returns;
    // the submitter holds the file until this function does.
    unsafe {
        let inode = (*(*request).ki_filp).f_inode;
        c::rext3_inode_lock(inode);
        let written = write::<D>(Locked::from_raw(inode), request, from);
        c::rext3_inode_unlock(inode);
        match written {
            Ok(Written::Cached(len)) if len > 0 => c::rext3_generic_write_sync(request, len),
            Ok(Written::Cached(result) | Written::Direct(result)) => result,
            Err(error) => error.to_errno() as isize,
        }
    }
}

/// How a write went: the number of bytes, or a negative error number.
enum Written {
    Cached(isize),
    /// iomap has seen to `O_SYNC`, and the request may be gone.
    Direct(isize),
}

/// # Safety
///
/// The pointers must be those of a `write_iter` call on `inode`.
unsafe fn write<D: Driver>(
    inode: &Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> Result<Written> {
    D::check_writable(inode.superblock())?;
    inode.check_mutable()?;
    // SAFETY: By the caller's promise. The checks bound the write and set its position.
    unsafe {
        let allowed = c::generic_write_checks(request, from);
        if allowed <= 0 {
            return Ok(Written::Cached(allowed));
        }
        kernel::error::to_result(c::kiocb_modified(request))?;
        if !is_direct(request) {
            return Ok(Written::Cached(write_to_cache(
                inode,
                Source::new(inode, request, from),
            )));
        }

        let start = position((*request).ki_pos);
        let sector = c::rext3_bdev_logical_block_size((*inode.superblock().raw()).s_bdev);
        if (start | allowed as u64).trailing_zeros() < sector.trailing_zeros() {
            return Err(EINVAL);
        }
        if has_storage(inode, start..start.saturating_add(allowed as u64))? {
            let written = c::iomap_dio_rw(
                request,
                from,
                mapping_ops::Tables::<D>::IOMAP,
                null(),
                0,
                null_mut(),
                0,
            );
            // That error says that cached pages are in the way.
            if written != ENOTBLK.to_errno() as isize {
                return Ok(Written::Direct(written));
            }
        }
        // Only the cache can order new blocks' contents before the commit. The write is still on
        // the disk, and out of the cache, when it returns.
        inode.inode_dio_wait();
        let cached = write_to_cache(inode, Source::new(inode, request, from));
        Ok(Written::Cached(if cached > 0 {
            c::direct_write_fallback(request, from, 0, cached)
        } else {
            cached
        }))
    }
}

fn has_storage<D: Driver>(inode: &Inode<D>, mut bytes: core::ops::Range<u64>) -> Result<bool> {
    if bytes.end > inode.i_size() {
        return Ok(false);
    }
    while !bytes.is_empty() {
        let mapping = D::map(inode, bytes.clone(), MapFor::Write)?;
        if mapping.address.is_none() {
            return Ok(false);
        }
        bytes.start = mapping.bytes.end;
    }
    Ok(true)
}

fn write_to_cache<D: Driver>(inode: &Locked<D>, mut source: Source<'_, D>) -> isize {
    let (start, mut result) = (source.position(), Ok(()));
    while result.is_ok() && source.remaining() > 0 {
        result = D::write(inode, &mut source);
    }
    match source.position().saturating_sub(start) {
        0 => status(result) as isize,
        written => written as isize,
    }
}

//! The kernel's calls to read and write a regular file, through the page cache or past it.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use kernel::error::to_result;
use kernel::prelude::*;

use super::{c, direct_ops, position, status, Driver, Inode, Locked, Source};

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
        let read = if D::is_inline(inode) {
            c::filemap_read(request, to, 0)
        } else {
            direct_ops::read::<D>(request, to)
        };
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
    // SAFETY: The request's file is open and holds its inode, which each step has locked as it
    // asks. A direct write can finish, and its file be closed, before the call that starts it
    // returns; the submitter holds the file until this function does.
    unsafe {
        let inode = (*(*request).ki_filp).f_inode;
        let mut written = None;
        if is_direct(request) {
            c::rext3_inode_lock_shared(inode);
            written = write_shared::<D>(Inode::from_raw(inode), request, from).transpose();
            c::rext3_inode_unlock_shared(inode);
        }
        let written = written.unwrap_or_else(|| {
            c::rext3_inode_lock(inode);
            let written = write::<D>(Locked::from_raw(inode), request, from);
            c::rext3_inode_unlock(inode);
            written
        });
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

/// Does a direct write that can run beside others: it changes neither the file's size nor its
/// mode. `None` says that it is not one, and that nothing has been written.
///
/// # Safety
///
/// The pointers must be those of a direct `write_iter` call on `inode`, which is locked for
/// reading.
unsafe fn write_shared<D: Driver>(
    inode: &Inode<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> Result<Option<Written>> {
    // SAFETY: By the caller's promise. Only a task with the lock for writing clears `S_NOSEC`,
    // which says that the file has no set-id bit or capability for a write to take away.
    unsafe {
        if (*request).ki_flags & c::REXT3_IOCB_APPEND != 0 || !c::rext3_is_nosec(inode.raw()) {
            return Ok(None);
        }
        match begin_write(inode, request, from)? {
            0 => Ok(Some(Written::Direct(0))),
            len => Ok(direct_ops::write_shared(inode, request, from, len)?.map(Written::Direct)),
        }
    }
}

/// # Safety
///
/// The pointers must be those of a `write_iter` call on `inode`.
unsafe fn write<D: Driver>(
    inode: &Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> Result<Written> {
    // SAFETY: By the caller's promise, and by `Locked`'s invariants the inode is locked.
    unsafe {
        let len = begin_write(inode, request, from)?;
        if len == 0 || !is_direct(request) {
            return Ok(Written::Cached(write_to_cache(
                inode,
                Source::new(inode, request, from),
            )));
        }
        if let Some(written) = direct_ops::write_alone(inode, request, from, len)? {
            return Ok(Written::Direct(written));
        }
        // With no extents, only the cache can order new blocks' contents before the commit. The
        // write is still on the disk, and out of the cache, when it returns.
        inode.inode_dio_wait();
        let cached = write_to_cache(inode, Source::new(inode, request, from));
        Ok(Written::Cached(if cached > 0 {
            c::direct_write_fallback(request, from, 0, cached)
        } else {
            cached
        }))
    }
}

/// Bounds a write and sets its position, and updates the file's times and mode for it. Returns its
/// length. It may be done twice.
///
/// # Safety
///
/// The pointers must be those of a `write_iter` call on `inode`, which is locked: for writing,
/// unless it has `S_NOSEC`.
unsafe fn begin_write<D: Driver>(
    inode: &Inode<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> Result<u64> {
    D::check_writable(inode.superblock())?;
    inode.check_mutable()?;
    // SAFETY: By the caller's promise.
    let allowed = unsafe { c::generic_write_checks(request, from) };
    let len = u64::try_from(allowed).map_err(|_| Error::from_errno(allowed as i32))?;
    if len == 0 {
        return Ok(0);
    }
    // SAFETY: By the caller's promise.
    unsafe {
        let room = D::max_size(inode).saturating_sub(position((*request).ki_pos));
        if room == 0 {
            return Err(EFBIG);
        }
        c::rext3_iov_iter_truncate(from, room);
        to_result(c::kiocb_modified(request))?;
        Ok(len.min(room))
    }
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

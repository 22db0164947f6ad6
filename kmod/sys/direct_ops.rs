//! Reads and writes that pass the page cache by, which iomap carries out.
//!
//! The inode's lock keeps its blocks from being freed until a request has been counted, and
//! `inode_dio_wait` then waits for it.

use core::marker::PhantomData;
use core::mem::zeroed;
use core::ops::Range;
use core::ptr::{null, null_mut};

use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;

use super::{c, mapping_ops, position, status, Driver, Inode, Locked, MapFor};

struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    const SHARED: &'static c::iomap_dio_ops = &c::iomap_dio_ops {
        end_io: Some(end_shared::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    const ALONE: &'static c::iomap_dio_ops = &c::iomap_dio_ops {
        end_io: Some(end_alone::<D>),
        ..*Self::SHARED
    };
}

/// # Safety
///
/// The pointers must be those of a direct `read_iter` call on a locked file of `D`.
pub(super) unsafe fn read<D: Driver>(request: *mut c::kiocb, to: *mut c::iov_iter) -> isize {
    let ops = mapping_ops::Tables::<D>::IOMAP;
    // SAFETY: By the caller's promise.
    unsafe { c::iomap_dio_rw(request, to, ops, null(), 0, null_mut(), 0) }
}

/// Sends a write of `len` bytes to the disk, if it can run beside others. `None` says that nothing
/// has been written.
///
/// # Safety
///
/// The pointers must be those of a direct `write_iter` call on `inode`, which is locked at least
/// for reading.
pub(super) unsafe fn write_shared<D: Driver>(
    inode: &Inode<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
    len: u64,
) -> Result<Option<isize>> {
    // SAFETY: By the caller's promise, and by `Device`'s invariants the device is open.
    let (start, sector) = unsafe {
        (
            position((*request).ki_pos),
            c::rext3_bdev_logical_block_size(inode.superblock().device().raw()),
        )
    };
    let is_aligned = |size: u32| (start | len).trailing_zeros() >= size.trailing_zeros();
    if !is_aligned(sector) {
        return Err(EINVAL);
    }
    // iomap zeroes the rest of an unwritten block, which could undo another write to it.
    let may_fill_holes = D::has_extents(inode)
        && is_aligned(inode.superblock().device().block_size())
        && !D::is_inline(inode);
    let bytes = start..start.saturating_add(len);
    if bytes.end > inode.i_size() || !(may_fill_holes || is_written(inode, bytes)?) {
        return Ok(None);
    }
    // SAFETY: By the caller's promise.
    Ok(unsafe { write::<D>(request, from, Tables::<D>::SHARED, 0) })
}

/// As [`write_shared`], but any write to a file with extents will do.
///
/// # Safety
///
/// The pointers must be those of a direct `write_iter` call on `inode`.
pub(super) unsafe fn write_alone<D: Driver>(
    inode: &Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
    len: u64,
) -> Result<Option<isize>> {
    // SAFETY: By the caller's promise. This task waits for the write, and so runs `end_alone`.
    unsafe {
        let written = write_shared(inode, request, from, len)?;
        if written.is_some() || !D::has_extents(inode) {
            return Ok(written);
        }
        inode.inode_dio_wait();
        let start = position((*request).ki_pos);
        D::begin_direct_write(inode, start)?;
        let written = write::<D>(request, from, Tables::<D>::ALONE, c::IOMAP_DIO_FORCE_WAIT);
        if written == Some(ENOSPC.to_errno() as isize) {
            D::undo_direct_write(inode, start..start.saturating_add(len));
        }
        Ok(written)
    }
}

/// # Safety
///
/// The pointers must be those of a direct `write_iter` call on a file of `D`, which is locked as
/// `ending` needs.
unsafe fn write<D: Driver>(
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
    ending: &'static c::iomap_dio_ops,
    flags: c_uint,
) -> Option<isize> {
    let ops = mapping_ops::Tables::<D>::IOMAP;
    // SAFETY: By the caller's promise.
    let written = unsafe { c::iomap_dio_rw(request, from, ops, ending, flags, null_mut(), 0) };
    // That error says that cached pages are in the way.
    (written != ENOTBLK.to_errno() as isize).then_some(written)
}

fn is_written<D: Driver>(inode: &Inode<D>, mut bytes: Range<u64>) -> Result<bool> {
    while !bytes.is_empty() {
        let mapping = D::map(inode, bytes.clone(), MapFor::Overwrite)?;
        if !mapping.storage.is_written() {
            return Ok(false);
        }
        bytes.start = mapping.bytes.end;
    }
    Ok(true)
}

/// The end of an overwrite may be reported in an interrupt, and needs nothing done.
///
/// # Safety
///
/// Only iomap may call it, as `end_io` of a write to a file of `D`.
unsafe extern "C" fn end_shared<D: Driver>(
    request: *mut c::kiocb,
    len: isize,
    error: c_int,
    flags: c_uint,
) -> c_int {
    if error != 0 || flags & c::IOMAP_DIO_UNWRITTEN == 0 {
        return error;
    }
    // SAFETY: The request is live, and its file holds the inode.
    let (inode, start) = unsafe {
        (
            Inode::<D>::from_raw((*(*request).ki_filp).f_inode),
            position((*request).ki_pos),
        )
    };
    status(D::end_direct_write(
        inode,
        start..start.saturating_add(len as u64),
    ))
}

/// # Safety
///
/// As for [`end_shared`], and this task must have the file locked.
unsafe extern "C" fn end_alone<D: Driver>(
    request: *mut c::kiocb,
    len: isize,
    error: c_int,
    _flags: c_uint,
) -> c_int {
    if error != 0 || len == 0 {
        return error;
    }
    // SAFETY: The request is live, and its file holds the inode, which is locked.
    let (inode, start) = unsafe {
        (
            Locked::<D>::from_raw((*(*request).ki_filp).f_inode),
            position((*request).ki_pos),
        )
    };
    let ended = D::end_direct_write(inode, start..start.saturating_add(len as u64));
    let size = D::i_disksize(inode);
    if size > inode.i_size() {
        inode.without_write_faults(|| inode.set_i_size(size));
    }
    status(ended)
}

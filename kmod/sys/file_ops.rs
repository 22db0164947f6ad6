//! The kernel's calls on open files and on their memory mappings.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;
use core::ptr::addr_of_mut;

use kernel::error::to_result;
use kernel::ffi::c_int;
use rext3_format::{FileType, InodeNr};

use super::{c, loff, position, status, Driver, Folio, Inode, Locked, Source};

pub(super) struct Tables<D>(PhantomData<D>);

// The tables name no owner: an open file pins its mount, and the mount pins the module.
impl<D: Driver> Tables<D> {
    pub(super) const REGULAR: &'static c::file_operations = &c::file_operations {
        open: Some(c::generic_file_open),
        llseek: Some(c::generic_file_llseek),
        read_iter: Some(c::generic_file_read_iter),
        write_iter: Some(write_iter::<D>),
        splice_read: Some(c::filemap_splice_read),
        splice_write: Some(c::iter_file_splice_write),
        mmap: Some(mmap::<D>),
        fsync: Some(fsync::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    pub(super) const DIRECTORY: &'static c::file_operations = &c::file_operations {
        llseek: Some(c::generic_file_llseek),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(iterate::<D>),
        fsync: Some(fsync::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    const MEMORY: &'static c::vm_operations_struct = &c::vm_operations_struct {
        fault: Some(c::filemap_fault),
        map_pages: Some(c::filemap_map_pages),
        page_mkwrite: Some(page_mkwrite::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

/// A reader's place in a directory, and the buffer that its entries go to.
pub(crate) struct Listing<'a> {
    context: *mut c::dir_context,
    _call: PhantomData<&'a mut ()>,
}

impl Listing<'_> {
    /// Where the reader is. A user can set it to anything.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: The context is ours during `iterate`.
        position(unsafe { (*self.context).pos })
    }

    /// Moves the reader.
    pub(crate) fn seek(&mut self, position: u64) {
        // SAFETY: The context is ours during `iterate`.
        unsafe { (*self.context).pos = loff(position) };
    }

    /// Gives the reader the entry at its position. Returns `false` if it has no room for it.
    /// This writes to user memory.
    pub(crate) fn emit(
        &mut self,
        name: &[u8],
        inode: InodeNr,
        file_type: Option<FileType>,
    ) -> bool {
        let len = c_int::try_from(name.len()).unwrap_or(c_int::MAX);
        // SAFETY: The context is ours during `iterate`, and `name` has at least `len` bytes.
        unsafe {
            let kind = c::rext3_mode_to_dtype(file_type.map_or(0, FileType::mode_bits));
            c::rext3_dir_emit(
                self.context,
                name.as_ptr(),
                len,
                inode.0.into(),
                kind.into(),
            )
        }
    }
}

unsafe extern "C" fn iterate<D: Driver>(file: *mut c::file, context: *mut c::dir_context) -> c_int {
    // SAFETY: The file holds its inode.
    let dir = unsafe { Inode::from_raw((*file).f_inode) };
    status(D::list(
        dir,
        &mut Listing {
            context,
            _call: PhantomData,
        },
    ))
}

unsafe extern "C" fn fsync<D: Driver>(
    file: *mut c::file,
    start: c::loff_t,
    end: c::loff_t,
    data_only: c_int,
) -> c_int {
    // SAFETY: The file is open, and holds its inode.
    let (written, inode) = unsafe {
        (
            c::file_write_and_wait_range(file, start, end),
            Inode::from_raw((*file).f_inode),
        )
    };
    status(
        to_result(written)
            .and_then(|()| D::sync_inode(inode, data_only != 0))
            .and_then(|()| {
                // The commit writes ordered data of its own, and that may have failed.
                // SAFETY: The file is open.
                to_result(unsafe { c::file_check_and_advance_wb_err(file) })
            }),
    )
}

unsafe extern "C" fn write_iter<D: Driver>(
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> isize {
    // SAFETY: The request's file is open and holds its inode, which is locked around the write.
    unsafe {
        let inode = (*(*request).ki_filp).f_inode;
        c::rext3_inode_lock(inode);
        let written = write_locked::<D>(Locked::from_raw(inode), request, from);
        c::rext3_inode_unlock(inode);
        if written > 0 {
            c::rext3_generic_write_sync(request, written)
        } else {
            written
        }
    }
}

/// Returns the number of bytes written, or if there were none, a negative error number.
///
/// # Safety
///
/// The pointers must be those of a `write_iter` call on `inode`.
unsafe fn write_locked<D: Driver>(
    inode: &Locked<D>,
    request: *mut c::kiocb,
    from: *mut c::iov_iter,
) -> isize {
    // SAFETY: By the caller's promise. The checks bound the write and set its position.
    let mut source = unsafe {
        let allowed = c::generic_write_checks(request, from);
        if allowed <= 0 {
            return allowed;
        }
        let failed = c::kiocb_modified(request);
        if failed != 0 {
            return failed as isize;
        }
        Source::new(inode, request, from)
    };
    let (start, mut result) = (source.position(), Ok(()));
    while result.is_ok() && source.remaining() > 0 {
        result = D::write(inode, &mut source);
    }
    match source.position().saturating_sub(start) {
        0 => status(result) as isize,
        written => written as isize,
    }
}

unsafe extern "C" fn mmap<D: Driver>(file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
    // SAFETY: The file is open, and the new area is ours to set up.
    unsafe {
        c::rext3_file_accessed(file);
        (*area).vm_ops = Tables::<D>::MEMORY;
    }
    0
}

unsafe extern "C" fn page_mkwrite<D: Driver>(fault: *mut c::vm_fault) -> c::vm_fault_t {
    // SAFETY: The fault holds the page and the area, and so the file and its inode. Each lock that
    // is taken is dropped, but for that of the folio, which `VM_FAULT_LOCKED` hands to the caller.
    unsafe {
        let file = c::rext3_fault_file(fault);
        let inode = Inode::<D>::from_raw((*file).f_inode);
        let folio = Folio::get(c::rext3_page_folio((*fault).page));
        let invalidate_lock = addr_of_mut!((*inode.mapping()).invalidate_lock);

        c::rext3_sb_start_pagefault(inode.superblock().raw());
        c::file_update_time(file);
        c::down_read(invalidate_lock);
        let outcome = match D::prepare_mapped_write(inode, &folio) {
            Ok(Some(locked)) => {
                locked.mark_dirty();
                locked.hand_over_lock();
                c::vm_fault_reason_VM_FAULT_LOCKED
            }
            Ok(None) => c::vm_fault_reason_VM_FAULT_NOPAGE,
            Err(error) => c::rext3_vmf_fs_error(error.to_errno()),
        };
        c::up_read(invalidate_lock);
        c::rext3_sb_end_pagefault(inode.superblock().raw());
        outcome
    }
}

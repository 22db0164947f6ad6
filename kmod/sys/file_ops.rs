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
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use rext3_format::{FileType, InodeNr};

use super::{
    c, errno, io_ops, ioctl_ops, loff, mapping_ops, position, status, Driver, Fallocate, Folio,
    Inode, Locked,
};

pub(super) struct Tables<D>(PhantomData<D>);

// The tables name no owner: an open file pins its mount, and the mount pins the module.
impl<D: Driver> Tables<D> {
    const COMMON: &'static c::file_operations = &c::file_operations {
        fsync: Some(fsync::<D>),
        setlease: Some(c::generic_setlease),
        unlocked_ioctl: Some(ioctl_ops::ioctl::<D>),
        #[cfg(CONFIG_COMPAT)]
        compat_ioctl: Some(c::compat_ptr_ioctl),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    pub(super) const REGULAR: &'static c::file_operations = &c::file_operations {
        // Without it, io_uring sends a file one direct write at a time.
        fop_flags: c::REXT3_FOP_DIO_PARALLEL_WRITE,
        open: Some(open::<D>),
        release: Some(release::<D>),
        llseek: Some(seek::<D>),
        read_iter: Some(io_ops::read_iter::<D>),
        write_iter: Some(io_ops::write_iter::<D>),
        splice_read: Some(io_ops::splice_read::<D>),
        splice_write: Some(c::iter_file_splice_write),
        mmap: Some(mmap::<D>),
        fallocate: Some(fallocate::<D>),
        ..*Self::COMMON
    };

    pub(super) const DIRECTORY: &'static c::file_operations = &c::file_operations {
        llseek: Some(seek_directory),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(iterate::<D>),
        ..*Self::COMMON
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
///
/// # Invariants
///
/// `context` belongs to an `iterate_shared` call, and is ours throughout `'a`.
pub(crate) struct DirContext<'a> {
    context: *mut c::dir_context,
    end: u64,
    _call: PhantomData<&'a mut ()>,
}

impl DirContext<'_> {
    /// Where the reader is. A user can set it to anything.
    pub(crate) fn position(&self) -> u64 {
        // SAFETY: By the invariants the context is ours.
        position(unsafe { (*self.context).pos })
    }

    /// The highest position that the reader can take: one of 31 or of 63 bits, all set.
    pub(crate) fn end(&self) -> u64 {
        self.end
    }

    /// Moves the reader.
    pub(crate) fn seek(&mut self, position: u64) {
        // SAFETY: By the invariants the context is ours.
        unsafe { (*self.context).pos = loff(position) };
    }

    /// Moves the reader to an entry and gives it that. Returns `false` if it has no room for it.
    /// This writes to user memory.
    pub(crate) fn emit(
        &mut self,
        position: u64,
        name: &[u8],
        inode: InodeNr,
        file_type: Option<FileType>,
    ) -> bool {
        self.seek(position);
        let len = c_int::try_from(name.len()).unwrap_or(c_int::MAX);
        // SAFETY: By the invariants the context is ours, and `name` has at least `len` bytes.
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
    // SAFETY: The file is open, and holds its inode.
    let (dir, end) = unsafe {
        (
            Inode::from_raw((*file).f_inode),
            position(directory_end(file)),
        )
    };
    status(D::readdir(
        dir,
        &mut DirContext {
            context,
            end,
            _call: PhantomData,
        },
    ))
}

/// # Safety
///
/// `file` must be open.
unsafe fn directory_end(file: *mut c::file) -> c::loff_t {
    // SAFETY: By the caller's promise.
    if unsafe { c::rext3_wants_32_bit_positions(file) } {
        i32::MAX.into()
    } else {
        i64::MAX
    }
}

unsafe extern "C" fn seek_directory(
    file: *mut c::file,
    offset: c::loff_t,
    whence: c_int,
) -> c::loff_t {
    // SAFETY: The file is open.
    unsafe {
        c::generic_file_llseek_size(
            file,
            offset,
            whence,
            directory_end(file),
            directory_end(file),
        )
    }
}

/// The `private_data` of a file that was opened after `fsync` had reported its inode's changes as
/// lost. As with a failed writeback, such a file is not told again.
const OPENED_AFTER_LOSS: *mut c_void = core::ptr::dangling_mut();

unsafe extern "C" fn open<D: Driver>(inode: *mut c::inode, file: *mut c::file) -> c_int {
    // SAFETY: The file is being opened, so it is ours to set up, and it holds the inode.
    unsafe {
        let ours = Inode::<D>::from_raw(inode);
        if D::is_shut_down(ours.superblock()) {
            return EIO.to_errno();
        }
        if D::is_loss_reported(ours) {
            (*file).private_data = OPENED_AFTER_LOSS;
        }
        (*file).f_mode |= c::REXT3_FMODE_CAN_ODIRECT;
        c::generic_file_open(inode, file)
    }
}

unsafe extern "C" fn release<D: Driver>(inode: *mut c::inode, file: *mut c::file) -> c_int {
    // SAFETY: The file still holds the inode.
    unsafe {
        if (*file).f_mode & c::REXT3_FMODE_WRITE != 0 {
            D::close(Inode::from_raw(inode));
        }
    }
    0
}

unsafe extern "C" fn seek<D: Driver>(
    file: *mut c::file,
    offset: c::loff_t,
    whence: c_int,
) -> c::loff_t {
    let find = match whence as u32 {
        c::SEEK_HOLE => c::iomap_seek_hole,
        c::SEEK_DATA => c::iomap_seek_data,
        // SAFETY: The file is open.
        _ => return unsafe { c::generic_file_llseek(file, offset, whence) },
    };
    // SAFETY: The file is open and holds its inode, whose lock is dropped again.
    unsafe {
        let inode = (*file).f_inode;
        c::rext3_inode_lock_shared(inode);
        let found = find(inode, offset, mapping_ops::Tables::<D>::IOMAP);
        c::rext3_inode_unlock_shared(inode);
        if found < 0 {
            found
        } else {
            c::vfs_setpos(file, found, (*(*inode).i_sb).s_maxbytes)
        }
    }
}

unsafe extern "C" fn fallocate<D: Driver>(
    file: *mut c::file,
    mode: c_int,
    offset: c::loff_t,
    len: c::loff_t,
) -> isize {
    // SAFETY: The file is open and holds its inode.
    let has_extents = D::has_extents(unsafe { Inode::from_raw((*file).f_inode) });
    let keeps_size = mode as u32 & c::FALLOC_FL_KEEP_SIZE != 0;
    // A block map has no way to say that a block is allocated but unwritten.
    let mode = match mode as u32 & !c::FALLOC_FL_KEEP_SIZE {
        0 if has_extents => Fallocate::Allocate { keeps_size },
        c::FALLOC_FL_ZERO_RANGE if has_extents => Fallocate::ZeroRange { keeps_size },
        c::FALLOC_FL_PUNCH_HOLE if keeps_size => Fallocate::PunchHole,
        _ => return errno::not_supported().to_errno() as isize,
    };
    let bytes = position(offset)..position(offset.saturating_add(len));
    // SAFETY: The file is open and holds its inode, which is locked around the change.
    status(unsafe {
        let inode = (*file).f_inode;
        c::rext3_inode_lock(inode);
        let locked = Locked::<D>::from_raw(inode);
        // The VFS asked before it had the lock.
        let done = locked
            .check_mutable()
            .and_then(|()| match keeps_size {
                true => Ok(()),
                false => to_result(c::inode_newsize_ok(inode, loff(bytes.end))),
            })
            .and_then(|()| to_result(c::file_modified(file)))
            .and_then(|()| D::fallocate(locked, bytes, mode));
        c::rext3_inode_unlock(inode);
        done
    }) as isize
}

unsafe extern "C" fn fsync<D: Driver>(
    file: *mut c::file,
    start: c::loff_t,
    end: c::loff_t,
    data_only: c_int,
) -> c_int {
    // SAFETY: The file is open, and holds its inode.
    let (written, inode, is_after_loss) = unsafe {
        (
            c::file_write_and_wait_range(file, start, end),
            Inode::<D>::from_raw((*file).f_inode),
            (*file).private_data == OPENED_AFTER_LOSS,
        )
    };
    let sync_inode = |()| {
        if is_after_loss && !D::is_shut_down(inode.superblock()) {
            return D::flush(inode.superblock());
        }
        D::sync_inode(inode, data_only != 0)
    };
    status(
        to_result(written)
            .and_then(sync_inode)
            .and_then(|()| {
                // The commit writes ordered data of its own, and that may have failed.
                // SAFETY: The file is open.
                to_result(unsafe { c::file_check_and_advance_wb_err(file) })
            })
            .inspect_err(|_| D::fsync_failed(inode)),
    )
}

unsafe extern "C" fn mmap<D: Driver>(file: *mut c::file, area: *mut c::vm_area_struct) -> c_int {
    // SAFETY: The file is open, and the new area is ours to set up.
    unsafe {
        if D::is_shut_down(Inode::<D>::from_raw((*file).f_inode).superblock()) {
            return EIO.to_errno();
        }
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
        let raw = c::rext3_page_folio((*fault).page);
        c::rext3_folio_get(raw);
        let folio = Folio::from_raw(raw, inode);
        let invalidate_lock = addr_of_mut!((*inode.mapping()).invalidate_lock);

        c::rext3_sb_start_pagefault(inode.superblock().raw());
        c::file_update_time(file);
        c::down_read(invalidate_lock);
        let outcome = match D::page_mkwrite(inode, &folio, position(c::rext3_fault_position(fault)))
        {
            Ok(Some(locked)) if locked.is(&folio) => {
                locked.mark_dirty();
                locked.hand_over_lock();
                c::REXT3_VM_FAULT_LOCKED
            }
            Ok(_) => c::REXT3_VM_FAULT_NOPAGE,
            Err(error) => c::rext3_vmf_fs_error(error.to_errno()),
        };
        c::up_read(invalidate_lock);
        c::rext3_sb_end_pagefault(inode.superblock().raw());
        outcome
    }
}

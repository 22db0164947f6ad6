//! The kernel's calls for `ioctl(2)`, `chattr(1)` and `statx(2)`.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use kernel::error::to_result;
use kernel::ffi::{c_int, c_uint};
use kernel::prelude::*;
use rext3_format::{FileType, InodeFlags};

use super::compat::user_slice;
use super::{c, errno, status, Driver, Inode, Locked, SuperBlock};

/// The shutdown request that ext4 and XFS share, and its three arguments.
const SHUT_DOWN: c_uint = kernel::ioctl::_IOR::<u32>(b'X' as u32, 125);
const AFTER_SYNC: u32 = 0;
const AFTER_COMMIT: u32 = 1;
const AT_ONCE: u32 = 2;

/// Bytes in a label on disk.
const LABEL_LEN: usize = 16;

pub(super) unsafe extern "C" fn ioctl<D: Driver>(
    file: *mut c::file,
    request: c_uint,
    argument: usize,
) -> isize {
    // SAFETY: The file holds its inode.
    let inode = unsafe { Inode::<D>::from_raw((*file).f_inode) };
    let administer = |work: &dyn Fn() -> Result| {
        // SAFETY: It only reads the current task's credentials.
        if unsafe { c::capable(c::CAP_SYS_ADMIN as c_int) } {
            work()
        } else {
            Err(EPERM)
        }
    };
    let put = |bytes: &[u8]| {
        user_slice(argument, bytes.len())
            .writer()
            .write_slice(bytes)
    };
    status(match request {
        // SAFETY: The inode is live, and the field is set before it is shared.
        c::REXT3_IOC_GETVERSION => put(&unsafe { (*inode.raw()).i_generation }.to_ne_bytes()),
        c::REXT3_IOC_GETFSLABEL => D::label(inode.superblock()).and_then(|label| {
            let mut terminated = [0; LABEL_LEN + 1];
            terminated
                .iter_mut()
                .zip(label)
                .for_each(|(to, from)| *to = from);
            put(&terminated)
        }),
        c::REXT3_IOC_SETFSLABEL => administer(&|| {
            let label = read_label(argument)?;
            // SAFETY: The file is open, and the access is dropped again.
            unsafe {
                to_result(c::mnt_want_write_file(file))?;
                let result = D::set_label(inode.superblock(), label);
                c::mnt_drop_write_file(file);
                result
            }
        }),
        c::REXT3_FITRIM => administer(&|| trim(inode.superblock(), argument)),
        SHUT_DOWN => administer(&|| shut_down(inode, user_slice(argument, 4).reader().read()?)),
        _ => Err(ENOTTY),
    }) as isize
}

fn read_label(argument: usize) -> Result<[u8; LABEL_LEN]> {
    let mut reader = user_slice(argument, LABEL_LEN + 1).reader();
    let mut label = [0; LABEL_LEN];
    for index in 0.. {
        match reader.read::<u8>()? {
            0 => break,
            byte => *label.get_mut(index).ok_or(EINVAL)? = byte,
        }
    }
    Ok(label)
}

/// The argument is a `struct fstrim_range`, whose length is set to the bytes discarded.
fn trim<D: Driver>(sb: &SuperBlock<D>, argument: usize) -> Result {
    let (mut reader, mut writer) = user_slice(argument, 24).reader_writer();
    let (start, len, least): (u64, u64, u64) = (reader.read()?, reader.read()?, reader.read()?);
    let discarded = D::trim(sb, start..start.saturating_add(len), least)?;
    writer.write(&start)?;
    writer.write(&discarded)
}

fn shut_down<D: Driver>(inode: &Inode<D>, when: u32) -> Result {
    let sb = inode.superblock();
    match when {
        AFTER_SYNC | AFTER_COMMIT if D::is_shut_down(sb) => {}
        // SAFETY: The superblock is live, and its device is thawed again.
        AFTER_SYNC => unsafe {
            let device = (*inode.superblock().raw()).s_bdev;
            to_result(c::bdev_freeze(device))?;
            D::shut_down(sb);
            return to_result(c::bdev_thaw(device));
        },
        // It is to stop whether or not this works.
        AFTER_COMMIT => drop(D::sync_fs(sb, true)),
        AT_ONCE => {}
        _ => return Err(EINVAL),
    }
    D::shut_down(sb);
    Ok(())
}

pub(super) unsafe extern "C" fn fileattr_get<D: Driver>(
    dentry: *mut c::dentry,
    out: *mut c::rext3_file_kattr,
) -> c_int {
    // SAFETY: The dentry holds the inode, and `out` is ours to fill.
    status(unsafe {
        D::details(Inode::from_raw((*dentry).d_inode))
            .map(|details| c::fileattr_fill_flags(out, details.flags.0))
    })
}

pub(super) unsafe extern "C" fn fileattr_set<D: Driver>(
    _idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    request: *mut c::rext3_file_kattr,
) -> c_int {
    // SAFETY: The inode is locked, and the request lasts for the call.
    status(unsafe {
        if c::rext3_fileattr_has_fsx(request) {
            Err(errno::not_supported())
        } else {
            D::fileattr_set(
                Locked::from_raw((*dentry).d_inode),
                InodeFlags((*request).flags),
            )
        }
    })
}

pub(super) unsafe extern "C" fn getattr<D: Driver>(
    idmap: *mut c::mnt_idmap,
    path: *const c::path,
    out: *mut c::kstat,
    wanted: u32,
    _flags: c_uint,
) -> c_int {
    // SAFETY: The path holds the inode, and `out` is ours to fill.
    let (inode, out) = unsafe {
        let raw = (*(*path).dentry).d_inode;
        c::generic_fillattr(idmap, wanted, raw, out);
        c::generic_fill_statx_attr(raw, out);
        (Inode::<D>::from_raw(raw), &mut *out)
    };
    if wanted & c::STATX_DIOALIGN != 0 && inode.mode().file_type() == Some(FileType::Regular) {
        out.result_mask |= c::STATX_DIOALIGN;
        // SAFETY: The superblock is live, and has its device open.
        unsafe {
            let device = (*inode.superblock().raw()).s_bdev;
            out.dio_offset_align = c::rext3_bdev_logical_block_size(device);
            out.dio_mem_align = c::rext3_bdev_dma_alignment(device).saturating_add(1);
        }
    }
    // These are not kept in memory, so a plain `stat(2)` does not pay for them.
    if let Some(Ok(details)) = (wanted & !c::STATX_BASIC_STATS != 0).then(|| D::details(inode)) {
        out.attributes_mask |= u64::from(c::STATX_ATTR_NODUMP);
        if details.flags.contains(InodeFlags::NODUMP) {
            out.attributes |= u64::from(c::STATX_ATTR_NODUMP);
        }
        if let Some(created) = details.created {
            out.result_mask |= c::STATX_BTIME;
            out.btime = super::timespec(created);
        }
    }
    0
}

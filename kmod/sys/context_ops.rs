//! The kernel's calls to take mount options, and to mount and remount a volume.
//!
//! Each callback may assume what `Documentation/filesystems/mount_api.rst` promises it, and that
//! the context it is given is one of `D`, whose `fs_private` holds a `D::Options`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;
use core::ptr::NonNull;

use kernel::ffi::c_int;
use kernel::prelude::*;

use super::superblock::Mounted;
use super::{
    c, c_bytes, export_ops, loff, status, super_ops, xattr_ops, Device, Disk, Driver, Limits,
    SuperBlock,
};

struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    const CONTEXT: &'static c::fs_context_operations = &c::fs_context_operations {
        free: Some(free::<D>),
        parse_param: Some(parse::<D>),
        get_tree: Some(get_tree::<D>),
        reconfigure: Some(reconfigure::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

pub(super) unsafe extern "C" fn init<D: Driver>(context: *mut c::fs_context) -> c_int {
    status(
        KBox::new(D::Options::default(), GFP_KERNEL)
            .map_err(Error::from)
            .map(|options| {
                // SAFETY: The new context is ours to set up.
                unsafe {
                    (*context).fs_private = KBox::into_raw(options).cast();
                    // A remount takes this flag from its context too.
                    (*context).sb_flags |= c::REXT3_SB_I_VERSION;
                    (*context).ops = Tables::<D>::CONTEXT;
                }
            }),
    )
}

unsafe extern "C" fn free<D: Driver>(context: *mut c::fs_context) {
    // SAFETY: It came from `KBox::into_raw`, and this is called once for each `init` that worked.
    drop(unsafe { KBox::from_raw((*context).fs_private.cast::<D::Options>()) });
}

unsafe extern "C" fn parse<D: Driver>(
    context: *mut c::fs_context,
    option: *mut c::fs_parameter,
) -> c_int {
    // SAFETY: The context is ours during the call. A key, and a string value, are terminated.
    let (options, key, value) = unsafe {
        let string = c::rext3_string_value(option);
        if string.is_null() && !c::rext3_is_flag(option) {
            return ENOPARAM.to_errno();
        }
        let value = (!string.is_null()).then(|| c_bytes(string));
        (
            &mut *(*context).fs_private.cast(),
            c_bytes((*option).key),
            value,
        )
    };
    let parsed = D::parse_option(options, key, value);
    if parsed == Err(EINVAL) {
        // SAFETY: The context and the key are live.
        unsafe { c::rext3_log_bad_value(context, (*option).key) };
    }
    status(parsed)
}

unsafe extern "C" fn get_tree<D: Driver>(context: *mut c::fs_context) -> c_int {
    // SAFETY: The context is live.
    unsafe { c::get_tree_bdev(context, Some(fill_super::<D>)) }
}

unsafe extern "C" fn fill_super<D: Driver>(
    raw: *mut c::super_block,
    context: *mut c::fs_context,
) -> c_int {
    // SAFETY: The kernel passes a new superblock with its device open.
    status(unsafe { mount::<D>(raw, &*(*context).fs_private.cast()) })
}

/// # Safety
///
/// `raw` must be a new superblock, with its device open, that no one else uses yet.
unsafe fn mount<D: Driver>(raw: *mut c::super_block, options: &D::Options) -> Result {
    // SAFETY: It is dropped in this function or in `put_super`, while the device is open.
    let mut disk = Disk::new(unsafe { Device::new(NonNull::new(raw).ok_or(EINVAL)?) });
    let (driver, limits) = D::read_super(&mut disk, options)?;
    let mounted = Mounted::new(driver, disk)?;
    let Limits {
        magic,
        uuid,
        max_file_size,
        max_links,
        seconds,
        time_step,
    } = limits;
    // SAFETY: No one else uses the superblock. Setting `s_fs_info` meets `SuperBlock`'s invariants.
    let (superblock, read_only) = unsafe {
        (*raw).s_fs_info = KBox::into_raw(mounted).cast();
        (*raw).s_op = super_ops::Tables::<D>::SUPER;
        (*raw).s_export_op = export_ops::Tables::<D>::EXPORT;
        (*raw).s_xattr = xattr_ops::Tables::<D>::HANDLERS.as_ptr();
        (*raw).s_flags |= c::REXT3_SB_NOSEC;
        // iomap charges writeback to the right control group. A new file is labelled before it has
        // the number and generation that EVM's keyed hash would cover.
        (*raw).s_iflags |= (c::SB_I_CGROUPWB | c::SB_I_EVM_HMAC_UNSUPPORTED) as usize;
        (*raw).s_magic = magic.into();
        (*raw).s_maxbytes = loff(max_file_size);
        (*raw).s_max_links = max_links.map_or(0, u32::from);
        ((*raw).s_time_min, (*raw).s_time_max) = seconds;
        (*raw).s_time_gran = time_step;
        c::rext3_super_set_uuid(raw, uuid.as_ptr(), uuid.len() as u32);
        (SuperBlock::<D>::from_raw(raw), c::rext3_sb_rdonly(raw))
    };
    // SAFETY: `s_umount` is held.
    unsafe { configure(superblock, options) };

    let root = D::start(superblock, read_only).and_then(|root| {
        // SAFETY: It takes over the reference, also when it fails.
        NonNull::new(unsafe { c::d_make_root(root.into_raw()) }).ok_or(ENOMEM)
    });
    // SAFETY: The superblock is still ours alone. Without a root the kernel does not call
    // `put_super`; and it caches no inodes before the mount is active, so all have gone.
    unsafe {
        match root {
            Ok(root) => (*raw).s_root = root.as_ptr(),
            Err(_) => super_ops::put_super::<D>(raw),
        }
    }
    root.map(drop)
}

/// # Safety
///
/// `s_umount` must be held for writing.
unsafe fn configure<D: Driver>(superblock: &SuperBlock<D>, options: &D::Options) {
    D::configure(superblock, options);
    let acls = if superblock.has_acls() {
        c::REXT3_SB_POSIXACL
    } else {
        0
    };
    // SAFETY: The lock guards changes to the flags.
    unsafe {
        (*superblock.raw()).s_flags = ((*superblock.raw()).s_flags & !c::REXT3_SB_POSIXACL) | acls
    };
}

unsafe extern "C" fn reconfigure<D: Driver>(context: *mut c::fs_context) -> c_int {
    // SAFETY: A context for a remount has the mount's root, and `s_umount` is held.
    let remount = || unsafe {
        let superblock = SuperBlock::<D>::from_raw((*(*context).root).d_sb);
        // A failed writeback is reported to the files' owners, and must not bar going read-only.
        c::sync_filesystem(superblock.raw());
        if (*context).sb_flags_mask & c::REXT3_SB_RDONLY != 0 {
            D::set_read_only(superblock, (*context).sb_flags & c::REXT3_SB_RDONLY != 0)?;
        }
        configure(superblock, &*(*context).fs_private.cast());
        Ok(())
    };
    status(remount())
}

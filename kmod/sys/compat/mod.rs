//! All that differs between the kernels that the driver is built for.
//!
//! `probes.mk` asks the kernel's headers what they have. `compat.h` evens out the C functions that
//! we call. This file evens out the callbacks' signatures and the `kernel` crate.

use kernel::ffi::c_int;
use kernel::prelude::*;
use kernel::sync::LockClassKey;
use kernel::uaccess::UserSlice;

use super::{c, inode_ops, Driver};

/// `inode_operations::create`.
///
/// # Safety
///
/// Only the VFS may call it, on a mount of `D`.
pub(super) unsafe extern "C" fn create<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: c::umode_t,
    #[cfg(REXT3_HAS_CREATE_EXCL)] _exclusive: bool,
) -> c_int {
    // SAFETY: The request is passed on as it came.
    unsafe { inode_ops::create::<D>(idmap, dir, dentry, mode) }
}

#[cfg(not(REXT3_HAS_MKDIR_DENTRY))]
pub(super) use inode_ops::mkdir;

/// `inode_operations::mkdir`. Null says that the directory has the dentry that was passed.
///
/// # Safety
///
/// Only the VFS may call it, on a mount of `D`.
#[cfg(REXT3_HAS_MKDIR_DENTRY)]
pub(super) unsafe extern "C" fn mkdir<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: c::umode_t,
) -> *mut c::dentry {
    // SAFETY: The request is passed on as it came.
    let made = kernel::error::to_result(unsafe { inode_ops::mkdir::<D>(idmap, dir, dentry, mode) });
    made.map_or_else(Error::to_ptr, |()| core::ptr::null_mut())
}

/// Initialises `slot` in place.
///
/// # Safety
///
/// `slot` must be valid for writes, and the value must not move until it is dropped.
pub(super) unsafe fn init_in_place<T>(slot: *mut T, init: impl PinInit<T>) {
    #[cfg(REXT3_HAS_RAW_INIT)]
    // SAFETY: By the caller's promise.
    unsafe {
        pin_init::raw_init(slot, init);
    }
    #[cfg(not(REXT3_HAS_RAW_INIT))]
    // SAFETY: By the caller's promise.
    let Ok(()) = unsafe { init.__pinned_init(slot) };
}

/// The `len` bytes of the caller's memory at `address`.
pub(super) fn user_slice(address: usize, len: usize) -> UserSlice {
    #[cfg(REXT3_HAS_USER_PTR_TYPE)]
    let address = UserPtr::from_addr(address);
    UserSlice::new(address, len)
}

/// What `static_lock_class!` gives: a reference, which newer kernels pin.
pub(crate) trait StaticLockClass {
    fn key(self) -> &'static LockClassKey;
}

impl StaticLockClass for &'static LockClassKey {
    fn key(self) -> &'static LockClassKey {
        self
    }
}

impl StaticLockClass for Pin<&'static LockClassKey> {
    fn key(self) -> &'static LockClassKey {
        self.get_ref()
    }
}

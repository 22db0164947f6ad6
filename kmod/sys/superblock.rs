//! A mounted volume, as the VFS sees it.

use core::marker::PhantomData;

use kernel::types::Opaque;

use super::{c, Driver};

/// A `struct super_block`.
///
/// # Invariants
///
/// `s_fs_info` points to a `D`, from before the first inode is made until after the last has gone.
#[repr(transparent)]
pub(crate) struct SuperBlock<D>(Opaque<c::super_block>, PhantomData<D>);

impl<D: Driver> SuperBlock<D> {
    /// # Safety
    ///
    /// `raw` must be a superblock of `D` for which the invariants hold throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: The type is transparent, and the caller vouches for the pointer.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut c::super_block {
        self.0.get()
    }

    /// The driver's state for the mount.
    pub(crate) fn driver(&self) -> &D {
        // SAFETY: By the invariants.
        unsafe { &*(*self.raw()).s_fs_info.cast::<D>() }
    }
}

//! Making a [`Driver`] known to the kernel, and the slab cache that its inodes come from.

use core::mem::{align_of, size_of, MaybeUninit};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::{c, context_ops, Driver, Inode};

/// It holds lockdep's keys, which must be in static memory.
struct FileSystemType(Opaque<c::file_system_type>);

// SAFETY: Only the one `Registration` writes to it, before the kernel knows of it.
unsafe impl Sync for FileSystemType {}

static TYPE: FileSystemType =
    // SAFETY: All zeros is a valid `file_system_type`.
    FileSystemType(Opaque::new(unsafe { MaybeUninit::zeroed().assume_init() }));
static INODE_CACHE: AtomicPtr<c::kmem_cache> = AtomicPtr::new(null_mut());

/// The cache of the registered driver's inodes.
pub(super) fn inode_cache() -> *mut c::kmem_cache {
    INODE_CACHE.load(Ordering::Relaxed)
}

/// The module's file system, registered until this is dropped. There can be only one.
pub(crate) struct Registration(());

impl Registration {
    /// Registers `D`. Each mount keeps `module` loaded.
    pub(crate) fn new<D: Driver>(module: &'static ThisModule) -> Result<Self> {
        if !inode_cache().is_null() {
            return Err(EBUSY);
        }
        let (size, align) = (
            u32::try_from(size_of::<Inode<D>>())?,
            u32::try_from(align_of::<Inode<D>>())?,
        );
        // SAFETY: The name is a static string.
        let cache = unsafe {
            c::rext3_kmem_cache_create(
                D::INODE_CACHE.as_char_ptr(),
                size,
                align,
                c::REXT3_INODE_SLAB_FLAGS,
            )
        };
        if cache.is_null() {
            return Err(ENOMEM);
        }
        INODE_CACHE.store(cache, Ordering::Relaxed);

        let raw = TYPE.0.get();
        // SAFETY: The kernel does not know of `TYPE` yet, and it lives as long as the module.
        let registered = to_result(unsafe {
            (*raw).name = D::NAME.as_char_ptr();
            (*raw).owner = module.as_ptr().cast();
            (*raw).fs_flags = (c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP) as _;
            (*raw).init_fs_context = Some(context_ops::init::<D>);
            (*raw).kill_sb = Some(c::kill_block_super);
            c::register_filesystem(raw)
        });
        registered
            .inspect_err(|_| destroy_inode_cache())
            .map(|()| Self(()))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: `TYPE` is registered. The module is being unloaded, so nothing is mounted.
        unsafe { c::unregister_filesystem(TYPE.0.get()) };
        destroy_inode_cache();
    }
}

fn destroy_inode_cache() {
    // SAFETY: Nothing is mounted, so once the RCU callbacks that free inodes have run, the cache
    // has no users.
    unsafe {
        c::rcu_barrier();
        c::kmem_cache_destroy(INODE_CACHE.swap(null_mut(), Ordering::Relaxed));
    }
}

//! Making a [`Driver`] known to the kernel, and the slab cache that its inodes come from.

use core::mem::{align_of, size_of, MaybeUninit};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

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
/// Set by the first call of [`Registration::new`], and never cleared.
static IS_TAKEN: AtomicBool = AtomicBool::new(false);
static INODE_CACHE: AtomicPtr<c::kmem_cache> = AtomicPtr::new(null_mut());

/// The cache of the registered driver's inodes.
pub(super) fn inode_cache() -> *mut c::kmem_cache {
    INODE_CACHE.load(Ordering::Relaxed)
}

/// The module's file system, registered until this is dropped. There can be only one.
///
/// # Invariants
///
/// `TYPE` is registered, with the module as its owner, and `INODE_CACHE` is the cache of its
/// inodes.
pub(crate) struct Registration(&'static ThisModule);

impl Registration {
    /// Registers `D`. Each mount keeps `module` loaded.
    pub(crate) fn new<D: Driver>(module: &'static ThisModule) -> Result<Self> {
        if IS_TAKEN.swap(true, Ordering::SeqCst) {
            return Err(EBUSY);
        }
        let (size, align) = (
            u32::try_from(size_of::<Inode<D>>())?,
            u32::try_from(align_of::<Inode<D>>())?,
        );
        // SAFETY: The name is a static string.
        let cache = unsafe {
            c::rext3_kmem_cache_create(
                D::INODE_CACHE.to_bytes_with_nul().as_ptr(),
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
            (*raw).name = D::NAME.to_bytes_with_nul().as_ptr();
            (*raw).owner = module.as_ptr().cast();
            (*raw).fs_flags = (c::FS_REQUIRES_DEV | c::FS_ALLOW_IDMAP) as i32;
            (*raw).init_fs_context = Some(context_ops::init::<D>);
            (*raw).kill_sb = Some(c::kill_block_super);
            c::register_filesystem(raw)
        });
        registered
            // SAFETY: The kernel never knew of the file system.
            .inspect_err(|_| unsafe { destroy_inode_cache() })
            .map(|()| Self(module))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: By the invariants `TYPE` is registered. It is static, so mounts may outlast this.
        unsafe { c::unregister_filesystem(TYPE.0.get()) };
        let module = self.0.as_ptr();
        // SAFETY: A module outlives its own code. Each mount holds it, so one that is being
        // unloaded has none. Otherwise there may be mounts, and the cache is leaked.
        unsafe {
            if !module.is_null() && !c::rext3_module_is_live(module.cast()) {
                destroy_inode_cache();
            }
        }
    }
}

/// # Safety
///
/// Nothing may be mounted, now or later.
unsafe fn destroy_inode_cache() {
    // SAFETY: Once the RCU callbacks that free inodes have run, the cache has no users.
    unsafe {
        c::rcu_barrier();
        c::kmem_cache_destroy(INODE_CACHE.swap(null_mut(), Ordering::Relaxed));
    }
}

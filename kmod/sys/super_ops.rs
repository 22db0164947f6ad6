//! The kernel's calls to mount, sync and unmount a volume, and to make and free its inodes.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;
use core::ptr::{addr_of_mut, null_mut, NonNull};

use kernel::ffi::c_int;
use kernel::prelude::*;

use super::registration::inode_cache;
use super::{c, loff, status, Device, Driver, Inode, Limits, Locked, SuperBlock};

struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    const CONTEXT: &'static c::fs_context_operations = &c::fs_context_operations {
        get_tree: Some(get_tree::<D>),
        reconfigure: Some(reconfigure::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    const SUPER: &'static c::super_operations = &c::super_operations {
        alloc_inode: Some(alloc_inode::<D>),
        destroy_inode: Some(destroy_inode::<D>),
        free_inode: Some(free_inode),
        dirty_inode: Some(dirty_inode::<D>),
        write_inode: Some(write_inode::<D>),
        evict_inode: Some(evict_inode::<D>),
        put_super: Some(put_super::<D>),
        sync_fs: Some(sync_fs::<D>),
        statfs: Some(statfs::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

pub(super) unsafe extern "C" fn init_context<D: Driver>(context: *mut c::fs_context) -> c_int {
    // SAFETY: The new context is ours to set up.
    unsafe { (*context).ops = Tables::<D>::CONTEXT };
    0
}

unsafe extern "C" fn get_tree<D: Driver>(context: *mut c::fs_context) -> c_int {
    // SAFETY: The context is live.
    unsafe { c::get_tree_bdev(context, Some(fill_super::<D>)) }
}

unsafe extern "C" fn fill_super<D: Driver>(
    raw: *mut c::super_block,
    _: *mut c::fs_context,
) -> c_int {
    // SAFETY: The kernel passes a new superblock with its device open.
    status(unsafe { mount::<D>(raw) })
}

/// # Safety
///
/// `raw` must be a new superblock, with its device open, that no one else uses yet.
unsafe fn mount<D: Driver>(raw: *mut c::super_block) -> Result {
    // SAFETY: The driver's state is dropped below or in `put_super`, while the device is open.
    let device = unsafe { Device::new(NonNull::new(raw).ok_or(EINVAL)?) };
    let (driver, limits) = D::open(device)?;
    let driver = KBox::new(driver, GFP_KERNEL)?;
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
        (*raw).s_fs_info = KBox::into_raw(driver).cast();
        (*raw).s_op = Tables::<D>::SUPER;
        (*raw).s_magic = magic.into();
        (*raw).s_maxbytes = loff(max_file_size);
        (*raw).s_max_links = max_links.into();
        ((*raw).s_time_min, (*raw).s_time_max) = seconds;
        (*raw).s_time_gran = time_step;
        c::rext3_super_set_uuid(raw, uuid.as_ptr(), uuid.len() as u32);
        (SuperBlock::<D>::from_raw(raw), c::rext3_sb_rdonly(raw))
    };

    let root = D::start(superblock, read_only).and_then(|root| {
        // SAFETY: It takes over the reference, also when it fails.
        NonNull::new(unsafe { c::d_make_root(root.into_raw()) }).ok_or(ENOMEM)
    });
    // SAFETY: The superblock is still ours alone. Without a root the kernel does not call
    // `put_super`; and it caches no inodes before the mount is active, so all have gone.
    unsafe {
        match root {
            Ok(root) => (*raw).s_root = root.as_ptr(),
            Err(_) => put_super::<D>(raw),
        }
    }
    root.map(drop)
}

unsafe extern "C" fn put_super<D: Driver>(raw: *mut c::super_block) {
    // There is no one to report a failure to; the journal is left for the next mount to replay.
    // SAFETY: `s_fs_info` is still set.
    let _ = D::set_read_only(unsafe { SuperBlock::from_raw(raw) }, true);
    // SAFETY: It came from `KBox::into_raw`, and with every inode gone nothing refers to it.
    drop(unsafe {
        KBox::from_raw(
            addr_of_mut!((*raw).s_fs_info)
                .replace(null_mut())
                .cast::<D>(),
        )
    });
}

unsafe extern "C" fn reconfigure<D: Driver>(context: *mut c::fs_context) -> c_int {
    // SAFETY: A context for a remount has the mount's root, and `s_umount` is held.
    let (superblock, read_only) = unsafe {
        if (*context).sb_flags_mask & c::REXT3_SB_RDONLY == 0 {
            return 0;
        }
        let raw = (*(*context).root).d_sb;
        // A failed writeback is reported to the files' owners, and must not bar going read-only.
        c::sync_filesystem(raw);
        (
            SuperBlock::from_raw(raw),
            (*context).sb_flags & c::REXT3_SB_RDONLY != 0,
        )
    };
    status(D::set_read_only(superblock, read_only))
}

unsafe extern "C" fn sync_fs<D: Driver>(raw: *mut c::super_block, wait: c_int) -> c_int {
    // SAFETY: The volume stays mounted during the call.
    status(
        unsafe { SuperBlock::<D>::from_raw(raw) }
            .driver()
            .sync(wait != 0),
    )
}

unsafe extern "C" fn statfs<D: Driver>(dentry: *mut c::dentry, out: *mut c::kstatfs) -> c_int {
    // SAFETY: The dentry keeps the volume mounted, and `out` is ours to fill.
    unsafe {
        let raw = (*dentry).d_sb;
        let statistics = SuperBlock::<D>::from_raw(raw).driver().statistics();
        (*out).f_type = (*raw).s_magic as _;
        (*out).f_bsize = (*raw).s_blocksize as _;
        (*out).f_blocks = statistics.blocks.into();
        (*out).f_bfree = statistics.free_blocks.into();
        (*out).f_bavail = statistics.available_blocks.into();
        (*out).f_files = statistics.inodes.into();
        (*out).f_ffree = statistics.free_inodes.into();
        (*out).f_namelen = statistics.max_name.into();
        c::rext3_uuid_to_fsid(raw, out);
    }
    0
}

unsafe extern "C" fn alloc_inode<D: Driver>(raw: *mut c::super_block) -> *mut c::inode {
    // SAFETY: The cache's objects have the layout of `Inode<D>`, which starts with the VFS inode.
    unsafe {
        let slot = c::rext3_alloc_inode_sb(raw, inode_cache(), c::REXT3_GFP_NOFS);
        if !slot.is_null() {
            Inode::<D>::init(slot.cast());
        }
        slot.cast()
    }
}

unsafe extern "C" fn destroy_inode<D: Driver>(raw: *mut c::inode) {
    // SAFETY: The inode came from `alloc_inode`. Only RCU path walks can still see it, and they
    // never reach the driver.
    unsafe { Inode::<D>::drop_node(raw.cast()) };
}

unsafe extern "C" fn free_inode(raw: *mut c::inode) {
    // SAFETY: No one can see the inode any more. A symlink's `i_link` is null or from `get_link`.
    unsafe {
        if u32::from((*raw).i_mode) & c::S_IFMT == c::S_IFLNK {
            c::kfree((*raw).__bindgen_anon_4.i_link.cast());
        }
        c::kmem_cache_free(inode_cache(), raw.cast());
    }
}

unsafe extern "C" fn dirty_inode<D: Driver>(raw: *mut c::inode, _flags: c_int) {
    // SAFETY: The caller holds the inode.
    D::attributes_changed(unsafe { Inode::from_raw(raw) });
}

unsafe extern "C" fn write_inode<D: Driver>(
    raw: *mut c::inode,
    control: *mut c::writeback_control,
) -> c_int {
    // The inode is in the journal already, and `sync(2)` ends with one commit for all.
    // SAFETY: Both are live during the call.
    unsafe {
        if (*control).sync_mode != c::writeback_sync_modes_WB_SYNC_ALL
            || c::rext3_wbc_for_sync(control)
        {
            return 0;
        }
        status(D::sync_inode(Inode::from_raw(raw), false))
    }
}

unsafe extern "C" fn evict_inode<D: Driver>(raw: *mut c::inode) {
    // SAFETY: No one else can reach an inode that is being evicted, which is as good as its lock.
    let inode = unsafe { Locked::<D>::from_raw(raw) };
    let is_unlinked = inode.links() == 0;
    if is_unlinked {
        inode.write_committing_data(0);
    }
    // SAFETY: The inode is being evicted, which is when this must be called.
    unsafe { c::truncate_inode_pages_final(inode.mapping()) };
    if is_unlinked {
        D::delete(inode);
    }
    // SAFETY: As above, and nothing will order its data again.
    unsafe {
        inode.leave_journal();
        c::clear_inode(raw);
    }
}

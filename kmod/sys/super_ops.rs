//! The kernel's calls to sync, freeze and unmount a volume, and to make and free its inodes.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::fmt::{self, Write};
use core::marker::PhantomData;
use core::mem::zeroed;
use core::ptr::{addr_of_mut, null_mut};

use kernel::ffi::c_int;
use kernel::prelude::*;

use super::registration::inode_cache;
use super::superblock::Mounted;
use super::{c, status, Driver, Inode, Locked, SuperBlock};

pub(super) struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    pub(super) const SUPER: &'static c::super_operations = &c::super_operations {
        alloc_inode: Some(alloc_inode::<D>),
        destroy_inode: Some(destroy_inode::<D>),
        free_inode: Some(free_inode),
        dirty_inode: Some(dirty_inode::<D>),
        write_inode: Some(write_inode::<D>),
        evict_inode: Some(evict_inode::<D>),
        put_super: Some(put_super::<D>),
        sync_fs: Some(sync_fs::<D>),
        statfs: Some(statfs::<D>),
        freeze_fs: Some(freeze::<D>),
        unfreeze_fs: Some(thaw::<D>),
        show_options: Some(show_options::<D>),
        shutdown: Some(shut_down::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

pub(super) unsafe extern "C" fn put_super<D: Driver>(raw: *mut c::super_block) {
    // There is no one to report a failure to; the journal is left for the next mount to replay.
    // SAFETY: `s_fs_info` is still set.
    let _ = D::set_read_only(unsafe { SuperBlock::from_raw(raw) }, true);
    // SAFETY: It came from `KBox::into_raw`, and with every inode gone nothing refers to it.
    drop(unsafe {
        KBox::from_raw(
            addr_of_mut!((*raw).s_fs_info)
                .replace(null_mut())
                .cast::<Mounted<D>>(),
        )
    });
}

unsafe extern "C" fn freeze<D: Driver>(raw: *mut c::super_block) -> c_int {
    // SAFETY: The volume stays mounted during the call.
    status(D::freeze(unsafe { SuperBlock::<D>::from_raw(raw) }))
}

unsafe extern "C" fn thaw<D: Driver>(raw: *mut c::super_block) -> c_int {
    // SAFETY: The volume stays mounted during the call.
    D::thaw(unsafe { SuperBlock::<D>::from_raw(raw) });
    0
}

/// The device has gone.
unsafe extern "C" fn shut_down<D: Driver>(raw: *mut c::super_block) {
    // SAFETY: The volume stays mounted during the call.
    D::shut_down(unsafe { SuperBlock::<D>::from_raw(raw) });
}

unsafe extern "C" fn show_options<D: Driver>(out: *mut c::seq_file, root: *mut c::dentry) -> c_int {
    /// # Invariants
    ///
    /// The file is ours for as long as the writer lives.
    struct Writer(*mut c::seq_file);

    impl fmt::Write for Writer {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            // SAFETY: By the invariants the file is ours. If it overflows, we are called again.
            unsafe { c::seq_write(self.0, text.as_ptr().cast(), text.len()) };
            Ok(())
        }
    }

    // SAFETY: The dentry keeps the volume mounted.
    let driver = unsafe { SuperBlock::<D>::from_raw((*root).d_sb) };
    status(write!(Writer(out), "{}", driver.options()).map_err(Error::from))
}

unsafe extern "C" fn sync_fs<D: Driver>(raw: *mut c::super_block, wait: c_int) -> c_int {
    // SAFETY: The volume stays mounted during the call.
    let superblock = unsafe { SuperBlock::<D>::from_raw(raw) };
    status(D::sync_fs(superblock, wait != 0))
}

unsafe extern "C" fn statfs<D: Driver>(dentry: *mut c::dentry, out: *mut c::kstatfs) -> c_int {
    // SAFETY: The dentry keeps the volume mounted, and `out` is ours to fill.
    unsafe {
        let raw = (*dentry).d_sb;
        let statistics = D::statfs(SuperBlock::<D>::from_raw(raw));
        (*out).f_type = (*raw).s_magic as isize;
        (*out).f_bsize = (*raw).s_blocksize as isize;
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
    unsafe { Inode::<D>::drop_info(raw.cast()) };
}

unsafe extern "C" fn free_inode(raw: *mut c::inode) {
    // SAFETY: No one can see the inode any more. A symlink's `i_link` is null or from `get_link`.
    unsafe {
        if u32::from((*raw).i_mode) & c::S_IFMT == c::S_IFLNK {
            c::kfree(c::rext3_i_link(raw).read().cast());
        }
        c::kmem_cache_free(inode_cache(), raw.cast());
    }
}

unsafe extern "C" fn dirty_inode<D: Driver>(raw: *mut c::inode, _flags: c_int) {
    // SAFETY: The caller holds the inode.
    D::dirty_inode(unsafe { Inode::from_raw(raw) });
}

unsafe extern "C" fn write_inode<D: Driver>(
    raw: *mut c::inode,
    control: *mut c::writeback_control,
) -> c_int {
    // The inode is in the journal already, and `sync(2)` ends with one commit for all.
    // SAFETY: Both are live during the call.
    unsafe {
        if !c::rext3_wbc_syncs_all(control) || c::rext3_wbc_for_sync(control) {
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
        inode.begin_ordered_truncate(0);
    }
    // SAFETY: The inode is being evicted, which is when this must be called.
    unsafe { c::truncate_inode_pages_final(inode.mapping()) };
    if is_unlinked {
        // SAFETY: The superblock is live. This holds off a freeze, or waits for a thaw.
        unsafe {
            c::rext3_sb_start_intwrite(inode.superblock().raw());
            D::delete(inode);
            c::rext3_sb_end_intwrite(inode.superblock().raw());
        }
    } else {
        D::evict(inode);
    }
    // SAFETY: As above, and nothing will order its data again.
    unsafe {
        inode.leave_journal();
        c::clear_inode(raw);
    }
}

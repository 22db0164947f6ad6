//! The kernel's calls that turn a file handle back into a file.
//!
//! Each callback may assume what `Documentation/filesystems/nfs/exporting.rst` promises it, and
//! that the objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;

use kernel::ffi::c_int;
use kernel::prelude::*;
use rext3_format::{InodeNr, Owner};

use super::{c, errno, status, Driver, Inode, InodeRef, SuperBlock};

pub(super) struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    pub(super) const EXPORT: &'static c::export_operations = &c::export_operations {
        encode_fh: Some(c::generic_encode_ino32_fh),
        fh_to_dentry: Some(to_dentry::<D>),
        fh_to_parent: Some(to_parent::<D>),
        get_parent: Some(parent::<D>),
        commit_metadata: Some(commit::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };
}

fn into_pointer<D: Driver>(inode: Result<Option<InodeRef<'_, D>>>) -> *mut c::inode {
    inode
        .and_then(|inode| inode.ok_or_else(errno::stale))
        .map_or_else(Error::to_ptr, InodeRef::into_raw)
}

unsafe extern "C" fn find<D: Driver>(
    raw: *mut c::super_block,
    number: u64,
    generation: u32,
) -> *mut c::inode {
    let owner = Owner {
        inode: InodeNr(number.try_into().unwrap_or(0)),
        generation,
    };
    // SAFETY: The volume stays mounted during the call.
    let superblock = unsafe { SuperBlock::from_raw(raw) };
    into_pointer(D::find_by_handle(superblock, owner))
}

unsafe extern "C" fn to_dentry<D: Driver>(
    raw: *mut c::super_block,
    handle: *mut c::fid,
    len: c_int,
    kind: c_int,
) -> *mut c::dentry {
    // SAFETY: The request is passed on as it came.
    unsafe { c::generic_fh_to_dentry(raw, handle, len, kind, Some(find::<D>)) }
}

unsafe extern "C" fn to_parent<D: Driver>(
    raw: *mut c::super_block,
    handle: *mut c::fid,
    len: c_int,
    kind: c_int,
) -> *mut c::dentry {
    // SAFETY: The request is passed on as it came.
    unsafe { c::generic_fh_to_parent(raw, handle, len, kind, Some(find::<D>)) }
}

unsafe extern "C" fn parent<D: Driver>(child: *mut c::dentry) -> *mut c::dentry {
    // SAFETY: The directory is held and locked. `d_obtain_alias` takes a reference or an error.
    unsafe {
        c::d_obtain_alias(into_pointer(D::lookup(
            Inode::from_raw((*child).d_inode),
            b"..",
        )))
    }
}

/// Without this an NFS server would sync an inode only if the VFS had marked it dirty, and changes
/// that go straight to the journal do not.
unsafe extern "C" fn commit<D: Driver>(raw: *mut c::inode) -> c_int {
    // SAFETY: The caller holds the inode.
    status(D::sync_inode(unsafe { Inode::from_raw(raw) }, false))
}

//! The kernel's calls that change names and attributes.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::marker::PhantomData;
use core::mem::zeroed;
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::error::to_result;
use kernel::ffi::{c_char, c_int, c_uint};
use kernel::prelude::*;
use rext3_format::{DeviceNr, FileType, Mode};

use super::{
    c, c_bytes, compat, ioctl_ops, mapping_ops, position, status, xattr_ops, Driver, Inode,
    InodeRef, Locked, NewFile, Rename, RenameKind,
};

pub(super) struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    pub(super) const OTHER: &'static c::inode_operations = &c::inode_operations {
        setattr: Some(setattr::<D>),
        getattr: Some(ioctl_ops::getattr::<D>),
        listxattr: Some(xattr_ops::list::<D>),
        get_inode_acl: Some(xattr_ops::get_acl::<D>),
        set_acl: Some(xattr_ops::set_acl::<D>),
        // SAFETY: All zeros is a table with no operations.
        ..unsafe { zeroed() }
    };

    const WITH_FLAGS: &'static c::inode_operations = &c::inode_operations {
        fileattr_get: Some(ioctl_ops::fileattr_get::<D>),
        fileattr_set: Some(ioctl_ops::fileattr_set::<D>),
        ..*Self::OTHER
    };

    pub(super) const REGULAR: &'static c::inode_operations = &c::inode_operations {
        fiemap: Some(mapping_ops::fiemap::<D>),
        ..*Self::WITH_FLAGS
    };

    pub(super) const SYMLINK: &'static c::inode_operations = &c::inode_operations {
        get_link: Some(get_link::<D>),
        get_inode_acl: None,
        set_acl: None,
        ..*Self::OTHER
    };

    pub(super) const DIRECTORY: &'static c::inode_operations = &c::inode_operations {
        lookup: Some(lookup::<D>),
        create: Some(compat::create::<D>),
        mkdir: Some(compat::mkdir::<D>),
        mknod: Some(mknod::<D>),
        symlink: Some(symlink::<D>),
        link: Some(link::<D>),
        unlink: Some(unlink::<D>),
        rmdir: Some(unlink::<D>),
        rename: Some(rename::<D>),
        tmpfile: Some(tmpfile::<D>),
        ..*Self::WITH_FLAGS
    };
}

/// Who is making a file, and the mode that they ask for.
///
/// # Invariants
///
/// `idmap`, and `name` unless it is null, are live throughout `'a`.
pub(crate) struct Creator<'a> {
    idmap: *mut c::mnt_idmap,
    mode: c::umode_t,
    /// Null for a file with no name.
    name: *const c::qstr,
    _call: PhantomData<&'a ()>,
}

impl Creator<'_> {
    pub(super) fn idmap(&self) -> *mut c::mnt_idmap {
        self.idmap
    }

    pub(super) fn name(&self) -> *const c::qstr {
        self.name
    }

    pub(super) fn mode(&self) -> c::umode_t {
        self.mode
    }
}

/// A permitted change to the attributes of a locked inode.
///
/// # Invariants
///
/// `idmap` is live throughout `'a`. The VFS has checked `request`, which keeps the file's type.
pub(crate) struct Iattr<'a, D: Driver> {
    inode: &'a Locked<D>,
    idmap: *mut c::mnt_idmap,
    request: &'a c::iattr,
}

impl<D: Driver> Iattr<'_, D> {
    /// The size asked for, if one is.
    pub(crate) fn size(&self) -> Option<u64> {
        (self.request.ia_valid & c::ATTR_SIZE != 0).then(|| position(self.request.ia_size))
    }

    /// Makes every change but that of the size, in memory.
    pub(crate) fn apply(&self) {
        // SAFETY: By the invariants the inode is locked, the map live and the request checked.
        unsafe { c::setattr_copy(self.idmap, self.inode.raw(), self.request) };
        self.inode.advance_i_version();
    }
}

/// # Safety
///
/// The directory of `dentry` must be locked throughout `'a`, which keeps the name as it is.
unsafe fn name<'a>(dentry: *mut c::dentry) -> &'a [u8] {
    // SAFETY: A name is `len` bytes long.
    unsafe {
        let name = c::rext3_d_name(dentry);
        core::slice::from_raw_parts((*name).name, c::rext3_qstr_len(name) as usize)
    }
}

unsafe extern "C" fn lookup<D: Driver>(
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    _flags: c_uint,
) -> *mut c::dentry {
    // SAFETY: The directory is locked for reading. `d_splice_alias` takes over the reference.
    unsafe {
        match D::lookup(Inode::from_raw(dir), name(dentry)) {
            Ok(found) => c::d_splice_alias(found.map_or(null_mut(), InodeRef::into_raw), dentry),
            Err(error) => error.to_ptr(),
        }
    }
}

/// # Safety
///
/// The pointers must be those of a call that makes a file: `dir` is locked, `dentry` negative.
unsafe fn make<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    Mode(mode): Mode,
    file: NewFile<'_>,
) -> c_int {
    // SAFETY: By the caller's promise.
    status(unsafe {
        let creator = Creator {
            idmap,
            mode,
            name: c::rext3_d_name(dentry),
            _call: PhantomData,
        };
        D::create(Locked::from_raw(dir), name(dentry), &creator, file)
            .and_then(|inode| inode.instantiate(dentry))
    })
}

pub(super) unsafe fn create<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: c::umode_t,
) -> c_int {
    // SAFETY: This call makes a file.
    unsafe {
        make::<D>(
            idmap,
            dir,
            dentry,
            Mode::new(FileType::Regular, mode),
            NewFile::Regular,
        )
    }
}

pub(super) unsafe extern "C" fn mkdir<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: c::umode_t,
) -> c_int {
    // SAFETY: This call makes a file.
    unsafe {
        make::<D>(
            idmap,
            dir,
            dentry,
            Mode::new(FileType::Directory, mode),
            NewFile::Directory,
        )
    }
}

unsafe extern "C" fn mknod<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    mode: c::umode_t,
    device: c::dev_t,
) -> c_int {
    // SAFETY: This call makes a file, and the other two only do arithmetic.
    unsafe {
        let device = DeviceNr {
            major: c::rext3_major(device),
            minor: c::rext3_minor(device),
        };
        make::<D>(idmap, dir, dentry, Mode(mode), NewFile::Special(device))
    }
}

unsafe extern "C" fn symlink<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    dentry: *mut c::dentry,
    target: *const c_char,
) -> c_int {
    // SAFETY: This call makes a file, and `target` is a terminated string.
    unsafe {
        let file = NewFile::Symlink(c_bytes(target));
        make::<D>(
            idmap,
            dir,
            dentry,
            Mode::new(FileType::Symlink, 0o777),
            file,
        )
    }
}

unsafe extern "C" fn tmpfile<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dir: *mut c::inode,
    file: *mut c::file,
    mode: c::umode_t,
) -> c_int {
    let creator = Creator {
        idmap,
        mode: Mode::new(FileType::Regular, mode).0,
        name: null(),
        _call: PhantomData,
    };
    // SAFETY: The directory is held, and the file's dentry is a new one that no one else can see.
    status(unsafe {
        D::tmpfile(Inode::from_raw(dir), &creator).and_then(|inode| {
            c::d_mark_tmpfile(file, inode.raw());
            inode.instantiate(c::rext3_f_dentry(file))?;
            to_result(c::rext3_finish_open_simple(file))
        })
    })
}

unsafe extern "C" fn link<D: Driver>(
    old: *mut c::dentry,
    dir: *mut c::inode,
    new: *mut c::dentry,
) -> c_int {
    // SAFETY: The directory and the file are locked. The new dentry gets a reference of its own.
    unsafe {
        let inode = (*old).d_inode;
        status(
            D::link(Locked::from_raw(dir), name(new), Locked::from_raw(inode)).map(|()| {
                c::ihold(inode);
                c::d_instantiate(new, inode);
            }),
        )
    }
}

unsafe extern "C" fn unlink<D: Driver>(dir: *mut c::inode, dentry: *mut c::dentry) -> c_int {
    // SAFETY: The directory and the file are locked.
    status(unsafe {
        D::unlink(
            Locked::from_raw(dir),
            name(dentry),
            Locked::from_raw((*dentry).d_inode),
        )
    })
}

unsafe extern "C" fn rename<D: Driver>(
    idmap: *mut c::mnt_idmap,
    old_dir: *mut c::inode,
    old: *mut c::dentry,
    new_dir: *mut c::inode,
    new: *mut c::dentry,
    flags: c_uint,
) -> c_int {
    // SAFETY: Both directories are locked, and so is a file that is replaced.
    let rename = unsafe {
        // The VFS has seen to `RENAME_NOREPLACE` already.
        let kind = match flags & !c::RENAME_NOREPLACE {
            0 => RenameKind::Plain,
            c::RENAME_EXCHANGE => RenameKind::Exchange(Inode::from_raw((*new).d_inode)),
            c::RENAME_WHITEOUT => RenameKind::Whiteout(Creator {
                idmap,
                mode: Mode::new(FileType::CharDevice, 0).0,
                name: c::rext3_d_name(old),
                _call: PhantomData,
            }),
            _ => return EINVAL.to_errno(),
        };
        let replaced = (*new).d_inode;
        let is_replaced = !replaced.is_null() && !matches!(kind, RenameKind::Exchange(_));
        Rename {
            inode: Inode::from_raw((*old).d_inode),
            old_dir: Locked::from_raw(old_dir),
            old_name: name(old),
            new_dir: Locked::from_raw(new_dir),
            new_name: name(new),
            replaced: is_replaced.then(|| Locked::from_raw(replaced)),
            kind,
        }
    };
    status(D::rename(&rename))
}

unsafe extern "C" fn setattr<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    request: *mut c::iattr,
) -> c_int {
    // SAFETY: The inode is locked, and the request is ours during the call.
    let set = || unsafe {
        let inode = Locked::from_raw((*dentry).d_inode);
        inode.check_mutable()?;
        to_result(c::setattr_prepare(idmap, dentry, request))?;
        let request = &*request;
        D::setattr(
            inode,
            &Iattr {
                inode,
                idmap,
                request,
            },
        )?;
        if request.ia_valid & c::ATTR_MODE != 0
            && inode.mode().file_type() != Some(FileType::Symlink)
        {
            to_result(c::posix_acl_chmod(idmap, dentry, inode.mode().0))?;
        }
        Ok(())
    };
    status(set())
}

/// Reads the target once. The VFS finds it in `i_link` from then on, and `free_inode` frees it.
unsafe extern "C" fn get_link<D: Driver>(
    dentry: *mut c::dentry,
    raw: *mut c::inode,
    _: *mut c::delayed_call,
) -> *const c_char {
    // Without a dentry this is an RCU walk, which must not sleep.
    if dentry.is_null() {
        return ECHILD.to_ptr();
    }
    // SAFETY: The dentry holds the inode. The VFS only ever loads a symlink's `i_link`, atomically.
    let (inode, link) = unsafe {
        (
            Inode::<D>::from_raw(raw),
            AtomicPtr::from_ptr(c::rext3_i_link(raw)),
        )
    };
    let known = link.load(Ordering::Acquire);
    if !known.is_null() {
        return known;
    }
    let terminated = D::read_link(inode).and_then(|mut target| {
        target.push(0, GFP_KERNEL)?;
        Ok(target)
    });
    let mut target = match terminated {
        Ok(target) => target,
        Err(error) => return error.to_ptr(),
    };
    match link.compare_exchange(
        null_mut(),
        target.as_mut_ptr(),
        Ordering::Release,
        Ordering::Acquire,
    ) {
        Ok(_) => target.into_raw_parts().0,
        Err(theirs) => theirs,
    }
}

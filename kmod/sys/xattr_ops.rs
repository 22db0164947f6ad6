//! The kernel's calls on extended attributes and POSIX ACLs, and those that a new file inherits.
//!
//! The driver sees an ACL as an attribute whose value is in the disk's form.
//!
//! Each callback may assume what `Documentation/filesystems/locking.rst` promises it, and that the
//! objects it is given belong to a mount of `D`.

#![expect(
    clippy::missing_safety_doc,
    reason = "the callbacks share the contract above"
)]

use core::ffi::CStr;
use core::marker::PhantomData;
use core::ptr::{addr_of_mut, null, null_mut};

use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_char, c_int, c_void};
use kernel::prelude::*;
use rext3_format::xattr::Name;
use rext3_format::{acl, Mode};

use super::{c, c_bytes, errno, status, Driver, Inode, Locked};

/// A request to set or remove an extended attribute.
pub(crate) struct XattrChange<'a> {
    pub(crate) name: Name<'a>,
    /// `None` removes it.
    pub(crate) value: Option<&'a [u8]>,
    /// Whether the attribute must, or must not, be there already.
    pub(crate) must_exist: Option<bool>,
    /// The mode that goes with a new ACL.
    pub(crate) mode: Option<Mode>,
}

/// An extended attribute that a new file starts with.
pub(crate) struct InheritedXattr {
    index: u8,
    suffix: KVec<u8>,
    pub(crate) value: KVec<u8>,
}

impl InheritedXattr {
    pub(crate) fn name(&self) -> Name<'_> {
        Name {
            index: self.index,
            suffix: &self.suffix,
        }
    }
}

pub(super) struct Tables<D>(PhantomData<D>);

impl<D: Driver> Tables<D> {
    pub(super) const HANDLERS: &'static [*const c::xattr_handler] = &[
        &Self::handler(c"user.", Name::USER),
        &Self::handler(c"trusted.", Name::TRUSTED),
        &Self::handler(c"security.", Name::SECURITY),
        null(),
    ];

    const fn handler(prefix: &'static CStr, index: u8) -> c::xattr_handler {
        c::xattr_handler {
            name: null(),
            prefix: prefix.to_bytes_with_nul().as_ptr(),
            flags: index as c_int,
            list: None,
            get: Some(get::<D>),
            set: Some(set::<D>),
        }
    }
}

/// # Safety
///
/// `handler` must be one of ours, and `suffix` a terminated string that lasts throughout `'a`.
unsafe fn name<'a>(handler: *const c::xattr_handler, suffix: *const c_char) -> Name<'a> {
    // SAFETY: By the caller's promise.
    unsafe {
        Name {
            index: (*handler).flags as u8,
            suffix: c_bytes(suffix),
        }
    }
}

/// # Safety
///
/// Unless `len` is 0, `start` must be valid for writes of `len` bytes throughout `'a`.
unsafe fn zeroed_buffer<'a>(start: *mut u8, len: usize) -> &'a mut [u8] {
    if len == 0 || start.is_null() {
        return &mut [];
    }
    // SAFETY: By the caller's promise. The kernel may not have initialised the bytes.
    unsafe {
        start.write_bytes(0, len);
        core::slice::from_raw_parts_mut(start, len)
    }
}

/// What a call that fills a buffer of `room` bytes returns. With no room it asks only the length.
fn filled(len: Result<usize>, room: usize) -> isize {
    match len {
        Ok(len) if room == 0 || len <= room => len as isize,
        Ok(_) => ERANGE.to_errno() as isize,
        Err(error) => error.to_errno() as isize,
    }
}

unsafe extern "C" fn get<D: Driver>(
    handler: *const c::xattr_handler,
    _dentry: *mut c::dentry,
    inode: *mut c::inode,
    suffix: *const c_char,
    out: *mut c_void,
    room: usize,
) -> c_int {
    // SAFETY: The caller holds the inode, and gives a name and a buffer for the call.
    let len = unsafe {
        D::get_xattr(
            Inode::from_raw(inode),
            name(handler, suffix),
            zeroed_buffer(out.cast(), room),
        )
    };
    filled(
        len.and_then(|len| len.ok_or_else(errno::no_attribute)),
        room,
    ) as c_int
}

unsafe extern "C" fn set<D: Driver>(
    handler: *const c::xattr_handler,
    _idmap: *mut c::mnt_idmap,
    _dentry: *mut c::dentry,
    inode: *mut c::inode,
    suffix: *const c_char,
    value: *const c_void,
    len: usize,
    flags: c_int,
) -> c_int {
    let must_exist = match flags as u32 {
        flags if flags & c::XATTR_CREATE != 0 => Some(false),
        flags if flags & c::XATTR_REPLACE != 0 => Some(true),
        _ => None,
    };
    // SAFETY: The inode is locked, and the name and the value last for the call.
    status(unsafe {
        let value = (!value.is_null()).then(|| core::slice::from_raw_parts(value.cast(), len));
        let change = XattrChange {
            name: name(handler, suffix),
            value,
            must_exist,
            mode: None,
        };
        D::set_xattr(Locked::from_raw(inode), &change)
    })
}

pub(super) unsafe extern "C" fn list<D: Driver>(
    dentry: *mut c::dentry,
    out: *mut c_char,
    room: usize,
) -> isize {
    // SAFETY: The dentry holds the inode, and the buffer is ours for the call.
    let (inode, out, shows_trusted) = unsafe {
        (
            Inode::<D>::from_raw((*dentry).d_inode),
            zeroed_buffer(out, room),
            c::rext3_sees_trusted_xattrs(),
        )
    };
    let shows_acls = inode.superblock().has_acls();
    let mut len = 0usize;
    let listed = D::list_xattrs(inode, |name| {
        let is_hidden =
            (name.index == Name::TRUSTED && !shows_trusted) || (name.is_acl() && !shows_acls);
        if let Some(prefix) = name.prefix().filter(|_| !is_hidden) {
            for byte in [prefix, name.suffix, &[0]].into_iter().flatten() {
                if let Some(slot) = out.get_mut(len) {
                    *slot = *byte;
                }
                len = len.saturating_add(1);
            }
        }
    });
    filled(listed.map(|()| len), room)
}

fn acl_name(kind: c_int) -> Name<'static> {
    if kind == c::ACL_TYPE_ACCESS as c_int {
        Name::ACCESS_ACL
    } else {
        Name::DEFAULT_ACL
    }
}

/// # Safety
///
/// `acl` must be null or a live ACL.
unsafe fn encode(acl: *mut c::posix_acl) -> Result<Option<KVec<u8>>> {
    if acl.is_null() {
        return Ok(None);
    }
    // SAFETY: The ACL is live. Without a buffer the call gives the length that it needs.
    let write = |out: *mut u8, room| unsafe { c::rext3_posix_acl_to_xattr(acl, out.cast(), room) };
    let len = usize::try_from(write(null_mut(), 0))?;
    let mut user = KVec::from_elem(0, len, GFP_KERNEL)?;
    to_result(write(user.as_mut_ptr(), len))?;
    copy_of(acl::to_disk(&user, &mut KVec::from_elem(0, len, GFP_KERNEL)?).ok_or(EINVAL)?).map(Some)
}

fn copy_of(bytes: &[u8]) -> Result<KVec<u8>> {
    let mut copy = KVec::new();
    copy.extend_from_slice(bytes, GFP_KERNEL)?;
    Ok(copy)
}

pub(super) unsafe extern "C" fn get_acl<D: Driver>(
    inode: *mut c::inode,
    kind: c_int,
    is_rcu: bool,
) -> *mut c::posix_acl {
    if is_rcu {
        return ECHILD.to_ptr();
    }
    // SAFETY: The caller holds the inode.
    read_acl(unsafe { Inode::<D>::from_raw(inode) }, acl_name(kind)).unwrap_or_else(Error::to_ptr)
}

fn read_acl<D: Driver>(inode: &Inode<D>, name: Name<'_>) -> Result<*mut c::posix_acl> {
    // The ACL can be replaced between asking for its length and reading it.
    let mut disk = KVec::new();
    let len = loop {
        match D::get_xattr(inode, name, &mut disk)? {
            None => return Ok(null_mut()),
            Some(len) if len <= disk.len() => break len,
            Some(len) => disk = KVec::from_elem(0, len, GFP_KERNEL)?,
        }
    };
    let mut user = KVec::from_elem(0, acl::max_user_len(len), GFP_KERNEL)?;
    let user = disk
        .get(..len)
        .and_then(|disk| acl::to_user(disk, &mut user))
        .ok_or_else(errno::corrupt)?;
    // SAFETY: `user` is readable, and the call checks what it holds.
    from_err_ptr(unsafe {
        c::posix_acl_from_xattr(
            addr_of_mut!(c::init_user_ns),
            user.as_ptr().cast(),
            user.len(),
        )
    })
}

pub(super) unsafe extern "C" fn set_acl<D: Driver>(
    idmap: *mut c::mnt_idmap,
    dentry: *mut c::dentry,
    mut acl: *mut c::posix_acl,
    kind: c_int,
) -> c_int {
    // SAFETY: The inode is locked, and the ACL is null or live.
    let mut set = || unsafe {
        let (inode, name) = (Locked::<D>::from_raw((*dentry).d_inode), acl_name(kind));
        let mut mode = inode.mode();
        if name == Name::ACCESS_ACL && !acl.is_null() {
            // It drops an ACL that says no more than the mode.
            to_result(c::posix_acl_update_mode(
                idmap,
                inode.raw(),
                &mut mode.0,
                &mut acl,
            ))?;
        }
        let value = encode(acl)?;
        D::set_xattr(
            inode,
            &XattrChange {
                name,
                value: value.as_deref(),
                must_exist: None,
                mode: Some(mode),
            },
        )?;
        c::set_cached_acl(inode.raw(), kind, acl);
        Ok(())
    };
    status(set())
}

/// The ACLs and security labels that a new file gets. Its mode is narrowed to suit.
///
/// # Safety
///
/// Both inodes must be live, and `inode` ours alone. `name` must be null or live.
pub(super) unsafe fn inherit(
    inode: *mut c::inode,
    dir: *mut c::inode,
    name: *const c::qstr,
) -> Result<KVec<InheritedXattr>> {
    let mut inherited = KVec::new();
    let (mut default, mut access) = (null_mut(), null_mut());
    // SAFETY: By the caller's promise. We get a reference to each ACL, and drop it.
    let acls = unsafe {
        to_result(c::posix_acl_create(
            dir,
            addr_of_mut!((*inode).i_mode),
            &mut default,
            &mut access,
        ))?;
        let acls = [
            (Name::ACCESS_ACL, encode(access)),
            (Name::DEFAULT_ACL, encode(default)),
        ];
        c::rext3_posix_acl_release(access);
        c::rext3_posix_acl_release(default);
        acls
    };
    for (Name { index, .. }, value) in acls {
        if let Some(value) = value? {
            inherited.push(
                InheritedXattr {
                    index,
                    suffix: KVec::new(),
                    value,
                },
                GFP_KERNEL,
            )?;
        }
    }
    let out = addr_of_mut!(inherited).cast();
    // SAFETY: By the caller's promise, and `out` is what `add_labels` takes it for.
    to_result(unsafe {
        c::rext3_security_inode_init_security(inode, dir, name, Some(add_labels), out)
    })?;
    Ok(inherited)
}

unsafe extern "C" fn add_labels(
    _inode: *mut c::inode,
    mut label: *const c::xattr,
    out: *mut c_void,
) -> c_int {
    // SAFETY: `out` is the list that `inherit` passed. The labels end with one that has no name.
    let mut add = || unsafe {
        let inherited = &mut *out.cast::<KVec<InheritedXattr>>();
        while !(*label).name.is_null() {
            let suffix = copy_of(c_bytes((*label).name))?;
            let value = match (*label).value_len {
                0 => KVec::new(),
                len => copy_of(core::slice::from_raw_parts((*label).value.cast(), len))?,
            };
            inherited.push(
                InheritedXattr {
                    index: Name::SECURITY,
                    suffix,
                    value,
                },
                GFP_KERNEL,
            )?;
            label = label.add(1);
        }
        Ok(())
    };
    status(add())
}

//! Safe wrappers for the parts of the kernel that a file system needs.
//!
//! The kernel calls the `*_ops` modules, which turn its pointers into the types here and call the
//! [`Driver`]. Nothing in this layer knows the layout of a volume.
//!
//! # Soundness
//!
//! No safe caller can make this layer corrupt or expose memory. Each wrapper lists its
//! invariants, and two rules hold for all of them:
//!
//! - **This layer owns the mount.** Its [`Device`] and [`Journal`] live in the [`SuperBlock`], and
//!   the driver only borrows them.
//! - **Whatever refers to a mount borrows from the kernel's call,** and the driver's own state is
//!   `'static`. So the driver can keep nothing past the call that it was given in. A call concerns
//!   one mount, so two values that the driver holds are always of the same mount.
//!
//! As in the `kernel` crate, the types do not rule out a deadlock, a leak, or a sleep under a
//! spinlock. Comments say where those lie in wait, and lockdep checks it in the tests. Nor do they
//! hold against a process that writes to the device while it is mounted.

mod buffer;
mod compat;
mod completions;
mod context_ops;
mod crc;
mod device;
mod direct_ops;
mod disk;
mod driver;
mod export_ops;
mod file_ops;
mod folio;
mod handle;
mod inode;
mod inode_ops;
mod io_ops;
mod ioctl_ops;
mod journal;
mod journal_ops;
mod mapping_ops;
mod new_inode;
mod registration;
mod rwsem;
mod source;
mod super_ops;
mod superblock;
pub(crate) mod task;
mod uncommitted;
mod xattr_ops;

pub(crate) use buffer::Buffer;
pub(crate) use crc::crc32c;
pub(crate) use device::Device;
pub(crate) use disk::Disk;
pub(crate) use driver::{
    Details, Driver, Fallocate, Limits, MapFor, Mapping, NewFile, Rename, RenameKind, Statfs,
    Storage,
};
pub(crate) use file_ops::DirContext;
pub(crate) use folio::{Folio, FolioToWrite, LockedFolio, MAX_FOLIO_SIZE};
pub(crate) use handle::{Access, Handle};
pub(crate) use inode::{Inode, InodeRef, Locked, Stat};
pub(crate) use inode_ops::{Creator, Iattr};
pub(crate) use journal::{Journal, JournalRun, Tid};
pub(crate) use new_inode::{Cached, NewInode};
pub(crate) use registration::Registration;
pub(crate) use rwsem::RwSem;
pub(crate) use source::Source;
pub(crate) use superblock::SuperBlock;
pub(crate) use xattr_ops::{InheritedXattr, XattrChange};

use rext3_bindings as c;

/// The error numbers that the `kernel` crate has no constants for.
pub(crate) mod errno {
    use super::c;
    use kernel::error::Error;

    fn error(number: u32) -> Error {
        Error::from_errno((number as i32).wrapping_neg())
    }

    /// `EUCLEAN`: the volume needs a check.
    pub(crate) fn corrupt() -> Error {
        error(c::EUCLEAN)
    }

    /// `ENAMETOOLONG`.
    pub(crate) fn name_too_long() -> Error {
        error(c::ENAMETOOLONG)
    }

    /// `ENOTEMPTY`.
    pub(crate) fn not_empty() -> Error {
        error(c::ENOTEMPTY)
    }

    /// `EOPNOTSUPP`.
    pub(crate) fn not_supported() -> Error {
        error(c::EOPNOTSUPP)
    }

    /// `ENODATA`.
    pub(crate) fn no_attribute() -> Error {
        error(c::ENODATA)
    }

    /// `ESTALE`.
    pub(crate) fn stale() -> Error {
        error(c::ESTALE)
    }

    /// `ESHUTDOWN`.
    pub(crate) fn shut_down() -> Error {
        error(c::ESHUTDOWN)
    }

    /// `EDEADLK`.
    pub(crate) fn deadlock() -> Error {
        error(c::EDEADLK)
    }
}

/// The bytes of a C string, without its terminator.
///
/// # Safety
///
/// `text` must be a terminated string that lasts, unchanged, throughout `'a`.
unsafe fn c_bytes<'a>(text: *const kernel::ffi::c_char) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    unsafe { core::slice::from_raw_parts(text, c::strlen(text)) }
}

/// Bytes in a page.
pub(crate) const PAGE_SIZE: u64 = 1 << c::PAGE_SHIFT;

/// A file position as the kernel's signed type.
fn loff(position: u64) -> c::loff_t {
    position.try_into().unwrap_or(c::loff_t::MAX)
}

/// A file position from the kernel, which never gives a file system a negative one.
fn position(offset: c::loff_t) -> u64 {
    offset.try_into().unwrap_or(0)
}

fn timespec(time: rext3_format::Timestamp) -> c::timespec64 {
    c::timespec64 {
        tv_sec: time.seconds,
        tv_nsec: time.nanoseconds as isize,
    }
}

/// What a callback that returns 0 or a negative error number makes of `result`.
fn status(result: kernel::error::Result) -> kernel::ffi::c_int {
    result.map_or_else(|error| error.to_errno(), |()| 0)
}

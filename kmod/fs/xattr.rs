//! Extended attributes.

use kernel::prelude::*;
use rext3_format::xattr::Name;
use rext3_volume::credits;

use super::{Inode, Locked};
use crate::sys::{errno, XattrChange};

pub(super) fn get(inode: &Inode, name: Name<'_>, buffer: &mut [u8]) -> Result<Option<usize>> {
    inode.inspect(|metadata, file| file.get_xattr(metadata, name, buffer))
}

pub(super) fn list(inode: &Inode, mut visit: impl FnMut(Name<'_>)) -> Result {
    inode.inspect(|metadata, file| file.list_xattrs(metadata, |name, _| visit(name)))
}

pub(super) fn set(inode: &Locked, change: &XattrChange<'_>) -> Result {
    let sb = inode.superblock();
    if !sb.allows_xattrs {
        return Err(errno::not_supported());
    }
    if let Some(must_exist) = change.must_exist {
        match (must_exist, get(inode, change.name, &mut [])?) {
            (true, None) => return Err(errno::no_attribute()),
            (false, Some(_)) => return Err(EEXIST),
            _ => {}
        }
    }
    let set = sb.change_with_space(credits::SET_XATTR, |txn| {
        inode.change_file(txn, |file| file.set_xattr(txn, change.name, change.value))?;
        if let Some(mode) = change.mode {
            inode.set_permissions(mode);
        }
        inode.update_ctime();
        Ok(inode.save(txn)?)
    });
    set.map_err(too_big_is_full)?;
    inode.sync_if_asked()
}

/// ext3 has one error for a full volume and for a full block of attributes.
pub(super) fn too_big_is_full(error: Error) -> Error {
    if error == EFBIG {
        ENOSPC
    } else {
        error
    }
}

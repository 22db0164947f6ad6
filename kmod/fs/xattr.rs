//! Extended attributes, and the flags of `chattr(1)`.

use kernel::prelude::*;
use rext3_format::xattr::Name;
use rext3_format::{InodeFlags, InodeTime, Timestamp};
use rext3_volume::{self as volume, cost, inodes};

use super::{Inode, Locked};
use crate::sys::{errno, Details, XattrChange};

/// The flags that a new regular file takes from its directory. A directory takes `DIRSYNC` too.
pub(super) const INHERITED: InodeFlags = InodeFlags::SYNC
    .with(InodeFlags::NODUMP)
    .with(InodeFlags::NOATIME);
const SETTABLE: InodeFlags = INHERITED
    .with(InodeFlags::IMMUTABLE)
    .with(InodeFlags::APPEND);

pub(super) fn get(inode: &Inode, name: Name<'_>, buffer: &mut [u8]) -> Result<Option<usize>> {
    inode.inspect(|metadata, file| file.attribute(metadata, name, buffer))
}

pub(super) fn list(inode: &Inode, mut visit: impl FnMut(Name<'_>)) -> Result {
    inode.inspect(|metadata, file| file.attributes(metadata, |name, _| visit(name)))
}

pub(super) fn set(inode: &Locked, change: &XattrChange<'_>) -> Result {
    let mount = inode.driver();
    if !mount.allows_xattrs {
        return Err(errno::not_supported());
    }
    if let Some(must_exist) = change.must_exist {
        match (must_exist, get(inode, change.name, &mut [])?) {
            (true, None) => return Err(errno::no_attribute()),
            (false, Some(_)) => return Err(EEXIST),
            _ => {}
        }
    }
    let set = mount.change_with_space(cost::SET_ATTRIBUTE, |txn| {
        inode.change_file(txn, |file| {
            file.set_attribute(txn, change.name, change.value)
        })?;
        if let Some(mode) = change.mode {
            inode.set_permissions(mode);
        }
        inode.mark_changed();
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

pub(super) fn details(inode: &Inode) -> Result<Details> {
    inode.driver().read(|metadata| {
        Ok(inodes::read(metadata, inode.number(), |stored| Details {
            flags: stored.flags(),
            created: Some(stored.time(InodeTime::Created))
                .filter(|time| *time != Timestamp::default()),
        })?)
    })
}

pub(super) fn set_flags(inode: &Locked, wanted: InodeFlags) -> Result {
    let settable = if inode.is_directory() {
        SETTABLE.with(InodeFlags::DIRSYNC)
    } else {
        SETTABLE
    };
    // chattr sends back the flags that it read, ours among them.
    let others = details(inode)?.flags.without(settable);
    if wanted.without(settable).without(others) != InodeFlags(0) {
        return Err(errno::not_supported());
    }
    let wanted = InodeFlags(wanted.0 & settable.0);
    inode.driver().change(cost::UPDATE_INODE, |txn| {
        let update = || -> volume::Result {
            inodes::update(txn, inode.number(), |stored| {
                stored.set_flags(stored.flags().without(settable).with(wanted))
            })?;
            inode.set_flags(wanted);
            inode.mark_changed();
            inode.save(txn)
        };
        Ok(update()?)
    })?;
    if wanted.contains(InodeFlags::IMMUTABLE) && !inode.is_directory() {
        // Writing the cache back makes each mapping fault again, and be refused.
        inode.wait_for_direct_io();
        inode.with_cache_frozen(|| inode.write_back(0..u64::MAX))?;
    }
    inode.sync_if_asked()
}

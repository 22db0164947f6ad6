//! The inode flags of `chattr(1)`.

use kernel::prelude::*;
use rext3_format::{InodeFlags, InodeTime, Timestamp};
use rext3_volume::{self as volume, credits, inodes};

use super::{Inode, Locked};
use crate::sys::{errno, Details};

/// The flags that a new regular file takes from its directory. A directory takes `DIRSYNC` too.
pub(super) const INHERITED: InodeFlags = InodeFlags::SYNC
    .with(InodeFlags::NODUMP)
    .with(InodeFlags::NOATIME);
const SETTABLE: InodeFlags = INHERITED
    .with(InodeFlags::IMMUTABLE)
    .with(InodeFlags::APPEND);

pub(super) fn details(inode: &Inode) -> Result<Details> {
    inode.superblock().read(|metadata| {
        Ok(inodes::read(metadata, inode.number(), |stored| Details {
            flags: stored.flags(),
            created: Some(stored.time(InodeTime::Created))
                .filter(|time| *time != Timestamp::default()),
        })?)
    })
}

pub(super) fn set(inode: &Locked, wanted: InodeFlags) -> Result {
    let settable = if inode.is_directory() {
        SETTABLE.with(InodeFlags::DIRSYNC)
    } else {
        SETTABLE
    };
    // chattr sends back the flags that it read, ours among them.
    let present = details(inode)?.flags;
    let others = present.without(settable);
    if wanted.without(settable).without(others) != InodeFlags(0) {
        return Err(errno::not_supported());
    }
    let wanted = InodeFlags(wanted.0 & settable.0);
    // The VFS asks for a capability only to set or lift the flag itself.
    if present.contains(InodeFlags::IMMUTABLE) && wanted.contains(InodeFlags::IMMUTABLE) {
        return if wanted.with(others) == present {
            Ok(())
        } else {
            Err(EPERM)
        };
    }
    inode.superblock().change(credits::UPDATE_INODE, |txn| {
        let update = || -> volume::Result {
            inodes::update(txn, inode.number(), |stored| {
                stored.set_flags(stored.flags().without(settable).with(wanted))
            })?;
            inode.set_flags(wanted);
            inode.update_ctime();
            inode.save(txn)
        };
        Ok(update()?)
    })?;
    if wanted.contains(InodeFlags::IMMUTABLE) && !inode.is_directory() {
        // Writing the cache back makes each mapping fault again, and be refused.
        inode.inode_dio_wait();
        inode.with_invalidate_lock(|| inode.write_back(0..u64::MAX))?;
    }
    inode.sync_if_asked()
}

//! `setattr`: changing a file's mode, owner, times and `i_size`.

use kernel::prelude::*;
use rext3_format::FileType;
use rext3_volume::credits;

use super::truncate::truncate_orphan;
use super::{contents, Locked, Mount};
use crate::sys::Iattr;

pub(super) fn setattr(inode: &Locked, change: &Iattr<'_, Mount>) -> Result {
    let mount = inode.driver();
    let old_size = inode.i_size();
    if change.size().is_some() {
        inode.inode_dio_wait();
    }
    match change.size().filter(|size| *size != old_size) {
        None => mount.change(credits::UPDATE_INODE, |txn| {
            if change.size().is_some() {
                inode.update_mtime();
            }
            change.apply();
            Ok(inode.save(txn)?)
        })?,
        Some(_) if inode.file_type() != Some(FileType::Regular) => return Err(EINVAL),
        Some(size) if size > old_size => {
            contents::clear_tail(inode)?;
            mount.change(credits::UPDATE_INODE, |txn| {
                inode.update_mtime();
                change.apply();
                Ok(inode.save_i_size(txn, size)?)
            })?;
            inode.pagecache_isize_extended(old_size..size);
        }
        Some(size) => inode.with_invalidate_lock(|| {
            mount.change(credits::ORPHAN, |txn| {
                mount.orphans.add(txn, inode.number())?;
                // Under the handle, so that no other commit can start before the size is set.
                inode.begin_ordered_truncate(size);
                inode.update_mtime();
                change.apply();
                Ok(inode.save_i_size(txn, size)?)
            })?;
            truncate_orphan(inode)
        })?,
    }
    inode.sync_if_asked()
}

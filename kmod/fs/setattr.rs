//! `setattr`: changing a file's mode, owner, times and `i_size`.

use kernel::prelude::*;
use rext3_format::FileType;
use rext3_volume::credits;

use super::truncate::truncate_orphan;
use super::{contents, Locked, SbInfo};
use crate::sys::Iattr;

pub(super) fn setattr(inode: &Locked, change: &Iattr<'_, SbInfo>) -> Result {
    let sb = inode.superblock();
    let old_size = inode.i_size();
    if change.size().is_some() {
        inode.inode_dio_wait();
    }
    match change.size().filter(|size| *size != old_size) {
        None => sb.change(credits::UPDATE_INODE, |txn| {
            if change.size().is_some() {
                inode.update_mtime();
            }
            change.apply();
            Ok(inode.save(txn)?)
        })?,
        Some(_) if inode.file_type() != Some(FileType::Regular) => return Err(EINVAL),
        Some(size) if size > old_size => {
            contents::clear_tail(inode)?;
            inode.without_write_faults(|| {
                sb.change(credits::UPDATE_INODE, |txn| {
                    inode.update_mtime();
                    change.apply();
                    Ok(inode.save_i_size(txn, size)?)
                })
            })?;
        }
        Some(size) => inode.with_invalidate_lock(|| {
            sb.change(credits::ORPHAN, |txn| {
                sb.orphans.add(txn, inode.number())?;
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

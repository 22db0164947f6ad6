//! `setattr`: changing a file's mode, owner, times and `i_size`.

use kernel::prelude::*;
use rext3_format::FileType;
use rext3_volume::credits;

use super::{inline, truncate, Locked, SbInfo};
use crate::sys::Iattr;

pub(super) fn setattr(inode: &Locked, change: &Iattr<'_, SbInfo>) -> Result {
    let old_size = inode.i_size();
    if change.size().is_some() {
        inode.inode_dio_wait();
    }
    let apply = || {
        if change.size().is_some() {
            inode.update_mtime();
        }
        change.apply();
    };
    // Truncating to the same size frees the blocks that were allocated beyond it.
    let is_new = |size: &u64| *size != old_size || inode.has_extents();
    match change.size().filter(is_new) {
        None => inode.superblock().change(credits::UPDATE_INODE, |txn| {
            apply();
            Ok(inode.save(txn)?)
        })?,
        Some(_) if inode.file_type() != Some(FileType::Regular) => return Err(EINVAL),
        Some(size) if size > old_size.max(inode.max_size()) => return Err(EFBIG),
        Some(size) if inline::resize(inode, size, apply)? => {}
        Some(size) if size > old_size => truncate::grow(inode, size, apply)?,
        Some(size) => truncate::shrink(inode, size, apply)?,
    }
    if change.size() == Some(0) && old_size > 0 {
        inode.note_emptied();
    }
    inode.sync_if_asked()
}

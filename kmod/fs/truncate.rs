//! Setting a file's size, and deleting it.
//!
//! Freeing a large file takes many transactions. The file is on the orphan list from the one that
//! sets its new size to the one that frees its last block, so the next mount can finish the job.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::FileBlock;
use rext3_volume::{credits, Progress};

use super::metadata::Txn;
use super::{contents, delayed, Locked};
use crate::sys::task;

/// Raises the size over a hole, in one transaction with the changes that `apply` makes.
pub(super) fn grow(inode: &Locked, size: u64, apply: impl FnOnce()) -> Result {
    delayed::write_up_to(inode, size)?;
    contents::clear_tail(inode)?;
    inode.without_write_faults(|| {
        inode.superblock().change(credits::UPDATE_INODE, |txn| {
            apply();
            Ok(inode.save_i_size(txn, size)?)
        })
    })
}

/// Lowers the size, in one transaction with the changes that `apply` makes, and frees what lies
/// beyond it.
pub(super) fn shrink(inode: &Locked, size: u64, apply: impl FnOnce()) -> Result {
    let sb = inode.superblock();
    delayed::write_up_to(inode, size)?;
    inode.with_invalidate_lock(|| {
        sb.change(credits::ORPHAN, |txn| {
            sb.orphans.add(txn, inode.number())?;
            // Under the handle, so that no other commit can start before the size is set.
            inode.begin_ordered_truncate(size);
            apply();
            Ok(inode.save_i_size(txn, size)?)
        })?;
        truncate_orphan(inode)
    })
}

/// Drops all that an orphan has beyond its size, and takes it off the list if it still has a name.
pub(super) fn truncate_orphan(inode: &Locked) -> Result {
    let sb = inode.superblock();
    inode.truncate_pagecache();
    delayed::end_conversions(inode, 0..0);
    // The blocks that are left may never have been written, so the file must not grow over them.
    free_from(
        inode,
        FileBlock(inode.i_size().div_ceil(sb.geometry().block_size().into())),
    )
    .inspect_err(|error| sb.journal().abort(*error))?;
    // Nothing here depends on it, since growing clears the tail too; but the ext4 driver does, and
    // what was cut off should not linger. An unreadable block is no reason to keep the orphan.
    if !inode.is_inline() {
        let _ = contents::clear_tail(inode);
    }
    if inode.links() == 0 {
        return Ok(());
    }
    sb.change(credits::ORPHAN, |txn| {
        Ok(sb.orphans.remove(txn, inode.number())?)
    })
}

/// Frees an inode that has no links, and its blocks.
pub(super) fn delete(inode: &Locked) -> Result {
    let sb = inode.superblock();
    // Otherwise a damaged directory led to it, and its blocks may be another file's by now.
    if !sb.orphans.contains(inode.number()) {
        return Ok(());
    }
    let step = |txn: &Txn<'_>| {
        let progress = inode.change_file(txn, |file| file.truncate(txn, FileBlock(0)))?;
        if progress == Progress::Done {
            sb.orphans.remove(txn, inode.number())?;
            inode.change_file(txn, |file| file.release(txn, task::now() as u32))?;
        }
        Ok(progress)
    };
    while sb.change(
        credits::TRUNCATE.and(credits::ORPHAN).and(credits::RELEASE),
        step,
    )? == Progress::More
    {}
    Ok(())
}

fn free_from(inode: &Locked, keep: FileBlock) -> Result {
    free(inode, keep..FileBlock(u64::MAX))
}

/// A hole in the middle of an extent may need a block for the tree.
pub(super) fn free(inode: &Locked, blocks: Range<FileBlock>) -> Result {
    let step =
        |txn: &Txn<'_>| Ok(inode.change_file(txn, |file| file.punch_hole(txn, blocks.clone()))?);
    while inode
        .superblock()
        .change_with_space(credits::TRUNCATE, step)?
        == Progress::More
    {}
    Ok(())
}

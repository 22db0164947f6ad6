//! Freeing a file's blocks: truncating it, punching holes in it, and deleting it.
//!
//! Freeing a large file takes many transactions. The file is on the orphan list from the one that
//! sets its new size to the one that frees its last block, so the next mount can finish the job.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::FileBlock;
use rext3_volume::{credits, Progress};

use super::metadata::Txn;
use super::{contents, Locked};
use crate::sys::task;

/// A crash can leave part of the hole punched, so this needs no orphan.
pub(super) fn punch_hole(inode: &Locked, bytes: Range<u64>) -> Result {
    let geometry = inode.superblock().geometry();
    let (block_size, shift) = (u64::from(geometry.block_size()), geometry.block_shift());
    inode.superblock().check_takes_writes()?;
    if bytes.start >= inode.i_size() {
        return Ok(());
    }
    // A hole that reaches the end takes all of the last block.
    let end = if bytes.end < inode.i_size() {
        bytes.end
    } else {
        inode.i_size().next_multiple_of(block_size)
    };
    let whole = FileBlock(bytes.start.div_ceil(block_size))..FileBlock(end >> shift);
    let head_end = end.min(whole.start.0 << shift);
    let tail_start = head_end.max(whole.end.0 << shift);

    inode.inode_dio_wait();
    inode.with_invalidate_lock(|| {
        contents::clear(inode, bytes.start..head_end)?;
        contents::clear(inode, tail_start..end)?;
        // New blocks may be committed before they are freed, so their contents cannot be dropped;
        // and no write of a folio at either edge may be in flight to a block that is freed.
        inode.write_back(bytes.start..end)?;
        if head_end < tail_start {
            inode.truncate_pagecache_range(head_end..tail_start);
        }
        free(inode, whole)
    })?;
    inode.sync_if_asked()
}

/// Drops all that an orphan has beyond its size, and takes it off the list if it still has a name.
pub(super) fn truncate_orphan(inode: &Locked) -> Result {
    let sb = inode.superblock();
    inode.truncate_pagecache();
    // The blocks that are left may never have been written, so the file must not grow over them.
    free_from(
        inode,
        FileBlock(inode.i_size().div_ceil(sb.geometry().block_size().into())),
    )
    .inspect_err(|error| sb.journal().abort(*error))?;
    // Nothing here depends on it, since growing clears the tail too; but the ext4 driver does, and
    // what was cut off should not linger. An unreadable block is no reason to keep the orphan.
    let _ = contents::clear_tail(inode);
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

fn free(inode: &Locked, blocks: Range<FileBlock>) -> Result {
    let step =
        |txn: &Txn<'_>| Ok(inode.change_file(txn, |file| file.punch_hole(txn, blocks.clone()))?);
    while inode.superblock().change(credits::TRUNCATE, step)? == Progress::More {}
    Ok(())
}

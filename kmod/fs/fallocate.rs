//! `fallocate(2)`. A crash can leave part of a request done, so none needs an orphan.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::{to_u32, FileBlock};
use rext3_volume::credits;

use super::{contents, delayed, inline, truncate, Locked};
use crate::sys::{task, Fallocate};

pub(super) fn fallocate(inode: &Locked, bytes: Range<u64>, mode: Fallocate) -> Result {
    inode.superblock().check_takes_writes()?;
    inode.inode_dio_wait();
    match mode {
        Fallocate::PunchHole if inline::zero(inode, bytes.clone())? => {}
        Fallocate::PunchHole => empty(inode, bytes, truncate::free)?,
        Fallocate::Allocate { keeps_size } | Fallocate::ZeroRange { keeps_size } => {
            // First, so that a full volume leaves the contents as they were.
            allocate(inode, bytes.clone())?;
            if matches!(mode, Fallocate::ZeroRange { .. }) {
                empty(inode, bytes.clone(), mark_unwritten)?;
            }
            if !keeps_size && bytes.end > inode.i_size() {
                truncate::grow(inode, bytes.end, || ())?;
            }
        }
    }
    inode.sync_if_asked()
}

fn allocate(inode: &Locked, mut bytes: Range<u64>) -> Result {
    inline::move_out(inode)?;
    while !bytes.is_empty() {
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        bytes.start = delayed::preallocate(inode, bytes.clone())?.bytes.end;
    }
    Ok(())
}

/// Makes `bytes` zeros: in the cache where they are part of a block, and with `drop_blocks` where
/// they are whole ones.
fn empty(
    inode: &Locked,
    bytes: Range<u64>,
    drop_blocks: fn(&Locked, Range<FileBlock>) -> Result,
) -> Result {
    let (geometry, size) = (inode.superblock().geometry(), inode.i_size());
    let (block_size, shift) = (u64::from(geometry.block_size()), geometry.block_shift());
    // A range that reaches the end takes all of the last block. Only extents lie further on.
    let end = match size.next_multiple_of(block_size) {
        _ if bytes.end < size => bytes.end,
        last if inode.has_extents() => last.max(bytes.end >> shift << shift),
        last => last,
    };
    if bytes.start >= end {
        return Ok(());
    }
    let whole = FileBlock(bytes.start.div_ceil(block_size))..FileBlock(end >> shift);
    let head_end = end.min(whole.start.0 << shift);
    let tail_start = head_end.max(whole.end.0 << shift);

    inode.with_invalidate_lock(|| {
        contents::clear(inode, bytes.start..head_end.min(size))?;
        contents::clear(inode, tail_start..end)?;
        // New blocks may be committed before they are freed, so their contents cannot be dropped;
        // and no write of a folio at either edge may be in flight to a block that is freed.
        inode.write_back(bytes.start..end)?;
        if head_end < tail_start {
            inode.truncate_pagecache_range(head_end..tail_start);
        }
        drop_blocks(inode, whole)
    })
}

fn mark_unwritten(inode: &Locked, mut blocks: Range<FileBlock>) -> Result {
    let sb = inode.superblock();
    while !blocks.is_empty() {
        let (first, count) = (blocks.start, to_u32(blocks.end.since(blocks.start)));
        let done = sb.change_with_space(credits::EDIT_EXTENT, |txn| {
            Ok(inode.change_file(txn, |file| file.mark_unwritten(txn, first, count))?)
        })?;
        blocks.start = first.plus(done.into());
    }
    Ok(())
}

//! Giving blocks to a file that has a block map.
//!
//! A block map cannot mark a block as "allocated but not written". So whatever gives a file blocks
//! also, under the same handle, dirties the folio that holds their contents and has the commit wait
//! for it. A commit locks those folios, so a handle starts before one is locked.

use core::ops::Range;

use kernel::prelude::*;
use rext3_volume::{self as volume, credits, Store};

use super::contents::{blocks_of, bytes_of, locate};
use super::error::Outcome;
use super::metadata::{failed, Txn};
use super::{Inode, Locked, SbInfo};
use crate::sys::{Folio, LockedFolio, Source, Storage};

/// Gives storage to the start of `bytes`, which lie in a locked folio, unless it has some. Returns
/// where that storage ends. The caller must dirty the folio before it drops the handle.
fn allocate(txn: &Txn<'_>, inode: &Inode, bytes: Range<u64>) -> volume::Result<u64> {
    let (first, count) = blocks_of(txn.geometry(), &bytes);
    inode.note_new_contents(txn.handle.tid());
    let run = inode.change_file(txn, |file| file.allocate(txn, first, count))?;
    let stored = bytes_of(txn.geometry(), first, run.short_len());
    order(txn, inode, stored.clone())?;
    Ok(stored.end)
}

/// Has the commit wait for `bytes`, unless the mount has `data=writeback`.
fn order(txn: &Txn<'_>, inode: &Inode, bytes: Range<u64>) -> volume::Result {
    if inode.superblock().settings.is_ordered() {
        txn.handle.order_data(inode, bytes).map_err(failed)?;
    }
    Ok(())
}

/// Writes into one folio, where the file has a hole or ends. Returns `false`, having done nothing,
/// if the folio must be read first, or has left the cache.
///
/// The bytes are copied before blocks are taken, so a short copy never leaves blocks to give back.
pub(super) fn extend(
    txn: &Txn<'_>,
    inode: &Locked,
    source: &mut Source<'_, SbInfo>,
    folio: &Folio<'_>,
    end: u64,
) -> Outcome<bool> {
    let start = source.position();
    let Some(folio) = folio.lock_for_write() else {
        return Ok(false);
    };
    // Stop where a hole does, so that bytes which get no storage can be made zeros again. Whole
    // blocks past the end of the file are zeros in any case.
    let mut end = end.min(folio.bytes().end);
    if start < inode.i_size() || start.trailing_zeros() < txn.geometry().block_shift() {
        end = end.min(locate(txn, inode, start..end)?.bytes.end);
    }
    source.copy_into(folio, end, |folio, copied_end| -> volume::Result<u64> {
        let stored_end = if copied_end > start {
            allocate(txn, inode, start..copied_end)
        } else {
            Ok(start)
        };
        let kept_end = stored_end.map_or(start, |stored_end| stored_end.min(copied_end));
        folio.zero(kept_end..copied_end);
        if stored_end? > start {
            folio.mark_dirty();
            // Under the folio's lock: writeback skips whatever lies past the size.
            if kept_end > inode.i_size() {
                inode.save_i_size(txn, kept_end)?;
            }
        }
        Ok(kept_end)
    })?;
    Ok(true)
}

/// Zeroes `bytes` of `folio`, and has the commit wait for their first block. Returns `false` if the
/// folio has left the cache.
pub(super) fn clear(inode: &Locked, folio: &Folio<'_>, bytes: Range<u64>) -> Result<bool> {
    inode.superblock().change(credits::NOTHING, |txn| {
        let Some(folio) = folio.lock() else {
            return Ok(false);
        };
        folio.wait_until_stable();
        folio.zero(bytes.clone());
        let first = locate(txn, inode, bytes.start..bytes.start.saturating_add(1))?;
        if first.storage.is_written() {
            inode.note_new_contents(txn.handle.tid());
            folio.mark_dirty();
            order(txn, inode, first.bytes)?;
        }
        Ok(true)
    })
}

/// Fills the holes of the folio that `lock` gives, a run at a time, and returns it locked.
pub(super) fn fill_holes<'a>(
    inode: &Inode,
    lock: impl Fn() -> Option<LockedFolio<'a>>,
) -> Result<Option<LockedFolio<'a>>> {
    let sb = inode.superblock();
    loop {
        let Some(locked) = lock() else {
            return Ok(None);
        };
        if sb
            .read(|metadata| Ok(first_hole(metadata, inode, &locked)?))?
            .is_none()
        {
            return Ok(Some(locked));
        }
        drop(locked);
        sb.change_with_space(credits::ALLOCATE, |txn| {
            if let Some(locked) = lock() {
                if let Some(hole) = first_hole(txn, inode, &locked)? {
                    // First, so that a direct read that sees the new blocks finds it to flush.
                    locked.mark_dirty();
                    allocate(txn, inode, hole)?;
                }
            }
            Ok(())
        })?;
    }
}

/// The first bytes of `folio` that lie within the file and have no storage.
fn first_hole(
    store: &impl Store,
    inode: &Inode,
    folio: &LockedFolio<'_>,
) -> volume::Result<Option<Range<u64>>> {
    let mut rest = folio.bytes().start..folio.bytes().end.min(inode.i_size());
    while !rest.is_empty() {
        let mapping = locate(store, inode, rest.clone())?;
        if mapping.storage == Storage::Hole {
            return Ok(Some(mapping.bytes));
        }
        rest.start = mapping.bytes.end;
    }
    Ok(None)
}

//! Giving blocks to a file that has extents.
//!
//! A write is promised blocks, writeback chooses them, and they stay unwritten until the disk has
//! their contents. Only then does the size on the disk grow over them. So no commit waits for such
//! a file, or locks its folios, and a handle may start while one is locked.

use core::ops::Range;

use kernel::prelude::*;
use rext3_volume::{credits, inodes, Extent, Store};

use super::contents::{blocks_of, bytes_of, clear_tail, locate, look_up};
use super::error::Outcome;
use super::metadata::Txn;
use super::{inline, truncate, Inode, Locked, SbInfo};
use crate::sys::{Folio, LockedFolio, Mapping, Source, Storage};

/// Writes into one folio, where the file has no written blocks or ends. Returns `false`, having
/// done nothing, if the folio must be read first, or has left the cache.
///
/// The bytes are copied first, so a short copy never leaves a promise to take back.
pub(super) fn extend(
    inode: &Locked,
    source: &mut Source<'_, SbInfo>,
    folio: &Folio<'_>,
    end: u64,
) -> Result<bool> {
    let start = source.position();
    let Some(folio) = folio.lock_for_write() else {
        return Ok(false);
    };
    // Bytes that get no storage must become zeros again, so a write into a hole stops with it.
    let (mut end, mut stored_end) = (end.min(folio.bytes().end), start);
    if start < inode.i_size() {
        let mapping = look_up(inode, start..end)?;
        end = end.min(mapping.bytes.end);
        if mapping.storage != Storage::Hole {
            stored_end = reserve(inode, start..end)?;
        }
    }
    source.copy_into(folio, end, |folio, copied_end| {
        let mut result = Ok(());
        while result.is_ok() && stored_end < copied_end {
            result = reserve(inode, stored_end..copied_end).map(|end| stored_end = end);
        }
        let kept_end = stored_end.min(copied_end);
        folio.zero(kept_end..copied_end);
        if kept_end == start {
            return result.map(|()| start);
        }
        folio.mark_dirty();
        // Under the folio's lock: writeback skips whatever lies past the size.
        if kept_end > inode.i_size() {
            inode.set_i_size(kept_end);
        }
        Ok(kept_end)
    })?;
    Ok(true)
}

/// Sees to it that writeback will have room for all of `folio` that lies in the file.
pub(super) fn fill_holes<'a>(inode: &Inode, folio: LockedFolio<'a>) -> Result<LockedFolio<'a>> {
    let mut rest = folio.bytes().start..folio.bytes().end.min(inode.i_size());
    while !rest.is_empty() {
        rest.start = reserve(inode, rest.clone())?;
    }
    Ok(folio)
}

/// Sees to it that writeback will have room for the start of `bytes`, which lie in a locked folio.
/// Returns where that room ends.
fn reserve(inode: &Inode, bytes: Range<u64>) -> Result<u64> {
    let sb = inode.superblock();
    let (first, count) = blocks_of(sb.geometry(), &bytes);
    loop {
        let reserved = sb.read(|metadata| {
            Ok(inode.change_in_memory(|file| {
                Ok(match file.map_blocks(metadata, first, count)? {
                    Extent::Hole(len) => file.delay(metadata.volume(), first, len).then_some(len),
                    Extent::Unwritten(run) => {
                        file.expect_conversion(metadata.volume(), first, run.short_len())?;
                        Some(run.short_len())
                    }
                    extent => Some(extent.blocks()),
                })
            })?)
        })?;
        if let Some(len) = reserved {
            return Ok(bytes_of(sb.geometry(), first, len).end);
        }
        sb.change_under_folio(credits::ALLOCATE, |txn| allocate(txn, inode, &bytes))?;
    }
}

/// Takes a step towards giving the start of `bytes` unwritten blocks, unless it has some.
fn allocate(txn: &Txn<'_>, inode: &Inode, bytes: &Range<u64>) -> Outcome<Mapping> {
    let (first, count) = blocks_of(txn.geometry(), bytes);
    inode.change_file(txn, |file| file.preallocate(txn, first, count))?;
    Ok(locate(txn, inode, bytes.clone())?)
}

/// Where the start of `bytes` lies, once it has blocks. No folio may be locked.
pub(super) fn preallocate(inode: &Inode, bytes: Range<u64>) -> Result<Mapping> {
    let sb = inode.superblock();
    let mut mapping = look_up(inode, bytes.clone())?;
    while matches!(mapping.storage, Storage::Hole | Storage::Delayed) {
        mapping = sb.change_with_space(credits::ALLOCATE, |txn| allocate(txn, inode, &bytes))?;
    }
    Ok(mapping)
}

/// Where writeback is to put the start of `bytes`, which lie in a locked folio.
pub(super) fn place(inode: &Inode, bytes: Range<u64>) -> Result<Mapping> {
    let sb = inode.superblock();
    let mut mapping = look_up(inode, bytes.clone())?;
    while mapping.storage == Storage::Delayed {
        let placed = sb.change_under_folio(credits::ALLOCATE, |txn| allocate(txn, inode, &bytes));
        mapping = placed.map_err(as_lost)?;
    }
    Ok(mapping)
}

/// A write that had been accepted is not refused by a volume that has stopped, but lost.
fn as_lost(error: Error) -> Error {
    if error == EROFS {
        EIO
    } else {
        error
    }
}

pub(super) fn end_writeback(inode: &Inode, bytes: Range<u64>) -> Result {
    // The file may be in the middle of a truncation.
    mark_written(inode, bytes.clone(), || inode.i_size())
        .inspect_err(|_| inode.note_dropped_folio())?;
    end_conversions(inode, bytes);
    Ok(())
}

/// Gives back what was promised for marking blocks as written, unless more than `done` is to come.
pub(super) fn end_conversions(inode: &Inode, done: Range<u64>) {
    if inode.has_extents() && !inode.has_writes_beside(done) {
        let _ = inode.change_in_memory(|file| {
            file.end_conversions(inode.superblock().volume());
            Ok(())
        });
    }
}

pub(super) fn begin_direct_write(inode: &Locked, start: u64) -> Result {
    inline::move_out(inode)?;
    if start > inode.i_size() {
        clear_tail(inode)?;
    }
    Ok(())
}

pub(super) fn end_direct_write(inode: &Inode, bytes: Range<u64>) -> Result {
    mark_written(inode, bytes, || u64::MAX)
}

/// Frees what a direct write of `bytes` took past the end, before it found the volume full.
pub(super) fn undo_direct_write(inode: &Locked, bytes: Range<u64>) -> Result {
    let size = u64::from(inode.superblock().geometry().block_size());
    let start = bytes.start.max(inode.i_size()).next_multiple_of(size);
    let (first, count) = blocks_of(inode.superblock().geometry(), &(start..bytes.end));
    truncate::free(inode, first..first.plus(count.into()))
}

/// Records that the disk has `bytes`. Each step also raises the size on the disk over its blocks, as
/// far as `limit` allows when asked under the map lock.
fn mark_written(inode: &Inode, mut bytes: Range<u64>, limit: impl Fn() -> u64) -> Result {
    let sb = inode.superblock();
    while !bytes.is_empty() {
        let mapping = look_up(inode, bytes.clone())?;
        let end = mapping.bytes.end.min(bytes.end);
        if mapping.storage.is_written() && end.min(limit()) <= inode.i_disksize() {
            bytes.start = end;
            continue;
        }
        let (first, count) = blocks_of(sb.geometry(), &bytes);
        let step = |txn: &Txn<'_>| {
            Ok(inode.change_file(txn, |file| {
                let done = file.mark_written(txn, first, count)?;
                let end = bytes_of(txn.geometry(), first, done).end.min(bytes.end);
                let size = end.min(limit());
                if size > inode.i_disksize() {
                    inode.set_i_disksize(txn, size);
                    inodes::update(txn, inode.number(), |stored| stored.set_i_size(size))?;
                }
                Ok(end)
            })?)
        };
        bytes.start = sb
            .change_under_folio(credits::EDIT_EXTENT, step)
            .map_err(as_lost)?;
    }
    Ok(())
}

/// Zeroes `bytes` of `folio`, and has writeback do so in their first block. Returns `false` if the
/// folio has left the cache.
pub(super) fn clear(inode: &Locked, folio: &Folio<'_>, bytes: Range<u64>) -> Result<bool> {
    inode.superblock().check_takes_writes()?;
    let Some(folio) = folio.lock() else {
        return Ok(false);
    };
    // A write in flight would make an unwritten block a written one, with the old bytes.
    folio.wait_for_writeback();
    let first = look_up(inode, bytes.clone())?;
    folio.zero(bytes);
    if first.storage.is_written() {
        folio.mark_dirty();
    }
    Ok(true)
}

/// Writes a file that is about to take another's place, so that a crash leaves one of them whole.
pub(super) fn write_out(inode: &Inode) -> Result {
    if inode.has_extents() {
        inode.write_back(0..u64::MAX)?;
    }
    Ok(())
}

/// Writes what lies between the size on the disk and `size`, before that becomes the size on the
/// disk. A crash would show zeros there.
pub(super) fn write_up_to(inode: &Locked, size: u64) -> Result {
    let pending = inode.i_disksize()..size.min(inode.i_size());
    if !pending.is_empty() {
        inode.write_back(pending)?;
    }
    Ok(())
}

/// Gives back what an inode that leaves the cache is still promised, as after a failed writeback.
pub(super) fn cancel(inode: &Locked) {
    if inode.has_extents() {
        let _ = inode.change_in_memory(|file| {
            file.cancel_delayed(inode.superblock().volume());
            Ok(())
        });
    }
}

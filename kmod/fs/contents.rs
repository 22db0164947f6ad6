//! A regular file's contents: where they lie, and writing them.
//!
//! A block map cannot mark a block as "allocated but not written". So whatever gives a file blocks
//! also, under the same handle, dirties the folio that holds their contents and has the commit wait
//! for it. iomap's own write loop faults and throttles between those steps, which a task with a
//! handle must not do; it is used only to overwrite, which needs no handle.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::{FileBlock, Geometry};
use rext3_volume::{self as volume, credits, Extent, Store};

use super::error::Outcome;
use super::metadata::{failed, Txn};
use super::{Inode, Locked, SbInfo};
use crate::sys::{Folio, LockedFolio, MapFor, Mapping, Source, MAX_FOLIO_SIZE, PAGE_SIZE};

/// The first of the blocks that `bytes` touch, and how many there are.
fn blocks_of(geometry: &Geometry, bytes: &Range<u64>) -> (FileBlock, u32) {
    let first = FileBlock(bytes.start >> geometry.block_shift());
    let end = FileBlock(bytes.end.div_ceil(geometry.block_size().into()));
    (first, end.since(first).try_into().unwrap_or(u32::MAX))
}

/// The bytes of `count` blocks from `first`.
fn bytes_of(geometry: &Geometry, first: FileBlock, count: u32) -> Range<u64> {
    first.0 << geometry.block_shift()..first.plus(count.into()).0 << geometry.block_shift()
}

/// Where the start of `bytes` lies, unless an abort bars using that for `purpose`.
pub(super) fn map(inode: &Inode, bytes: Range<u64>, purpose: MapFor) -> Result<Mapping> {
    let sb = inode.superblock();
    let found = sb.read(|metadata| Ok(locate(metadata, inode, bytes)?));
    // After the look, so that an answer is one from before the abort.
    let is_barred = match purpose {
        MapFor::Read => inode.has_lost_contents(),
        MapFor::Write | MapFor::Writeback => sb.journal().is_aborted(),
    };
    let found = found.and_then(|mapping| if is_barred { Err(EIO) } else { Ok(mapping) });
    if let (Err(error), MapFor::Writeback) = (&found, purpose) {
        inode.note_dropped_folio();
        // The commit would find the folio clean, and give the file blocks that were never written.
        if sb.settings.is_ordered()
            && inode.has_uncommitted_contents()
            && !sb.journal().is_aborted()
        {
            sb.journal().abort(*error);
        }
    }
    found
}

fn locate(store: &impl Store, inode: &Inode, bytes: Range<u64>) -> volume::Result<Mapping> {
    let geometry = store.geometry();
    let (first, count) = blocks_of(geometry, &bytes);
    let extent = match inode.with_file(|file| file.map_blocks(store, first, count)) {
        // The last folio of the largest file reaches past what a map can address.
        Err(volume::Error::TooBig) => Extent::Hole(count),
        extent => extent?,
    };
    let address = match extent {
        Extent::Mapped(run) => Some(geometry.byte_offset(run.start)),
        Extent::Hole(_) => None,
    };
    Ok(Mapping {
        bytes: bytes_of(geometry, first, extent.blocks()),
        address,
    })
}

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

pub(super) fn write(inode: &Locked, source: &mut Source<'_, SbInfo>) -> Result {
    let (start, size) = (source.position(), inode.i_size());
    let end = start.saturating_add(source.remaining());
    if start < size {
        let mapping = map(inode, start..end.min(size), MapFor::Write)?;
        if mapping.address.is_some() {
            return source.overwrite(mapping.bytes.end.min(size).saturating_sub(start));
        }
    }
    if start > size {
        clear_tail(inode)?;
    }

    let end = end.min((start | (MAX_FOLIO_SIZE - 1)).saturating_add(1));
    // Holding the folio that has been read keeps it from being reclaimed before the next try.
    let mut _read = None;
    loop {
        source.prepare(end.saturating_sub(start))?;
        let folio = inode.grab_folio(start..end)?;
        let attempt = |txn: &Txn<'_>| extend(txn, inode, source, &folio, end);
        let change = || {
            inode
                .superblock()
                .change_with_space(credits::ALLOCATE, attempt)
        };
        let is_written = if start > size {
            inode.without_write_faults(change)
        } else {
            change()
        };
        if is_written? {
            break;
        }
        _read = Some(inode.read_folio(start)?);
    }
    Ok(())
}

/// Writes into one folio, where the file has a hole or ends. Returns `false`, having done nothing,
/// if the folio must be read first, or has left the cache.
///
/// The bytes are copied before blocks are taken, so a short copy never leaves blocks to give back.
fn extend(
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

/// Zeroes the rest of the file's last page, in the cache and on the disk.
///
/// A write through a mapping can leave bytes there, and so can an append whose new size a crash
/// undid. They must not appear when the file grows over them.
pub(super) fn clear_tail(inode: &Locked) -> Result {
    let size = inode.i_size();
    clear(inode, size..size.next_multiple_of(PAGE_SIZE))
}

/// Zeroes `bytes`, which lie in one page, in the cache; and on the disk, in their first block.
pub(super) fn clear(inode: &Locked, bytes: Range<u64>) -> Result {
    let mut is_cleared = bytes.is_empty();
    while !is_cleared {
        let folio = inode.read_folio(bytes.start)?;
        is_cleared = inode.superblock().change(credits::NOTHING, |txn| {
            let Some(folio) = folio.lock() else {
                return Ok(false);
            };
            folio.wait_until_stable();
            folio.zero(bytes.clone());
            let first = locate(txn, inode, bytes.start..bytes.start.saturating_add(1))?;
            if first.address.is_some() {
                inode.note_new_contents(txn.handle.tid());
                folio.mark_dirty();
                order(txn, inode, first.bytes)?;
            }
            Ok(true)
        })?;
    }
    Ok(())
}

/// Fills the holes of `folio`, a run at a time: a handle must start before a folio is locked. No
/// further fault need come for its other pages, and writeback would skip what was stored in a hole.
pub(super) fn page_mkwrite<'a>(
    inode: &'a Inode,
    folio: &Folio<'a>,
    start: u64,
) -> Result<Option<LockedFolio<'a>>> {
    let sb = inode.superblock();
    sb.check_takes_writes()?;
    inode.check_mutable()?;
    let lock = || {
        folio
            .lock()
            .filter(|locked| locked.bytes().contains(&start) && start < inode.i_size())
    };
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
        if mapping.address.is_none() {
            return Ok(Some(mapping.bytes));
        }
        rest.start = mapping.bytes.end;
    }
    Ok(None)
}

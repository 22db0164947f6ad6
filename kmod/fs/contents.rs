//! A regular file's contents: where they lie, and writing them.
//!
//! iomap's own write loop is used only to overwrite. It faults and throttles between finding a
//! block and dirtying its folio, and a hole's storage must be found with that folio locked.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::{FileBlock, Geometry};
use rext3_volume::{self as volume, credits, Extent, Store};

use super::metadata::Txn;
use super::{delayed, inline, ordered, Inode, Locked, SbInfo};
use crate::sys::{Folio, LockedFolio, MapFor, Mapping, Source, Storage, MAX_FOLIO_SIZE, PAGE_SIZE};

/// The first of the blocks that `bytes` touch, and how many there are.
pub(super) fn blocks_of(geometry: &Geometry, bytes: &Range<u64>) -> (FileBlock, u32) {
    let first = FileBlock(bytes.start >> geometry.block_shift());
    let end = FileBlock(bytes.end.div_ceil(geometry.block_size().into()));
    (first, end.since(first).try_into().unwrap_or(u32::MAX))
}

/// The bytes of `count` blocks from `first`.
pub(super) fn bytes_of(geometry: &Geometry, first: FileBlock, count: u32) -> Range<u64> {
    first.0 << geometry.block_shift()..first.plus(count.into()).0 << geometry.block_shift()
}

/// Where the start of `bytes` lies, unless an abort bars using that for `purpose`.
pub(super) fn map(inode: &Inode, bytes: Range<u64>, purpose: MapFor) -> Result<Mapping> {
    let sb = inode.superblock();
    let found = match purpose {
        MapFor::Writeback if inode.has_extents() => delayed::place(inode, bytes),
        MapFor::DirectWrite if inode.has_extents() => delayed::preallocate(inode, bytes),
        _ => look_up(inode, bytes),
    };
    // After the look, so that an answer is one from before the abort.
    let is_barred = match purpose {
        MapFor::Read => inode.has_lost_contents(),
        MapFor::Overwrite | MapFor::DirectWrite | MapFor::Writeback => sb.journal().is_aborted(),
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

/// Does [`locate`] outside any transaction.
pub(super) fn look_up(inode: &Inode, bytes: Range<u64>) -> Result<Mapping> {
    let sb = inode.superblock();
    sb.read(|metadata| Ok(locate(metadata, inode, bytes)?))
}

pub(super) fn locate(
    store: &impl Store,
    inode: &Inode,
    bytes: Range<u64>,
) -> volume::Result<Mapping> {
    let geometry = store.geometry();
    let (first, count) = blocks_of(geometry, &bytes);
    let extent = match inode.with_file(|file| file.map_blocks(store, first, count)) {
        // The last folio of the largest file reaches past what a map can address.
        Err(volume::Error::TooBig) => Extent::Hole(count),
        extent => extent?,
    };
    let storage = match extent {
        Extent::Hole(_) => Storage::Hole,
        Extent::Delayed(_) => Storage::Delayed,
        Extent::Unwritten(run) => Storage::Unwritten(geometry.byte_offset(run.start)),
        Extent::Mapped(run) => Storage::Written(geometry.byte_offset(run.start)),
        Extent::Inline => Storage::Inline,
    };
    Ok(Mapping {
        bytes: bytes_of(geometry, first, extent.blocks()),
        storage,
    })
}

pub(super) fn write(inode: &Locked, source: &mut Source<'_, SbInfo>) -> Result {
    if inline::write(inode, source)? {
        return Ok(());
    }
    let (sb, start, size) = (inode.superblock(), source.position(), inode.i_size());
    let end = start.saturating_add(source.remaining());
    if start < size {
        let mapping = map(inode, start..end.min(size), MapFor::Overwrite)?;
        if mapping.storage.is_written() {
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
        let mut extend = || {
            if inode.has_extents() {
                sb.with_promises_kept(|| delayed::extend(inode, source, &folio, end))
            } else {
                let attempt = |txn: &Txn<'_>| ordered::extend(txn, inode, source, &folio, end);
                sb.change_with_space(credits::ALLOCATE, attempt)
            }
        };
        let is_written = if start > size {
            inode.without_write_faults(extend)
        } else {
            extend()
        };
        if is_written? {
            break;
        }
        _read = Some(inode.read_folio(start)?);
    }
    Ok(())
}

/// Zeroes the rest of the file's last page: in the cache, and on the disk before any larger size
/// gets there.
///
/// A write through a mapping can leave bytes there, and so can an append whose new size a crash
/// undid. They must not appear when the file grows over them.
pub(super) fn clear_tail(inode: &Locked) -> Result {
    let tail = inode.i_size()..inode.i_size().next_multiple_of(PAGE_SIZE);
    if tail.is_empty() {
        return Ok(());
    }
    clear(inode, tail.clone())?;
    // No commit waits for the contents of a file with extents.
    if inode.has_extents() && look_up(inode, tail.clone())?.storage.is_written() {
        inode.write_back(tail)?;
    }
    Ok(())
}

/// Zeroes `bytes`, which lie in one page, in the cache; and has writeback do so in their first
/// block.
pub(super) fn clear(inode: &Locked, bytes: Range<u64>) -> Result {
    let mut is_cleared = bytes.is_empty();
    while !is_cleared {
        let folio = inode.read_folio(bytes.start)?;
        is_cleared = if inode.has_extents() {
            delayed::clear(inode, &folio, bytes.clone())?
        } else {
            ordered::clear(inode, &folio, bytes.clone())?
        };
    }
    Ok(())
}

/// Fills all the holes of `folio`. No further fault need come for its other pages, and writeback
/// would skip what was stored in a hole.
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
    inline::move_out(inode)?;
    if inode.has_extents() {
        sb.with_promises_kept(|| {
            lock()
                .map(|locked| delayed::fill_holes(inode, locked))
                .transpose()
        })
    } else {
        ordered::fill_holes(inode, lock)
    }
}

//! A regular file that lies in its inode.
//!
//! Each change goes straight to the inode, under the invalidate lock, so such a file has no dirty
//! folio. It moves out before it is written through a mapping or past the cache.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::to_usize;
use rext3_volume::{credits, File, Style};

use super::{Inode, Locked, SbInfo};
use crate::sys::Source;

/// How many bytes are read at a time.
const PIECE: usize = 256;

/// Shows `take` each piece of the file and its position, and returns `true`, if it is inline.
pub(super) fn read(inode: &Inode, mut take: impl FnMut(u64, &[u8])) -> Result<bool> {
    inode.inspect(|metadata, file| {
        if file.style() != Style::Inline {
            return Ok(false);
        }
        let size = stored_len(inode);
        for start in (0..size).step_by(PIECE) {
            let mut piece = [0; PIECE];
            file.read_inline(metadata, start, &mut piece)?;
            take(
                start as u64,
                piece.get(..size.saturating_sub(start)).unwrap_or(&piece),
            );
        }
        Ok(true)
    })
}

/// How many bytes of an inline file its inode can have. ext4 may give one a larger size.
fn stored_len(inode: &Inode) -> usize {
    let most = inode.superblock().geometry().inode_size();
    to_usize(inode.i_disksize().min(most.into()) as u32)
}

/// Takes some of `source`, and returns `true`, if the file then fits in its inode. Otherwise the
/// file is no longer inline.
pub(super) fn write(inode: &Locked, source: &mut Source<'_, SbInfo>) -> Result<bool> {
    let (start, len) = (source.position(), source.remaining());
    if may_fit(inode, start.saturating_add(len).max(inode.i_size())) {
        let mut buffer = KVec::from_elem(0, len as usize, GFP_KERNEL)?;
        let store = |new: &[u8]| {
            let size = start.saturating_add(new.len() as u64).max(inode.i_size());
            let patch = |bytes: &mut [u8]| {
                let place = bytes.iter_mut().skip(start as usize);
                place.zip(new).for_each(|(to, from)| *to = *from);
            };
            rewrite(inode, size, patch, || ())
        };
        if source.offer(&mut buffer, store)? {
            return Ok(true);
        }
    }
    move_out(inode).map(|()| false)
}

/// Gives an inline file a new `size`, with the changes that `apply` makes, and returns `true`, if it
/// then fits. Otherwise the file is no longer inline.
pub(super) fn resize(inode: &Locked, size: u64, apply: impl FnOnce()) -> Result<bool> {
    if inode.is_inline() && rewrite(inode, size, |_| (), apply)? {
        return Ok(true);
    }
    move_out(inode).map(|()| false)
}

/// Zeroes `range` of an inline file, and returns `true`. Otherwise the file is no longer inline.
pub(super) fn zero(inode: &Locked, range: Range<u64>) -> Result<bool> {
    let zero = |bytes: &mut [u8]| {
        let place = bytes.iter_mut().take(range.end as usize);
        place.skip(range.start as usize).for_each(|byte| *byte = 0);
    };
    if inode.is_inline() && rewrite(inode, inode.i_size(), zero, || ())? {
        return Ok(true);
    }
    move_out(inode).map(|()| false)
}

/// Whether the file is inline or empty, and an inode with no attributes has room for `size` bytes.
fn may_fit(inode: &Locked, size: u64) -> bool {
    let sb = inode.superblock();
    // An older file keeps its kind of map, which it could not go back to.
    let is_empty = |file: &File| {
        Ok(inode.i_size() == 0
            && inode.has_extents() == sb.has_extents()
            && file.may_become_inline()
            && file.delayed_blocks() == 0)
    };
    size <= File::most_inline(sb.geometry()) as u64
        && (inode.is_inline() || inode.with_file(is_empty) == Ok(true))
}

/// Stores `size` bytes of the file in its inode, as `edit` leaves them, and runs `apply` in the same
/// transaction. Returns `false`, having changed nothing, if they cannot go there.
fn rewrite(
    inode: &Locked,
    size: u64,
    edit: impl FnOnce(&mut [u8]),
    apply: impl FnOnce(),
) -> Result<bool> {
    inode.with_invalidate_lock(|| {
        // A write fault may have moved it out since the caller looked.
        if !may_fit(inode, size) {
            return Ok(false);
        }
        let mut bytes = KVec::from_elem(0, size as usize, GFP_KERNEL)?;
        let is_stored = inode.superblock().change(credits::UPDATE_INODE, |txn| {
            let is_stored = inode.change_file(txn, |file| {
                if file.style() == Style::Inline {
                    let kept = stored_len(inode).min(bytes.len());
                    file.read_inline(txn, 0, bytes.get_mut(..kept).unwrap_or_default())?;
                }
                edit(&mut bytes);
                let is_stored = file.store_inline(txn, &bytes)?;
                if is_stored {
                    inode.set_i_disksize(txn, size);
                }
                Ok(is_stored)
            })?;
            if is_stored {
                apply();
                inode.save(txn)?;
            }
            Ok(is_stored)
        })?;
        if is_stored {
            // Before the size, which readers of the cache go by.
            if let Some(folio) = inode.cached_folio(0) {
                folio.write(0, &bytes);
            }
            let shrinks = size < inode.i_size();
            inode.set_i_size(size);
            if shrinks {
                inode.truncate_pagecache();
            }
        }
        Ok(is_stored)
    })
}

/// Moves the file to a block, if it is inline. No folio may be locked.
///
/// The block is written before the transaction can commit, since `fsync` may have confirmed the
/// bytes that leave the inode.
pub(super) fn move_out(inode: &Inode) -> Result {
    if !inode.is_inline() {
        return Ok(());
    }
    let sb = inode.superblock();
    let mut block = KVec::from_elem(0, to_usize(sb.geometry().block_size()), GFP_KERNEL)?;
    sb.change_with_space(credits::ALLOCATE, |txn| {
        Ok(inode.change_file(txn, |file| match stored_len(inode) {
            _ if file.style() != Style::Inline => Ok(Ok(())),
            0 => file.store_inline(txn, &[]).map(|_| Ok(())),
            len => {
                file.read_inline(txn, 0, block.get_mut(..len).unwrap_or_default())?;
                // An abort frees, in memory, blocks that on the disk are still a file's.
                file.move_out(txn, |address| {
                    sb.check_not_aborted()?;
                    sb.device().write(address, &block)
                })
            }
        })?)
    })?
}

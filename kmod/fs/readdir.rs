//! Reading a directory's entries, in an order in which each keeps its position.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::hash::HashKind;
use rext3_format::{dir, to_usize, FileBlock, FileType, InodeNr};
use rext3_volume::{Corruption, Order};

use super::Inode;
use crate::sys::{task, DirContext};

/// The position of the first entry after `.` and `..`, in the order of hashes.
const AFTER_DOTS: u64 = 2;

pub(super) fn readdir(dir: &Inode, context: &mut DirContext<'_>) -> Result {
    // Entries are given out from a copy, since the reader's memory may fault.
    let mut copy = KVec::from_elem(
        0,
        to_usize(dir.superblock().geometry().block_size()),
        GFP_KERNEL,
    )?;
    match dir.inspect(|metadata, file| file.order(metadata))? {
        Order::Offset => list_by_offset(dir, context, &mut copy),
        Order::Hash(kind) => list_by_hash(dir, context, kind, &mut copy),
    }
}

fn read_block<'a>(
    dir: &Inode,
    block: FileBlock,
    copy: &'a mut [u8],
) -> Result<impl Iterator<Item = dir::Dirent<'a>>> {
    if task::fatal_signal_pending() {
        return Err(EINTR);
    }
    let body = dir.inspect(|metadata, file| file.read_dirents(metadata, block, copy))?;
    Ok(dir::dirents(body).flatten().filter(dir::Dirent::is_used))
}

/// A position is the byte offset of an entry, or of the place where one was.
fn list_by_offset(dir: &Inode, context: &mut DirContext<'_>, copy: &mut [u8]) -> Result {
    let shift = dir.superblock().geometry().block_shift();
    // An inline directory is shown as a whole block.
    while context.position() < dir.i_size().next_multiple_of(1 << shift) {
        let block = FileBlock(context.position() >> shift);
        for entry in read_block(dir, block, copy)? {
            let position = (block.0 << shift).saturating_add(entry.offset as u64);
            if position >= context.position()
                && !context.emit(position, entry.name, entry.inode, entry.file_type())
            {
                return Ok(());
            }
        }
        context.seek(block.plus(1).0 << shift);
    }
    Ok(())
}

/// An entry that waits its turn.
struct Pending {
    position: u64,
    major: u32,
    inode: InodeNr,
    file_type: Option<FileType>,
    /// Where its name lies among those of the others.
    name: Range<usize>,
}

/// A position is a name's 63-bit hash, or for a reader with 32-bit positions its top 31 bits.
fn list_by_hash(
    dir: &Inode,
    context: &mut DirContext<'_>,
    kind: HashKind,
    copy: &mut [u8],
) -> Result {
    if !list_dots(dir, context)? || context.position() >= context.end() {
        return Ok(());
    }
    let hasher = dir.superblock().volume().hasher();
    let spare_bits = context.end().leading_zeros();
    let position_of = |major: u32, minor: u32| {
        (((u64::from(major) << 32) | (u64::from(minor) << 1)) >> spare_bits).max(AFTER_DOTS)
    };
    let start = context.position();
    let mut next = Some(if start == AFTER_DOTS {
        0
    } else {
        ((start << spare_bits) >> 32) as u32 & !1
    });

    while let Some(lowest) = next {
        let (mut pending, mut names) = (KVec::new(), KVec::new());
        let mut leaves = dir.inspect(|metadata, file| file.leaves(metadata, lowest))?;
        loop {
            for entry in read_block(dir, leaves.block(), copy)?.filter(|entry| !entry.is_dot()) {
                let mut hash = hasher.hash(kind, entry.name);
                if kind == HashKind::Legacy {
                    // It has no minor hash, and names that share a position can be listed twice.
                    hash.minor = hasher.hash(HashKind::HalfMd4, entry.name).minor;
                }
                let position = position_of(hash.major, hash.minor);
                if hash.major >= lowest && position >= start {
                    let name = names.len()..names.len().saturating_add(entry.name.len());
                    let (inode, file_type) = (entry.inode, entry.file_type());
                    names.extend_from_slice(entry.name, GFP_KERNEL)?;
                    pending.push(
                        Pending {
                            position,
                            major: hash.major,
                            inode,
                            file_type,
                            name,
                        },
                        GFP_KERNEL,
                    )?;
                }
            }
            if !dir.inspect(|metadata, file| file.next_leaf(metadata, &mut leaves))? {
                break;
            }
        }
        next = leaves.bound();

        pending.sort_unstable_by_key(|entry| entry.position);
        for entry in pending
            .iter()
            .filter(|entry| next.is_none_or(|bound| entry.major < bound))
        {
            let name = names.get(entry.name.clone()).unwrap_or_default();
            if !context.emit(entry.position, name, entry.inode, entry.file_type) {
                return Ok(());
            }
        }
        // So that a failure in the next leaf does not have the last entry read again.
        context.seek(next.map_or(context.end(), |bound| position_of(bound, 0)));
    }
    Ok(())
}

/// Returns whether the reader has room for more.
fn list_dots(dir: &Inode, context: &mut DirContext<'_>) -> Result<bool> {
    for (position, name) in [(0, &b"."[..]), (1, b"..")] {
        if context.position() == position {
            let missing = Corruption::Dirent(dir.number());
            let inode = dir.inspect(|metadata, file| {
                Ok(file.find_dirent(metadata, name)?.ok_or(missing)?)
            })?;
            if !context.emit(position, name, inode, Some(FileType::Directory)) {
                return Ok(false);
            }
            context.seek(position.saturating_add(1));
        }
    }
    Ok(true)
}

//! Requests about the whole volume: its label, and discarding its free blocks.

use core::ops::Range;

use kernel::prelude::*;
use rext3_format::{BlockNr, BlockRange};
use rext3_volume::{blocks, credits, superblock};

use super::SuperBlock;
use crate::sys::{errno, task};

pub(super) fn label(sb: &SuperBlock) -> Result<[u8; 16]> {
    sb.read(|metadata| Ok(superblock::read(metadata, |superblock| superblock.label())?))
}

pub(super) fn set_label(sb: &SuperBlock, label: [u8; 16]) -> Result {
    sb.change(credits::UPDATE_SUPERBLOCK, |txn| {
        Ok(superblock::update(txn, |superblock| {
            superblock.set_label(label)
        })?)
    })?;
    // blkid does not read the journal.
    sb.journal().empty_then(|| Ok(()))
}

/// Discards the free runs of at least `least` bytes that lie in `bytes`. Returns how many bytes.
pub(super) fn trim(sb: &SuperBlock, bytes: Range<u64>, least: u64) -> Result<u64> {
    let (geometry, device) = (sb.geometry(), sb.device());
    let block_size = u64::from(geometry.block_size());
    let granule = device.discard_granule().ok_or_else(errno::not_supported)?;
    let least = u32::try_from(least.max(granule.into()).div_ceil(block_size)).unwrap_or(u32::MAX);
    let is_too_short = bytes.end.saturating_sub(bytes.start) < block_size;
    if bytes.start >= geometry.size_in_bytes()
        || is_too_short
        || least > geometry.blocks_per_group()
    {
        return Err(EINVAL);
    }
    let asked = BlockRange {
        start: BlockNr(bytes.start.div_ceil(block_size)),
        end: BlockNr(bytes.end >> geometry.block_shift()),
    };
    let mut rest = asked.intersect(geometry.blocks());

    let mut discarded = 0u64;
    while !rest.is_empty() {
        if task::fatal_signal_pending() {
            return Err(EINTR);
        }
        let mut result = Ok(());
        rest.start = sb.change(credits::NOTHING, |txn| {
            Ok(blocks::with_free_run(txn, rest, least, |run| {
                // An abort frees, in memory, blocks that on the disk are still a file's.
                result = sb.check_not_aborted().and_then(|()| device.discard(run));
                discarded = discarded.saturating_add(run.len());
            })?)
        })?;
        result?;
    }
    Ok(discarded << geometry.block_shift())
}

//! A batch of reads, on its way through the pipeline.
//!
//! A batch is one large read, or several small ones that share a buffer and are in flight together:
//! handing each from thread to thread alone would cost more than reading it from flash.

use std::ops::Range;

use rext3_device::Request;
use rext3_format::{BlockNr, BlockRange, GroupNr, to_index};

use crate::volume::{Table, Volume};

/// Bytes in the largest request, and in a batch.
pub(super) const MAX_REQUEST: usize = 1 << 20;
/// The most reads in a batch. Each may be a seek, and progress and cancelling wait for them all.
const MAX_READS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Table(GroupNr, Table),
    /// Blocks that say themselves what they are.
    Tagged,
    /// Part of the backup that starts at this block.
    Backup(BlockNr),
}

/// Blocks that can be checked without knowing what points to them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    pub(super) blocks: BlockRange,
    pub(super) kind: Kind,
}

#[derive(Debug, Default)]
pub(super) struct Plan {
    pub(super) blocks: BlockRange,
    pub(super) parts: Vec<Part>,
    /// Its share of the forecast.
    pub(super) work: u64,
}

/// One request to the device.
pub(super) struct Read {
    pub(super) plan: Plan,
    /// Its share of the batch's buffer.
    bytes: Range<usize>,
}

impl Read {
    /// Where `block` lies in the batch's buffer.
    #[inline]
    pub(super) fn place(&self, volume: &Volume, block: BlockNr) -> Range<usize> {
        let start =
            self.bytes.start + to_index(block.since(self.plan.blocks.start)) * volume.block_size();
        start..start + volume.block_size()
    }
}

pub(super) struct Batch<'a> {
    pub(super) reads: Vec<Read>,
    pub(super) buffer: &'a mut [u8],
}

impl<'a> Batch<'a> {
    /// Takes plans from `plan`, which is told how many bytes there is room for.
    pub(super) fn gather(
        volume: &Volume,
        buffer: &'a mut [u8],
        mut plan: impl FnMut(usize) -> Option<Plan>,
    ) -> Self {
        let (mut reads, mut used) = (Vec::new(), 0);
        // There must be room for another read as long as the mean of those so far.
        while reads.len() < MAX_READS && used + used / reads.len().max(1) <= buffer.len() {
            let Some(plan) = plan(buffer.len() - used) else {
                break;
            };
            let bytes = used..used + to_index(plan.blocks.len()) * volume.block_size();
            // Direct I/O may need each read to start on a page.
            used = bytes.end.next_multiple_of(4096);
            reads.push(Read { plan, bytes });
        }
        Self { reads, buffer }
    }

    /// Fills `batches`, whose reads may all be in flight together.
    pub(super) fn read_all(volume: &Volume, batches: &mut [Self]) {
        let mut requests = Vec::new();
        for batch in batches {
            let (mut rest, mut taken) = (&mut *batch.buffer, 0);
            for Read { plan, bytes } in &batch.reads {
                let (buffer, after) = rest[bytes.start - taken..].split_at_mut(bytes.len());
                (rest, taken) = (after, bytes.end);
                let offset = volume.geometry.byte_offset(plan.blocks.start);
                requests.push(Request { offset, buffer });
            }
        }
        volume.disk.read_all(&mut requests);
    }
}

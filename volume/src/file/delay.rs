//! Delayed allocation: blocks that a file has been promised, and will be given at writeback.
//!
//! A file has one run of them at a time, which is all that appending needs. So keeping them takes no
//! memory, and nothing can fail. A write elsewhere is given its blocks at once.

use core::ops::Range;

use rext3_format::ext4::extent::{Node, MAX_DEPTH, ROOT_CAPACITY};
use rext3_format::{to_u32, to_usize, BlockRange, FileBlock};

use super::{File, Style};
use crate::promises::Reach;
use crate::{blocks, AllocationRequest, Error, Result, Transaction, Volume};

/// A run of extents takes less than one block of the tree for each so many of them, even if
/// blocks have 1 KiB and are left half full.
const EXTENTS_PER_NODE: u32 = 32;

/// What writeback has yet to do to a file's map. The default is nothing.
#[derive(Debug, Default)]
pub(super) struct Delayed {
    pub(super) blocks: Range<FileBlock>,
    /// How many separate runs of unwritten blocks it will mark as written, and the last of them.
    conversions: u32,
    last_conversion: Range<FileBlock>,
    /// For the delayed blocks, and for the nodes that all this may need.
    promised: u32,
}

impl Delayed {
    pub(super) fn len(&self) -> u32 {
        to_u32(self.blocks.end.since(self.blocks.start))
    }
}

impl File {
    /// Has the volume promise `len` blocks for the hole at `first`. Returns whether it did. If not,
    /// [`Self::preallocate`] may still succeed.
    pub fn delay(&mut self, volume: &Volume, first: FileBlock, len: u32) -> bool {
        let (old, end) = (&self.delayed.blocks, first.plus(len.into()));
        let blocks = match old {
            _ if self.style != Style::Extents => return false,
            _ if old.is_empty() => first..end,
            _ if old.end == first => old.start..end,
            _ if old.start == end => first..old.end,
            _ => return false,
        };
        let len = to_u32(blocks.end.since(blocks.start));
        let is_promised = self.promise(volume, Reach::Available, len, self.delayed.conversions);
        if is_promised {
            self.delayed.blocks = blocks;
        }
        is_promised
    }

    /// Has the volume promise what it takes to mark `len` unwritten blocks at `first` as written,
    /// which may split a node. The promise stands until [`Self::end_conversions`].
    pub fn expect_conversion(&mut self, volume: &Volume, first: FileBlock, len: u32) -> Result {
        let (last, end) = (self.delayed.last_conversion.clone(), first.plus(len.into()));
        if !last.is_empty() && (last.start..=last.end).contains(&first) {
            self.delayed.last_conversion.end = end.max(last.end);
            return Ok(());
        }
        let conversions = self.delayed.conversions.saturating_add(1);
        if !self.promise(volume, Reach::HalfTreePool, self.delayed.len(), conversions) {
            return Err(Error::NoSpace);
        }
        (self.delayed.conversions, self.delayed.last_conversion) = (conversions, first..end);
        Ok(())
    }

    /// Notes that no write to an unwritten block is on its way any more.
    pub fn end_conversions(&mut self, volume: &Volume) {
        (self.delayed.conversions, self.delayed.last_conversion) = Default::default();
        self.trim_promise(volume);
    }

    /// How many blocks are delayed.
    pub fn delayed_blocks(&self) -> u32 {
        self.delayed.len()
    }

    /// Gives up every promise, since the file's cached contents will never be written.
    pub fn cancel_delayed(&mut self, volume: &Volume) {
        volume.end_promise(core::mem::take(&mut self.delayed).promised);
    }

    /// Takes `gone` from either end of the delayed blocks. Those in the middle stay, and are given
    /// unwritten blocks along with the rest.
    pub(super) fn undelay(&mut self, volume: &Volume, gone: Range<FileBlock>) {
        let blocks = &mut self.delayed.blocks;
        if gone.start <= blocks.start {
            blocks.start = blocks.start.max(gone.end).min(blocks.end);
        } else if gone.end >= blocks.end {
            blocks.end = blocks.end.min(gone.start);
        }
        self.trim_promise(volume);
    }

    /// Takes blocks that the file has been promised.
    pub(super) fn take_promised(
        &mut self,
        txn: &impl Transaction,
        request: AllocationRequest,
    ) -> Result<BlockRange> {
        let run = blocks::allocate_promised(txn, request, request.len)?;
        self.delayed.promised = self.delayed.promised.saturating_sub(run.short_len());
        Ok(run)
    }

    /// Undoes [`Self::take_promised`].
    pub(super) fn return_promised(&mut self, txn: &impl Transaction, run: BlockRange) -> Result {
        txn.volume().promise_anyway(run.short_len());
        self.delayed.promised = self.delayed.promised.saturating_add(run.short_len());
        blocks::free(txn, run)
    }

    /// Whether more is promised than the delayed blocks take, of which some are `just_taken`.
    pub(super) fn has_promised_node(&self, just_taken: u32) -> bool {
        self.delayed.promised > self.delayed.len().saturating_sub(just_taken)
    }

    /// Raises the promise to the [worst need](Self::worst_need), if that is within `reach`.
    fn promise(&mut self, volume: &Volume, reach: Reach, len: u32, conversions: u32) -> bool {
        let more = self
            .worst_need(len, conversions)
            .saturating_sub(self.delayed.promised);
        let is_promised = more == 0 || volume.promise(reach, more, more).is_some();
        if is_promised {
            self.delayed.promised = self.delayed.promised.saturating_add(more);
        }
        is_promised
    }

    fn trim_promise(&mut self, volume: &Volume) {
        let needed = self.worst_need(self.delayed.len(), self.delayed.conversions);
        volume.end_promise(self.delayed.promised.saturating_sub(needed));
        self.delayed.promised = self.delayed.promised.min(needed);
    }

    /// The most blocks that a run of `len` more can take, with its nodes: each may be an extent. A
    /// conversion adds two extents, and may split a leaf. The pool covers the rare splits above it.
    fn worst_need(&self, len: u32, conversions: u32) -> u32 {
        let root = Node(&self.root);
        let added = len.saturating_add(conversions.saturating_mul(2));
        if root.depth() == 0 && to_usize(added).saturating_add(root.count().into()) <= ROOT_CAPACITY
        {
            return len;
        }
        let nodes = match len {
            0 => 0,
            _ => (len / EXTENTS_PER_NODE).saturating_add(MAX_DEPTH.into()),
        };
        len.saturating_add(nodes).saturating_add(conversions)
    }
}

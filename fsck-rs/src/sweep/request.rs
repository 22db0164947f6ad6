//! One read, on its way through the pipeline.

use std::ops::Range;

use rext3_device::AlignedBuffer;
use rext3_format::{BlockNr, BlockRange, GroupNr};

use crate::finding::Table;
use crate::rules::block::Digest;
use crate::rules::inode::{self, Verdict};
use crate::volume::Volume;

/// Bytes in the largest request.
pub(super) const MAX_REQUEST: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Table(GroupNr, Table),
    /// Blocks that say themselves what they are.
    Tagged,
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
    /// How many of the blocks are not just a gap.
    pub(super) useful_blocks: u32,
}

pub(super) struct Request {
    pub(super) plan: Plan,
    pub(super) buffer: AlignedBuffer,
    /// One for each inode in the parts.
    pub(super) verdicts: Vec<Verdict>,
    /// One for each tagged block in the parts.
    pub(super) digests: Vec<Digest>,
}

impl Request {
    pub(super) fn new(plan: Plan, buffer: AlignedBuffer) -> Self {
        Self {
            plan,
            buffer,
            verdicts: Vec::new(),
            digests: Vec::new(),
        }
    }

    pub(super) fn read(mut self, volume: &Volume) -> Self {
        let (blocks, size) = (self.plan.blocks, volume.block_size());
        volume.disk.read(
            volume.geometry.byte_offset(blocks.start),
            &mut self.buffer[..blocks.len() as usize * size],
        );
        self
    }

    fn place(&self, volume: &Volume, block: BlockNr) -> Range<usize> {
        let start = block.since(self.plan.blocks.start) as usize * volume.block_size();
        start..start + volume.block_size()
    }

    pub(super) fn block(&self, volume: &Volume, block: BlockNr) -> &[u8] {
        &self.buffer[self.place(volume, block)]
    }

    /// Runs the rules that need only one block.
    pub(super) fn checked(mut self, volume: &Volume) -> Self {
        for part in &self.plan.parts {
            for block in part.blocks.iter() {
                let place = self.place(volume, block);
                let bytes = &mut self.buffer[place];
                match part.kind {
                    Kind::Table(group, Table::Inodes) => inode::check_table_block(
                        volume,
                        volume.first_inode_in(group, block),
                        bytes,
                        &mut self.verdicts,
                    ),
                    Kind::Table(..) => {}
                    Kind::Tagged => self.digests.push(Digest::of_tagged(volume, block, bytes)),
                }
            }
        }
        self
    }
}

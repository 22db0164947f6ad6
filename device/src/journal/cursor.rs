//! Reads the blocks of the log in order.

use std::io;

use rext3_format::{BlockNr, BlockRange};

use super::Journal;
use crate::{AlignedBuffer, BlockIo};

const READ_AHEAD: usize = 1 << 20;

/// Hands out the log's blocks in order, wrapping at its end, and goes round at most once.
pub(super) struct Cursor<'a> {
    journal: &'a Journal,
    device: &'a dyn BlockIo,
    index: u32,
    remaining: u32,
    buffer: AlignedBuffer,
    buffered: BlockRange,
    read_ahead: u64,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(journal: &'a Journal, device: &'a dyn BlockIo) -> io::Result<Self> {
        let superblock = &journal.superblock;
        let len = superblock.log_end() - superblock.first().0;
        Ok(Self {
            journal,
            device,
            index: superblock.start().0,
            remaining: if journal.is_empty() { 0 } else { len },
            buffer: AlignedBuffer::new(READ_AHEAD)?,
            buffered: BlockRange::default(),
            read_ahead: (READ_AHEAD / journal.block_size()) as u64,
        })
    }

    /// The next block's place, and its bytes if it can be read.
    pub(super) fn next(&mut self) -> Option<(BlockNr, Option<&[u8]>)> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (journal, size) = (self.journal, self.journal.block_size());
        let ahead = journal.from(self.index);
        self.index += 1;
        if self.index == journal.superblock.log_end() {
            self.index = journal.superblock.first().0;
        }
        if !self.buffered.contains(ahead.start) && !self.fill(ahead) {
            // Each further try at a bad sector takes seconds, so stop reading ahead.
            self.read_ahead = 1;
            if !self.fill(ahead) {
                return Some((ahead.start, None));
            }
        }
        let start = ahead.start.since(self.buffered.start) as usize * size;
        Some((ahead.start, Some(&self.buffer[start..][..size])))
    }

    fn fill(&mut self, ahead: BlockRange) -> bool {
        let (blocks, _) = ahead.split_at(self.read_ahead);
        let buffer = &mut self.buffer[..blocks.len() as usize * self.journal.block_size()];
        let was_read = self
            .device
            .read_at(self.journal.offset(blocks.start), buffer)
            .is_ok();
        self.buffered = if was_read {
            blocks
        } else {
            BlockRange::default()
        };
        was_read
    }
}

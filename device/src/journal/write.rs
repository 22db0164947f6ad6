//! Copies logged blocks to their places, in batches: block by block would be two seeks for each.

use std::io;

use rext3_format::BlockNr;

use super::scan::LoggedCopy;
use super::{Journal, Replay};
use crate::{AlignedBuffer, BlockIo};

/// How much of the log is read at once.
const BATCH: usize = 4 << 20;

impl Journal {
    /// Copies the logged blocks from `log`, the device that was scanned, to their places on `target`,
    /// and flushes. The log is left as it is, so this can be cut off and done again.
    /// [`Self::mark_empty`] comes next.
    pub fn write_back(
        &self,
        log: &dyn BlockIo,
        target: &dyn BlockIo,
        replay: &Replay,
    ) -> io::Result<()> {
        let size = self.block_size();
        let (mut logged, mut outgoing) = (AlignedBuffer::new(BATCH)?, AlignedBuffer::new(BATCH)?);
        let mut copies: Vec<(BlockNr, LoggedCopy)> = replay
            .copies
            .iter()
            .map(|(place, copy)| (*place, *copy))
            .collect();
        copies.sort_unstable_by_key(|(_, copy)| copy.source);
        let mut rest = &mut copies[..];
        while let Some(first) = rest.first().map(|(_, copy)| copy.source) {
            let start_of = |copy: &LoggedCopy| copy.source.since(first) as usize * size;
            let count = rest
                .partition_point(|(_, copy)| (copy.source.since(first) as usize) < BATCH / size);
            let batch;
            (batch, rest) = rest.split_at_mut(count);
            let end = start_of(&batch[count - 1].1) + size;
            // The bad sector may lie between the blocks that are needed.
            if log.read_at(self.offset(first), &mut logged[..end]).is_err() {
                for (_, copy) in &*batch {
                    log.read_at(
                        self.offset(copy.source),
                        &mut logged[start_of(copy)..][..size],
                    )
                    .map_err(unreadable)?;
                }
            }
            batch.sort_unstable_by_key(|(place, _)| *place);
            for run in batch.chunk_by(|(before, _), (after, _)| before.plus(1) == *after) {
                for ((_, copy), block) in run.iter().zip(outgoing.chunks_mut(size)) {
                    block.copy_from_slice(&logged[start_of(copy)..][..size]);
                    copy.unescape(block);
                }
                target.write_at(self.offset(run[0].0), &outgoing[..run.len() * size])?;
            }
        }
        target.flush()
    }
}

fn unreadable(cause: io::Error) -> io::Error {
    io::Error::new(
        cause.kind(),
        format!("a block of the journal did not read a second time ({cause})"),
    )
}

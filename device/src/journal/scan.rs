//! Reads the log once, from its start, and keeps the last committed copy of each block.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use rext3_format::journal::{self as format, LogBlock, LogFormat};
use rext3_format::{BlockNr, BlockRange};

use super::Journal;
use crate::{AlignedBuffer, BlockIo, crc32c};

const READ_AHEAD: usize = 1 << 20;
/// The checksum of version 1 is the big-endian CRC-32 with no final inversion.
static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
/// How a commit block announces that checksum: its kind and its length.
const CRC32_KIND: [u8; 2] = [1, 4];

/// Where the log holds a block.
#[derive(Clone, Copy, Debug)]
pub(super) struct LoggedCopy {
    pub(super) source: BlockNr,
    pub(super) escaped: bool,
}

/// What a journal has to replay.
#[derive(Debug, Default)]
pub struct Replay {
    pub(super) copies: BTreeMap<BlockNr, LoggedCopy>,
    pub(super) next_sequence: u32,
    transactions: u32,
    /// Blocks whose latest copy cannot be used.
    skipped: BTreeSet<u64>,
    cut_short: bool,
}

impl Replay {
    /// How many transactions were committed.
    pub fn transactions(&self) -> u32 {
        self.transactions
    }

    /// How many blocks they leave changed.
    pub fn blocks(&self) -> usize {
        self.copies.len()
    }

    /// Whether something that was committed is damaged, and cannot be replayed.
    pub fn is_incomplete(&self) -> bool {
        self.cut_short || !self.skipped.is_empty()
    }

    /// A revoke cancels the copies of its own transaction and of earlier ones.
    fn commit(&mut self, transaction: Transaction) {
        for (target, copy) in transaction.copies {
            if let Some(copy) = copy {
                self.copies.insert(BlockNr(target), copy);
                self.skipped.remove(&target);
            } else {
                self.skipped.insert(target);
            }
        }
        for target in transaction.revoked {
            self.skipped.remove(&target);
            self.copies.remove(&BlockNr(target));
        }
        self.transactions += 1;
    }
}

/// A transaction whose commit block has not been seen yet.
#[derive(Default)]
struct Transaction {
    /// `None` stands for a copy that is damaged or has an impossible target.
    copies: Vec<(u64, Option<LoggedCopy>)>,
    revoked: Vec<u64>,
    is_damaged: bool,
}

/// Hands out the log's blocks in order, wrapping at its end, and goes round at most once.
struct Cursor<'a> {
    journal: &'a Journal,
    device: &'a dyn BlockIo,
    index: u32,
    remaining: u32,
    buffer: AlignedBuffer,
    buffered: BlockRange,
    read_ahead: u32,
}

impl Cursor<'_> {
    /// The next block's place, and its bytes if it can be read.
    fn next(&mut self) -> Option<(BlockNr, Option<&[u8]>)> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (journal, size) = (self.journal, self.journal.block_size());
        let ahead = journal.from(self.index);
        self.index += 1;
        if self.index == journal.superblock.block_count().0 {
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
        let (blocks, _) = ahead.split_at(u64::from(self.read_ahead));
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

pub(super) fn scan(
    journal: &Journal,
    device: &dyn BlockIo,
    volume: BlockRange,
) -> io::Result<Replay> {
    let superblock = &journal.superblock;
    let log = LogFormat::of(superblock, crc32c);
    let has_v1_checksum = superblock.block_type().0 == format::SUPERBLOCK_V2
        && superblock.compat().0 & format::COMPAT_CHECKSUM_V1 != 0;
    let mut own: Vec<BlockRange> = journal.extents.iter().map(|(_, extent)| *extent).collect();
    own.sort_unstable();
    let may_write = |target: u64| {
        let block = BlockNr(target);
        let nearest = own.get(own.partition_point(|extent| extent.end <= block));
        volume.contains(block) && !nearest.is_some_and(|extent| extent.contains(block))
    };
    let mut cursor = Cursor {
        journal,
        device,
        index: superblock.start().0,
        remaining: if journal.is_empty() {
            0
        } else {
            superblock.block_count().0 - superblock.first().0
        },
        buffer: AlignedBuffer::new(READ_AHEAD)?,
        buffered: BlockRange::default(),
        read_ahead: (READ_AHEAD / journal.block_size()) as u32,
    };

    let mut replay = Replay::default();
    let (mut sequence, mut last_commit_time) = (superblock.sequence().0, 0);
    let (mut transaction, mut crc32) = (Transaction::default(), CRC32.digest());
    while let Some((_, block)) = cursor.next() {
        let Some(block) = block else {
            replay.cut_short = true;
            break;
        };
        let header = LogBlock(block);
        if header.magic().0 != format::MAGIC || header.sequence().0 != sequence {
            break;
        }
        match header.block_type().0 {
            format::DESCRIPTOR_BLOCK => {
                transaction.is_damaged |= !log.tail_csum_verify(block);
                if has_v1_checksum {
                    crc32.update(block);
                }
                for tag in log.tags(block).collect::<Vec<_>>() {
                    let Some((source, Some(data))) = cursor.next() else {
                        transaction.copies.push((tag.target, None));
                        continue;
                    };
                    if has_v1_checksum {
                        crc32.update(data);
                    }
                    let usable = may_write(tag.target) && log.tag_csum_verify(&tag, sequence, data);
                    let copy = usable.then_some(LoggedCopy {
                        source,
                        escaped: tag.escaped,
                    });
                    transaction.copies.push((tag.target, copy));
                }
            }
            format::REVOKE_BLOCK => match log.revoked(block) {
                Some(revoked) if log.tail_csum_verify(block) => transaction.revoked.extend(revoked),
                _ => transaction.is_damaged = true,
            },
            format::COMMIT_BLOCK => {
                let computed = std::mem::replace(&mut crc32, CRC32.digest()).finalize();
                let stored = (header.commit_checksum_kind(), header.commit_checksum().0);
                let v1_holds =
                    !has_v1_checksum || stored == (CRC32_KIND, computed) || stored == ([0; 2], 0);
                if transaction.is_damaged || !v1_holds || !log.commit_csum_verify(block) {
                    // An older time marks a leftover of an earlier journal. With asynchronous
                    // commits, a commit block may reach the disk without its transaction.
                    replay.cut_short = header.commit_time() >= last_commit_time
                        && !log.has(format::INCOMPAT_ASYNC_COMMIT);
                    break;
                }
                last_commit_time = header.commit_time();
                replay.commit(std::mem::take(&mut transaction));
                sequence = sequence.wrapping_add(1);
            }
            _ => break,
        }
    }
    // What is left in the log must never match a future transaction. Behind a damaged block
    // there may be as many more transactions as the log has blocks.
    let skip = if journal.is_empty() {
        0
    } else {
        superblock.block_count().0
    };
    replay.next_sequence = sequence.wrapping_add(skip);
    Ok(replay)
}

//! Reads the log once, from its start, and keeps the last committed copy of each block.
//!
//! A log has no end mark: it ends at the first block that is not the expected one. Damage looks the
//! same, so the scan goes on a little. JBD2 commits one transaction at a time, so a commit block
//! further on proves that what came before it had been committed too, and has since been damaged.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use rext3_format::journal::{self as format, BlockTag, LogBlock, LogFormat};
use rext3_format::{BlockNr, BlockRange};

use super::Journal;
use super::cursor::Cursor;
use crate::{BlockIo, crc32c};

/// The checksum of version 1 is the big-endian CRC-32 with no final inversion.
static CRC32: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);
/// How a commit block announces that checksum: its kind and its length.
const CRC32_KIND: [u8; 2] = [1, 4];
/// So many blocks of earlier transactions, left from the last time round, show where the log ends.
const ENOUGH_LEFTOVERS: u32 = 8;
/// In a journal that has not been round yet there are none, and the search ends after these bytes.
const LONGEST_SEARCH: usize = 256 << 20;

/// Where the log holds a block.
#[derive(Clone, Copy, Debug)]
pub(super) struct LoggedCopy {
    pub(super) source: BlockNr,
    escaped: bool,
}

impl LoggedCopy {
    /// Turns the `block` in the log into the one that was logged.
    pub(super) fn unescape(self, block: &mut [u8]) {
        if self.escaped {
            block[..4].copy_from_slice(&format::MAGIC.to_be_bytes());
        }
    }
}

/// What a journal has to replay.
#[derive(Debug, Default)]
pub struct Replay {
    pub(super) copies: BTreeMap<BlockNr, LoggedCopy>,
    pub(super) next_sequence: u32,
    /// The transaction after the last that will be replayed.
    pub(super) running: u32,
    transactions: u32,
    /// Blocks whose latest copy cannot be used.
    skipped: BTreeSet<BlockNr>,
    has_damaged_transaction: bool,
    abandoned: u32,
}

impl Replay {
    /// How many transactions will be replayed.
    pub fn transactions(&self) -> u32 {
        self.transactions
    }

    /// How many blocks they leave changed.
    pub fn blocks(&self) -> usize {
        self.copies.len()
    }

    /// Whether something that was committed is damaged, and cannot be replayed.
    pub fn is_incomplete(&self) -> bool {
        self.has_damaged_transaction || !self.skipped.is_empty()
    }

    /// How many committed transactions lie behind a damaged one and will not be replayed.
    pub fn abandoned_transactions(&self) -> u32 {
        self.abandoned
    }

    /// Gives up the blocks from `end` on, as damage.
    pub fn confine(&mut self, end: BlockNr) {
        self.skipped.extend(self.copies.split_off(&end).into_keys());
    }

    /// A revoke cancels the copies of its own transaction and of earlier ones.
    fn commit(&mut self, transaction: Transaction) {
        for (target, copy) in transaction.copies {
            if let Some(copy) = copy {
                self.copies.insert(target, copy);
                self.skipped.remove(&target);
            } else {
                self.skipped.insert(target);
            }
        }
        self.revoke(transaction.revoked);
        self.transactions += 1;
    }

    fn revoke(&mut self, targets: Vec<BlockNr>) {
        for target in targets {
            self.skipped.remove(&target);
            self.copies.remove(&target);
        }
    }
}

/// A transaction whose commit block has not been seen yet.
#[derive(Default)]
struct Transaction {
    /// `None` stands for a copy that is damaged or has an impossible target.
    copies: Vec<(BlockNr, Option<LoggedCopy>)>,
    revoked: Vec<BlockNr>,
    /// Whether a block that says what it holds is damaged or missing.
    is_damaged: bool,
}

struct Scanner {
    log: LogFormat,
    has_v1_checksum: bool,
    log_len: u32,
    /// The blocks that may be written: the first range, less the others, which are in order.
    targets: (BlockRange, Vec<BlockRange>),
    made_at: u64,
    has_only_metadata: bool,
    replay: Replay,
    sequence: u32,
    last_commit_time: u64,
    transaction: Transaction,
    crc32: crc::Digest<'static, u32>,
    /// The tags of the last descriptor whose blocks have yet to come, last first.
    tags: Vec<BlockTag>,
    /// Whether a transaction has been passed over, and the revokes of those that have.
    passed_over: Option<Vec<BlockNr>>,
    /// Blocks since the last of an expected transaction, and how many of them were leftovers.
    strangers: (usize, u32),
}

pub(super) fn scan(
    journal: &Journal,
    device: &dyn BlockIo,
    volume: BlockRange,
    made_at: u64,
    has_only_metadata: bool,
) -> io::Result<Replay> {
    let superblock = &journal.superblock;
    let mut own: Vec<BlockRange> = journal
        .extents
        .iter()
        .filter(|_| !journal.is_external)
        .map(|(_, extent)| *extent)
        .collect();
    own.sort_unstable();
    let mut scanner = Scanner {
        log: LogFormat::of(superblock, crc32c),
        has_v1_checksum: superblock.block_type().0 == format::SUPERBLOCK_V2
            && superblock.compat().0 & format::COMPAT_CHECKSUM_V1 != 0,
        log_len: superblock.block_count().0,
        targets: (volume, own),
        made_at,
        has_only_metadata,
        replay: Replay {
            running: superblock.sequence().0,
            ..Replay::default()
        },
        sequence: superblock.sequence().0,
        last_commit_time: 0,
        transaction: Transaction::default(),
        crc32: CRC32.digest(),
        tags: Vec::new(),
        passed_over: None,
        strangers: (0, 0),
    };
    let mut cursor = Cursor::new(journal, device)?;
    while scanner.strangers.0 < LONGEST_SEARCH / journal.block_size()
        && scanner.strangers.1 < ENOUGH_LEFTOVERS
        && let Some((source, block)) = cursor.next()
    {
        scanner.take(source, block);
    }
    // What is left in the log must never match a future transaction. Behind a damaged block
    // there may be as many more transactions as the log has blocks.
    let skip = if journal.is_empty() {
        0
    } else {
        scanner.log_len
    };
    scanner.replay.next_sequence = scanner.sequence.wrapping_add(skip);
    Ok(scanner.replay)
}

impl Scanner {
    /// Takes the next block of the log, which is `None` if it cannot be read.
    fn take(&mut self, source: BlockNr, block: Option<&[u8]>) {
        // A logged block never starts with the magic number: it is escaped.
        let header = block
            .map(LogBlock)
            .filter(|header| header.magic().0 == format::MAGIC);
        let ahead = header.map(|header| header.sequence().0.wrapping_sub(self.sequence));
        let header = header.filter(|_| ahead.is_some_and(|ahead| ahead < self.log_len));
        match (header, self.tags.pop()) {
            (None, Some(tag)) => self.take_copy(tag, source, block.filter(|_| ahead.is_none())),
            (None, None) => {
                // If it is the block that was expected, it may be the only sign of a commit.
                self.replay.has_damaged_transaction |= block.is_none() && self.strangers.0 == 0;
                self.transaction.is_damaged = true;
                self.strangers.0 += 1;
                self.strangers.1 += u32::from(ahead.is_some());
            }
            (Some(header), tag) => {
                self.transaction.is_damaged |= tag.is_some();
                self.tags.clear();
                if header.sequence().0 != self.sequence {
                    self.pass_over(header.sequence().0);
                }
                self.take_header(header);
            }
        }
    }

    fn take_copy(&mut self, tag: BlockTag, source: BlockNr, data: Option<&[u8]>) {
        let (target, (volume, own)) = (BlockNr(tag.target), &self.targets);
        let nearest = own.get(own.partition_point(|extent| extent.end <= target));
        let is_usable = volume.contains(target)
            && !nearest.is_some_and(|extent| extent.contains(target))
            && data.is_some_and(|data| self.log.tag_csum_verify(&tag, self.sequence, data));
        let copy = LoggedCopy {
            source,
            escaped: tag.escaped,
        };
        self.transaction
            .copies
            .push((target, is_usable.then_some(copy)));
        if let Some(data) = data.filter(|_| self.has_v1_checksum) {
            self.crc32.update(data);
        }
    }

    fn take_header(&mut self, header: LogBlock<&[u8]>) {
        let (block, log) = (header.0, self.log);
        match header.block_type().0 {
            format::DESCRIPTOR_BLOCK if log.tail_csum_verify(block) => {
                if self.has_v1_checksum {
                    self.crc32.update(block);
                }
                self.tags.extend(log.tags(block));
                self.tags.reverse();
            }
            format::REVOKE_BLOCK if log.tail_csum_verify(block) => match log.revoked(block) {
                Some(revoked) => self.transaction.revoked.extend(revoked.map(BlockNr)),
                None => self.transaction.is_damaged = true,
            },
            format::COMMIT_BLOCK => return self.take_commit(header),
            _ => self.transaction.is_damaged = true,
        }
        self.strangers.0 = 0;
    }

    fn take_commit(&mut self, header: LogBlock<&[u8]>) {
        let computed = std::mem::replace(&mut self.crc32, CRC32.digest()).finalize();
        let stored = (header.commit_checksum_kind(), header.commit_checksum().0);
        let is_whole = !self.transaction.is_damaged
            && self.log.commit_csum_verify(header.0)
            && (!self.has_v1_checksum || stored == (CRC32_KIND, computed) || stored == ([0; 2], 0));
        let (time, next) = (header.commit_time(), self.sequence.wrapping_add(1));
        if !is_whole || self.passed_over.is_some() {
            // An older time marks a leftover of an earlier journal. Old drivers gave no time.
            if time < self.last_commit_time || (1..self.made_at).contains(&time) {
                self.strangers.1 += 1;
                return self.pass_over(next);
            }
            // An asynchronous commit block may reach the disk without its transaction. A later
            // one, though, is not written until both are there.
            let is_proof = match self.passed_over {
                Some(_) => self.log.commit_csum_verify(header.0),
                None => !self.log.has(format::INCOMPAT_ASYNC_COMMIT),
            };
            self.replay.has_damaged_transaction |= is_proof;
            if !(is_whole && self.log.has_checksums() && self.has_only_metadata) {
                self.replay.abandoned += u32::from(is_whole);
                return self.pass_over(next);
            }
            self.replay
                .revoke(self.passed_over.replace(Vec::new()).unwrap_or_default());
        }
        self.replay.commit(std::mem::take(&mut self.transaction));
        self.replay.running = next;
        (self.sequence, self.last_commit_time, self.strangers) = (next, time, (0, 0));
    }

    /// Gives up the present transaction, and expects `sequence` next.
    fn pass_over(&mut self, sequence: u32) {
        let transaction = std::mem::take(&mut self.transaction);
        self.passed_over
            .get_or_insert_default()
            .extend(transaction.revoked);
        (self.sequence, self.crc32) = (sequence, CRC32.digest());
    }
}

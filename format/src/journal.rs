//! The blocks of a JBD2 journal. Unlike the rest of the format, the journal is big-endian.

use crate::field::{join, Field};
use crate::{to_usize, Crc32c};

/// The first word of every journal block that is not logged data.
pub const MAGIC: u32 = 0xc03b_3998;
/// The fewest blocks that JBD2 accepts in a journal.
pub const MIN_BLOCKS: u32 = 1024;
/// The [`JournalSuperblock::block_type`] of a superblock with feature flags.
pub const SUPERBLOCK_V2: u32 = 4;
/// The incompatible feature that allows revoke records.
pub const INCOMPAT_REVOKE: u32 = 0x1;
/// The incompatible feature that gives every journal block a 32-bit checksum.
pub const INCOMPAT_CHECKSUM_V3: u32 = 0x10;
/// The [`JournalSuperblock::block_type`] of a superblock without feature flags.
pub const SUPERBLOCK_V1: u32 = 3;
/// The [`LogBlock::block_type`] of a block that lists where the blocks after it belong.
pub const DESCRIPTOR_BLOCK: u32 = 1;
/// The [`LogBlock::block_type`] of the block that ends a transaction.
pub const COMMIT_BLOCK: u32 = 2;
/// The [`LogBlock::block_type`] of a block that cancels logged copies.
pub const REVOKE_BLOCK: u32 = 5;
/// The compatible feature that puts a CRC-32 of each transaction in its commit block.
pub const COMPAT_CHECKSUM_V1: u32 = 0x1;
/// The incompatible feature that makes block numbers 64 bits wide.
pub const INCOMPAT_64BIT: u32 = 0x2;
/// The incompatible feature that lets a commit block be written with its transaction.
pub const INCOMPAT_ASYNC_COMMIT: u32 = 0x4;
/// As [`INCOMPAT_CHECKSUM_V3`], with only 16 bits for each logged block.
pub const INCOMPAT_CHECKSUM_V2: u32 = 0x8;
/// The incompatible feature that sets the last blocks aside for [fast commits](crate::ext4::fast_commit).
pub const INCOMPAT_FAST_COMMIT: u32 = 0x20;
/// The [`JournalSuperblock::checksum_type`] of CRC-32C.
pub const CHECKSUM_CRC32C: u8 = 4;

/// A big-endian word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Be32(pub u32);

field_as!(
    Be32,
    [u8; 4],
    |raw| Be32(u32::from_be_bytes(raw)),
    |word: Be32| word.0.to_be_bytes()
);

record! {
    /// A view of the journal's first block.
    JournalSuperblock {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: Be32;
        /// 3, or [`SUPERBLOCK_V2`].
        0x04 pub block_type, set_block_type: Be32;
        /// Bytes in a block.
        0x0c pub block_size, set_block_size: Be32;
        /// Blocks in the journal.
        0x10 pub block_count, set_block_count: Be32;
        /// The first block of the log.
        0x14 pub first, set_first: Be32;
        /// The first transaction expected in the log.
        0x18 pub sequence, set_sequence: Be32;
        /// The block where the log starts, or 0 if it is empty.
        0x1c pub start, set_start: Be32;
        /// The error that aborted the journal, or 0.
        0x20 pub errno, set_errno: Be32;
        /// Compatible features.
        0x24 pub compat, set_compat: Be32;
        /// Incompatible features.
        0x28 pub incompat, set_incompat: Be32;
        /// Read-only-compatible features.
        0x2c pub ro_compat, set_ro_compat: Be32;
        /// The journal's UUID, which seeds its checksums.
        0x30 pub uuid, set_uuid: [u8; 16];
        /// File systems that share the journal.
        0x40 pub users, set_users: Be32;
        /// The kind of checksum.
        0x50 pub checksum_type, set_checksum_type: u8;
        /// Blocks set aside for fast commits; 0 stands for 256.
        0x54 pub fast_commit_blocks, set_fast_commit_blocks: Be32;
        /// The checksum of the first 1,024 bytes, with this field as zeros.
        0xfc pub checksum, set_checksum: Be32;
    }
}

impl<B: AsRef<[u8]>> JournalSuperblock<B> {
    /// The block after the last of the log. Fast commits lie beyond it.
    pub fn log_end(&self) -> u32 {
        let has_fast_commits =
            self.block_type().0 == SUPERBLOCK_V2 && self.incompat().0 & INCOMPAT_FAST_COMMIT != 0;
        self.block_count()
            .0
            .saturating_sub(match self.fast_commit_blocks().0 {
                _ if !has_fast_commits => 0,
                0 => 256,
                blocks => blocks,
            })
    }

    /// What [`Self::checksum`] should be. JBD2 leaves out the CRC's final inversion.
    pub fn computed_checksum(&self, crc32c: Crc32c) -> Be32 {
        let bytes = self.0.as_ref();
        let pieces = [bytes.get(..0xfc), Some(&[0; 4]), bytes.get(0x100..0x400)];
        Be32(!pieces.into_iter().flatten().fold(0, crc32c))
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> JournalSuperblock<B> {
    /// Makes this the superblock of an empty, checksummed journal.
    ///
    /// With a random `uuid` and `sequence`, nothing left in the log's blocks can pass for a
    /// transaction, so they need not be cleared.
    pub fn format(
        &mut self,
        block_size: u32,
        blocks: u32,
        uuid: [u8; 16],
        sequence: u32,
        crc32c: Crc32c,
    ) {
        self.0.as_mut().fill(0);
        self.set_magic(Be32(MAGIC));
        self.set_block_type(Be32(SUPERBLOCK_V2));
        self.set_block_size(Be32(block_size));
        self.set_block_count(Be32(blocks));
        self.set_first(Be32(1));
        self.set_sequence(Be32(sequence));
        self.set_incompat(Be32(INCOMPAT_REVOKE | INCOMPAT_CHECKSUM_V3));
        self.set_uuid(uuid);
        self.set_users(Be32(1));
        self.set_checksum_type(CHECKSUM_CRC32C);
        self.set_checksum(self.computed_checksum(crc32c));
    }
}

record! {
    /// A view of a descriptor, commit or revoke block.
    LogBlock {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: Be32;
        /// Which of the three it is.
        0x04 pub block_type, set_block_type: Be32;
        /// The transaction that it belongs to.
        0x08 pub sequence, set_sequence: Be32;
        /// Revoke block: how many of its bytes are in use.
        0x0c pub revoke_len, set_revoke_len: Be32;
        /// Commit block: the kind and the length of a version 1 checksum, or zeros.
        0x0c pub commit_checksum_kind, set_commit_checksum_kind: [u8; 2];
        /// Commit block: its own checksum, or in version 1 the transaction's.
        0x10 pub commit_checksum, set_commit_checksum: Be32;
        /// Commit block: the bytes of [`Self::commit_time`].
        0x30 pub commit_seconds, set_commit_seconds: [u8; 8];
    }
}

const LOG_HEADER: usize = 12;
const REVOKE_HEADER: usize = 16;
const COMMIT_CHECKSUM: usize = 0x10;
const COMMIT_HEADER: usize = 0x3c;
const TAG_ESCAPED: u8 = 0x1;
const TAG_SAME_UUID: u8 = 0x2;
const TAG_LAST: u8 = 0x8;

impl<B: AsRef<[u8]>> LogBlock<B> {
    /// Commit block: when it was written, in seconds since 1970.
    pub fn commit_time(&self) -> u64 {
        u64::from_be_bytes(self.commit_seconds())
    }
}

/// What a descriptor says of one logged block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockTag {
    /// Where it belongs on the volume.
    pub target: u64,
    /// Whether its first word is really [`MAGIC`], and was logged as zero.
    pub escaped: bool,
    checksum: u32,
}

/// The layout and the checksums of the log, which depend on the journal's features.
#[derive(Clone, Copy, Debug)]
pub struct LogFormat {
    incompat: u32,
    crc32c: Crc32c,
    seed: u32,
}

impl LogFormat {
    /// The incompatible features that this type understands.
    pub const KNOWN_FEATURES: u32 = INCOMPAT_REVOKE
        | INCOMPAT_64BIT
        | INCOMPAT_ASYNC_COMMIT
        | INCOMPAT_CHECKSUM_V2
        | INCOMPAT_CHECKSUM_V3
        | INCOMPAT_FAST_COMMIT;

    /// The format of the log that `superblock` describes.
    pub fn of(superblock: &JournalSuperblock<impl AsRef<[u8]>>, crc32c: Crc32c) -> Self {
        let has_features = superblock.block_type().0 == SUPERBLOCK_V2;
        Self {
            incompat: if has_features {
                superblock.incompat().0
            } else {
                0
            },
            crc32c,
            seed: crc32c(0, &superblock.uuid()),
        }
    }

    /// Whether the journal has any of these incompatible features.
    pub fn has(&self, features: u32) -> bool {
        self.incompat & features != 0
    }

    /// Whether each block has a checksum.
    pub fn has_checksums(&self) -> bool {
        self.has(INCOMPAT_CHECKSUM_V2 | INCOMPAT_CHECKSUM_V3)
    }

    /// A descriptor or revoke block without the checksum that may end it.
    fn body<'a>(&self, block: &'a [u8]) -> &'a [u8] {
        let tail = if self.has_checksums() { 4 } else { 0 };
        block
            .get(..block.len().saturating_sub(tail))
            .unwrap_or_default()
    }

    fn checksum<'a>(&self, pieces: impl IntoIterator<Item = &'a [u8]>) -> u32 {
        !pieces.into_iter().fold(self.seed, self.crc32c)
    }

    /// Whether a descriptor or revoke block has the right checksum, or needs none.
    pub fn tail_csum_verify(&self, block: &[u8]) -> bool {
        let body = self.body(block);
        !self.has_checksums() || Be32::get(block, body.len()).0 == self.checksum([body, &[0; 4]])
    }

    /// Whether a commit block has the right checksum, or needs none. What follows its header is
    /// taken as the zeros that were written, so a block that was only partly written counts.
    pub fn commit_csum_verify(&self, block: &[u8]) -> bool {
        let piece = |range| block.get(range).unwrap_or_default();
        let header = [
            piece(0..COMMIT_CHECKSUM),
            &[0; 4],
            piece(COMMIT_CHECKSUM + 4..COMMIT_HEADER),
        ];
        let zeros =
            core::iter::repeat_n(&[0u8; 4][..], block.len().saturating_sub(COMMIT_HEADER) / 4);
        !self.has_checksums()
            || LogBlock(block).commit_checksum().0 == self.checksum(header.into_iter().chain(zeros))
    }

    /// Whether `block`, as it lies in the log, is what `tag` of transaction `sequence` describes.
    pub fn tag_csum_verify(&self, tag: &BlockTag, sequence: u32, block: &[u8]) -> bool {
        let mask = if self.has(INCOMPAT_CHECKSUM_V3) {
            u32::MAX
        } else {
            0xffff
        };
        !self.has_checksums()
            || self.checksum([&sequence.to_be_bytes()[..], block]) & mask == tag.checksum
    }

    /// The tags of a descriptor block, one for each block that follows it.
    pub fn tags<'a>(&self, block: &'a [u8]) -> impl Iterator<Item = BlockTag> + 'a {
        let (v3, wide) = (self.has(INCOMPAT_CHECKSUM_V3), self.has(INCOMPAT_64BIT));
        let len = match (v3, self.has(INCOMPAT_CHECKSUM_V2), wide) {
            (true, ..) => 16,
            (_, true, true) => 14,
            (_, true, false) => 10,
            (_, false, true) => 12,
            (_, false, false) => 8,
        };
        let mut rest = self.body(block).get(LOG_HEADER..);
        core::iter::from_fn(move || {
            let (tag, after) = rest?.split_at_checked(len)?;
            let word = |offset| Be32::get(tag, offset).0;
            let flags = u8::get(tag, 7);
            let uuid_len = if flags & TAG_SAME_UUID == 0 { 16 } else { 0 };
            rest = after.get(uuid_len..).filter(|_| flags & TAG_LAST == 0);
            Some(BlockTag {
                target: join(word(0), if wide { word(8) } else { 0 }),
                escaped: flags & TAG_ESCAPED != 0,
                checksum: if v3 { word(12) } else { word(4) >> 16 },
            })
        })
    }

    /// The blocks that a revoke block lists, unless its length is impossible.
    pub fn revoked<'a>(&self, block: &'a [u8]) -> Option<impl Iterator<Item = u64> + 'a> {
        let used = self
            .body(block)
            .get(..to_usize(LogBlock(block).revoke_len().0))?;
        let records = used.get(REVOKE_HEADER..).unwrap_or_default();
        let len = if self.has(INCOMPAT_64BIT) { 8 } else { 4 };
        let decode = |record: &[u8]| {
            record
                .iter()
                .fold(0, |number, byte| (number << 8) | u64::from(*byte))
        };
        Some(records.chunks_exact(len).map(decode))
    }
}

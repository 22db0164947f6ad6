//! Replays a JBD2 journal.
//!
//! [`Journal::scan`] only reads. [`Journal::write_back`] applies the result to any [`BlockIo`],
//! which for a read-only caller is an overlay in memory.

mod cursor;
mod fast_commit;
mod scan;
mod write;

use std::io;

use rext3_format::journal::{self as format, Be32, JournalSuperblock, LogFormat};
use rext3_format::{BlockNr, BlockRange, Superblock};

pub use scan::Replay;

use crate::{BlockIo, crc32c};

/// Why a journal cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    /// Its superblock is damaged; the text says in which field.
    #[error("the journal superblock's {0} is wrong")]
    Damaged(&'static str),
    /// The device holds no external journal, or another volume's.
    #[error("it is not the journal that the volume names")]
    Foreign,
    /// It has features that this release does not know.
    #[error("the journal has unsupported features ({0:#x}); use a newer checker")]
    Unsupported(u32),
    /// The device failed.
    #[error("cannot read the journal: {0}")]
    Io(#[from] io::Error),
}

/// Checks the first block of a journal that has `blocks` blocks.
pub fn check_superblock(block: &[u8], blocks: u32) -> Result<(), JournalError> {
    let require = |field, holds: bool| holds.then_some(()).ok_or(JournalError::Damaged(field));
    let superblock = JournalSuperblock(block);
    let (version, len) = (superblock.block_type().0, superblock.block_count().0);
    let log = LogFormat::of(&superblock, crc32c);
    require("magic number", superblock.magic().0 == format::MAGIC)?;
    require(
        "version",
        matches!(version, format::SUPERBLOCK_V1 | format::SUPERBLOCK_V2),
    )?;
    if log.has_checksums() {
        require(
            "checksum",
            superblock.checksum() == superblock.computed_checksum(crc32c),
        )?;
        require(
            "checksum type",
            superblock.checksum_type() == format::CHECKSUM_CRC32C,
        )?;
        let versions = [
            superblock.compat().0 & format::COMPAT_CHECKSUM_V1 != 0,
            log.has(format::INCOMPAT_CHECKSUM_V2),
            log.has(format::INCOMPAT_CHECKSUM_V3),
        ];
        require(
            "checksum version",
            versions.iter().filter(|has| **has).count() == 1,
        )?;
    }
    require(
        "block size",
        superblock.block_size().0 as usize == block.len(),
    )?;
    require(
        "length",
        len <= blocks && superblock.log_end() >= format::MIN_BLOCKS,
    )?;
    let len = superblock.log_end();
    let (first, start) = (superblock.first().0, superblock.start().0);
    require(
        "first block",
        first >= 1 && first <= len - format::MIN_BLOCKS + 1,
    )?;
    require("start", start == 0 || (first..len).contains(&start))?;
    if version == format::SUPERBLOCK_V2 {
        require("number of users", superblock.users().0 <= 1)?;
        let unknown =
            (superblock.incompat().0 & !LogFormat::KNOWN_FEATURES) | superblock.ro_compat().0;
        if unknown != 0 {
            return Err(JournalError::Unsupported(unknown));
        }
    }
    Ok(())
}

fn read_superblock(
    device: &dyn BlockIo,
    block_size: u32,
    home: BlockNr,
    blocks: u32,
) -> Result<JournalSuperblock<Vec<u8>>, JournalError> {
    let mut block = vec![0; block_size as usize];
    device.read_at(home.0 * u64::from(block_size), &mut block)?;
    check_superblock(&block, blocks)?;
    Ok(JournalSuperblock(block))
}

/// A journal whose superblock has passed [`check_superblock`].
#[derive(Debug)]
pub struct Journal {
    /// Where the journal lies, each extent with the number of its first block in the journal.
    extents: Vec<(u32, BlockRange)>,
    superblock: JournalSuperblock<Vec<u8>>,
    /// Where the superblock lies.
    home: BlockNr,
    is_external: bool,
}

impl Journal {
    /// Opens the journal whose blocks are `extents`, in order.
    pub fn open(
        device: &dyn BlockIo,
        block_size: u32,
        extents: &[BlockRange],
    ) -> Result<Self, JournalError> {
        let mut blocks = 0u32;
        let mut numbered = Vec::new();
        for extent in extents.iter().filter(|extent| !extent.is_empty()) {
            numbered.push((blocks, *extent));
            blocks = blocks.saturating_add(extent.short_len());
        }
        let (_, first) = numbered.first().ok_or(JournalError::Damaged("place"))?;
        let home = first.start;
        Ok(Self {
            superblock: read_superblock(device, block_size, home, blocks)?,
            extents: numbered,
            home,
            is_external: false,
        })
    }

    /// Opens the journal that has all of `device`, if it has this `uuid`. Such a device starts like a
    /// volume. The journal's superblock is in the next block, and its log counts blocks from the start.
    pub fn open_external(
        device: &dyn BlockIo,
        block_size: u32,
        uuid: [u8; 16],
    ) -> Result<Self, JournalError> {
        const JOURNAL_DEV: u32 = 0x8;
        let mut label = Superblock([0; Superblock::SIZE]);
        device.read_at(Superblock::OFFSET as u64, &mut label.0)?;
        if label.magic() != Superblock::MAGIC
            || label.incompat().0 & JOURNAL_DEV == 0
            || label.uuid() != uuid
        {
            return Err(JournalError::Foreign);
        }
        let all = BlockRange::at(
            BlockNr(0),
            (device.size() / u64::from(block_size)).min(u32::MAX.into()),
        );
        let home = BlockNr(Superblock::OFFSET as u64 / u64::from(block_size) + 1);
        Ok(Self {
            superblock: read_superblock(device, block_size, home, all.short_len())?,
            extents: vec![(0, all)],
            home,
            is_external: true,
        })
    }

    /// Whether the log holds nothing to replay.
    pub fn is_empty(&self) -> bool {
        self.superblock.start().0 == 0
    }

    /// Whether a driver aborted the journal because of an error.
    pub fn records_error(&self) -> bool {
        self.superblock.errno().0 != 0
    }

    /// Finds what the committed transactions wrote. A block outside `volume` is never replayed.
    /// `made_at` is when the volume was made: what is older is left from another.
    ///
    /// Transactions behind a damaged one are replayed only if the journal has checksums, and it
    /// `has_only_metadata`. A check finds what is wrong with a mixture of old and new metadata, but
    /// nothing could tell such a mixture in a file's contents.
    pub fn scan(
        &self,
        device: &dyn BlockIo,
        volume: BlockRange,
        made_at: u64,
        has_only_metadata: bool,
    ) -> io::Result<Replay> {
        scan::scan(self, device, volume, made_at, has_only_metadata)
    }

    /// What `replay` would write to `block`, if anything, and if that can be read.
    pub fn logged_copy(
        &self,
        device: &dyn BlockIo,
        replay: &Replay,
        block: BlockNr,
    ) -> Option<Vec<u8>> {
        let (copy, mut bytes) = (replay.copies.get(&block)?, vec![0; self.block_size()]);
        device.read_at(self.offset(copy.source), &mut bytes).ok()?;
        copy.unescape(&mut bytes);
        Some(bytes)
    }

    /// Empties the log, forgets any recorded error, and flushes.
    pub fn mark_empty(mut self, device: &dyn BlockIo, replay: &Replay) -> io::Result<()> {
        let superblock = &mut self.superblock;
        superblock.set_start(Be32(0));
        superblock.set_errno(Be32(0));
        superblock.set_sequence(Be32(replay.next_sequence));
        if LogFormat::of(superblock, crc32c).has_checksums() {
            superblock.set_checksum(superblock.computed_checksum(crc32c));
        }
        device.write_at(self.offset(self.home), &self.superblock.0)?;
        device.flush()
    }

    fn block_size(&self) -> usize {
        self.superblock.0.len()
    }

    fn offset(&self, block: BlockNr) -> u64 {
        block.0 * self.block_size() as u64
    }

    /// Where the journal's block `index` lies, with those that follow it there.
    fn from(&self, index: u32) -> BlockRange {
        let after = self.extents.partition_point(|(first, _)| *first <= index);
        let (first, extent) = self.extents[after - 1];
        extent.split_at(u64::from(index - first)).1
    }
}

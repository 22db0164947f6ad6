//! The superblock of a JBD2 journal. Unlike the rest of the format, the journal is big-endian.

use crate::Crc32c;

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
        /// The checksum of the first 1,024 bytes, with this field as zeros.
        0xfc pub checksum, set_checksum: Be32;
    }
}

impl<B: AsRef<[u8]>> JournalSuperblock<B> {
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

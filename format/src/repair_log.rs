//! The write-ahead log of a repair, which `docs/ffsck.md` describes. Drivers ignore it.

use core::ops::Range;

use crate::{BlockNr, Crc32c};

/// Where the [`Anchor`] lies in the primary superblock. It is zeros when no repair is under way.
pub const ANCHOR: Range<usize> = 0x3d0..0x3f0;
/// [`Anchor::magic`].
pub const MAGIC: [u8; 8] = *b"ffscklog";
/// Bytes at the start of each block of the log that give the number of the next.
pub const LINK_SIZE: usize = 4;
/// Bytes in a [`PatchHeader`].
pub const PATCH_HEADER_SIZE: usize = 12;

record! {
    /// A view of the bytes that say where a complete log lies.
    Anchor {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: [u8; 8];
        /// Bytes of patches in the log.
        0x08 pub log_len, set_log_len: u64;
        /// Its first block.
        0x10 pub first_block, set_first_block: BlockNr;
        /// Bytes in a block.
        0x14 pub block_size, set_block_size: u32;
        /// The CRC-32C of the patches.
        0x18 pub log_checksum, set_log_checksum: u32;
        /// The [`anchor_checksum`].
        0x1c pub checksum, set_checksum: u32;
    }
}

/// The CRC-32C of the superblock's first 512 bytes and the rest of the anchor.
///
/// Mounting the volume or running another tool on it changes those bytes, and so voids the log.
pub fn anchor_checksum(superblock: &[u8], crc32c: Crc32c) -> u32 {
    let pieces = [
        superblock.get(..512),
        superblock.get(ANCHOR.start..ANCHOR.end - 4),
    ];
    pieces.into_iter().flatten().fold(0, crc32c)
}

record! {
    /// A view of the start of a patch. The new bytes follow it.
    PatchHeader {
        /// Where they belong, in bytes from the start of the volume.
        0x0 pub offset, set_offset: u64;
        /// How many there are.
        0x8 pub patch_len, set_patch_len: u32;
    }
}

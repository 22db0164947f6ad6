//! The orphan file, whose blocks are arrays of the inodes that a crash would leave half deleted.

use crate::field::Field;
use crate::InodeNr;

const MAGIC: u32 = 0x0b10_ca04;
/// The magic number and the checksum.
const TAIL_LEN: usize = 8;

/// Whether `block` ends as a block of the orphan file does.
pub fn has_magic(block: &[u8]) -> bool {
    u32::get(block, block.len().saturating_sub(TAIL_LEN)) == MAGIC
}

/// The inodes that `block` lists.
pub fn orphans(block: &[u8]) -> impl Iterator<Item = InodeNr> + '_ {
    let slots = block
        .get(..block.len().saturating_sub(TAIL_LEN))
        .unwrap_or_default();
    slots
        .chunks_exact(4)
        .map(|slot| InodeNr::get(slot, 0))
        .filter(|inode| *inode != InodeNr::NONE)
}

/// Makes `block` an empty one, but for its checksum.
pub fn format(block: &mut [u8]) {
    block.fill(0);
    MAGIC.put(block, block.len().saturating_sub(TAIL_LEN));
}

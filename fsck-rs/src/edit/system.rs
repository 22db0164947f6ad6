//! Writes the blocks that ext4 keeps for itself: of the orphan file, and of multiple mount protection.

use rext3_format::ext4::mmp::{self, Mmp};
use rext3_format::ext4::orphan_file;
use rext3_format::{Compat, InodeNr, RoCompat};

use super::Editor;
use crate::clock;
use crate::volume::{FileMap, OwnedSuperblock, Volume};

pub(crate) fn forget_orphan_file(superblock: &mut OwnedSuperblock) {
    superblock.set_compat(superblock.compat().without(Compat::ORPHAN_FILE));
    superblock.set_ro_compat(superblock.ro_compat().without(RoCompat::ORPHAN_PRESENT));
    superblock.set_orphan_file_inode(InodeNr::NONE);
}

/// The block of multiple mount protection that says `sequence` in this host's name.
pub(crate) fn mmp_block(volume: &Volume, sequence: u32) -> Vec<u8> {
    let mut block = Mmp(vec![0; volume.block_size()]);
    block.set_magic(mmp::MAGIC);
    block.set_sequence(sequence);
    block.set_time(clock::now());
    block.set_node_name(clock::host_name());
    block.set_check_interval(volume.superblock.mmp_interval().max(mmp::LEAST_INTERVAL));
    if let Some(sum) = volume.csums.mmp(&block.0) {
        sum.store(&mut block.0);
    }
    block.0
}

impl Editor<'_> {
    pub(crate) fn write_mmp(&self, sequence: u32) {
        if let Some(block) = self.mmp_block() {
            self.write_block(block, &mmp_block(self, sequence));
        }
    }

    /// Empties the orphan file, which has this `map`.
    pub(crate) fn empty_orphan_file(&self, map: &FileMap) {
        let mut empty = vec![0; self.block_size()];
        for extent in &map.extents {
            self.read_each(extent.blocks, |block, bytes| {
                orphan_file::format(&mut empty);
                if let Some(sum) = self.csums.orphan_block(map.owner, block, &empty) {
                    sum.store(&mut empty);
                }
                if *bytes != *empty {
                    self.write_block(block, &empty);
                }
            });
        }
    }
}

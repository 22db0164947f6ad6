//! Reads files and bitmaps for the `rext3` tool, so that it needs no walker of its own.
//!
//! Nothing here repairs or guesses. Each method gives what is sound, and the first [`Flaw`] it met.

mod files;
mod groups;

pub use files::{Blocks, File, Xattr};

use rext3_format::{BlockNr, Geometry, GroupNr, InodeNr, Superblock};

use crate::disk::{Overlay, Source};
use crate::volume::Volume;

/// Damage, or something else that keeps a part of the volume from being read.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Flaw {
    #[error("a block of its metadata cannot be read")]
    Unreadable,
    #[error("the superblock is unusable")]
    Superblock,
    #[error("a bitmap of group {0} fails its checksum")]
    Bitmap(GroupNr),
    #[error("there is no inode {0}")]
    InodeNumber(InodeNr),
    #[error("inode {0} fails its checksum")]
    InodeChecksum(InodeNr),
    #[error("inode {0} has an impossible {1}")]
    InodeField(InodeNr, &'static str),
    #[error("a block of inode {0} fails its checksum")]
    BlockChecksum(InodeNr),
    #[error("inode {0} points to block {1}, which no file may have")]
    Pointer(InodeNr, BlockNr),
    #[error("inode {0} points to block {1}, which belongs elsewhere")]
    Foreign(InodeNr, BlockNr),
    #[error("block {1} is claimed twice, the second time by inode {0}")]
    ClaimedTwice(InodeNr, BlockNr),
    #[error("inode {0} claims more blocks than the volume has room for")]
    TooManyBlocks(InodeNr),
    #[error("directory {0} has a damaged entry, or a hole")]
    Dirents(InodeNr),
    #[error("directory {0} has a second name")]
    SecondName(InodeNr),
    #[error("inode {0} is encrypted, and only the kernel can read it")]
    Encrypted(InodeNr),
}

/// A volume whose superblock and descriptors have been checked.
pub struct Inspector<'a> {
    disk: &'a Overlay<'a>,
    volume: Volume<'a>,
}

impl<'a> Inspector<'a> {
    pub(crate) fn new(disk: &'a Overlay<'a>) -> Result<Self, Flaw> {
        let superblock = Superblock(disk.read_vec(Superblock::OFFSET as u64, Superblock::SIZE));
        let geometry = Geometry::with_ext4(&superblock).map_err(|_| Flaw::Superblock)?;
        let mut volume = Volume::new(disk, superblock, geometry);
        volume.settle_layout();
        Ok(Self { disk, volume })
    }

    /// The volume's dimensions.
    pub fn geometry(&self) -> &Geometry {
        &self.volume.geometry
    }

    /// The superblock that is in force.
    pub fn superblock(&self) -> &Superblock<Vec<u8>> {
        &self.volume.superblock
    }

    /// The inode of the journal, if the volume has one inside it.
    pub fn journal(&self) -> Option<InodeNr> {
        self.volume.journal_inode()
    }

    /// Fails if what has been read of `blocks` was not their contents.
    fn was_read(&self, mut blocks: impl Iterator<Item = BlockNr>) -> Result<(), Flaw> {
        let has_failed = self.disk.media.health().is_err()
            || blocks.any(|block| self.volume.is_unreadable(block));
        if has_failed {
            Err(Flaw::Unreadable)
        } else {
            Ok(())
        }
    }

    fn read_block(&self, block: BlockNr) -> Result<Vec<u8>, Flaw> {
        let bytes = self.volume.read_block(block);
        self.was_read([block].into_iter()).map(|()| bytes)
    }
}

//! What the 60 bytes of an inode's `i_block` hold, which is decided here and nowhere else,
//! and the other fields of an inode whose meaning depends on the volume's features.

use crate::block_map::ROOT_POINTERS;
use crate::{
    BlockNr, DeviceNr, FileType, Flavour, Geometry, Incompat, Inode, InodeFlags, RoCompat,
};

/// How a file's contents are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// Through twelve direct pointers and three trees of indirect blocks.
    Indirect([BlockNr; ROOT_POINTERS]),
    /// Through the extent tree whose root this is.
    Extents([u8; 60]),
    /// These are its first bytes, and the rest are the value of [`crate::xattr::Name::INLINE_DATA`].
    Inline([u8; 60]),
    /// It is a short symlink, and this is its target, padded with zeros.
    FastSymlink([u8; 60]),
    /// It stands for a device.
    Device(DeviceNr),
    /// It is a pipe or a socket, and has none.
    Nothing,
}

impl Mapping {
    /// Whether the contents lie in blocks, if there are any.
    #[inline]
    pub fn is_in_blocks(&self) -> bool {
        match self {
            Self::Indirect(_) | Self::Extents(_) => true,
            Self::Inline(_) | Self::FastSymlink(_) | Self::Device(_) | Self::Nothing => false,
        }
    }
}

impl Geometry {
    /// How `inode` is mapped if it is a `file_type`. That is an argument because a damaged mode
    /// must be tried against other types, and because the bad-block inode has no mode.
    #[inline]
    pub fn mapping(&self, inode: &Inode<impl AsRef<[u8]>>, file_type: FileType) -> Mapping {
        let has = |flag, feature| inode.flags().contains(flag) && self.has(feature);
        match file_type {
            FileType::CharDevice | FileType::BlockDevice => Mapping::Device(inode.device()),
            FileType::Fifo | FileType::Socket => Mapping::Nothing,
            _ if has(InodeFlags::INLINE_DATA, Incompat::INLINE_DATA) => {
                Mapping::Inline(inode.i_block())
            }
            FileType::Symlink if inode.i_size() <= Inode::MAX_INLINE_TARGET as u64 => {
                Mapping::FastSymlink(inode.i_block())
            }
            _ if inode.flags().contains(InodeFlags::EXTENTS) && self.allows_extents(file_type) => {
                Mapping::Extents(inode.i_block())
            }
            FileType::Regular | FileType::Directory | FileType::Symlink => {
                Mapping::Indirect(inode.pointers())
            }
        }
    }

    /// Whether a `file_type` may have an extent tree. On rext3 only a regular file may.
    #[inline]
    pub fn allows_extents(&self, file_type: FileType) -> bool {
        self.has(Incompat::EXTENTS) && (file_type == FileType::Regular || !self.has_tags())
    }

    /// The link count of a directory that had `links`, and gains a subdirectory, if it may. With
    /// `dir_nlink`, a count that outgrows [`Inode::MAX_LINKS`] becomes 1, and stays so.
    pub fn links_with_subdirectory(&self, links: u16) -> Option<u16> {
        let is_uncounted = links == 1 || links >= Inode::MAX_LINKS;
        match is_uncounted && self.has_ro(RoCompat::DIR_NLINK) {
            true => Some(1),
            false => links
                .checked_add(1)
                .filter(|links| *links <= Inode::MAX_LINKS),
        }
    }

    /// The inode's xattr block, or [`BlockNr::NONE`].
    #[inline]
    pub fn file_acl(&self, inode: &Inode<impl AsRef<[u8]>>) -> BlockNr {
        let high = if self.has(Incompat::BIT64) {
            inode.file_acl_high()
        } else {
            0
        };
        BlockNr(inode.file_acl().0 | (u64::from(high) << 32))
    }

    /// Sets [`Self::file_acl`].
    pub fn set_file_acl(&self, inode: &mut Inode<impl AsMut<[u8]>>, block: BlockNr) {
        inode.set_file_acl(block);
        if self.has(Incompat::BIT64) {
            inode.set_file_acl_high(crate::to_u16(block.0 >> 32));
        }
    }

    /// Whether `i_blocks` has 48 bits, as on rext3.
    #[inline]
    pub fn has_wide_i_blocks(&self) -> bool {
        self.flavour() == Flavour::Rext3 || self.has_ro(RoCompat::HUGE_FILE)
    }

    /// The space that the file takes, in 512-byte units.
    #[inline]
    pub fn i_blocks(&self, inode: &Inode<impl AsRef<[u8]>>) -> u64 {
        let count = inode.i_blocks(if self.has_wide_i_blocks() {
            Flavour::Rext3
        } else {
            Flavour::Plain
        });
        match self.has_ro(RoCompat::HUGE_FILE) && inode.flags().contains(InodeFlags::HUGE_FILE) {
            true => count.saturating_mul(self.sectors_per_block().into()),
            false => count,
        }
    }

    /// Sets [`Self::i_blocks`]. No file has more than 2^32 blocks, so sectors are always enough.
    pub fn set_i_blocks(&self, inode: &mut Inode<impl AsRef<[u8]> + AsMut<[u8]>>, sectors: u64) {
        inode.set_i_blocks(
            if self.has_wide_i_blocks() {
                Flavour::Rext3
            } else {
                Flavour::Plain
            },
            sectors,
        );
        if self.has_ro(RoCompat::HUGE_FILE) {
            inode.set_flags(inode.flags().without(InodeFlags::HUGE_FILE));
        }
    }
}

//! What the 60 bytes of an inode's `i_block` hold, which is decided here and nowhere else.

use crate::block_map::ROOT_POINTERS;
use crate::{BlockNr, DeviceNr, FileType, Geometry, Inode};

/// How a file's contents are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    /// Through twelve direct pointers and three trees of indirect blocks.
    Indirect([BlockNr; ROOT_POINTERS]),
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
            Self::Indirect(_) => true,
            Self::FastSymlink(_) | Self::Device(_) | Self::Nothing => false,
        }
    }
}

impl Geometry {
    /// How `inode` is mapped if it is a `file_type`. That is an argument because a damaged mode
    /// must be tried against other types, and because the bad-block inode has no mode.
    #[inline]
    pub fn mapping(&self, inode: &Inode<impl AsRef<[u8]>>, file_type: FileType) -> Mapping {
        match file_type {
            FileType::CharDevice | FileType::BlockDevice => Mapping::Device(inode.device()),
            FileType::Fifo | FileType::Socket => Mapping::Nothing,
            FileType::Symlink if inode.i_size() <= Inode::MAX_INLINE_TARGET as u64 => {
                Mapping::FastSymlink(inode.i_block())
            }
            FileType::Regular | FileType::Directory | FileType::Symlink => {
                Mapping::Indirect(inode.pointers())
            }
        }
    }
}

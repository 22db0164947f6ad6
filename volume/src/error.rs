//! Why an operation on a volume fails.

use core::fmt;

use rext3_format::dir::BadDirent;
use rext3_format::{BlockNr, GroupNr, InodeNr};

/// The result of an operation on a volume.
pub type Result<T = ()> = core::result::Result<T, Error>;

/// Why an operation on a volume fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// No block or inode is free.
    NoSpace,
    /// A file, name, symlink target or attribute would be longer than the format allows.
    TooBig,
    /// The metadata is damaged.
    Corrupt(Corruption),
    /// The store failed, with this positive `errno`.
    Store(i32),
}

/// Damage met while using a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Corruption {
    /// The superblock fails its checksum.
    Superblock,
    /// A descriptor fails its checksum, or has impossible counts or addresses.
    Descriptor(GroupNr),
    /// A bitmap contradicts its descriptor or the geometry.
    Bitmap(GroupNr),
    /// A bitmap or tagged block fails its checksum.
    BlockChecksum(BlockNr),
    /// An inode fails its checksum.
    InodeChecksum(InodeNr),
    /// An inode number is out of range.
    InodeNumber(InodeNr),
    /// An inode's named field is impossible.
    InodeField(InodeNr, &'static str),
    /// An inode's bit in the bitmap contradicts its use.
    InodeAllocation(InodeNr),
    /// A file points outside the volume, or into its tables.
    Pointer(InodeNr, BlockNr),
    /// A file points to a block that does not say it belongs there.
    Tag(InodeNr, BlockNr),
    /// A file's extent tree has an impossible node.
    ExtentTree(InodeNr),
    /// A block in use is free in the bitmap.
    FreeBlock(BlockNr),
    /// A directory or a symlink has a hole.
    Hole(InodeNr),
    /// A directory block's chain of entries breaks.
    Dirents(InodeNr, BadDirent),
    /// A directory entry has an impossible name or inode, or one that must exist does not.
    Dirent(InodeNr),
    /// A directory's hash index is damaged.
    Index(InodeNr),
    /// The orphan list does not lead through this inode as it should.
    Orphan(InodeNr),
}

impl From<Corruption> for Error {
    fn from(corruption: Corruption) -> Self {
        Self::Corrupt(corruption)
    }
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Superblock => write!(f, "the superblock fails its checksum"),
            Self::Descriptor(group) => write!(f, "the descriptor of group {group} is damaged"),
            Self::Bitmap(group) => write!(f, "a bitmap of group {group} is wrong"),
            Self::BlockChecksum(block) => write!(f, "block {block} fails its checksum"),
            Self::InodeChecksum(inode) => write!(f, "inode {inode} fails its checksum"),
            Self::InodeNumber(inode) => write!(f, "there is no inode {inode}"),
            Self::InodeField(inode, field) => write!(f, "inode {inode} has an impossible {field}"),
            Self::InodeAllocation(inode) => write!(f, "the bitmap is wrong about inode {inode}"),
            Self::Pointer(inode, block) => {
                write!(
                    f,
                    "inode {inode} points to block {block}, which no file may have"
                )
            }
            Self::Tag(inode, block) => {
                write!(
                    f,
                    "inode {inode} points to block {block}, which belongs elsewhere"
                )
            }
            Self::ExtentTree(inode) => write!(f, "the extent tree of inode {inode} is damaged"),
            Self::FreeBlock(block) => write!(f, "block {block} is in use but marked free"),
            Self::Hole(inode) => write!(f, "inode {inode} lacks one of its blocks"),
            Self::Dirents(inode, broken) => write!(f, "in directory {inode}, {broken}"),
            Self::Dirent(inode) => write!(f, "directory {inode} has a bad or missing entry"),
            Self::Index(inode) => write!(f, "the index of directory {inode} is damaged"),
            Self::Orphan(inode) => write!(f, "the orphan list is broken at inode {inode}"),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSpace => write!(f, "the volume is full"),
            Self::TooBig => write!(f, "longer than the format allows"),
            Self::Corrupt(corruption) => corruption.fmt(f),
            Self::Store(errno) => write!(f, "I/O failed with error {errno}"),
        }
    }
}

impl core::error::Error for Error {}

//! The reasons for which a run ends without a verdict.

use std::io;

use rext3_device::signature::Kind;

/// Why a volume could not be checked, or its repair not be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device holds another format.
    #[error("holds {0}, not a rext3, ext2 or ext3 volume; {advice}", advice = advice(*.0))]
    OtherFormat(Kind),
    /// The device holds nothing.
    #[error(
        "holds only zeros where a volume would start and end, and no backup superblock; check the device's name"
    )]
    Blank,
    /// No usable superblock was found.
    #[error(
        "holds no rext3, ext2 or ext3 volume that can be found: {0}; if you know of a backup superblock, name it with -b"
    )]
    NoSuperblock(String),
    /// The superblock that the caller named is not one.
    #[error(
        "has no usable superblock at block {0}; try another with -b and -B, or neither to search"
    )]
    NoSuchBackup(u64),
    /// The volume needs a checker that knows more.
    #[error("has unsupported features: {0}; use e2fsck for ext4, or a newer ffsck for rext3")]
    Unsupported(String),
    /// An inode is in ext4's format although the superblock does not say so.
    #[error(
        "has unsupported features: extent (in inode {0}, though not in the superblock); use e2fsck"
    )]
    Extents(u32),
    /// The volume does not fit the device.
    #[error(
        "is too small: the superblock gives the volume {blocks} blocks of {block_size} bytes ({} bytes), but the system \
         gives the device {device} bytes; restore the size of the partition or image, and run again. Nothing was changed",
        u64::from(*blocks) * u64::from(*block_size)
    )]
    DeviceTooSmall {
        /// The volume's blocks.
        blocks: u32,
        /// Bytes in each.
        block_size: u32,
        /// The device's size in bytes.
        device: u64,
    },
    /// The journal to replay is on another device.
    #[error(
        "needs its external journal replayed, which ffsck cannot do; mount it or run e2fsck first"
    )]
    ExternalJournal,
    /// Reading failed, for more than a few sectors.
    #[error("cannot be read: {0}; copy it to a healthy disk with ddrescue, and check the copy")]
    Read(#[source] io::Error),
    /// A sector failed once and then read.
    #[error(
        "failed a read at byte {offset} and then served it; check the cable and the disk. No repair was written"
    )]
    Unreliable {
        /// Where the sector is.
        offset: u64,
    },
    /// A write or a flush failed.
    #[error(
        "could not be written: {0}. The repair is NOT complete; run ffsck again on a healthy device or copy"
    )]
    Write(#[source] io::Error),
    /// The system has no memory or threads to spare.
    #[error("cannot be checked: {0}")]
    Resources(#[source] io::Error),
    /// The caller asked to stop.
    #[error("the check was cancelled; no repair was written")]
    Cancelled,
}

fn advice(kind: Kind) -> &'static str {
    if kind.is_partition_table() {
        "check one of its partitions (for an image, attach it with losetup -P)"
    } else {
        "use that format's own tools, or -b if you are sure that this is a damaged volume"
    }
}

impl Error {
    /// The exit status of `fsck(8)` for this error.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Cancelled => crate::exit::CANCELLED,
            _ => crate::exit::OPERATIONAL_ERROR,
        }
    }
}

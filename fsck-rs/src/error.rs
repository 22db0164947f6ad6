//! The reasons for which a run ends without a verdict.

use std::io;

use rext3_device::signature::Kind;

/// Why a volume could not be checked, or its repair not be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device holds another format.
    #[error("holds {0}, not a rext3, ext2, ext3 or ext4 volume; {advice}", advice = advice(*.0))]
    OtherFormat(Kind),
    /// The device holds nothing.
    #[error(
        "holds only zeros where a volume would start and end, and no backup superblock; check the device's name"
    )]
    Blank,
    /// No usable superblock was found.
    #[error(
        "holds no rext3, ext2, ext3 or ext4 volume that can be found: {0}; if you know of a backup superblock, name it with -b"
    )]
    NoSuperblock(String),
    /// The superblock that the caller named is not one.
    #[error(
        "has no usable superblock at block {0}; try another with -b and -B, or neither to search"
    )]
    NoSuchBackup(u64),
    /// The volume needs a checker that knows more.
    #[error("has unsupported features: {0}; use a newer ffsck, or e2fsck unless it is rext3")]
    Unsupported(String),
    /// No longer returned: an inode with an extent tree is now checked like any other.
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
    /// As [`Self::DeviceTooSmall`], for a volume of 2^32 blocks or more.
    #[error(
        "is too small: the superblock gives the volume {volume} bytes, but the system gives the device {device}; restore the size of the partition or image, and run again. Nothing was changed"
    )]
    VolumeTooLarge {
        /// The volume's size in bytes.
        volume: u64,
        /// The device's.
        device: u64,
    },
    /// Multiple mount protection shows that the host with this name is using the volume.
    #[error(
        "is in use by the host {0}; unmount it there. If that host is dead, clear its mark with tune2fs -f -E clear_mmp"
    )]
    InUse(String),
    /// The journal to replay is on another device, which [`crate::run_with_journal`] must be given.
    #[error("needs its external journal replayed; name the journal's device with -j")]
    ExternalJournal,
    /// The device that was given as the external journal cannot be used.
    #[error("cannot use that device as its journal: {0}. Nothing was changed")]
    WrongJournal(String),
    /// What was asked for besides the check cannot be done. Nothing was written but the replay.
    #[error("{0}; no repair was written")]
    Impossible(String),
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
        "check one of its partitions (in an image, as 'IMAGE?offset=BYTES')"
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

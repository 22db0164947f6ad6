//! Tells what a device holds from the magic numbers at its start and its end.

use std::ops::Range;
use std::{fmt, io};

use rext3_format::{Compat, Flavour, Superblock};

use crate::BlockIo;

/// A format that can be recognised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "`Display` describes each")]
pub enum Kind {
    Rext3,
    Ext2,
    Ext3,
    Ext4,
    Xfs,
    Btrfs,
    F2fs,
    Squashfs,
    Erofs,
    Vfat,
    Exfat,
    Ntfs,
    Iso9660,
    Swap,
    Luks,
    Lvm,
    Raid,
    Gpt,
    Mbr,
    Qcow,
    Gzip,
    Xz,
    Zstd,
}

impl Kind {
    /// Whether it is rext3, ext2, ext3 or ext4.
    pub fn is_ext_family(self) -> bool {
        matches!(self, Self::Rext3 | Self::Ext2 | Self::Ext3 | Self::Ext4)
    }

    /// Whether it is a partition table.
    pub fn is_partition_table(self) -> bool {
        matches!(self, Self::Gpt | Self::Mbr)
    }
}

/// Completes "the device holds ...".
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rext3 => "a rext3 file system",
            Self::Ext2 => "an ext2 file system",
            Self::Ext3 => "an ext3 file system",
            Self::Ext4 => "an ext4 file system",
            Self::Xfs => "an XFS file system",
            Self::Btrfs => "a Btrfs file system",
            Self::F2fs => "an F2FS file system",
            Self::Squashfs => "a SquashFS file system",
            Self::Erofs => "an EROFS file system",
            Self::Vfat => "a FAT file system",
            Self::Exfat => "an exFAT file system",
            Self::Ntfs => "an NTFS file system",
            Self::Iso9660 => "an ISO 9660 file system",
            Self::Swap => "swap space",
            Self::Luks => "a LUKS encrypted volume",
            Self::Lvm => "an LVM physical volume",
            Self::Raid => "a member of a Linux RAID array",
            Self::Gpt => "a GPT partition table",
            Self::Mbr => "an MBR partition table",
            Self::Qcow => "a QEMU qcow image",
            Self::Gzip => "gzip-compressed data",
            Self::Xz => "xz-compressed data",
            Self::Zstd => "zstd-compressed data",
        })
    }
}

/// A format that was recognised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// Which.
    pub kind: Kind,
    /// The bytes that gave it away. Zeroing them all wipes it.
    pub ranges: Vec<Range<u64>>,
}

/// What a device appears to hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Contents {
    /// Each format found, the likeliest first.
    pub signatures: Vec<Signature>,
    /// Whether the first and the last 256 KiB are all zeros.
    pub is_blank: bool,
}

const WINDOW: u64 = 256 << 10;
const BOOT_MARK: &[u8] = b"\x55\xaa";
const RAID_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";

/// Magic numbers that need no second look, with the offsets where they may be.
const AT_START: &[(Kind, &[u8], &[u64])] = &[
    (Kind::Luks, b"LUKS\xba\xbe", &[0]),
    (
        Kind::Luks,
        b"SKUL\xba\xbe",
        &[0x4000, 0x8000, 0x1_0000, 0x2_0000],
    ),
    (Kind::Lvm, b"LABELONE", &[0, 512, 1024, 1536]),
    (Kind::Raid, RAID_MAGIC, &[0, 4096]),
    (Kind::Xfs, b"XFSB", &[0]),
    (Kind::Btrfs, b"_BHRfS_M", &[0x1_0040]),
    (Kind::F2fs, b"\x10\x20\xf5\xf2", &[1024, 5120]),
    (Kind::Squashfs, b"hsqs", &[0]),
    (Kind::Erofs, b"\xe2\xe1\xf5\xe0", &[1024]),
    (Kind::Ntfs, b"NTFS    ", &[3]),
    (Kind::Exfat, b"EXFAT   ", &[3]),
    (Kind::Vfat, b"FAT12   ", &[0x36]),
    (Kind::Vfat, b"FAT16   ", &[0x36]),
    (Kind::Vfat, b"FAT32   ", &[0x52]),
    (Kind::Iso9660, b"CD001", &[0x8001]),
    (
        Kind::Swap,
        b"SWAPSPACE2",
        &[4086, 8182, 16_374, 32_758, 65_526],
    ),
    (Kind::Swap, b"SWAP-SPACE", &[4086]),
    (
        Kind::Swap,
        b"S1SUSPEND",
        &[4086, 8182, 16_374, 32_758, 65_526],
    ),
    (Kind::Gpt, b"EFI PART", &[512, 4096]),
    (Kind::Qcow, b"QFI\xfb", &[0]),
    (Kind::Gzip, b"\x1f\x8b\x08", &[0]),
    (Kind::Xz, b"\xfd7zXZ\0", &[0]),
    (Kind::Zstd, b"\x28\xb5\x2f\xfd", &[0]),
];

/// The two ends of a device, and what has been found in them.
struct Probe {
    head: Vec<u8>,
    tail: Vec<u8>,
    tail_start: u64,
    found: Vec<Signature>,
}

impl Probe {
    fn bytes(&self, offset: u64, len: usize) -> Option<&[u8]> {
        let (window, start) = match offset.checked_sub(self.tail_start) {
            Some(start) => (&self.tail, start),
            None => (&self.head, offset),
        };
        window.get(usize::try_from(start).ok()?..)?.get(..len)
    }

    fn look_for(&mut self, kind: Kind, magic: &[u8], offset: u64) {
        if self.bytes(offset, magic.len()) != Some(magic) {
            return;
        }
        let range = offset..offset + magic.len() as u64;
        match self.found.iter_mut().find(|known| known.kind == kind) {
            Some(known) => known.ranges.push(range),
            None => self.found.push(Signature {
                kind,
                ranges: vec![range],
            }),
        }
    }

    fn ext_kind(&self) -> Option<Kind> {
        let superblock = Superblock(self.bytes(Superblock::OFFSET as u64, Superblock::SIZE)?);
        Some(match superblock.flavour() {
            Flavour::Rext3 => Kind::Rext3,
            Flavour::Plain if !superblock.features().beyond_ext3().is_empty() => Kind::Ext4,
            Flavour::Plain if superblock.compat().contains(Compat::HAS_JOURNAL) => Kind::Ext3,
            Flavour::Plain => Kind::Ext2,
        })
    }

    /// The boot mark ends FAT's and NTFS's first sector too, and GPT's protective table.
    fn boot_mark_owner(&self) -> Option<Kind> {
        let mut kinds = self.found.iter().map(|signature| signature.kind);
        let sharer =
            kinds.find(|kind| matches!(kind, Kind::Vfat | Kind::Exfat | Kind::Ntfs | Kind::Gpt));
        let partitions = self.bytes(446, 64)?.chunks(16);
        let is_table = partitions.clone().all(|entry| entry[0] & 0x7f == 0);
        sharer.or(is_table.then_some(Kind::Mbr))
    }
}

/// Reads both ends of `device`, and says what it holds.
pub fn identify(device: &dyn BlockIo) -> io::Result<Contents> {
    let size = device.size();
    let tail_start = size.saturating_sub(WINDOW) & !4095;
    let mut probe = Probe {
        head: vec![0; size.min(WINDOW) as usize],
        tail: vec![0; (size - tail_start) as usize],
        tail_start,
        found: Vec::new(),
    };
    device.read_at(0, &mut probe.head)?;
    device.read_at(tail_start, &mut probe.tail)?;

    if let Some(kind) = probe.ext_kind() {
        probe.look_for(kind, &Superblock::MAGIC.to_le_bytes(), 0x438);
    }
    for (kind, magic, offsets) in AT_START {
        for offset in *offsets {
            probe.look_for(*kind, magic, *offset);
        }
    }
    let at_end = [
        (Kind::Gpt, &b"EFI PART"[..], (size & !511).checked_sub(512)),
        (Kind::Gpt, b"EFI PART", (size & !4095).checked_sub(4096)),
        // RAID metadata 0.90, then 1.0.
        (
            Kind::Raid,
            RAID_MAGIC,
            (size & !0xffff).checked_sub(0x1_0000),
        ),
        (Kind::Raid, RAID_MAGIC, (size & !4095).checked_sub(8192)),
    ];
    for (kind, magic, offset) in at_end {
        if let Some(offset) = offset {
            probe.look_for(kind, magic, offset);
        }
    }
    if let Some(kind) = probe.boot_mark_owner() {
        probe.look_for(kind, BOOT_MARK, 510);
    }
    Ok(Contents {
        is_blank: probe.head.iter().chain(&probe.tail).all(|byte| *byte == 0),
        signatures: probe.found,
    })
}

//! The inode: ext3's layout, with a parent hint and a checksum in two words that ext3 left unused.

use crate::block_map::{self, ROOT_POINTERS};
use crate::field::{halves, join, Field};
use crate::{BlockNr, Flavour, InodeNr};

/// What kind of file an inode is. The value is its code in a directory entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum FileType {
    /// A regular file.
    Regular = 1,
    /// A directory.
    Directory = 2,
    /// A character device.
    CharDevice = 3,
    /// A block device.
    BlockDevice = 4,
    /// A named pipe.
    Fifo = 5,
    /// A socket.
    Socket = 6,
    /// A symbolic link.
    Symlink = 7,
}

impl FileType {
    const ALL: [Self; 7] = [
        Self::Regular,
        Self::Directory,
        Self::CharDevice,
        Self::BlockDevice,
        Self::Fifo,
        Self::Socket,
        Self::Symlink,
    ];

    /// The type that a directory entry's code stands for.
    #[inline]
    pub fn from_code(code: u8) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|file_type| file_type.code() == code)
    }

    /// Its code in a directory entry.
    #[inline]
    pub const fn code(self) -> u8 {
        self as u8
    }

    /// Its bits in a mode.
    #[inline]
    pub const fn mode_bits(self) -> u16 {
        match self {
            Self::Fifo => 0o010_000,
            Self::CharDevice => 0o020_000,
            Self::Directory => 0o040_000,
            Self::BlockDevice => 0o060_000,
            Self::Regular => 0o100_000,
            Self::Symlink => 0o120_000,
            Self::Socket => 0o140_000,
        }
    }
}

/// A file's type and permissions, as in `stat(2)`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode(pub u16);

impl Mode {
    const PERMISSIONS: u16 = 0o7777;

    /// The mode of a `file_type` with the low twelve bits of `permissions`.
    pub const fn new(file_type: FileType, permissions: u16) -> Self {
        Self(file_type.mode_bits() | (permissions & Self::PERMISSIONS))
    }

    /// The type, if the bits name one.
    #[inline]
    pub fn file_type(self) -> Option<FileType> {
        let bits = self.0 & !Self::PERMISSIONS;
        FileType::ALL
            .into_iter()
            .find(|file_type| file_type.mode_bits() == bits)
    }

    /// The permission, set-id and sticky bits.
    pub const fn permissions(self) -> u16 {
        self.0 & Self::PERMISSIONS
    }
}

field_as!(Mode, u16, Mode, |mode: Mode| mode.0);

flags! {
    /// An inode's flags, with the values of `chattr(1)`.
    InodeFlags(u32) {
        /// Writes are synchronous.
        SYNC = 0x8;
        /// The file may not be changed.
        IMMUTABLE = 0x10;
        /// The file may only be appended to.
        APPEND = 0x20;
        /// dump(8) should leave the file out.
        NODUMP = 0x40;
        /// Reads leave the access time alone.
        NOATIME = 0x80;
        /// ext4: the contents, or the names in it, are encrypted.
        ENCRYPT = 0x800;
        /// The directory has a hash index.
        INDEX = 0x1000;
        /// The inode needs no directory entry.
        IMAGIC = 0x2000;
        /// Changes to the directory are synchronous.
        DIRSYNC = 0x1_0000;
        /// ext4: `i_blocks` counts blocks, and not sectors.
        HUGE_FILE = 0x4_0000;
        /// ext4: the pointers are an extent tree.
        EXTENTS = 0x8_0000;
        /// ext4: a Merkle tree lies past the end of the file.
        VERITY = 0x10_0000;
        /// ext4: the contents are the value of an xattr of other files.
        EA_INODE = 0x20_0000;
        /// ext4: the contents are in the inode.
        INLINE_DATA = 0x1000_0000;
        /// ext4: the directory ignores the case of its names.
        CASEFOLD = 0x4000_0000;
    }
}

/// The device that a special file stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceNr {
    /// The driver: 12 bits.
    pub major: u32,
    /// The unit: 20 bits.
    pub minor: u32,
}

record! {
    /// A view of an inode's slot in its table.
    Inode {
        /// Type and permissions.
        0x00 pub mode, set_mode: Mode;
        0x02 uid_low, set_uid_low: [u8; 2];
        /// The low half of [`Self::i_size`].
        0x04 pub size_low, set_size_low: u32;
        /// When the inode was freed, or on the orphan list [`Self::next_orphan`]; else 0.
        0x14 pub dtime, set_dtime: u32;
        /// The same word as [`Self::dtime`], for an inode on the orphan list.
        0x14 pub next_orphan, set_next_orphan: InodeNr;
        0x18 gid_low, set_gid_low: [u8; 2];
        /// Directory entries that name the inode.
        0x1a pub links_count, set_links_count: u16;
        0x1c i_blocks_low, set_i_blocks_low: u32;
        /// Flags.
        0x20 pub flags, set_flags: InodeFlags;
        /// On a volume made for the Hurd, the block that holds the file's translator.
        0x24 pub hurd_translator, set_hurd_translator: BlockNr;
        /// The root of the block map, a short symlink's target, or a device number.
        0x28 pub i_block, set_i_block: [u8; 60];
        /// Tells this file from earlier ones that had its number.
        0x64 pub generation, set_generation: u32;
        /// The block of extended attributes, if there is one.
        0x68 pub file_acl, set_file_acl: BlockNr;
        /// The high half of [`Self::i_size`].
        0x6c pub size_high, set_size_high: u32;
        /// rext3: the directory that the file was made in or last moved to. Plain: zero.
        0x70 pub parent_hint, set_parent_hint: InodeNr;
        /// rext3 and `huge_file`: the high bits of [`Self::i_blocks`]. Else zero.
        0x74 pub i_blocks_high, set_i_blocks_high: u16;
        /// `64bit`: the high bits of [`Self::file_acl`]. Else zero.
        0x76 pub file_acl_high, set_file_acl_high: u16;
        0x78 uid_high, set_uid_high: [u8; 2];
        0x7a gid_high, set_gid_high: [u8; 2];
        /// How many bytes of fields follow the first 128. Attributes may come after them.
        0x80 pub extra_isize, set_extra_isize: u16;
        /// `project`: the project, if `i_extra_isize` reaches this far.
        0x9c pub stored_project, set_stored_project: u32;
        /// With [`InodeFlags::EA_INODE`], in place of the access time: the hash of the value.
        0x08 pub value_hash, set_value_hash: u32;
        0x0c value_references_high, set_value_references_high: u32;
        0x24 value_references_low, set_value_references_low: u32;
    }
}

const POINTERS_OFFSET: usize = 0x28;

impl Inode<()> {
    /// Bytes in the smallest inode.
    pub const BASE_SIZE: u32 = 128;
    /// Bytes in a rext3 inode.
    pub const REXT3_SIZE: u32 = 256;
    /// The [`Inode::extra_isize`] of a new large inode.
    pub const EXTRA_ISIZE: u16 = 32;
    /// The most links that a driver gives an inode.
    pub const MAX_LINKS: u16 = 65_000;
    /// The longest symlink target that is kept in the inode.
    pub const MAX_INLINE_TARGET: usize = 59;
    /// The unit of [`Inode::i_blocks`], in bytes.
    pub const SECTOR_SIZE: u32 = 512;
    /// Where [`Inode::generation`] lies.
    pub const GENERATION_BYTES: core::ops::Range<usize> = 0x64..0x68;
    /// Where the four bytes of the rext3 checksum lie.
    pub const CHECKSUM_OFFSET: usize = 0x7c;
}

impl<B: AsRef<[u8]>> Inode<B> {
    /// The owning user.
    pub fn uid(&self) -> u32 {
        let ([a, b], [c, d]) = (self.uid_low(), self.uid_high());
        u32::from_le_bytes([a, b, c, d])
    }

    /// The owning group.
    pub fn gid(&self) -> u32 {
        let ([a, b], [c, d]) = (self.gid_low(), self.gid_high());
        u32::from_le_bytes([a, b, c, d])
    }

    /// The length in bytes.
    #[inline]
    pub fn i_size(&self) -> u64 {
        join(self.size_low(), self.size_high())
    }

    /// The space taken by data, indirect and attribute blocks, in 512-byte units.
    #[inline]
    pub fn i_blocks(&self, flavour: Flavour) -> u64 {
        match flavour {
            Flavour::Rext3 => join(self.i_blocks_low(), self.i_blocks_high().into()),
            Flavour::Plain => self.i_blocks_low().into(),
        }
    }

    /// The root of the block map.
    #[inline]
    pub fn pointers(&self) -> [BlockNr; ROOT_POINTERS] {
        let bytes = self.i_block();
        core::array::from_fn(|slot| block_map::pointer(&bytes, slot))
    }

    /// Whether [`Self::i_block`] is a block map, going by the type and the size.
    pub fn has_block_map(&self) -> bool {
        match self.mode().file_type() {
            Some(FileType::Regular | FileType::Directory) => true,
            Some(FileType::Symlink) => self.i_size() > Inode::MAX_INLINE_TARGET as u64,
            _ => false,
        }
    }

    /// The device, for a special file.
    pub fn device(&self) -> DeviceNr {
        let [short, long] = [0, 4].map(|offset| u32::get(&self.i_block(), offset));
        if short != 0 {
            DeviceNr {
                major: (short >> 8) & 0xff,
                minor: short & 0xff,
            }
        } else {
            DeviceNr {
                major: (long >> 8) & 0xfff,
                minor: (long & 0xff) | ((long >> 20) << 8),
            }
        }
    }

    /// ext4: the project, which is 0 if the inode has no room for one.
    pub fn project(&self) -> u32 {
        if self.fields_len() >= 0xa0 {
            self.stored_project()
        } else {
            0
        }
    }

    /// With [`InodeFlags::EA_INODE`]: how many xattrs have the contents as their value.
    pub fn value_references(&self) -> u64 {
        join(self.value_references_low(), self.value_references_high())
    }

    /// Whether the slot is all zeros, as it is until it is first used.
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.0.as_ref().iter().fold(0, |any, byte| any | byte) == 0
    }

    /// How many bytes of the slot are fields. Attributes may fill the rest.
    pub fn fields_len(&self) -> usize {
        let claimed = (Inode::BASE_SIZE as usize).saturating_add(self.extra_isize().into());
        claimed.min(self.0.as_ref().len())
    }
}

impl<B: AsMut<[u8]>> Inode<B> {
    /// Sets [`Self::uid`].
    pub fn set_uid(&mut self, uid: u32) {
        let [a, b, c, d] = uid.to_le_bytes();
        self.set_uid_low([a, b]);
        self.set_uid_high([c, d]);
    }

    /// Sets [`Self::value_references`].
    pub fn set_value_references(&mut self, count: u64) {
        self.set_value_references_low(halves(count).0);
        self.set_value_references_high(halves(count).1);
    }

    /// Sets [`Self::gid`].
    pub fn set_gid(&mut self, gid: u32) {
        let [a, b, c, d] = gid.to_le_bytes();
        self.set_gid_low([a, b]);
        self.set_gid_high([c, d]);
    }

    /// Sets [`Self::i_size`].
    pub fn set_i_size(&mut self, size: u64) {
        let (low, high) = halves(size);
        self.set_size_low(low);
        self.set_size_high(high);
    }

    /// Sets [`Self::i_blocks`]. [`crate::Geometry::max_file_size`] keeps the count in range.
    pub fn set_i_blocks(&mut self, flavour: Flavour, sectors: u64) {
        let (low, high) = halves(sectors);
        self.set_i_blocks_low(low);
        if flavour == Flavour::Rext3 {
            self.set_i_blocks_high(u16::try_from(high).unwrap_or(u16::MAX));
        }
    }

    /// Sets [`Self::pointers`].
    pub fn set_pointers(&mut self, pointers: &[BlockNr; ROOT_POINTERS]) {
        for (pointer, offset) in pointers.iter().zip((POINTERS_OFFSET..).step_by(4)) {
            pointer.put(self.0.as_mut(), offset);
        }
    }

    /// Sets [`Self::device`].
    pub fn set_device(&mut self, DeviceNr { major, minor }: DeviceNr) {
        let mut bytes = [0; 60];
        if major < 256 && minor < 256 {
            ((major << 8) | minor).put(&mut bytes, 0);
        } else {
            ((minor & 0xff) | ((major & 0xfff) << 8) | ((minor >> 8) << 20)).put(&mut bytes, 4);
        }
        self.set_i_block(bytes);
    }
}

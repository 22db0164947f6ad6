//! The superblock: the fields as they are stored. [`crate::Geometry`] is their checked form.

use crate::ext4::quota;
use crate::field::{halves, join, Field};
use crate::{Compat, Crc32c, Features, Flavour, Incompat, Inode, InodeNr, RoCompat};

flags! {
    /// How the volume was left.
    State(u16) {
        /// Unmounted cleanly, or kept consistent by a journal.
        VALID = 0x1;
        /// A driver met an error, so the volume needs a check.
        ERRORS = 0x2;
    }
}

flags! {
    /// Settings that are not features.
    SuperblockFlags(u32) {
        /// Directory hashes take name bytes as signed.
        SIGNED_HASH = 0x1;
        /// Directory hashes take name bytes as unsigned.
        UNSIGNED_HASH = 0x2;
        /// ext's `test_fs`. It makes blkid say ext4dev, a name that rext3's tools can answer to.
        TEST_FS = 0x4;
    }
}

/// What a driver should do when it meets an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorPolicy(pub u16);

impl ErrorPolicy {
    /// Report it and go on.
    pub const CONTINUE: Self = Self(1);
    /// Stop writing.
    pub const REMOUNT_READ_ONLY: Self = Self(2);
    /// Stop the machine.
    pub const PANIC: Self = Self(3);
}

field_as!(ErrorPolicy, u16, ErrorPolicy, |policy: ErrorPolicy| policy
    .0);

/// The events whose time the superblock keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SuperblockTime {
    /// The volume was made.
    Created,
    /// It was last mounted for writing.
    Mounted,
    /// The superblock was last written.
    Written,
    /// It was last checked.
    Checked,
    /// The first error since that check.
    FirstError,
    /// The latest error.
    LastError,
}

impl SuperblockTime {
    /// Where the low 32 bits and the high 8 bits are.
    fn offsets(self) -> (usize, usize) {
        match self {
            Self::Written => (0x30, 0x274),
            Self::Mounted => (0x2c, 0x275),
            Self::Created => (0x108, 0x276),
            Self::Checked => (0x40, 0x277),
            Self::FirstError => (0x198, 0x278),
            Self::LastError => (0x1cc, 0x279),
        }
    }
}

record! {
    /// A view of the 1,024 bytes of a superblock.
    Superblock {
        /// Inodes in the volume.
        0x00 pub inode_count, set_inode_count: u32;
        /// Blocks in the volume.
        0x04 pub block_count, set_block_count: u32;
        /// Blocks kept for privileged users.
        0x08 pub reserved_blocks, set_reserved_blocks: u32;
        /// Free blocks as of the last unmount. The descriptors have the true count.
        0x0c pub free_blocks, set_free_blocks: u32;
        /// Free inodes as of the last unmount. The descriptors have the true count.
        0x10 pub free_inodes, set_free_inodes: u32;
        /// The block that group 0 starts at.
        0x14 pub first_data_block, set_first_data_block: u32;
        /// The block size is 1,024 shifted left by this.
        0x18 pub log_block_size, set_log_block_size: u32;
        /// Equal to [`Self::log_block_size`].
        0x1c pub log_cluster_size, set_log_cluster_size: u32;
        /// Blocks in a group.
        0x20 pub blocks_per_group, set_blocks_per_group: u32;
        /// Equal to [`Self::blocks_per_group`].
        0x24 pub clusters_per_group, set_clusters_per_group: u32;
        /// Inodes in a group.
        0x28 pub inodes_per_group, set_inodes_per_group: u32;
        /// Mounts since the last check.
        0x34 pub mount_count, set_mount_count: u16;
        /// Mounts after which a check is due; 0, or 0x8000 and above, for never.
        0x36 pub max_mount_count, set_max_mount_count: u16;
        /// [`Superblock::MAGIC`].
        0x38 pub magic, set_magic: u16;
        /// How the volume was left.
        0x3a pub state, set_state: State;
        /// What to do on an error.
        0x3c pub error_policy, set_error_policy: ErrorPolicy;
        /// Seconds after which a check is due; 0 for never.
        0x44 pub check_interval, set_check_interval: u32;
        /// The system that made the volume; 0 is Linux.
        0x48 pub creator_os, set_creator_os: u32;
        /// 0 for fixed inodes, else 1.
        0x4c pub revision, set_revision: u32;
        /// A user who may use the reserved blocks.
        0x50 pub reserved_uid, set_reserved_uid: u16;
        /// A group that may use the reserved blocks.
        0x52 pub reserved_gid, set_reserved_gid: u16;
        /// The first inode for ordinary files. Not in revision 0.
        0x54 pub first_inode, set_first_inode: InodeNr;
        /// Bytes in an inode. Not in revision 0.
        0x58 pub inode_size, set_inode_size: u16;
        /// The group that this copy lies in, stopping at 65,535.
        0x5a pub block_group_nr, set_block_group_nr: u16;
        /// Compatible features.
        0x5c pub compat, set_compat: Compat;
        /// Incompatible features.
        0x60 pub incompat, set_incompat: Incompat;
        /// Read-only-compatible features.
        0x64 pub ro_compat, set_ro_compat: RoCompat;
        /// The volume's UUID.
        0x68 pub uuid, set_uuid: [u8; 16];
        /// The volume's label, padded with zeros.
        0x78 pub label, set_label: [u8; 16];
        /// Blocks after the descriptors that are kept for growth.
        0xce pub reserved_gdt_blocks, set_reserved_gdt_blocks: u16;
        /// The UUID of an external journal.
        0xd0 pub journal_uuid, set_journal_uuid: [u8; 16];
        /// The inode of an internal journal.
        0xe0 pub journal_inode, set_journal_inode: InodeNr;
        /// The device of an external journal.
        0xe4 pub journal_device, set_journal_device: u32;
        /// The head of the orphan list.
        0xe8 pub last_orphan, set_last_orphan: InodeNr;
        /// The seed of directory hashes.
        0xec pub hash_seed, set_hash_seed: [u8; 16];
        /// The hash of new directory indexes; 1 is half MD4.
        0xfc pub default_hash, set_default_hash: u8;
        /// 1 if [`Self::jnl_blocks`] and the journal's size are filled in.
        0xfd pub journal_backup_kind, set_journal_backup_kind: u8;
        /// `64bit`: bytes in a descriptor.
        0xfe pub desc_size, set_desc_size: u16;
        /// `meta_bg`: how many blocks of descriptors still follow the superblock.
        0x104 pub first_meta_bg, set_first_meta_bg: u32;
        0x150 block_count_high, set_block_count_high: u32;
        0x154 reserved_blocks_high, set_reserved_blocks_high: u32;
        /// `64bit`: the upper half of the count of free blocks.
        0x158 pub free_blocks_high, set_free_blocks_high: u32;
        /// `mmp`: seconds between updates of its block.
        0x166 pub mmp_interval, set_mmp_interval: u16;
        /// `mmp`: where its block is.
        0x168 pub mmp_block, set_mmp_block: u64;
        /// `flex_bg`: the groups whose tables are kept together number 2 to this power.
        0x174 pub log_groups_per_flex, set_log_groups_per_flex: u8;
        /// `metadata_csum`: 1, for CRC-32C.
        0x175 pub checksum_type, set_checksum_type: u8;
        0x240 user_quota_inode, set_user_quota_inode: InodeNr;
        0x244 group_quota_inode, set_group_quota_inode: InodeNr;
        /// `sparse_super2`: a group that has a backup, or 0.
        0x24c pub first_backup_group, set_first_backup_group: u32;
        /// And another.
        0x250 pub second_backup_group, set_second_backup_group: u32;
        0x26c project_quota_inode, set_project_quota_inode: InodeNr;
        /// `casefold`: 1, for UTF-8 as of Unicode 12.1.
        0x27c pub encoding, set_encoding: u16;
        /// `casefold`: with bit 0, names in such directories must be valid in the encoding.
        0x27e pub encoding_flags, set_encoding_flags: u16;
        /// `orphan_file`: its inode.
        0x280 pub orphan_file_inode, set_orphan_file_inode: InodeNr;
        /// Default mount options, as in ext3.
        0x100 pub default_mount_options, set_default_mount_options: u32;
        /// A copy of the journal inode's [`Inode::i_block`].
        0x10c pub jnl_blocks, set_jnl_blocks: [u8; 60];
        /// The high half of a copy of the journal inode's size.
        0x148 pub journal_size_high, set_journal_size_high: u32;
        /// The low half of it.
        0x14c pub journal_size_low, set_journal_size_low: u32;
        /// The [`Inode::extra_isize`] that every inode has at least.
        0x15c pub min_extra_isize, set_min_extra_isize: u16;
        /// The [`Inode::extra_isize`] for new inodes.
        0x15e pub want_extra_isize, set_want_extra_isize: u16;
        /// Settings that are not features.
        0x160 pub flags, set_flags: SuperblockFlags;
        /// Errors met since the last check.
        0x194 pub error_count, set_error_count: u32;
        /// rext3 and `metadata_csum_seed`: the number that seeds every other checksum.
        0x270 pub checksum_seed, set_checksum_seed: u32;
        /// rext3: the format version.
        0x300 pub format_version, set_format_version: u32;
        /// rext3: its own compatible features.
        0x304 pub rext3_compat, set_rext3_compat: u32;
        /// rext3: its own read-only-compatible features.
        0x308 pub rext3_ro_compat, set_rext3_ro_compat: u32;
        /// rext3: its own incompatible features.
        0x30c pub rext3_incompat, set_rext3_incompat: u32;
        /// rext3: groups in a whole zone.
        0x310 pub groups_per_zone, set_groups_per_zone: u32;
        /// rext3: blocks in the indirect region of a whole zone.
        0x314 pub region_blocks, set_region_blocks: u32;
        /// rext3: the [`Self::block_count`] that the volume was made with; 0 if it has never grown.
        0x318 pub grown_from, set_grown_from: u32;
        /// rext3 and `metadata_csum`: the checksum of all that comes before it.
        0x3fc pub checksum, set_checksum: u32;
    }
}

const CHECKSUMMED_BYTES: usize = 0x3fc;

impl Superblock<()> {
    /// Where the primary superblock starts, in bytes from the start of the volume.
    pub const OFFSET: usize = 1024;
    /// Its length.
    pub const SIZE: usize = 1024;
    /// The magic number of the whole ext family.
    pub const MAGIC: u16 = 0xef53;
    /// The [`Superblock::creator_os`] of Linux.
    pub const OS_LINUX: u32 = 0;
    /// That of the Hurd.
    pub const OS_HURD: u32 = 1;
    /// The rext3 format version that this release reads and writes.
    pub const FORMAT_VERSION: u32 = 1;
}

impl<B: AsRef<[u8]>> Superblock<B> {
    /// Which flavour of volume this describes.
    pub fn flavour(&self) -> Flavour {
        if self.incompat().contains(Incompat::REXT3) {
            Flavour::Rext3
        } else {
            Flavour::Plain
        }
    }

    /// All the feature flags.
    pub fn features(&self) -> Features {
        let own = |flags| {
            if self.flavour() == Flavour::Rext3 {
                flags
            } else {
                0
            }
        };
        Features {
            compat: self.compat(),
            ro_compat: self.ro_compat(),
            incompat: self.incompat(),
            rext3_compat: own(self.rext3_compat()),
            rext3_ro_compat: own(self.rext3_ro_compat()),
            rext3_incompat: own(self.rext3_incompat()),
        }
    }

    fn widened(&self, low: u32, high: u32) -> u64 {
        join(
            low,
            if self.incompat().contains(Incompat::BIT64) {
                high
            } else {
                0
            },
        )
    }

    /// [`Self::block_count`], with the high half that `64bit` gives it.
    pub fn blocks_count_64(&self) -> u64 {
        self.widened(self.block_count(), self.block_count_high())
    }

    /// [`Self::reserved_blocks`], likewise.
    pub fn reserved_blocks_64(&self) -> u64 {
        self.widened(self.reserved_blocks(), self.reserved_blocks_high())
    }

    /// The inode of a quota file, or [`InodeNr::NONE`].
    pub fn quota_inode(&self, kind: quota::Kind) -> InodeNr {
        match kind {
            quota::Kind::User => self.user_quota_inode(),
            quota::Kind::Group => self.group_quota_inode(),
            quota::Kind::Project => self.project_quota_inode(),
        }
    }

    /// When `event` happened, in seconds since 1970; 0 for never.
    pub fn time(&self, event: SuperblockTime) -> u64 {
        let (low, high) = event.offsets();
        let bytes = self.0.as_ref();
        join(Field::get(bytes, low), u8::get(bytes, high).into())
    }

    /// Whether the checksum is right. A volume that has none passes, unless it has rext3's
    /// fields: then one wrong bit has cleared the flag, and must not turn the checksum off.
    pub fn csum_verify(&self, crc32c: Crc32c) -> bool {
        match self.flavour() {
            Flavour::Rext3 => self.checksum() == self.computed_checksum(crc32c),
            Flavour::Plain if self.ro_compat().contains(RoCompat::METADATA_CSUM) => {
                self.checksum() == !self.computed_checksum(crc32c)
            }
            Flavour::Plain => {
                self.format_version() != Superblock::FORMAT_VERSION || self.groups_per_zone() == 0
            }
        }
    }

    fn computed_checksum(&self, crc32c: Crc32c) -> u32 {
        crc32c(
            0,
            self.0.as_ref().get(..CHECKSUMMED_BYTES).unwrap_or_default(),
        )
    }
}

impl<B: AsRef<[u8]> + AsMut<[u8]>> Superblock<B> {
    /// Sets [`Self::time`].
    pub fn set_time(&mut self, event: SuperblockTime, seconds: u64) {
        let (low_offset, high_offset) = event.offsets();
        let (low, high) = halves(seconds);
        low.put(self.0.as_mut(), low_offset);
        u8::try_from(high)
            .unwrap_or(u8::MAX)
            .put(self.0.as_mut(), high_offset);
    }

    /// Sets [`Self::blocks_count_64`].
    pub fn set_blocks_count_64(&mut self, blocks: u64) {
        self.set_wide(blocks, Self::set_block_count, Self::set_block_count_high);
    }

    /// Sets [`Self::reserved_blocks_64`].
    pub fn set_reserved_blocks_64(&mut self, blocks: u64) {
        self.set_wide(
            blocks,
            Self::set_reserved_blocks,
            Self::set_reserved_blocks_high,
        );
    }

    /// Sets [`Self::free_blocks`], and the high half that `64bit` gives it.
    pub fn set_free_blocks_64(&mut self, blocks: u64) {
        self.set_wide(blocks, Self::set_free_blocks, Self::set_free_blocks_high);
    }

    fn set_wide(&mut self, value: u64, set_low: fn(&mut Self, u32), set_high: fn(&mut Self, u32)) {
        if self.incompat().contains(Incompat::BIT64) {
            set_low(self, halves(value).0);
            set_high(self, halves(value).1);
        } else {
            set_low(self, crate::to_u32(value));
        }
    }

    /// Sets [`Self::quota_inode`].
    pub fn set_quota_inode(&mut self, kind: quota::Kind, inode: InodeNr) {
        match kind {
            quota::Kind::User => self.set_user_quota_inode(inode),
            quota::Kind::Group => self.set_group_quota_inode(inode),
            quota::Kind::Project => self.set_project_quota_inode(inode),
        }
    }

    /// Notes that an error was met by `now`, so that the volume needs a check.
    pub fn record_error(&mut self, now: u64) {
        self.set_state(self.state().with(State::ERRORS));
        if self.error_count() == 0 {
            self.set_time(SuperblockTime::FirstError, now);
        }
        self.set_time(SuperblockTime::LastError, now);
        self.set_error_count(self.error_count().saturating_add(1));
    }

    /// Keeps a copy of where the journal lies, against the loss of its inode.
    pub fn back_up_journal(&mut self, journal: &Inode<impl AsRef<[u8]>>) {
        let (low, high) = halves(journal.i_size());
        self.set_journal_backup_kind(1);
        self.set_jnl_blocks(journal.i_block());
        self.set_journal_size_low(low);
        self.set_journal_size_high(high);
    }

    /// Brings the checksum up to date, if the volume has one.
    pub fn csum_set(&mut self, crc32c: Crc32c) {
        if self.flavour() == Flavour::Rext3 {
            self.set_checksum(self.computed_checksum(crc32c));
        } else if self.ro_compat().contains(RoCompat::METADATA_CSUM) {
            self.set_checksum(!self.computed_checksum(crc32c));
        }
    }
}

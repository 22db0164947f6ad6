//! Feature flags, and which of them this release understands.
//!
//! A volume has ext's three sets. A rext3 volume has three more of its own, so that its features
//! never collide with those that ext4 adds.

use core::fmt;

use crate::OptionalFeature;

flags! {
    /// Features that a driver may ignore. A checker may not.
    Compat(u32) {
        /// A hint to allocate directory blocks ahead.
        DIR_PREALLOC = 0x1;
        /// Inodes may be in use without a directory entry.
        IMAGIC_INODES = 0x2;
        /// There is a journal.
        HAS_JOURNAL = 0x4;
        /// Inodes may have extended attributes.
        EXT_ATTR = 0x8;
        /// The resize inode owns the reserved descriptor blocks.
        RESIZE_INODE = 0x10;
        /// Directories may have a hash index.
        DIR_INDEX = 0x20;
        /// The superblock names the groups that have a backup: two at most.
        SPARSE_SUPER2 = 0x200;
        /// The journal may have [fast commits](crate::ext4::fast_commit).
        FAST_COMMIT = 0x400;
        /// Inode numbers and the UUID may never change.
        STABLE_INODES = 0x800;
        /// There is an [orphan file](crate::ext4::orphan_file).
        ORPHAN_FILE = 0x1000;
    }
}

flags! {
    /// Features without which a volume may be read but not written.
    RoCompat(u32) {
        /// Only some groups hold a backup superblock.
        SPARSE_SUPER = 0x1;
        /// Files may be 2 GiB or larger.
        LARGE_FILE = 0x2;
        /// `i_blocks` has 48 bits, and may count blocks.
        HUGE_FILE = 0x8;
        /// `uninit_bg`: descriptors have a checksum, and say which tables were never written.
        GDT_CSUM = 0x10;
        /// A directory with more subdirectories than it can count has a link count of 1.
        DIR_NLINK = 0x20;
        /// Every inode has the superblock's `min_extra_isize`.
        EXTRA_ISIZE = 0x40;
        /// There are [quota files](crate::ext4::quota).
        QUOTA = 0x100;
        /// Blocks are allocated in clusters.
        BIGALLOC = 0x200;
        /// All metadata has checksums. It takes the place of [`Self::GDT_CSUM`].
        METADATA_CSUM = 0x400;
        /// No driver may write to the volume.
        READ_ONLY = 0x1000;
        /// Inodes have a project.
        PROJECT = 0x2000;
        /// Files may share blocks, which is why the volume can only be read.
        SHARED_BLOCKS = 0x4000;
        /// Files may have a Merkle tree past their end.
        VERITY = 0x8000;
        /// The orphan file may have entries.
        ORPHAN_PRESENT = 0x1_0000;
    }
}

flags! {
    /// Features without which a volume may not be touched.
    Incompat(u32) {
        /// Directory entries give the file's type.
        FILETYPE = 0x2;
        /// The journal may hold transactions to replay.
        RECOVER = 0x4;
        /// This is no volume, but the external journal of one.
        JOURNAL_DEV = 0x8;
        /// Each block of descriptors lies among the groups that it describes.
        META_BG = 0x10;
        /// Files may be mapped by [extents](crate::ext4::extent).
        EXTENTS = 0x40;
        /// `64bit`: block numbers have high halves, and descriptors have room for them.
        BIT64 = 0x80;
        /// [Multiple mount protection](crate::ext4::mmp).
        MMP = 0x100;
        /// A group's tables may lie anywhere.
        FLEX_BG = 0x200;
        /// An xattr's value may be the contents of an inode of its own.
        EA_INODE = 0x400;
        /// The seed of the checksums is in the superblock, so that the UUID can change.
        CSUM_SEED = 0x2000;
        /// A directory's index may have three levels.
        LARGE_DIR = 0x4000;
        /// A small file or directory may lie in its inode.
        INLINE_DATA = 0x8000;
        /// Names and contents may be encrypted.
        ENCRYPT = 0x1_0000;
        /// A directory may ignore the case of its names.
        CASEFOLD = 0x2_0000;
        /// The volume is rext3.
        REXT3 = 0x8000_0000;
    }
}

impl Compat {
    const PLAIN: Self = Self(0x3f);
    /// The set that every rext3 volume is made with.
    pub const REXT3: Self = Self::HAS_JOURNAL.with(Self::EXT_ATTR).with(Self::DIR_INDEX);
}

impl RoCompat {
    /// The set that every rext3 volume has.
    pub const REXT3: Self = Self::SPARSE_SUPER.with(Self::LARGE_FILE);
}

impl Incompat {
    const KNOWN: Self = Self::FILETYPE.with(Self::RECOVER).with(Self::REXT3);
}

/// All of a volume's feature flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features {
    /// ext's compatible set.
    pub compat: Compat,
    /// ext's read-only-compatible set.
    pub ro_compat: RoCompat,
    /// ext's incompatible set.
    pub incompat: Incompat,
    /// rext3's compatible set: [`Self::REXT3_BAD_BLOCKS`].
    pub rext3_compat: u32,
    /// rext3's read-only-compatible set: [`OptionalFeature::DirNlink`].
    pub rext3_ro_compat: u32,
    /// rext3's incompatible set: the other [`OptionalFeature`]s.
    pub rext3_incompat: u32,
}

impl Features {
    /// In [`Self::rext3_compat`]: inode 1 may hold a list of bad blocks, as on ext3.
    pub const REXT3_BAD_BLOCKS: u32 = 0x1;
    pub(crate) const REXT3_DIR_NLINK: u32 = 0x1;
    pub(crate) const REXT3_EXTENTS: u32 = 0x1;
    pub(crate) const REXT3_INLINE_DATA: u32 = 0x2;

    /// Whether no flag is set.
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// Whether they are those of a rext3 volume.
    pub(crate) fn is_rext3(self) -> bool {
        self.incompat.contains(Incompat::REXT3)
    }

    /// The flags that the driver does not understand.
    #[must_use]
    pub fn unknown(self) -> Self {
        let known = OptionalFeature::ALL.map(|feature| feature.flag(self.is_rext3()));
        known.into_iter().fold(self.beyond_ext3(), Self::without)
    }

    fn without(self, other: Self) -> Self {
        Self {
            compat: self.compat.without(other.compat),
            ro_compat: self.ro_compat.without(other.ro_compat),
            incompat: self.incompat.without(other.incompat),
            rext3_compat: self.rext3_compat & !other.rext3_compat,
            rext3_ro_compat: self.rext3_ro_compat & !other.rext3_ro_compat,
            rext3_incompat: self.rext3_incompat & !other.rext3_incompat,
        }
    }

    /// Whether `feature` is among them.
    pub fn has(self, feature: OptionalFeature) -> bool {
        feature.flag(self.is_rext3()).without(self).is_empty()
    }

    /// The flags that neither ext3 nor the first format of rext3 has.
    #[must_use]
    pub fn beyond_ext3(self) -> Self {
        let is_rext3 = self.is_rext3();
        Self {
            compat: self.compat.without(if is_rext3 {
                Compat::REXT3
            } else {
                Compat::PLAIN
            }),
            ro_compat: self.ro_compat.without(RoCompat::REXT3),
            incompat: self.incompat.without(Incompat::KNOWN),
            rext3_compat: self.rext3_compat & !Self::REXT3_BAD_BLOCKS,
            ..self
        }
    }

    /// Those of [`Self::unknown`] that the checker does not understand either. It knows ext4's.
    #[must_use]
    pub fn unknown_to_checker(self) -> Self {
        let unknown = self.unknown();
        if self.is_rext3() {
            return unknown;
        }
        Self {
            compat: unknown.compat.without(Compat(0x1e00)),
            ro_compat: unknown.ro_compat.without(RoCompat(0x1_f778)),
            incompat: unknown.incompat.without(Incompat(0x3_e7d0)),
            ..unknown
        }
    }

    /// Whether the volume has a feature that ext3's driver never had. `meta_bg` is not one.
    pub fn is_ext4(self) -> bool {
        let newer = self.beyond_ext3();
        !self.is_rext3()
            && (newer.ro_compat.0 != 0 || newer.incompat.without(Incompat::META_BG).0 != 0)
    }

    /// The unknown flags that bar writing.
    #[must_use]
    pub fn barring_writes(self) -> Self {
        Self {
            compat: Compat(0),
            rext3_compat: 0,
            ..self.unknown()
        }
    }

    /// The unknown flags that bar reading.
    #[must_use]
    pub fn barring_reads(self) -> Self {
        Self {
            ro_compat: RoCompat(0),
            rext3_ro_compat: 0,
            ..self.barring_writes()
        }
    }

    /// The flags by name, for display.
    pub fn names(self) -> FeatureNames {
        FeatureNames(self)
    }
}

/// Displays features as a list of names separated by spaces, spelt as `ext4(5)` spells them.
#[derive(Clone, Copy, Debug)]
pub struct FeatureNames(Features);

type Names = &'static [(u32, &'static str)];

const COMPAT_NAMES: Names = &[
    (0x1, "dir_prealloc"),
    (0x2, "imagic_inodes"),
    (0x4, "has_journal"),
    (0x8, "ext_attr"),
    (0x10, "resize_inode"),
    (0x20, "dir_index"),
    (0x40, "lazy_bg"),
    (0x200, "sparse_super2"),
    (0x400, "fast_commit"),
    (0x800, "stable_inodes"),
    (0x1000, "orphan_file"),
];

const INCOMPAT_NAMES: Names = &[
    (0x1, "compression"),
    (0x2, "filetype"),
    (0x4, "needs_recovery"),
    (0x8, "journal_dev"),
    (0x10, "meta_bg"),
    (0x40, "extent"),
    (0x80, "64bit"),
    (0x100, "mmp"),
    (0x200, "flex_bg"),
    (0x400, "ea_inode"),
    (0x1000, "dirdata"),
    (0x2000, "metadata_csum_seed"),
    (0x4000, "large_dir"),
    (0x8000, "inline_data"),
    (0x1_0000, "encrypt"),
    (0x2_0000, "casefold"),
    (0x8000_0000, "rext3"),
];

const RO_COMPAT_NAMES: Names = &[
    (0x1, "sparse_super"),
    (0x2, "large_file"),
    (0x8, "huge_file"),
    (0x10, "uninit_bg"),
    (0x20, "dir_nlink"),
    (0x40, "extra_isize"),
    (0x100, "quota"),
    (0x200, "bigalloc"),
    (0x400, "metadata_csum"),
    (0x1000, "read-only"),
    (0x2000, "project"),
    (0x4000, "shared_blocks"),
    (0x8000, "verity"),
    (0x1_0000, "orphan_present"),
];

impl fmt::Display for FeatureNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(features) = self;
        let sets: [(&str, u32, Names); 6] = [
            ("compat", features.compat.0, COMPAT_NAMES),
            ("incompat", features.incompat.0, INCOMPAT_NAMES),
            ("ro_compat", features.ro_compat.0, RO_COMPAT_NAMES),
            (
                "rext3_compat",
                features.rext3_compat,
                &[(Features::REXT3_BAD_BLOCKS, "bad_blocks")],
            ),
            (
                "rext3_incompat",
                features.rext3_incompat,
                &[
                    (Features::REXT3_EXTENTS, "extent"),
                    (Features::REXT3_INLINE_DATA, "inline_data"),
                ],
            ),
            (
                "rext3_ro_compat",
                features.rext3_ro_compat,
                &[(Features::REXT3_DIR_NLINK, "dir_nlink")],
            ),
        ];
        let mut separator = "";
        for (set, bits, names) in sets {
            for flag in (0..u32::BITS)
                .map(|bit| 1u32 << bit)
                .filter(|flag| bits & flag != 0)
            {
                match names.iter().find(|(known, _)| *known == flag) {
                    Some((_, name)) => write!(f, "{separator}{name}")?,
                    None => write!(f, "{separator}{set}_{flag:#x}")?,
                }
                separator = " ";
            }
        }
        Ok(())
    }
}

//! Makes a [`Geometry`] of a superblock, if its fields agree.

use core::fmt;
use core::num::NonZeroU32;

use super::{Flavour, Geometry};
use crate::{
    to_u32, BlockNr, BlockRange, Compat, Descriptor, Features, Incompat, Inode, InodeNr, RoCompat,
    Superblock, ZoneNr,
};

/// Why a superblock describes no usable volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GeometryDefect {
    /// The magic number is missing.
    Magic,
    /// The volume has features without which its layout is unknown.
    Features(Features),
    /// The volume is of a rext3 format version that this release does not know.
    FormatVersion(u32),
    /// The named field is out of range, or contradicts the fields before it.
    Field(&'static str, u32),
    /// A zone is too small for its own bitmaps and inode tables.
    TablesDoNotFit(ZoneNr),
}

impl fmt::Display for GeometryDefect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Magic => write!(f, "the superblock's magic number is missing"),
            Self::Features(features) => write!(f, "unsupported features: {}", features.names()),
            Self::FormatVersion(version) => write!(f, "unsupported rext3 format version {version}"),
            Self::Field(name, value) => write!(f, "the superblock's {name} cannot be {value}"),
            Self::TablesDoNotFit(zone) => write!(f, "zone {zone} is too small for its tables"),
        }
    }
}

/// Accepts a nonzero `value` for the field `name` if `holds`.
fn field(name: &'static str, value: u32, holds: bool) -> Result<NonZeroU32, GeometryDefect> {
    NonZeroU32::new(value)
        .filter(|_| holds)
        .ok_or(GeometryDefect::Field(name, value))
}

fn require(name: &'static str, value: u32, holds: bool) -> Result<(), GeometryDefect> {
    holds
        .then_some(())
        .ok_or(GeometryDefect::Field(name, value))
}

impl Geometry {
    /// The share of a group that the plain flavour prefers for metadata: one block in this many.
    const PLAIN_REGION_DIVISOR: u32 = 25;

    /// Checks the dimensions that `superblock` gives. Its checksum is not looked at.
    ///
    /// This is the driver's view: it refuses or ignores every feature of ext4 that is not an
    /// [`OptionalFeature`](crate::OptionalFeature).
    pub fn of(superblock: &Superblock<impl AsRef<[u8]>>) -> Result<Self, GeometryDefect> {
        let features = superblock.features();
        Self::check_identity(superblock, features.barring_reads(), features.unknown())?;
        Self::honouring(superblock, features.optional())
    }

    /// The same in the checker's view, which takes in ext4.
    pub fn with_ext4(superblock: &Superblock<impl AsRef<[u8]>>) -> Result<Self, GeometryDefect> {
        let features = superblock.features();
        let unknown = features.unknown_to_checker();
        Self::check_identity(superblock, unknown.barring_reads(), unknown)?;
        Self::honouring(
            superblock,
            if superblock.flavour() == Flavour::Plain {
                features.beyond_ext3()
            } else {
                features.optional()
            },
        )
    }

    fn honouring(
        sb: &Superblock<impl AsRef<[u8]>>,
        ext4: Features,
    ) -> Result<Self, GeometryDefect> {
        let (is_64bit, is_bigalloc) = (
            ext4.incompat.contains(Incompat::BIT64),
            ext4.ro_compat.contains(RoCompat::BIGALLOC),
        );
        let rext3 = sb.flavour() == Flavour::Rext3;

        let log = sb.log_block_size();
        require(
            "block size exponent",
            log,
            if rext3 { log == 2 } else { log <= 6 },
        )?;
        let cluster_shift = sb.log_cluster_size().wrapping_sub(log);
        let fits = match is_bigalloc {
            true => cluster_shift <= 15 && ext4.incompat.contains(Incompat::EXTENTS),
            false => cluster_shift == 0,
        };
        require("cluster size exponent", sb.log_cluster_size(), fits)?;
        let block_size = field("block size", 1024 << log, true)?;
        let first = sb.first_data_block();
        require(
            "first data block",
            first,
            first == u32::from(log == 0 && cluster_shift == 0),
        )?;
        let blocks = BlockRange {
            start: BlockNr(u64::from(first)),
            end: BlockNr(if is_64bit {
                sb.blocks_count_64()
            } else {
                sb.block_count().into()
            }),
        };

        // A bitmap is one block, and a descriptor's counts are 16 bits wide.
        let most = (block_size.get() << 3).min(u16::MAX.into());
        let least = if rext3 { Self::MIN_BLOCKS_PER_GROUP } else { 8 };
        let value = sb.blocks_per_group();
        let fits = (least..=most).contains(&(value >> cluster_shift))
            && value.trailing_zeros() >= cluster_shift.saturating_add(3);
        let blocks_per_group = field("number of blocks in a group", value, fits)?;
        let clusters = sb.clusters_per_group();
        require(
            "number of clusters in a group",
            clusters,
            clusters == value >> cluster_shift,
        )?;
        let groups_in =
            |blocks: BlockRange| to_u32(blocks.len().div_ceil(blocks_per_group.get().into()));
        let group_count = groups_in(blocks);
        require(
            "block count",
            sb.block_count(),
            group_count > 0 && blocks.end.0 >> 48 == 0,
        )?;
        let size = match sb.flavour() {
            Flavour::Rext3 => Descriptor::REXT3_SIZE,
            Flavour::Plain if is_64bit => sb.desc_size().into(),
            Flavour::Plain => Descriptor::PLAIN_SIZE,
        };
        let descriptor_size = field(
            "descriptor size",
            size,
            size.is_power_of_two() && size <= 1024 && (size >= 64 || !is_64bit),
        )?;

        let (size, first_inode) = match sb.revision() {
            0 => (Inode::BASE_SIZE, InodeNr::FIRST_ORDINARY),
            _ => (sb.inode_size().into(), sb.first_inode()),
        };
        let fits = size.is_power_of_two() && (Inode::BASE_SIZE..=block_size.get()).contains(&size);
        let inode_size = field(
            "inode size",
            size,
            fits && (!rext3 || size == Inode::REXT3_SIZE),
        )?;
        let inodes_per_block = field("inode size", block_size.get() / inode_size, true)?;
        let value = sb.inodes_per_group();
        let fits = value <= most && (!rext3 || value % inodes_per_block == 0);
        let inodes_per_group = field("number of inodes in a group", value, fits)?;
        let count = sb.inode_count();
        require(
            "inode count",
            count,
            group_count.checked_mul(value) == Some(count),
        )?;
        let fits = (InodeNr::FIRST_ORDINARY.0..=count).contains(&first_inode.0);
        require("first ordinary inode", first_inode.0, fits)?;

        let (value, region_blocks) = match sb.flavour() {
            Flavour::Rext3 => (sb.groups_per_zone(), sb.region_blocks()),
            Flavour::Plain => (1, blocks_per_group.get() / Self::PLAIN_REGION_DIVISOR),
        };
        let groups_per_zone = field(
            "number of groups in a zone",
            value,
            value <= Self::MAX_GROUPS_PER_ZONE,
        )?;
        let zone_blocks = blocks_per_group.saturating_mul(groups_per_zone).get();
        require("region size", region_blocks, region_blocks <= zone_blocks)?;

        let grown_from = if rext3 { sb.grown_from() } else { 0 };
        require(
            "original size",
            grown_from,
            u64::from(grown_from) < blocks.end.0,
        )?;
        let (original_blocks, _) = match grown_from {
            0 => blocks.split_at(u64::MAX),
            len => blocks.split_at(u64::from(len)),
        };

        let geometry = Self {
            flavour: sb.flavour(),
            block_size,
            blocks,
            blocks_per_group,
            inodes_per_group,
            inodes_per_block,
            group_count,
            first_inode,
            has_filetype: sb.incompat().contains(Incompat::FILETYPE),
            ext4: (
                ext4.incompat,
                ext4.ro_compat.without(RoCompat::ORPHAN_PRESENT),
            ),
            cluster_shift,
            descriptor_size,
            first_meta_bg: ext4
                .incompat
                .contains(Incompat::META_BG)
                .then(|| sb.first_meta_bg()),
            backup_groups: ext4
                .compat
                .contains(Compat::SPARSE_SUPER2)
                .then(|| [sb.first_backup_group(), sb.second_backup_group()]),
            has_large_files: sb.ro_compat().contains(RoCompat::LARGE_FILE),
            reserved_descriptor_blocks: sb.reserved_gdt_blocks().into(),
            sparse_backups: sb.ro_compat().contains(RoCompat::SPARSE_SUPER),
            groups_per_zone,
            region_blocks,
            original_blocks,
            original_groups: groups_in(original_blocks),
        };
        let first_meta_bg = geometry.first_meta_bg.unwrap_or(0);
        require(
            "first meta group",
            first_meta_bg,
            first_meta_bg <= geometry.descriptor_block_count(),
        )?;
        geometry.check_tables_fit()?;
        Ok(geometry)
    }

    /// `barring` are the features that the volume cannot be read with, of all that are `unknown`.
    fn check_identity(
        sb: &Superblock<impl AsRef<[u8]>>,
        barring: Features,
        unknown: Features,
    ) -> Result<(), GeometryDefect> {
        if sb.magic() != Superblock::MAGIC {
            return Err(GeometryDefect::Magic);
        }
        let rext3 = sb.flavour() == Flavour::Rext3;
        if rext3 && sb.format_version() != Superblock::FORMAT_VERSION {
            return Err(GeometryDefect::FormatVersion(sb.format_version()));
        }
        if !barring.is_empty() {
            return Err(GeometryDefect::Features(unknown));
        }
        require(
            "revision",
            sb.revision(),
            sb.revision() == 1 || (sb.revision() == 0 && !rext3),
        )?;
        if rext3 {
            let (incompat, ro_compat) = (sb.incompat(), sb.ro_compat());
            require(
                "incompatible set",
                incompat.0,
                incompat.contains(Incompat::FILETYPE),
            )?;
            require(
                "read-only-compatible set",
                ro_compat.0,
                ro_compat.contains(RoCompat::REXT3),
            )?;
        }
        Ok(())
    }
}

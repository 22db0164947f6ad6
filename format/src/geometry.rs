//! The checked dimensions of a volume, and where its groups and inodes lie.

use core::fmt;
use core::num::{NonZeroU32, NonZeroU64};

use crate::block_map::Shape;
use crate::field::halves;
use crate::{
    to_u32, to_usize, BlockNr, BlockRange, Compat, Descriptor, Features, GroupNr, Incompat, Inode,
    InodeNr, RoCompat, Superblock, Tag, ZoneNr,
};

/// The two kinds of volume that share this format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// Zones, tags and checksums.
    Rext3,
    /// ext2, ext3 or ext4, as mke2fs makes them.
    Plain,
}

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

/// Where an inode lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InodePlace {
    /// Its group.
    pub group: GroupNr,
    /// Its bit in the group's inode bitmap.
    pub index: u32,
    /// Its block, counted from the start of the group's inode table.
    pub table_block: u32,
    /// Its first byte in that block.
    pub offset: usize,
}

/// The dimensions of a volume. Holding one shows that they are in range and agree with each other;
/// whether the device is that large is for the caller to check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    flavour: Flavour,
    block_size: NonZeroU32,
    blocks: BlockRange,
    blocks_per_group: NonZeroU32,
    inodes_per_group: NonZeroU32,
    inodes_per_block: NonZeroU32,
    group_count: u32,
    first_inode: InodeNr,
    has_filetype: bool,
    has_large_files: bool,
    /// The features of ext4 that are honoured. None that comes and goes, as `needs_recovery` does.
    ext4: (Incompat, RoCompat),
    cluster_shift: u32,
    descriptor_size: NonZeroU32,
    /// With `meta_bg`, how many blocks of descriptors follow the superblock.
    pub(crate) first_meta_bg: Option<u32>,
    /// With `sparse_super2`, the groups that have a backup. 0 stands for none.
    pub(crate) backup_groups: Option<[u32; 2]>,
    pub(crate) reserved_descriptor_blocks: u32,
    pub(crate) sparse_backups: bool,
    pub(crate) groups_per_zone: NonZeroU32,
    pub(crate) region_blocks: u32,
    /// The blocks that the volume was made with.
    pub(crate) original_blocks: BlockRange,
    /// The groups that those make.
    pub(crate) original_groups: u32,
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
    /// Bytes in a rext3 block.
    pub const REXT3_BLOCK_SIZE: u32 = 4096;
    /// The most groups in a zone.
    pub const MAX_GROUPS_PER_ZONE: u32 = 1 << 16;
    /// The fewest blocks in a rext3 group.
    pub const MIN_BLOCKS_PER_GROUP: u32 = 256;
    /// The share of a group that the plain flavour prefers for metadata: one block in this many.
    const PLAIN_REGION_DIVISOR: u32 = 25;

    /// Checks the dimensions that `superblock` gives. Its checksum is not looked at.
    ///
    /// This is the driver's view: it refuses or ignores every feature of ext4.
    pub fn of(superblock: &Superblock<impl AsRef<[u8]>>) -> Result<Self, GeometryDefect> {
        let features = superblock.features();
        Self::check_identity(superblock, features.barring_reads(), features.unknown())?;
        Self::honouring(superblock, Features::default())
    }

    /// The same in the checker's view, which takes in ext4.
    pub fn with_ext4(superblock: &Superblock<impl AsRef<[u8]>>) -> Result<Self, GeometryDefect> {
        let features = superblock.features();
        let unknown = features.unknown_to_checker();
        Self::check_identity(superblock, unknown.barring_reads(), unknown)?;
        Self::honouring(
            superblock,
            if superblock.flavour() == Flavour::Plain {
                features.unknown()
            } else {
                Features::default()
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

    /// Which kind of volume this is.
    #[inline]
    pub fn flavour(&self) -> Flavour {
        self.flavour
    }

    /// Whether the volume has this incompatible `feature` of ext4.
    #[inline]
    pub fn has(&self, feature: Incompat) -> bool {
        self.ext4.0.contains(feature)
    }

    /// Whether it has this read-only-compatible one.
    #[inline]
    pub fn has_ro(&self, feature: RoCompat) -> bool {
        self.ext4.1.contains(feature)
    }

    /// The blocks in a cluster, which is what one bit of a bitmap stands for, number 2 to this power.
    #[inline]
    pub fn cluster_shift(&self) -> u32 {
        self.cluster_shift
    }

    /// The whole clusters that `blocks` touch, as far as the volume goes.
    #[inline]
    pub fn clusters_of(&self, blocks: BlockRange) -> BlockRange {
        if self.cluster_shift == 0 || blocks.is_empty() {
            return blocks;
        }
        let mask = !(u64::MAX << self.cluster_shift);
        BlockRange {
            start: BlockNr(blocks.start.0 & !mask),
            end: BlockNr(blocks.end.plus(mask).0 & !mask).min(self.blocks.end),
        }
    }

    /// How many clusters `blocks` blocks from the start of one take.
    #[inline]
    pub fn cluster_count(&self, blocks: u64) -> u64 {
        blocks.div_ceil(1 << self.cluster_shift)
    }

    /// Whether each indirect, directory, xattr and symlink block ends in a [`Tag`].
    #[inline]
    pub fn has_tags(&self) -> bool {
        self.flavour == Flavour::Rext3
    }

    /// Whether inodes, bitmaps and the blocks of files' metadata have checksums.
    #[inline]
    pub fn has_metadata_csum(&self) -> bool {
        self.flavour == Flavour::Rext3 || self.has_ro(RoCompat::METADATA_CSUM)
    }

    /// Whether the places of the bitmaps and inode tables follow from the superblock. If not, only
    /// the descriptors know them, and so the descriptors have backups.
    #[inline]
    pub fn has_computed_layout(&self) -> bool {
        self.flavour == Flavour::Rext3
    }

    /// Whether a descriptor says how much of its group's tables has ever been written. It then
    /// has a checksum.
    #[inline]
    pub fn has_lazy_tables(&self) -> bool {
        self.has_metadata_csum() || self.has_ro(RoCompat::GDT_CSUM)
    }

    /// Whether the volume records where each zone's indirect region is, and how full.
    #[inline]
    pub fn has_regions(&self) -> bool {
        self.flavour == Flavour::Rext3
    }

    /// Whether each inode has an [`Inode::parent_hint`].
    #[inline]
    pub fn has_parent_hints(&self) -> bool {
        self.flavour == Flavour::Rext3
    }

    /// Whether the volume may bear the marks of ext2's past, which rext3's format rules out: a
    /// journal in an ordinary inode or on another device, a boot loader, a block that starts at a
    /// file's end, or deletion times from a clock near 1970.
    #[inline]
    pub fn has_ext2_history(&self) -> bool {
        self.flavour == Flavour::Plain
    }

    /// Bytes in a block.
    #[inline]
    pub fn block_size(&self) -> u32 {
        self.block_size.get()
    }

    /// The base-2 logarithm of the block size.
    #[inline]
    pub fn block_shift(&self) -> u32 {
        self.block_size.ilog2()
    }

    /// Bytes in an indirect, directory, attribute or symlink block, before its tag if it has one.
    #[inline]
    pub fn body_len(&self) -> usize {
        let tag = if self.flavour == Flavour::Rext3 {
            Tag::SIZE
        } else {
            0
        };
        to_usize(self.block_size()).saturating_sub(tag)
    }

    /// Those bytes of `block`.
    #[inline]
    pub fn body<'a>(&self, block: &'a [u8]) -> &'a [u8] {
        block.get(..self.body_len()).unwrap_or_default()
    }

    /// Those bytes of `block`, for changing.
    pub fn body_mut<'a>(&self, block: &'a mut [u8]) -> &'a mut [u8] {
        block.get_mut(..self.body_len()).unwrap_or_default()
    }

    /// The shape of block maps.
    #[inline]
    pub fn map_shape(&self) -> Shape {
        Shape::for_body(halves(self.body_len() as u64).0)
    }

    /// [`Inode::i_blocks`] that a block counts for.
    #[inline]
    pub fn sectors_per_block(&self) -> u32 {
        self.block_size() / Inode::SECTOR_SIZE
    }

    /// The largest size that a driver lets a file reach.
    pub fn max_file_size(&self) -> u64 {
        let mut blocks = self.map_shape().capacity();
        if self.flavour == Flavour::Plain {
            if !self.has_large_files {
                return i32::MAX as u64;
            }
            // The 32-bit sector count must also cover the indirect blocks, each of which but the
            // three at the top fills one of `fanout` slots; six may be part full, and one block may
            // hold attributes.
            let countable = u64::from(u32::MAX) << 9 >> self.block_shift();
            let indirect = countable
                .div_ceil(self.map_shape().fanout())
                .saturating_add(7);
            blocks = blocks.min(countable.saturating_sub(indirect));
        }
        blocks << self.block_shift()
    }

    /// The longest target of a symlink.
    pub fn max_symlink_len(&self) -> usize {
        to_usize(self.block_size().min(4096)).saturating_sub(1)
    }

    /// Whether directory entries give the file's type.
    #[inline]
    pub fn has_filetype(&self) -> bool {
        self.has_filetype
    }

    /// The blocks that belong to groups. With 1 KiB blocks, block 0 is not one of them.
    #[inline]
    pub fn blocks(&self) -> BlockRange {
        self.blocks
    }

    /// Bytes in the volume.
    pub fn size_in_bytes(&self) -> u64 {
        self.byte_offset(self.blocks.end)
    }

    /// Where `block` starts, in bytes.
    #[inline]
    pub fn byte_offset(&self, block: BlockNr) -> u64 {
        block.0 << self.block_shift()
    }

    /// Blocks in a whole group.
    #[inline]
    pub fn blocks_per_group(&self) -> u32 {
        self.blocks_per_group.get()
    }

    /// Groups in the volume.
    #[inline]
    pub fn group_count(&self) -> u32 {
        self.group_count
    }

    /// Each group, in order.
    pub fn groups(&self) -> impl DoubleEndedIterator<Item = GroupNr> + Clone {
        (0..self.group_count).map(GroupNr)
    }

    /// The group that `block` lies in.
    #[inline]
    pub fn group_of(&self, block: BlockNr) -> GroupNr {
        GroupNr(to_u32(
            block.since(self.blocks.start) / NonZeroU64::from(self.blocks_per_group),
        ))
    }

    /// The blocks of `group`. The last group may be short.
    #[inline]
    pub fn group_blocks(&self, group: GroupNr) -> BlockRange {
        let start = self
            .blocks
            .start
            .plus(u64::from(group.0).saturating_mul(self.blocks_per_group().into()));
        BlockRange::at(start, u64::from(self.blocks_per_group())).intersect(self.blocks)
    }

    /// Bytes in a descriptor.
    #[inline]
    pub fn descriptor_size(&self) -> u32 {
        self.descriptor_size.get()
    }

    /// Descriptors in a block.
    #[inline]
    pub fn descriptors_per_block(&self) -> NonZeroU32 {
        NonZeroU32::new(self.block_size() / self.descriptor_size).unwrap_or(NonZeroU32::MIN)
    }

    /// Bytes in an inode.
    #[inline]
    pub fn inode_size(&self) -> u32 {
        self.block_size() / self.inodes_per_block
    }

    /// Inodes in a block of a table.
    #[inline]
    pub fn inodes_per_block(&self) -> u32 {
        self.inodes_per_block.get()
    }

    /// Inodes in a group.
    #[inline]
    pub fn inodes_per_group(&self) -> u32 {
        self.inodes_per_group.get()
    }

    /// Inodes in the volume, which is also the highest inode number.
    #[inline]
    pub fn inode_count(&self) -> u32 {
        self.group_count.saturating_mul(self.inodes_per_group())
    }

    /// Inodes that the volume was made with. Every freed inode has a later deletion time.
    #[inline]
    pub fn original_inode_count(&self) -> u32 {
        self.original_groups.saturating_mul(self.inodes_per_group())
    }

    /// Blocks in a group's inode table.
    #[inline]
    pub fn inode_table_blocks(&self) -> u32 {
        self.inodes_per_group().div_ceil(self.inodes_per_block())
    }

    /// The first inode for ordinary files.
    #[inline]
    pub fn first_inode(&self) -> InodeNr {
        self.first_inode
    }

    /// Whether a directory entry may name `inode`: the root, or an ordinary inode in range.
    #[inline]
    pub fn is_nameable(&self, inode: InodeNr) -> bool {
        inode == InodeNr::ROOT || (self.first_inode.0..=self.inode_count()).contains(&inode.0)
    }

    /// The inode at `index` in the table of `group`.
    #[inline]
    pub fn inode_at(&self, group: GroupNr, index: u32) -> InodeNr {
        InodeNr(group.0.saturating_mul(self.inodes_per_group()))
            .plus(index)
            .plus(1)
    }

    /// Where `inode` lies, if the volume has it.
    #[inline]
    pub fn inode_place(&self, inode: InodeNr) -> Option<InodePlace> {
        let ordinal = inode
            .0
            .checked_sub(1)
            .filter(|ordinal| *ordinal < self.inode_count())?;
        let index = ordinal % self.inodes_per_group;
        Some(InodePlace {
            group: GroupNr(ordinal / self.inodes_per_group),
            index,
            table_block: index / self.inodes_per_block,
            offset: to_usize((index % self.inodes_per_block).saturating_mul(self.inode_size())),
        })
    }
}

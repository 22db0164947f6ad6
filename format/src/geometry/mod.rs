//! The checked dimensions of a volume.

mod check;
mod inodes;

pub use check::GeometryDefect;
pub use inodes::InodePlace;

use core::num::{NonZeroU32, NonZeroU64};

use crate::block_map::Shape;
use crate::ext4::extent;
use crate::field::halves;
use crate::{
    to_u32, to_usize, BlockNr, BlockRange, GroupNr, Incompat, Inode, InodeNr, RoCompat, Tag,
};

/// The two kinds of volume that share this format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flavour {
    /// Zones, tags and checksums.
    Rext3,
    /// ext2, ext3 or ext4, as mke2fs makes them.
    Plain,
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

impl Geometry {
    /// Bytes in a rext3 block.
    pub const REXT3_BLOCK_SIZE: u32 = 4096;
    /// The most groups in a zone.
    pub const MAX_GROUPS_PER_ZONE: u32 = 1 << 16;
    /// The fewest blocks in a rext3 group.
    pub const MIN_BLOCKS_PER_GROUP: u32 = 256;

    /// Which kind of volume this is.
    #[inline]
    pub fn flavour(&self) -> Flavour {
        self.flavour
    }

    /// Whether the volume has this incompatible `feature` of ext4, or rext3's own form of it.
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

    /// Whether each map, directory, xattr and symlink block ends in a [`Tag`].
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

    /// The largest size that a driver lets a new file reach.
    pub fn max_file_size(&self) -> u64 {
        if !self.has(Incompat::EXTENTS) {
            return self.max_indirect_file_size();
        }
        // A tree's blocks are at least half full, and no extent may end at `FILE_END`.
        let entries = extent::capacity(self.body_len()) as u64 / 2;
        self.max_size(
            extent::FILE_END.0.saturating_sub(1),
            entries.saturating_sub(1),
        )
    }

    /// The same for a file that has indirect blocks.
    pub fn max_indirect_file_size(&self) -> u64 {
        self.max_size(self.map_shape().capacity(), self.map_shape().fanout())
    }

    /// The same for a map that reaches this many `blocks`, and takes one for each `fanout` of them.
    fn max_size(&self, mut blocks: u64, fanout: u64) -> u64 {
        if self.flavour == Flavour::Plain {
            if !self.has_large_files {
                return i32::MAX as u64;
            }
            // The 32-bit sector count must also cover the map's blocks, of which six may be part
            // full, and one block that may hold attributes.
            let countable = u64::from(u32::MAX) << 9 >> self.block_shift();
            let map = countable.div_ceil(fanout.max(1)).saturating_add(7);
            blocks = blocks.min(countable.saturating_sub(map));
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
}

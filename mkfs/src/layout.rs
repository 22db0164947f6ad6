//! From a size and the options to the dimensions of a volume. Nothing here touches a device.

use std::ops::RangeInclusive;

use rext3_format::block_map::{DIRECT_POINTERS, ROOT_POINTERS};
use rext3_format::{
    Compat, Descriptor, ErrorPolicy, FileBlock, Geometry, GeometryDefect, Incompat, Inode, InodeNr,
    RoCompat, State, Superblock, SuperblockFlags, journal,
};
use uuid::Uuid;

use crate::{Inodes, Options, Percent, Size};

pub(crate) type OwnedSuperblock = Superblock<[u8; Superblock::SIZE]>;

pub(crate) const BLOCK: u64 = Geometry::REXT3_BLOCK_SIZE as u64;
/// Enough for a repair to reconnect some hundreds of files on a full volume.
pub(crate) const LOST_AND_FOUND_BLOCKS: u64 = 4;

/// A group has one bitmap block for its blocks, and one for its inodes.
const MOST_PER_GROUP: u32 = Geometry::REXT3_BLOCK_SIZE * 8;
const INODES_PER_BLOCK: u32 = Geometry::REXT3_BLOCK_SIZE / Inode::REXT3_SIZE;
const BYTES_PER_INODE: RangeInclusive<Size> = Size(1 << 10)..=Size(64 << 20);
/// The limit that mke2fs and tune2fs keep to, so the largest that JBD2 is used with.
const MOST_JOURNAL_BLOCKS: u32 = 10_240_000;
/// The descriptor table has room for the volume to grow this many times over.
const GROWTH: u64 = 1024;
const HALF_MD4: u8 = 1;

/// Why no volume can be laid out as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe each")]
pub enum LayoutError {
    #[error("a volume cannot be {0}: the range is {min} to {max}", min = Layout::MIN_SIZE, max = Layout::MAX_SIZE)]
    Size(Size),
    #[error("the label (-L) is {0} bytes long: the most is 16")]
    Label(usize),
    #[error("there cannot be {0} for each inode (-i): the range is {min} to {max}", min = BYTES_PER_INODE.start(), max = BYTES_PER_INODE.end())]
    BytesPerInode(Size),
    #[error("{0} of the blocks cannot be reserved (-m): the range is 0% to 50%")]
    Reserved(Percent),
    #[error("a group cannot have {0} blocks (-g): give a multiple of 8 from {min} to {MOST_PER_GROUP}", min = Geometry::MIN_BLOCKS_PER_GROUP)]
    BlocksPerGroup(u32),
    #[error("a zone cannot have {0} groups (-G): the range is 1 to {max}", max = Geometry::MAX_GROUPS_PER_ZONE)]
    GroupsPerZone(u32),
    #[error("the journal (-J) cannot be {asked}: on this volume the range is 4 MiB to {most}")]
    Journal { asked: Size, most: Size },
    #[error(
        "the volume has no room for {0} inodes beside its journal; ask for fewer (-N, -i), a smaller journal (-J) or a larger volume"
    )]
    TooManyInodes(u64),
    #[error(
        "the first zone is too small for its tables and the volume's descriptors; ask for larger groups (-g), larger zones (-G) or fewer inodes (-N, -i)"
    )]
    ZoneTooSmall,
    #[error("these options give no valid volume: {0}")]
    #[doc(hidden)]
    Invalid(GeometryDefect),
}

/// The checked plan of a new volume.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(crate) superblock: OwnedSuperblock,
    geometry: Geometry,
    journal_blocks: u32,
    free_blocks: u64,
}

impl Layout {
    /// The smallest volume.
    pub const MIN_SIZE: Size = Size(16 << 20);
    /// The largest. Block counts have 32 bits, so a volume of this size leaves its last block out.
    pub const MAX_SIZE: Size = Size(16 << 40);

    /// Plans a volume in `size` bytes. A tail too short for its own tables is left out.
    pub fn new(size: u64, options: &Options) -> Result<Self, LayoutError> {
        check_ranges(Size(size), options)?;
        let blocks = u32::try_from(size / BLOCK).unwrap_or(u32::MAX);
        let journal_blocks = journal_blocks(blocks, options.journal)?;
        let inodes = wanted_inodes(size, options.inodes);

        let mut superblock = identity(options);
        let geometry = fit(&mut superblock, blocks, inodes, options)?;
        superblock.set_reserved_blocks(options.reserved.of(geometry.blocks().short_len()));

        let fixed = geometry
            .groups()
            .flat_map(|group| geometry.fixed_blocks(group));
        let taken = fixed.map(|range| range.len()).sum::<u64>()
            + blocks_with_map(&geometry, journal_blocks.into())
            + LOST_AND_FOUND_BLOCKS
            + 1;
        let free_blocks = geometry
            .blocks()
            .len()
            .checked_sub(taken)
            .ok_or(LayoutError::TooManyInodes(inodes))?;
        Ok(Self {
            superblock,
            geometry,
            journal_blocks,
            free_blocks,
        })
    }

    /// The volume's dimensions.
    #[doc(hidden)]
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// The volume's UUID.
    pub fn uuid(&self) -> Uuid {
        Uuid::from_bytes(self.superblock.uuid())
    }

    /// Blocks in the journal.
    pub fn journal_blocks(&self) -> u32 {
        self.journal_blocks
    }

    /// Blocks kept for root.
    pub fn reserved_blocks(&self) -> u32 {
        self.superblock.reserved_blocks()
    }

    /// Blocks that are free while the volume is empty.
    pub fn free_blocks(&self) -> u64 {
        self.free_blocks
    }

    /// Inodes that are free while the volume is empty.
    pub fn free_inodes(&self) -> u64 {
        (self.geometry.inode_count() - InodeNr::FIRST_ORDINARY.0).into()
    }
}

/// How many blocks a file takes, indirect ones included, if it has `blocks` and no hole.
pub(crate) fn blocks_with_map(geometry: &Geometry, blocks: u64) -> u64 {
    let shape = geometry.map_shape();
    let trees = (DIRECT_POINTERS..ROOT_POINTERS).map(|slot| shape.root(slot));
    let indirect = trees.flat_map(|tree| {
        let under = FileBlock(blocks).min(shape.end(tree)).since(tree.first);
        (1..=tree.level).map(move |level| under.div_ceil(shape.span(level).get()))
    });
    blocks + indirect.sum::<u64>()
}

fn check_ranges(size: Size, options: &Options) -> Result<(), LayoutError> {
    let is_group = |blocks: u32| {
        (Geometry::MIN_BLOCKS_PER_GROUP..=MOST_PER_GROUP).contains(&blocks)
            && blocks.is_multiple_of(8)
    };
    if !(Layout::MIN_SIZE..=Layout::MAX_SIZE).contains(&size) {
        return Err(LayoutError::Size(size));
    }
    if options.label.len() > 16 {
        return Err(LayoutError::Label(options.label.len()));
    }
    if options.reserved > Percent::whole(50) {
        return Err(LayoutError::Reserved(options.reserved));
    }
    if !(1..=Geometry::MAX_GROUPS_PER_ZONE).contains(&options.groups_per_zone) {
        return Err(LayoutError::GroupsPerZone(options.groups_per_zone));
    }
    match (options.inodes, options.blocks_per_group) {
        (Inodes::OnePer(bytes), _) if !BYTES_PER_INODE.contains(&bytes) => {
            Err(LayoutError::BytesPerInode(bytes))
        }
        (_, Some(blocks)) if !is_group(blocks) => Err(LayoutError::BlocksPerGroup(blocks)),
        _ => Ok(()),
    }
}

fn journal_blocks(volume_blocks: u32, asked: Option<Size>) -> Result<u32, LayoutError> {
    let Some(asked) = asked else {
        // Small volumes give a larger share: a busy journal needs 32 MiB whatever it serves.
        let share = (volume_blocks / 32).min(8192).max(volume_blocks / 128);
        return Ok((1 << share.ilog2()).clamp(journal::MIN_BLOCKS, 1 << 18));
    };
    let most = (volume_blocks / 2).min(MOST_JOURNAL_BLOCKS);
    u32::try_from(asked.0 / BLOCK)
        .ok()
        .filter(|blocks| (journal::MIN_BLOCKS..=most).contains(blocks))
        .ok_or(LayoutError::Journal {
            asked,
            most: Size(u64::from(most) * BLOCK),
        })
}

fn wanted_inodes(size: u64, inodes: Inodes) -> u64 {
    // Larger volumes tend to hold larger files. Each step keeps the count of the one below it, so
    // that more space never means fewer inodes.
    let automatic = (size.min(512 << 20) / 4096)
        .max(size.min(4 << 40) / 16_384)
        .max(size / 32_768);
    let count = match inodes {
        Inodes::Automatic => automatic,
        Inodes::OnePer(Size(bytes)) => size / bytes,
        Inodes::AtLeast(count) => count,
    };
    count.max(INODES_PER_BLOCK.into())
}

/// A superblock with all that does not depend on the volume's size.
fn identity(options: &Options) -> OwnedSuperblock {
    let mut label = [0; 16];
    label[..options.label.len()].copy_from_slice(&options.label);
    let log_block_size = BLOCK.ilog2() - 10;

    let mut superblock = Superblock([0; Superblock::SIZE]);
    superblock.set_magic(Superblock::MAGIC);
    superblock.set_revision(1);
    superblock.set_format_version(Superblock::FORMAT_VERSION);
    superblock.set_compat(Compat::REXT3);
    superblock.set_ro_compat(RoCompat::REXT3);
    superblock.set_incompat(Incompat::FILETYPE.with(Incompat::REXT3));
    options
        .features
        .iter()
        .for_each(|feature| superblock.enable(*feature));
    superblock.set_uuid(options.uuid.unwrap_or_else(Uuid::new_v4).into_bytes());
    superblock.set_label(label);
    superblock.set_log_block_size(log_block_size);
    superblock.set_log_cluster_size(log_block_size);
    superblock.set_groups_per_zone(options.groups_per_zone);
    superblock.set_first_inode(InodeNr::FIRST_ORDINARY);
    superblock.set_inode_size(Inode::REXT3_SIZE as u16);
    superblock.set_min_extra_isize(Inode::EXTRA_ISIZE);
    superblock.set_want_extra_isize(Inode::EXTRA_ISIZE);
    superblock.set_journal_inode(InodeNr::JOURNAL);
    superblock.set_default_hash(HALF_MD4);
    superblock.set_flags(SuperblockFlags::UNSIGNED_HASH.with(SuperblockFlags::TEST_FS));
    superblock.set_state(State::VALID);
    superblock.set_error_policy(ErrorPolicy::REMOUNT_READ_ONLY);
    superblock.set_max_mount_count(u16::MAX);
    superblock
}

/// Gives `superblock` the largest dimensions that are valid within `blocks`.
fn fit(
    superblock: &mut OwnedSuperblock,
    mut blocks: u32,
    inodes: u64,
    options: &Options,
) -> Result<Geometry, LayoutError> {
    let too_many = || LayoutError::TooManyInodes(inodes);
    if inodes.div_ceil(INODES_PER_BLOCK.into()) >= blocks.into() {
        return Err(too_many());
    }
    let mut per_group = options.blocks_per_group.unwrap_or(MOST_PER_GROUP);
    loop {
        let groups = blocks.div_ceil(per_group);
        let inodes_per_group = inodes
            .div_ceil(groups.into())
            .next_multiple_of(INODES_PER_BLOCK.into());
        if inodes_per_group > MOST_PER_GROUP.into() {
            // More groups bring more inode bitmaps.
            if options.blocks_per_group.is_some() || per_group == Geometry::MIN_BLOCKS_PER_GROUP {
                return Err(too_many());
            }
            per_group /= 2;
            continue;
        }
        let inode_count =
            u32::try_from(inodes_per_group * u64::from(groups)).map_err(|_| too_many())?;
        superblock.set_block_count(blocks);
        superblock.set_blocks_per_group(per_group);
        superblock.set_clusters_per_group(per_group);
        superblock.set_inode_count(inode_count);
        superblock.set_inodes_per_group(inode_count / groups);
        superblock.set_region_blocks(options.region.of(per_group * options.groups_per_zone));
        superblock.set_reserved_gdt_blocks(room_to_grow(blocks, per_group));

        let has_tail = groups > 1 && !blocks.is_multiple_of(per_group);
        match Geometry::of(superblock) {
            Ok(geometry) => return Ok(geometry),
            Err(GeometryDefect::TablesDoNotFit(_)) if has_tail => blocks -= blocks % per_group,
            Err(GeometryDefect::TablesDoNotFit(_)) if groups <= options.groups_per_zone => {
                return Err(too_many());
            }
            Err(GeometryDefect::TablesDoNotFit(_)) => return Err(LayoutError::ZoneTooSmall),
            Err(defect) => return Err(LayoutError::Invalid(defect)),
        }
    }
}

/// How many blocks to keep after the descriptors, for those of groups added later.
fn room_to_grow(blocks: u32, per_group: u32) -> u16 {
    let table_blocks = |blocks: u64| {
        let groups = blocks.div_ceil(per_group.into());
        (groups * u64::from(Descriptor::REXT3_SIZE)).div_ceil(BLOCK)
    };
    let grown = (u64::from(blocks) * GROWTH).min(u32::MAX.into());
    // Small groups need many descriptors, which must crowd neither the volume nor its first group.
    let most = (blocks / 1024).min(per_group / 16);
    (table_blocks(grown) - table_blocks(blocks.into())).min(most.into()) as u16
}

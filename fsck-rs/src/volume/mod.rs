//! A volume that can only be read: its superblock, its descriptors, and access to single objects.

mod casefold;
pub(crate) mod csum;
mod extents;
mod groups;
mod indirect;
mod inodes;
mod listing;
mod map;
mod naming;
pub(crate) mod quota;
mod role;
pub(crate) mod xattr;

pub(crate) use extents::{is_valid_extent, usable_depth};
pub(crate) use groups::{Backup, Table};
pub(crate) use indirect::{Node, holds_pointers};
pub(crate) use listing::{Listing, Name, inline_areas, starts_directory};
pub(crate) use map::{FileMap, Rejection, Style};
pub(crate) use naming::Naming;
pub(crate) use rext3_format::ext4::extent::Extent;
pub(crate) use role::Role;

use foldhash::quality::RandomState;
use rext3_device::{Request, crc32c};
use rext3_format::ext4::Csums;
use rext3_format::ext4::quota::Kind;
use rext3_format::hash::{HashKind, NameHasher};
use rext3_format::{
    BlockNr, BlockRange, Checksums, Compat, Features, Geometry, Incompat, Inode, InodeFlags,
    InodeNr, Mode, RoCompat, Superblock, SuperblockTime, to_index,
};

use crate::bitset::{BitSet, bits, one};
use crate::disk::Source;

pub(crate) type OwnedInode = Inode<Vec<u8>>;
pub(crate) type OwnedSuperblock = Superblock<Vec<u8>>;

pub(crate) struct Volume<'a> {
    pub(crate) disk: &'a dyn Source,
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
    /// rext3's checksums, and ext4's. A volume has one kind at most. See [`csum`].
    pub(crate) checksums: Checksums,
    pub(crate) csums: Csums,
    pub(crate) hasher: NameHasher,
    /// Keyed afresh in each run, so that no image can make names collide.
    pub(crate) name_keys: RandomState,
    /// Superblocks, descriptors, bitmaps and inode tables. Empty until [`Self::settle_layout`].
    pub(crate) fixed: BitSet,
    /// What the bad-block list holds. Empty until then too.
    pub(crate) bad_blocks: BitSet,
    pub(crate) descriptors: Vec<u8>,
    /// Whether the names in `casefold` directories must be UTF-8, whatever the superblock says.
    pub(crate) checks_encoding: bool,
}

impl<'a> Volume<'a> {
    /// Reads the descriptors. The caller has checked that `geometry` fits the device.
    pub(crate) fn new(
        disk: &'a dyn Source,
        superblock: OwnedSuperblock,
        geometry: Geometry,
    ) -> Self {
        let (table, size) = (geometry.descriptor_blocks(), geometry.block_size() as usize);
        let mut descriptors = vec![0; geometry.descriptor_block_count() as usize * size];
        let (together, apart) = descriptors.split_at_mut(to_index(table.len()) * size);
        let places = (table.short_len()..)
            .map(|index| geometry.byte_offset(geometry.descriptor_block(index)));
        let apart = apart
            .chunks_mut(size)
            .zip(places)
            .map(|(buffer, offset)| Request { offset, buffer });
        disk.read(geometry.byte_offset(table.start), together);
        disk.read_all(&mut apart.collect::<Vec<_>>());
        Self {
            disk,
            geometry,
            checksums: Checksums::of(&superblock, crc32c),
            csums: Csums::of(&superblock, crc32c),
            hasher: NameHasher::of(&superblock),
            name_keys: RandomState::default(),
            fixed: BitSet::default(),
            bad_blocks: BitSet::default(),
            descriptors,
            checks_encoding: false,
            superblock,
        }
    }

    /// The same volume, read from another source.
    pub(crate) fn on<'b>(&self, disk: &'b dyn Source) -> Volume<'b> {
        let (superblock, descriptors) = (self.superblock.clone(), self.descriptors.clone());
        let (geometry, checksums, hasher) = (self.geometry, self.checksums, self.hasher);
        Volume {
            disk,
            superblock,
            geometry,
            checksums,
            csums: self.csums,
            hasher,
            name_keys: RandomState::default(),
            fixed: self.fixed.clone(),
            bad_blocks: self.bad_blocks.clone(),
            checks_encoding: self.checks_encoding,
            descriptors,
        }
    }

    /// Takes the descriptors' word for where the tables are. They must have been checked.
    pub(crate) fn settle_layout(&mut self) {
        let (mut fixed, geometry) = (BitSet::default(), self.geometry);
        let mut add = |blocks: BlockRange| {
            fixed.insert(bits(
                geometry.clusters_of(blocks.intersect(geometry.blocks())),
            ))
        };
        self.mmp_block().map(one).into_iter().for_each(&mut add);
        geometry
            .groups()
            .flat_map(|group| geometry.fixed_blocks(group))
            .for_each(&mut add);
        // This is their order within a flex group, where they then make one run and take no memory.
        for table in Table::ALL
            .into_iter()
            .filter(|_| !geometry.has_computed_layout())
        {
            for group in geometry.groups() {
                add(self.table_blocks(self.tables(group), table));
            }
        }
        (self.fixed, self.bad_blocks) = (fixed, BitSet::default());
        if self.may_list_bad_blocks() {
            for extent in self.bad_block_list().extents {
                self.bad_blocks.insert(bits(extent.blocks));
            }
        }
    }

    pub(crate) fn may_list_bad_blocks(&self) -> bool {
        self.geometry.has_ext2_history()
            || self.superblock.rext3_compat() & Features::REXT3_BAD_BLOCKS != 0
    }

    /// The map of inode 1, whatever its mode says.
    pub(crate) fn bad_block_list(&self) -> FileMap {
        let mut inode = self.inode(InodeNr::BAD_BLOCKS);
        inode.set_mode(Mode(0));
        inode.set_flags(InodeFlags(0));
        FileMap::load(self, InodeNr::BAD_BLOCKS, &inode)
    }

    #[inline]
    pub(crate) fn block_size(&self) -> usize {
        self.geometry.block_size() as usize
    }

    /// The hash of new indexes.
    pub(crate) fn default_hash(&self) -> HashKind {
        HashKind::from_code(self.superblock.default_hash()).unwrap_or(HashKind::HalfMd4)
    }

    /// The inode of the journal, if the volume has one inside it.
    pub(crate) fn journal_inode(&self) -> Option<InodeNr> {
        let number = self.superblock.journal_inode();
        let is_possible = number == InodeNr::JOURNAL
            || (self.geometry.has_ext2_history()
                && number != InodeNr::ROOT
                && self.geometry.is_nameable(number));
        (self.superblock.compat().contains(Compat::HAS_JOURNAL) && is_possible).then_some(number)
    }

    /// The inode of a quota file, if the volume has that one.
    #[inline]
    pub(crate) fn quota_inode(&self, kind: Kind) -> Option<InodeNr> {
        let number = self
            .geometry
            .has_ro(RoCompat::QUOTA)
            .then(|| self.superblock.quota_inode(kind))?;
        (Some(number) == quota::reserved_inode(kind) || self.is_ordinary(number)).then_some(number)
    }

    pub(crate) fn orphan_file(&self) -> Option<InodeNr> {
        let number = self.superblock.orphan_file_inode();
        (self.superblock.compat().contains(Compat::ORPHAN_FILE) && self.is_ordinary(number))
            .then_some(number)
    }

    fn is_ordinary(&self, number: InodeNr) -> bool {
        number != InodeNr::ROOT && self.geometry.is_nameable(number)
    }

    /// Whether the superblock names `number`, so that it needs no directory entry.
    pub(crate) fn is_system_file(&self, number: InodeNr) -> bool {
        Kind::ALL
            .into_iter()
            .any(|kind| self.quota_inode(kind) == Some(number))
            || self.orphan_file() == Some(number)
    }

    pub(crate) fn mmp_block(&self) -> Option<BlockNr> {
        let block = BlockNr(self.superblock.mmp_block());
        let is_possible = self.geometry.blocks().contains(block)
            && block >= self.geometry.reserved_gdt_blocks().end;
        (self.geometry.has(Incompat::MMP) && is_possible).then_some(block)
    }

    pub(crate) fn has_external_journal(&self) -> bool {
        let superblock = &self.superblock;
        superblock.compat().contains(Compat::HAS_JOURNAL)
            && self.geometry.has_ext2_history()
            && superblock.journal_inode() == InodeNr::NONE
            && superblock.journal_uuid() != [0; 16]
    }

    /// Whether deletion times can be told from orphan links, which they cannot if the clock that
    /// wrote them stood near 1970.
    pub(crate) fn has_sane_clock(&self) -> bool {
        let times = [
            SuperblockTime::Created,
            SuperblockTime::Mounted,
            SuperblockTime::Written,
        ];
        let is_early =
            |event| (1..self.geometry.inode_count().into()).contains(&self.superblock.time(event));
        !self.geometry.has_ext2_history() || !times.into_iter().any(is_early)
    }

    /// Whether a pointer to an indirect, directory, attribute or symlink block is worth following.
    ///
    /// A plain volume's bitmap may have been put where such a block is, so that counts as sharing.
    #[inline]
    pub(crate) fn may_hold_metadata(&self, block: BlockNr) -> bool {
        let is_plain_bitmap = || {
            let tables = self.tables(self.geometry.group_of(block));
            !self.geometry.has_computed_layout()
                && [tables.block_bitmap, tables.inode_bitmap].contains(&block)
        };
        self.geometry.blocks().contains(block)
            && (!self.fixed.contains(block.0) || is_plain_bitmap())
    }

    #[inline]
    pub(crate) fn is_unreadable(&self, block: BlockNr) -> bool {
        self.disk.is_unreadable(
            self.geometry.byte_offset(block),
            self.geometry.block_size().into(),
        )
    }

    pub(crate) fn read(&self, blocks: BlockRange) -> Vec<u8> {
        self.disk.read_vec(
            self.geometry.byte_offset(blocks.start),
            to_index(blocks.len()) * self.block_size(),
        )
    }

    pub(crate) fn read_block(&self, block: BlockNr) -> Vec<u8> {
        self.read(one(block))
    }

    /// Visits each of `blocks`, reading many at a time.
    pub(crate) fn read_each(
        &self,
        mut blocks: BlockRange,
        mut visit: impl FnMut(BlockNr, &mut [u8]),
    ) {
        while !blocks.is_empty() {
            let piece;
            (piece, blocks) = blocks.split_at((1 << 20) >> self.geometry.block_shift());
            let mut bytes = self.read(piece);
            piece
                .iter()
                .zip(bytes.chunks_mut(self.block_size()))
                .for_each(|(block, bytes)| visit(block, bytes));
        }
    }
}

//! A volume that can only be read: its superblock, its descriptors, and access to single objects.

pub(crate) mod csum;
mod listing;
mod map;
mod role;

pub(crate) use listing::{Listing, Name, starts_directory};
pub(crate) use map::{Extent, FileMap, Node, holds_pointers};
pub(crate) use role::Role;

use std::ops::Range;

use foldhash::quality::RandomState;
use rext3_device::crc32c;
use rext3_format::hash::{HashKind, NameHasher};
use rext3_format::{
    BlockNr, BlockRange, Checksums, Compat, Descriptor, Features, FileType, Geometry, GroupFlags,
    GroupNr, GroupTables, Inode, InodeNr, Mapping, Mode, Superblock, SuperblockTime, to_index,
    to_u32,
};

use crate::bitset::{BitSet, bits, one};
use crate::disk::Source;

pub(crate) type OwnedInode = Inode<Vec<u8>>;
pub(crate) type OwnedSuperblock = Superblock<Vec<u8>>;

/// One of a group's three tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Table {
    BlockBitmap,
    InodeBitmap,
    Inodes,
}

impl Table {
    pub(crate) const ALL: [Self; 3] = [Self::BlockBitmap, Self::InodeBitmap, Self::Inodes];
    pub(crate) const BITMAPS: [Self; 2] = [Self::BlockBitmap, Self::InodeBitmap];
}

pub(crate) struct Volume<'a> {
    pub(crate) disk: &'a dyn Source,
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
    pub(crate) checksums: Checksums,
    pub(crate) hasher: NameHasher,
    /// Keyed afresh in each run, so that no image can make names collide.
    pub(crate) name_keys: RandomState,
    /// Superblocks, descriptors, bitmaps and inode tables. Empty until [`Self::settle_layout`].
    pub(crate) fixed: BitSet,
    /// What the bad-block list holds. Empty until then too.
    pub(crate) bad_blocks: BitSet,
    pub(crate) descriptors: Vec<u8>,
}

impl<'a> Volume<'a> {
    /// Reads the descriptors. The caller has checked that `geometry` fits the device.
    pub(crate) fn new(
        disk: &'a dyn Source,
        superblock: OwnedSuperblock,
        geometry: Geometry,
    ) -> Self {
        let table = geometry.descriptor_blocks();
        let len = to_index(table.len()) * geometry.block_size() as usize;
        Self {
            disk,
            geometry,
            checksums: Checksums::of(&superblock, crc32c),
            hasher: NameHasher::of(&superblock),
            name_keys: RandomState::default(),
            fixed: BitSet::default(),
            bad_blocks: BitSet::default(),
            descriptors: disk.read_vec(geometry.byte_offset(table.start), len),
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
            hasher,
            name_keys: RandomState::default(),
            fixed: self.fixed.clone(),
            bad_blocks: self.bad_blocks.clone(),
            descriptors,
        }
    }

    /// Takes the descriptors' word for where the tables are. They must have been checked.
    pub(crate) fn settle_layout(&mut self) {
        let mut fixed = BitSet::default();
        for group in self.geometry.groups() {
            self.geometry
                .fixed_blocks(group)
                .for_each(|blocks| fixed.insert(bits(blocks)));
            if !self.geometry.has_computed_layout() {
                for table in Table::ALL {
                    fixed.insert(bits(self.table_blocks(self.tables(group), table)));
                }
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
        FileMap::load(self, InodeNr::BAD_BLOCKS, &inode)
    }

    /// The block that holds the translator of a file of the Hurd's.
    #[inline]
    pub(crate) fn translator(&self, inode: &Inode<impl AsRef<[u8]>>) -> Option<BlockNr> {
        let is_hurd =
            self.superblock.creator_os() == Superblock::OS_HURD && self.geometry.has_ext2_history();
        let block = is_hurd.then(|| inode.hurd_translator())?;
        (block != BlockNr::NONE && self.geometry.blocks().contains(block)).then_some(block)
    }

    /// The blocks of the backup that starts at `start`: the superblock, and any descriptors.
    pub(crate) fn backup_blocks(&self, start: BlockNr) -> BlockRange {
        let has_descriptors = !self.geometry.has_computed_layout();
        BlockRange::at(
            start,
            1 + u64::from(has_descriptors) * self.geometry.descriptor_blocks().len(),
        )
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

    pub(crate) fn descriptor_bytes(&self, group: GroupNr) -> Range<usize> {
        let size = self.geometry.descriptor_size() as usize;
        group.0 as usize * size..(group.0 as usize + 1) * size
    }

    #[inline]
    pub(crate) fn descriptor(&self, group: GroupNr) -> Descriptor<&[u8]> {
        Descriptor(&self.descriptors[self.descriptor_bytes(group)])
    }

    pub(crate) fn tables(&self, group: GroupNr) -> GroupTables {
        self.descriptor(group).tables()
    }

    pub(crate) fn table_blocks(&self, tables: GroupTables, table: Table) -> BlockRange {
        match table {
            Table::BlockBitmap => one(tables.block_bitmap),
            Table::InodeBitmap => one(tables.inode_bitmap),
            Table::Inodes => BlockRange::at(
                tables.inode_table,
                u64::from(self.geometry.inode_table_blocks()),
            ),
        }
    }

    /// Which of the tables of `group` has `block`.
    pub(crate) fn table_at(&self, group: GroupNr, block: BlockNr) -> Option<Table> {
        Table::ALL.into_iter().find(|table| {
            self.table_blocks(self.tables(group), *table)
                .contains(block)
        })
    }

    /// Whether `bytes` have the checksum that the descriptor keeps of this bitmap.
    pub(crate) fn bitmap_csum_verify(&self, group: GroupNr, table: Table, bytes: &[u8]) -> bool {
        let descriptor = self.descriptor(group);
        let stored = if table == Table::BlockBitmap {
            descriptor.block_bitmap_checksum()
        } else {
            descriptor.inode_bitmap_checksum()
        };
        self.checksums
            .bitmap(self.table_blocks(descriptor.tables(), table).start, bytes)
            == stored
    }

    /// The part of a group's `table` that has ever been written.
    pub(crate) fn written(&self, group: GroupNr, table: Table) -> BlockRange {
        let descriptor = self.descriptor(group);
        let len = match table {
            _ if !self.geometry.has_lazy_tables() => u32::MAX,
            Table::BlockBitmap => descriptor
                .flags()
                .contains(GroupFlags::BLOCK_BITMAP_WRITTEN)
                .into(),
            Table::InodeBitmap => descriptor
                .flags()
                .contains(GroupFlags::INODE_BITMAP_WRITTEN)
                .into(),
            Table::Inodes => descriptor.high_water().into(),
        };
        self.table_blocks(descriptor.tables(), table)
            .split_at(u64::from(len))
            .0
    }

    /// The inodes of `group`, counted from 0 as in bitmaps.
    pub(crate) fn inode_bits(&self, group: GroupNr) -> Range<u64> {
        let (group, count) = (
            u64::from(group.0),
            u64::from(self.geometry.inodes_per_group()),
        );
        group * count..(group + 1) * count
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

    /// Where an inode lies in bytes, if its part of the table has been written.
    pub(crate) fn inode_offset(&self, number: InodeNr) -> Option<u64> {
        let place = self.geometry.inode_place(number)?;
        let table = self.written(place.group, Table::Inodes);
        (place.table_block < table.short_len()).then(|| {
            self.geometry
                .byte_offset(table.start.plus(u64::from(place.table_block)))
                + place.offset as u64
        })
    }

    /// The first inode in `block` of the inode table of `group`.
    pub(crate) fn first_inode_in(&self, group: GroupNr, block: BlockNr) -> InodeNr {
        self.geometry.inode_at(
            group,
            to_u32(block.since(self.tables(group).inode_table)) * self.geometry.inodes_per_block(),
        )
    }

    /// An inode's slot, with a single flipped bit put right. One that does not exist is blank.
    pub(crate) fn inode(&self, number: InodeNr) -> OwnedInode {
        let mut inode = self.blank_inode();
        if let Some(offset) = self.inode_offset(number) {
            self.disk.read(offset, &mut inode.0);
        }
        if !inode.is_blank() {
            csum::check_inode(self, number, &mut inode.0);
        }
        inode
    }

    pub(crate) fn blank_inode(&self) -> OwnedInode {
        Inode(vec![0; self.geometry.inode_size() as usize])
    }

    #[inline]
    pub(crate) fn mapping(&self, inode: &Inode<impl AsRef<[u8]>>, file_type: FileType) -> Mapping {
        self.geometry.mapping(inode, file_type)
    }

    /// Where the first block of `inode` lies if it is a `file_type`, unless that is a hole or out of
    /// range. Nothing is verified, so this can be asked of an inode that is in doubt.
    pub(crate) fn first_block(
        &self,
        inode: &Inode<impl AsRef<[u8]>>,
        file_type: FileType,
    ) -> Option<BlockNr> {
        let block = match self.mapping(inode, file_type) {
            Mapping::Indirect([first, ..]) => first,
            Mapping::FastSymlink(_) | Mapping::Device(_) | Mapping::Nothing => return None,
        };
        (block != BlockNr::NONE && self.geometry.blocks().contains(block)).then_some(block)
    }

    /// Whether `inode` leads to the first block of the directory `number`, whatever its mode says.
    pub(crate) fn leads_to_directory(
        &self,
        number: InodeNr,
        inode: &Inode<impl AsRef<[u8]>>,
    ) -> bool {
        self.first_block(inode, FileType::Directory)
            .is_some_and(|block| starts_directory(&self.read_block(block), number))
    }

    pub(crate) fn has_root(&self) -> bool {
        self.leads_to_directory(InodeNr::ROOT, &self.inode(InodeNr::ROOT))
    }

    /// The `i_blocks` of an inode whose map has this many `blocks`.
    pub(crate) fn i_blocks_for(&self, inode: &Inode<impl AsRef<[u8]>>, blocks: u64) -> u64 {
        (blocks
            + u64::from(inode.file_acl() != BlockNr::NONE)
            + u64::from(self.translator(inode).is_some()))
            * u64::from(self.geometry.sectors_per_block())
    }
}

//! A volume as the overlay shows it: its superblock, its descriptors, and access to single objects.

mod listing;
mod map;

pub(crate) use listing::{Listing, Name};
pub(crate) use map::{Extent, FileMap, Node};

use std::ops::Range;

use foldhash::quality::RandomState;
use rext3_device::crc32c;
use rext3_format::hash::{HashKind, NameHasher};
use rext3_format::{
    BlockNr, BlockRange, Checksums, Compat, Descriptor, Flavour, Geometry, GroupFlags, GroupNr,
    GroupTables, Inode, InodeNr, Superblock, SuperblockTime, Tag,
};

use crate::bitset::{BitSet, bits, one};
use crate::disk::Overlay;
use crate::finding::Table;
use crate::rules::seal;

pub(crate) type OwnedInode = Inode<Vec<u8>>;
pub(crate) type OwnedSuperblock = Superblock<Vec<u8>>;

pub(crate) struct Volume<'a> {
    pub(crate) disk: &'a Overlay<'a>,
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
    pub(crate) checksums: Checksums,
    pub(crate) hasher: NameHasher,
    /// Keyed afresh in each run, so that no image can make names collide.
    pub(crate) name_keys: RandomState,
    /// Superblocks, descriptors, bitmaps and inode tables. Empty until [`Self::settle_layout`].
    pub(crate) fixed: BitSet,
    descriptors: Vec<u8>,
}

impl<'a> Volume<'a> {
    /// Reads the descriptors. The caller has checked that `geometry` fits the device.
    pub(crate) fn new(
        disk: &'a Overlay<'a>,
        superblock: OwnedSuperblock,
        geometry: Geometry,
    ) -> Self {
        let table = geometry.descriptor_blocks();
        let len = table.len() as usize * geometry.block_size() as usize;
        Self {
            disk,
            geometry,
            checksums: Checksums::of(&superblock, crc32c),
            hasher: NameHasher::of(&superblock),
            name_keys: RandomState::default(),
            fixed: BitSet::default(),
            descriptors: disk.read_vec(geometry.byte_offset(table.start), len),
            superblock,
        }
    }

    /// The same volume, over a scratch overlay of its own disk.
    pub(crate) fn on<'b>(&self, disk: &'b Overlay<'b>) -> Volume<'b> {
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
            if !self.is_rext3() {
                for table in Table::ALL {
                    fixed.insert(bits(self.table_blocks(self.tables(group), table)));
                }
            }
        }
        self.fixed = fixed;
    }

    #[inline]
    pub(crate) fn is_rext3(&self) -> bool {
        self.geometry.flavour() == Flavour::Rext3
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
            || (!self.is_rext3() && number != InodeNr::ROOT && self.geometry.is_nameable(number));
        (self.superblock.compat().contains(Compat::HAS_JOURNAL) && is_possible).then_some(number)
    }

    pub(crate) fn has_external_journal(&self) -> bool {
        let superblock = &self.superblock;
        superblock.compat().contains(Compat::HAS_JOURNAL)
            && !self.is_rext3()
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
        self.is_rext3() || !times.into_iter().any(is_early)
    }

    pub(crate) fn edit_superblock(&mut self, edit: impl FnOnce(&mut OwnedSuperblock)) {
        edit(&mut self.superblock);
        self.superblock.csum_set(crc32c);
        self.geometry = Geometry::of(&self.superblock).unwrap_or(self.geometry);
        self.disk
            .write(Superblock::OFFSET as u64, &self.superblock.0);
    }

    fn descriptor_bytes(&self, group: GroupNr) -> Range<usize> {
        let size = self.geometry.descriptor_size() as usize;
        group.0 as usize * size..(group.0 as usize + 1) * size
    }

    #[inline]
    pub(crate) fn descriptor(&self, group: GroupNr) -> Descriptor<&[u8]> {
        Descriptor(&self.descriptors[self.descriptor_bytes(group)])
    }

    /// The whole descriptor table.
    pub(crate) fn descriptors(&self) -> &[u8] {
        &self.descriptors
    }

    pub(crate) fn edit_descriptor(
        &mut self,
        group: GroupNr,
        edit: impl FnOnce(&mut Descriptor<&mut [u8]>),
    ) {
        let bytes = self.descriptor_bytes(group);
        let mut descriptor = Descriptor(&mut self.descriptors[bytes]);
        edit(&mut descriptor);
        self.checksums.descriptor_csum_set(group, &mut descriptor);
        let (block, offset) = self.geometry.descriptor_place(group);
        self.disk.write(
            self.geometry.byte_offset(block) + offset as u64,
            descriptor.0,
        );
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

    pub(crate) fn place_table(&mut self, group: GroupNr, table: Table, start: BlockNr) {
        self.edit_descriptor(group, |descriptor| match table {
            Table::BlockBitmap => descriptor.set_block_bitmap(start),
            Table::InodeBitmap => descriptor.set_inode_bitmap(start),
            Table::Inodes => descriptor.set_inode_table(start),
        });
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

    pub(crate) fn write_bitmap(&mut self, group: GroupNr, table: Table, bytes: &[u8]) {
        let address = self.table_blocks(self.tables(group), table).start;
        self.write_block(address, bytes);
        let checksum = self.checksums.bitmap(address, bytes);
        self.edit_descriptor(group, |descriptor| {
            if table == Table::BlockBitmap {
                descriptor.set_flags(descriptor.flags().with(GroupFlags::BLOCK_BITMAP_WRITTEN));
                descriptor.set_block_bitmap_checksum(checksum);
            } else {
                descriptor.set_flags(descriptor.flags().with(GroupFlags::INODE_BITMAP_WRITTEN));
                descriptor.set_inode_bitmap_checksum(checksum);
            }
        });
    }

    /// The part of a group's `table` that has ever been written.
    pub(crate) fn written(&self, group: GroupNr, table: Table) -> BlockRange {
        let descriptor = self.descriptor(group);
        let len = match table {
            _ if !self.is_rext3() => u32::MAX,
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
            !self.is_rext3() && [tables.block_bitmap, tables.inode_bitmap].contains(&block)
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
            blocks.len() as usize * self.block_size(),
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

    pub(crate) fn write_block(&self, block: BlockNr, bytes: &[u8]) {
        self.disk.write(self.geometry.byte_offset(block), bytes);
    }

    /// Writes a metadata block, with its tag and checksum where the flavour has them.
    pub(crate) fn write_tagged(&self, block: BlockNr, tag: Tag, bytes: &mut [u8]) {
        if self.is_rext3() {
            tag.write(bytes);
            self.checksums.block_csum_set(block, bytes);
        }
        self.write_block(block, bytes);
    }

    /// Where an inode lies in bytes, if its part of the table has been written.
    fn inode_offset(&self, number: InodeNr) -> Option<u64> {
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
            rext3_format::to_u32(block.since(self.tables(group).inode_table))
                * self.geometry.inodes_per_block(),
        )
    }

    /// An inode's slot, with a single flipped bit put right. One that does not exist is blank.
    pub(crate) fn inode(&self, number: InodeNr) -> OwnedInode {
        let mut inode = self.blank_inode();
        if let Some(offset) = self.inode_offset(number) {
            self.disk.read(offset, &mut inode.0);
        }
        if !inode.is_blank() {
            seal::check_inode(self, number, &mut inode.0);
        }
        inode
    }

    pub(crate) fn blank_inode(&self) -> OwnedInode {
        Inode(vec![0; self.geometry.inode_size() as usize])
    }

    /// Writes an inode, sealed unless it is blank, raising the high-water mark if it lies above.
    pub(crate) fn write_inode(&mut self, number: InodeNr, mut inode: OwnedInode) {
        let Some(place) = self.geometry.inode_place(number) else {
            return;
        };
        let written = self.written(place.group, Table::Inodes);
        if place.table_block >= written.short_len() {
            for index in written.len()..=u64::from(place.table_block) {
                self.write_block(written.start.plus(index), &vec![0; self.block_size()]);
            }
            self.edit_descriptor(place.group, |descriptor| {
                descriptor.set_high_water(place.table_block as u16 + 1)
            });
        }
        if !inode.is_blank() {
            self.checksums.inode_csum_set(number, &mut inode);
        }
        if let Some(offset) = self.inode_offset(number) {
            self.disk.write(offset, &inode.0);
        }
    }

    pub(crate) fn edit_inode(&mut self, number: InodeNr, edit: impl FnOnce(&mut OwnedInode)) {
        let mut inode = self.inode(number);
        edit(&mut inode);
        self.write_inode(number, inode);
    }
}

//! The descriptor of a block group: 32 bytes on ext3, and 64 on rext3. ext4 may have 64 or more,
//! and uses those past the first 32 in its own way.

use crate::field::halves;
use crate::{BlockNr, GroupTables};

flags! {
    /// rext3: which of a group's bitmaps have been written.
    GroupFlags(u16) {
        /// Without it, the group's only blocks in use are its [`crate::Geometry::fixed_blocks`].
        BLOCK_BITMAP_WRITTEN = 0x1;
        /// Without it, the group has no inode in use.
        INODE_BITMAP_WRITTEN = 0x2;
    }
}

flags! {
    /// ext4: which of a group's tables were never written.
    Ext4GroupFlags(u16) {
        /// Neither the inode bitmap nor the inode table was: no inode is in use.
        INODE_UNINIT = 0x1;
        /// The block bitmap was not: only the volume's own structures use blocks of the group.
        BLOCK_UNINIT = 0x2;
        /// The unused part of the inode table has been cleared.
        ITABLE_ZEROED = 0x4;
    }
}

record! {
    /// A view of a group descriptor.
    Descriptor {
        /// Where the block bitmap is.
        0x00 pub block_bitmap, set_block_bitmap: BlockNr;
        /// Where the inode bitmap is.
        0x04 pub inode_bitmap, set_inode_bitmap: BlockNr;
        /// Where the inode table starts.
        0x08 pub inode_table, set_inode_table: BlockNr;
        /// Free blocks in the group.
        0x0c pub free_blocks, set_free_blocks: u16;
        /// Free inodes in the group.
        0x0e pub free_inodes, set_free_inodes: u16;
        /// Directories among the group's inodes.
        0x10 pub directories, set_directories: u16;
        /// ext4: which tables were never written. Without descriptor checksums, all have been.
        0x12 pub ext4_flags, set_ext4_flags: Ext4GroupFlags;
        0x18 ext4_block_bitmap_csum_low, set_ext4_block_bitmap_csum_low: u16;
        0x1a ext4_inode_bitmap_csum_low, set_ext4_inode_bitmap_csum_low: u16;
        /// ext4: how many inodes at the end of the table were never used. They hold anything.
        0x1c pub itable_unused, set_itable_unused: u16;
        0x20 ext4_block_bitmap_high, set_ext4_block_bitmap_high: u32;
        0x24 ext4_inode_bitmap_high, set_ext4_inode_bitmap_high: u32;
        0x28 ext4_inode_table_high, set_ext4_inode_table_high: u32;
        /// ext4: the high halves of the four counts. No group is large enough to need them.
        0x2c pub ext4_counts_high, set_ext4_counts_high: u64;
        0x38 ext4_block_bitmap_csum_high, set_ext4_block_bitmap_csum_high: u16;
        0x3a ext4_inode_bitmap_csum_high, set_ext4_inode_bitmap_csum_high: u16;
        /// rext3: which bitmaps have been written.
        0x20 pub flags, set_flags: GroupFlags;
        /// rext3: how many blocks of the inode table have ever been used. The rest hold anything.
        0x22 pub high_water, set_high_water: u16;
        /// rext3: free blocks in the part of the group that lies in the indirect region.
        0x24 pub free_region_blocks, set_free_region_blocks: u16;
        /// rext3: the checksum of the block bitmap, once it is written.
        0x28 pub block_bitmap_checksum, set_block_bitmap_checksum: u32;
        /// rext3: the checksum of the inode bitmap, once it is written.
        0x2c pub inode_bitmap_checksum, set_inode_bitmap_checksum: u32;
    }
}

impl Descriptor<()> {
    /// Bytes in a descriptor on a plain volume.
    pub const PLAIN_SIZE: u32 = 32;
    /// Bytes in a descriptor on rext3.
    pub const REXT3_SIZE: u32 = 64;
    /// Where the four bytes of the rext3 checksum lie.
    pub const CHECKSUM_OFFSET: usize = 0x3c;
}

impl<B: AsRef<[u8]>> Descriptor<B> {
    /// Where the descriptor says that the bitmaps and the inode table are.
    pub fn tables(&self) -> GroupTables {
        GroupTables {
            block_bitmap: self.block_bitmap(),
            inode_bitmap: self.inode_bitmap(),
            inode_table: self.inode_table(),
        }
    }

    /// The same, on any volume but rext3: with the high halves, if there is room for them.
    #[inline]
    pub fn ext4_tables(&self) -> GroupTables {
        let wide = |low: BlockNr, high: u32| BlockNr(low.0 | (u64::from(high) << 32));
        GroupTables {
            block_bitmap: wide(self.block_bitmap(), self.ext4_block_bitmap_high()),
            inode_bitmap: wide(self.inode_bitmap(), self.ext4_inode_bitmap_high()),
            inode_table: wide(self.inode_table(), self.ext4_inode_table_high()),
        }
    }

    /// ext4: the checksums of the block bitmap and of the inode bitmap, as much of each as is kept.
    pub fn ext4_bitmap_csums(&self) -> [u32; 2] {
        [
            (
                self.ext4_block_bitmap_csum_low(),
                self.ext4_block_bitmap_csum_high(),
            ),
            (
                self.ext4_inode_bitmap_csum_low(),
                self.ext4_inode_bitmap_csum_high(),
            ),
        ]
        .map(|(low, high)| u32::from(low) | (u32::from(high) << 16))
    }
}

impl<B: AsMut<[u8]>> Descriptor<B> {
    /// Sets [`Self::ext4_tables`].
    pub fn set_ext4_tables(&mut self, tables: GroupTables) {
        self.set_tables(tables);
        self.set_ext4_block_bitmap_high(halves(tables.block_bitmap.0).1);
        self.set_ext4_inode_bitmap_high(halves(tables.inode_bitmap.0).1);
        self.set_ext4_inode_table_high(halves(tables.inode_table.0).1);
    }

    /// Sets [`Self::ext4_bitmap_csums`].
    pub fn set_ext4_bitmap_csums(&mut self, csums: [u32; 2]) {
        let [[a, b, c, d], [e, f, g, h]] = csums.map(u32::to_le_bytes);
        self.set_ext4_block_bitmap_csum_low(u16::from_le_bytes([a, b]));
        self.set_ext4_block_bitmap_csum_high(u16::from_le_bytes([c, d]));
        self.set_ext4_inode_bitmap_csum_low(u16::from_le_bytes([e, f]));
        self.set_ext4_inode_bitmap_csum_high(u16::from_le_bytes([g, h]));
    }

    /// Sets [`Self::tables`].
    pub fn set_tables(&mut self, tables: GroupTables) {
        self.set_block_bitmap(tables.block_bitmap);
        self.set_inode_bitmap(tables.inode_bitmap);
        self.set_inode_table(tables.inode_table);
    }
}

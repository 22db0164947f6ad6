//! The descriptor of a block group: 32 bytes on a plain volume, 64 on rext3.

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
        /// ext4's flags. The low two, which mark a table as uninitialised, are zero here.
        0x12 pub ext4_flags, set_ext4_flags: u16;
        /// ext4's count of inodes that were never used; zero here.
        0x1c pub ext4_unused_inodes, set_ext4_unused_inodes: u16;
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
}

impl<B: AsMut<[u8]>> Descriptor<B> {
    /// Sets [`Self::tables`].
    pub fn set_tables(&mut self, tables: GroupTables) {
        self.set_block_bitmap(tables.block_bitmap);
        self.set_inode_bitmap(tables.inode_bitmap);
        self.set_inode_table(tables.inode_table);
    }
}

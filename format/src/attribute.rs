//! The header of a block of extended attributes.

/// The first word of an attribute block, and of the attributes inside a large inode.
pub const MAGIC: u32 = 0xea02_0000;

record! {
    /// A view of the 32 bytes that start an attribute block.
    BlockHeader {
        /// [`MAGIC`].
        0x00 pub magic, set_magic: u32;
        /// Inodes that share the block. On rext3 a block has one owner, so this is 1.
        0x04 pub references, set_references: u32;
        /// Always 1.
        0x08 pub blocks, set_blocks: u32;
        /// A hash of the entries, by which ext3 finds blocks to share.
        0x0c pub hash, set_hash: u32;
    }
}

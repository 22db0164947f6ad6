//! Quota files, in Linux's format `vfsv1`: a header, and a radix tree of four levels over the bytes
//! of an id, whose last level points to blocks of entries.

/// Bytes in a block of a quota file, whatever the volume's blocks have.
pub const BLOCK_SIZE: usize = 1024;
/// The block that holds the top of the tree.
pub const ROOT: u32 = 1;
/// Levels in the tree.
pub const DEPTH: usize = 4;
/// Bytes in an [`EntryBlock`] before its entries.
pub const ENTRIES_OFFSET: usize = 16;
/// Bytes in an [`Entry`].
pub const ENTRY_SIZE: usize = 72;
/// Entries in a block.
pub const ENTRIES_PER_BLOCK: usize = (BLOCK_SIZE - ENTRIES_OFFSET) / ENTRY_SIZE;
/// [`Header::version`].
pub const VERSION: u32 = 1;

/// Whose use a quota file counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// Each user's.
    User,
    /// Each group's.
    Group,
    /// Each project's.
    Project,
}

impl Kind {
    /// All three.
    pub const ALL: [Self; 3] = [Self::User, Self::Group, Self::Project];

    /// Its [`Header::magic`].
    pub const fn magic(self) -> u32 {
        match self {
            Self::User => 0xd9c0_1f11,
            Self::Group => 0xd9c0_1927,
            Self::Project => 0xd9c0_3f14,
        }
    }
}

record! {
    /// A view of the file's first block.
    Header {
        /// The [`Kind::magic`].
        0x00 pub magic, set_magic: u32;
        /// [`VERSION`].
        0x04 pub version, set_version: u32;
        /// Seconds for which a soft limit on space may be passed.
        0x08 pub space_grace, set_space_grace: u32;
        /// The same for inodes.
        0x0c pub inode_grace, set_inode_grace: u32;
        /// Blocks in the file.
        0x14 pub blocks, set_blocks: u32;
        /// The first unused block, or 0.
        0x18 pub free_block, set_free_block: u32;
        /// The first block that has room for an entry, or 0.
        0x1c pub free_entry, set_free_entry: u32;
    }
}

record! {
    /// A view of a block of entries.
    EntryBlock {
        /// How many are in use. An unused one is all zeros.
        0x8 pub count, set_count: u16;
    }
}

record! {
    /// A view of one id's limits and use.
    Entry {
        /// The user, group or project.
        0x00 pub id, set_id: u32;
        /// The hard and the soft limit on inodes.
        0x08 pub inode_limits, set_inode_limits: [u8; 16];
        /// Inodes in use.
        0x18 pub inodes, set_inodes: u64;
        /// The hard and the soft limit on space.
        0x20 pub space_limits, set_space_limits: [u8; 16];
        /// Bytes in use.
        0x30 pub space, set_space: u64;
        /// When the grace for inodes ends. It is 1 in an entry that would otherwise be all zeros.
        0x40 pub inode_deadline, set_inode_deadline: u64;
    }
}

//! The tag that ends each indirect, extent, directory, attribute and symlink block of a rext3 volume.
//!
//! It is shaped like an unused directory entry, and lies at the same place in every kind of block,
//! so a sweep can tell what a block is without knowing what points to it.

use crate::ext4::extent::MAX_DEPTH;
use crate::field::{halves, Field};
use crate::{FileBlock, InodeNr};

/// What a tagged block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum TagKind {
    /// Block pointers.
    Indirect = 1,
    /// Directory entries, or a node of a directory's index.
    Directory = 2,
    /// Extended attributes.
    Xattr = 3,
    /// A long symlink's target.
    Symlink = 4,
    /// A node of an extent tree.
    Extent = 5,
}

/// A file, told apart from earlier ones that had its inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner {
    /// The inode.
    pub inode: InodeNr,
    /// Its generation.
    pub generation: u32,
}

/// What a block says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag {
    /// The file that it belongs to.
    pub owner: Owner,
    /// What it holds.
    pub kind: TagKind,
    /// For an indirect block or a node, 1 if it points to contents, and so on upwards. Else 0.
    pub level: u8,
    /// The first block of the file that it is or covers. For attributes, 0.
    pub first: FileBlock,
}

/// An unused directory entry of 32 bytes, with no name and a type code that no file has.
const MARKER: [u8; 8] = [0, 0, 0, 0, 32, 0, 0, 0xd7];
const KIND: usize = 0x08;
const LEVEL: usize = 0x09;
const INODE: usize = 0x0c;
const GENERATION: usize = 0x10;
const FIRST: usize = 0x14;

impl Tag {
    /// Bytes in a tag, the last four of which are the block's checksum.
    pub const SIZE: usize = 32;

    /// The tag at the end of `block`, if it has one. The checksum is not looked at.
    #[inline]
    pub fn read(block: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::SIZE] = block.last_chunk()?;
        if !bytes.starts_with(&MARKER) {
            return None;
        }
        let level = u8::get(bytes, LEVEL);
        let kind = match (u8::get(bytes, KIND), level) {
            (1, 1..=3) => TagKind::Indirect,
            (2, 0) => TagKind::Directory,
            (3, 0) => TagKind::Xattr,
            (4, 0) => TagKind::Symlink,
            (5, 1..=MAX_DEPTH) => TagKind::Extent,
            _ => return None,
        };
        Some(Self {
            owner: Owner {
                inode: Field::get(bytes, INODE),
                generation: Field::get(bytes, GENERATION),
            },
            kind,
            level,
            first: FileBlock(u32::get(bytes, FIRST).into()),
        })
    }

    /// Puts the tag at the end of `block`, which then needs its checksum set.
    pub fn write(&self, block: &mut [u8]) {
        let Some(bytes) = block.last_chunk_mut::<{ Self::SIZE }>() else {
            return;
        };
        bytes.fill(0);
        MARKER.put(bytes, 0);
        (self.kind as u8).put(bytes, KIND);
        self.level.put(bytes, LEVEL);
        self.owner.inode.put(bytes, INODE);
        self.owner.generation.put(bytes, GENERATION);
        // No map reaches 2^32 blocks.
        halves(self.first.0).0.put(bytes, FIRST);
    }
}

//! The bytes of a rext3, ext2, ext3 or ext4 volume, decoded into checked types.
//!
//! Every field offset lives in this crate, and `docs/format.md` gives the same layout in prose.
//! Nothing here does I/O or allocates, and no input makes it panic: it runs in the kernel too.

// Kbuild supplies `no_std` itself.
#![cfg_attr(not(any(test, kbuild)), no_std)]
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    deny(
        clippy::arithmetic_side_effects,
        clippy::cast_possible_truncation,
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::unwrap_used
    )
)]

#[macro_use]
mod field;

pub mod acl;

pub mod bitmap;
pub mod block_map;
mod checksum;
mod crc_shift;
mod descriptor;
pub mod dir;
pub mod ext4;
mod features;
mod geometry;
mod groups;
pub mod hash;
pub mod htree;
mod i_version;
mod inode;
pub mod journal;
mod mapping;
mod number;
mod optional;
pub mod repair_log;
mod superblock;
mod tag;
mod time;
pub mod xattr;
mod zone;

pub use checksum::{Checksums, Crc32c};
pub use descriptor::{Descriptor, Ext4GroupFlags, GroupFlags};
pub use features::{Compat, FeatureNames, Features, Incompat, RoCompat};
pub use geometry::{Flavour, Geometry, GeometryDefect, InodePlace};
pub use inode::{DeviceNr, FileType, Inode, InodeFlags, Mode};
pub use mapping::Mapping;
pub use number::{
    to_index, to_u16, to_u32, to_usize, BlockNr, BlockRange, FileBlock, GroupNr, InodeNr, ZoneNr,
};
pub use optional::OptionalFeature;
pub use superblock::{ErrorPolicy, State, Superblock, SuperblockFlags, SuperblockTime};
pub use tag::{Owner, Tag, TagKind};
pub use time::{InodeTime, Timestamp};
pub use zone::{GroupTables, Zone};

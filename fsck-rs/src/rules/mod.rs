//! The rules. They use `rext3_format` alone, and they are the same in whatever order blocks come.
//!
//! [`inode`], [`block`], [`directory`] and [`attributes`] check one object on its own. The
//! [`ledger`] cross-checks a file against its blocks, and fills in the [`survey`].

pub(crate) mod attributes;
pub(crate) mod block;
pub(crate) mod directory;
mod file;
pub(crate) mod index;
pub(crate) mod inode;
pub(crate) mod ledger;
pub(crate) mod resize;
pub(crate) mod seal;
pub(crate) mod shadow;
pub(crate) mod spans;
pub(crate) mod survey;

//! The rules. They use `rext3_format` alone, and they are the same in whatever order blocks come.
//!
//! [`inode`], [`block`] and [`directory`] check one object on its own. The
//! [`cross_check`] matches a file against its blocks, and fills in a [`survey`]. Surveys of different
//! files merge, so the work can be divided in any way.

pub(crate) mod backups;
pub(crate) mod block;
pub(crate) mod cross_check;
pub(crate) mod directory;
pub(crate) mod encryption;
mod file;
pub(crate) mod flags;
pub(crate) mod htree;
pub(crate) mod inode;
pub(crate) mod link_counts;
pub(crate) mod resize;
pub(crate) mod spans;
pub(crate) mod survey;

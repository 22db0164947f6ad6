//! Allocation, block maps and directories of a rext3 or ext3 volume.
//!
//! The kernel runs this code inside JBD2 transactions and the tools run it on images, each through
//! its own [`Store`] and [`Transaction`]. The crate locks block groups; the caller must keep each
//! [`File`], and the orphan list, to one writer at a time. Link counts, times and the size of a
//! regular file are the caller's too.
//!
//! A call that fails with [`Error::NoSpace`] or [`Error::TooBig`] leaves the volume consistent.
//! After any other error the transaction may hold half a change, and must not be committed.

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

pub mod blocks;
pub mod credits;
mod error;
mod file;
pub mod groups;
pub mod inodes;
pub mod orphans;
mod policy;
mod promises;
mod read_ahead;
mod store;
pub mod superblock;

pub use error::{Corruption, Error, Result};
pub use file::{Extent, File, Leaves, Order, Progress, Style};
pub use groups::GroupState;
pub use policy::{AllocationRequest, Purpose};
pub use read_ahead::read_ahead;
pub use store::{Kind, Store, Transaction, Volume};

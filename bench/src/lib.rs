//! What `cargo xtask bench` shares with its program in the guest. docs/performance.md is the manual.

#![forbid(unsafe_code)]

pub mod aging;
pub mod disk;
pub mod guest;
pub mod order;
pub mod trace;

/// Bytes in a block, on every volume that is measured.
pub const BLOCK: u64 = 4096;

//! What the cases and steps are written with.

pub(crate) mod files;
pub(crate) mod guest;
pub(crate) mod info;
pub(crate) mod manifest;
pub(crate) mod mapper;
pub(crate) mod pattern;
pub(crate) mod programs;
pub(crate) mod stress;
pub(crate) mod tree;
pub(crate) mod volume;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

//! The parts of the command that the library has no use for.

pub(crate) mod args;
pub(crate) mod bad_blocks;
pub(crate) mod console;
pub(crate) mod extended;
pub(crate) mod journal;
pub(crate) mod memory;
pub(crate) mod progress;

//! What the tests share: disks and their judges, a strict store, and a file system with its model.

mod disk;
mod fs;
mod model;
mod strict;

pub(crate) use disk::{run, Disk};
pub(crate) use fs::Fs;
pub(crate) use model::Contents;
pub(crate) use strict::Strict;

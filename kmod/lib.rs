//! The rext3 file system driver.
//!
//! `sys` wraps the kernel's VFS, page cache, buffer cache and JBD2, and holds all the unsafe code.
//! `fs` is the file system, in safe code over `sys` and the `format` and `volume` crates.
//! `docs/architecture.md` gives the lock order and the reasons that a crash is safe.

#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

#[forbid(unsafe_code)]
mod fs;
mod sys;

use kernel::prelude::*;

module! {
    type: Rext3Module,
    name: "rext3",
    description: "A journaling file system designed to be checked",
    license: "GPL v2",
    alias: ["fs-rext3"],
}

struct Rext3Module {
    _registration: sys::Registration,
}

impl kernel::Module for Rext3Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _registration: sys::Registration::new::<fs::SbInfo>(module)?,
        })
    }
}

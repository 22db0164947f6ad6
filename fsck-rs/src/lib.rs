//! Checks and repairs rext3, ext2, ext3 and ext4 volumes.
//!
//! [`run`] checks a volume, and [`view()`] shows it as a repair would leave it.
//!
//! ```
//! use ffsck::{Error, MemoryDevice, Mode, Options};
//!
//! let device = MemoryDevice::new(vec![0; 1 << 20]);
//! let result = ffsck::run(&device, &Options::forced(Mode::DryRun), &mut ());
//! assert!(matches!(result, Err(Error::Blank)));
//! ```
//!
//! Inside, `prepare` settles the superblock, the descriptors and the journal. `sweep` reads, and
//! `rules` check what it reads. `diagnose` turns the result into `finding`s, `session` applies
//! policy to them, `repair` changes an overlay of the `disk`, and `report` tells the user.

#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    deny(
        clippy::cast_possible_truncation,
        clippy::cast_possible_wrap,
        clippy::cast_sign_loss
    )
)]

mod bitset;
mod clock;
mod diagnose;
mod disk;
mod edit;
mod error;
mod estimate;
mod finding;
#[doc(hidden)]
pub mod inspect;
mod options;
mod prepare;
mod repair;
mod report;
mod rules;
mod session;
mod sweep;
mod view;
mod volume;

pub use error::Error;
pub use estimate::{Estimate, estimate};
pub use finding::KINDS;
pub use options::{Answer, Mode, Observer, Options, Progress, Scan, Sharing};
#[doc(hidden)]
pub use options::{BadBlocks, Chores};
#[doc(hidden)]
pub use report::Transcript;
pub use report::{Identity, Loss, LostFile, Outcome, Record, Report, Statistics, Verdict};
pub use rext3_device::signature::Kind;
pub use rext3_device::{Access, BlockIo, Caching, Device, MemoryDevice, OpenError, Request, Usage};
pub use session::{run, run_with_journal};
pub use view::{Check, View, view};

/// The bits of an exit status, as `fsck(8)` defines them.
pub mod exit {
    /// No errors.
    pub const CLEAN: u8 = 0;
    /// Errors were corrected.
    pub const REPAIRED: u8 = 1;
    /// The mounted root was changed, so the system should be restarted.
    pub const REBOOT: u8 = 2;
    /// Errors remain.
    pub const DAMAGED: u8 = 4;
    /// The check could not be made, or its repair not be written.
    pub const OPERATIONAL_ERROR: u8 = 8;
    /// The command line is wrong.
    pub const USAGE: u8 = 16;
    /// The user stopped the check.
    pub const CANCELLED: u8 = 32;
}

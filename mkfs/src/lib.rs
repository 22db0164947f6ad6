//! Makes a rext3 file system, empty or from a directory tree.
//!
//! The work has two steps, so that whatever can be refused is refused before the first write:
//! [`Layout::new`] and [`Tree::survey`] only look, and [`format()`] writes.
//!
//! ```
//! use mkfs_rext3::{Layout, MemoryDevice, Options, format};
//!
//! let options = Options { label: b"data".into(), ..Options::default() };
//! let device = MemoryDevice::new(vec![0; 16 << 20]);
//! format(&device, &Layout::new(16 << 20, &options)?, None)?;
//!
//! assert_eq!(&device.into_bytes()[1024 + 0x78..][..5], b"data\0");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod build;
mod error;
mod format;
mod layout;
mod options;
mod rehearsal;
mod seed;
mod settings;
mod smallest;
mod tree;
mod wipe;

pub use error::Error;
pub use format::{Report, format};
pub use layout::{Layout, LayoutError};
pub use options::{Inodes, Options};
pub use rext3_device::{
    Access, BlockIo, Caching, Device, MemoryDevice, OpenError, Percent, Request, Size, SyntaxError,
    Usage,
};
pub use rext3_format::OptionalFeature as Feature;
pub use tree::{Tree, Warning};

/// For the `mkfs-rext3` command. It may change in any release.
#[doc(hidden)]
pub mod command {
    pub use crate::format::format_device;
    pub use crate::rehearsal::rehearse;
    pub use crate::seed::Seed;
    pub use crate::settings::{Ownership, Settings};
    pub use crate::smallest::smallest;
    pub use crate::tree::Fit;
}

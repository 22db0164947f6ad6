//! Makes a rext3 file system, empty or from a directory tree.
//!
//! The work has two steps, so that whatever can be refused is refused before the first write:
//! [`Layout::new`] and [`Tree::survey`] only look, and [`format()`] writes.
//!
//! ```
//! use mkfs_rext3::{Layout, Options, format};
//! use rext3_device::MemoryDevice;
//! use rext3_format::InodeNr;
//! use rext3_store::CachedStore;
//! use rext3_volume::File;
//!
//! let device = MemoryDevice::new(vec![0; 16 << 20]);
//! format(&device, &Layout::new(16 << 20, &Options::default())?, None)?;
//!
//! let store = CachedStore::open(&device)?;
//! let root = File::open(&store, InodeNr::ROOT)?;
//! assert_eq!(root.find(&store, b"lost+found")?, Some(InodeNr(11)));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod error;
mod format;
mod layout;
mod options;

mod tree;
mod wipe;

pub use error::Error;
pub use format::{Report, format};
pub use layout::{Layout, LayoutError};
pub use options::{Inodes, Options};
pub use rext3_device::{Percent, Size, SyntaxError};
pub use tree::{Tree, Warning};

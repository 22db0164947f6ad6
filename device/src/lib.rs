//! Userspace block I/O for rext3's tools.
//!
//! [`Device`] opens a block device or an image and keeps others out of it. Everything else works
//! on any [`BlockIo`], so that tests can record, cut off or fail requests.

mod buffer;
mod checksum;
mod device;
mod discard;
mod escape;
mod inherit;
mod io;
pub mod journal;
mod locate;
mod partition;
mod place;
mod ring;
pub mod signature;
mod size;
mod spill;
pub mod undo;
mod usage;
mod uuid_choice;

pub use buffer::AlignedBuffer;
pub use checksum::crc32c;
pub use device::{Access, Caching, Device, OpenError};
pub use escape::Escaped;
pub use inherit::inherited_file;
pub use io::{BlockIo, MemoryDevice, Request};
pub use locate::locate;
#[doc(hidden)]
pub use partition::{Room, Spot};
pub use place::Place;
pub use size::{Percent, Size, SyntaxError};
pub use spill::SpillingHeap;
pub use usage::Usage;
pub use uuid_choice::UuidChoice;

//! The layers between the checker and the device.
//!
//! [`Media`] makes bad sectors read as zeros and remembers them. An [`Overlay`] on top of it holds
//! every change in memory, and the rules read it as a [`Source`]. Only [`log`] and journal replay write through to the device.

mod cache;
pub(crate) mod log;
mod media;
mod overlay;
mod source;

pub(crate) use media::{Media, SECTOR};
pub(crate) use overlay::Overlay;
pub(crate) use source::Source;

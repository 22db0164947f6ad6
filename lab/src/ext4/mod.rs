//! Sample ext4 volumes, and the campaign that damages them. e2fsprogs makes them, and judges.

pub mod bulk;
pub mod campaign;
mod sample;

pub use sample::{Kind, Sample};

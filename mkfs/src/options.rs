//! What can be chosen about a new volume.

use uuid::Uuid;

use crate::{Feature, Percent, Size};

/// How many inodes a volume gets. The count is rounded up to fill whole blocks of each table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inodes {
    /// A number that suits the volume's size.
    #[default]
    Automatic,
    /// One for each so many bytes.
    OnePer(Size),
    /// At least this many.
    AtLeast(u64),
}

/// What can be chosen about a new volume. [`crate::Layout::new`] checks it.
///
/// It may gain fields, so end each literal with `..Options::default()`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Up to 16 bytes.
    pub label: Vec<u8>,
    /// `None` for a random one.
    pub uuid: Option<Uuid>,
    /// How many inodes.
    pub inodes: Inodes,
    /// The share of the blocks that is kept for root.
    pub reserved: Percent,
    /// `None` for a size that suits the volume.
    pub journal: Option<Size>,
    /// `None` for the most, unless the inodes need more groups than that gives.
    pub blocks_per_group: Option<u32>,
    /// Groups in a zone.
    pub groups_per_zone: u32,
    /// The share of each zone that is its indirect region.
    pub region: Percent,
    /// The optional features. With none, the volume is of format 1.
    pub features: Vec<Feature>,
    /// `#[non_exhaustive]` would forbid those literals too.
    #[doc(hidden)]
    pub _future: (),
}

impl Default for Options {
    fn default() -> Self {
        Self {
            label: Vec::new(),
            uuid: None,
            inodes: Inodes::Automatic,
            reserved: Percent::whole(5),
            journal: None,
            blocks_per_group: None,
            groups_per_zone: 16,
            region: Percent::whole(4),
            features: Vec::new(),
            _future: (),
        }
    }
}

//! The number that stands for all that is random in a new volume: the hash seed and so the checksum
//! seed, the generations, and the journal's UUID and first sequence number.
//!
//! Those keep what an earlier volume left on the device from passing for this one's. A reproducible
//! volume cannot draw them, and builders give every release one UUID, often with one date. So its
//! seed is a hash of all that it holds: two volumes share a seed only if they are the same volume.

use twox_hash::XxHash3_128;
use uuid::Uuid;

use crate::settings::Settings;
use crate::{Error, Layout, Tree};

/// See the module.
#[derive(Clone, Copy, Debug)]
pub struct Seed(pub(crate) u128);

impl Seed {
    /// The seed for a volume like `layout`. A reproducible one has all of `tree` read.
    pub fn new(layout: &Layout, tree: Option<&Tree>, settings: &Settings) -> Result<Self, Error> {
        if !settings.is_reproducible {
            return Ok(Self(Uuid::new_v4().as_u128()));
        }
        let mut digest = Digest(XxHash3_128::new());
        digest.bytes(&crate::build::superblock(layout, settings, Self(0), settings.now()).0);
        digest.numbers(&[layout.journal_blocks().into()]);
        digest.numbers(settings.root_permissions.map(u64::from).as_slice());
        let owner = settings.root_owner.iter();
        digest.numbers(&Vec::from_iter(
            owner.flat_map(|owner| [owner.uid, owner.gid].map(u64::from)),
        ));
        if let Some(tree) = tree {
            tree.hash(settings, &mut digest)?;
        }
        Ok(Self(digest.0.finish_128()))
    }
}

/// A hash of a series of values, which is the same on every machine.
pub(crate) struct Digest(XxHash3_128);

impl Digest {
    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.0.write(&(bytes.len() as u64).to_le_bytes());
        self.0.write(bytes);
    }

    pub(crate) fn numbers(&mut self, numbers: &[u64]) {
        self.bytes(&Vec::from_iter(
            numbers.iter().flat_map(|number| number.to_le_bytes()),
        ));
    }
}

//! A file's extended attributes and ACLs, on their way to the volume.

use std::collections::BTreeMap;

use rext3_format::acl;
use rext3_format::xattr::Name;
use rext3_store::CachedStore;
use rext3_volume::File;

use crate::Error;
use crate::layout::BLOCK;

#[derive(Clone, Debug, Default)]
pub(super) struct Attributes {
    /// As `getxattr(2)` gives them. They are sorted, since their order decides where each is put.
    pub(super) values: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Whether any was left out.
    pub(super) lacks_some: bool,
}

impl Attributes {
    /// The most that Linux lets a value, or the list of a file's names, take.
    pub(super) const MOST_BYTES: usize = 1 << 16;
    /// More than an inode and a block can hold. An ACL shrinks by up to half on the disk.
    const MOST_VALUE: usize = 2 * BLOCK as usize;
    const MOST_NAMES: usize = 256;

    /// `value` is `None` if it could not be read.
    pub(super) fn add(&mut self, name: &[u8], value: Option<&[u8]>) {
        let is_name = !name.contains(&0)
            && Name::parse(name).is_some_and(|name| name.suffix.len() <= Name::MAX_SUFFIX);
        match value.filter(|value| is_name && value.len() <= Self::MOST_VALUE) {
            Some(value) => drop(self.values.insert(name.to_vec(), value.to_vec())),
            None => self.lacks_some = true,
        }
        if self.values.len() > Self::MOST_NAMES {
            self.values.pop_last();
            self.lacks_some = true;
        }
    }

    /// Gives them to `file`. Returns whether it then has all that its source had.
    pub(super) fn write(&self, store: &CachedStore, file: &mut File) -> Result<bool, Error> {
        let mut is_whole = !self.lacks_some;
        for (full_name, value) in &self.values {
            let mut converted = vec![0; value.len()];
            let attribute = Name::parse(full_name).and_then(|name| match name.is_acl() {
                true => Some((name, acl::to_disk(value, &mut converted)?)),
                false => Some((name, &value[..])),
            });
            match attribute.map(|(name, value)| file.set_xattr(store, name, Some(value))) {
                None | Some(Err(rext3_volume::Error::TooBig)) => is_whole = false,
                Some(result) => result?,
            }
        }
        Ok(is_whole)
    }
}

//! A file's extended attributes and ACLs, on their way to the volume.

use std::collections::BTreeMap;

use rext3_format::xattr::Name;
use rext3_format::{Mode, acl};
use rext3_store::CachedStore;
use rext3_volume::{File, inodes};

use crate::Error;
use crate::layout::BLOCK;

pub(super) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";

#[derive(Clone, Debug, Default)]
pub(super) struct Attributes {
    /// As `getxattr(2)` gives them. They are sorted, since their order decides where each is put.
    pub(super) values: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Whether any was left out.
    pub(super) lacks_some: bool,
    /// What the access ACL allows the file's own group. The mode has the ACL's mask in that place,
    /// which may allow more, and must not stay if the ACL is left out.
    pub(super) group_permissions: Option<u16>,
}

impl Attributes {
    /// The most that Linux lets a value, or the list of a file's names, take.
    pub(super) const MOST_BYTES: usize = 1 << 16;
    /// More than an inode and a block can hold. An ACL shrinks by up to half on the disk.
    const MOST_VALUE: usize = 2 * BLOCK as usize;
    const MOST_NAMES: usize = 256;

    /// `value` is `None` if it could not be read.
    pub(super) fn add(&mut self, name: &[u8], value: Option<&[u8]>) {
        if name == ACCESS_ACL {
            self.group_permissions = value.and_then(group_permissions);
        }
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
        let mut has_acl = false;
        for (full_name, value) in &self.values {
            let mut converted = vec![0; value.len()];
            let attribute = Name::parse(full_name).and_then(|name| match name.is_acl() {
                true => Some((name, acl::to_disk(value, &mut converted)?)),
                false => Some((name, &value[..])),
            });
            match attribute.map(|(name, value)| file.set_xattr(store, name, Some(value))) {
                None | Some(Err(rext3_volume::Error::TooBig)) => is_whole = false,
                Some(result) => {
                    result?;
                    has_acl |= full_name == ACCESS_ACL;
                }
            }
        }
        if let Some(allowed) = self.group_permissions.filter(|_| !has_acl && !is_whole) {
            let file_type = file.file_type();
            inodes::update(store, file.number(), |inode| {
                let permissions = inode.mode().permissions() & (!0o70 | allowed << 3);
                inode.set_mode(Mode::new(file_type, permissions));
            })?;
        }
        Ok(is_whole)
    }
}

/// The entry for the file's own group, in an ACL as `getxattr(2)` gives it.
fn group_permissions(acl: &[u8]) -> Option<u16> {
    acl.get(4..)?.chunks(8).find_map(|entry| match entry {
        [0x04, 0, permissions, ..] => Some(u16::from(permissions & 7)),
        _ => None,
    })
}

//! Copying a file's extended attributes and ACLs.

use std::os::fd::BorrowedFd;
use std::path::Path;

use rext3_format::acl;
use rext3_format::xattr::Name;
use rext3_store::CachedStore;
use rext3_volume::File;
use rustix::fs::{fgetxattr, flistxattr, lgetxattr, llistxattr};
use rustix::io::Errno;

use crate::Error;

/// The most that Linux lets a value, or the list of a file's names, take.
const MOST_BYTES: usize = 1 << 16;

/// A file whose attributes can be read.
#[derive(Clone, Copy)]
pub(super) enum Source<'a> {
    Open(BorrowedFd<'a>),
    /// One that cannot be opened. A symlink is not followed.
    Named(&'a Path),
}

/// The buffers that attributes pass through.
pub(super) struct Attributes {
    names: Vec<u8>,
    value: Vec<u8>,
    converted: Vec<u8>,
}

impl Attributes {
    pub(super) fn new() -> Self {
        let buffer = || vec![0; MOST_BYTES];
        Self {
            names: buffer(),
            value: buffer(),
            converted: buffer(),
        }
    }

    /// Gives `file` the attributes of `source`. Returns whether it could be given them all.
    pub(super) fn copy(
        &mut self,
        source: Source,
        store: &CachedStore,
        file: &mut File,
    ) -> Result<bool, Error> {
        let listed = match source {
            Source::Open(fd) => flistxattr(fd, &mut self.names[..]),
            Source::Named(path) => llistxattr(path, &mut self.names[..]),
        };
        let len = match listed {
            Ok(len) => len,
            Err(errno) => return Ok(errno == Errno::OPNOTSUPP),
        };
        let mut is_whole = true;
        for full_name in self.names[..len]
            .split(|byte| *byte == 0)
            .filter(|name| !name.is_empty())
        {
            let read = match source {
                Source::Open(fd) => fgetxattr(fd, full_name, &mut self.value[..]),
                Source::Named(path) => lgetxattr(path, full_name, &mut self.value[..]),
            };
            let attribute = Name::parse(full_name)
                .zip(read.ok())
                .and_then(|(name, len)| {
                    let value = &self.value[..len];
                    Some((
                        name,
                        if name.is_acl() {
                            acl::to_disk(value, &mut self.converted)?
                        } else {
                            value
                        },
                    ))
                });
            match attribute.map(|(name, value)| file.set_xattr(store, name, Some(value))) {
                None | Some(Err(rext3_volume::Error::TooBig)) => is_whole = false,
                Some(result) => result?,
            }
        }
        Ok(is_whole)
    }
}

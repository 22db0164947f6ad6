//! A tree as the walks see it, whether it lies in a directory or in an archive.

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rext3_format::{DeviceNr, FileType, Mode, Timestamp};

use super::attributes::Attributes;
use crate::Error;

/// What makes two names the same file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Identity {
    pub(super) device: u64,
    pub(super) inode: u64,
}

/// What is known of a file, in the volume's types.
#[derive(Clone, Copy, Debug)]
pub(super) struct Status {
    pub(super) identity: Identity,
    pub(super) file_type: FileType,
    pub(super) mode: Mode,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) has_other_names: bool,
    pub(super) size: u64,
    pub(super) device: DeviceNr,
    pub(super) accessed: Timestamp,
    pub(super) modified: Timestamp,
    pub(super) changed: Timestamp,
}

/// An entry of a directory.
pub(super) struct Listed {
    pub(super) name: CString,
    /// Whether the listing said so. Not every file system does.
    pub(super) was_regular: bool,
}

/// A file that is about to be copied.
pub(super) struct Fetched<'a> {
    pub(super) status: Status,
    pub(super) attributes: Attributes,
    pub(super) body: Body<'a>,
}

pub(super) enum Body<'a> {
    Regular(Box<dyn Contents + 'a>),
    Symlink(Vec<u8>),
    /// A directory, a device, a pipe or a socket.
    None,
}

/// The bytes of a regular file.
pub(super) trait Contents {
    /// The next stretch that is not a hole, from `offset` on, which is 0 or the end of an earlier
    /// stretch. It starts on a block boundary, and ends on one or at the file's size.
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>>;

    /// Fills `buffer`, unless the file ends first. Returns how many bytes were read.
    fn read_up_to(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;

    /// Whether it has changed since it was fetched.
    fn has_changed(&self) -> io::Result<bool>;
}

/// Each stretch of `contents` that is not a hole. It must not be used after an error.
pub(super) fn stretches(contents: &dyn Contents) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        let found = contents.next_data(offset).transpose()?;
        Some(found.inspect(|data| offset = data.end))
    })
}

/// A directory of the tree.
pub(super) trait Directory {
    /// For messages only.
    fn path(&self) -> &Path;

    /// The directory itself.
    fn itself(&self) -> Result<Fetched<'_>, Error>;

    /// What is in it, sorted by name, without `.` and `..`.
    fn list(&self) -> Result<Vec<Listed>, Error>;

    /// The status of the file `name`, or `None` if it is gone.
    fn status(&self, name: &CStr) -> Result<Option<Status>, Error>;

    /// Fails if we may not read the regular file `name`.
    fn check_readable(&self, name: &CStr) -> Result<(), Error>;

    /// The file that `entry` names, unless it is gone. A subdirectory's attributes may be left for
    /// the visit to it.
    fn fetch(&self, entry: &Listed) -> Result<Option<Fetched<'_>>, Error>;

    fn path_of(&self, name: &CStr) -> PathBuf {
        self.path().join(OsStr::from_bytes(name.to_bytes()))
    }
}

/// What is done with each directory.
pub(super) trait Visitor {
    /// What the visit to a directory hands to the visit to one of its subdirectories.
    type Token;

    /// Deals with the entries of `directory`, and returns the subdirectories to visit.
    fn visit(
        &mut self,
        directory: &dyn Directory,
        token: Self::Token,
    ) -> Result<Vec<(CString, Self::Token)>, Error>;

    /// Hears of a subdirectory that was gone when its turn came.
    fn vanished(&mut self, path: PathBuf, token: Self::Token) -> Result<(), Error>;
}

pub(super) fn unreadable(path: &Path, cause: impl Into<io::Error>) -> Error {
    Error::Source {
        path: path.to_path_buf(),
        cause: cause.into(),
    }
}

//! Why a volume could not be made.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rext3_device::Escaped;
use rext3_format::Inode;

use crate::Size;

/// Why a volume could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe each")]
pub enum Error {
    #[error("the volume needs {needed}, but the device has only {has}")]
    DeviceTooSmall { needed: Size, has: Size },
    #[error("I/O on the device failed: {0}")]
    Device(#[from] io::Error),
    #[error("the new volume cannot be built: {0}")]
    #[doc(hidden)]
    Volume(rext3_volume::Error),
    #[error(transparent)]
    #[doc(hidden)]
    Layout(#[from] crate::LayoutError),
    #[error("cannot measure the tree in a temporary file: {0}; set TMPDIR, or give a larger size")]
    #[doc(hidden)]
    Scratch(io::Error),
    #[error("cannot read {}: {cause}", shown(path))]
    Source { path: PathBuf, cause: io::Error },
    #[error(
        "the tree needs {needed} inodes, but the volume has room for {free}; ask for more with -N"
    )]
    TooManyFiles { needed: u64, free: u64 },
    #[error(
        "the tree needs at least {needed}, but the volume has room for {free}; give a larger size"
    )]
    TreeTooBig { needed: Size, free: Size },
    #[error("the volume filled up at {}; give a larger size, or more inodes with -N", shown(.0))]
    Full(PathBuf),
    #[error(
        "{} is larger than a rext3 file can be, which is {most}; leave it out",
        shown(path)
    )]
    FileTooBig { path: PathBuf, most: Size },
    #[error("{} has a name or a link target too long for rext3; shorten it", shown(.0))]
    TooLong(PathBuf),
    #[error("{} has more than {max} links or subdirectories, which rext3 cannot count", shown(.0), max = Inode::MAX_LINKS)]
    TooManyLinks(PathBuf),
    #[error("{} is not a directory, and the checker needs that name for one; rename it", shown(.0))]
    LostAndFound(PathBuf),
}

#[doc(hidden)]
impl From<rext3_volume::Error> for Error {
    fn from(error: rext3_volume::Error) -> Self {
        match error {
            rext3_volume::Error::Store(errno) => Self::Device(io::Error::from_raw_os_error(errno)),
            other => Self::Volume(other),
        }
    }
}

/// A path from the tree, which may hold any bytes, as text.
pub(crate) fn shown(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

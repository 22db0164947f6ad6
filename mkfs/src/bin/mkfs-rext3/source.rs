//! Opens what `-d` names: a directory, a tar archive, or standard input.

use std::fs::{File, Metadata};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use mkfs_rext3::{Error, Tree};
use rustix::fs::{FileType, stat};

use crate::Result;

/// `image` is the file that will hold the volume, if it exists.
pub(crate) fn open(path: &Path, image: Option<&Metadata>) -> Result<Tree> {
    if stat(path).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_dir()) {
        return Ok(Tree::in_directory(path, image));
    }
    let (name, archive) = match path.as_os_str() == "-" {
        true => (
            Path::new("stdin"),
            io::stdin().as_fd().try_clone_to_owned().map(File::from),
        ),
        false => (path, File::open(path)),
    };
    let archive = archive.and_then(|archive| {
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        if archive.is_terminal() {
            return Err(io::Error::other("it is a terminal, not a tar archive"));
        }
        if Some(identity(&archive.metadata()?)) == image.map(identity) {
            return Err(io::Error::other("it is also where the volume would go"));
        }
        Ok(archive)
    });
    let archive = archive.map_err(|cause| Error::Source {
        path: name.into(),
        cause,
    })?;
    Ok(Tree::in_archive(name, archive)?)
}

//! A tree in a directory of this machine.
//!
//! Every call is relative to an open directory and follows no symlink, so paths may be longer than
//! the system's limit, and a tree that changes meanwhile cannot lead the walk outside itself.

mod file;
mod walk;

use std::ffi::{CStr, OsStr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rext3_format::FileType;
use rustix::fs::{self, Access, AtFlags, Dir, DirEntry, OFlags, Stat};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::attributes::Attributes;
use super::source::{Body, Directory, Fetched, Listed, Status, unreadable};
use crate::Error;
use file::{Handle, OpenFile, status_of};
pub(super) use walk::walk;

struct OpenDirectory<'a> {
    fd: BorrowedFd<'a>,
    path: &'a Path,
}

impl Directory for OpenDirectory<'_> {
    fn path(&self) -> &Path {
        self.path
    }

    fn itself(&self) -> Result<Fetched<'_>, Error> {
        let status = fs::fstat(self.fd).and_then(status_of);
        Ok(Fetched {
            status: status.map_err(|cause| unreadable(self.path, cause))?,
            attributes: Handle::Open(self.fd).attributes(),
            body: Body::None,
        })
    }

    fn list(&self) -> Result<Vec<Listed>, Error> {
        let list = || {
            let entries = Dir::new(fcntl_dupfd_cloexec(self.fd, 0)?)?;
            let listed = |entry: DirEntry| Listed {
                name: entry.file_name().to_owned(),
                was_regular: entry.file_type() == fs::FileType::RegularFile,
            };
            entries
                .map(|entry| entry.map(listed))
                .collect::<Result<Vec<_>, Errno>>()
        };
        let mut entries = list().map_err(|cause| unreadable(self.path, cause))?;
        entries.retain(|entry| !matches!(entry.name.to_bytes(), b"." | b".."));
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        // A name that is removed and made again during the listing may come twice.
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }

    fn status(&self, name: &CStr) -> Result<Option<Status>, Error> {
        let stat = fs::statat(self.fd, name, AtFlags::SYMLINK_NOFOLLOW);
        self.unless_gone(name, stat.and_then(status_of))
    }

    fn check_readable(&self, name: &CStr) -> Result<(), Error> {
        match fs::accessat(self.fd, name, Access::READ_OK, AtFlags::EACCESS) {
            // The check is cheap but knows nothing of capabilities on some systems: an open decides.
            Err(_) => self.open_file(name).map(drop),
            Ok(()) => Ok(()),
        }
    }

    /// A regular file is opened, and the system starts to read it.
    fn fetch(&self, entry: &Listed) -> Result<Option<Fetched<'_>>, Error> {
        let name = &entry.name;
        if !entry.was_regular {
            match self.status(name)? {
                Some(status) if status.file_type == FileType::Regular => {}
                Some(status) => return self.fetch_other(name, status),
                None => return Ok(None),
            }
        }
        let Some((fd, stat)) = self.open_file(name)? else {
            return Ok(None);
        };
        let status = status_of(stat).map_err(|cause| unreadable(&self.path_of(name), cause))?;
        // Under fakeroot a device is an empty file, and the listing gives it as one.
        if status.file_type != FileType::Regular {
            return self.fetch_other(name, status);
        }
        Ok(Some(Fetched {
            status,
            attributes: Handle::Open(fd.as_fd()).attributes(),
            body: Body::Regular(Box::new(OpenFile::new(fd, status, stat.st_blocks > 0))),
        }))
    }
}

impl OpenDirectory<'_> {
    fn open_file(&self, name: &CStr) -> Result<Option<(OwnedFd, Stat)>, Error> {
        // Were it swapped for a pipe, a blocking open would never return.
        let opened = open(self.fd, name, OFlags::NONBLOCK | OFlags::NOCTTY)
            .and_then(|fd| fs::fstat(&fd).map(|stat| (fd, stat)));
        self.unless_gone(name, opened)
    }

    /// Fetches anything but a regular file.
    fn fetch_other(&self, name: &CStr, status: Status) -> Result<Option<Fetched<'_>>, Error> {
        let body = match status.file_type {
            FileType::Symlink => match self.read_link(name)? {
                Some(target) => Body::Symlink(target),
                None => return Ok(None),
            },
            _ => Body::None,
        };
        let attributes = if status.file_type == FileType::Directory {
            Attributes::default()
        } else {
            // These cannot be opened, and their own paths may be too long to use.
            let directory = PathBuf::from(format!("/proc/self/fd/{}", self.fd.as_raw_fd()));
            Handle::Named(&directory.join(OsStr::from_bytes(name.to_bytes()))).attributes()
        };
        Ok(Some(Fetched {
            status,
            attributes,
            body,
        }))
    }

    /// The target of the symlink `name`, unless it is gone or is no longer one.
    fn read_link(&self, name: &CStr) -> Result<Option<Vec<u8>>, Error> {
        let target = match fs::readlinkat(self.fd, name, Vec::new()) {
            Err(Errno::INVAL) => None,
            target => self.unless_gone(name, target)?,
        };
        Ok(target
            .map(Into::into)
            .filter(|target: &Vec<u8>| !target.is_empty()))
    }

    fn unless_gone<T>(&self, name: &CStr, result: Result<T, Errno>) -> Result<Option<T>, Error> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR) => Ok(None),
            Err(cause) => Err(unreadable(&self.path_of(name), cause)),
        }
    }
}

/// Opens `name` for reading, and leaves its access time alone if we are allowed to.
fn open(directory: BorrowedFd, name: &CStr, flags: OFlags) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat(directory, name, flags | OFlags::NOATIME, fs::Mode::empty()) {
        Err(Errno::PERM) => fs::openat(directory, name, flags, fs::Mode::empty()),
        opened => opened,
    }
}

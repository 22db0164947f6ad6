//! Walks a directory tree of any depth, a directory at a time, in the order of the names.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, OFlags};

use super::{OpenDirectory, open, status_of};
use crate::Error;
use crate::tree::source::{Directory, Identity, Visitor, unreadable};

/// How many of the directories on the way down stay open. The rest are opened again through `..`.
const MOST_OPEN: usize = 32;

/// A directory on the way down.
struct Level<T> {
    fd: Option<OwnedFd>,
    identity: Identity,
    pending: std::vec::IntoIter<(CString, T)>,
}

impl<T> Level<T> {
    fn enter(
        fd: OwnedFd,
        path: &Path,
        token: T,
        visitor: &mut impl Visitor<Token = T>,
    ) -> Result<Self, Error> {
        let identity = fs::fstat(&fd)
            .and_then(status_of)
            .map_err(|cause| unreadable(path, cause))?
            .identity;
        let pending = visitor
            .visit(
                &OpenDirectory {
                    fd: fd.as_fd(),
                    path,
                },
                token,
            )?
            .into_iter();
        Ok(Self {
            fd: Some(fd),
            identity,
            pending,
        })
    }

    fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("the deepest level is open").as_fd()
    }

    /// Makes sure that this level, which is at `path`, is open now that `child` is finished.
    fn resume(&mut self, child: &Self, path: &Path) -> Result<(), Error> {
        if self.fd.is_none() {
            let failed = |cause| unreadable(path, cause);
            let fd = open(child.fd(), c"..", OFlags::DIRECTORY).map_err(failed)?;
            if fs::fstat(&fd).and_then(status_of).map_err(failed)?.identity != self.identity {
                return Err(unreadable(
                    path,
                    io::Error::other("a directory in it was moved during the copy"),
                ));
            }
            self.fd = Some(fd);
        }
        Ok(())
    }
}

/// Visits `root`, which may be a symlink to a directory, and every directory under it.
pub(in crate::tree) fn walk<V: Visitor>(
    root: &Path,
    token: V::Token,
    visitor: &mut V,
) -> Result<(), Error> {
    let fd = fs::open(
        root,
        OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
        fs::Mode::empty(),
    )
    .and_then(|place| open(place.as_fd(), c".", OFlags::DIRECTORY))
    .map_err(|cause| unreadable(root, cause))?;
    let mut path = root.to_path_buf();
    let mut levels = vec![Level::enter(fd, &path, token, visitor)?];
    while let Some(mut level) = levels.pop() {
        let Some((name, token)) = level.pending.next() else {
            if let Some(parent) = levels.last_mut() {
                path.pop();
                parent.resume(&level, &path)?;
            }
            continue;
        };
        let parent = OpenDirectory {
            fd: level.fd(),
            path: &path,
        };
        let child = parent.unless_gone(&name, open(parent.fd, &name, OFlags::DIRECTORY))?;
        let child_path = parent.path_of(&name);
        levels.push(level);
        let Some(child) = child else {
            visitor.vanished(child_path, token)?;
            continue;
        };
        path = child_path;
        levels.push(Level::enter(child, &path, token, visitor)?);
        if let Some(distant) = levels.iter_mut().nth_back(MOST_OPEN) {
            distant.fd = None;
        }
    }
    Ok(())
}

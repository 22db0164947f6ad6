//! Walks a directory tree of any depth, a directory at a time, in the order of the names.
//!
//! Every call is relative to an open directory and follows no symlink, so paths may be longer than
//! the system's limit, and a tree that changes meanwhile cannot lead the walk outside itself.

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rext3_format::{DeviceNr, FileType, Mode, Timestamp};
use rustix::fs::{self, Access, Advice, AtFlags, Dir, DirEntry, OFlags, Stat};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use crate::Error;

/// How many of the directories on the way down stay open. The rest are opened again through `..`.
const MOST_OPEN: usize = 32;
/// How much of a file is asked for before its turn. The system's own read-ahead takes over there.
const READ_AHEAD: u64 = 1 << 20;

/// What makes two names the same file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Identity {
    pub(super) device: u64,
    pub(super) inode: u64,
}

/// What the system says of a file, in the volume's types.
#[derive(Clone, Copy, Debug)]
pub(super) struct Status {
    pub(super) identity: Identity,
    pub(super) file_type: FileType,
    pub(super) mode: Mode,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) has_other_names: bool,
    pub(super) size: u64,
    pub(super) stored_bytes: u64,
    pub(super) device: DeviceNr,
    pub(super) accessed: Timestamp,
    pub(super) modified: Timestamp,
    pub(super) changed: Timestamp,
}

impl Status {
    pub(super) fn of(file: impl AsFd) -> Result<Self, Errno> {
        Self::from_stat(fs::fstat(file)?)
    }

    #[allow(
        clippy::unnecessary_cast,
        reason = "the fields' widths differ between architectures"
    )]
    fn from_stat(stat: Stat) -> Result<Self, Errno> {
        let time = |seconds, nanoseconds| Timestamp {
            seconds,
            nanoseconds,
        };
        let mode = Mode(stat.st_mode as u16);
        Ok(Self {
            identity: Identity {
                device: stat.st_dev as u64,
                inode: stat.st_ino as u64,
            },
            file_type: mode.file_type().ok_or(Errno::OPNOTSUPP)?,
            mode,
            uid: stat.st_uid,
            gid: stat.st_gid,
            has_other_names: stat.st_nlink > 1,
            size: stat.st_size as u64,
            stored_bytes: (stat.st_blocks as u64).saturating_mul(512),
            device: DeviceNr {
                major: fs::major(stat.st_rdev),
                minor: fs::minor(stat.st_rdev),
            },
            accessed: time(stat.st_atime as i64, stat.st_atime_nsec as u32),
            modified: time(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            changed: time(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
        })
    }
}

/// An entry of a directory.
pub(super) struct Listed {
    pub(super) name: CString,
    /// Whether the listing said so. Not every file system does.
    was_regular: bool,
}

/// A file that is about to be copied.
pub(super) struct Fetched {
    pub(super) status: Status,
    /// Only a regular file has any.
    pub(super) contents: Option<std::fs::File>,
}

/// An open directory of the tree.
pub(super) struct Directory<'a> {
    pub(super) fd: BorrowedFd<'a>,
    /// For messages only.
    pub(super) path: &'a Path,
}

impl Directory<'_> {
    /// What is in it, sorted by name, without `.` and `..`.
    pub(super) fn list(&self) -> Result<Vec<Listed>, Error> {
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

    /// The file that `entry` names, unless it is gone. A regular one is opened, and the system
    /// starts to read it.
    pub(super) fn fetch(&self, entry: &Listed) -> Result<Option<Fetched>, Error> {
        if !entry.was_regular {
            let status = self.status(&entry.name)?;
            if status.is_none_or(|status| status.file_type != FileType::Regular) {
                return Ok(status.map(|status| Fetched {
                    status,
                    contents: None,
                }));
            }
        }
        Ok(self.open_regular(&entry.name)?.map(|(file, status)| {
            // Only advice, which not every file system takes.
            let _ = fs::fadvise(&file, 0, NonZeroU64::new(READ_AHEAD), Advice::WillNeed);
            Fetched {
                status,
                contents: Some(file),
            }
        }))
    }

    /// The status of the file `name`, or `None` if it is gone.
    pub(super) fn status(&self, name: &CStr) -> Result<Option<Status>, Error> {
        let stat = fs::statat(self.fd, name, AtFlags::SYMLINK_NOFOLLOW);
        self.unless_gone(name, stat.and_then(Status::from_stat))
    }

    /// Opens the regular file `name`, unless it is gone or is no longer one.
    pub(super) fn open_regular(
        &self,
        name: &CStr,
    ) -> Result<Option<(std::fs::File, Status)>, Error> {
        // Were it swapped for a pipe, a blocking open would never return.
        let opened = open(self.fd, name, OFlags::NONBLOCK | OFlags::NOCTTY)
            .and_then(|fd| Status::of(&fd).map(|status| (fd.into(), status)));
        Ok(self
            .unless_gone(name, opened)?
            .filter(|(_, status)| status.file_type == FileType::Regular))
    }

    /// Fails if we may not read the file `name`.
    pub(super) fn check_readable(&self, name: &CStr) -> Result<(), Error> {
        match fs::accessat(self.fd, name, Access::READ_OK, AtFlags::EACCESS) {
            // The check is cheap but knows nothing of capabilities on some systems: an open decides.
            Err(_) => self.open_regular(name).map(drop),
            Ok(()) => Ok(()),
        }
    }

    /// The target of the symlink `name`, unless it is gone or is no longer one.
    pub(super) fn read_link(&self, name: &CStr) -> Result<Option<CString>, Error> {
        match fs::readlinkat(self.fd, name, Vec::new()) {
            Err(Errno::INVAL) => Ok(None),
            target => self.unless_gone(name, target),
        }
    }

    pub(super) fn path_of(&self, name: &CStr) -> PathBuf {
        self.path.join(OsStr::from_bytes(name.to_bytes()))
    }

    fn unless_gone<T>(&self, name: &CStr, result: Result<T, Errno>) -> Result<Option<T>, Error> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR) => Ok(None),
            Err(cause) => Err(unreadable(&self.path_of(name), cause)),
        }
    }
}

pub(super) fn unreadable(path: &Path, cause: impl Into<io::Error>) -> Error {
    Error::Source {
        path: path.to_path_buf(),
        cause: cause.into(),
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

/// What is done with each directory.
pub(super) trait Visitor {
    /// What the visit to a directory hands to the visit to one of its subdirectories.
    type Token;

    /// Deals with the entries of `directory`, and returns the subdirectories to visit.
    fn visit(
        &mut self,
        directory: &Directory,
        token: Self::Token,
    ) -> Result<Vec<(CString, Self::Token)>, Error>;

    /// Hears of a subdirectory that was gone when its turn came.
    fn vanished(&mut self, path: PathBuf, token: Self::Token) -> Result<(), Error>;
}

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
        let identity = Status::of(&fd)
            .map_err(|cause| unreadable(path, cause))?
            .identity;
        let pending = visitor
            .visit(
                &Directory {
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
            if Status::of(&fd).map_err(failed)?.identity != self.identity {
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
pub(super) fn walk<V: Visitor>(root: &Path, token: V::Token, visitor: &mut V) -> Result<(), Error> {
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
        let parent = Directory {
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

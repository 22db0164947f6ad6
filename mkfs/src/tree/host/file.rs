//! What the system says of one file: its status, its attributes and its contents.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rext3_format::{DeviceNr, FileType, Mode, Timestamp};
use rustix::buffer::spare_capacity;
use rustix::fs::{self, Advice, SeekFrom, Stat, seek};
use rustix::io::Errno;

use crate::layout::BLOCK;
use crate::tree::attributes::Attributes;
use crate::tree::source::{Contents, Identity, Status};

/// How much of a file is asked for before its turn. The system's own read-ahead takes over there.
const READ_AHEAD: u64 = 1 << 20;

#[allow(
    clippy::unnecessary_cast,
    reason = "the fields' widths differ between architectures"
)]
pub(super) fn status_of(stat: Stat) -> Result<Status, Errno> {
    let time = |seconds, nanoseconds| Timestamp {
        seconds,
        nanoseconds,
    };
    let mut mode = Mode(stat.st_mode as u16);
    // `tar --xattrs` makes regular files by mknod with no type, and fakeroot reports them so.
    if mode.0 == mode.permissions() {
        mode = Mode::new(FileType::Regular, mode.permissions());
    }
    Ok(Status {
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
        device: DeviceNr {
            major: fs::major(stat.st_rdev),
            minor: fs::minor(stat.st_rdev),
        },
        accessed: time(stat.st_atime as i64, stat.st_atime_nsec as u32),
        modified: time(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
        changed: time(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
    })
}

/// A file whose attributes can be read.
#[derive(Clone, Copy)]
pub(super) enum Handle<'a> {
    Open(BorrowedFd<'a>),
    /// One that cannot be opened. A symlink is not followed.
    Named(&'a Path),
}

impl Handle<'_> {
    pub(super) fn attributes(self) -> Attributes {
        let mut attributes = Attributes::default();
        let mut names = Vec::with_capacity(Attributes::MOST_BYTES);
        let listed = match self {
            Self::Open(fd) => fs::flistxattr(fd, spare_capacity(&mut names)),
            Self::Named(path) => fs::llistxattr(path, spare_capacity(&mut names)),
        };
        attributes.lacks_some = listed.is_err_and(|errno| errno != Errno::OPNOTSUPP);
        for name in names
            .split(|byte| *byte == 0)
            .filter(|name| !name.is_empty())
        {
            let mut value = Vec::with_capacity(Attributes::MOST_BYTES);
            let read = match self {
                Self::Open(fd) => fs::fgetxattr(fd, name, spare_capacity(&mut value)),
                Self::Named(path) => fs::lgetxattr(path, name, spare_capacity(&mut value)),
            };
            attributes.add(name, read.ok().map(|_| &value[..]));
        }
        attributes
    }
}

/// A regular file.
pub(super) struct OpenFile {
    file: File,
    status: Status,
    has_blocks: bool,
}

impl OpenFile {
    pub(super) fn new(fd: OwnedFd, status: Status, has_blocks: bool) -> Self {
        // Only advice, which not every file system takes.
        let _ = fs::fadvise(&fd, 0, NonZeroU64::new(READ_AHEAD), Advice::WillNeed);
        Self {
            file: fd.into(),
            status,
            has_blocks,
        }
    }
}

impl Contents for OpenFile {
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let file = &self.file;
        let size = self.status.size;
        if offset >= size {
            return Ok(None);
        }
        if size <= BLOCK && self.has_blocks {
            return Ok(Some(0..size));
        }
        // Most files have no hole, and one call shows it.
        let found = seek(file, SeekFrom::Hole(offset)).and_then(|hole| {
            if hole > offset {
                return Ok(offset..hole);
            }
            let start = seek(file, SeekFrom::Data(offset))?.max(offset);
            Ok(start..seek(file, SeekFrom::Hole(start))?)
        });
        let data = match found {
            Ok(data) => data,
            Err(Errno::NXIO) => return Ok(None),
            // The file system cannot tell.
            Err(Errno::INVAL | Errno::OPNOTSUPP | Errno::SPIPE) => offset..size,
            Err(errno) => return Err(errno.into()),
        };
        let end = data
            .end
            .max(data.start + 1)
            .next_multiple_of(BLOCK)
            .min(size);
        Ok((data.start < size).then_some(data.start - data.start % BLOCK..end))
    }

    fn read_up_to(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut got = 0;
        while got < buffer.len() {
            match self.file.read_at(&mut buffer[got..], offset + got as u64) {
                Ok(0) => break,
                Ok(count) => got += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(got)
    }

    fn has_changed(&self) -> io::Result<bool> {
        let now = status_of(fs::fstat(&self.file)?)?;
        Ok((now.size, now.modified) != (self.status.size, self.status.modified))
    }
}

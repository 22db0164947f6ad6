//! Gives a copy its owner, attributes, mode and times.
//!
//! rustix makes `fchown` and `fchmod` as raw system calls even with `use-libc`, and fakeroot would
//! miss them. So those two come from the standard library.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::{PermissionsExt, fchown};

use rext3_device::Escaped;
use rext3_format::InodeTime;
use rustix::fs::{self as system, AtFlags, Gid, Timespec, Timestamps, Uid, XattrFlags};

use crate::reader::{Node, Reader};

const SET_ID: u16 = 0o6000;

/// A file that has just been made.
#[derive(Clone, Copy)]
pub(super) enum Made<'a> {
    Open(&'a File),
    /// One that cannot be opened, by its directory and name. It has its mode already.
    Named(BorrowedFd<'a>, &'a [u8]),
}

pub(super) struct Restorer<'a> {
    reader: &'a Reader<'a>,
    is_privileged: bool,
    /// As with tar, the files of anyone else's copy are their own.
    is_root: bool,
    /// How often [`Self::may_grant`] has said no.
    pub(super) withheld: u64,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(reader: &'a Reader<'a>, is_privileged: bool) -> Self {
        Self {
            reader,
            is_privileged,
            is_root: rustix::process::geteuid().is_root(),
            withheld: 0,
        }
    }

    /// Whether to restore something that would give the volume's author powers on this machine.
    pub(super) fn may_grant(&mut self) -> bool {
        self.withheld += u64::from(!self.is_privileged);
        self.is_privileged
    }

    /// The order matters: a new owner clears set-id bits and capabilities, and a mode may bar
    /// setting attributes.
    pub(super) fn restore(&mut self, made: Made, node: &Node, path: &[u8]) {
        let (reader, inode) = (self.reader, &node.inode);
        let note = |what: &str, result: io::Result<()>| {
            result
                .map_err(|cause| {
                    reader.note_problem(path, format_args!("cannot restore its {what}: {cause}"))
                })
                .is_ok()
        };
        let has_owner = self.is_root && note("owner", made.set_owner(inode.uid(), inode.gid()));
        let attributes = reader
            .attributes(node)
            .map_err(|fault| reader.note_problem(path, fault));
        let mut attributes = attributes.unwrap_or_default();
        // An ACL sets the mode too.
        attributes.sort_by_key(|attribute| attribute.name.starts_with(b"system."));
        for attribute in attributes {
            let name = &attribute.name;
            if !(name.starts_with(b"security.") || name.starts_with(b"trusted."))
                || self.may_grant()
            {
                note(
                    &format!("attribute {}", Escaped(name)),
                    made.set_attribute(name, &attribute.value),
                );
            }
        }
        if let Made::Open(file) = made {
            let mut mode = inode.mode().permissions();
            // Under another owner they would grant that one's powers. On a directory they grant none.
            if mode & SET_ID != 0 && !node.is_directory() && !(self.may_grant() && has_owner) {
                mode &= !SET_ID;
            }
            note(
                "mode",
                file.set_permissions(Permissions::from_mode(mode.into())),
            );
        }
        let time = |event| {
            let time = inode.time(event);
            Timespec {
                tv_sec: time.seconds,
                tv_nsec: time.nanoseconds.into(),
            }
        };
        let times = Timestamps {
            last_access: time(InodeTime::Accessed),
            last_modification: time(InodeTime::Modified),
        };
        note("times", made.set_times(&times));
    }
}

impl Made<'_> {
    fn set_owner(self, uid: u32, gid: u32) -> io::Result<()> {
        // To the system this number means "leave it as it is".
        if uid == u32::MAX || gid == u32::MAX {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        match self {
            Self::Open(file) => fchown(file, Some(uid), Some(gid)),
            Self::Named(directory, name) => Ok(system::chownat(
                directory,
                name,
                Some(Uid::from_raw(uid)),
                Some(Gid::from_raw(gid)),
                AtFlags::SYMLINK_NOFOLLOW,
            )?),
        }
    }

    fn set_attribute(self, attribute: &[u8], value: &[u8]) -> io::Result<()> {
        Ok(match self {
            Self::Open(file) => system::fsetxattr(file, attribute, value, XattrFlags::empty()),
            Self::Named(directory, name) => {
                let path = [
                    format!("/proc/self/fd/{}/", directory.as_raw_fd()).as_bytes(),
                    name,
                ]
                .concat();
                system::lsetxattr(path, attribute, value, XattrFlags::empty())
            }
        }?)
    }

    fn set_times(self, times: &Timestamps) -> io::Result<()> {
        Ok(match self {
            Self::Open(file) => system::futimens(file, times),
            Self::Named(directory, name) => {
                system::utimensat(directory, name, times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }?)
    }
}

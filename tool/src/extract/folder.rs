//! The target folder, and the one directory in it where files are being made.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rext3_format::{Inode, InodeNr, dir};
use rustix::fs::{self as system, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

const DIRECTORY: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// A directory's device and inode.
type Identity = (u64, u64);

pub(super) struct Folder {
    top: OwnedFd,
    is_new: bool,
    /// The only other that is held open, so that no depth runs out of descriptors.
    current: OwnedFd,
    ancestors: Vec<Identity>,
    links: Option<Links>,
}

/// A private directory with a spare name for each file that has several. Further names are made
/// from there, since the way to a file's first name may be too long, or closed by then.
struct Links {
    name: String,
    directory: OwnedFd,
    kept: HashSet<InodeNr>,
}

fn identity(directory: &OwnedFd) -> io::Result<Identity> {
    let stat = system::fstat(directory)?;
    Ok((stat.st_dev, stat.st_ino))
}

/// `name`, if it can only stand for an entry of the directory that it is used in.
fn single(name: &[u8]) -> io::Result<&[u8]> {
    if dir::is_valid_name(name) && !matches!(name, b"." | b"..") {
        Ok(name)
    } else {
        Err(io::Error::other("its name is not a valid one"))
    }
}

fn make_directory(parent: &OwnedFd, name: &[u8]) -> io::Result<OwnedFd> {
    system::mkdirat(parent, single(name)?, Mode::RWXU)?;
    Ok(system::openat(
        parent,
        name,
        DIRECTORY | OFlags::NOFOLLOW,
        Mode::empty(),
    )?)
}

impl Folder {
    /// Fails unless `path` is missing or an empty folder.
    pub(super) fn check_vacant(path: &Path) -> io::Result<()> {
        match fs::read_dir(path).map(|mut entries| entries.next()) {
            Ok(None) => Ok(()),
            Ok(Some(_)) => Err(io::Error::other("is not empty; name a new or empty folder")),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(cause) => Err(cause),
        }
    }

    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // Special files get their mode as they are made: changing it by name would follow a symlink.
        rustix::process::umask(Mode::empty());
        let is_new = match system::mkdir(path, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        let top = system::open(path, DIRECTORY, Mode::empty())?;
        if is_new {
            // Every copy would inherit them, and let in users whom the volume kept out.
            for acl in ["system.posix_acl_default", "system.posix_acl_access"] {
                match system::fremovexattr(&top, acl) {
                    Ok(()) | Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
                    Err(errno) => return Err(errno.into()),
                }
            }
        }
        Ok(Self {
            current: top.try_clone()?,
            top,
            is_new,
            ancestors: Vec::new(),
            links: None,
        })
    }

    pub(super) fn current(&self) -> BorrowedFd<'_> {
        self.current.as_fd()
    }

    /// The folder itself, unless it was there before and so keeps its owner and mode.
    pub(super) fn top_if_new(&self) -> io::Result<Option<OwnedFd>> {
        self.is_new.then(|| self.top.try_clone()).transpose()
    }

    /// Makes a directory, and goes into it.
    pub(super) fn descend(&mut self, name: &[u8]) -> io::Result<()> {
        let parent = identity(&self.current)?;
        self.current = make_directory(&self.current, name)?;
        self.ancestors.push(parent);
        Ok(())
    }

    /// Goes back up, and returns the directory that it has left.
    pub(super) fn ascend(&mut self) -> io::Result<OwnedFd> {
        let parent = system::openat(&self.current, "..", DIRECTORY, Mode::empty())?;
        if self.ancestors.pop() != Some(identity(&parent)?) {
            return Err(io::Error::other(
                "a directory in it was moved during the copy",
            ));
        }
        Ok(std::mem::replace(&mut self.current, parent))
    }

    pub(super) fn make_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(system::openat(&self.current, single(name)?, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    pub(super) fn make_symlink(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(system::symlinkat(target, &self.current, single(name)?)?)
    }

    /// Makes a device, a pipe or a socket.
    pub(super) fn make_special(&self, name: &[u8], inode: &Inode<Vec<u8>>) -> io::Result<()> {
        let (mode, device) = (u32::from(inode.mode().0), inode.device());
        Ok(system::mknodat(
            &self.current,
            single(name)?,
            FileType::from_raw_mode(mode),
            Mode::from_raw_mode(mode & 0o777),
            system::makedev(device.major, device.minor),
        )?)
    }

    /// Remembers that `name` is the copy of `inode`. Where that fails, as on a file system with no
    /// hard links, each further name becomes a copy.
    pub(super) fn keep_for_links(&mut self, inode: InodeNr, name: &[u8]) {
        if self.links.is_none() {
            let name = format!(".rext3-links-{}", uuid::Uuid::new_v4().simple());
            self.links = make_directory(&self.top, name.as_bytes())
                .ok()
                .map(|directory| Links {
                    name,
                    directory,
                    kept: HashSet::new(),
                });
        }
        if let Some(links) = &mut self.links
            && system::linkat(
                &self.current,
                name,
                &links.directory,
                inode.to_string(),
                AtFlags::empty(),
            )
            .is_ok()
        {
            links.kept.insert(inode);
        }
    }

    /// Makes `name` another name for the copy of `inode`, and says whether there is such a copy.
    pub(super) fn link(&mut self, inode: InodeNr, name: &[u8]) -> io::Result<bool> {
        let Some(links) = self
            .links
            .as_mut()
            .filter(|links| links.kept.contains(&inode))
        else {
            return Ok(false);
        };
        let spare = inode.to_string();
        match system::linkat(
            &links.directory,
            &spare,
            &self.current,
            single(name)?,
            AtFlags::empty(),
        ) {
            // The spare name may be the one too many.
            Err(Errno::MLINK) => {
                let flags = system::RenameFlags::NOREPLACE;
                match system::renameat_with(&links.directory, &spare, &self.current, name, flags) {
                    // pseudo lacks the call. Had the name been taken, the link would have said so.
                    Err(Errno::NOSYS) => {
                        system::renameat(&links.directory, &spare, &self.current, name)?
                    }
                    renamed => renamed?,
                }
                links.kept.remove(&inode);
            }
            linked => linked?,
        }
        Ok(true)
    }

    /// Removes the spare names.
    pub(super) fn drop_links(&mut self) -> io::Result<()> {
        let Some(links) = self.links.take() else {
            return Ok(());
        };
        for inode in links.kept {
            system::unlinkat(&links.directory, inode.to_string(), AtFlags::empty())?;
        }
        Ok(system::unlinkat(&self.top, links.name, AtFlags::REMOVEDIR)?)
    }

    /// The copy may be about to become the only one.
    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(system::syncfs(&self.top)?)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Only a run that has failed already gets here with any.
        let _ = self.drop_links();
    }
}

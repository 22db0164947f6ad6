//! Making a file of any type.

use kernel::prelude::*;
use rext3_format::{DeviceNr, FileBlock, FileType, InodeFlags, InodeTime};
use rext3_volume::credits::{self, Credits};
use rext3_volume::{self as volume, inodes, File, Progress};

use super::error::{Failure, Outcome};
use super::metadata::{failed, Txn};
use super::{fileattr, xattr, Inode, Locked, NewInode};
use crate::sys::{errno, task, Creator, InheritedXattr, NewFile};

/// Undoing a creation changes no further block, but forgets a symlink's two and the attributes'.
const UNDO: Credits = Credits {
    blocks: 0,
    revokes: 3,
};
/// A new inode with its contents and attributes, but no name.
pub(super) const UNNAMED: Credits = credits::CREATE
    .and(credits::ADD_BLOCK)
    .and(credits::SET_XATTR)
    .and(UNDO);

/// A file that is about to be made.
pub(super) struct Draft<'a, 'n> {
    dir: &'a Inode,
    new: NewFile<'n>,
    xattrs: KVec<InheritedXattr>,
    pub(super) inode: NewInode<'a>,
}

impl<'a, 'n> Draft<'a, 'n> {
    /// Does all that needs memory. No handle may be open.
    pub(super) fn new(dir: &'a Inode, creator: &Creator<'_>, new: NewFile<'n>) -> Result<Self> {
        if matches!(new, NewFile::Symlink(target) if target.len() > dir.superblock().geometry().max_symlink_len())
        {
            return Err(errno::name_too_long());
        }
        let (inode, xattrs) = NewInode::in_directory(dir, creator)?;
        Ok(Self {
            dir,
            new,
            xattrs,
            inode,
        })
    }

    /// Makes the file, and has `keep` give it a name or make it an orphan. If that or any step
    /// before is refused or finds the volume full, the file is freed again.
    pub(super) fn make(
        &mut self,
        txn: &Txn<'_>,
        links: u16,
        keep: impl FnOnce(&File) -> Outcome,
    ) -> Outcome {
        let mut file = File::create(txn, self.dir.number(), self.inode.mode(), task::random())?;
        if let Err(failure) = self
            .fill(txn, &mut file)
            .map_err(Failure::from)
            .and_then(|()| keep(&file))
        {
            if failure.leaves_volume_sound() {
                while file.truncate(txn, FileBlock(0))? == Progress::More {}
                file.release(txn, task::now() as u32)?;
            }
            return Err(failure);
        }

        let inherited = match file.file_type() {
            FileType::Regular => fileattr::INHERITED,
            FileType::Directory => fileattr::INHERITED.with(InodeFlags::DIRSYNC),
            _ => InodeFlags(0),
        };
        let flags = inodes::read(txn, self.dir.number(), |dir| {
            InodeFlags(dir.flags().0 & inherited.0)
        })?;
        let device = if let NewFile::Special(device) = self.new {
            device
        } else {
            DeviceNr::default()
        };
        let inode = &mut self.inode;
        inode.set_links(links);
        inode.set_flags(flags);
        inode.identify(file.owner(), device).map_err(failed)?;
        inode.attach(file, txn.handle.tid());
        let created = inode.stat().changed;
        Ok(inode.save_with(txn, |stored| {
            stored.set_flags(stored.flags().with(flags));
            stored.set_time(InodeTime::Created, created);
        })?)
    }

    fn fill(&self, txn: &Txn<'_>, file: &mut File) -> volume::Result {
        match self.new {
            NewFile::Regular => {}
            NewFile::Directory => file.make_directory(txn, self.dir.number())?,
            NewFile::Symlink(target) => file.write_target(txn, target)?,
            NewFile::Special(device) => {
                inodes::update(txn, file.number(), |stored| stored.set_device(device))?
            }
        }
        let mut xattrs = self
            .xattrs
            .iter()
            .filter(|_| self.dir.superblock().allows_xattrs);
        xattrs.try_for_each(|xattr| file.set_xattr(txn, xattr.name(), Some(&xattr.value)))
    }
}

pub(super) fn create<'a>(
    dir: &'a Locked,
    name: &[u8],
    creator: &Creator<'_>,
    new: NewFile<'_>,
) -> Result<NewInode<'a>> {
    let is_directory = matches!(new, NewFile::Directory);
    let mut draft = Draft::new(dir, creator, new)?;
    let made = dir
        .superblock()
        .change_with_space(UNNAMED.and(credits::ADD_DIRENT), |txn| {
            draft.make(txn, if is_directory { 2 } else { 1 }, |file| {
                Ok(dir.change_dirents(txn, |entries| {
                    entries.add_dirent(txn, name, file.number(), file.file_type())
                })?)
            })?;
            if is_directory {
                dir.add_link();
            }
            Ok(dir.save(txn)?)
        });
    made.map_err(xattr::too_big_is_full)?;
    dir.dirsync_if_asked()?;
    Ok(draft.inode)
}

/// Makes a regular file with no name, for `O_TMPFILE`.
pub(super) fn tmpfile<'a>(dir: &'a Inode, creator: &Creator<'_>) -> Result<NewInode<'a>> {
    let sb = dir.superblock();
    let mut draft = Draft::new(dir, creator, NewFile::Regular)?;
    let made = sb.change_with_space(UNNAMED.and(credits::ORPHAN), |txn| {
        draft.make(txn, 0, |file| sb.orphans.add(txn, file.number()))
    });
    made.map_err(xattr::too_big_is_full)?;
    Ok(draft.inode)
}

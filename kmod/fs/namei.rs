//! Finding, adding and removing names.
//!
//! The VFS holds a directory's lock around each of these. In each change, the steps that may be
//! refused come first, so that a refusal leaves nothing to undo.

use kernel::prelude::*;
use rext3_format::{dir, FileType};
use rext3_volume::credits::{self, Credits};
use rext3_volume::{self as volume, Corruption, File};

use super::error::Outcome;
use super::metadata::Txn;
use super::{inode, Inode, InodeRef, Locked};
use crate::sys::errno;

const LINK: Credits = credits::ADD_DIRENT
    .and(credits::UPDATE_INODE)
    .and(credits::ORPHAN);
pub(super) const UNLINK: Credits = credits::ORPHAN
    .and(credits::EDIT_DIRENT)
    .and(credits::UPDATE_INODE.times(2));

/// ext3's limit, which is what the C library's `pathconf` answers. A volume may hold higher counts.
pub(super) const MAX_LINKS: u16 = 32_000;
/// The count of a directory that has had too many subdirectories to count, with `dir_nlink`.
const UNCOUNTED: u16 = 1;
/// The links of a directory with no subdirectories: its name and its `.`.
const EMPTY_DIRECTORY_LINKS: u16 = 2;

pub(super) fn lookup<'a>(dir: &'a Inode, name: &[u8]) -> Result<Option<InodeRef<'a>>> {
    if name.len() > dir::MAX_NAME {
        return Err(errno::name_too_long());
    }
    // A handle can reach a deleted directory that is still open, and its `..` may name anything.
    if dir.links() == 0 {
        return Ok(None);
    }
    let Some(number) = dir.inspect(|metadata, file| file.find_dirent(metadata, name))? else {
        return Ok(None);
    };
    let inode = inode::iget(dir.superblock(), number)?;
    if inode.links() == 0 || (number == dir.number() && name != b"..") {
        return dir
            .superblock()
            .read(|_| Err(Corruption::Dirent(dir.number()).into()));
    }
    Ok(Some(inode))
}

pub(super) fn read_link(inode: &Inode) -> Result<KVec<u8>> {
    let mut target = KVec::from_elem(0, usize::try_from(inode.i_size())?, GFP_KERNEL)?;
    inode.inspect(|metadata, file| file.read_target(metadata, &mut target).map(drop))?;
    Ok(target)
}

pub(super) fn link(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
    if inode.links() >= MAX_LINKS {
        return Err(EMLINK);
    }
    dir.superblock().change_with_space(LINK, |txn| {
        let file_type = type_of(inode)?;
        dir.change_dirents(txn, |entries| {
            entries.add_dirent(txn, name, inode.number(), file_type)
        })?;
        // A file from `O_TMPFILE` gets its first name.
        if inode.links() == 0 {
            inode.superblock().orphans.remove(txn, inode.number())?;
            File::note_move(txn, inode.number(), dir.number())?;
        }
        inode.add_link();
        inode.update_ctime();
        inode.save(txn)?;
        Ok(dir.save(txn)?)
    })?;
    dir.dirsync_if_asked()
}

pub(super) fn unlink(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
    check_removable(inode)?;
    dir.superblock().change(UNLINK, |txn| {
        drop_name(txn, dir, inode)?;
        dir.change_dirents(txn, |entries| {
            entries.remove_dirent(txn, name, inode.number())
        })?;
        Ok(dir.save(txn)?)
    })?;
    dir.dirsync_if_asked()
}

pub(super) fn type_of(inode: &Inode) -> volume::Result<FileType> {
    Ok(inode
        .file_type()
        .ok_or(Corruption::InodeField(inode.number(), "mode"))?)
}

pub(super) fn check_removable(inode: &Inode) -> Result {
    if inode.is_directory() && !inode.inspect(|metadata, file| file.is_empty_directory(metadata))? {
        return Err(errno::not_empty());
    }
    Ok(())
}

/// Counts the loss of the name that `inode` has in `dir`. With its last, it becomes an orphan.
pub(super) fn drop_name(txn: &Txn<'_>, dir: &Locked, inode: &Locked) -> Outcome {
    let fewer = inode
        .links()
        .checked_sub(1)
        .ok_or(Corruption::InodeField(inode.number(), "link count"))?;
    let links = if inode.is_directory() { 0 } else { fewer };
    if links == 0 {
        inode.superblock().orphans.add(txn, inode.number())?;
    }
    if inode.is_directory() {
        drop_subdirectory(dir)?;
    }
    inode.set_links(links);
    inode.update_ctime();
    Ok(inode.save(txn)?)
}

/// Counts the loss of a subdirectory's `..`.
pub(super) fn drop_subdirectory(dir: &Locked) -> volume::Result {
    if dir.links() == UNCOUNTED && dir.superblock().has_dir_nlink() {
        return Ok(());
    }
    let links = dir
        .links()
        .checked_sub(1)
        .filter(|links| *links >= EMPTY_DIRECTORY_LINKS);
    dir.set_links(links.ok_or(Corruption::InodeField(dir.number(), "link count"))?);
    Ok(())
}

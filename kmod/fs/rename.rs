//! Moving and swapping names.
//!
//! The steps that may be refused come first, so that a refusal leaves nothing to undo.

use kernel::prelude::*;
use rext3_format::{DeviceNr, FileType};
use rext3_volume::credits::{self, Credits};
use rext3_volume::{self as volume, File};

use super::create::{Draft, UNNAMED};
use super::error::Outcome;
use super::metadata::Txn;
use super::namei::{check_removable, drop_name, drop_subdirectory, type_of, UNLINK};
use super::{delayed, Inode, Locked, SbInfo};
use crate::sys::{NewFile, Rename, RenameKind};

/// A moved file's `..` and inode.
const MOVE: Credits = credits::EDIT_DIRENT.and(credits::UPDATE_INODE);
/// The new name, the old one with what it replaces, and two moved files.
const RENAME: Credits = credits::ADD_DIRENT.and(UNLINK).and(MOVE.times(2));

pub(super) fn rename(rename: &Rename<'_, SbInfo>) -> Result {
    let &Rename {
        inode,
        old_dir,
        old_name,
        new_dir,
        new_name,
        replaced,
        ..
    } = rename;
    let (sb, number) = (inode.superblock(), inode.number());
    replaced.map_or(Ok(()), |replaced| check_removable(replaced))?;
    if let RenameKind::Exchange(other) = &rename.kind {
        delayed::write_out(other)?;
        delayed::write_out(inode)?;
    } else if replaced.is_some() {
        delayed::write_out(inode)?;
    }
    let finish = |txn: &Txn<'_>| -> Outcome {
        moved(txn, inode, old_dir, new_dir)?;
        old_dir.save(txn)?;
        Ok(new_dir.save(txn)?)
    };

    match &rename.kind {
        RenameKind::Plain => sb.change_with_space(RENAME, |txn| {
            take_new_name(txn, rename)?;
            old_dir.change_dirents(txn, |entries| entries.remove_dirent(txn, old_name, number))?;
            finish(txn)
        })?,
        RenameKind::Whiteout(creator) => {
            let mut whiteout = Draft::new(old_dir, creator, NewFile::Special(DeviceNr::default()))?;
            sb.change_with_space(RENAME.and(UNNAMED), |txn| {
                whiteout.make(txn, 1, |_| take_new_name(txn, rename))?;
                retarget(txn, old_dir, old_name, inode, &whiteout.inode)?;
                finish(txn)
            })?;
        }
        RenameKind::Exchange(other) => {
            sb.change(RENAME, |txn| {
                retarget(txn, new_dir, new_name, other, inode)?;
                retarget(txn, old_dir, old_name, inode, other)?;
                moved(txn, other, new_dir, old_dir)?;
                finish(txn)
            })?;
        }
    }
    old_dir.dirsync_if_asked()?;
    new_dir.dirsync_if_asked()
}

fn take_new_name(txn: &Txn<'_>, rename: &Rename<'_, SbInfo>) -> Outcome {
    let &Rename {
        inode,
        new_dir,
        new_name,
        ..
    } = rename;
    if let Some(replaced) = rename.replaced {
        drop_name(txn, new_dir, replaced)?;
        return Ok(retarget(txn, new_dir, new_name, replaced, inode)?);
    }
    let file_type = type_of(inode)?;
    Ok(new_dir.change_dirents(txn, |entries| {
        entries.add_dirent(txn, new_name, inode.number(), file_type)
    })?)
}

fn retarget(txn: &Txn<'_>, dir: &Locked, name: &[u8], old: &Inode, new: &Inode) -> volume::Result {
    let file_type = type_of(new)?;
    dir.change_dirents(txn, |entries| {
        entries.retarget_dirent(txn, name, old.number(), new.number(), file_type)
    })
}

/// Brings `inode` up to date with its new name. The caller saves the directories.
fn moved(txn: &Txn<'_>, inode: &Inode, from: &Locked, to: &Locked) -> volume::Result {
    if from.number() != to.number() {
        File::note_move(txn, inode.number(), to.number())?;
        if inode.is_directory() {
            inode.change_file(txn, |entries| {
                entries.retarget_dirent(txn, b"..", from.number(), to.number(), FileType::Directory)
            })?;
            drop_subdirectory(from)?;
            to.add_link();
        }
    }
    inode.update_ctime();
    inode.save(txn)
}

//! Finding, listing, adding, removing and moving names.
//!
//! The VFS holds a directory's lock around each of these. In each change, the steps that may be
//! refused come first, so that a refusal leaves nothing to undo.

use kernel::prelude::*;
use rext3_format::{dir, to_usize, FileBlock, FileType};
use rext3_volume::cost::{self, Cost};
use rext3_volume::{self as volume, Corruption, File};

use super::metadata::Txn;
use super::mount::Outcome;
use super::{node, Inode, InodeRef, Locked, Mount};
use crate::sys::{errno, task, Listing, Rename};

const LINK: Cost = cost::INSERT.and(cost::UPDATE_INODE);
const UNLINK: Cost = cost::ORPHAN
    .and(cost::EDIT_ENTRY)
    .and(cost::UPDATE_INODE.times(2));
/// The new name, the old one with what it replaces, `..`, and the other two inodes.
const RENAME: Cost = cost::INSERT
    .and(UNLINK)
    .and(cost::EDIT_ENTRY)
    .and(cost::UPDATE_INODE.times(2));

/// The links of a directory with no subdirectories: its name and its `.`.
const EMPTY_DIRECTORY_LINKS: u16 = 2;

pub(super) fn lookup(dir: &Inode, name: &[u8]) -> Result<Option<InodeRef>> {
    if name.len() > dir::MAX_NAME {
        return Err(errno::name_too_long());
    }
    let mount = dir.driver();
    let Some(number) =
        mount.read(|metadata| Ok(dir.with_file(|file| file.find(metadata, name))?))?
    else {
        return Ok(None);
    };
    let inode = node::load(dir.superblock(), number)?;
    if inode.links() == 0 || number == dir.number() {
        return mount.read(|_| Err(Corruption::Entry(dir.number()).into()));
    }
    Ok(Some(inode))
}

/// A position is the byte offset of an entry, or of the place where one was.
pub(super) fn list(dir: &Inode, listing: &mut Listing<'_>) -> Result {
    let mount = dir.driver();
    let shift = mount.geometry().block_shift();
    // Entries are given out from a copy, since the reader's memory may fault.
    let mut copy = KVec::from_elem(0, to_usize(mount.geometry().block_size()), GFP_KERNEL)?;
    while listing.position() < dir.size() {
        if task::is_dying() {
            return Err(EINTR);
        }
        let block = FileBlock(listing.position() >> shift);
        let body = mount.read(|metadata| {
            Ok(dir.with_file(|file| file.read_entries(metadata, block, &mut copy))?)
        })?;
        for entry in dir::entries(body).flatten().filter(dir::Entry::is_used) {
            let position = (block.0 << shift).saturating_add(entry.offset as u64);
            if position >= listing.position() {
                listing.seek(position);
                if !listing.emit(entry.name, entry.inode, entry.file_type()) {
                    return Ok(());
                }
            }
        }
        listing.seek(block.plus(1).0 << shift);
    }
    Ok(())
}

pub(super) fn read_link(inode: &Inode) -> Result<KVec<u8>> {
    let mut target = KVec::from_elem(0, usize::try_from(inode.size())?, GFP_KERNEL)?;
    let mount = inode.driver();
    mount.read(|metadata| {
        Ok(inode.with_file(|file| file.read_target(metadata, &mut target).map(drop))?)
    })?;
    Ok(target)
}

pub(super) fn link(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
    dir.driver().change_with_space(LINK, |txn| {
        let file_type = type_of(inode)?;
        dir.change_entries(txn, |entries| {
            entries.insert(txn, name, inode.number(), file_type)
        })?;
        inode.add_link();
        inode.mark_changed();
        inode.save(txn)?;
        Ok(dir.save(txn)?)
    })?;
    dir.sync_entries_if_asked()
}

pub(super) fn unlink(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
    check_removable(inode)?;
    dir.driver().change(UNLINK, |txn| {
        drop_name(txn, dir, inode)?;
        dir.change_entries(txn, |entries| entries.remove(txn, name, inode.number()))?;
        Ok(dir.save(txn)?)
    })?;
    dir.sync_entries_if_asked()
}

pub(super) fn rename(rename: &Rename<'_, Mount>) -> Result {
    let &Rename {
        inode,
        old_dir,
        old_name,
        new_dir,
        new_name,
        replaced,
    } = rename;
    replaced.map_or(Ok(()), |replaced| check_removable(replaced))?;
    let number = inode.number();
    inode.driver().change_with_space(RENAME, |txn| {
        let file_type = type_of(inode)?;
        if let Some(replaced) = replaced {
            drop_name(txn, new_dir, replaced)?;
        }
        new_dir.change_entries(txn, |entries| match replaced {
            Some(replaced) => entries.retarget(txn, new_name, replaced.number(), number, file_type),
            None => entries.insert(txn, new_name, number, file_type),
        })?;
        old_dir.change_entries(txn, |entries| entries.remove(txn, old_name, number))?;

        if old_dir.number() != new_dir.number() {
            File::note_move(txn, number, new_dir.number())?;
            if inode.is_directory() {
                inode.change_file(txn, |entries| {
                    entries.retarget(
                        txn,
                        b"..",
                        old_dir.number(),
                        new_dir.number(),
                        FileType::Directory,
                    )
                })?;
                drop_subdirectory(old_dir)?;
                new_dir.add_link();
            }
            old_dir.save(txn)?;
        }
        inode.mark_changed();
        inode.save(txn)?;
        Ok(new_dir.save(txn)?)
    })?;
    old_dir.sync_entries_if_asked()?;
    new_dir.sync_entries_if_asked()
}

fn type_of(inode: &Inode) -> volume::Result<FileType> {
    Ok(inode
        .file_type()
        .ok_or(Corruption::InodeField(inode.number(), "mode"))?)
}

fn check_removable(inode: &Inode) -> Result {
    let is_empty = |metadata: &_| Ok(inode.with_file(|file| file.is_empty_directory(metadata))?);
    if inode.is_directory() && !inode.driver().read(is_empty)? {
        return Err(errno::not_empty());
    }
    Ok(())
}

/// Counts the loss of the name that `inode` has in `dir`. With its last, it becomes an orphan.
fn drop_name(txn: &Txn<'_>, dir: &Locked, inode: &Locked) -> Outcome {
    let fewer = inode
        .links()
        .checked_sub(1)
        .ok_or(Corruption::InodeField(inode.number(), "link count"))?;
    let links = if inode.is_directory() { 0 } else { fewer };
    if links == 0 {
        inode.driver().orphans.add(txn, inode.number())?;
    }
    if inode.is_directory() {
        drop_subdirectory(dir)?;
    }
    inode.set_links(links);
    inode.mark_changed();
    Ok(inode.save(txn)?)
}

/// Counts the loss of a subdirectory's `..`.
fn drop_subdirectory(dir: &Locked) -> volume::Result {
    let links = dir
        .links()
        .checked_sub(1)
        .filter(|links| *links >= EMPTY_DIRECTORY_LINKS);
    dir.set_links(links.ok_or(Corruption::InodeField(dir.number(), "link count"))?);
    Ok(())
}

//! Making a file of any type.

use kernel::prelude::*;
use rext3_format::{DeviceNr, FileBlock, InodeTime};
use rext3_volume::cost::{self, Cost};
use rext3_volume::{self as volume, inodes, File, Progress};

use super::metadata::Txn;
use super::{Locked, NewInode};
use crate::sys::{errno, task, Creator, NewFile};

/// Undoing a creation changes no further block, but forgets up to a long symlink's two.
const UNDO: Cost = Cost {
    changed: 0,
    forgotten: 2,
};
/// The new inode, its contents, and its entry.
const COST: Cost = cost::CREATE
    .and(cost::INSERT)
    .and(cost::WRITE_TARGET)
    .and(cost::INSERT)
    .and(UNDO);

pub(super) fn create(
    dir: &Locked,
    name: &[u8],
    creator: &Creator<'_>,
    new: NewFile<'_>,
) -> Result<NewInode> {
    let mount = dir.driver();
    if matches!(new, NewFile::Symlink(target) if target.len() > mount.geometry().max_symlink_len())
    {
        return Err(errno::name_too_long());
    }
    let mut inode = NewInode::in_directory(dir, creator)?;
    mount.change_with_space(COST, |txn| {
        let mut file = File::create(txn, dir.number(), inode.mode(), task::random())?;
        if let Err(error) = fill_and_name(txn, &mut file, dir, name, new) {
            if error == volume::Error::NoSpace {
                while file.shrink(txn, FileBlock(0))? == Progress::More {}
                file.release(txn, task::now() as u32)?;
            }
            return Err(error.into());
        }

        let device = if let NewFile::Special(device) = new {
            device
        } else {
            DeviceNr::default()
        };
        if let NewFile::Directory = new {
            inode.set_links(2);
            dir.add_link();
        }
        inode.identify(file.owner(), device);
        inode.attach(file, txn.handle.tid());
        let created = inode.attributes().changed;
        inodes::update(txn, inode.number(), |stored| {
            stored.set_time(InodeTime::Created, created)
        })?;
        inode.save(txn)?;
        Ok(dir.save(txn)?)
    })?;
    dir.sync_entries_if_asked()?;
    Ok(inode)
}

/// The steps that can find the volume full.
fn fill_and_name(
    txn: &Txn<'_>,
    file: &mut File,
    dir: &Locked,
    name: &[u8],
    new: NewFile<'_>,
) -> volume::Result {
    match new {
        NewFile::Regular => {}
        NewFile::Directory => file.make_directory(txn, dir.number())?,
        NewFile::Symlink(target) => file.write_target(txn, target)?,
        NewFile::Special(device) => {
            inodes::update(txn, file.number(), |stored| stored.set_device(device))?
        }
    }
    dir.change_entries(txn, |entries| {
        entries.insert(txn, name, file.number(), file.file_type())
    })
}

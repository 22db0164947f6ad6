//! The orphan list: files to delete or cut to size if the machine stops before the driver does it.
//!
//! It starts in the superblock and runs through each inode's deletion time.

use rext3_format::InodeNr;

use crate::{inodes, superblock, Corruption, Result, Store, Transaction};

/// The inode at the head of the list, if there is one.
pub fn first(store: &impl Store) -> Result<Option<InodeNr>> {
    match superblock::read(store, |superblock| superblock.last_orphan())? {
        InodeNr::NONE => Ok(None),
        inode if store.geometry().is_nameable(inode) => Ok(Some(inode)),
        inode => Err(Corruption::Orphan(inode).into()),
    }
}

/// Puts `inode`, which must not be on the list, at its head. Returns what now follows it.
pub fn push(txn: &impl Transaction, inode: InodeNr) -> Result<InodeNr> {
    let next = replace_link(txn, None, inode)?;
    replace_link(txn, Some(inode), next)?;
    Ok(next)
}

/// Takes `inode` off the list, given the inode that leads to it, or `None` if it is the head.
/// Returns what followed it.
pub fn remove(
    txn: &impl Transaction,
    inode: InodeNr,
    previous: Option<InodeNr>,
) -> Result<InodeNr> {
    let next = replace_link(txn, Some(inode), InodeNr::NONE)?;
    if next == inode || replace_link(txn, previous, next)? != inode {
        return Err(Corruption::Orphan(inode).into());
    }
    Ok(next)
}

/// Points the link in `holder`, or in the superblock, at `target`. Returns its old target.
fn replace_link(
    txn: &impl Transaction,
    holder: Option<InodeNr>,
    target: InodeNr,
) -> Result<InodeNr> {
    match holder {
        Some(holder) => inodes::update(txn, holder, |inode| {
            let old = inode.next_orphan();
            inode.set_next_orphan(target);
            old
        }),
        None => superblock::update(txn, |superblock| {
            let old = superblock.last_orphan();
            superblock.set_last_orphan(target);
            old
        }),
    }
}

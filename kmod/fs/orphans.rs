//! The orphan list in memory, and the clean-up that it asks for after a crash.

use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Mutex};
use rext3_format::{FileType, InodeNr};
use rext3_volume::{self as volume, orphans, Corruption};

use super::error::Outcome;
use super::metadata::Txn;
use super::{inode, truncate, SuperBlock};

/// For each orphan, the one that leads to it on disk, or `None` for the head.
type Predecessors = RBTree<InodeNr, Option<InodeNr>>;

/// The files that a crash would leave to be deleted or cut to size.
///
/// The list on disk is linked one way; this gives the other, and the lock for both.
pub(super) struct Orphans(Pin<KBox<Mutex<Predecessors>>>);

impl Orphans {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(KBox::pin_init(
            new_mutex!(RBTree::new(), "rext3 orphans"),
            GFP_KERNEL,
        )?))
    }

    pub(super) fn contains(&self, inode: InodeNr) -> bool {
        self.0.lock().get(&inode).is_some()
    }

    /// Puts `inode` on the list, unless it is there. This needs memory, so it must come before the
    /// other changes of its operation.
    pub(super) fn add(&self, txn: &Txn<'_>, inode: InodeNr) -> Outcome {
        let mut predecessors = self.0.lock();
        if predecessors.get(&inode).is_none() {
            // The open handle keeps this allocation from reclaiming through a file system.
            predecessors.try_create_and_insert(inode, None, GFP_KERNEL)?;
            txn.note_change();
            if let Some(next) = predecessors.get_mut(&orphans::push(txn, inode)?) {
                *next = Some(inode);
            }
        }
        Ok(())
    }

    pub(super) fn remove(&self, txn: &Txn<'_>, inode: InodeNr) -> volume::Result {
        let mut predecessors = self.0.lock();
        txn.note_change();
        let previous = predecessors
            .remove(&inode)
            .ok_or(Corruption::Orphan(inode))?;
        if let Some(next) = predecessors.get_mut(&orphans::remove(txn, inode, previous)?) {
            *next = previous;
        }
        Ok(())
    }
}

/// Deletes or cuts to size each file on the list of a volume that has just become writable.
///
/// Each turn takes the head off the list and clears its link, so a list with a loop ends too.
pub(super) fn clean_up(sb: &SuperBlock) -> Result {
    let mut count = 0u32;
    while let Some(number) = sb.read(|metadata| Ok(orphans::first(metadata)?))? {
        // Known already: the files were in use when the volume was forced read-only.
        if sb.orphans.contains(number) {
            break;
        }
        let inode = inode::iget(sb, number)?;
        // Allocated first: reclaim may start a handle, and the list's lock is taken inside those.
        let head = RBTreeNode::new(number, None, GFP_KERNEL)?;
        sb.orphans.0.lock().insert(head);
        let cleaned = inode.with_lock(|inode| match inode.file_type() {
            _ if inode.links() == 0 => truncate::delete(inode),
            Some(FileType::Regular) => truncate::truncate_orphan(inode),
            _ => sb.change(volume::credits::ORPHAN, |txn| {
                Ok(sb.orphans.remove(txn, number)?)
            }),
        });
        // If it stayed known, the next try would stop here as if the list were done.
        cleaned.inspect_err(|_| _ = sb.orphans.0.lock().remove(&number))?;
        count = count.saturating_add(1);
    }
    if count > 0 {
        pr_info!("{}: cleaned up {count} orphans\n", sb.device().name());
    }
    Ok(())
}

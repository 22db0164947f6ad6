//! Files that an abort has left with blocks whose contents never reached the disk.
//!
//! No file data is written once the journal has aborted. A block that a file had just been given
//! then still holds what an earlier file left there, so nothing more of that file is read.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use kernel::alloc::flags::GFP_NOWAIT;
use kernel::prelude::*;
use kernel::rbtree::{RBTree, RBTreeNode};
use kernel::sync::{new_mutex, Mutex};
use rext3_format::InodeNr;

use super::Inode;
use crate::sys::Tid;

/// What an inode knows of its own unwritten blocks.
pub(super) struct Unwritten {
    /// The last transaction that counts on new contents for it. If none has, more than any number.
    filled_in: AtomicU64,
    /// Whether writeback has given up on a dirty folio.
    has_dropped_folio: AtomicBool,
}

impl Unwritten {
    pub(super) fn new() -> Self {
        Self {
            filled_in: AtomicU64::new(u64::MAX),
            has_dropped_folio: AtomicBool::new(false),
        }
    }
}

impl Inode {
    /// Notes that `tid` is about to give the file blocks, or to count on zeros in one.
    pub(super) fn note_new_contents(&self, Tid(tid): Tid) {
        self.info().unwritten.filled_in.store(tid.into(), SeqCst);
    }

    /// Notes that writeback cannot write a folio of the file.
    pub(super) fn note_dropped_folio(&self) {
        self.info().unwritten.has_dropped_folio.store(true, SeqCst);
    }

    /// Whether a transaction that has not committed counts on new contents for the file.
    pub(super) fn has_uncommitted_contents(&self) -> bool {
        u32::try_from(self.info().unwritten.filled_in.load(SeqCst))
            .is_ok_and(|tid| self.superblock().journal().is_uncommitted(Tid(tid)))
    }

    /// Whether the file's map may lead to blocks that will now never be written.
    pub(super) fn has_lost_contents(&self) -> bool {
        self.superblock().journal().is_aborted()
            && (self.info().unwritten.has_dropped_folio.load(SeqCst)
                || self.has_uncommitted_contents())
    }
}

/// The files with lost contents that have left the inode cache.
pub(super) struct LostFiles {
    numbers: Pin<KBox<Mutex<RBTree<InodeNr, ()>>>>,
    /// Whether one could not be recorded, so that any file may be it.
    is_incomplete: AtomicBool,
}

impl LostFiles {
    pub(super) fn new() -> Result<Self> {
        let numbers = new_mutex!(RBTree::new(), "rext3 lost files");
        Ok(Self {
            numbers: KBox::pin_init(numbers, GFP_KERNEL)?,
            is_incomplete: AtomicBool::new(false),
        })
    }

    /// Records `inode`, which is being evicted, if it has lost contents.
    pub(super) fn remember(&self, inode: &Inode) {
        if inode.has_lost_contents() {
            // Eviction may itself be part of reclaim.
            match RBTreeNode::new(inode.number(), (), GFP_NOWAIT | __GFP_NOWARN) {
                Ok(node) => _ = self.numbers.lock().insert(node),
                Err(_) => self.is_incomplete.store(true, SeqCst),
            }
        }
    }

    /// Tells `inode`, which is being loaded, if it had lost contents when it was last evicted.
    pub(super) fn recall(&self, inode: &Inode) {
        if inode.superblock().journal().is_aborted()
            && (self.is_incomplete.load(SeqCst)
                || self.numbers.lock().get(&inode.number()).is_some())
        {
            inode.note_dropped_folio();
        }
    }
}

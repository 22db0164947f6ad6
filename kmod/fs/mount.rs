//! A mounted volume: its transactions, whether it may be written, and what an error does to it.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kernel::prelude::*;
use rext3_format::{dir, Geometry, Incompat, State, SuperblockTime};
use rext3_volume::cost::Cost;
use rext3_volume::{self as volume, Corruption, Store};

use super::metadata::{Metadata, Txn};
use super::orphans::Orphans;
use crate::sys::{errno, task, Device, Handle, Journal, Statistics, Tid};

/// How often an operation that finds the volume full waits for freed blocks and tries again.
const FULL_RETRIES: u32 = 3;

/// Why an operation fails.
pub(super) enum Failure {
    /// It was turned down before it changed anything.
    Refused(Error),
    /// The volume failed it.
    Volume(volume::Error),
}

/// The result of the part of an operation that works on the volume.
pub(super) type Outcome<T = ()> = core::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<volume::Error> for Failure {
    fn from(error: volume::Error) -> Self {
        Self::Volume(error)
    }
}

impl From<Corruption> for Failure {
    fn from(corruption: Corruption) -> Self {
        Self::Volume(corruption.into())
    }
}

/// Logs what is worth logging of `error`, and gives the error number that a user sees for it.
pub(super) fn report(device: &Device, error: volume::Error) -> Error {
    match error {
        volume::Error::NoSpace => ENOSPC,
        volume::Error::TooBig => EFBIG,
        volume::Error::Store(errno) => Error::from_errno(errno.saturating_neg()),
        volume::Error::Corrupt(corruption) => {
            if task::may_log() {
                pr_err!(
                    "{}: {corruption}; unmount it and run ffsck\n",
                    device.name()
                );
            }
            errno::corrupt()
        }
    }
}

/// The state of one mount.
pub(crate) struct Mount {
    /// Before `metadata`, so that it is closed before the device's cache is dropped.
    pub(super) journal: Journal,
    pub(super) metadata: Metadata,
    pub(super) orphans: Orphans,
    /// The blocks that files can have, when the volume is empty.
    capacity: u32,
    /// Whether handles may start. While it is set, the superblock on disk says "needs recovery".
    writable: AtomicBool,
}

impl Mount {
    pub(super) fn new(journal: Journal, metadata: Metadata, capacity: u32) -> Result<Self> {
        Ok(Self {
            journal,
            metadata,
            orphans: Orphans::new()?,
            capacity,
            writable: AtomicBool::new(false),
        })
    }

    pub(super) fn geometry(&self) -> &Geometry {
        self.metadata.geometry()
    }

    pub(super) fn is_writable(&self) -> bool {
        self.writable.load(SeqCst)
    }

    /// Runs `work`, which only reads. Damage stops all writing, so that it cannot spread.
    pub(super) fn read<T>(&self, work: impl FnOnce(&Metadata) -> Outcome<T>) -> Result<T> {
        work(&self.metadata).map_err(|failure| self.settle(failure, false))
    }

    /// Runs `work` in a transaction. If it fails half way, the transaction never commits.
    pub(super) fn change<T>(
        &self,
        cost: Cost,
        work: impl FnOnce(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        if !self.is_writable() {
            return Err(EROFS);
        }
        let handle = Handle::start(&self.journal, cost.changed, cost.forgotten)?;
        // A forced remount may have emptied the journal while this task waited to join it.
        if !self.is_writable() {
            return Err(EROFS);
        }
        let txn = Txn {
            metadata: &self.metadata,
            handle,
        };
        work(&txn).map_err(|failure| self.settle(failure, true))
    }

    /// As [`Self::change`], for work that takes blocks. Those freed by a transaction cannot be used
    /// before it commits, so on a full volume this commits and tries again.
    pub(super) fn change_with_space<T>(
        &self,
        cost: Cost,
        mut work: impl FnMut(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        for _ in 0..FULL_RETRIES {
            match self.change(cost, &mut work) {
                Err(error) if error == ENOSPC && self.metadata.volume().free_blocks() > 0 => {
                    self.journal.commit(self.journal.newest())?;
                }
                result => return result,
            }
        }
        self.change(cost, work)
    }

    fn settle(&self, failure: Failure, in_transaction: bool) -> Error {
        let cause = match failure {
            Failure::Refused(error) => return error,
            Failure::Volume(cause) => cause,
        };
        let error = report(&self.metadata.device, cause);
        let is_fatal = match cause {
            volume::Error::Corrupt(_) => true,
            volume::Error::Store(_) => in_transaction,
            volume::Error::NoSpace | volume::Error::TooBig => false,
        };
        if is_fatal && (in_transaction || self.is_writable()) && !self.journal.is_aborted() {
            pr_err!(
                "{}: no more writes until it is mounted again ({error:?})\n",
                self.metadata.device.name()
            );
            self.journal.abort(error);
        }
        error
    }

    /// Makes transaction `tid`, and every data write that has completed, durable.
    pub(super) fn make_durable(&self, tid: Tid) -> Result {
        if !self.journal.commit(tid)? && self.is_writable() {
            self.metadata.device.flush()?;
        }
        Ok(())
    }

    pub(super) fn sync_all(&self, wait: bool) -> Result {
        if wait {
            return self.make_durable(self.journal.newest());
        }
        self.journal.start_commit();
        Ok(())
    }

    /// Marks the volume as in use, and lets handles start.
    pub(super) fn start_writing(&self) -> Result {
        if self.journal.is_aborted() {
            pr_err!(
                "{}: an error stopped it; unmount it and run ffsck\n",
                self.metadata.device.name()
            );
            return Err(EROFS);
        }
        let had_error = self.journal.has_recorded_error();
        let now = task::now();
        self.read(|metadata| {
            Ok(metadata.write_superblock(|superblock| {
                superblock.set_incompat(superblock.incompat().with(Incompat::RECOVER));
                superblock.set_mount_count(superblock.mount_count().saturating_add(1));
                superblock.set_time(SuperblockTime::Mounted, now);
                if had_error {
                    superblock.set_state(superblock.state().with(State::ERRORS));
                    superblock.set_error_count(superblock.error_count().saturating_add(1));
                }
            })?)
        })?;
        if had_error {
            self.journal.clear_recorded_error();
        }
        self.writable.store(true, SeqCst);
        Ok(())
    }

    /// Empties the journal and marks the volume as clean. After an error it stays marked as in use.
    pub(super) fn stop_writing(&self) -> Result {
        if !self.writable.swap(false, SeqCst) || self.journal.is_aborted() {
            return Ok(());
        }
        let (volume, now) = (self.metadata.volume(), task::now());
        let marked = self.journal.empty_then(|| {
            self.read(|metadata| {
                Ok(metadata.write_superblock(|superblock| {
                    superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
                    superblock.set_free_blocks(volume.free_blocks());
                    superblock.set_free_inodes(volume.free_inodes());
                    superblock.set_time(SuperblockTime::Written, now);
                })?)
            })
        });
        marked.inspect_err(|error| self.journal.abort(*error))
    }

    pub(super) fn usage(&self) -> Statistics {
        let volume = self.metadata.volume();
        Statistics {
            blocks: self.capacity,
            free_blocks: volume.free_blocks(),
            available_blocks: volume.available_blocks(),
            inodes: self.geometry().inode_count(),
            free_inodes: volume.free_inodes(),
            max_name: dir::MAX_NAME as u8,
        }
    }
}

//! A mounted volume: its transactions, whether it may be written, and what an error does to it.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kernel::prelude::*;
use kernel::{c_str, static_lock_class};
use rext3_format::{
    dir, Compat, ErrorPolicy, Flavour, Geometry, Incompat, Superblock, SuperblockTime,
};
use rext3_volume::credits::Credits;
use rext3_volume::{self as volume, Corruption, Store};

use super::metadata::{Metadata, Txn};
use super::options::Settings;
use super::orphans::Orphans;
use crate::sys::{errno, task, Device, Handle, Journal, RwSem, Statfs, Tid};

/// How often an operation that finds the volume full waits for freed blocks and tries again.
const FULL_RETRIES: u32 = 3;

/// Why an operation fails.
pub(super) enum Failure {
    /// It was turned down before it changed anything.
    Refused(Error),
    /// The volume failed it.
    Volume(volume::Error),
}

impl Failure {
    /// Whether the step that failed so changed nothing, or nothing that matters.
    pub(super) fn leaves_volume_sound(&self) -> bool {
        matches!(
            self,
            Self::Refused(_) | Self::Volume(volume::Error::NoSpace | volume::Error::TooBig)
        )
    }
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
        volume::Error::Store(errno) => {
            let error = Error::from_errno(errno.saturating_neg());
            // `EROFS` only follows from an earlier error, which stopped the journal.
            if error != EROFS && task::may_log() {
                pr_err!(
                    "{}: cannot read or write metadata ({error:?})\n",
                    device.name()
                );
            }
            error
        }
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
    pub(super) settings: Settings,
    /// Whether files may be given extended attributes.
    pub(super) allows_xattrs: bool,
    /// The blocks that files can have, when the volume is empty.
    capacity: u32,
    /// Whether handles may start. While it is set, the superblock on disk says "needs recovery".
    writable: AtomicBool,
    /// Read-locked from a look at `writable` until the handle has started. A transaction that
    /// began after the journal was emptied would leave a log in a volume that is marked clean.
    gate: Pin<KBox<RwSem<()>>>,
    shut_down: AtomicBool,
}

impl Mount {
    pub(super) fn new(
        journal: Journal,
        metadata: Metadata,
        superblock: &Superblock<&[u8]>,
        capacity: u32,
    ) -> Result<Self> {
        // mke2fs asks every volume to carry on after an error, so on one of its that says nothing.
        let errors = match (superblock.error_policy(), superblock.flavour()) {
            (policy @ ErrorPolicy::PANIC, _) | (policy @ ErrorPolicy::CONTINUE, Flavour::Rext3) => {
                policy
            }
            _ => ErrorPolicy::REMOUNT_READ_ONLY,
        };
        Ok(Self {
            settings: Settings::new(errors, journal.is_loaded()),
            journal,
            metadata,
            orphans: Orphans::new()?,
            allows_xattrs: superblock.compat().contains(Compat::EXT_ATTR),
            capacity,
            writable: AtomicBool::new(false),
            gate: KBox::pin_init(
                RwSem::new((), c_str!("rext3 gate"), static_lock_class!()),
                GFP_KERNEL,
            )?,
            shut_down: AtomicBool::new(false),
        })
    }

    pub(super) fn geometry(&self) -> &Geometry {
        self.metadata.geometry()
    }

    pub(super) fn is_writable(&self) -> bool {
        self.writable.load(SeqCst)
    }

    pub(super) fn check_alive(&self) -> Result {
        if self.shut_down.load(SeqCst) {
            return Err(EIO);
        }
        Ok(())
    }

    pub(super) fn check_takes_writes(&self) -> Result {
        self.check_alive()?;
        if !self.is_writable() || self.journal.is_aborted() {
            return Err(EROFS);
        }
        Ok(())
    }

    /// Runs `work`, which only reads.
    pub(super) fn read<T>(&self, work: impl FnOnce(&Metadata) -> Outcome<T>) -> Result<T> {
        self.check_alive()?;
        work(&self.metadata).map_err(|failure| self.settle(failure, false))
    }

    /// Runs `work` in a transaction. If it fails half way, the transaction never commits.
    pub(super) fn change<T>(
        &self,
        credits: Credits,
        work: impl FnOnce(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        let handle = self.gate.read(|()| {
            self.check_takes_writes()?;
            Handle::start(&self.journal, credits.blocks, credits.revokes)
        })?;
        let txn = Txn::new(&self.metadata, handle);
        work(&txn).map_err(|failure| self.settle(failure, txn.has_changed()))
    }

    /// As [`Self::change`], for work that takes blocks. Those freed by a transaction cannot be used
    /// before it commits, so on a full volume this commits that one and tries again.
    pub(super) fn change_with_space<T>(
        &self,
        credits: Credits,
        mut work: impl FnMut(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        for retries in 0..FULL_RETRIES {
            let attempt = |txn: &Txn<'_>| {
                txn.can_wait_for_held.set(retries == 0);
                work(txn)
            };
            match self.change(credits, attempt) {
                Err(error) if error == ENOSPC && self.metadata.volume().free_blocks() > 0 => {
                    self.journal.commit(self.metadata.last_freeing())?;
                }
                result => return result,
            }
        }
        self.change(credits, work)
    }

    /// Does what a failure calls for, and gives the error number for it. Damage and unreadable
    /// metadata are recorded, so that the next `ffsck -p` checks the volume.
    fn settle(&self, failure: Failure, is_half_done: bool) -> Error {
        let device = &self.metadata.device;
        let is_sound = failure.leaves_volume_sound();
        let cause = match failure {
            Failure::Refused(error) => return error,
            Failure::Volume(cause) => cause,
        };
        let error = report(device, cause);
        if is_sound || self.journal.is_aborted() {
            return error;
        }
        let is_damage = matches!(cause, volume::Error::Corrupt(_));
        let policy = if is_damage {
            self.settings.errors()
        } else {
            ErrorPolicy::CONTINUE
        };
        if is_half_done || (policy != ErrorPolicy::CONTINUE && self.is_writable()) {
            self.journal.abort(error);
        } else if !device.is_read_only() {
            self.journal.record_error(error);
        }
        if policy == ErrorPolicy::PANIC {
            device.panic();
        }
        error
    }

    /// Stops all I/O. The journal is left for the next mount to replay.
    pub(super) fn stop_for_good(&self) {
        // The journal first: once writeback fails, no commit may take its blocks for written.
        if !self.journal.is_aborted() && !self.metadata.device.is_read_only() {
            // JBD2 takes a shutdown for no error, and would forget an earlier one.
            self.journal.abort(if self.journal.has_recorded_error() {
                errno::corrupt()
            } else {
                errno::shut_down()
            });
        }
        if !self.shut_down.swap(true, SeqCst) {
            pr_notice!("{}: shut down\n", self.metadata.device.name());
        }
    }

    /// Makes transaction `tid`, and every data write that has completed, durable.
    pub(super) fn make_durable(&self, tid: Tid) -> Result {
        self.check_alive()?;
        if self.journal.is_loaded()
            && !self.journal.commit(tid)?
            && self.is_writable()
            && self.settings.has_barriers()
        {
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
    pub(super) fn start_writing(&self, is_mount: bool) -> Result {
        if self.journal.is_aborted() {
            if is_mount {
                pr_err!(
                    "{}: an error stopped it; unmount it and run ffsck\n",
                    self.metadata.device.name()
                );
            }
            return Err(EROFS);
        }
        let now = task::now();
        self.mark(|superblock| {
            superblock.set_incompat(superblock.incompat().with(Incompat::RECOVER));
            if is_mount {
                superblock.set_mount_count(superblock.mount_count().saturating_add(1));
                superblock.set_time(SuperblockTime::Mounted, now);
            }
        })?;
        self.writable.store(true, SeqCst);
        Ok(())
    }

    /// Empties the journal and marks the volume as clean. After an abort it stays marked as in use.
    pub(super) fn stop_writing(&self) -> Result {
        if !self.gate.write(|()| self.writable.swap(false, SeqCst)) || self.journal.is_aborted() {
            return Ok(());
        }
        let (volume, now) = (self.metadata.volume(), task::now());
        let marked = self.journal.empty_then(|| {
            self.mark(|superblock| {
                superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
                superblock.set_free_blocks(volume.free_blocks());
                superblock.set_free_inodes(volume.free_inodes());
                superblock.set_time(SuperblockTime::Written, now);
            })
        });
        marked.inspect_err(|error| self.journal.abort(*error))
    }

    /// Changes the superblock while the journal is empty, and moves the journal's error to it.
    fn mark(&self, change: impl FnOnce(&mut Superblock<&mut [u8]>)) -> Result {
        let (has_error, now) = (self.journal.has_recorded_error(), task::now());
        self.read(|metadata| {
            Ok(metadata.write_superblock(|superblock| {
                change(superblock);
                if has_error {
                    superblock.record_error(now);
                }
            })?)
        })?;
        if has_error {
            self.journal.clear_recorded_error();
        }
        Ok(())
    }

    pub(super) fn usage(&self) -> Statfs {
        let volume = self.metadata.volume();
        Statfs {
            blocks: self.capacity,
            free_blocks: volume.free_blocks(),
            available_blocks: volume.available_blocks(),
            inodes: self.geometry().inode_count(),
            free_inodes: volume.free_inodes(),
            max_name: dir::MAX_NAME as u8,
        }
    }
}

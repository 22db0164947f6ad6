//! A mounted volume: its transactions, and whether it may be written.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use kernel::prelude::*;
use kernel::static_lock_class;
use rext3_format::{
    dir, Compat, ErrorPolicy, Flavour, Geometry, Incompat, RoCompat, Superblock, SuperblockTime,
};
use rext3_volume::credits::Credits;
use rext3_volume::Volume;

use super::error::Outcome;
use super::metadata::{Metadata, Txn, VolumeState};
use super::options::Settings;
use super::orphans::Orphans;
use super::unwritten::LostFiles;
use super::SuperBlock;
use crate::sys::{errno, task, Handle, RwSem, Statfs, Tid};

/// How often an operation that finds the volume full waits for freed blocks and tries again.
const FULL_RETRIES: u32 = 3;
/// The same for one that has been promised its blocks, which others may get to first.
const PROMISED_RETRIES: u32 = 32;
/// The `creator_os` of a volume that the GNU Hurd made.
const CREATOR_HURD: u32 = 1;

/// The driver's own state for one mount.
pub(crate) struct SbInfo {
    state: VolumeState,
    pub(super) orphans: Orphans,
    pub(super) lost_files: LostFiles,
    pub(super) settings: Settings,
    /// Whether files may be given extended attributes.
    pub(super) allows_xattrs: bool,
    /// Whether inodes have room for `i_version`. On the Hurd's volumes that word points to a block.
    pub(super) keeps_i_version: bool,
    /// The blocks that files can have, when the volume is empty.
    capacity: u32,
    /// Whether changes are allowed. While it is set, the superblock on disk says "needs recovery".
    writable: AtomicBool,
    /// Read-locked from a look at `writable` until the handle has started. A transaction that
    /// began after the journal was emptied would leave a log in a volume that is marked clean.
    gate: Pin<KBox<RwSem<()>>>,
    shut_down: AtomicBool,
}

impl SbInfo {
    pub(super) fn new(
        state: VolumeState,
        superblock: &Superblock<&[u8]>,
        capacity: u32,
        is_recovered: bool,
    ) -> Result<Self> {
        // mke2fs asks every volume to carry on after an error, so on one of its that says nothing.
        let errors = match (superblock.error_policy(), superblock.flavour()) {
            (policy @ ErrorPolicy::PANIC, _) | (policy @ ErrorPolicy::CONTINUE, Flavour::Rext3) => {
                policy
            }
            _ => ErrorPolicy::REMOUNT_READ_ONLY,
        };
        Ok(Self {
            settings: Settings::new(errors, is_recovered),
            state,
            orphans: Orphans::new()?,
            lost_files: LostFiles::new()?,
            allows_xattrs: superblock.compat().contains(Compat::EXT_ATTR),
            keeps_i_version: superblock.creator_os() != CREATOR_HURD,
            capacity,
            writable: AtomicBool::new(false),
            gate: KBox::pin_init(
                RwSem::new((), c"rext3 gate", static_lock_class!()),
                GFP_KERNEL,
            )?,
            shut_down: AtomicBool::new(false),
        })
    }

    pub(super) fn volume(&self) -> &Volume {
        self.state.volume()
    }

    pub(super) fn geometry(&self) -> &Geometry {
        self.volume().geometry()
    }

    /// Whether new regular files get extents.
    pub(super) fn has_extents(&self) -> bool {
        self.geometry().has(Incompat::EXTENTS)
    }

    /// Whether a directory may have any number of subdirectories.
    pub(super) fn has_dir_nlink(&self) -> bool {
        self.geometry().has_ro(RoCompat::DIR_NLINK)
    }
}

impl SuperBlock {
    fn metadata(&self) -> Metadata<'_> {
        self.state.on(self.device())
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
        if !self.is_writable() {
            return Err(EROFS);
        }
        self.check_not_aborted()
    }

    pub(super) fn check_not_aborted(&self) -> Result {
        if self.journal().is_aborted() {
            return Err(EROFS);
        }
        Ok(())
    }

    /// Runs `work`, which only reads.
    pub(super) fn read<T>(&self, work: impl FnOnce(&Metadata<'_>) -> Outcome<T>) -> Result<T> {
        self.check_alive()?;
        work(&self.metadata()).map_err(|failure| self.settle(failure, false))
    }

    /// Runs `work` in a transaction. If it fails half way, the transaction never commits.
    pub(super) fn change<T>(
        &self,
        credits: Credits,
        work: impl FnOnce(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        let handle = self.gate.read(|()| {
            self.check_takes_writes()?;
            Handle::start(self, credits.blocks, credits.revokes)
        })?;
        let txn = Txn::new(self.metadata(), handle);
        work(&txn).map_err(|failure| self.settle(failure, txn.has_changed()))
    }

    /// As [`Self::change`], for work that takes blocks. No folio may be locked.
    pub(super) fn change_with_space<T>(
        &self,
        credits: Credits,
        mut work: impl FnMut(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        self.with_promises_kept(|| self.change_after_commits(FULL_RETRIES, credits, &mut work))
    }

    /// The same for a task that has locked a folio of a file with extents, or ends its writeback.
    pub(super) fn change_under_folio<T>(
        &self,
        credits: Credits,
        work: impl FnMut(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        self.change_after_commits(PROMISED_RETRIES, credits, work)
    }

    /// Runs `work`, and again after writeback if it finds the volume full. A promise is for the most
    /// blocks that a write could need, so keeping it frees some. No folio may be locked.
    pub(super) fn with_promises_kept<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..FULL_RETRIES {
            match work() {
                Err(error) if error == ENOSPC && self.volume().has_promises() => {
                    self.write_back()?
                }
                result => return result,
            }
        }
        work()
    }

    /// Blocks freed by a transaction cannot be used before it commits, so on a full volume this
    /// commits that one and tries again, up to `most` times.
    fn change_after_commits<T>(
        &self,
        most: u32,
        credits: Credits,
        mut work: impl FnMut(&Txn<'_>) -> Outcome<T>,
    ) -> Result<T> {
        for retries in 0..most {
            let attempt = |txn: &Txn<'_>| {
                txn.can_wait_for_held.set(retries == 0);
                work(txn)
            };
            match self.change(credits, attempt) {
                Err(error) if error == ENOSPC && self.volume().free_blocks() > 0 => {
                    self.journal().commit(self.state.last_freeing())?;
                }
                result => return result,
            }
        }
        self.change(credits, work)
    }

    /// Stops all I/O. The journal is left for the next mount to replay.
    pub(super) fn stop_for_good(&self) {
        // The journal first: once writeback fails, no commit may take its blocks for written.
        if !self.journal().is_aborted() && !self.device().is_read_only() {
            // JBD2 takes a shutdown for no error, and would forget an earlier one.
            self.journal()
                .abort(if self.journal().has_recorded_error() {
                    errno::corrupt()
                } else {
                    errno::shut_down()
                });
        }
        if !self.shut_down.swap(true, SeqCst) {
            pr_notice!("{}: shut down\n", self.device().name());
        }
    }

    /// Makes transaction `tid`, and every data write that has completed, durable.
    pub(super) fn make_durable(&self, tid: Tid) -> Result {
        self.check_alive()?;
        if self.journal().is_loaded() && !self.journal().commit(tid)? && self.is_writable() {
            self.flush()?;
        }
        Ok(())
    }

    /// Empties the device's cache, unless barriers are off.
    pub(super) fn flush(&self) -> Result {
        if self.settings.has_barriers() {
            self.device().flush()?;
        }
        Ok(())
    }

    pub(super) fn sync_all(&self, wait: bool) -> Result {
        if wait {
            return self.make_durable(self.journal().newest());
        }
        self.journal().start_commit();
        Ok(())
    }

    /// Marks the volume as in use, and lets handles start.
    pub(super) fn start_writing(&self, is_mount: bool) -> Result {
        if self.journal().is_aborted() {
            if is_mount {
                pr_err!(
                    "{}: an error stopped it; unmount it and run ffsck\n",
                    self.device().name()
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
        if !self.gate.write(|()| self.writable.swap(false, SeqCst)) || self.journal().is_aborted() {
            return Ok(());
        }
        let (volume, now) = (self.volume(), task::now());
        let marked = self.journal().empty_then(|| {
            self.mark(|superblock| {
                superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
                superblock.set_free_blocks(volume.free_blocks());
                superblock.set_free_inodes(volume.free_inodes());
                superblock.set_time(SuperblockTime::Written, now);
            })
        });
        marked.inspect_err(|error| self.journal().abort(*error))
    }

    /// Changes the superblock while the journal is empty, and moves the journal's error to it.
    fn mark(&self, change: impl FnOnce(&mut Superblock<&mut [u8]>)) -> Result {
        let (has_error, now) = (self.journal().has_recorded_error(), task::now());
        self.read(|metadata| {
            Ok(metadata.write_superblock(|superblock| {
                change(superblock);
                if has_error {
                    superblock.record_error(now);
                }
            })?)
        })?;
        if has_error {
            self.journal().clear_recorded_error();
        }
        Ok(())
    }

    pub(super) fn usage(&self) -> Statfs {
        let volume = self.volume();
        Statfs {
            blocks: self.capacity,
            free_blocks: volume.unpromised_blocks(),
            available_blocks: volume.available_blocks(),
            inodes: self.geometry().inode_count(),
            free_inodes: volume.free_inodes(),
            max_name: dir::MAX_NAME as u8,
        }
    }
}

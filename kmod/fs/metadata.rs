//! The `volume` crate's store and transactions, on the buffer cache and JBD2.

use core::cell::Cell;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};
use rext3_format::{bitmap, to_usize, BlockNr, BlockRange, Flavour, GroupNr, Superblock};
use rext3_volume::{self as volume, Corruption, GroupState, Kind, Store, Transaction, Volume};

use crate::sys::{task, Access, Buffer, Device, Handle, Tid};

/// What a mount keeps in memory of its volume and of each group.
pub(super) struct VolumeState {
    volume: Volume,
    groups: KVVec<GroupState>,
    group_locks: KVVec<Pin<KBox<Mutex<()>>>>,
    /// The user and the group that may use the reserved blocks.
    privileged: (u32, u32),
    last_freeing: AtomicU32,
}

impl VolumeState {
    /// The caller has checked that `volume` fits on its device, which bounds the number of groups.
    pub(super) fn new(volume: Volume, superblock: &Superblock<&[u8]>) -> Result<Self> {
        let count = to_usize(volume.geometry().group_count());
        let mut groups = KVVec::with_capacity(count, GFP_KERNEL | __GFP_NOWARN)?;
        let mut group_locks = KVVec::with_capacity(count, GFP_KERNEL | __GFP_NOWARN)?;
        for _ in 0..count {
            groups.push(GroupState::default(), GFP_KERNEL)?;
            group_locks.push(
                KBox::pin_init(new_mutex!((), "rext3 group"), GFP_KERNEL)?,
                GFP_KERNEL,
            )?;
            task::cond_resched();
        }
        let privileged = (
            superblock.reserved_uid().into(),
            superblock.reserved_gid().into(),
        );
        Ok(Self {
            volume,
            groups,
            group_locks,
            privileged,
            last_freeing: AtomicU32::new(0),
        })
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.volume
    }

    /// The volume's metadata, as it lies on `device`.
    pub(super) fn on<'a>(&'a self, device: &'a Device) -> Metadata<'a> {
        Metadata {
            device,
            state: self,
        }
    }

    /// The last transaction that freed a block. Once it has committed, no block is held.
    pub(super) fn last_freeing(&self) -> Tid {
        Tid(self.last_freeing.load(SeqCst))
    }
}

/// A volume's metadata blocks.
#[derive(Clone, Copy)]
pub(super) struct Metadata<'a> {
    pub(super) device: &'a Device,
    state: &'a VolumeState,
}

impl Metadata<'_> {
    /// Changes the superblock and makes it durable. The journal must be empty and idle.
    pub(super) fn write_superblock(
        &self,
        change: impl FnOnce(&mut Superblock<&mut [u8]>),
    ) -> volume::Result {
        let buffer = self.buffer(self.geometry().superblock_place().0, Kind::Records)?;
        buffer
            .write_through(|block| volume::superblock::update_in(self, block, change))
            .map_err(failed)?
    }

    fn buffer(&self, block: BlockNr, kind: Kind) -> volume::Result<Buffer<'_>> {
        // Every long walk over metadata passes through here.
        task::cond_resched();
        let neighbours = || volume::read_ahead(self, block, kind);
        let buffer = self.device.read_with(block, neighbours).map_err(failed)?;
        buffer.verify_once(|bytes| {
            // It may be the block that failed, read back as it was before, with a valid checksum.
            if self.device.has_failed_write() {
                return Err(failed(EIO));
            }
            self.volume().verify(block, kind, bytes)
        })?;
        Ok(buffer)
    }
}

impl Store for Metadata<'_> {
    fn volume(&self) -> &Volume {
        &self.state.volume
    }

    fn groups(&self) -> &[GroupState] {
        &self.state.groups
    }

    fn is_protected(&self, run: BlockRange) -> bool {
        self.device.overlaps_journal(run)
    }

    fn read<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        look: impl FnOnce(&[u8]) -> R,
    ) -> volume::Result<R> {
        Ok(self.buffer(block, kind)?.with_bytes(look))
    }
}

/// Changes to the metadata that will commit together.
pub(super) struct Txn<'a> {
    metadata: Metadata<'a>,
    pub(super) handle: Handle<'a>,
    has_changed: Cell<bool>,
    pub(super) can_wait_for_held: Cell<bool>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(metadata: Metadata<'a>, handle: Handle<'a>) -> Self {
        Self {
            metadata,
            handle,
            has_changed: Cell::new(false),
            can_wait_for_held: Cell::new(false),
        }
    }

    /// Notes that memory is about to be ahead of the disk, so that even a failed read is half a
    /// change.
    pub(super) fn note_change(&self) {
        self.has_changed.set(true);
    }

    /// Whether anything may have been changed through it.
    pub(super) fn has_changed(&self) -> bool {
        self.has_changed.get()
    }

    fn access(&self, kind: Kind) -> Access {
        match kind {
            Kind::Tagged if self.geometry().flavour() == Flavour::Rext3 => Access::Checksummed,
            // For allocations too: JBD2 carries the copy from one transaction into the next only
            // if the next one's first access asks for it.
            Kind::BlockBitmap(_) => Access::Undoable,
            _ => Access::Plain,
        }
    }
}

impl Store for Txn<'_> {
    fn volume(&self) -> &Volume {
        self.metadata.volume()
    }

    fn groups(&self) -> &[GroupState] {
        self.metadata.groups()
    }

    fn is_protected(&self, run: BlockRange) -> bool {
        self.metadata.is_protected(run)
    }

    fn read<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        look: impl FnOnce(&[u8]) -> R,
    ) -> volume::Result<R> {
        self.metadata.read(block, kind, look)
    }
}

impl Transaction for Txn<'_> {
    fn with_group_locked<R>(
        &self,
        group: GroupNr,
        work: impl FnOnce() -> volume::Result<R>,
    ) -> volume::Result<R> {
        let lock = self.metadata.state.group_locks.get(to_usize(group.0));
        let _guard = lock.ok_or(Corruption::Descriptor(group))?.lock();
        work()
    }

    fn modify<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> volume::Result<R> {
        let buffer = self.metadata.buffer(block, kind)?;
        self.has_changed.set(true);
        self.handle
            .modify(&buffer, self.access(kind), change)
            .map_err(failed)
    }

    fn create<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> volume::Result<R> {
        self.has_changed.set(true);
        self.handle
            .create(block, self.access(kind), fill)
            .map_err(failed)
    }

    fn forget(&self, block: BlockNr) -> volume::Result {
        self.has_changed.set(true);
        self.handle.revoke(block).map_err(failed)
    }

    fn can_wait_for_held(&self) -> bool {
        self.can_wait_for_held.get()
    }

    fn may_use_reserve(&self) -> bool {
        let (uid, gid) = self.metadata.state.privileged;
        task::is_privileged(uid, gid)
    }

    /// The copy shows the last commit, so it lacks blocks taken by a commit that is under way.
    fn hold(&self, bitmap: BlockNr, bits: Range<u32>) -> volume::Result {
        let Tid(tid) = self.handle.tid();
        self.metadata.state.last_freeing.store(tid, SeqCst);
        let buffer = self.metadata.device.read(bitmap).map_err(failed)?;
        let held = buffer.with_committed(|_, copy| copy.map(|copy| bitmap::fill(copy, bits, true)));
        held.ok_or(failed(EIO))
    }

    fn read_with_held<R>(
        &self,
        bitmap: BlockNr,
        kind: Kind,
        look: impl FnOnce(&[u8], &[u8]) -> R,
    ) -> volume::Result<R> {
        let buffer = self.metadata.buffer(bitmap, kind)?;
        Ok(buffer.with_committed(|bits, copy| look(bits, copy.as_deref().unwrap_or(bits))))
    }
}

/// A kernel error that must stop the transaction that it happened in.
pub(super) fn failed(error: Error) -> volume::Error {
    volume::Error::Store(error.to_errno().saturating_neg())
}

//! A VFS inode, with the driver's state beside it.

use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::{addr_of, addr_of_mut, NonNull};

use kernel::prelude::*;
use kernel::types::Opaque;
use rext3_format::{InodeFlags, InodeNr, Mode, Timestamp};

use super::{c, compat, loff, position, Driver, SuperBlock};

/// What `stat(2)` shows of an inode, and the VFS keeps.
#[derive(Clone, Copy)]
pub(crate) struct Stat {
    pub(crate) mode: Mode,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u16,
    pub(crate) size: u64,
    pub(crate) accessed: Timestamp,
    pub(crate) modified: Timestamp,
    pub(crate) changed: Timestamp,
    /// The count of changes by which an NFS client knows whether its cache is good.
    pub(crate) i_version: u64,
}

/// An inode of a mount of `D`. The driver only ever borrows one.
///
/// # Invariants
///
/// - The inode is live: every field is initialised, and its superblock upholds [`SuperBlock`]'s
///   invariants.
/// - `ordered` is on no lists but those of that superblock's journal, and eviction takes it off.
/// - Once the inode has operations, its file type never changes. The VFS reads a union by it.
#[repr(C)]
pub(crate) struct Inode<D: Driver> {
    /// First, so that a pointer to it is a pointer to the whole.
    vfs: Opaque<c::inode>,
    /// JBD2's record of the data that commits must wait for.
    ordered: Opaque<c::jbd2_inode>,
    info: D::InodeInfo,
}

impl<D: Driver> Inode<D> {
    /// # Safety
    ///
    /// `slot` must be valid for writes, and stay where it is until [`Self::drop_info`].
    pub(super) unsafe fn init(slot: *mut Self) {
        // SAFETY: The caller vouches for `slot`, and each field is written once. `Opaque` is
        // transparent.
        unsafe {
            let vfs = addr_of_mut!((*slot).vfs).cast();
            c::inode_init_once(vfs);
            c::jbd2_journal_init_jbd_inode(addr_of_mut!((*slot).ordered).cast(), vfs);
            compat::init_in_place(addr_of_mut!((*slot).info), D::new_info());
        }
    }

    /// # Safety
    ///
    /// `this` must have been through [`Self::init`], and its info must not be used again.
    pub(super) unsafe fn drop_info(this: *mut Self) {
        // SAFETY: By the caller's promise.
        unsafe { addr_of_mut!((*this).info).drop_in_place() };
    }

    /// # Safety
    ///
    /// `raw` must be an inode of a mount of `D` that stays live throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::inode) -> &'a Self {
        // SAFETY: Every such inode is the first field of a `Self`.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut c::inode {
        core::ptr::from_ref(self).cast_mut().cast()
    }

    pub(super) fn mapping(&self) -> *mut c::address_space {
        // SAFETY: By the invariants the inode is live. `i_mapping` is not used: a block device's
        // leads elsewhere.
        unsafe { addr_of_mut!((*self.raw()).i_data) }
    }

    /// The driver's state for the inode.
    pub(crate) fn info(&self) -> &D::InodeInfo {
        &self.info
    }

    /// The mount that the inode belongs to.
    pub(crate) fn superblock(&self) -> &SuperBlock<D> {
        // SAFETY: By the invariants. A superblock outlives its inodes.
        unsafe { SuperBlock::from_raw((*self.raw()).i_sb) }
    }

    /// Its number.
    pub(crate) fn number(&self) -> InodeNr {
        // SAFETY: By the invariants the inode is live, and the field is set before it is shared.
        InodeNr(unsafe { (*self.raw()).i_ino } as u32)
    }

    /// Its type and permissions.
    pub(crate) fn mode(&self) -> Mode {
        // SAFETY: By the invariants the inode is live. The kernel reads this field without a lock
        // too.
        Mode(unsafe { addr_of!((*self.raw()).i_mode).read_volatile() })
    }

    /// Its link count.
    pub(crate) fn links(&self) -> u16 {
        // SAFETY: As in `mode`.
        let links = unsafe { c::rext3_i_nlink(self.raw()) };
        links.try_into().unwrap_or(u16::MAX)
    }

    /// Its size in bytes.
    pub(crate) fn i_size(&self) -> u64 {
        // SAFETY: By the invariants the inode is live.
        position(unsafe { c::rext3_i_size_read(self.raw()) })
    }

    /// All its attributes. This does not sleep.
    pub(crate) fn stat(&self) -> Stat {
        let time = |time: c::timespec64| Timestamp {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec as u32,
        };
        // SAFETY: By the invariants the inode is live, and these only read it.
        unsafe {
            Stat {
                mode: self.mode(),
                uid: c::rext3_i_uid_read(self.raw()),
                gid: c::rext3_i_gid_read(self.raw()),
                links: self.links(),
                size: self.i_size(),
                accessed: time(c::rext3_inode_get_atime(self.raw())),
                modified: time(c::rext3_inode_get_mtime(self.raw())),
                changed: time(c::rext3_inode_get_ctime(self.raw())),
                i_version: c::rext3_inode_peek_iversion(self.raw()),
            }
        }
    }

    /// Sets the space that `stat(2)` says the file takes, in 512-byte units.
    pub(crate) fn set_i_blocks(&self, sectors: u64) {
        // SAFETY: By the invariants the inode is live, and `i_lock` guards the field.
        unsafe {
            let lock = addr_of_mut!((*self.raw()).i_lock);
            c::rext3_spin_lock(lock);
            (*self.raw()).i_blocks = sectors;
            c::rext3_spin_unlock(lock);
        }
    }

    /// Sets the change time to now, and advances `i_version`.
    pub(crate) fn update_ctime(&self) {
        // SAFETY: By the invariants the inode is live. The kernel sets times without a lock too.
        unsafe { c::inode_set_ctime_current(self.raw()) };
        self.advance_i_version();
    }

    /// Sets the change and modification times to now, and advances `i_version`.
    pub(crate) fn update_mtime(&self) {
        // SAFETY: As in `update_ctime`.
        unsafe { c::rext3_inode_set_mtime(self.raw(), c::inode_set_ctime_current(self.raw())) };
        self.advance_i_version();
    }

    pub(super) fn advance_i_version(&self) {
        // SAFETY: By the invariants the inode is live, and the count is atomic.
        unsafe { c::inode_maybe_inc_iversion(self.raw(), true) };
    }

    /// Fails for an immutable file. The VFS does not ask again for one that was open already.
    pub(crate) fn check_mutable(&self) -> Result {
        // SAFETY: By the invariants the inode is live.
        if unsafe { c::rext3_is_immutable(self.raw()) } {
            return Err(EPERM);
        }
        Ok(())
    }

    /// Whether changes to the inode must be durable before they return.
    pub(crate) fn is_synchronous(&self) -> bool {
        // SAFETY: By the invariants the inode is live.
        unsafe { c::rext3_is_sync(self.raw()) }
    }

    /// Whether changes to this directory's entries must be durable before they return.
    pub(crate) fn is_synchronous_directory(&self) -> bool {
        // SAFETY: By the invariants the inode is live.
        unsafe { c::rext3_is_dirsync(self.raw()) }
    }

    pub(super) fn jbd2_inode(&self) -> *mut c::jbd2_inode {
        self.ordered.get()
    }

    /// Starts writing what a commit in progress needs of the data from `size` on. It must come
    /// before that data is dropped: after a crash the file could still have those blocks.
    pub(crate) fn begin_ordered_truncate(&self, size: u64) {
        let journal = self.superblock().journal().raw();
        // SAFETY: By the invariants the record is on no other journal's lists, and one that is on
        // none is ignored. On failure the journal aborts itself.
        unsafe { c::jbd2_journal_begin_ordered_truncate(journal, self.jbd2_inode(), loff(size)) };
    }

    /// # Safety
    ///
    /// The inode must be being evicted, with no data left to write.
    pub(super) unsafe fn leave_journal(&self) {
        let journal = self.superblock().journal().raw();
        // SAFETY: By the invariants the record is on no other journal's lists.
        unsafe { c::jbd2_journal_release_jbd_inode(journal, self.jbd2_inode()) };
    }
}

/// An inode that only this task may change.
///
/// # Invariants
///
/// This task holds its `i_rwsem` for writing, or no other task can reach it.
#[repr(transparent)]
pub(crate) struct Locked<D: Driver>(Inode<D>);

impl<D: Driver> Locked<D> {
    /// # Safety
    ///
    /// As for [`Inode::from_raw`], and the inode must be locked throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::inode) -> &'a Self {
        // SAFETY: The type is transparent.
        unsafe { &*raw.cast() }
    }

    /// Sets the link count.
    pub(crate) fn set_links(&self, links: u16) {
        // SAFETY: By the invariants the inode is live and locked.
        unsafe { c::set_nlink(self.raw(), links.into()) };
    }

    /// Sets the mode's permission bits.
    pub(crate) fn set_permissions(&self, mode: Mode) {
        if let Some(file_type) = self.mode().file_type() {
            // SAFETY: By the invariants the inode is live and locked, and keeps its type.
            unsafe { (*self.raw()).i_mode = Mode::new(file_type, mode.permissions()).0 };
        }
    }

    /// Has the VFS enforce `flags`.
    pub(crate) fn set_flags(&self, flags: InodeFlags) {
        const KNOWN: [(InodeFlags, u32); 5] = [
            (InodeFlags::SYNC, c::S_SYNC),
            (InodeFlags::IMMUTABLE, c::S_IMMUTABLE),
            (InodeFlags::APPEND, c::S_APPEND),
            (InodeFlags::NOATIME, c::S_NOATIME),
            (InodeFlags::DIRSYNC, c::S_DIRSYNC),
        ];
        let for_vfs = |flags: InodeFlags| {
            KNOWN
                .into_iter()
                .filter(|(stored, _)| flags.contains(*stored))
                .fold(0, |all, (_, flag)| all | flag)
        };
        // SAFETY: By the invariants the inode is live and locked.
        unsafe { c::inode_set_flags(self.raw(), for_vfs(flags), for_vfs(InodeFlags(u32::MAX))) };
    }

    /// Sets the size, and leaves the page cache as it is.
    pub(crate) fn set_i_size(&self, size: u64) {
        // SAFETY: By the invariants the inode is live and locked.
        unsafe { c::rext3_i_size_write(self.raw(), loff(size)) };
    }
}

impl<D: Driver> Deref for Locked<D> {
    type Target = Inode<D>;

    fn deref(&self) -> &Inode<D> {
        &self.0
    }
}

/// A counted reference to an inode. Dropping it may delete the file, so no handle may be open.
///
/// # Invariants
///
/// We hold a reference to an inode that has its operations, of a mount that lasts throughout `'a`.
pub(crate) struct InodeRef<'a, D: Driver>(NonNull<Inode<D>>, PhantomData<&'a SuperBlock<D>>);

impl<D: Driver> InodeRef<'_, D> {
    /// # Safety
    ///
    /// The invariants must hold, with a reference that the caller gives up.
    pub(super) unsafe fn from_raw(raw: NonNull<c::inode>) -> Self {
        Self(raw.cast(), PhantomData)
    }

    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).raw()
    }

    /// Runs `work` with the inode locked.
    pub(crate) fn with_lock<R>(&self, work: impl FnOnce(&Locked<D>) -> R) -> R {
        // SAFETY: By the invariants the inode is held, and it is locked while `work` runs.
        unsafe {
            c::rext3_inode_lock(self.raw());
            let result = work(Locked::from_raw(self.raw()));
            c::rext3_inode_unlock(self.raw());
            result
        }
    }
}

impl<D: Driver> Deref for InodeRef<'_, D> {
    type Target = Inode<D>;

    fn deref(&self) -> &Inode<D> {
        // SAFETY: By the invariants we hold a reference.
        unsafe { self.0.as_ref() }
    }
}

impl<D: Driver> Drop for InodeRef<'_, D> {
    fn drop(&mut self) {
        // SAFETY: By the invariants we hold a reference, and `self` is not used again.
        unsafe { c::iput(self.0.as_ptr().cast()) };
    }
}

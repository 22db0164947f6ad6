//! A mounted volume, as the VFS sees it.

use core::marker::PhantomData;
use core::ops::Deref;

use kernel::prelude::*;
use kernel::types::Opaque;

use super::completions::Completions;
use super::{c, Device, Disk, Driver, Journal};

/// All that a mount owns.
pub(super) struct Mounted<D> {
    /// First, so that its worker has ended before the rest goes.
    completions: Pin<KBox<Completions<D>>>,
    driver: D,
    /// Before `device`, so that it is closed first.
    journal: Journal,
    device: Device,
}

impl<D: Driver> Mounted<D> {
    /// Fails if the driver has opened no journal.
    pub(super) fn new(driver: D, disk: Disk) -> Result<KBox<Self>> {
        let completions = Completions::new()?;
        // SAFETY: Both go straight into the fields, whose order is the one asked for, and which
        // are only ever shared from then on.
        let (journal, device) = unsafe { disk.into_parts() }?;
        let mounted = Self {
            completions,
            driver,
            journal,
            device,
        };
        Ok(KBox::new(mounted, GFP_KERNEL)?)
    }
}

/// A `struct super_block`. It dereferences to the driver's state for the mount.
///
/// # Invariants
///
/// `s_fs_info` points to a `Mounted<D>`, from before the first inode is made until after the last
/// has gone.
#[repr(transparent)]
pub(crate) struct SuperBlock<D>(Opaque<c::super_block>, PhantomData<D>);

impl<D: Driver> SuperBlock<D> {
    /// # Safety
    ///
    /// `raw` must be a superblock of `D` for which the invariants hold throughout `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut c::super_block) -> &'a Self {
        // SAFETY: The type is transparent, and the caller vouches for the pointer.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut c::super_block {
        self.0.get()
    }

    fn mounted(&self) -> &Mounted<D> {
        // SAFETY: By the invariants.
        unsafe { &*(*self.raw()).s_fs_info.cast() }
    }

    pub(super) fn completions(&self) -> &Completions<D> {
        &self.mounted().completions
    }

    /// Writes the volume's dirty folios and waits, unless it is being frozen or remounted. No folio
    /// may be locked.
    pub(crate) fn write_back(&self) -> Result {
        super::task::check_no_handle()?;
        // SAFETY: By the invariants the superblock is live. The call needs the lock, which is
        // dropped again.
        unsafe {
            let lock = core::ptr::addr_of_mut!((*self.raw()).s_umount);
            if c::down_read_trylock(lock) != 0 {
                c::sync_inodes_sb(self.raw());
                c::up_read(lock);
            }
        }
        Ok(())
    }

    /// The device that the volume is on.
    pub(crate) fn device(&self) -> &Device {
        &self.mounted().device
    }

    /// The volume's journal.
    pub(crate) fn journal(&self) -> &Journal {
        &self.mounted().journal
    }
}

impl<D: Driver> Deref for SuperBlock<D> {
    type Target = D;

    fn deref(&self) -> &D {
        &self.mounted().driver
    }
}

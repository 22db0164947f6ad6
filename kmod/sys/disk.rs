//! A device and its journal, while the volume on them is being mounted.

use kernel::prelude::*;
use rext3_format::Checksums;

use super::{Device, Journal, JournalRun};

/// What [`super::Driver::read_super`] sets up. It is only ever lent to the driver.
///
/// Each step that changes cached blocks without their lock takes `&mut self`, so no
/// [`super::Buffer`] is held during it.
///
/// # Invariants
///
/// `journal` is on `device`, which has set its blocks aside and keeps its block size.
pub(crate) struct Disk {
    /// Before `device`, so that it is closed first.
    journal: Option<Journal>,
    device: Device,
}

impl Disk {
    pub(super) fn new(device: Device) -> Self {
        Self {
            journal: None,
            device,
        }
    }

    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    /// Sets the size of buffers. Fails for one below a sector or above a page, and once the
    /// journal is open.
    pub(crate) fn set_block_size(&mut self, bytes: u32) -> Result {
        if self.journal.is_some() {
            return Err(EBUSY);
        }
        self.device.set_block_size(bytes)
    }

    /// Opens the journal that lies in `runs`, which are in order and without gaps. Until it is
    /// loaded it counts as aborted, and nothing is ever written to it.
    pub(crate) fn open_journal(&mut self, runs: KVVec<JournalRun>, checksums: Checksums) -> Result {
        if self.journal.is_some() {
            return Err(EBUSY);
        }
        let mut blocks = KVVec::with_capacity(runs.len(), GFP_KERNEL)?;
        for run in &runs {
            if run.blocks.is_empty() {
                return Err(EINVAL);
            }
            blocks.push(run.blocks, GFP_KERNEL)?;
        }
        self.device.set_journal_blocks(blocks)?;
        // SAFETY: The runs have just been set aside. By the invariants the block size stays, and
        // the journal is dropped before the device, here or in `Mounted`.
        self.journal = Some(unsafe { Journal::open(&self.device, runs, checksums) }?);
        Ok(())
    }

    /// The journal, once it is open.
    pub(crate) fn journal(&self) -> Result<&Journal> {
        self.journal.as_ref().ok_or(EINVAL)
    }

    /// Replays the journal and starts it.
    pub(crate) fn load_journal(&mut self) -> Result {
        self.journal.as_mut().ok_or(EINVAL)?.load()
    }

    /// # Safety
    ///
    /// The journal must be dropped before the device, whose block size must stay.
    pub(super) unsafe fn into_parts(self) -> Result<(Journal, Device)> {
        Ok((self.journal.ok_or(EINVAL)?, self.device))
    }
}

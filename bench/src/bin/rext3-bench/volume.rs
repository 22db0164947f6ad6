//! The volume under test. It is mounted afresh for each piece of work, so every cache starts cold.
//!
//! The work runs with the volume's root as the current directory.

use std::env::set_current_dir;

use anyhow::{Context, Result};
use rustix::mount::{MountFlags, UnmountFlags, mount, unmount};

use crate::meter::Meter;

const MOUNT_POINT: &str = "/mnt";

pub(crate) struct Volume {
    device: String,
    file_system: String,
    meter: Meter,
}

impl Volume {
    pub(crate) fn new(device: String, file_system: String, meter: Meter) -> Self {
        Self {
            device,
            file_system,
            meter,
        }
    }

    /// Does `work` unmeasured.
    pub(crate) fn prepare(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.mount()?;
        work()?;
        self.unmount()
    }

    /// Measures `work` that changes nothing.
    pub(crate) fn measure_reading(
        &self,
        name: &str,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.prepare(|| self.meter.measure(name, work))
    }

    /// Measures `work` and the unmount after it, so that no write is left in a cache or the journal.
    pub(crate) fn measure_writing(
        &self,
        name: &str,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.mount()?;
        self.meter
            .measure(name, || work().and_then(|()| self.unmount()))
    }

    fn mount(&self) -> Result<()> {
        let (device, kind) = (&self.device, &self.file_system);
        mount(device, MOUNT_POINT, kind, MountFlags::NOATIME, None)
            .with_context(|| format!("cannot mount {device} as {kind}"))?;
        Ok(set_current_dir(MOUNT_POINT)?)
    }

    fn unmount(&self) -> Result<()> {
        set_current_dir("/")?;
        Ok(unmount(MOUNT_POINT, UnmountFlags::empty())?)
    }
}

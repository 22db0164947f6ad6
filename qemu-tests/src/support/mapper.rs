//! A device-mapper target between the driver and a test disk, to make it fail or to record.

use super::programs::run;
use super::volume::Volume;

const NAME: &str = "faulty";

/// The mapped device. Dropping this removes it.
pub(crate) struct Mapper {
    /// The unmounted volume underneath.
    under: Volume,
    sectors: u64,
}

fn dmsetup(arguments: &[&str]) {
    run(&[&["dmsetup", "--noudevsync"], arguments].concat());
}

impl Mapper {
    /// Maps the first `size` bytes of the device of `volume` through `target`, whose table line
    /// has `arguments` after the device.
    pub(crate) fn over(volume: &Volume, size: u64, target: &str, arguments: &str) -> Self {
        let mapper = Self {
            under: volume.on_device(&volume.device),
            sectors: size / 512,
        };
        dmsetup(&["create", NAME, "--table", &mapper.table(target, arguments)]);
        dmsetup(&["mknodes", NAME]);
        mapper
    }

    /// Maps it through `dust`, for [`Self::make_unreadable`].
    pub(crate) fn dusty(volume: &Volume, size: u64) -> Self {
        super::guest::require("CONFIG_DM_DUST");
        Self::over(volume, size, "dust", "0 512")
    }

    /// Maps it as it is, but for the sector that holds `byte`, where all I/O fails.
    pub(crate) fn with_dead_sector(volume: &Volume, size: u64, byte: u64) -> Self {
        let mapper = Self::over(volume, size, "linear", "0");
        let (device, dead, next) = (&volume.device, byte / 512, byte / 512 + 1);
        let rest = mapper.sectors - next;
        let table = format!(
            "0 {dead} linear {device} 0\n{dead} 1 error\n{next} {rest} linear {device} {next}\n"
        );
        std::fs::write("/tmp/table", table).unwrap();
        dmsetup(&["load", NAME, "/tmp/table"]);
        dmsetup(&["resume", NAME]);
        mapper
    }

    /// The volume as seen through the target, not yet mounted.
    pub(crate) fn volume(&self) -> Volume {
        self.under.on_device(&format!("/dev/mapper/{NAME}"))
    }

    /// Puts another target in place, without syncing the volume.
    pub(crate) fn change(&self, target: &str, arguments: &str) {
        dmsetup(&["load", NAME, "--table", &self.table(target, arguments)]);
        dmsetup(&["suspend", "--nolockfs", NAME]);
        dmsetup(&["resume", NAME]);
    }

    pub(crate) fn message(&self, text: &str) {
        dmsetup(&["message", NAME, "0", text]);
    }

    /// Has a [`Self::dusty`] device fail reads of the sector that holds `byte`.
    pub(crate) fn make_unreadable(&self, byte: u64) {
        self.message(&format!("addbadblock {}", byte / 512));
        self.message("enable");
    }

    fn table(&self, target: &str, arguments: &str) -> String {
        format!(
            "0 {} {target} {} {arguments}",
            self.sectors, self.under.device
        )
    }
}

impl Drop for Mapper {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            dmsetup(&["remove", NAME]);
        }
    }
}

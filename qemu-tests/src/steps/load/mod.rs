//! The write load that a crash interrupts.
//!
//! Every byte that it writes is from the pattern of the file's key, at the same offset. A file is
//! named by its key until it is renamed, which happens only when it is synced or takes another's
//! place.

mod careful;
mod churn;

use std::fs::{self, File};
use std::thread;

use rustix::fs::{FallocateFlags, fallocate};
use vm_memory::{Bytes, VolatileMemory};

use self::careful::Writer;
use self::churn::Churn;
use super::ledger::Ledger;
use crate::support::files::{list, map, open};
use crate::support::mapper::Mapper;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, guest};

/// The folder on the volume that holds a subfolder for each run of the load.
pub(super) const FOLDER: &str = "load";

const CAREFUL_WRITERS: usize = 2;
/// How many files each writer keeps, so that the volume never fills and blocks are reused.
const FILES_KEPT: usize = 24;

/// Writes until the power is cut.
pub(super) fn run(mut volume: Volume, seed: u64) {
    let ledger = Ledger::on_host();
    volume.mount();
    write(&volume, &ledger, seed, u64::MAX);
}

/// Writes to a volume of `size` bytes through dm-log-writes, with the log on $DISK1.
pub(super) fn record(under: &Volume, size: u64, options: &str, seed: u64, steps: u64) {
    let mapper = Mapper::over(under, under.device_size(), "log-writes", &guest::disk(1));
    let mut volume = mapper.volume();
    volume.mount_with(options).unwrap();
    write(
        &volume,
        &Ledger::on_device(&volume.device, size),
        seed,
        steps,
    );
    volume.unmount();
}

/// Each careful writer makes `steps` changes, and the churn goes on for as long as they do.
fn write(volume: &Volume, ledger: &Ledger, seed: u64, steps: u64) {
    // A thread that fails must stop the guest, or the host would cut the power and see no fault.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(101);
    }));
    fastrand::seed(seed);
    let top = volume.path(FOLDER);
    fs::create_dir_all(&top).unwrap();
    let earlier_runs = list(&top);
    let folders = ["a", "b", "c"].map(|name| format!("{FOLDER}/{seed}/{name}"));
    for folder in &folders {
        fs::create_dir_all(volume.path(folder)).unwrap();
    }
    volume.sync();

    let menu = Menu::of(volume);
    thread::scope(|scope| {
        let writers = [(); CAREFUL_WRITERS].map(|()| {
            let mut writer = Writer::new(&volume.root, &folders, ledger, menu);
            let seed = fastrand::u64(..);
            scope.spawn(move || {
                fastrand::seed(seed);
                (0..steps).for_each(|_| writer.step());
            })
        });
        for run in earlier_runs {
            fs::remove_dir_all(top.join(run)).unwrap();
        }
        let mut churn = Churn::new(volume.path(&folders[0]), menu);
        while !writers.iter().all(|writer| writer.is_finished()) {
            churn.step();
        }
    });
}

/// What the load can ask of a volume.
#[derive(Clone, Copy)]
struct Menu {
    has_extents: bool,
}

impl Menu {
    fn of(volume: &Volume) -> Self {
        let probe = volume.path("probe");
        let has_extents = fallocate(open(&probe), FallocateFlags::empty(), 0, 1).is_ok();
        fs::remove_file(probe).unwrap();
        Self { has_extents }
    }

    /// Whether to do, this time, something that is particular to a volume with extents.
    fn one_in(self, count: u8) -> bool {
        self.has_extents && fastrand::u8(..count) == 0
    }

    /// Mostly small, sometimes with an indirect block, now and then large.
    fn random_len(self) -> u64 {
        let limit = match fastrand::u8(..16) {
            // About as much as an inode holds.
            _ if self.one_in(3) => 160,
            0..9 => 16 * KIB,
            9..15 => 150 * KIB,
            _ => MIB,
        };
        fastrand::u64(8..limit)
    }
}

/// Makes `bytes` the end of the file, through a mapping.
fn write_mapped(file: &File, bytes: &[u8], offset: u64) {
    let end = offset + bytes.len() as u64;
    file.set_len(end).unwrap();
    map(file, end)
        .as_volatile_slice()
        .write_slice(bytes, offset as usize)
        .unwrap();
}

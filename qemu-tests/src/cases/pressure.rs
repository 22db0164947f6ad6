//! Stress on a nearly full volume. xtask boots the guest for these cases with little memory.

use std::fs;
use std::io::Write;

use crate::support::files::open;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, stress};

cases![fio_reads_back_what_it_wrote, stress_ng_finds_no_fault,];

/// Makes a volume with `room` bytes free, and sees that memory is short.
fn squeeze(volume: &mut Volume, room: u64) {
    let memory = fs::read_to_string("/proc/meminfo").unwrap();
    let (_, available) = memory.split_once("MemAvailable:").unwrap();
    let available: u64 = available
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        available * KIB < 100 * MIB,
        "the guest has {available} KiB to spare"
    );
    // One of fio's libraries reserves more than that, and never uses it.
    fs::write("/proc/sys/vm/overcommit_memory", "1").unwrap();

    volume.reformat(room + 96 * MIB, &["-m", "0"]);
    let free = volume.free().0 * volume.format.block_size();
    let (mut ballast, chunk) = (open(volume.path("ballast")), vec![1; MIB as usize]);
    (0..(free - room) / MIB).for_each(|_| ballast.write_all(&chunk).unwrap());
}

fn fio_reads_back_what_it_wrote(volume: &mut Volume) {
    const SIZE: u64 = 8 * MIB;
    squeeze(volume, stress::FIO_FILES * SIZE + MIB);
    stress::fio(volume, SIZE);
}

fn stress_ng_finds_no_fault(volume: &mut Volume) {
    squeeze(volume, 6 * MIB);
    stress::stress_ng(volume, &["hdd", "fpunch", "dentry", "xattr"]);
    stress::stress_ng(volume, &["seek", "dirdeep", "rename", "iomix"]);
}

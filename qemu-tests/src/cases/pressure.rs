//! Stress on a nearly full volume. xtask boots the guest for these cases with little memory.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use crate::support::files::{errno, open};
use crate::support::guest::scaled;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, pattern, stress};

cases![
    fio_reads_back_what_it_wrote,
    stress_ng_finds_no_fault,
    writers_that_race_for_the_last_blocks_keep_what_they_were_told,
];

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
    // Not `hdd`, which takes a short write for a whole one and then blames the file system.
    stress::stress_ng(volume, &["link", "fpunch", "dentry", "xattr"]);
    stress::stress_ng(volume, &["seek", "dirdeep", "rename", "iomix"]);
}

fn writers_that_race_for_the_last_blocks_keep_what_they_were_told(volume: &mut Volume) {
    squeeze(volume, 3 * MIB);
    let short_writes: u64 = std::thread::scope(|scope| {
        let writers = [1, 2, 3, 4].map(|key| {
            let path = volume.path(key.to_string());
            scope.spawn(move || {
                (0..scaled(4))
                    .map(|_| write_and_verify(&path, key))
                    .sum::<u64>()
            })
        });
        writers
            .into_iter()
            .map(|writer| writer.join().unwrap())
            .sum()
    });
    assert!(short_writes > 0, "the volume never filled");
}

/// Writes a file of more than the volume can hold, going on past each failure since others free
/// blocks meanwhile. Reads it from the disk, deletes it, and returns how many writes fell short.
fn write_and_verify(path: &Path, key: u64) -> u64 {
    const PIECE: u64 = 64 * KIB;
    let (file, mut expected, mut short_writes) = (open(path), Vec::new(), 0);
    for offset in (0..6 * MIB).step_by(PIECE as usize) {
        let bytes = pattern::bytes(key, offset, PIECE);
        let result = file.write_at(&bytes, offset);
        let count = if errno(&result) == Some(Errno::NOSPC) {
            0
        } else {
            result.unwrap()
        };
        short_writes += u64::from(count < bytes.len());
        if count > 0 {
            expected.resize(offset as usize, 0);
            expected.extend(&bytes[..count]);
        }
    }
    file.sync_all().unwrap();
    fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    pattern::assert_same(&fs::read(path).unwrap(), &expected, path.display());
    fs::remove_file(path).unwrap();
    short_writes
}

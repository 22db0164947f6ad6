//! Delayed allocation: when blocks are chosen, and what a crash leaves before they are.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use std::path::Path;

use rustix::fs::{CWD, RenameFlags, SeekFrom, renameat_with, seek};
use rustix::io::Errno;

use crate::support::files::{
    assert_fails, assert_pattern, fsync, open, punch, runs, stat, write_pattern, write_until_full,
};
use crate::support::pattern::{self, assert_same};
use crate::support::programs::run;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

cases![
    a_write_counts_at_once_and_a_file_deleted_young_never_reaches_the_disk,
    files_that_grow_side_by_side_get_one_run_each,
    space_runs_out_at_write_and_never_at_writeback,
    a_crash_leaves_no_size_that_covers_what_was_not_written,
    a_file_replaced_without_fsync_is_whole_after_a_crash,
    what_a_crash_left_past_the_end_never_shows,
];
cases![LOG_CASES: small_files_lie_in_a_row_apart_from_large_ones_and_then_plug_holes];

fn a_write_counts_at_once_and_a_file_deleted_young_never_reaches_the_disk(volume: &mut Volume) {
    let (path, empty) = (volume.path("file"), volume.free());
    let written = volume.bytes_written();
    write_pattern(&path, 1, 4 * MIB);
    assert_eq!(stat(&path).blocks() * 512, 4 * MIB);
    assert_eq!(seek(open(&path), SeekFrom::Hole(0)), Ok(4 * MIB));
    let free = rustix::fs::statfs(&path).unwrap().f_bfree;
    assert!((empty.0 - free) * volume.format.block_size() >= 4 * MIB);
    fs::remove_file(&path).unwrap();
    assert_eq!(volume.free(), empty);
    let written = volume.bytes_written() - written;
    assert!(written < 128 * KIB, "{written} bytes");
}

fn files_that_grow_side_by_side_get_one_run_each(volume: &mut Volume) {
    const LEN: u64 = 200_000;
    let paths = ["a", "b", "c", "d"].map(|name| volume.path(name));
    let files = paths.each_ref().map(open);
    for offset in (0..LEN).step_by(1000) {
        for (key, file) in (0..).zip(&files) {
            file.write_all_at(&pattern::bytes(key, offset, 1000), offset)
                .unwrap();
        }
    }
    drop(files);
    volume.cycle();
    for (key, path) in (0..).zip(&paths) {
        assert_pattern(path, key, LEN);
        assert_eq!(runs(path), 1);
    }
}

/// Each free block lies alone, so the promised blocks need as large a tree as they can.
fn space_runs_out_at_write_and_never_at_writeback(volume: &mut Volume) {
    volume.reformat(24 * MIB, &["-m", "0"]);
    let (block, sieve) = (volume.format.block_size(), volume.path("sieve"));
    write_until_full(&sieve, 9);
    let file = open(&sieve);
    (0..1000).for_each(|index| punch(&file, 2 * index * block, block));
    drop(file);

    let paths: Vec<_> = (0..8).map(|key| volume.path(key.to_string())).collect();
    let files: Vec<_> = paths.iter().map(open).collect();
    let mut lens = [0; 8];
    let refusal = (0..8).cycle().find_map(|key| {
        let bytes = pattern::bytes(key as u64, lens[key], 3000);
        let written = files[key].write_at(&bytes, lens[key]);
        written.map(|len| lens[key] += len as u64).err()
    });
    assert_fails(refusal.map_or(Ok(()), Err), Errno::NOSPC);
    files.into_iter().for_each(|file| file.sync_all().unwrap());
    assert_eq!(volume.free().0, 0);
    volume.cycle();
    for ((key, path), len) in (0..).zip(&paths).zip(lens) {
        assert!(len > 100 * block, "{len}");
        assert_pattern(path, key, len);
    }
}

fn a_crash_leaves_no_size_that_covers_what_was_not_written(volume: &mut Volume) {
    let [new, grown, cut] = ["new", "grown", "cut"].map(|name| volume.path(name));
    write_pattern(&grown, 1, 5000);
    fsync(&grown);
    open(&grown)
        .write_all_at(&pattern::bytes(1, 5000, 50_000), 5000)
        .unwrap();
    write_pattern(&new, 2, 50_000);
    write_pattern(&cut, 3, 50_000);
    open(&cut).set_len(30_000).unwrap();
    volume.crash_after_a_commit();
    assert_pattern(&grown, 1, 5000);
    assert_pattern(&new, 2, 0);
    assert_pattern(&cut, 3, 30_000);
}

fn a_file_replaced_without_fsync_is_whole_after_a_crash(volume: &mut Volume) {
    let names = ["renamed", "exchanged", "truncated"].map(|name| volume.path(name));
    let ([renamed, exchanged, truncated], new) = (&names, volume.path("new"));
    names.iter().for_each(|path| write_pattern(path, 1, 20_000));
    volume.sync();
    write_pattern(&new, 2, 30_000);
    fs::rename(&new, renamed).unwrap();
    write_pattern(&new, 2, 30_000);
    renameat_with(CWD, exchanged, CWD, &new, RenameFlags::EXCHANGE).unwrap();
    write_pattern(truncated, 2, 30_000);
    volume.crash_after_a_commit();
    names
        .iter()
        .for_each(|path| assert_pattern(path, 2, 30_000));
}

fn what_a_crash_left_past_the_end_never_shows(volume: &mut Volume) {
    let path = volume.path("file");
    write_pattern(&path, 1, 1000);
    fsync(&path);
    // The commit has the new size, and the disk still has the old bytes behind it.
    open(&path).set_len(500).unwrap();
    volume.crash_after_a_commit();
    open(&path).set_len(1000).unwrap();
    volume.crash_after_a_commit();
    let expected = [pattern::bytes(1, 0, 500), vec![0; 500]].concat();
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
}

/// The address of the first block of each of `paths`.
fn first_blocks(paths: &[impl AsRef<Path>]) -> Vec<u64> {
    let names = paths.iter().map(|path| path.as_ref().to_str().unwrap());
    let listing = run(&Vec::from_iter(["filefrag", "-e"].into_iter().chain(names)));
    let firsts = listing
        .lines()
        .filter(|line| line.trim_start().starts_with("0:"));
    firsts
        .map(|line| {
            line.split([':', '.'])
                .nth(4)
                .unwrap()
                .trim()
                .parse()
                .expect(line)
        })
        .collect()
}

fn small_files_lie_in_a_row_apart_from_large_ones_and_then_plug_holes(volume: &mut Volume) {
    let write_small = |volume: &Volume, name: &str, count: u64| {
        let paths: Vec<_> = (0..count)
            .map(|index| volume.path(format!("{name}{index}")))
            .collect();
        for (index, path) in paths.iter().enumerate() {
            write_pattern(path, 1, 16 * KIB);
            if index % 50 == 0 {
                write_pattern(path.with_extension("large"), 2, 100 * KIB);
            }
        }
        volume.sync();
        (first_blocks(&paths), paths)
    };
    let (places, paths) = write_small(volume, "first", 200);
    let start = places[0];
    assert_eq!(places, Vec::from_iter((start..).step_by(4).take(200)));
    let large = first_blocks(&[paths[0].with_extension("large")])[0];
    assert!(large > start + 3000, "{large} and {start}");

    paths[..100]
        .iter()
        .step_by(2)
        .for_each(|path| fs::remove_file(path).unwrap());
    volume.sync();
    let (later, _) = write_small(volume, "later", 900);
    assert_eq!(later[0], start + 800, "the log goes on while it has room");
    assert!(
        places[..100]
            .iter()
            .step_by(2)
            .all(|hole| later.contains(hole)),
        "{later:?}"
    );
}

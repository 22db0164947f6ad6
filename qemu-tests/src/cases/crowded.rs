//! A directory of very many entries.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, linkat};
use rustix::io::Errno;

use crate::support::files::{assert_fails, stat};
use crate::support::guest::{drop_caches, scaled};
use crate::support::volume::Volume;

cases![a_cold_lookup_takes_a_few_reads_however_many_entries_there_are];

/// The entries are made this many at a time, as links to one file.
const BATCH: u64 = 1000;
/// The index's root, a node and a leaf; two indirect blocks for each of the last two; the inode.
const MOST_READS: u64 = 8;

fn a_cold_lookup_takes_a_few_reads_however_many_entries_there_are(volume: &mut Volume) {
    let path = volume.path("dir");
    fs::create_dir(&path).unwrap();
    let count = scaled(10) * BATCH;
    let dir = File::open(&path).unwrap();
    let add_batch = |first: u64| {
        let started = Instant::now();
        File::create_new(path.join(first.to_string())).unwrap();
        for index in first + 1..first + BATCH {
            linkat(
                &dir,
                first.to_string(),
                &dir,
                index.to_string(),
                AtFlags::empty(),
            )
            .unwrap();
        }
        started.elapsed() / BATCH as u32
    };
    let times: Vec<Duration> = (0..count).step_by(BATCH as usize).map(add_batch).collect();
    drop(dir);

    volume.cycle();
    let mut most = 0;
    for _ in 0..10 {
        drop_caches();
        stat(&path);
        let before = volume.reads();
        stat(path.join(fastrand::u64(..count).to_string()));
        most = most.max(volume.reads() - before);
    }
    assert!(
        (1..=MOST_READS).contains(&most),
        "a lookup took {most} reads"
    );
    assert_fails(fs::metadata(path.join(count.to_string())), Errno::NOENT);

    let number = |entry: fs::DirEntry| entry.file_name().to_str().unwrap().parse().unwrap();
    let mut listed: Vec<u64> = fs::read_dir(&path)
        .unwrap()
        .map(|entry| number(entry.unwrap()))
        .collect();
    listed.sort_unstable();
    assert!(listed.into_iter().eq(0..count));

    let best = |times: &[Duration]| *times.iter().min().unwrap();
    println!(
        "{count} entries; at most {most} reads a lookup; a link took {:?} at first and {:?} at last",
        best(&times[..5]),
        best(&times[times.len() - 5..])
    );
}

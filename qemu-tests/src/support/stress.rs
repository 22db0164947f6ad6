//! Running fio and stress-ng on a volume.

use super::guest::scaled;
use super::programs::{attempt, run};
use super::volume::Volume;

/// Each fio job's name and options. Two processes run each, all at once.
const FIO_JOBS: [(&str, &str); 5] = [
    (
        "buffered",
        "--ioengine=psync --rw=randwrite --bsrange=1k-128k --fsync=64",
    ),
    (
        "appending",
        "--ioengine=psync --rw=write --bsrange=1k-256k --create_on_open=1",
    ),
    (
        "direct",
        "--ioengine=libaio --direct=1 --iodepth=8 --rw=randwrite --bsrange=4k-128k",
    ),
    (
        "mixed",
        "--ioengine=io_uring --direct=1 --iodepth=4 --rw=randrw --bs=32k",
    ),
    ("mapped", "--ioengine=mmap --rw=randwrite --bs=64k"),
];

/// How many files [`fio`] writes.
pub(crate) const FIO_FILES: u64 = 2 * FIO_JOBS.len() as u64;

/// Writes files of `size` bytes in every way, reads them back and verifies them.
pub(crate) fn fio(volume: &Volume, size: u64) {
    for _ in 0..scaled(1) {
        let mut line = format!(
            "fio --minimal --alloc-size=1024 --max-jobs=16 --directory={} --size={size} --numjobs=2 \
             --fallocate=none --verify=crc32c --verify_fatal=1 --verify_state_save=0 --unlink=1 \
             --randseed={}",
            volume.root_name(),
            fastrand::u32(..)
        );
        for (name, options) in FIO_JOBS {
            line += &format!(" --name={name} {options}");
        }
        let report = run(&line.split(' ').collect::<Vec<_>>());
        // A terse line has the job's error, and then the KiB that it read.
        let has_verified = |line: &&str| {
            let fields: Vec<_> = line.split(';').collect();
            fields.len() > 5 && fields[4] == "0" && fields[5] != "0"
        };
        assert_eq!(
            report.lines().filter(has_verified).count() as u64,
            FIO_FILES,
            "{report}"
        );
    }
}

/// The stressors of stress-ng's file-system class that never touch the volume.
const ELSEWHERE: [&str; 6] = [
    "bind-mount",
    "binderfs",
    "dup",
    "eventfd",
    "getdent",
    "procfs",
];
/// Stressors of other classes that work on files.
const OTHERS: [&str; 6] = ["aiol", "msync", "readahead", "seek", "sendfile", "mmap"];

/// Where there is no `fallocate`, as on ext3, these write zeros instead. If time runs out during
/// that they blame the file system, so they are given a count and no time limit.
pub(crate) const BY_COUNT: [&str; 3] = ["fallocate", "file-ioctl", "fsize"];

/// What each stressor is told, to keep it within the volume and on it.
fn options_of(stressor: &str, volume: &Volume) -> String {
    match stressor {
        "copy-file" => "--copy-file-bytes 128M".into(),
        "fallocate" | "fiemap" | "hdd" | "iomix" | "msync" | "readahead" | "sync-file" => {
            format!("--{stressor}-bytes 4M")
        }
        "mmap" => "--mmap-file --mmap-bytes 4M".into(),
        "seek" => "--seek-size 8M --seek-punch".into(),
        "fstat" => format!("--fstat-dir {}", volume.root_name()),
        _ => String::new(),
    }
}

/// The names of the stressors that work on files, but for those of [`BY_COUNT`].
pub(crate) fn stressors() -> Vec<String> {
    let listing = attempt(&["stress-ng", "--class", "filesystem?"]).transcript;
    let (_, names) = listing
        .split_once("stressors: ")
        .expect("a list of stressors");
    let names = names
        .split_whitespace()
        .filter(|name| !ELSEWHERE.contains(name) && !BY_COUNT.contains(name));
    names.chain(OTHERS).map(String::from).collect()
}

/// Runs `stressors` side by side, for two seconds at scale 1.
pub(crate) fn stress_ng(volume: &Volume, stressors: &[impl AsRef<str>]) {
    let mut options = format!("--timeout {}", scaled(2));
    for stressor in stressors.iter().map(AsRef::as_ref) {
        options += &format!(" --{stressor} 2 {}", options_of(stressor, volume));
    }
    run_stress_ng(volume, &options);
}

/// Runs those of [`BY_COUNT`] side by side.
pub(crate) fn stress_ng_by_count(volume: &Volume) {
    let count = scaled(4);
    let options = BY_COUNT.map(|name| {
        format!(
            "--{name} 2 --{name}-ops {count} {}",
            options_of(name, volume)
        )
    });
    run_stress_ng(volume, &options.join(" "));
}

fn run_stress_ng(volume: &Volume, options: &str) {
    /// The status when a stressor gave up for lack of space or memory.
    const NO_RESOURCE: i32 = 3;
    let (root, seed) = (volume.root_name(), fastrand::u32(..));
    let line = format!("stress-ng --verify --oomable --temp-path {root} --seed {seed} {options}");
    let outcome = attempt(&line.split_whitespace().collect::<Vec<_>>());
    assert!(
        [0, NO_RESOURCE].contains(&outcome.status) && !outcome.transcript.contains(" fail: "),
        "{}",
        outcome.transcript
    );
}

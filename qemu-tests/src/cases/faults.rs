//! Damaged metadata, I/O errors and failed allocations of memory.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use walkdir::WalkDir;

use crate::support::files::{assert_fails, assert_pattern, errno, open, set_xattr, write_pattern};
use crate::support::mapper::Mapper;
use crate::support::programs::{attempt, run};
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, guest};

cases![
    damage_stops_writes_and_asks_for_a_check,
    with_errors_continue_damage_only_asks_for_a_check,
    an_unreadable_block_fails_only_what_needs_it,
    an_unlink_that_failed_and_is_tried_again_spares_the_other_name,
    a_failed_write_reaches_fsync_and_a_failed_commit_stops_writes,
    a_reported_failure_is_not_reported_to_a_file_opened_later,
    a_reported_failure_is_not_reported_again_after_a_failed_commit,
    failed_allocations_of_memory_are_survived,
    damaged_volumes_can_be_walked_and_written,
];

pub(super) const SIZE: u64 = 16 * MIB;
pub(super) const MARKER: &str = "a-name-to-find-on-the-disk";

fn read_disk(volume: &Volume) -> Vec<u8> {
    let mut bytes = Vec::new();
    File::open(&volume.device)
        .unwrap()
        .take(SIZE)
        .read_to_end(&mut bytes)
        .unwrap();
    bytes
}

/// Makes a volume with the files `dir/MARKER` and `other`, and returns where the entry of the
/// first lies on the disk. It is left unmounted.
fn with_marked_entry(volume: &mut Volume) -> u64 {
    volume.reformat(SIZE, &[]);
    fs::create_dir(volume.path("dir")).unwrap();
    if volume.format.has_extents() {
        // This moves the directory out of its inode.
        let long = volume.path("dir").join("n".repeat(200));
        fs::write(&long, "").unwrap();
        fs::remove_file(&long).unwrap();
    }
    fs::write(volume.path("dir").join(MARKER), "").unwrap();
    write_pattern(volume.path("other"), 1, 10 * KIB);
    volume.unmount();
    // The journal has a copy. Only the real block has just this entry after the dots.
    let (disk, block) = (read_disk(volume), volume.format.block_size() as usize);
    let found = disk
        .chunks(block)
        .enumerate()
        .filter(|(_, bytes)| bytes[32..].starts_with(MARKER.as_bytes()));
    let places: Vec<u64> = found
        .map(|(index, _)| (index * block + 24) as u64)
        .collect();
    let is_real = |place: &u64| {
        let mapper = Mapper::with_dead_sector(volume, SIZE, *place);
        let mut copy = mapper.volume();
        copy.try_mount("rext3", rustix::mount::MountFlags::RDONLY)
            .unwrap();
        let fails = fs::metadata(copy.path("dir").join(MARKER)).is_err();
        copy.unmount();
        fails
    };
    let place = places.into_iter().find(is_real).expect("the entry");
    // The failed read was recorded.
    assert!(attempt(&["ffsck", "-fy", &volume.device]).status <= 1);
    place
}

/// Does [`with_marked_entry`], and breaks the `rec_len` of that entry.
pub(super) fn damage_the_entry(volume: &mut Volume) {
    let place = with_marked_entry(volume);
    let disk = open(&volume.device);
    disk.write_all_at(&[3, 0], place + 4).unwrap();
    disk.sync_all().unwrap();
}

/// Without -f, ffsck looks only at a volume that is marked as needing it.
fn assert_check_is_due_and_repair(volume: &mut Volume) {
    volume.unmount();
    let preen = attempt(&["ffsck", "-p", &volume.device]);
    assert!(matches!(preen.status, 1 | 4), "{}", preen.transcript);
    assert!(attempt(&["ffsck", "-fy", &volume.device]).status <= 1);
    volume.mount();
    assert_pattern(volume.path("other"), 1, 10 * KIB);
}

fn damage_stops_writes_and_asks_for_a_check(volume: &mut Volume) {
    damage_the_entry(volume);
    volume.mount();
    let mut other = open(volume.path("other"));
    assert_fails(fs::metadata(volume.path("dir").join(MARKER)), Errno::UCLEAN);
    assert_eq!(guest::lines_logged("run ffsck"), 1);
    assert_fails(fs::write(volume.path("new"), ""), Errno::ROFS);
    assert_fails(other.write(b"x"), Errno::ROFS);
    assert_pattern(volume.path("other"), 1, 10 * KIB);
    drop(other);
    assert_check_is_due_and_repair(volume);
}

fn with_errors_continue_damage_only_asks_for_a_check(volume: &mut Volume) {
    damage_the_entry(volume);
    volume.mount_with("errors=continue").unwrap();
    assert_fails(fs::write(volume.path("dir/new"), ""), Errno::UCLEAN);
    write_pattern(volume.path("new"), 2, MIB);
    assert_check_is_due_and_repair(volume);
    assert_pattern(volume.path("new"), 2, MIB);
}

fn an_unreadable_block_fails_only_what_needs_it(volume: &mut Volume) {
    let place = with_marked_entry(volume);
    let mapper = Mapper::dusty(volume, SIZE);
    mapper.make_unreadable(place);
    let mut faulty = mapper.volume();
    faulty.mount();
    assert_fails(fs::metadata(faulty.path("dir").join(MARKER)), Errno::IO);
    assert_pattern(faulty.path("other"), 1, 10 * KIB);
    write_pattern(faulty.path("new"), 2, MIB);
    mapper.message("disable");
    fs::metadata(faulty.path("dir").join(MARKER)).unwrap();
    faulty.unmount();
    drop(mapper);

    assert!(attempt(&["ffsck", "-p", &volume.device]).status <= 1);
    volume.mount();
    assert_pattern(volume.path("new"), 2, MIB);
}

fn an_unlink_that_failed_and_is_tried_again_spares_the_other_name(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    let [first, second] = ["first", "second"].map(|name| volume.path(name));
    write_pattern(&first, 1, 10 * KIB);
    fs::hard_link(&first, &second).unwrap();
    volume.unmount();
    let mapper = Mapper::over(volume, SIZE, "flakey", "0 1 0");
    let mut faulty = mapper.volume();
    faulty.mount();
    // The inode stays cached, and the block that holds it does not.
    fs::metadata(&first).unwrap();
    run(&["blockdev", "--flushbufs", &faulty.device]);
    mapper.change("flakey", "0 0 1 1 error_reads");
    assert_fails(fs::remove_file(&first), Errno::IO);
    mapper.change("flakey", "0 1 0");
    assert_fails(fs::remove_file(&first), Errno::ROFS);
    faulty.unmount();
    drop(mapper);

    assert!(attempt(&["ffsck", "-p", &volume.device]).status <= 1);
    volume.mount();
    assert_pattern(&second, 1, 10 * KIB);
    assert_eq!(fs::metadata(&second).unwrap().nlink(), 2);
}

fn a_failed_write_reaches_fsync_and_a_failed_commit_stops_writes(volume: &mut Volume) {
    volume.reformat(SIZE, &[]);
    write_pattern(volume.path("other"), 1, 10 * KIB);
    volume.unmount();
    let mapper = Mapper::over(volume, SIZE, "flakey", "0 1 0");
    let mut faulty = mapper.volume();
    faulty.mount_with("commit=600").unwrap();
    mapper.change("flakey", "0 0 1 1 error_writes");

    let mut file = open(faulty.path("lost"));
    file.write_all(b"data").unwrap();
    assert_fails(file.sync_all(), Errno::IO);
    assert_fails(File::open(&faulty.root).unwrap().sync_all(), Errno::IO);
    assert_fails(file.write(b"x"), Errno::ROFS);
    assert_fails(fs::create_dir(faulty.path("new")), Errno::ROFS);
    drop(file);
    faulty.unmount();
    drop(mapper);

    volume.mount();
    assert_pattern(volume.path("other"), 1, 10 * KIB);
    assert_fails(fs::metadata(volume.path("lost")), Errno::NOENT);
}

/// Overwrites and extends a file while the device fails, and opens it again once the device works.
/// `meanwhile` runs in between.
fn fail_and_open_again(volume: &mut Volume, meanwhile: impl Fn(&Volume)) {
    volume.reformat(SIZE, &[]);
    volume.unmount();
    let mapper = Mapper::over(volume, SIZE, "linear", "0");
    let mut faulty = mapper.volume();
    faulty.mount_with("commit=600").unwrap();
    let path = faulty.path("file");
    write_pattern(&path, 1, 65 * KIB);
    let files = [open(&path), open(&path)];
    let mut unsynced = open(faulty.path("unsynced"));
    files[0].sync_all().unwrap();

    mapper.change("flakey", "0 0 1");
    files[0].write_all_at(&[2; 65 << 10], 32 * KIB).unwrap();
    unsynced.write_all(b"data").unwrap();
    drop(unsynced);
    for file in &files {
        assert_fails(file.sync_all(), Errno::IO);
    }
    meanwhile(&faulty);
    mapper.change("linear", "0");

    for _ in 0..2 {
        open(&path).sync_all().unwrap();
    }
    // No one has been told about this one yet.
    let is_stopped = fs::create_dir(faulty.path("new")).is_err();
    let synced = open(faulty.path("unsynced")).sync_all();
    assert_eq!(errno(&synced), is_stopped.then_some(Errno::IO));
    drop(files);
    faulty.unmount();
    drop(mapper);
    assert!(attempt(&["ffsck", "-p", &volume.device]).status <= 1);
}

fn a_reported_failure_is_not_reported_to_a_file_opened_later(volume: &mut Volume) {
    fail_and_open_again(volume, |_| {});
}

fn a_reported_failure_is_not_reported_again_after_a_failed_commit(volume: &mut Volume) {
    fail_and_open_again(volume, |faulty| {
        fs::write(faulty.path("lost"), "").unwrap();
        assert_fails(File::open(&faulty.root).unwrap().sync_all(), Errno::IO);
    });
}

/// Does one of everything under `dir`, and returns the errors.
fn poke(dir: &Path, name: &str) -> Vec<Errno> {
    let [file, link, moved, sub] =
        ["f", "l", "m", "d"].map(|kind| dir.join(format!("{kind}{name}")));
    let results = [
        fs::write(&file, [1; 70_000]),
        rustix::fs::setxattr(&file, "user.name", &[1; 200], XattrFlags::empty())
            .map_err(Into::into),
        File::options()
            .write(true)
            .open(&file)
            .and_then(|file| file.set_len(5000).and_then(|()| file.sync_all())),
        fs::read(&file).map(drop),
        symlink("long".repeat(30), &link),
        fs::read_link(&link).map(drop),
        fs::rename(&file, &moved),
        fs::create_dir(&sub),
        fs::rename(&link, &moved),
        fs::read_dir(dir).and_then(|mut entries| entries.try_for_each(|entry| entry.map(drop))),
        fs::remove_dir(&sub),
    ];
    results.iter().filter_map(errno).collect()
}

fn failed_allocations_of_memory_are_survived(volume: &mut Volume) {
    guest::require("CONFIG_FAILSLAB");
    for (knob, value) in [
        ("probability", "10"),
        ("times", "-1"),
        ("verbose", "0"),
        ("task-filter", "1"),
        ("ignore-gfp-wait", "0"),
    ] {
        fs::write(format!("/sys/kernel/debug/failslab/{knob}"), value).unwrap();
    }
    let switch = open("/proc/thread-self/make-it-fail");
    let set = |value: &[u8]| while switch.write_at(value, 0).is_err() {};
    set(b"1");
    let errors: Vec<_> = (0..150)
        .flat_map(|round| poke(&volume.root, &round.to_string()))
        .collect();
    set(b"0");
    fs::write("/sys/kernel/debug/failslab/probability", "0").unwrap();

    assert!(errors.contains(&Errno::NOMEM));
    // What follows a step that failed finds nothing to work on.
    let unexpected = errors
        .iter()
        .find(|error| ![Errno::NOMEM, Errno::NOENT].contains(error));
    assert_eq!(unexpected, None);
    assert_eq!(poke(&volume.root, "after"), []);
}

fn damaged_volumes_can_be_walked_and_written(volume: &mut Volume) {
    // Without checksums the damage gets further, so most of the rounds go to plain ext3.
    let rounds = guest::scaled(if volume.format.is_rext3() { 6 } else { 14 });
    volume.unmount();
    open(&volume.device)
        .write_all_at(&vec![0; SIZE as usize], 0)
        .unwrap();
    volume.reformat(SIZE, &["-N", "256"]);
    for dir in ["a", "a/b", "c"].map(|name| volume.path(name)) {
        fs::create_dir(&dir).unwrap();
        set_xattr(&dir, "user.name", &[1; 200]);
        (0..3).for_each(|round| assert_eq!(poke(&dir, &format!("{round:0>200}")), []));
        open(dir.join("sparse"))
            .write_all_at(&[1; 5000], 5 << 30)
            .unwrap();
    }
    (0..40).for_each(|index| {
        fs::hard_link(
            volume.path("c/sparse"),
            volume.path(format!("a/{index:0>200}")),
        )
        .unwrap()
    });
    volume.unmount();
    let healthy = read_disk(volume);
    let blocks = metadata_words(&healthy, volume.format.block_size() as usize);
    let pick = || *fastrand::choice(fastrand::choice(&blocks).unwrap()).unwrap();
    let word = |place: usize| u32::from_le_bytes(healthy[place..][..4].try_into().unwrap());

    let (mut refused, mut mounted, mut noticed) = (0, 0, 0);
    while mounted < rounds {
        assert!(refused < 10 * rounds, "hardly any volume mounts");
        let disk = open(&volume.device);
        disk.write_all_at(&healthy, 0).unwrap();
        for _ in 0..fastrand::usize(2..10) {
            let place = pick();
            let wrong = [
                word(place) ^ (1 << fastrand::u8(..32)),
                word(pick()),
                fastrand::u32(..),
                0,
            ];
            disk.write_all_at(&wrong[fastrand::usize(..4)].to_le_bytes(), place as u64)
                .unwrap();
        }
        disk.sync_all().unwrap();
        drop(disk);
        if volume.mount_with("errors=continue").is_err() {
            refused += 1;
            continue;
        }
        mounted += 1;
        let mut errors = Vec::new();
        for entry in WalkDir::new(&volume.root)
            .max_depth(6)
            .contents_first(true)
            .into_iter()
            .flatten()
            .take(300)
        {
            let path = entry.path();
            if entry.file_type().is_dir() {
                errors.extend(poke(path, "new"));
            } else if entry.metadata().is_ok_and(|stat| stat.is_file()) {
                errors.extend(errno(
                    &File::open(path).and_then(|file| file.read_at(&mut [0; 20_000], 0)),
                ));
                errors.extend(errno(
                    &File::options()
                        .append(true)
                        .open(path)
                        .and_then(|mut file| file.write(&[1; 5000])),
                ));
            }
            let _ = rustix::fs::llistxattr(path, &mut [0; 1000]);
            errors.extend(errno(
                &fs::remove_file(path).or_else(|_| fs::remove_dir(path)),
            ));
        }
        noticed += u64::from(errors.contains(&Errno::UCLEAN));
        volume.unmount();
    }
    assert!(noticed > 0, "the damage never reached the driver");
    volume.reformat(SIZE, &[]);
}

/// For each block of metadata, where its words that say something lie. The log is left out, since
/// it is empty; and file contents are all ones.
fn metadata_words(disk: &[u8], block_size: usize) -> Vec<Vec<usize>> {
    const JOURNAL_BLOCKS: usize = 1024;
    let is_journal = |block: &[u8]| block.starts_with(&0xc03b_3998_u32.to_be_bytes());
    let journal = disk.chunks(block_size).position(is_journal).unwrap();
    let says_something = |place: &usize| {
        ![0, 1, 0xff]
            .iter()
            .any(|filler| disk[*place..][..4] == [*filler; 4])
    };
    (0..disk.len() / block_size)
        .filter(|block| !(journal + 1..journal + JOURNAL_BLOCKS).contains(block))
        .map(|block| {
            (block * block_size..(block + 1) * block_size)
                .step_by(4)
                .filter(says_something)
                .collect::<Vec<_>>()
        })
        .filter(|words| !words.is_empty())
        .collect()
}

//! Large directories, and readdir while they change.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{RawDir, SeekFrom};
use rustix::io::Errno;

use crate::support::files::{assert_fails, list, stat};
use crate::support::programs::run;
use crate::support::volume::Volume;

cases![
    a_directory_grows_past_its_direct_blocks_and_reuses_freed_room,
    readdir_resumes_from_any_position_it_gave,
    readdir_returns_each_lasting_entry_once_while_others_come_and_go,
    a_32_bit_program_gets_positions_that_it_can_hold,
];

fn long_name(index: usize) -> String {
    format!("{index:0>200}")
}

/// Makes a directory of `count` empty files, named by [`long_name`].
fn populate(volume: &Volume, count: usize) -> PathBuf {
    let dir = volume.path("dir");
    fs::create_dir(&dir).unwrap();
    for index in 0..count {
        File::create_new(dir.join(long_name(index))).unwrap();
    }
    dir
}

/// One getdents(2) with room for a few entries: each name, and the position after it.
fn read_some(dir: &File) -> Vec<(String, u64)> {
    let mut buffer = [MaybeUninit::uninit(); 1000];
    let mut reader = RawDir::new(dir, &mut buffer);
    let mut entries = Vec::new();
    while let Some(entry) = reader.next() {
        let entry = entry.unwrap();
        entries.push((
            entry.file_name().to_str().unwrap().to_owned(),
            entry.next_entry_cookie(),
        ));
        if reader.is_buffer_empty() {
            break;
        }
    }
    entries
}

fn read_to_end(dir: &File) -> Vec<(String, u64)> {
    std::iter::repeat_with(|| read_some(dir))
        .take_while(|some| !some.is_empty())
        .flatten()
        .collect()
}

fn assert_holds(dir: &Path, indices: impl Iterator<Item = usize>) {
    assert_eq!(
        list(dir),
        indices
            .map(|index| OsString::from(long_name(index)))
            .collect::<Vec<_>>()
    );
}

fn a_directory_grows_past_its_direct_blocks_and_reuses_freed_room(volume: &mut Volume) {
    const COUNT: usize = 400;
    let free = volume.free();
    let dir = populate(volume, COUNT);
    let size = stat(&dir).size();
    assert!(size > 12 * volume.format.block_size());

    volume.cycle();
    assert_holds(&dir, 0..COUNT);
    for index in (0..COUNT).step_by(2) {
        fs::remove_file(dir.join(long_name(index))).unwrap();
    }
    assert_holds(&dir, (1..COUNT).step_by(2));
    for index in (0..COUNT).step_by(2) {
        File::create_new(dir.join(long_name(index))).unwrap();
    }
    assert_eq!(stat(&dir).size(), size);

    volume.cycle();
    for index in 0..COUNT - 1 {
        fs::remove_file(dir.join(long_name(index))).unwrap();
    }
    // The one entry left is far from the first block.
    assert_fails(fs::remove_dir(&dir), Errno::NOTEMPTY);
    fs::remove_dir_all(&dir).unwrap();
    assert_eq!(volume.free(), free);
}

fn readdir_resumes_from_any_position_it_gave(volume: &mut Volume) {
    let dir = File::open(populate(volume, 60)).unwrap();
    let entries = read_to_end(&dir);
    let names: BTreeSet<_> = entries.iter().map(|(name, _)| name.clone()).collect();
    assert_eq!(entries.len(), 62);
    assert_eq!(
        names,
        (0..60)
            .map(long_name)
            .chain([".".into(), "..".into()])
            .collect()
    );

    for (index, (_, position)) in entries.iter().enumerate().rev() {
        rustix::fs::seek(&dir, SeekFrom::Start(*position)).unwrap();
        assert_eq!(read_to_end(&dir), entries[index + 1..]);
    }
    rustix::fs::seek(&dir, SeekFrom::Start(0)).unwrap();
    assert_eq!(read_to_end(&dir), entries);
}

fn readdir_returns_each_lasting_entry_once_while_others_come_and_go(volume: &mut Volume) {
    const COUNT: usize = 240;
    let path = populate(volume, COUNT);
    let mut doomed: Vec<_> = (0..COUNT)
        .filter(|index| index % 3 != 0)
        .map(long_name)
        .collect();
    let dir = File::open(&path).unwrap();
    let mut seen = BTreeSet::new();
    for round in 0.. {
        let entries = read_some(&dir);
        if entries.is_empty() {
            break;
        }
        for (name, _) in entries {
            assert!(seen.insert(name.clone()), "{name} was listed twice");
        }
        // Removing the entry that is due next, and filling its room with one of another length,
        // leaves the saved position in the middle of a record.
        doomed.retain(|name| !seen.contains(name));
        if !doomed.is_empty() {
            fs::remove_file(path.join(doomed.remove(0))).unwrap();
            File::create_new(
                path.join(format!("new{round}{}", "x".repeat(fastrand::usize(..240)))),
            )
            .unwrap();
        }
    }
    for index in (0..COUNT).step_by(3) {
        assert!(
            seen.contains(&long_name(index)),
            "entry {index} was skipped"
        );
    }
}

fn a_32_bit_program_gets_positions_that_it_can_hold(volume: &mut Volume) {
    const COUNT: usize = 100;
    let dir = populate(volume, COUNT);
    fs::write("/tmp/list32.c", include_str!("list32.c")).unwrap();
    let script =
        "[ -x /tmp/list32 ] || gcc -m32 -nostdlib -static -fno-pic -o /tmp/list32 /tmp/list32.c
        cd $0; /tmp/list32";
    let listing = run(&["sh", "-ec", script, dir.to_str().unwrap()]);
    let mut names: Vec<_> = listing.lines().collect();
    names.sort_unstable();
    let dots = [".", ".."].map(String::from);
    assert_eq!(
        names,
        dots.into_iter()
            .chain((0..COUNT).map(long_name))
            .collect::<Vec<_>>()
    );
}

//! What the driver reads and writes once the disk has fallen behind memory for good: after the
//! journal has aborted, or a write of metadata has failed.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::io::Errno;
use vm_memory::{Bytes, VolatileMemory};

use super::faults::{MARKER, SIZE, damage_the_entry};
use crate::support::files::{
    assert_fails, assert_pattern, errno, fsync, list, map, open, read_direct, stat, write_pattern,
};
use crate::support::guest::drop_caches;
use crate::support::mapper::Mapper;
use crate::support::pattern::{self, assert_same};
use crate::support::programs::attempt;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

cases![
    nothing_is_written_after_an_abort,
    writeback_after_an_abort_spares_the_file_that_now_has_the_blocks,
    writeback_after_a_failed_checkpoint_spares_the_file_that_now_has_the_blocks,
    no_file_shows_anothers_data_after_an_abort,
    all_that_was_synced_can_be_read_after_an_abort,
    new_blocks_that_an_abort_left_unwritten_cannot_be_read,
];
cases![BLOCK_MAP_CASES:
    an_unreadable_map_in_writeback_of_old_blocks_leaves_the_volume_writable,
    an_unreadable_map_in_writeback_of_new_blocks_aborts_the_journal,
];

/// No commit comes unasked.
const OPTIONS: &str = "commit=600";
/// What [`Handover`] leaves of the giver: a little more than its direct blocks.
const KEPT: u64 = 64 * KIB;
const GIVER_KEY: u64 = 10;
const TAKER_KEY: u64 = 11;

/// Has the driver meet the damage of [`damage_the_entry`], and waits until JBD2 has let go of the
/// running transaction.
fn abort(volume: &Volume) {
    fs::write(volume.path("never-committed"), "").unwrap();
    assert_fails(fs::metadata(volume.path("dir").join(MARKER)), Errno::UCLEAN);
    assert_fails(File::open(&volume.root).unwrap().sync_all(), Errno::IO);
}

/// Drops every metadata block that the kernel is willing to drop, and writes no file data.
fn drop_metadata(volume: &Volume) {
    File::open(&volume.device).unwrap().sync_all().unwrap();
    // The second turn takes the blocks that JBD2's shrinker let go of in the first.
    (0..2).for_each(|_| drop_caches());
}

/// JBD2's shrinker counts roughly, and lets go of no block while it has only a few dozen.
fn crowd_the_journal(volume: &Volume) {
    for index in 0..200 {
        fs::create_dir_all(volume.path(format!("crowd/{index}"))).unwrap();
    }
}

fn repair_and_mount(volume: &mut Volume) {
    assert!(attempt(&["ffsck", "-fy", &volume.device]).status <= 1);
    volume.mount();
}

/// Fills the volume with the pattern of `key`, and returns the length of the file.
fn fill(path: &Path, key: u64) -> u64 {
    let mut file = open(path);
    assert_fails(file.write_all(&pattern::bytes(key, 0, SIZE)), Errno::NOSPC);
    file.sync_all().unwrap();
    stat(path).len()
}

/// Blocks that have passed from the file `giver` to the file `taker`. That is committed, but the
/// giver's inode and indirect block still lead to them in their own places on the disk.
struct Handover {
    giver: File,
    taker_len: u64,
}

impl Handover {
    /// Leaves the volume unmounted.
    fn prepare(volume: &mut Volume) {
        damage_the_entry(volume);
        volume.mount();
        write_pattern(volume.path("giver"), GIVER_KEY, MIB);
        write_pattern(volume.path("spare"), 0, 2 * MIB);
        volume.unmount();
    }

    fn on(volume: &mut Volume) -> Self {
        volume.mount_with(OPTIONS).unwrap();
        let giver = open(volume.path("giver"));
        giver.set_len(KEPT).unwrap();
        giver.sync_all().unwrap();
        let taker_len = fill(&volume.path("taker"), TAKER_KEY);
        fs::remove_file(volume.path("spare")).unwrap();
        fsync(&volume.root);
        crowd_the_journal(volume);
        let handover = Self { giver, taker_len };
        handover.write_giver(KEPT, 128 * KIB);
        handover.giver.sync_all().unwrap();
        handover
    }

    fn write_giver(&self, offset: u64, len: u64) {
        let bytes = pattern::bytes(GIVER_KEY, offset, len);
        self.giver.write_all_at(&bytes, offset).unwrap();
    }

    /// Changes the giver's inode and first indirect block, and leaves that uncommitted.
    fn grow_giver(&self) {
        self.write_giver(KEPT + 128 * KIB, 4 * KIB);
    }
}

fn nothing_is_written_after_an_abort(volume: &mut Volume) {
    damage_the_entry(volume);
    volume.mount_with(OPTIONS).unwrap();
    let (file, mut new) = (open(volume.path("other")), open(volume.path("new")));
    let mapping = map(&file, 10 * KIB);
    let store = |offset| mapping.as_volatile_slice().write_obj(7u8, offset).unwrap();
    store(0);
    file.write_all_at(b"overwritten", 8 * KIB).unwrap();
    new.write_all(&[7; 100_000]).unwrap();
    abort(volume);

    // This read first lets the blocks of committed transactions go to their places.
    let disk = |volume: &Volume| read_direct(Path::new(&volume.device), 0, SIZE);
    let before = disk(volume);
    store(1);
    assert_fails(file.sync_all(), Errno::IO);
    assert_fails(new.sync_all(), Errno::IO);
    rustix::fs::sync();
    drop((mapping, file, new));
    volume.unmount();
    assert_same(&disk(volume), &before, "the disk");
    repair_and_mount(volume);
    assert_pattern(volume.path("other"), 1, 10 * KIB);
}

fn writeback_after_an_abort_spares_the_file_that_now_has_the_blocks(volume: &mut Volume) {
    Handover::prepare(volume);
    let handover = Handover::on(volume);
    handover.write_giver(KEPT, 64 * KIB);
    handover.grow_giver();
    abort(volume);
    drop_metadata(volume);
    assert_fails(handover.giver.sync_all(), Errno::IO);

    drop(handover.giver);
    volume.unmount();
    repair_and_mount(volume);
    assert_pattern(volume.path("taker"), TAKER_KEY, handover.taker_len);
}

/// Nothing has aborted the journal here: JBD2 learns of the failure only at its next change.
fn writeback_after_a_failed_checkpoint_spares_the_file_that_now_has_the_blocks(
    volume: &mut Volume,
) {
    Handover::prepare(volume);
    let mapper = Mapper::over(volume, SIZE, "flakey", "0 1 0");
    let mut faulty = mapper.volume();
    let handover = Handover::on(&mut faulty);
    handover.write_giver(KEPT, 64 * KIB);
    mapper.change("flakey", "0 0 1 1 error_writes");
    assert_fails(File::open(&faulty.device).unwrap().sync_all(), Errno::IO);
    mapper.change("flakey", "0 1 0");
    drop_metadata(&faulty);
    let synced = handover.giver.sync_all();

    drop(handover.giver);
    faulty.unmount();
    drop(mapper);
    repair_and_mount(volume);
    assert_pattern(volume.path("taker"), TAKER_KEY, handover.taker_len);
    // The giver's extents are all in its inode, which is in memory, so no map has to be read back.
    assert_eq!(
        errno(&synced),
        (!volume.format.has_extents()).then_some(Errno::IO)
    );
}

fn no_file_shows_anothers_data_after_an_abort(volume: &mut Volume) {
    Handover::prepare(volume);
    let handover = Handover::on(volume);
    handover.grow_giver();
    abort(volume);

    let assert_own_or_unreadable = |giver: &File| {
        rustix::fs::sync();
        drop_metadata(volume);
        for offset in (0..giver.metadata().unwrap().len()).step_by(4096) {
            let mut bytes = [0; 4096];
            match errno(&giver.read_exact_at(&mut bytes, offset)) {
                Some(error) => assert_eq!(error, Errno::IO),
                None => assert_same(&bytes, &pattern::bytes(GIVER_KEY, offset, 4096), offset),
            }
        }
    };
    assert_own_or_unreadable(&handover.giver);
    // The inode leaves the cache, and is loaded anew.
    drop(handover);
    drop_metadata(volume);
    assert_own_or_unreadable(&File::open(volume.path("giver")).unwrap());
    volume.unmount();
    repair_and_mount(volume);
}

/// The files share their directory block and their block of inodes with the lost changes.
fn all_that_was_synced_can_be_read_after_an_abort(volume: &mut Volume) {
    damage_the_entry(volume);
    volume.mount_with(OPTIONS).unwrap();
    for key in 0..4 {
        write_pattern(volume.path(key.to_string()), key, 300 * KIB);
    }
    crowd_the_journal(volume);
    volume.sync();
    let names = list(&volume.root);
    abort(volume);
    drop_metadata(volume);

    let left = list(&volume.root);
    assert!(names.iter().all(|name| left.contains(name)), "{left:?}");
    (0..4).for_each(|key| assert_pattern(volume.path(key.to_string()), key, 300 * KIB));
    volume.unmount();
    repair_and_mount(volume);
}

/// Leaves a secret in every free block.
fn fill_and_empty(volume: &Volume) {
    fill(&volume.path("secret"), 99);
    fs::remove_file(volume.path("secret")).unwrap();
    volume.sync();
}

fn new_blocks_that_an_abort_left_unwritten_cannot_be_read(volume: &mut Volume) {
    for mode in ["ordered", "writeback"] {
        damage_the_entry(volume);
        let options = format!("{OPTIONS},data={mode}");
        volume.mount_with(&options).unwrap();
        fill_and_empty(volume);
        let path = volume.path("new");
        write_pattern(&path, 1, 100 * KIB);
        if mode == "writeback" {
            // This commits the file's map, and leaves its contents in memory.
            fsync(&volume.root);
        }
        abort(volume);

        let held = File::open(&path).unwrap();
        assert_fails(held.sync_all(), Errno::IO);
        drop_metadata(volume);
        assert_fails(held.read_at(&mut [0; 100], 0), Errno::IO);
        drop(held);
        drop_metadata(volume);
        assert_fails(fs::read(&path), Errno::IO);
        volume.unmount();
        repair_and_mount(volume);
    }
}

/// Where a file needs two levels of indirect blocks, whatever the size of a block.
const FAR: u64 = 8 * MIB;

/// Writes at `offset` of a sparse file whose last page is at [`FAR`], and has fsync find its map
/// unreadable. Returns how the next change to the volume fares, and leaves it mounted anew.
fn fail_to_map_in_writeback(volume: &mut Volume, offset: u64) -> Option<Errno> {
    volume.reformat(SIZE, &[]);
    fill_and_empty(volume);
    let path = volume.path("file");
    // The cache drops whole pages. Small blocks share one, so the file's top indirect block gets
    // neighbours on both sides that the write will not change.
    for file in [open(volume.path("before")), open(&path)] {
        for step in (0..8).rev() {
            file.write_all_at(&[1; 4096], FAR - step * 256 * KIB)
                .unwrap();
        }
    }
    volume.unmount();

    let mapper = Mapper::over(volume, SIZE, "flakey", "0 1 0");
    let mut faulty = mapper.volume();
    faulty.mount_with(OPTIONS).unwrap();
    let file = open(&path);
    file.write_all_at(&[2; 4096], offset).unwrap();
    drop_metadata(&faulty);
    mapper.change("flakey", "0 0 1 1 error_reads");
    assert_fails(file.sync_all(), Errno::IO);
    mapper.change("flakey", "0 1 0");
    let next_change = errno(&fs::create_dir(faulty.path("new")));
    drop(file);
    faulty.unmount();
    drop(mapper);
    repair_and_mount(volume);
    next_change
}

fn an_unreadable_map_in_writeback_of_old_blocks_leaves_the_volume_writable(volume: &mut Volume) {
    assert_eq!(fail_to_map_in_writeback(volume, FAR), None);
    assert!(stat(volume.path("new")).is_dir());
}

/// Otherwise the commit would give the file a block that still holds the secret.
fn an_unreadable_map_in_writeback_of_new_blocks_aborts_the_journal(volume: &mut Volume) {
    let next_change = fail_to_map_in_writeback(volume, FAR + 4096);
    assert_eq!(stat(volume.path("file")).len(), FAR + 4096);
    assert_eq!(next_change, Some(Errno::ROFS));
}

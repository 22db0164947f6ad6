//! `fallocate`, and the unwritten extents that it leaves.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use crate::support::files::{
    assert_fails, assert_pattern, open, punch, read_at, read_direct, runs, stat, write_direct,
    write_pattern, write_until_full,
};
use crate::support::pattern::{self, assert_same};
use crate::support::programs::run;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

cases![
    allocated_blocks_read_as_zeros_and_a_truncation_frees_those_past_the_end,
    a_zeroed_range_keeps_its_blocks,
    allocated_space_can_be_written_in_any_order_on_a_full_volume,
    a_write_that_would_need_a_node_that_is_not_there_is_refused,
    direct_writes_allocate_without_the_cache,
    a_file_of_many_extents_gives_them_all_back,
    a_file_cannot_outgrow_its_extents,
    an_allocated_file_can_be_swapped_to,
];

const SMALL_VOLUME: u64 = 24 * MIB;

/// Makes a small volume whose free blocks all hold something.
fn use_every_block(volume: &mut Volume) {
    volume.reformat(SMALL_VOLUME, &["-m", "0"]);
    write_until_full(&volume.path("secret"), 99);
    volume.sync();
    fs::remove_file(volume.path("secret")).unwrap();
    volume.sync();
}

fn allocated_blocks_read_as_zeros_and_a_truncation_frees_those_past_the_end(volume: &mut Volume) {
    use_every_block(volume);
    let path = volume.path("file");
    let size_and_space = || (stat(&path).len(), stat(&path).blocks() * 512);
    fallocate(open(&path), FallocateFlags::empty(), 0, MIB).unwrap();
    fallocate(open(&path), FallocateFlags::KEEP_SIZE, 0, 3 * MIB).unwrap();
    open(&path).write_all_at(b"x", 5000).unwrap();

    volume.cycle();
    assert_eq!(size_and_space(), (MIB, 3 * MIB));
    let block = volume.format.block_size();
    assert_eq!(
        seek(open(&path), SeekFrom::Data(0)),
        Ok(5000 / block * block)
    );
    let mut expected = vec![0; MIB as usize];
    expected[5000] = b'x';
    assert_same(&read_direct(&path, 0, MIB), &expected, "a direct read");
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
    punch(&open(&path), 2 * MIB, 2 * MIB);
    assert_eq!(size_and_space(), (MIB, 2 * MIB));
    open(&path).set_len(MIB).unwrap();
    assert_eq!(size_and_space(), (MIB, MIB));
    assert_fails(
        fallocate(open(&path), FallocateFlags::empty(), 0, SMALL_VOLUME),
        Errno::NOSPC,
    );
    assert_eq!(stat(&path).len(), MIB);
}

fn a_zeroed_range_keeps_its_blocks(volume: &mut Volume) {
    let path = volume.path("file");
    write_pattern(&path, 1, MIB);
    fallocate(open(&path), FallocateFlags::ZERO_RANGE, 1000, 500_000).unwrap();
    volume.cycle();
    let mut expected = pattern::bytes(1, 0, MIB);
    expected[1000..501_000].fill(0);
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
    assert_eq!(stat(&path).blocks() * 512, MIB);
}

/// Each write splits an extent, so the tree needs blocks when no file can have any.
fn allocated_space_can_be_written_in_any_order_on_a_full_volume(volume: &mut Volume) {
    volume.reformat(SMALL_VOLUME, &["-m", "0"]);
    let (path, len) = (volume.path("file"), 4 * MIB);
    let file = open(&path);
    fallocate(&file, FallocateFlags::empty(), 0, len).unwrap();
    write_until_full(&volume.path("filler"), 2);
    assert_eq!(volume.free().0, 0);
    let mut offsets: Vec<_> = (0..len).step_by(4096).collect();
    fastrand::shuffle(&mut offsets);
    for half in offsets.chunks(offsets.len() / 2) {
        for &offset in half {
            file.write_all_at(&pattern::bytes(1, offset, 4096), offset)
                .unwrap();
        }
        file.sync_all().unwrap();
    }
    drop(file);
    volume.cycle();
    assert_pattern(&path, 1, len);
}

/// A second write gives each file more extents than its inode holds, and there are more files than
/// the pool has blocks.
fn a_write_that_would_need_a_node_that_is_not_there_is_refused(volume: &mut Volume) {
    volume.reformat(16 * MIB, &["-m", "0", "-N", "1024"]);
    let block = volume.format.block_size();
    let paths: Vec<_> = (0..SMALL_VOLUME / block / 60)
        .map(|name| volume.path(name.to_string()))
        .collect();
    for path in &paths {
        fallocate(open(path), FallocateFlags::empty(), 0, 5 * 4096).unwrap();
    }
    write_until_full(&volume.path("filler"), 2);
    let mut accepted = Vec::new();
    for (path, offset) in paths
        .iter()
        .flat_map(|path| [(path, 4096), (path, 3 * 4096)])
    {
        match open(path).write_all_at(&[7; 4096], offset) {
            Ok(()) => accepted.push((path, offset)),
            refused => assert_fails(refused, Errno::NOSPC),
        }
    }
    assert!(
        (paths.len() + 1..2 * paths.len()).contains(&accepted.len()),
        "{}",
        accepted.len()
    );
    volume.cycle();
    for (path, offset) in accepted {
        assert_same(
            &read_at(&open(path), offset, 4096),
            &[7; 4096],
            path.display(),
        );
    }
}

fn direct_writes_allocate_without_the_cache(volume: &mut Volume) {
    use_every_block(volume);
    let path = volume.path("file");
    open(&path).set_len(MIB).unwrap();
    let mut expected = vec![0; 2 * MIB as usize + 512];
    // Whole blocks and a part of one, in a hole and past the end.
    for (offset, len) in [(8192, 8192), (50_688, 512), (MIB, 4096), (2 * MIB, 512)] {
        let bytes = pattern::bytes(1, offset, len);
        write_direct(&path, offset, &bytes).unwrap();
        expected[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
    }
    let cached = run(&["fincore", "-nbo", "RES", path.to_str().unwrap()]);
    assert_eq!(cached.trim(), "0");
    let (free, too_much) = (volume.free(), vec![1; SMALL_VOLUME as usize]);
    assert_fails(write_direct(&path, 3 * MIB, &too_much), Errno::NOSPC);
    assert_eq!(volume.free(), free);
    volume.crash_after_a_commit();
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
}

/// With blocks of 1 KiB, its tree has two levels below the inode.
fn a_file_of_many_extents_gives_them_all_back(volume: &mut Volume) {
    const EXTENTS: u64 = 1500;
    let (path, empty) = (volume.path("file"), volume.free());
    let file = open(&path);
    let mut offsets: Vec<_> = (0..EXTENTS).map(|index| index * 8 * KIB).collect();
    fastrand::shuffle(&mut offsets);
    for &offset in &offsets {
        file.write_all_at(&pattern::bytes(1, offset, KIB), offset)
            .unwrap();
    }
    drop(file);
    volume.cycle();
    let (gone, kept) = offsets.split_at(300);
    let file = open(&path);
    gone.iter()
        .for_each(|&offset| punch(&file, offset, 4 * KIB));
    drop(file);

    volume.cycle();
    let file = open(&path);
    for &offset in kept {
        assert_same(
            &read_at(&file, offset, KIB),
            &pattern::bytes(1, offset, KIB),
            offset,
        );
    }
    for &offset in gone {
        assert_eq!(read_at(&file, offset, KIB), [0; 1024]);
    }
    drop(file);
    fs::remove_file(&path).unwrap();
    assert_eq!(volume.free(), empty);
}

fn a_file_cannot_outgrow_its_extents(volume: &mut Volume) {
    // Plain ext3 counts a file's sectors in 32 bits.
    let (reached, beyond) = match volume.format.is_rext3() {
        true => ((1 << 44) - 4096, (1 << 44) - 4096),
        false => ((1 << 41) / 100 * 95, 1 << 41),
    };
    let path = volume.path("largest");
    open(&path).write_all_at(b"end", reached - 3).unwrap();
    assert_fails(open(&path).write_at(b"x", beyond), Errno::FBIG);
    assert_fails(open(&path).set_len(beyond + 1), Errno::FBIG);
    volume.cycle();
    assert_eq!(stat(&path).len(), reached);
    assert_eq!(read_at(&open(&path), reached - 5, 5), b"\0\0end");
}

fn an_allocated_file_can_be_swapped_to(volume: &mut Volume) {
    let path = volume.path("swap");
    fallocate(open(&path), FallocateFlags::empty(), 0, 2 * MIB).unwrap();
    assert_eq!(runs(&path), 1);
    let name = path.to_str().unwrap();
    run(&["mkswap", name]);
    run(&["swapon", name]);
    run(&["swapoff", name]);
}

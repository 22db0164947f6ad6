//! File contents at the edges: each level of indirection, the end of a file, and mappings.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::io::Errno;
use vm_memory::{Bytes, ReadVolatile, VolatileMemory, WriteVolatile};

use crate::support::files::{
    assert_fails, assert_pattern, map, open, read_at, stat, write_pattern,
};
use crate::support::pattern::{self, assert_same};
use crate::support::programs::run;
use crate::support::volume::{Format, Volume};
use crate::support::{KIB, MIB};

cases![
    truncation_at_each_boundary_keeps_exactly_what_lies_before,
    growing_a_file_never_shows_what_was_cut_off,
    stores_through_a_mapping_reach_the_disk,
    stores_to_every_page_of_a_large_folio_reach_the_disk,
    mprotect_cannot_make_a_hole_writable,
    a_file_can_be_written_from_its_own_mapping,
];
cases![BLOCK_MAP_CASES:
    a_dense_file_reaches_double_indirection,
    a_sparse_file_takes_only_the_blocks_on_its_path,
    a_file_cannot_outgrow_its_block_map,
];

/// The first file block under the single, the double and the triple indirect block.
fn boundaries(format: Format) -> [u64; 3] {
    let fan_out = format.pointers_per_block();
    [12, 12 + fan_out, 12 + fan_out + fan_out * fan_out]
}

/// The file blocks on either side of each place where a new indirect block begins, each with the
/// number of indirect blocks above it.
fn edge_blocks(format: Format) -> Vec<(u64, u64)> {
    let fan_out = format.pointers_per_block();
    let [single, double, triple] = boundaries(format);
    let starts = [
        single,
        double,
        double + fan_out,
        triple,
        triple + fan_out,
        triple + fan_out * fan_out,
    ];
    let depth = |block| {
        boundaries(format)
            .iter()
            .filter(|&&start| block >= start)
            .count() as u64
    };
    starts
        .into_iter()
        .flat_map(|start| [start - 1, start])
        .map(|block| (block, depth(block)))
        .collect()
}

fn a_dense_file_reaches_double_indirection(volume: &mut Volume) {
    let (block_size, fan_out) = (
        volume.format.block_size(),
        volume.format.pointers_per_block(),
    );
    let blocks = boundaries(volume.format)[1] + 2 * fan_out + 1;
    let len = blocks * block_size - 5;
    let path = volume.path("dense");
    let mut file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .unwrap();
    for piece in pattern::bytes(1, 0, len).chunks(100_003) {
        file.write_all(piece).unwrap();
    }
    drop(file);

    volume.cycle();
    assert_pattern(&path, 1, len);
    // One single indirect block, and the double with three children.
    assert_eq!(stat(&path).blocks() * 512, (blocks + 5) * block_size);
}

fn a_sparse_file_takes_only_the_blocks_on_its_path(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    let edges = edge_blocks(volume.format);
    for &(block, _) in &edges {
        let file = open(volume.path(block.to_string()));
        file.write_all_at(&pattern::bytes(block, 0, 100), block * block_size + 7)
            .unwrap();
    }

    volume.cycle();
    for &(block, depth) in &edges {
        let path = volume.path(block.to_string());
        assert_eq!(stat(&path).len(), block * block_size + 107);
        let expected = [
            vec![0; 2 * block_size as usize + 7],
            pattern::bytes(block, 0, 100),
        ]
        .concat();
        let actual = read_at(
            &open(&path),
            (block - 2) * block_size,
            expected.len() as u64,
        );
        assert_same(&actual, &expected, format_args!("block {block}"));
        assert_eq!(
            stat(&path).blocks() * 512,
            (1 + depth) * block_size,
            "block {block}"
        );
    }
}

fn truncation_at_each_boundary_keeps_exactly_what_lies_before(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    let path = volume.path("sparse");
    let file = open(&path);
    let free = volume.free();
    // What the file occupied before each block was added is what it must occupy without it.
    let mut written = Vec::new();
    for (block, _) in edge_blocks(volume.format) {
        written.push((block, file.metadata().unwrap().blocks()));
        file.write_all_at(&pattern::bytes(block, 0, block_size), block * block_size)
            .unwrap();
        file.sync_all().unwrap();
    }
    drop(file);

    volume.cycle();
    while let Some((cut, sectors)) = written.pop() {
        let file = open(&path);
        file.set_len(cut * block_size).unwrap();
        assert_eq!(
            file.metadata().unwrap().blocks(),
            sectors,
            "cut at block {cut}"
        );
        drop(file);
        if written.len() % 3 == 0 {
            volume.cycle();
        }
        for &(block, _) in &written {
            let actual = read_at(&open(&path), block * block_size, block_size);
            let what = format_args!("block {block} after the cut at {cut}");
            assert_same(&actual, &pattern::bytes(block, 0, block_size), what);
        }
    }
    assert_eq!(volume.free(), free);
}

fn a_file_cannot_outgrow_its_block_map(volume: &mut Volume) {
    let (block_size, fan_out) = (
        volume.format.block_size(),
        volume.format.pointers_per_block(),
    );
    let reach = (boundaries(volume.format)[2] + fan_out.pow(3)) * block_size;
    let path = volume.path("largest");
    let file = open(&path);
    assert_fails(file.set_len(reach + 1), Errno::FBIG);
    assert_fails(file.write_at(b"x", reach), Errno::FBIG);

    // The inode's 32-bit count of sectors may set a lower limit, a little under 2 TiB.
    let (mut largest, mut too_large) = (0, reach + 1);
    while too_large - largest > 1 {
        let middle = largest.midpoint(too_large);
        *(if file.set_len(middle).is_ok() {
            &mut largest
        } else {
            &mut too_large
        }) = middle;
    }
    assert!(
        largest >= reach.min((1 << 41) / 100 * 99),
        "the limit is only {largest}"
    );
    file.write_all_at(b"end", largest - 3).unwrap();
    assert_fails(file.write_at(b"x", largest), Errno::FBIG);
    drop(file);

    volume.cycle();
    assert_eq!(stat(&path).len(), largest);
    assert_eq!(read_at(&open(&path), largest - 5, 5), b"\0\0end");
}

fn growing_a_file_never_shows_what_was_cut_off(volume: &mut Volume) {
    const CUT: u64 = 5000;
    const END: u64 = 64 * KIB;
    let [truncated, written, mapped] =
        ["truncated", "written", "mapped"].map(|name| volume.path(name));
    for path in [&truncated, &written, &mapped] {
        write_pattern(path, 1, END);
    }
    // The last block is cut while it is not in the cache.
    volume.cycle();
    for path in [&truncated, &written] {
        open(path).set_len(CUT).unwrap();
    }
    volume.cycle();

    open(&truncated).set_len(END).unwrap();
    open(&written).write_all_at(&[0], END - 1).unwrap();
    let mapping = map(&open(&mapped), END);
    open(&mapped).set_len(CUT).unwrap();
    // A store past the end of the file, in its last page, succeeds but is no part of the file.
    mapping
        .as_volatile_slice()
        .write_slice(b"beyond the end", CUT as usize + 10)
        .unwrap();
    drop(mapping);
    open(&mapped).set_len(END).unwrap();

    let mut expected = pattern::bytes(1, 0, CUT);
    expected.resize(END as usize, 0);
    for _ in ["from the cache", "from the disk"] {
        for path in [&truncated, &written, &mapped] {
            assert_same(&fs::read(path).unwrap(), &expected, path.display());
        }
        volume.cycle();
    }
}

fn stores_through_a_mapping_reach_the_disk(volume: &mut Volume) {
    const LEN: u64 = MIB + 123;
    let path = volume.path("mapped");
    let file = open(&path);
    file.set_len(LEN).unwrap();
    let mapping = map(&file, LEN);
    let mut expected = vec![0; LEN as usize];
    // The second round dirties pages that have been written back, and nothing syncs it.
    for key in [1, 2] {
        file.sync_all().unwrap();
        for offset in (0..LEN - 50).step_by(20_000).chain([LEN - 50]) {
            let bytes = pattern::bytes(key, offset, 50);
            mapping
                .as_volatile_slice()
                .write_slice(&bytes, offset as usize)
                .unwrap();
            expected[offset as usize..][..50].copy_from_slice(&bytes);
        }
        assert_same(&read_at(&file, 0, LEN), &expected, "read while mapped");
    }
    drop((file, mapping));

    volume.cycle();
    assert_same(&fs::read(&path).unwrap(), &expected, "from the disk");
}

/// One write fault may make a whole folio writable, so that the other pages take no fault.
fn stores_to_every_page_of_a_large_folio_reach_the_disk(volume: &mut Volume) {
    const LEN: u64 = 2 * MIB;
    let path = volume.path("mapped");
    let file = open(&path);
    file.set_len(LEN).unwrap();
    // Reading in order fills the cache with ever larger folios, all of holes.
    for offset in (0..LEN).step_by(64 << 10) {
        read_at(&file, offset, 64 * KIB);
    }
    let mapping = map(&file, LEN);
    let (memory, expected) = (mapping.as_volatile_slice(), pattern::bytes(1, 0, LEN));
    memory.write_obj(1u8, MIB as usize).unwrap();
    // One page and its indirect blocks come to 8 KiB at most.
    let stored = stat(&path).blocks() * 512;
    memory.write_slice(&expected, 0).unwrap();
    drop((file, mapping));

    volume.cycle();
    assert_same(&fs::read(&path).unwrap(), &expected, "from the disk");
    assert!(
        stored >= 16 * KIB,
        "one store gave storage to only {stored} bytes"
    );
}

/// `mprotect` makes a run of a folio's pages writable if any of them is mapped dirty.
fn mprotect_cannot_make_a_hole_writable(volume: &mut Volume) {
    for growth in ["truncate", "write"] {
        let path = volume.path(growth);
        let script = include_str!("mprotect.pl");
        run(&["perl", "-e", script, path.to_str().unwrap(), growth]);
        volume.cycle();
        let file = open(&path);
        assert_eq!(read_at(&file, 0, 5), b"first", "grown by {growth}");
        assert_eq!(read_at(&file, 4 * KIB, 6), b"second", "grown by {growth}");
    }
}

/// The page faults happen inside write(2) and read(2), which is where a driver can deadlock.
fn a_file_can_be_written_from_its_own_mapping(volume: &mut Volume) {
    const HALF: u64 = 256 * KIB;
    let path = volume.path("file");
    write_pattern(&path, 1, HALF);
    volume.cycle();

    let mut appender = File::options().append(true).open(&path).unwrap();
    appender
        .write_all_volatile(&map(&open(&path), HALF).as_volatile_slice())
        .unwrap();
    appender.set_len(3 * HALF).unwrap();
    let mapping = map(&open(&path), 3 * HALF);
    let mut hole = mapping.get_slice(2 * HALF as usize, HALF as usize).unwrap();
    open(&path).read_exact_volatile(&mut hole).unwrap();
    drop((appender, mapping));

    volume.cycle();
    assert_same(
        &fs::read(&path).unwrap(),
        &pattern::bytes(1, 0, HALF).repeat(3),
        "three copies",
    );
}

//! Where a file's blocks are: holes, direct I/O, and files that grow side by side.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, OFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;
use rustix::pipe::{SpliceFlags, splice};
use vm_memory::{Bytes, ReadVolatile, VolatileMemory};

use crate::support::files::{
    assert_fails, assert_pattern, map, open, punch, read_direct, runs, stat, write_direct,
    write_pattern,
};
use crate::support::pattern::{self, assert_same};
use crate::support::programs::{attempt, run};
use crate::support::volume::Volume;
use crate::support::{KIB, MIB};

cases![
    a_punched_hole_frees_its_blocks_and_can_be_found,
    direct_io_appends_overwrites_and_must_be_aligned,
    a_direct_read_into_the_files_own_holes_shows_no_old_contents,
    files_that_grow_side_by_side_get_long_runs,
    a_store_to_a_hole_of_a_full_volume_is_a_bus_error,
    a_store_gives_storage_to_its_own_folio_only,
    splice_moves_data_in_and_out,
    a_file_can_be_swapped_to,
];
cases![BLOCK_MAP_CASES: preallocation_is_not_supported];

fn a_punched_hole_frees_its_blocks_and_can_be_found(volume: &mut Volume) {
    let (block, fan_out) = (
        volume.format.block_size(),
        volume.format.pointers_per_block(),
    );
    let (path, len) = (volume.path("file"), (12 + fan_out + 20) * block);
    write_pattern(&path, 1, len);
    let (free, _) = volume.free();
    // From within block 9 to within the sixth block under the double indirect one.
    let (start, end) = (9 * block + 5, (12 + fan_out + 5) * block + 7);
    punch(&open(&path), start, end - start);

    volume.cycle();
    let mut expected = pattern::bytes(1, 0, len);
    expected[start as usize..end as usize].fill(0);
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
    let indirect = u64::from(!volume.format.has_extents());
    assert_eq!(volume.free().0 - free, 2 + fan_out + indirect + 5);
    let file = open(&path);
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(10 * block));
    assert_eq!(seek(&file, SeekFrom::Data(10 * block)), Ok(end - 7));
    assert_eq!(seek(&file, SeekFrom::Hole(end)), Ok(len));
    assert_fails(seek(&file, SeekFrom::Data(len)), Errno::NXIO);
    let listing = run(&["xfs_io", "-c", "fiemap", path.to_str().unwrap()]);
    let hole = format!("[{}..{}]: hole", 10 * block / 512, (end - 7) / 512 - 1);
    assert!(listing.contains(&hole), "{listing}");

    punch(&file, 0, 2 * len);
    assert_eq!((stat(&path).len(), stat(&path).blocks()), (len, 0));
}

fn preallocation_is_not_supported(volume: &mut Volume) {
    let file = open(volume.path("file"));
    for mode in [
        FallocateFlags::empty(),
        FallocateFlags::KEEP_SIZE,
        FallocateFlags::ZERO_RANGE,
    ] {
        assert_fails(fallocate(&file, mode, 0, MIB), Errno::OPNOTSUPP);
    }
    assert_eq!(file.metadata().unwrap().blocks(), 0);
}

fn direct_io_appends_overwrites_and_must_be_aligned(volume: &mut Volume) {
    let path = volume.path("file");
    let piece = |offset, len| pattern::bytes(1, offset, len);
    write_pattern(&path, 2, 64 * KIB);
    write_direct(&path, 0, &piece(0, 512)).unwrap();
    write_direct(&path, 512, &piece(512, MIB - 512)).unwrap();
    assert_fails(write_direct(&path, 100, &[0; 512]), Errno::INVAL);
    assert_fails(write_direct(&path, MIB, &[0; 100]), Errno::INVAL);
    assert_eq!(
        run(&["fincore", "-nbo", "RES", path.to_str().unwrap()]).trim(),
        "0"
    );
    assert_same(
        &read_direct(&path, 1024, 2 * MIB),
        &piece(1024, MIB - 1024),
        "a direct read",
    );
    volume.cycle();
    assert_pattern(&path, 1, MIB);
}

fn a_direct_read_into_the_files_own_holes_shows_no_old_contents(volume: &mut Volume) {
    write_pattern(volume.path("secret"), 1, MIB);
    volume.sync();
    fs::remove_file(volume.path("secret")).unwrap();
    volume.sync();
    let path = volume.path("file");
    write_pattern(&path, 2, 4 * KIB);
    open(&path).set_len(12 * KIB).unwrap();
    volume.cycle();

    // Pinning the buffer for the first page gives the second page blocks, which are read next.
    let mut options = File::options();
    let mut direct = options
        .read(true)
        .custom_flags(OFlags::DIRECT.bits() as i32)
        .open(&path)
        .unwrap();
    let mapping = map(&open(&path), 12 * KIB);
    let buffer = mapping.as_volatile_slice();
    assert_eq!(
        direct
            .read_volatile(&mut buffer.subslice(4096, 8192).unwrap())
            .unwrap(),
        8192
    );
    let mut last = [1; 4096];
    buffer.read_slice(&mut last, 8192).unwrap();
    // Either is right: the read raced with its own write to the second page.
    assert!(last == [0; 4096] || last[..] == pattern::bytes(2, 0, 4 * KIB));
}

fn files_that_grow_side_by_side_get_long_runs(volume: &mut Volume) {
    const BLOCKS: u64 = 600;
    let block = volume.format.block_size();
    let paths = ["a", "b", "c", "d"].map(|name| volume.path(name));
    let files = paths.each_ref().map(open);
    for offset in (0..BLOCKS).map(|index| index * block) {
        for (key, file) in (0..).zip(&files) {
            file.write_all_at(&pattern::bytes(key, offset, block), offset)
                .unwrap();
        }
    }
    for (key, path) in (0..).zip(&paths) {
        assert_pattern(path, key, BLOCKS * block);
        assert!(runs(path) <= 16, "{} runs", runs(path));
    }
}

fn a_store_to_a_hole_of_a_full_volume_is_a_bus_error(volume: &mut Volume) {
    volume.reformat(24 * MIB, &["-m", "0"]);
    let path = volume.path("sparse");
    File::create(&path).unwrap().set_len(MIB).unwrap();
    for name in ["large", "crumbs"] {
        assert_fails(
            fs::write(volume.path(name), vec![1; 24 * MIB as usize]),
            Errno::NOSPC,
        );
    }
    let store = r#"xfs_io -c "mmap 0 1m" -c "mwrite 0 1" "$0"; echo $?"#;
    let status = attempt(&["sh", "-c", store, path.to_str().unwrap()]).stdout;
    assert_eq!(status.trim(), "135", "128 and SIGBUS");

    fs::remove_file(volume.path("large")).unwrap();
    map(&open(&path), MIB)
        .as_volatile_slice()
        .write_slice(b"x", 0)
        .unwrap();
    volume.cycle();
    assert_eq!(fs::read(&path).unwrap()[..2], *b"x\0");
}

fn a_store_gives_storage_to_its_own_folio_only(volume: &mut Volume) {
    let path = volume.path("file");
    let file = open(&path);
    file.set_len(2 * MIB).unwrap();
    // Reading it in order fills the cache with folios of many pages.
    fs::read(&path).unwrap();
    let (mapping, mut expected) = (map(&file, 2 * MIB), vec![0; 2 * MIB as usize]);
    let places = [1500 * KIB, 1508 * KIB];
    for place in places {
        mapping
            .as_volatile_slice()
            .write_slice(b"x", place as usize)
            .unwrap();
        expected[place as usize] = b'x';
    }
    drop((mapping, file));

    volume.cycle();
    let file = open(&path);
    // The kernel chooses the size of the folio, which is aligned, and of 256 KiB at most.
    let start = seek(&file, SeekFrom::Data(0)).unwrap();
    assert!((1280 * KIB..=places[0]).contains(&start), "{start}");
    for place in places {
        assert_eq!(seek(&file, SeekFrom::Data(place)), Ok(place));
    }
    assert_eq!(seek(&file, SeekFrom::Data(1536 * KIB)), Err(Errno::NXIO));
    assert_same(&fs::read(&path).unwrap(), &expected, "the file");
}

fn splice_moves_data_in_and_out(volume: &mut Volume) {
    const LEN: u64 = 300_001;
    let [from, to] = ["from", "to"].map(|name| volume.path(name));
    write_pattern(&from, 1, LEN);
    volume.cycle();
    let (reader, writer) = std::io::pipe().unwrap();
    let (source, target) = (open(&from), open(&to));
    loop {
        let len = splice(&source, None, &writer, None, 20_000, SpliceFlags::empty()).unwrap();
        if len == 0 {
            break;
        }
        assert_eq!(
            splice(&reader, None, &target, None, len, SpliceFlags::empty()),
            Ok(len)
        );
    }
    drop((source, target));
    volume.cycle();
    assert_pattern(&to, 1, LEN);
}

fn a_file_can_be_swapped_to(volume: &mut Volume) {
    let path = volume.path("swap");
    write_pattern(&path, 1, 2 * MIB);
    let name = path.to_str().unwrap();
    run(&["mkswap", name]);
    run(&["swapon", name]);
    assert_fails(open(&path).set_len(0), Errno::TXTBSY);
    run(&["swapoff", name]);
}

//! The indirect region: reading ahead in it, and spilling from it and into it.

use std::fs;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use crate::support::files::{assert_fails, assert_pattern, open, write_pattern};
use crate::support::info::Info;
use crate::support::volume::Volume;
use crate::support::{KIB, MIB, pattern};

cases![
    with_a_tiny_region_a_volume_fills_to_its_last_block,
    with_a_huge_region_a_volume_fills_to_its_last_block,
    files_made_together_have_their_metadata_read_together,
];

/// Fills a new volume with directories that each hold a file with an indirect block.
fn fill(volume: &mut Volume, region: &str) -> Info {
    const LEN: u64 = 52 * KIB;
    volume.reformat(32 * MIB, &["-m", "0", "--region", region]);
    let path = |volume: &Volume, key: u64| volume.path(format!("{key}/file"));
    let add = |key: u64| {
        fs::create_dir(volume.path(key.to_string()))?;
        fs::write(path(volume, key), pattern::bytes(key, 0, LEN))
    };
    let (count, failure) = (0..)
        .map(|key| (key, add(key)))
        .find(|(_, added)| added.is_err())
        .unwrap();
    assert_fails(failure, Errno::NOSPC);
    // The last may have stopped short by a block.
    let _ = open(volume.path("crumbs")).write_all_at(&[1; 8192], 0);
    assert_eq!(volume.free().0, 0);

    volume.check();
    let info = Info::of(volume);
    volume.mount();
    (0..count).for_each(|key| assert_pattern(path(volume, key), key, LEN));
    info
}

fn with_a_tiny_region_a_volume_fills_to_its_last_block(volume: &mut Volume) {
    let info = fill(volume, "1");
    assert!(info.metadata_outside_regions > info.metadata_inside_regions);
}

fn with_a_huge_region_a_volume_fills_to_its_last_block(volume: &mut Volume) {
    let info = fill(volume, "50");
    // The data area holds under half of the files, so the rest lie in the region.
    assert!(info.metadata_inside_regions > 2 * 16 * MIB / (52 * KIB));
}

fn files_made_together_have_their_metadata_read_together(volume: &mut Volume) {
    const FILES: u64 = 128;
    let path = |volume: &Volume, key: u64| volume.path(key.to_string());
    (0..FILES).for_each(|key| write_pattern(path(volume, key), key, 100 * KIB));
    volume.cycle();
    let before = volume.reads();
    for key in 0..FILES {
        // This needs the inode and the indirect block, and no contents.
        let end = rustix::fs::seek(open(path(volume, key)), rustix::fs::SeekFrom::Hole(0));
        assert_eq!(end, Ok(100 * KIB));
    }
    let reads = volume.reads() - before;
    assert!((1..=FILES / 16).contains(&reads), "{reads} reads");
}

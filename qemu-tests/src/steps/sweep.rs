//! A volume with metadata of every kind in several zones, for the host to watch ffsck read.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};

use rext3_bench::guest::Marker;

use crate::support::files::{open, write_pattern};
use crate::support::info::Info;
use crate::support::volume::Volume;
use crate::support::{GIB, KIB, MIB, guest};

const DIRECTORIES: u64 = 24;

pub(super) fn run(mut volume: Volume) {
    // Few inodes, so that the files cannot all be in one zone whatever the allocator prefers.
    volume.reformat(2 * GIB, &["-G", "2", "-N", "1024"]);
    for index in 0..DIRECTORIES {
        let dir = volume.path(format!("{index}/inner"));
        fs::create_dir_all(&dir).unwrap();
        for file in 0..24 {
            write_pattern(dir.join(format!("{file:0>200}")), file, file * 3 * KIB);
        }
        let sparse = open(dir.join("sparse"));
        for offset in [0, MIB, 10 * MIB, 20 * MIB, 5 * GIB] {
            sparse.write_all_at(b"island", offset).unwrap();
        }
        symlink("long".repeat(100), dir.join("link")).unwrap();
    }
    // Age it: leave stale blocks in the regions, then let children land before their parents.
    for index in (0..DIRECTORIES).step_by(3) {
        fs::remove_dir_all(volume.path(index.to_string())).unwrap();
    }
    volume.sync();
    for index in (1..DIRECTORIES).step_by(3) {
        let (dir, far) = (volume.path(format!("{index}/inner")), DIRECTORIES - index);
        open(dir.join("sparse"))
            .write_all_at(b"later", 30 * MIB)
            .unwrap();
        fs::rename(dir, volume.path(format!("{far}/moved"))).unwrap();
    }
    volume.unmount();
    println!("{}", Info::of(&volume).metadata_inside_regions);

    let marker = Marker::open(&guest::disk(1)).unwrap();
    marker.mark().unwrap();
    volume.check();
    marker.mark().unwrap();
}

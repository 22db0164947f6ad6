//! A commit that must first write many small files, for the host to watch.

use rext3_bench::guest::Marker;

use crate::support::files::{fsync, write_pattern};
use crate::support::volume::Volume;
use crate::support::{GIB, KIB, guest};

const FILES: u64 = 200;

pub(super) fn run(mut volume: Volume) {
    volume.reformat(2 * GIB, &[]);
    volume.unmount();
    volume.mount_with("commit=600").unwrap();
    let marker = Marker::open(&guest::disk(1)).unwrap();
    marker.mark().unwrap();
    for file in 0..FILES {
        write_pattern(volume.path(file.to_string()), file, 6 * KIB);
    }
    fsync(&volume.root);
    marker.mark().unwrap();
    println!("{}", FILES * 8 * KIB);
    volume.check();
}

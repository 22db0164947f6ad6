//! Files that are open but have no name when the power is cut.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::files::{assert_pattern, list, open, write_pattern};
use crate::support::volume::Volume;
use crate::support::{GIB, MIB};

/// What was free before the orphans were made. The host cuts the power when this file appears.
const BASELINE: &str = "/share/baseline";

pub(super) fn hold(mut volume: Volume) {
    volume.mount();
    write_pattern(volume.path("kept"), 1, MIB);
    let baseline = volume.free();

    let [unlinked, replaced, removed] =
        ["unlinked", "replaced", "removed"].map(|name| volume.path(name));
    write_pattern(&unlinked, 2, 5 * MIB);
    write_pattern(&replaced, 3, 100);
    fs::create_dir(&removed).unwrap();
    let held = [
        open(&unlinked),
        open(&replaced),
        File::open(&removed).unwrap(),
    ];
    fs::remove_file(&unlinked).unwrap();
    fs::rename(volume.path("kept"), &replaced).unwrap();
    fs::remove_dir(&removed).unwrap();
    held[0]
        .write_all_at(b"grown since, to triple indirection", 5 * GIB)
        .unwrap();
    assert_eq!(volume.free().1, baseline.1 - 3);

    fs::write("/share/baseline.new", format!("{baseline:?}")).unwrap();
    fs::rename("/share/baseline.new", BASELINE).unwrap();
    loop {
        std::thread::park();
    }
}

pub(super) fn verify(mut volume: Volume) {
    volume.mount();
    assert_eq!(
        format!("{:?}", volume.free()),
        fs::read_to_string(BASELINE).unwrap()
    );
    assert_eq!(list(&volume.root), ["lost+found", "replaced"]);
    assert_pattern(volume.path("replaced"), 1, MIB);
    volume.check();
}

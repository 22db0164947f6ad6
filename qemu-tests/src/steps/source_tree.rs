//! A real tree, written by tar and judged by tar.

use std::time::Instant;

use walkdir::WalkDir;

use crate::support::GIB;
use crate::support::info::Info;
use crate::support::programs::run as run_program;
use crate::support::volume::Volume;

const ARCHIVE: &str = "/share/tree.tar";

pub(super) fn run(mut volume: Volume) {
    volume.reformat(8 * GIB, &[]);
    let tree = volume.path("tree");
    std::fs::create_dir(&tree).unwrap();
    let tar = |action| {
        let options = [
            "--numeric-owner",
            "--blocking-factor=512",
            "--file",
            ARCHIVE,
        ];
        run_program(
            &[
                &["tar", action, "--directory", tree.to_str().unwrap()],
                options.as_slice(),
            ]
            .concat(),
        )
    };

    let started = Instant::now();
    tar("--extract");
    volume.unmount();
    let unpacking = started.elapsed();

    volume.mount();
    // This compares contents, size, mode, owner, time and link target, and fails on a difference.
    assert_eq!(tar("--compare"), "");
    let (mut entries, mut directories) = (0, 0);
    for entry in WalkDir::new(&tree).min_depth(1) {
        entries += 1;
        directories += u64::from(entry.unwrap().file_type().is_dir());
    }
    assert_eq!(
        entries,
        tar("--list").lines().count(),
        "the tree and the archive differ in size"
    );
    volume.check();

    let info = Info::of(&volume);
    assert_eq!(info.metadata_outside_regions, 0);
    assert!(
        info.metadata_inside_regions > directories,
        "every directory has a block, and some files too"
    );
    println!(
        "{entries} entries unpacked in {:.0} s and intact; all {} indirect and directory blocks are in regions",
        unpacking.as_secs_f64(),
        info.metadata_inside_regions
    );
}

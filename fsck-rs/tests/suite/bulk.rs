//! The large volumes of the benchmarks, in small.

use std::path::Path;

use ffsck_lab::bulk::{self, Population};
use ffsck_lab::programs::{e2fsck_objection, run};
use ffsck_lab::{check, transcript};
use rext3_device::{Access, Caching, Device};
use tempfile::TempDir;

use crate::kinds;

const POPULATION: Population = Population {
    files: 900,
    directories: 260,
    file_bytes: 49 << 10,
    names_per_file: 2,
};

fn report_on(image: &Path) -> ffsck::Report {
    check(&Device::open(image, Access::ReadOnly, Caching::Buffered).unwrap()).unwrap()
}

#[test]
fn a_population_is_sound_until_its_blocks_are_shared() {
    let folder = TempDir::new().unwrap();
    let [rext3, ext3] = ["rext3", "ext3"].map(|name| folder.path().join(name));
    bulk::build(&rext3, 128 << 20, POPULATION).unwrap();
    let file = std::fs::File::create(&ext3).unwrap();
    file.set_len(128 << 20).unwrap();
    assert_eq!(run("mke2fs", &["-qF", "-t", "ext3"], &ext3).status, 0);
    bulk::populate(&ext3, POPULATION).unwrap();
    for image in [&rext3, &ext3] {
        let report = report_on(image);
        assert_eq!(report.exit_code(), 0, "{}", transcript(&report));
        assert_eq!(report.statistics.used_inodes, 11 + 900 + 260);
    }
    assert_eq!(e2fsck_objection(&ext3), None);
    for image in [&rext3, &ext3] {
        bulk::share_blocks(image, 7).unwrap();
        let found = kinds(&report_on(image));
        let sharers = found.iter().filter(|kind| **kind == "shared-blocks");
        assert_eq!(sharers.count(), 14);
    }
}

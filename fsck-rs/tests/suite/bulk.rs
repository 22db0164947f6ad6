//! The large volumes of the benchmarks, in small.

use std::path::{Path, PathBuf};

use ffsck::{Mode, Observer, Options, Progress, Scan};
use rext3_device::{Access, Caching, Device};
use rext3_lab::bulk::{self, Population};
use rext3_lab::programs::{e2fsck_objection, run};
use rext3_lab::{check, transcript};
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

#[test]
fn an_estimate_counts_the_metadata_that_has_spilled() {
    let folder = TempDir::new().unwrap();
    let image = folder.path().join("image");
    let population = Population {
        files: 4000,
        ..POPULATION
    };
    bulk::build(&image, 256 << 20, population).unwrap();
    let device = Device::open(&image, Access::ReadOnly, Caching::Buffered).unwrap();
    let estimate = ffsck::estimate(&device, &Options::default()).unwrap();
    let read = report_on(&image).statistics.bytes_read;
    // The regions hold 10 MiB, and the files have 16 MiB of indirect blocks.
    assert!(
        read > 16 << 20 && estimate.bytes.abs_diff(read) * 10 < read,
        "{estimate:?}, {read}"
    );
}

/// A rext3 image with 20,000 one-block files, all in the first of its 128 zones.
fn many_files() -> (TempDir, PathBuf) {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let image = folder.path().join("image");
    let population = Population {
        files: 20_000,
        directories: 1000,
        file_bytes: 4096,
        names_per_file: 1,
    };
    bulk::build(&image, 256 << 30, population).unwrap();
    (folder, image)
}

#[test]
fn one_shared_block_costs_little_more_than_a_clean_check() {
    let (_folder, image) = many_files();
    let clean = report_on(&image).statistics;
    bulk::share_blocks(&image, 1).unwrap();
    let report = report_on(&image);
    assert_eq!(kinds(&report)[..2], ["shared-blocks"; 2]);
    let cost = report.statistics;
    assert!(
        cost.bytes_read * 10 < clean.bytes_read * 13,
        "{cost:?} against {clean:?}"
    );
}

#[test]
fn thousands_of_shared_blocks_are_read_in_runs() {
    let (_folder, image) = many_files();
    bulk::share_blocks(&image, 2000).unwrap();
    let cost = report_on(&image).statistics;
    assert!(cost.read_requests < 400, "{cost:?}");
}

#[test]
fn the_forecast_is_the_work_that_a_pass_does() {
    struct Watch(Vec<Progress>);
    impl Observer for Watch {
        fn progress(&mut self, progress: Progress) {
            self.0.push(progress);
        }
    }
    let (_folder, image) = many_files();
    let device = Device::open(&image, Access::ReadOnly, Caching::Buffered).unwrap();
    for scan in [Scan::Sweep, Scan::Tree] {
        let (mut options, mut watch) = (Options::forced(Mode::DryRun), Watch(Vec::new()));
        options.scan = scan;
        ffsck::run(&device, &options, &mut watch).unwrap();
        let (expected, end) = (watch.0[0].total, watch.0.last().unwrap());
        assert_eq!(end.done, end.total);
        assert!(
            end.done.abs_diff(expected) * 100 < expected,
            "{end:?}, {expected}"
        );
        assert!(watch.0.is_sorted_by_key(|progress| progress.done));
    }
}

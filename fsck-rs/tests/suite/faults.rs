//! Disks that fail, volumes that are full, users who give up, and images made to be slow.

use std::sync::atomic::Ordering;

use ffsck::{Error, Mode, Observer, Options, Outcome, Progress, Record, Sharing, Verdict};
use rext3_format::block_map::set_pointer;
use rext3_format::{BlockNr, FileType, InodeNr};
use rext3_lab::patient::Patient;
use rext3_lab::sample::{self, Builder, Format};
use rext3_lab::{check, repair};

use crate::{NOTHING, assert_clean, changed, cure, kinds};

#[test]
fn an_unreadable_sector_costs_only_its_own_inodes() {
    for format in Format::ALL {
        let patient = format.patient();
        let victim = format!("/big/{:0>200}", 31);
        let sector = |path: &String| {
            patient
                .before()
                .inode_place(patient.number(path))
                .unwrap()
                .1
                & !511
        };
        patient.disk.state().bad_sectors.insert(sector(&victim));
        let (report, after) = cure(&patient);
        let lost = changed(&patient, &after);
        assert!(
            lost.contains(&victim) && lost.iter().all(|path| sector(path) == sector(&victim)),
            "{lost:?}"
        );
        let named: Vec<String> = report
            .losses
            .iter()
            .map(|file| file.path.as_ref().unwrap().escape_ascii().to_string())
            .collect();
        assert_eq!(named, lost);
        assert!(patient.disk.state().bad_sectors.is_empty());
    }
}

#[test]
fn an_unreadable_sector_that_held_nothing_loses_nothing_and_names_its_file() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.disk.state().bad_sectors.insert(
            patient
                .before()
                .block_bytes(patient.pointer("/media/song", 12))
                .start
                + 512,
        );
        let (report, after) = cure(&patient);
        assert_eq!(
            (report.findings[0].kind, report.findings[0].path.as_deref()),
            ("unreadable", Some(&b"/media/song"[..]))
        );
        assert_eq!(changed(&patient, &after), NOTHING);
    }
}

#[test]
fn an_unreadable_superblock_is_restored() {
    let patient = Format::Rext3.patient();
    patient.disk.state().bad_sectors.extend([1024, 1536, 4096]);
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn nothing_is_written_over_a_sector_that_reads_after_all() {
    let patient = Format::Rext3.patient();
    patient
        .disk
        .state()
        .bad_sectors
        .insert(patient.before().inode_place(InodeNr::ROOT).unwrap().1 & !511);
    patient.disk.state().heals_after = Some(1);
    assert!(matches!(
        repair(&patient.disk),
        Err(Error::Unreliable { .. })
    ));
    assert!(!patient.disk.was_written());
}

#[test]
fn a_failed_write_or_flush_is_a_failure_wherever_it_comes() {
    let damaged = Format::Rext3.patient();
    damaged.wipe(damaged.pointer("/docs", 0));
    let whole = damaged.disk.clone();
    repair(&whole).unwrap();
    let steps = whole.writes_and_flushes();
    for allowed in 0..steps {
        let disk = damaged.disk.clone();
        disk.state().writes_left = Some(allowed);
        assert!(
            matches!(repair(&disk), Err(error @ Error::Write(_)) if error.exit_code() == 8),
            "step {allowed}"
        );
    }
}

#[test]
fn cancelling_at_any_moment_before_the_commit_writes_nothing() {
    struct Impatient(Options, usize);
    impl Impatient {
        fn tick(&mut self) {
            self.0.cancel.store(self.1 == 0, Ordering::Relaxed);
            self.1 = self.1.saturating_sub(1);
        }
    }
    impl Observer for Impatient {
        fn progress(&mut self, _: Progress) {
            self.tick();
        }
        fn record(&mut self, _: &Record) {
            self.tick();
        }
    }
    let patient = Format::Rext3.patient();
    patient.wipe(patient.pointer("/docs", 0));
    let mut cancelled = 0;
    loop {
        let options = Options::forced(Mode::Yes);
        let Err(error) = ffsck::run(
            &patient.disk,
            &options,
            &mut Impatient(options.clone(), cancelled),
        ) else {
            break;
        };
        assert_eq!((error.exit_code(), patient.disk.was_written()), (32, false));
        cancelled += 1;
    }
    assert!(cancelled > 10);
    assert_clean(&patient.disk);
}

/// Two files share an indirect block's worth of data, and there is not one free block.
fn full_with_sharing(format: Format) -> Patient {
    let patient = format.patient();
    Builder::edit(&patient.disk, 0, |builder| {
        builder.write("/victim", [0]);
        builder.write("/filler", 0..100_000);
        (0..3).for_each(|index| builder.write(&format!("/crumb{index}"), 0..12));
    });
    let patient = Patient::new(patient.disk);
    (1..4).for_each(|slot| {
        patient.set_pointer("/victim", slot, patient.pointer("/media/song", slot))
    });
    patient.edit_inode("/docs/notes", |inode| inode.set_links_count(9));
    patient
}

#[test]
fn a_full_volume_is_repaired_as_far_as_it_can_be() {
    let patient = full_with_sharing(Format::Ext3);
    let report = repair(&patient.disk).unwrap();
    let outcome = |kind| {
        report
            .findings
            .iter()
            .rfind(|record| record.kind == kind)
            .unwrap()
            .outcome
    };
    assert_eq!(
        (report.exit_code(), outcome("wrong-link-count")),
        (4, Outcome::Repaired)
    );
    assert!(
        report
            .findings
            .iter()
            .any(|record| (record.kind, record.outcome) == ("shared-blocks", Outcome::NoRoom))
    );
    assert!(rext3_lab::transcript(&report).contains("the volume is full"));
    assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);

    let mut options = Options::forced(Mode::Yes);
    options.sharing = Sharing::Delete;
    assert_eq!(
        ffsck::run(&patient.disk, &options, &mut ())
            .unwrap()
            .verdict,
        Verdict::Repaired
    );
    assert_eq!(
        changed(&patient, &patient.now().inventory()),
        ["/media/song", "/victim"]
    );
}

#[test]
fn a_full_volume_without_a_journal_is_repaired_without_a_log_and_says_so() {
    let patient = full_with_sharing(Format::Ext2);
    (1..4).for_each(|slot| patient.set_pointer("/victim", slot, BlockNr::NONE));
    let (report, _) = cure(&patient);
    assert!(
        report
            .notes
            .iter()
            .any(|note| note.contains("no room for a log"))
    );
}

#[test]
fn blocks_that_point_to_themselves_take_no_time() {
    let patient = Format::Ext2.patient();
    let block = patient.pointer("/media/film", 14);
    patient.edit_block(block, |bytes| {
        (0..1024).for_each(|slot| set_pointer(bytes, slot, block))
    });
    for index in 0..60 {
        patient.set_pointer(&format!("/big/{index:0>200}"), 14, block);
    }
    patient.set_pointer("/wide", 14, block);
    assert_eq!(kinds(&repair(&patient.disk).unwrap())[0], "shared-blocks");
    assert_eq!(
        patient.now().facts(patient.number("/media/song")).as_ref(),
        patient.files.get(&b"/media/song"[..])
    );
}

#[test]
fn naming_the_claimants_of_a_block_reads_only_their_spans_again() {
    let options = mkfs_rext3::Options {
        blocks_per_group: Some(2048),
        groups_per_zone: 1,
        // So few that the files spread over all the groups.
        inodes: mkfs_rext3::Inodes::AtLeast(1400),
        ..Default::default()
    };
    let disk = sample::rext3(256, &options);
    Builder::edit(&disk, 0, |builder| {
        for directory in 0..64 {
            builder.create(&format!("/{directory}"), FileType::Directory);
            (0..20).for_each(|file| builder.write(&format!("/{directory}/{file}"), [0, 12]));
        }
    });
    let patient = Patient::new(disk);
    let clean = check(&patient.disk).unwrap().statistics.bytes_read;
    patient.set_pointer("/3/0", 0, patient.pointer("/40/0", 0));
    // Preening declines the repair, so all that it reads beyond one pass goes to naming the files.
    let report = ffsck::run(&patient.disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
    let paths: Vec<_> = report
        .findings
        .iter()
        .filter(|record| record.kind == "shared-blocks")
        .map(|record| record.path.as_deref().unwrap())
        .collect();
    assert!(paths.len() == 2 && paths.contains(&&b"/3/0"[..]) && paths.contains(&&b"/40/0"[..]));
    assert!(
        report.statistics.bytes_read < clean * 13 / 10,
        "{} after {clean}",
        report.statistics.bytes_read
    );
}

//! A repair that is cut off at any write, and then run again, ends as an uninterrupted one does.

use ffsck::{Error, Verdict};
use rext3_format::journal::INCOMPAT_CHECKSUM_V3;
use rext3_format::{BlockNr, InodeNr, State, Superblock};
use rext3_lab::campaign::Case;
use rext3_lab::crash::{at_every_write, batches};
use rext3_lab::disk::Disk;
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::reader::inventory;
use rext3_lab::sample::Format;
use rext3_lab::{check, repair, transcript};

use crate::orphans::with_orphans;
use crate::{assert_clean, kinds};

/// Returns how many crash states it tried.
fn assert_survives_every_cut(damaged: &Disk, context: &str) -> usize {
    let whole = damaged.clone();
    let report = repair(&whole).unwrap();
    let expected = inventory(&whole);
    at_every_write(damaged, &whole, |disk, cut| {
        let again = repair(&disk).unwrap();
        let context = format!(
            "{context}: {cut}\n{}then\n{}",
            transcript(&report),
            transcript(&again)
        );
        assert!(inventory(&disk) == expected, "{context}");
        assert_eq!(check(&disk).unwrap().verdict, Verdict::Clean, "{context}");
    })
}

/// Damage whose repair copies, allocates, rewrites directories and destroys its own evidence.
fn wreck(patient: &Patient) {
    patient.edit_inode("/docs/old", |inode| inode.0.fill(0));
    patient.wipe(patient.pointer("/src/d2", 0));
    patient.wipe(patient.pointer("/media/film", 13));
    patient.set_pointer("/src/d5/f5", 12, patient.pointer("/docs/report", 12));
    patient.set_pointer("/src/d6/f5", 2, patient.pointer("/docs/report", 2));
    patient.edit_block(patient.pointer("/big", 1), |bytes| bytes[4] = 3);
}

#[test]
fn a_repair_of_many_faults_survives_every_cut() {
    for format in Format::ALL {
        let patient = format.patient();
        wreck(&patient);
        let states = assert_survives_every_cut(&patient.disk, &format!("{format:?}"));
        println!("{format:?}: {states} states");
        assert!(states > 40);
    }
}

#[test]
fn a_repair_from_a_backup_superblock_survives_every_cut() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.wipe(patient.pointer("/src/d2", 0));
        (0..3).for_each(|block| patient.wipe(BlockNr(block)));
        println!(
            "{format:?}: {} states",
            assert_survives_every_cut(&patient.disk, &format!("{format:?}"))
        );
    }
}

#[test]
fn replay_and_orphan_release_survive_every_cut() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = with_orphans(format);
        let blocks = [
            patient.pointer("/src/d1", 0),
            patient.pointer("/docs/report", 12),
        ];
        let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 2);
        for block in blocks {
            log.write(&[(block, &patient.before().block(block).unwrap())]);
            log.commit();
            patient.wipe(block);
        }
        println!(
            "{format:?}: {} states",
            assert_survives_every_cut(&patient.disk, &format!("{format:?}"))
        );
    }
}

#[test]
fn repairs_of_seeded_damage_survive_every_cut() {
    let seeds = std::env::var("CUT_OFF_SEEDS").map_or(8, |count| count.parse().unwrap());
    let cases = (0..seeds)
        .map(Case::new)
        .filter(|case| check(&case.patient.disk).is_ok());
    println!(
        "{} states",
        cases
            .map(|case| assert_survives_every_cut(&case.patient.disk, &case.description))
            .sum::<usize>()
    );
}

/// A volume whose repair was cut off just after its commit point.
pub(crate) fn past_commit_point(format: Format) -> Patient {
    let patient = format.patient();
    patient.edit_inode("/docs/notes", |inode| inode.set_links_count(9));
    let whole = patient.disk.clone();
    repair(&whole).unwrap();
    batches(&whole)[..2]
        .iter()
        .flatten()
        .for_each(|(offset, bytes)| patient.disk.poke(*offset, bytes));
    patient
}

#[test]
fn a_log_is_void_once_the_volume_has_been_mounted() {
    let patient = past_commit_point(Format::Rext3);
    assert_eq!(
        kinds(&check(&patient.disk).unwrap()),
        ["repair-interrupted"]
    );
    patient.edit_superblock(|superblock| {
        assert!(superblock.state().contains(State::ERRORS));
        superblock.set_mount_count(superblock.mount_count() + 1);
    });
    assert_eq!(kinds(&repair(&patient.disk).unwrap()), ["wrong-link-count"]);
    assert_clean(&patient.disk);
}

#[test]
fn a_damaged_log_is_not_applied() {
    let patient = past_commit_point(Format::Rext3);
    patient.edit_block(
        patient.before().inode(InodeNr::JOURNAL).unwrap().pointers()[1],
        |bytes| bytes[100] ^= 0xff,
    );
    assert_eq!(kinds(&repair(&patient.disk).unwrap()), ["wrong-link-count"]);
}

#[test]
fn the_log_of_a_later_format_is_left_for_a_later_ffsck() {
    let edits: [fn(&mut Superblock<Vec<u8>>); 2] = [
        |superblock| superblock.set_rext3_incompat(0x100),
        |superblock| superblock.set_format_version(2),
    ];
    for edit in edits {
        let patient = past_commit_point(Format::Rext3);
        patient.edit_superblock(edit);
        let result = repair(&patient.disk);
        assert!(matches!(result, Err(Error::Unsupported(_))), "{result:?}");
        assert!(!patient.disk.was_written());
    }
}

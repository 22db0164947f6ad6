//! Preening and questions: what is repaired, and what waits.

use ffsck::{Answer, Mode, Observer, Options, Outcome, Record, Report, Verdict};
use rext3_format::{BlockNr, InodeNr, State, Superblock, SuperblockTime};
use rext3_lab::patient::Patient;
use rext3_lab::sample::Format;

use crate::{assert_clean, cure, preen};

#[test]
fn preening_reconnects_a_file_and_mends_the_counts() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.edit_entry("/media/song", |entry| entry.set_inode(InodeNr::NONE));
        patient.edit_inode("/docs", |inode| inode.set_links_count(2));
        patient.mark(patient.pointer("/docs/report", 0), false);
        assert_eq!(preen(&patient).exit_code(), 1);
        assert_clean(&patient.disk);
        let home = if format == Format::Rext3 {
            "media"
        } else {
            "lost+found"
        };
        let path = format!("/{home}/#{}", patient.number("/media/song"));
        assert_eq!(
            patient.now().inventory()[path.as_bytes()],
            patient.files[&b"/media/song"[..]]
        );
    }
}

#[test]
fn preening_leaves_what_loses_data_and_whatever_follows_from_it() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.edit_inode("/docs/old", |inode| {
            fastrand::Rng::with_seed(1).fill(&mut inode.0)
        });
        patient.edit_inode("/media/song", |inode| {
            inode.set_i_blocks(patient.geometry.flavour(), 1)
        });
        let direct = patient.clone();

        let report = preen(&patient);
        let repaired: Vec<_> = report
            .findings
            .iter()
            .filter(|record| record.outcome == Outcome::Repaired)
            .map(|record| record.kind)
            .collect();
        assert_eq!(
            (report.exit_code(), repaired),
            (4, vec!["wrong-block-count"]),
            "{}",
            rext3_lab::transcript(&report)
        );
        patient.edit_superblock(|superblock| assert!(superblock.state().contains(State::ERRORS)));

        // So a later repair saves as much as if there had been no preening.
        let later = patient.clone();
        assert_eq!(cure(&later).1, cure(&direct).1);
    }
}

#[test]
fn preening_leaves_a_damaged_bitmap_that_hides_a_lost_directory() {
    let mut patient = Format::Rext3.patient();
    patient.edit_inode("/docs", |inode| inode.0.fill(0));
    patient.reseals = false;
    let group = patient.geometry.group_of(patient.pointer("/docs", 0));
    patient.edit_bitmap(group.0, true, |bytes| bytes.fill(0));
    let direct = patient.clone();
    assert_eq!(preen(&patient).exit_code(), 4);
    let after = cure(&patient.clone()).1;
    assert!(after.contains_key(&b"/docs/report"[..]));
    assert!(after.keys().eq(cure(&direct).1.keys()));
}

#[test]
fn an_inode_that_may_be_wrong_anywhere_needs_consent_and_gains_nothing() {
    let mut patient = Format::Rext3.patient();
    patient.reseals = false;
    let free = BlockNr(1500);
    patient.set_pointer("/docs/report", 1, free);
    patient.edit_inode("/docs/report", |inode| {
        inode.set_mode(rext3_format::Mode(0o104_755))
    });
    let now = |patient: &Patient| patient.now().inode(patient.number("/docs/report")).unwrap();
    let damaged = now(&patient);
    assert_eq!(preen(&patient).exit_code(), 4);
    assert_eq!(now(&patient).0, damaged.0);

    let later = patient.clone();
    cure(&later);
    assert_eq!(now(&later).mode().0, 0o100_755);
    assert_eq!(
        now(&later).pointers()[..2],
        [patient.pointer("/docs/report", 0), BlockNr::NONE]
    );
}

/// Wipes the primary, and replaces the first backup with that of a volume that was made later.
fn with_foreign_backup(format: Format) -> Patient {
    let (patient, other) = (format.patient(), Patient::new(format.empty()));
    let place = other
        .geometry
        .byte_offset(other.geometry.backup_superblocks().next().unwrap());
    let mut backup = Superblock(other.disk.peek(place, Superblock::SIZE));
    backup.set_time(SuperblockTime::Created, 4_000_000_000);
    backup.csum_set(rext3_device::crc32c);
    patient.disk.poke(place, &backup.0);
    patient.disk.poke(1024, &[0; 1024]);
    patient
}

#[test]
fn the_backup_whose_seed_fits_is_taken_and_not_the_newest() {
    let patient = with_foreign_backup(Format::Rext3);
    assert_eq!(preen(&patient).exit_code(), 1);
    assert_eq!(patient.now().inventory(), *patient.files);
}

#[test]
fn a_backup_that_nothing_ties_to_the_volume_needs_consent() {
    let patient = with_foreign_backup(Format::Ext3);
    assert_eq!(
        (preen(&patient).exit_code(), patient.disk.was_written()),
        (4, false)
    );
}

struct Scripted(Vec<Answer>, Vec<&'static str>);

impl Observer for Scripted {
    fn ask(&mut self, record: &Record) -> Answer {
        self.1.push(record.kind);
        self.0.remove(0)
    }
}

fn ask(patient: &Patient, answers: &[Answer]) -> (Report, Vec<&'static str>) {
    let mut user = Scripted(answers.to_vec(), Vec::new());
    (
        ffsck::run(&patient.disk, &Options::forced(Mode::Ask), &mut user).unwrap(),
        user.1,
    )
}

fn with_three_faults() -> Patient {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/media/song", |inode| inode.set_dtime(1_700_000_000));
    patient.edit_inode("/docs/report", |inode| inode.set_links_count(5));
    patient.edit_inode("/docs/notes", |inode| inode.set_links_count(5));
    patient
}

#[test]
fn each_fault_is_asked_about_once_and_a_no_leaves_only_that_one() {
    let patient = with_three_faults();
    let (report, asked) = ask(&patient, &[Answer::No, Answer::Yes, Answer::Yes]);
    assert_eq!(
        (report.exit_code(), asked),
        (
            4,
            vec!["inode-field", "wrong-link-count", "wrong-link-count"]
        )
    );
    assert_eq!(
        crate::kinds(&rext3_lab::check(&patient.disk).unwrap()),
        ["inode-field"]
    );
}

#[test]
fn yes_to_all_ends_the_questions() {
    let patient = with_three_faults();
    let (report, asked) = ask(&patient, &[Answer::All]);
    assert_eq!(
        (report.verdict, asked.len(), report.findings.len()),
        (Verdict::Repaired, 1, 3)
    );
}

#[test]
fn refusing_a_backup_superblock_ends_the_run_and_changes_nothing() {
    let patient = Format::Rext3.patient();
    patient.disk.poke(1024, &[0; 1024]);
    assert_eq!(
        (
            ask(&patient, &[Answer::No]).0.exit_code(),
            patient.disk.was_written()
        ),
        (4, false)
    );
}

#[test]
fn a_superblock_that_merely_sees_fewer_faults_is_not_preferred() {
    let patient = Patient::new(rext3_lab::programs::mke2fs(1, &["-t", "ext2", "-I", "128"]));
    rext3_lab::sample::Builder::edit(&patient.disk, 0, |builder| {
        (0..40).for_each(|file| builder.write(&format!("/{file}"), [0]))
    });
    let patient = Patient::new(patient.disk);
    (0..40).for_each(|file| {
        patient.edit_inode(&format!("/{file}"), |inode| inode.set_dtime(1_700_000_000))
    });
    assert_eq!(cure(&patient).1, *patient.files);
}

#[test]
fn a_volume_with_no_backup_superblock_is_mended_by_deduction() {
    let sound = Patient::new(rext3_lab::programs::mke2fs(4, &["-t", "ext3", "-I", "256"]));
    type Edit = fn(&mut rext3_format::Superblock<Vec<u8>>);
    let edits: [Edit; 7] = [
        |superblock| superblock.set_magic(0),
        |superblock| superblock.set_inode_size(77),
        |superblock| superblock.set_inode_size(128),
        |superblock| superblock.set_inode_count(5000),
        |superblock| superblock.set_inodes_per_group(16),
        |superblock| superblock.set_block_count(0),
        |superblock| superblock.set_first_inode(InodeNr(12)),
    ];
    for (index, edit) in edits.into_iter().enumerate() {
        let patient = sound.clone();
        patient.edit_superblock(edit);
        let (report, after) = cure(&patient);
        assert_eq!(
            (crate::kinds(&report), &after),
            (vec!["superblock-damaged"], &*patient.files),
            "edit {index}"
        );
    }
}

#[test]
fn a_file_that_holds_a_directory_block_stays_a_file() {
    let patient = Format::Ext2.patient();
    patient.edit_block(patient.pointer("/media/song", 0), |bytes| {
        bytes.copy_from_slice(&patient.before().block(patient.pointer("/docs", 0)).unwrap());
        rext3_format::dir::dirent_mut(bytes, 0).set_inode(patient.number("/media/song"));
    });
    patient.edit_inode("/media/song", |inode| inode.set_i_size(4096));
    assert_eq!(crate::kinds(&cure(&patient).0), ["wrong-size"]);
}

//! A small repair is checked without another pass, and one that is not small never is.

use ffsck::{Mode, Options, Scan};
use rext3_lab::patient::Patient;
use rext3_lab::sample::Format;
use rext3_lab::transcript;

use crate::cure;

/// Repairs the volume, and returns the number of passes. The tree scan, which makes a pass after
/// every stage, must come to the same findings.
#[track_caller]
fn passes(patient: &Patient) -> u32 {
    let mut options = Options::forced(Mode::Yes);
    options.scan = Scan::Tree;
    let reference = ffsck::run(&patient.disk.clone(), &options, &mut ()).unwrap();
    let (report, _) = cure(patient);
    assert_eq!(transcript(&report), transcript(&reference));
    assert!(reference.statistics.passes > 1);
    report.statistics.passes
}

#[test]
fn counts_and_bitmaps_take_one_pass() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.edit_inode("/docs", |inode| inode.set_links_count(300));
        patient.edit_inode("/docs/notes", |inode| inode.set_links_count(1));
        patient.mark(patient.pointer("/media/song", 3), false);
        assert_eq!(passes(&patient), 1, "{format:?}");
    }
}

#[test]
fn blocks_shared_between_regular_files_take_one_pass() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.set_pointer("/docs/notes", 1, patient.pointer("/media/song", 5));
        patient.set_pointer("/docs/readme", 0, patient.pointer("/media/song", 5));
        patient.set_pointer("/docs/old/a", 0, patient.pointer("/media/film", 12));
        assert_eq!(passes(&patient), 1, "{format:?}");
    }
}

#[test]
fn a_repaired_map_takes_one_pass() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.set_pointer("/media/film", 2, rext3_format::BlockNr(u64::from(u32::MAX)));
        patient.edit_inode("/media/song", |inode| inode.set_i_size(1));
        assert_eq!(passes(&patient), 1, "{format:?}");
    }
}

#[test]
fn whatever_touches_a_directory_takes_another_pass() {
    let damages: [fn(&Patient); 3] = [
        |patient| patient.edit_entry("/docs/report", |entry| entry.set_name(b"re/ort")),
        |patient| patient.set_pointer("/docs/notes", 1, patient.pointer("/media", 0)),
        |patient| patient.edit_inode("/media", |inode| inode.set_i_size(1)),
    ];
    for format in Format::ALL {
        for (index, damage) in damages.into_iter().enumerate() {
            let patient = format.patient();
            damage(&patient);
            assert!(passes(&patient) > 1, "{format:?}, damage {index}");
        }
    }
}

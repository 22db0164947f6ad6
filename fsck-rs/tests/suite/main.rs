//! ffsck's tests, in one program so that the sample volumes are built once.

mod backups;
mod bad_sectors;
mod bulk;
mod command;
mod cut_off;
mod e2fsck_options;
mod ext4;
mod ext4_crashes;
mod ext4_keeping;
mod ext4_names;
mod extent;
mod faults;
mod fixtures;
mod flaky;
mod healthy;
mod journal;
mod orphans;
mod policy;
mod preen;
mod reused;
mod revision;
mod seeded;
mod table_two;
mod tags;
mod transcripts;

use ffsck::{Mode, Options, Report};
use rext3_format::Flavour;
use rext3_lab::patient::Patient;
use rext3_lab::programs::e2fsck_objection_to;
use rext3_lab::reader::{Inventory, inventory};
use rext3_lab::{assert_clean, check, repair, transcript};

fn kinds(report: &Report) -> Vec<&'static str> {
    report.findings.iter().map(|record| record.kind).collect()
}

/// `ffsck -fp`.
fn preen(patient: &Patient) -> Report {
    ffsck::run(&patient.disk, &Options::forced(Mode::Preen), &mut ()).unwrap()
}

/// Asserts that -n finds faults and writes nothing, and that one -y leaves a volume that is clean,
/// for e2fsck too if it is plain.
#[track_caller]
fn cure(patient: &Patient) -> (Report, Inventory) {
    patient.disk.state().requests.clear();
    let dry = check(&patient.disk).unwrap();
    assert_eq!(dry.exit_code(), 4, "{}", transcript(&dry));
    assert!(!patient.disk.was_written());
    let report = repair(&patient.disk).unwrap();
    assert_eq!(
        (report.exit_code(), kinds(&report)),
        (1, kinds(&dry)),
        "{}",
        transcript(&report)
    );
    assert_clean(&patient.disk);
    if patient.geometry.flavour() == Flavour::Plain {
        assert_eq!(
            e2fsck_objection_to(&patient.disk),
            None,
            "{}",
            transcript(&report)
        );
    }
    (report, inventory(&patient.disk))
}

/// The paths whose files are not as they were in the sample, in order.
fn changed(patient: &Patient, after: &Inventory) -> Vec<String> {
    let paths = patient
        .files
        .iter()
        .filter(|(path, facts)| after.get(*path) != Some(facts));
    paths
        .map(|(path, _)| path.escape_ascii().to_string())
        .collect()
}

const NOTHING: [&str; 0] = [];

//! What ffsck's tests, fuzz targets and `cargo xtask` commands share: sample volumes, a reader that
//! owes nothing to the checker, ways to damage a volume, and disks that misbehave.

#![forbid(unsafe_code)]
#![allow(missing_docs, reason = "this is test equipment, and is not published")]

pub mod bulk;
pub mod campaign;
pub mod corpus;
pub mod crash;
pub mod damage;
pub mod differential;
pub mod disk;
pub mod ext4;
pub mod fuzz;
pub mod image;
pub mod journal;
pub mod listing;
pub mod patient;
pub mod peers;
pub mod programs;
pub mod reader;
pub mod recovery;
pub mod sample;

use ffsck::{Error, Mode, Options, Report, Verdict};
use rext3_device::BlockIo;

/// `ffsck -fn`.
pub fn check(disk: &dyn BlockIo) -> Result<Report, Error> {
    ffsck::run(disk, &Options::forced(Mode::DryRun), &mut ())
}

/// `ffsck -fy`.
pub fn repair(disk: &dyn BlockIo) -> Result<Report, Error> {
    ffsck::run(disk, &Options::forced(Mode::Yes), &mut ())
}

/// Panics unless `ffsck -fn` finds nothing.
#[track_caller]
pub fn assert_clean(disk: &dyn BlockIo) {
    let report = check(disk).unwrap();
    assert_eq!(report.verdict, Verdict::Clean, "{}", transcript(&report));
}

/// What the command would print for `report`.
pub fn transcript(report: &Report) -> String {
    let mut transcript = ffsck::Transcript::new(false);
    let notes = report.notes.iter().map(|note| format!("volume: {note}\n"));
    let text: String = notes
        .chain(
            report
                .findings
                .iter()
                .filter_map(|record| transcript.finding(record)),
        )
        .collect();
    text + &transcript.summary("volume", report)
}

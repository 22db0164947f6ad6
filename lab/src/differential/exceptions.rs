//! The faults that are not held against ffsck.
//!
//! A row belongs here only if e2fsck is wrong, or if nothing on the volume could tell a checker
//! more. A fault that ffsck could avoid is fixed in ffsck.

use ffsck::Error;

use super::case::Structure;
use super::judge::{Fault, Trial};
use crate::listing::Item;

pub struct Exception {
    pub name: &'static str,
    pub reason: &'static str,
    faults: &'static [Fault],
    applies: fn(&Trial) -> bool,
}

/// The exception that excuses `fault`, if there is one.
pub fn find(trial: &Trial, fault: Fault) -> Option<&'static Exception> {
    let mut rows = EXCEPTIONS.iter();
    rows.find(|row| row.faults.contains(&fault) && (row.applies)(trial))
}

pub const EXCEPTIONS: &[Exception] = &[
    Exception {
        name: "stale-totals",
        reason: "the superblock's free counts are only a summary, which Linux lets go stale. \
                 e2fsck mentions them and exits with 0. ffsck corrects them, and calls that clean",
        faults: &[Fault::MissesDamage],
        applies: |trial| {
            let totals = ["Free blocks count wrong (", "Free inodes count wrong ("];
            is_only_about(&trial.objection_before, &totals) && trial.objection_after.is_empty()
        },
    },
    Exception {
        name: "future-time",
        reason: "e2fsck objects to a valid time that lies in the future. \
                 Nothing tells a wrong time from a wrong clock",
        faults: &[Fault::MissesDamage, Fault::E2fsckObjects],
        applies: |trial| {
            let times = ["is in the future", "are likely pre-1970"];
            is_only_about(&trial.objection_before, &times)
                && is_only_about(&trial.objection_after, &times)
        },
    },
    Exception {
        name: "new-feature",
        reason: "a feature flag that ffsck does not support has been set. A newer driver may set \
                 one in the primary superblock alone, so ffsck names it and writes nothing. \
                 This holds only where e2fsck cannot show the flag to be wrong either",
        faults: &[Fault::Refuses],
        applies: |trial| {
            let is_feature = FEATURE_FIELDS.contains(&trial.case.field.name);
            matches!(trial.result, Err(Error::Unsupported(_)))
                && (is_feature && trial.case.bits_set > 0 && !trial.has_written)
                && match trial.e2fsck {
                    Some(repair) => !repair.has_old_features,
                    None => trial.case.has_right_checksum,
                }
        },
    },
    Exception {
        name: "short-device",
        reason: "the volume now seems larger than its device, as it does when a partition or a \
                 copy is cut short. Shrinking it would then destroy files, so ffsck writes \
                 nothing. This holds only where e2fsck gives up too",
        faults: &[Fault::Refuses],
        applies: |trial| {
            matches!(trial.result, Err(Error::DeviceTooSmall { .. }))
                && (trial.case.field.name == "s_blocks_count_lo" && !trial.has_written)
                && match trial.e2fsck {
                    Some(repair) => !repair.has_finished,
                    None => trial.case.has_right_checksum,
                }
        },
    },
    Exception {
        name: "only-copy",
        reason: "on rext3, several bits were overwritten in the only copy of a file's size, data \
                 pointer, short target or device number. A checksum can locate only one wrong \
                 bit. No other file may be lost",
        faults: &[Fault::LosesFiles],
        applies: |trial| {
            let (case, field) = (&trial.case, trial.case.field.name);
            let Structure::Inode {
                path: Some(path), ..
            } = case.structure
            else {
                return false;
            };
            (case.field.is_direct_pointer() || field.starts_with("i_size"))
                && case.bits_set + case.bits_cleared > 1
                && trial.lost == [Item::File(path.into())]
        },
    },
];

const FEATURE_FIELDS: [&str; 7] = [
    "s_feature_compat",
    "s_feature_incompat",
    "s_feature_ro_compat",
    "rext3_format_version",
    "rext3_compat",
    "rext3_incompat",
    "rext3_ro_compat",
];

fn is_only_about(complaints: &[String], subjects: &[&str]) -> bool {
    let is_about = |complaint: &String| subjects.iter().any(|it| complaint.contains(it));
    complaints.iter().all(is_about)
}

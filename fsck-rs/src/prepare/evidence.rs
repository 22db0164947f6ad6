//! Weighs a superblock by how much of the volume bears it out.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rext3_format::InodeNr;

use super::superblock::Choice;
use super::{Depth, settle_quietly};
use crate::bitset::EVERYWHERE;
use crate::diagnose::Diagnosis;
use crate::disk::Overlay;
use crate::edit::Editor;
use crate::finding::{Finding, Stage};
use crate::sweep::Pass;
use crate::{Error, Options};

/// The files that a superblock brings to light. Greater is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Files {
    /// Those that a path from the root leads to. What is left of another volume is not among them.
    pub(super) connected: u64,
    /// Those of them that have no fault of their own.
    sound: u64,
    /// Only if there is no root to start from: those that have a name at all.
    pub(super) adrift: u64,
}

/// How well a superblock describes the volume. Greater is better.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fit {
    pub(super) files: Files,
    faults: Reverse<usize>,
    /// Whether some pointer leads out of the volume.
    pub(super) has_wild_pointers: Reverse<bool>,
}

/// Checks the whole volume as `choice` describes it, and changes nothing.
pub(super) fn fit(disk: &Overlay, choice: &Choice, options: &Options) -> Result<Fit, Error> {
    let (scratch, cancel) = (Overlay::new(disk.media, disk.below), &*options.cancel);
    let mut volume = Editor::new(&scratch, choice.superblock.clone(), choice.geometry);
    let mut faults = settle_quietly(&mut volume, Depth::Thorough);
    let survey = Pass {
        volume: &volume,
        cancel,
        progress: &mut |_| {},
    }
    .survey(options.scan)?;
    // Features that only the primary has are no fault of a backup's.
    let findings = survey
        .findings
        .iter()
        .filter(|finding| !matches!(finding, Finding::FeatureMissing(_)));
    let faulty: BTreeSet<InodeNr> = findings.clone().filter_map(Finding::subject).collect();
    let has_wild_pointers = findings.clone().any(|finding| {
        matches!(
            finding,
            Finding::BadPointers { .. } | Finding::BadAttributeBlock { .. }
        )
    });
    faults += findings.count()
        + survey.unsettled.len()
        + survey.odd_directories.len()
        + survey.untyped.len();

    let mut case = Diagnosis::new(survey);
    for stage in [Stage::SystemFiles, Stage::Structure, Stage::Counts] {
        faults += case.findings(&volume, stage, cancel)?.len();
    }
    let (files, survey) = (case.connected_files(&volume), &case.survey);
    let connected = files.count(EVERYWHERE);
    let unsound = faulty
        .iter()
        .filter(|inode| files.contains(inode.0.wrapping_sub(1).into()));
    let is_named = |inode: &InodeNr| {
        let cell = survey.inodes.get(*inode);
        cell.is_named() && !cell.is_misnamed()
    };
    let named = || survey.inodes_in_use().filter(is_named).count() as u64;
    Ok(Fit {
        files: Files {
            connected,
            sound: connected - unsound.count() as u64,
            adrift: if connected == 0 { named() } else { 0 },
        },
        faults: Reverse(faults),
        has_wild_pointers: Reverse(has_wild_pointers),
    })
}

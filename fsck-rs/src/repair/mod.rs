//! Makes the repairs that policy agreed to, in the overlay.
//!
//! A repair mends its own object and keeps no accounts: the check that follows finds the link
//! counts and bitmaps that it has left behind.

mod chores;
mod counts;
mod directory;
mod fast_commit;
mod file;
mod inode;
mod namespace;
mod packing;
mod quota;
mod rehearsal;
mod sharing;
mod space;
mod symlink;
mod system;
mod xattr;

pub(crate) use chores::{Chore, do_chore};
pub(crate) use fast_commit::{apply_fast_commits, touched_by_fast_commits};
pub(crate) use rehearsal::rehearse;

use std::collections::{BTreeMap, HashSet};

use rext3_format::InodeNr;

use self::space::Space;
use crate::Sharing;
use crate::bitset::BitSet;
use crate::diagnose::Diagnosis;
use crate::edit::Editor;
use crate::finding::{Finding, Stage};

/// A repair needs blocks or inodes that the volume does not have.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NoRoom;

/// What came of a stage's repairs.
#[derive(Debug, Default)]
pub(crate) struct Results {
    pub(crate) failed: HashSet<Finding>,
    pub(crate) deleted: HashSet<InodeNr>,
}

struct Repairer<'a, 'v> {
    volume: &'a mut Editor<'v>,
    case: &'a Diagnosis,
    space: Space<'a>,
    results: Results,
}

/// Repairs `findings`, which are all of `stage`. `ever_used` has every block that any check of this
/// run has seen a use for.
pub(crate) fn apply(
    volume: &mut Editor,
    case: &Diagnosis,
    stage: Stage,
    findings: &[Finding],
    ever_used: &BitSet,
    sharing: Sharing,
) -> Results {
    let mut repairer = Repairer::new(volume, case, ever_used);
    match stage {
        Stage::Preparation => {}
        Stage::Reach | Stage::Inodes => findings
            .iter()
            .for_each(|finding| repairer.fix_in_place(finding)),
        Stage::TaggedMaps | Stage::PlainMaps => repairer.by_subject(findings, Repairer::fix_file),
        Stage::Sharing => repairer.unshare(findings, sharing),
        Stage::SystemFiles => repairer.each(findings, Repairer::fix_system_file),
        Stage::Structure | Stage::Entries | Stage::DirectoryLinks => {
            repairer.by_subject(findings, Repairer::fix_directory)
        }
        Stage::Root | Stage::LostFound => repairer.each(findings, Repairer::make_missing_directory),
        Stage::Attachment => repairer.attach(findings),
        Stage::Quota => repairer.each(findings, Repairer::fix_quota),
        Stage::Counts => repairer.fix_counts(findings),
        Stage::Backups => repairer.each(findings, Repairer::fix_system_file),
    }
    repairer.results
}

impl<'a, 'v> Repairer<'a, 'v> {
    fn new(volume: &'a mut Editor<'v>, case: &'a Diagnosis, ever_used: &'a BitSet) -> Self {
        Self {
            space: Space::new(volume, case, ever_used),
            volume,
            case,
            results: Results::default(),
        }
    }

    fn each(&mut self, findings: &[Finding], fix: fn(&mut Self, &Finding) -> Result<(), NoRoom>) {
        for finding in findings {
            if self.attempt(|repairer| fix(repairer, finding)).is_err() {
                self.results.failed.insert(finding.clone());
            }
        }
    }

    /// Mends each file once, for all its findings.
    fn by_subject(
        &mut self,
        findings: &[Finding],
        fix: fn(&mut Self, InodeNr, &[&Finding]) -> Result<(), NoRoom>,
    ) {
        let mut files: BTreeMap<InodeNr, Vec<&Finding>> = BTreeMap::new();
        for finding in findings {
            files
                .entry(finding.subject().unwrap_or_default())
                .or_default()
                .push(finding);
        }
        for (inode, findings) in files {
            if self
                .attempt(|repairer| fix(repairer, inode, &findings))
                .is_err()
            {
                self.results.failed.extend(findings.into_iter().cloned());
            }
        }
    }

    /// Gives back what `repair` allocated if it fails. It must allocate all before it writes any.
    fn attempt<T>(
        &mut self,
        repair: impl FnOnce(&mut Self) -> Result<T, NoRoom>,
    ) -> Result<T, NoRoom> {
        let mark = self.space.mark();
        repair(self).inspect_err(|_| self.space.give_back_since(mark))
    }
}

//! Runs ffsck on one case, and says which of its promises it broke.

use anyhow::Result;
use ffsck::{Error, Mode, Options, Report, Verdict};
use serde::{Deserialize, Serialize};

use super::base::Base;
use super::case::{Case, Structure};
use super::e2fsck::{E2fsck, Objection, Repair};
use crate::disk::Disk;
use crate::listing::{Item, Listing};

/// A way to fail, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Panics,
    /// `-y` brings back a file that the device held before the volume.
    RevivesDeadFiles,
    /// `-y` loses a file although the damage spared it, or rext3's checksums show the damage.
    LosesFiles,
    /// `-y` saves fewer files than e2fsck, under any name.
    SavesLessContents,
    /// `-y` saves fewer files, attributes and known bad blocks than e2fsck, in their places.
    SavesFewerPaths,
    /// After `-p` a file reads neither as it did before the damage nor as it did after it, and a
    /// later `-y` does not bring it back.
    PreenChangesFile,
    /// `-p` and then `-y` lose something that `-y` alone saves.
    PreenSpoilsRepair,
    /// `-y` ends with an error.
    Refuses,
    /// `-y` finds nothing, where `e2fsck -fn` objects.
    MissesDamage,
    /// `-y` leaves faults, or `ffsck -fn` finds some after it.
    LeavesDamage,
    /// `e2fsck -fn` objects to what `-y` has repaired.
    E2fsckObjects,
}

impl Fault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Panics => "panics",
            Self::RevivesDeadFiles => "revives-dead-files",
            Self::LosesFiles => "loses-files",
            Self::SavesLessContents => "saves-less-contents",
            Self::SavesFewerPaths => "saves-fewer-paths",
            Self::PreenChangesFile => "preen-changes-file",
            Self::PreenSpoilsRepair => "preen-spoils-repair",
            Self::Refuses => "refuses",
            Self::MissesDamage => "misses-damage",
            Self::LeavesDamage => "leaves-damage",
            Self::E2fsckObjects => "e2fsck-objects",
        }
    }
}

/// How many of a base's items a repair lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Losses {
    pub by_path: usize,
    pub by_contents: usize,
}

impl Losses {
    pub fn between(before: &Listing, after: &Listing) -> Self {
        Self {
            by_path: before.lost_by_path(after).count(),
            by_contents: before.lost_by_contents(after).count(),
        }
    }
}

/// The checker on trial. The campaign's own tests put faulty ones in ffsck's place.
pub type Checker = fn(&Disk, Mode) -> Result<Report, Error>;

pub fn ffsck(disk: &Disk, mode: Mode) -> Result<Report, Error> {
    ffsck::run(disk, &Options::forced(mode), &mut ())
}

/// All that was seen of one case.
pub struct Trial {
    pub case: Case,
    /// What `-y` said.
    pub result: Result<Report, Error>,
    pub has_written: bool,
    /// The base's items that are not in their places after `-y`.
    pub lost: Vec<Item>,
    /// What `e2fsck -fn` says of the damaged volume, if ffsck found nothing. Empty on rext3.
    pub objection_before: Objection,
    /// What it says of the volume as `-y` left it, unless that refused.
    pub objection_after: Objection,
    /// What `e2fsck -fy` made of it, if ffsck lost anything or refused, so that it matters.
    pub e2fsck: Option<Repair>,
    /// Each with the particulars.
    pub faults: Vec<(Fault, String)>,
}

pub struct Judge<'a> {
    pub base: &'a Base,
    /// `None` on rext3.
    pub e2fsck: Option<E2fsck<'a>>,
    pub checker: Checker,
}

impl Judge<'_> {
    pub fn try_case(&mut self, case: Case, damaged: &Disk) -> Result<Trial> {
        let repaired = damaged.clone();
        let result = (self.checker)(&repaired, Mode::Yes);
        let after = Listing::of(&repaired);
        let mut trial = Trial {
            case,
            result,
            has_written: repaired.was_written(),
            lost: self.base.files.lost_by_path(&after).cloned().collect(),
            objection_before: Objection::new(),
            objection_after: Objection::new(),
            e2fsck: None,
            faults: Vec::new(),
        };
        self.judge_files(&mut trial, &after);
        self.judge_verdict(&mut trial, &repaired);
        self.compare(&mut trial, damaged, &repaired, &after)?;
        self.judge_preen(&mut trial, damaged, &after);
        Ok(trial)
    }

    fn judge_files(&self, trial: &mut Trial, after: &Listing) {
        // A live file whose wrong pointer happens to lead to old data has not been brought back.
        let revived = after.files().filter(|(item, contents)| {
            self.base.dead.contains(contents) && self.base.files.get(item).is_none()
        });
        trial.blame(Fault::RevivesDeadFiles, revived.map(|(item, _)| item));

        // No superblock or descriptor holds anything of a file's. An inode does, so there it takes
        // a checksum to tell what was lost. A refusal leaves all for another attempt.
        let has_checksum = self.e2fsck.is_none() && !trial.case.has_right_checksum;
        let is_inode = matches!(trial.case.structure, Structure::Inode { .. });
        if (has_checksum || !is_inode) && trial.has_written {
            let lost = trial.lost.clone();
            trial.blame(Fault::LosesFiles, lost.iter());
        }
    }

    fn judge_verdict(&self, trial: &mut Trial, repaired: &Disk) {
        let fault = match &trial.result {
            Err(error) => (Fault::Refuses, error.to_string()),
            Ok(report) if report.verdict == Verdict::Damaged => {
                (Fault::LeavesDamage, first_finding(report))
            }
            Ok(report) if report.verdict == Verdict::Clean && !trial.has_written => return,
            Ok(_) => match (self.checker)(repaired, Mode::DryRun) {
                Ok(second) if second.verdict == Verdict::Clean => return,
                Ok(second) => (Fault::LeavesDamage, first_finding(&second)),
                Err(error) => (Fault::LeavesDamage, error.to_string()),
            },
        };
        trial.faults.push(fault);
    }

    fn compare(
        &mut self,
        trial: &mut Trial,
        damaged: &Disk,
        repaired: &Disk,
        after: &Listing,
    ) -> Result<()> {
        let Some(e2fsck) = &mut self.e2fsck else {
            return Ok(());
        };
        let verdict = trial.result.as_ref().ok().map(|report| report.verdict);
        if verdict == Some(Verdict::Clean) {
            trial.objection_before = e2fsck.check(damaged)?;
        }
        if !trial.objection_before.is_empty() {
            let fault = (Fault::MissesDamage, trial.objection_before.join(" | "));
            trial.faults.push(fault);
        }
        if verdict.is_some() {
            trial.objection_after = e2fsck.check(repaired)?;
        }
        if !trial.objection_after.is_empty() && trial.objection_after != trial.objection_before {
            let fault = (Fault::E2fsckObjects, trial.objection_after.join(" | "));
            trial.faults.push(fault);
        }
        if trial.lost.is_empty() && verdict.is_some() {
            return Ok(());
        }
        let ours = Losses::between(&self.base.files, after);
        let theirs = trial.e2fsck.insert(e2fsck.repair(damaged)?).losses;
        let (fault, ours, theirs) = if ours.by_contents > theirs.by_contents {
            (
                Fault::SavesLessContents,
                ours.by_contents,
                theirs.by_contents,
            )
        } else if ours.by_path > theirs.by_path {
            (Fault::SavesFewerPaths, ours.by_path, theirs.by_path)
        } else {
            return Ok(());
        };
        let lost = some_of(trial.lost.iter()).unwrap_or_default();
        let detail = format!("ffsck loses {ours} and e2fsck {theirs}: {lost}");
        trial.faults.push((fault, detail));
        Ok(())
    }

    fn judge_preen(&self, trial: &mut Trial, damaged: &Disk, after_yes: &Listing) {
        // What these two runs say does not matter, only what they leave.
        let (disk, sound) = (damaged.clone(), &self.base.files);
        let _ = (self.checker)(&disk, Mode::Preen);
        if !disk.was_written() {
            return;
        }
        let preened = Listing::of(&disk);
        if sound.lost_by_path(&preened).next().is_none() {
            return;
        }
        let _ = (self.checker)(&disk, Mode::Yes);
        let (as_damaged, after_both) = (Listing::of(damaged), Listing::of(&disk));
        let changed = sound.lost_by_path(&preened).filter(|item| {
            preened.get(item) != as_damaged.get(item) && after_both.get(item) != sound.get(item)
        });
        if trial.blame(Fault::PreenChangesFile, changed) {
            return;
        }
        let lost_anyway: Vec<_> = sound.lost_by_contents(after_yes).collect();
        let by_path = sound.lost_by_path(&after_both);
        let by_contents = sound.lost_by_contents(&after_both);
        let spoilt = by_path
            .filter(|item| after_yes.get(item) == sound.get(item))
            .chain(by_contents.filter(|item| !lost_anyway.contains(item)));
        trial.blame(Fault::PreenSpoilsRepair, spoilt);
    }
}

impl Trial {
    /// Records `fault` if there are any `items` that show it, and says whether there were.
    fn blame<'a>(&mut self, fault: Fault, items: impl Iterator<Item = &'a Item>) -> bool {
        let fault = some_of(items).map(|detail| (fault, detail));
        let is_at_fault = fault.is_some();
        self.faults.extend(fault);
        is_at_fault
    }
}

fn some_of<'a>(mut items: impl Iterator<Item = &'a Item>) -> Option<String> {
    let first = format!("{:?}", items.next()?);
    Some(match items.count() {
        0 => format!("{first:.40}"),
        more => format!("{first:.40} and {more} more"),
    })
}

fn first_finding(report: &Report) -> String {
    let mut left = report.findings.iter();
    let record = left.find(|record| record.outcome != ffsck::Outcome::Repaired);
    record.map_or_else(String::new, |record| format!("{}: {record}", record.kind))
}

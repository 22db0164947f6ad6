//! Gets a volume ready to be checked, and decides whether it needs to be.

use std::cmp::Reverse;

use rext3_device::journal::JournalError;
use rext3_format::{Incompat, InodeNr, State, Superblock, to_u32};

use super::finish::why_due;
use super::{Session, Stop};
use crate::bitset::EVERYWHERE;
use crate::diagnose::{Diagnosis, Paths};
use crate::disk::Overlay;
use crate::disk::log::Pending;
use crate::edit::Editor;
use crate::finding::{Finding, Origin, Stage};
use crate::prepare::superblock::{self, Choice};
use crate::prepare::{self, journal, orphans};
use crate::sweep::Pass;
use crate::{Error, Mode, Outcome};

/// How well a superblock describes the volume. Greater is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    /// Inodes that are in use and have a name.
    files: usize,
    faults: Reverse<usize>,
}

impl Session<'_> {
    /// Agrees to all of `findings`, or ends the run: nothing can be checked while they stand.
    fn insist(&mut self, disk: &Overlay, findings: &[Finding]) -> Result<(), Stop> {
        self.checkpoint(disk)?;
        for finding in findings {
            self.must_check = true;
            let record = self.describe(finding, &Paths::default());
            let is_agreed = self.history.contains_key(finding) || self.consent(&record)?;
            self.record(
                finding,
                record,
                if is_agreed {
                    Outcome::Planned
                } else {
                    Outcome::Declined
                },
            );
            if !is_agreed {
                return Err(Stop::Refused);
            }
        }
        Ok(())
    }

    /// Finishes a commit that was cut off.
    pub(super) fn resume(&mut self, disk: &Overlay) -> Result<(), Stop> {
        // A later ffsck's log is for it to finish. An anchored superblock was sound to its writer.
        if superblock::primary_is_unsupported(disk) {
            return Ok(());
        }
        if let Some(pending) =
            Pending::find(disk).filter(|_| !self.history.contains_key(&Finding::RepairInterrupted))
        {
            self.insist(disk, &[Finding::RepairInterrupted])?;
            pending.finish(disk).map_err(Error::Write)?;
        }
        Ok(())
    }

    pub(super) fn open<'d>(&mut self, disk: &'d Overlay<'d>) -> Result<Editor<'d>, Stop> {
        let chosen = self
            .better_superblock
            .clone()
            .map_or_else(|| superblock::choose(disk, self.options), Ok);
        let Choice {
            superblock,
            geometry,
            finding,
        } = disk.media.health().and(chosen)?;
        let mut volume = Editor::new(disk, superblock, geometry);
        self.report.volume = Some(crate::report::Identity::of(&volume));
        let reason = why_check(&volume).filter(|_| !self.must_check);
        self.must_check |= reason.is_some() || finding.is_some();

        // Its journal would be the first thing written.
        if let Some(
            doubtful @ Finding::SuperblockDamaged {
                source: Origin::DoubtfulBackup(_),
                ..
            },
        ) = &finding
        {
            self.insist(disk, std::slice::from_ref(doubtful))?;
        }
        // Before anything is judged: until the replay, the volume may rightly be inconsistent.
        let is_marked = volume.superblock.incompat().contains(Incompat::RECOVER);
        if !self.has_replayed
            && (is_marked || finding.is_some() || self.must_replay || !self.must_check)
        {
            self.replay(&volume, is_marked, finding.is_none())?;
        }
        if let Some(reason) = reason {
            self.note(format!("checking, because {reason}"));
        }
        if let Some(finding) = finding {
            self.insist(disk, &[finding])?;
            disk.write(Superblock::OFFSET as u64, &volume.superblock.0);
        }
        for check in prepare::CHECKS {
            let findings = check(&volume);
            if !findings.is_empty() {
                self.doubt_superblock(&volume)?;
                self.insist(disk, &findings)?;
                prepare::repair(&mut volume, &findings);
            }
        }
        volume.settle_layout();
        self.release_orphans(&mut volume)?;
        Ok(volume)
    }

    /// Only a superblock that `is_primary` can say that no replay is needed.
    fn replay(&mut self, volume: &Editor, is_marked: bool, is_primary: bool) -> Result<(), Stop> {
        self.has_replayed = true;
        if volume.has_external_journal() {
            return if is_marked {
                Err(Error::ExternalJournal.into())
            } else {
                Ok(())
            };
        }
        let (disk, scratch) = (
            volume.overlay,
            Overlay::new(volume.overlay.media, volume.overlay),
        );
        let mut settled = Editor::on(volume, &scratch);
        prepare::settle_quietly(&mut settled);
        let journal = match journal::open(&settled) {
            Ok(journal) => journal,
            Err(_) if settled.journal_inode().is_none() => return Ok(()),
            Err(JournalError::Unsupported(features)) if is_marked => {
                return Err(Error::Unsupported(format!("journal_{features:#x}")).into());
            }
            Err(error) if is_marked => {
                self.doubt_superblock(volume)?;
                let is_lost = matches!(error, JournalError::Damaged("place"));
                let defect = if is_lost {
                    "its blocks cannot be found".into()
                } else {
                    error.to_string()
                };
                return self.insist(disk, &[Finding::JournalUnreplayable { defect }]);
            }
            Err(_) => {
                self.must_check = true;
                return Ok(());
            }
        };
        if journal.is_empty() && !journal.records_error() && !is_marked {
            return Ok(());
        }
        if !journal.is_empty() && !is_marked && is_primary {
            self.insist(disk, &[Finding::JournalUnexpected])?;
        }
        // The device itself, so that a bad sector is not replayed as zeros.
        let replay = journal
            .scan(disk.media.device(), volume.geometry.blocks())
            .map_err(Error::Resources)?;
        self.insist(
            disk,
            replay
                .is_incomplete()
                .then_some(Finding::JournalIncomplete)
                .as_slice(),
        )?;
        if journal.records_error() {
            self.must_check = true;
            self.note("the journal records an error".into());
        }
        if !journal.is_empty() {
            let place = if self.mode == Mode::DryRun {
                ", in memory only"
            } else {
                ""
            };
            self.note(format!(
                "replaying the journal{place} (transactions: {}, blocks: {})",
                replay.transactions(),
                replay.blocks()
            ));
        }
        self.report.statistics.transactions_replayed = replay.transactions();
        journal::apply(disk, journal, &replay).map_err(Error::Write)?;
        Err(Stop::StartAgain)
    }

    fn release_orphans(&mut self, volume: &mut Editor) -> Result<(), Stop> {
        if volume.superblock.last_orphan() == InodeNr::NONE {
            return Ok(());
        }
        let released = orphans::release(volume, self.history.is_empty());
        self.ever_used.insert_all(&released.blocks);
        // Without a journal, only a check can show where there is room for the log.
        self.must_check |= released.needs_check || volume.journal_inode().is_none();
        self.report.statistics.orphans_released = released.count;
        if released.count > 0 {
            self.note(format!(
                "finishing deletions and truncations that were cut off (files: {})",
                released.count
            ));
        }
        if let Some(at) = released.broken_at {
            self.doubt_superblock(volume)?;
            self.insist(volume.overlay, &[Finding::OrphanListBroken { at }])?;
            volume.edit_superblock(|superblock| superblock.set_last_orphan(InodeNr::NONE));
        }
        Ok(())
    }

    /// A superblock can hold together and still be wrong, and then every repair would be too. So
    /// before the first, any that differs is tried as well, and the one that fits best is kept.
    pub(super) fn doubt_superblock(&mut self, volume: &Editor) -> Result<(), Stop> {
        if std::mem::replace(&mut self.has_doubted_superblock, true) {
            return Ok(());
        }
        let rivals = superblock::rivals(volume.overlay, &volume.superblock);
        if rivals.is_empty() {
            return Ok(());
        }
        let current = Choice {
            superblock: volume.superblock.clone(),
            geometry: volume.geometry,
            finding: None,
        };
        let mut best = self.fit(volume.overlay, &current)?;
        for rival in rivals {
            let fit = self.fit(volume.overlay, &rival)?;
            // A guess must bring files to light. Having fewer faults may only mean seeing less.
            let is_guess = matches!(
                rival.finding,
                Some(Finding::SuperblockDamaged {
                    source: Origin::Deduced,
                    ..
                })
            );
            if fit > best && (!is_guess || fit.files > best.files) {
                (best, self.better_superblock) = (fit, Some(rival));
            }
        }
        if self.better_superblock.is_none() {
            return Ok(());
        }
        self.has_replayed = self.report.statistics.transactions_replayed > 0;
        Err(Stop::StartAgain)
    }

    fn fit(&self, disk: &Overlay, choice: &Choice) -> Result<Fit, Error> {
        let (scratch, cancel) = (Overlay::new(disk.media, disk.below), &*self.options.cancel);
        let mut volume = Editor::new(&scratch, choice.superblock.clone(), choice.geometry);
        let mut faults = prepare::settle_quietly(&mut volume);
        let survey = Pass {
            volume: &volume,
            cancel,
            progress: &mut |_| {},
        }
        .survey(self.options.scan)?;
        // Features that only the primary has are no fault of a backup's.
        faults += survey
            .findings
            .iter()
            .filter(|finding| !matches!(finding, Finding::FeatureMissing(_)))
            .count();
        faults += survey.unsettled.len() + survey.odd_directories.len() + survey.untyped.len();
        let used = survey.used_inodes.runs(EVERYWHERE).flatten();
        let files = used
            .filter(|bit| {
                let cell = survey.inodes.get(InodeNr(to_u32(bit + 1)));
                cell.is_named() && !cell.is_misnamed()
            })
            .count();
        let mut case = Diagnosis::new(survey);
        for stage in [Stage::SystemFiles, Stage::Structure, Stage::Counts] {
            faults += case.findings(&volume, stage, cancel)?.len();
        }
        Ok(Fit {
            files,
            faults: Reverse(faults),
        })
    }
}

/// Why the superblock calls for a check, if it does.
fn why_check(volume: &Editor) -> Option<String> {
    match volume.superblock.state() {
        state if state.contains(State::ERRORS) => {
            Some("the volume is marked as having errors".into())
        }
        state if !state.contains(State::VALID) => {
            Some("the volume was not unmounted cleanly".into())
        }
        _ => why_due(&volume.superblock),
    }
}

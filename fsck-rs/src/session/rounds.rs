//! Checks the overlay, repairs the first stage that has faults, and checks again, until done.

use rext3_format::journal::JournalSuperblock;

use super::decide::History;
use super::{Session, Stop};
use crate::diagnose::{Diagnosis, Paths};
use crate::edit::Editor;
use crate::finding::{Finding, Stage, Unfixed};
use crate::report::Loss;
use crate::sweep::{Forecast, Pass};
use crate::volume::Volume;
use crate::{Error, Outcome, Progress, Scan, repair};

/// Far more rounds than there are stages. After these, whatever is found is left.
const MAX_ROUNDS: u32 = 64;
/// How often the same repair is made before it counts as having failed.
const MAX_TRIES: u8 = 3;

impl Session<'_> {
    /// Returns the last check, and what it found that stands.
    pub(super) fn check_and_repair(
        &mut self,
        volume: &mut Editor,
    ) -> Result<(Diagnosis, Unfixed), Stop> {
        self.plan_chores(volume)?;
        self.owes_counts = false;
        let (mut round, mut case) = (0, self.check(volume)?);
        if !self.fast_commits.is_empty() {
            self.apply_fast_commits(volume, &case)?;
            case = self.check(volume)?;
        }
        'rounds: loop {
            round += 1;
            let mut unfixed = Unfixed::new(&case.survey.lost_found);
            for stage in Stage::AFTER_SWEEP {
                let findings = case.findings(volume, stage, &self.options.cancel)?;
                self.checkpoint(volume.overlay)?;
                if findings.is_empty() {
                    continue;
                }
                if self.is_upkeep(volume, &mut case, &findings)? {
                    continue;
                }
                if round < MAX_ROUNDS && self.is_bookkeeping(stage, &findings) {
                    self.guard_blocks(&case);
                    repair::apply(
                        volume,
                        &case,
                        stage,
                        &findings,
                        &self.ever_used,
                        self.options.sharing,
                    );
                    case = self.check(volume)?;
                    continue 'rounds;
                }
                // By then the volume itself has borne out all that was taken on trust.
                if stage != Stage::Backups {
                    self.doubt(volume)?;
                }
                self.owes_counts = false;
                let snapshot = volume.overlay.snapshot();
                let before = volume.on(&snapshot);
                if self.settle(
                    volume,
                    &case,
                    stage,
                    findings,
                    &mut unfixed,
                    round < MAX_ROUNDS,
                )? {
                    volume.settle_layout();
                    case = self.check_again(
                        case,
                        &before,
                        &volume.overlay.changes_since(&snapshot),
                        volume,
                    )?;
                    continue 'rounds;
                }
            }
            if !self.do_chore(volume, &case, unfixed.count == 0)? {
                return Ok((case, unfixed));
            }
            case = self.check(volume)?;
        }
    }

    /// Fast commits and chores leave the counts to be worked out, which is then no repair.
    fn is_bookkeeping(&self, stage: Stage, findings: &[Finding]) -> bool {
        let is_expected = |finding: &Finding| match finding {
            Finding::HalfDeleted { .. }
            | Finding::QuotaWrong {
                is_damaged: false, ..
            } => true,
            _ => stage == Stage::Counts,
        };
        self.owes_counts && findings.iter().all(is_expected)
    }

    fn check_again(
        &mut self,
        case: Diagnosis,
        before: &Volume,
        changes: &[u64],
        after: &Editor,
    ) -> Result<Diagnosis, Stop> {
        let case = Some(case)
            .filter(|_| self.options.scan == Scan::Sweep)
            // Whether a block counts as unreadable depends on more than its bytes.
            .filter(|_| after.overlay.media.bad_sectors() == 0 && self.bad_writes.is_empty());
        match case.and_then(|case| case.revised(before, changes, after)) {
            Some(revised) => Ok(revised),
            None => self.check(after),
        }
    }

    fn check(&mut self, volume: &Editor) -> Result<Diagnosis, Stop> {
        let statistics = &mut self.report.statistics;
        statistics.passes += 1;
        let mut progress = Progress {
            pass: statistics.passes,
            done: 0,
            total: Forecast::of(volume).work,
        };
        let observer = &mut *self.observer;
        let mut advance = |work| {
            progress.done += work;
            progress.total = progress.total.max(progress.done + 1);
            observer.progress(progress);
        };
        volume.overlay.media.set_read_ahead(false);
        let mut survey = Pass {
            volume,
            cancel: &self.options.cancel,
            progress: &mut advance,
        }
        .survey(self.options.scan)?;
        volume.overlay.media.set_read_ahead(true);
        observer.progress(Progress {
            total: progress.done,
            ..progress
        });
        statistics.sweeps += survey.sweeps;
        self.checkpoint(volume.overlay)?;
        let journal = JournalSuperblock(&survey.journal.superblock);
        if !self.has_replayed && (journal.start().0 != 0 || journal.errno().0 != 0) {
            self.must_replay = true;
            return Err(Stop::StartAgain);
        }
        self.bad_writes.report(volume, &mut survey)?;
        Ok(Diagnosis::new(survey))
    }

    /// Removing lost+found is something that a user may do, so on an otherwise sound rext3 volume
    /// it is no fault. Returns whether `findings` can be passed over.
    fn is_upkeep(
        &mut self,
        volume: &Editor,
        case: &mut Diagnosis,
        findings: &[Finding],
    ) -> Result<bool, Error> {
        let [Finding::LostFoundMissing { is_taken }] = findings else {
            return Ok(false);
        };
        if !volume.geometry.has_parent_hints() || !self.history.is_empty() {
            return Ok(false);
        }
        for stage in [Stage::Attachment, Stage::Counts, Stage::Backups] {
            if !case
                .findings(volume, stage, &self.options.cancel)?
                .is_empty()
            {
                return Ok(false);
            }
        }
        let is_passed_over = *is_taken || self.mode == crate::Mode::DryRun;
        if !is_passed_over {
            self.is_quiet = true;
            self.note("making /lost+found again, if there is room".into());
        }
        Ok(is_passed_over)
    }

    /// Decides on each of a stage's `findings`, makes the repairs, and says whether it made any.
    fn settle(
        &mut self,
        volume: &mut Editor,
        case: &Diagnosis,
        stage: Stage,
        mut findings: Vec<Finding>,
        unfixed: &mut Unfixed,
        may_repair: bool,
    ) -> Result<bool, Error> {
        findings.retain(|finding| {
            let is_left = self.history.get(finding) == Some(&History::Left);
            if is_left {
                unfixed.add(finding);
            }
            !is_left
        });
        let is_about_journal = |finding: &Finding| {
            finding.subject().is_some() && finding.subject() == volume.journal_inode()
        };
        self.trusts_journal &=
            stage != Stage::SystemFiles && !findings.iter().any(is_about_journal);
        let mentioned = findings.iter().flat_map(|finding| {
            finding
                .subject()
                .into_iter()
                .chain(finding.others().iter().copied())
        });
        let paths = Paths::find(volume, case, mentioned);

        volume.prefetch_inodes(findings.iter().filter_map(Finding::subject));
        self.guard_blocks(case);
        let harmful = repair::rehearse(volume, case, stage, &findings, &self.ever_used);

        let mut agreed = Vec::new();
        for finding in findings {
            let mut record = self.describe(&finding, &paths);
            record.needs_consent |= harmful.contains(&finding);
            let refusal = match self.history.get(&finding) {
                _ if unfixed.holds(&finding) => Some(Outcome::Held),
                Some(History::Repaired(MAX_TRIES..)) => Some(Outcome::Failed),
                _ if !may_repair => Some(Outcome::Failed),
                Some(History::Repaired(_)) => None,
                _ => (!self.consent(&record)?).then_some(Outcome::Declined),
            };
            match refusal {
                Some(outcome) => {
                    self.record(&finding, record, outcome);
                    unfixed.add(&finding);
                }
                None => agreed.push((finding, record)),
            }
        }
        // A file is mended as a whole, so one refusal holds back its other repairs too.
        let (held, agreed): (Vec<_>, Vec<_>) = agreed
            .into_iter()
            .partition(|(finding, _)| unfixed.holds(finding));
        for (finding, record) in held {
            self.record(&finding, record, Outcome::Held);
            unfixed.add(&finding);
        }
        let findings: Vec<Finding> = agreed.iter().map(|(finding, _)| finding.clone()).collect();
        let results = repair::apply(
            volume,
            case,
            stage,
            &findings,
            &self.ever_used,
            self.options.sharing,
        );
        for (finding, record) in agreed {
            if finding
                .subject()
                .is_some_and(|inode| results.deleted.contains(&inode))
            {
                self.note_loss(&record, Loss::Gone);
            }
            let has_failed = results.failed.contains(&finding);
            self.record(
                &finding,
                record,
                if has_failed {
                    Outcome::NoRoom
                } else {
                    Outcome::Planned
                },
            );
            if has_failed {
                unfixed.add(&finding);
            }
        }
        Ok(results.failed.len() < findings.len())
    }

    /// Keeps new allocations and the log away from whatever this check saw a use for.
    pub(super) fn guard_blocks(&mut self, case: &Diagnosis) {
        let sets = [
            Some(&case.survey.found_blocks),
            Some(&case.survey.bitmap_blocks),
            case.lost_space(),
        ];
        sets.into_iter()
            .flatten()
            .for_each(|set| self.ever_used.insert_all(set));
    }
}

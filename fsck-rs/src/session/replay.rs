//! Decides whether the journal is replayed, and replays it.

use rext3_device::BlockIo;
use rext3_device::journal::{Journal, JournalError};
use rext3_format::State;

use super::{Session, Stop};
use crate::diagnose::Diagnosis;
use crate::disk::Overlay;
use crate::edit::Editor;
use crate::finding::Finding;
use crate::prepare::{self, Depth, journal, orphans};
use crate::{Error, Mode, repair};

impl Session<'_> {
    /// Only a superblock that `is_primary` can say that no replay is needed.
    pub(super) fn replay(
        &mut self,
        volume: &Editor,
        is_marked: bool,
        is_primary: bool,
    ) -> Result<(), Stop> {
        self.has_replayed = true;
        let external = match self.journal_device {
            _ if !volume.has_external_journal() => None,
            // Whatever the log holds has been replayed, or the kernel would wipe it too.
            _ if is_primary && !is_marked => return Ok(()),
            // A dry run can still show the volume, and so the UUID of its journal.
            None if !is_marked && self.mode == Mode::DryRun => {
                self.note("the external journal was not given, and may need to be replayed".into());
                return Ok(());
            }
            None => return Err(Error::ExternalJournal.into()),
            device => device,
        };
        let (disk, scratch) = (
            volume.overlay,
            Overlay::new(volume.overlay.media, volume.overlay),
        );
        let mut settled = Editor::on(volume, &scratch);
        prepare::settle_quietly(
            &mut settled,
            if is_marked {
                Depth::Thorough
            } else {
                Depth::Quick
            },
        );
        let strict = disk.media.strict();
        let log: &dyn BlockIo = external.unwrap_or(&strict);
        let opened = match external {
            Some(device) => Journal::open_external(
                device,
                volume.geometry.block_size(),
                volume.superblock.journal_uuid(),
            ),
            None => journal::open(&settled),
        };
        let journal = match opened {
            Ok(journal) => journal,
            Err(error) if external.is_some() => {
                return Err(Error::WrongJournal(error.to_string()).into());
            }
            Err(_) if settled.journal_inode().is_none() => return Ok(()),
            Err(JournalError::Unsupported(features)) if is_marked => {
                return Err(Error::Unsupported(format!("journal_{features:#x}")).into());
            }
            Err(error) if is_marked => {
                self.doubt(volume)?;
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
        self.claim_mmp(volume)?;
        if !journal.is_empty() && !is_marked && is_primary {
            self.insist(disk, &[Finding::JournalUnexpected])?;
        }
        let replay = journal::scan(&settled, log, &journal).map_err(Error::Resources)?;
        self.fast_commits = journal.fast_commits(log, &replay).map_err(Error::Read)?;
        self.must_check |= !self.fast_commits.is_empty();
        self.checkpoint(disk)?;
        if replay.is_incomplete() {
            // What seems to lie outside the volume may lie outside a wrong size.
            self.doubt(volume)?;
            self.insist(
                disk,
                &[Finding::JournalIncomplete {
                    abandoned: replay.abandoned_transactions(),
                }],
            )?;
        }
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
        if !journal.is_empty() {
            journal
                .write_back(log, disk.below, &replay)
                .map_err(Error::Write)?;
        }
        // The log stays until the commit that moves a refused block, or that applies fast commits.
        let deferred = Overlay::new(disk.media, disk.below);
        let is_deferred = disk.media.has_refused() || !self.fast_commits.is_empty();
        self.trusts_journal &= !is_deferred;
        let device: &dyn BlockIo = if is_deferred { &deferred } else { disk.below };
        // The log may have held a superblock from before the error.
        let had_errors = is_primary && volume.superblock.state().contains(State::ERRORS);
        if had_errors || journal.records_error() || replay.is_incomplete() {
            journal::mark_errors(device).map_err(Error::Write)?;
        }
        // Each step is flushed before the next gives up the means to redo it.
        match external {
            _ if journal.is_empty() && !journal.records_error() => {}
            Some(_) if is_deferred => self.replayed_journal = Some((journal, replay)),
            Some(_) if self.mode == Mode::DryRun => {}
            Some(own) => journal.mark_empty(own, &replay).map_err(Error::Write)?,
            None => journal.mark_empty(device, &replay).map_err(Error::Write)?,
        }
        if is_deferred || !disk.media.has_refused() {
            journal::mark_recovered(device).map_err(Error::Write)?;
        }
        self.bad_writes.owe(&deferred);
        if !disk.media.has_refused() {
            return Err(Stop::StartAgain);
        }
        Err(self.take_refusals(disk, true))
    }

    /// A file that they change is written anew, without whatever is damaged in it. That needs consent.
    pub(super) fn apply_fast_commits(
        &mut self,
        volume: &mut Editor,
        case: &Diagnosis,
    ) -> Result<(), Stop> {
        let touched = repair::touched_by_fast_commits(&self.fast_commits);
        let is_in_the_way = |finding: &&Finding| match finding {
            Finding::WrongSize { inode, .. } if self.truncations.contains(inode) => false,
            _ => finding
                .subject()
                .is_some_and(|inode| touched.contains(&inode)),
        };
        let faults: Vec<Finding> = case
            .survey
            .findings
            .iter()
            .filter(is_in_the_way)
            .cloned()
            .collect();
        self.insist(volume.overlay, &faults)?;
        self.owes_counts = self.history.is_empty();

        self.note("applying the journal's fast commits".into());
        self.guard_blocks(case);
        repair::apply_fast_commits(volume, case, &self.fast_commits, &self.ever_used).map_err(
            |_| {
                Error::Write(std::io::Error::other(
                    "the volume has no room for the changes in its fast commits",
                ))
            },
        )?;
        if self.owes_counts && case.survey.dup_blocks.is_empty() {
            self.truncations
                .iter()
                .for_each(|number| orphans::finish_truncation(volume, *number));
        }
        Ok(())
    }

    /// Until this, a run that is cut off can replay it again. After the commit nothing will.
    pub(super) fn empty_external_journal(&mut self) -> Result<(), Error> {
        match self.replayed_journal.take().zip(self.journal_device) {
            Some(((journal, replay), device)) if self.mode != Mode::DryRun => {
                journal.mark_empty(device, &replay).map_err(Error::Write)
            }
            _ => Ok(()),
        }
    }
}

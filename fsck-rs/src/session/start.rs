//! Gets a volume ready to be checked, and decides whether it needs to be.

use rext3_device::BlockIo;
use rext3_device::journal::JournalError;
use rext3_format::{Incompat, InodeNr, State, Superblock};

use super::finish::why_due;
use super::{Orphans, Session, Stop};
use crate::diagnose::Paths;
use crate::disk::log::Pending;
use crate::disk::{Overlay, Source};
use crate::edit::Editor;
use crate::finding::{Finding, Holder, Origin};
use crate::prepare::superblock::{self, Choice};
use crate::prepare::{self, Depth, journal, orphans};
use crate::{Error, Mode, Outcome};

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
        if !std::mem::replace(&mut self.has_resumed, true)
            && let Some(pending) = Pending::find(disk)
        {
            self.insist(disk, &[Finding::RepairInterrupted])?;
            if let Some(rest) = pending.finish(disk).map_err(Error::Write)? {
                return Err(self.take_unfinished(disk, rest));
            }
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
        let unreadable = disk
            .is_unreadable(Superblock::OFFSET as u64, Superblock::SIZE as u64)
            .then(|| Finding::Unreadable {
                block: volume.geometry.superblock_place().0,
                holder: Holder::Superblock,
            });
        let findings: Vec<Finding> = unreadable.into_iter().chain(finding).collect();
        if !findings.is_empty() {
            self.insist(disk, &findings)?;
            disk.write(Superblock::OFFSET as u64, &volume.superblock.0);
        }
        for check in prepare::CHECKS {
            let findings = check(
                &volume,
                if self.must_check {
                    Depth::Thorough
                } else {
                    Depth::Quick
                },
            );
            if !findings.is_empty() {
                self.doubt(&volume)?;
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
        prepare::settle_quietly(
            &mut settled,
            if is_marked {
                Depth::Thorough
            } else {
                Depth::Quick
            },
        );
        let journal = match journal::open(&settled) {
            Ok(journal) => journal,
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
        if !journal.is_empty() && !is_marked && is_primary {
            self.insist(disk, &[Finding::JournalUnexpected])?;
        }
        let replay = journal::scan(&settled, &journal).map_err(Error::Resources)?;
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
        journal::write_back(disk, &journal, &replay).map_err(Error::Write)?;
        // If a block was refused, the log stays until the commit that moves that block.
        let deferred = Overlay::new(disk.media, disk.below);
        let is_deferred = disk.media.has_refused();
        let device: &dyn BlockIo = if is_deferred { &deferred } else { disk.below };
        journal::close(device, journal, &replay, || {
            is_deferred || !disk.media.has_refused()
        })
        .map_err(Error::Write)?;
        if !disk.media.has_refused() {
            return Err(Stop::StartAgain);
        }
        self.bad_writes.owe(&deferred);
        Err(self.take_refusals(disk, true))
    }

    fn release_orphans(&mut self, volume: &mut Editor) -> Result<(), Stop> {
        if volume.superblock.last_orphan() == InodeNr::NONE {
            return Ok(());
        }
        // A write of the superblock that was torn leaves the list as good as it was.
        let is_torn = |finding: &Finding| {
            matches!(
                finding,
                Finding::SuperblockDamaged {
                    source: Origin::OneBit,
                    ..
                }
            )
        };
        let is_damaged =
            volume.superblock.state().contains(State::ERRORS) || !self.history.keys().all(is_torn);
        if is_damaged || self.orphans == Orphans::Distrust {
            self.must_check = true;
            self.doubt(volume)?;
            let broken = orphans::undo_list(volume).map(|at| Finding::OrphanListBroken { at });
            return self.insist(volume.overlay, broken.as_slice());
        }
        let Some(released) = orphans::release(volume) else {
            self.orphans = Orphans::Distrust;
            return Err(Stop::StartAgain);
        };
        self.ever_used.insert_all(&released.blocks);
        // Without a journal, only a check can show where there is room for the log.
        self.must_check |= volume.journal_inode().is_none();
        (self.orphans, self.report.statistics.orphans_released) =
            (Orphans::Released, released.count);
        Ok(())
    }

    /// The volume is damaged, and a repair is about to be planned. Before the first, what has been
    /// taken on trust so far is looked at again: the orphan list, and the superblock.
    pub(super) fn doubt(&mut self, volume: &Editor) -> Result<(), Stop> {
        if self.orphans == Orphans::Released {
            (self.orphans, self.report.statistics.orphans_released) = (Orphans::Distrust, 0);
            return Err(Stop::StartAgain);
        }
        if std::mem::replace(&mut self.has_doubted_superblock, true) {
            return Ok(());
        }
        self.better_superblock = superblock::find_better(volume, self.options)?;
        if self.better_superblock.is_none() {
            return Ok(());
        }
        self.has_replayed = self.report.statistics.transactions_replayed > 0;
        Err(Stop::StartAgain)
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

//! Gets a volume ready to be checked, and decides whether it needs to be.

use rext3_format::{Incompat, State, Superblock};

use super::finish::why_due;
use super::{Orphans, Session, Stop};
use crate::diagnose::Paths;
use crate::disk::log::Pending;
use crate::disk::{Overlay, Source};
use crate::edit::Editor;
use crate::finding::{Finding, Holder, Origin, Preen};
use crate::prepare::superblock::{self, Choice};
use crate::prepare::{self, Depth, orphans};
use crate::{Error, Outcome};

impl Session<'_> {
    /// Agrees to all of `findings`, or ends the run: nothing can be checked while they stand.
    pub(super) fn insist(&mut self, disk: &Overlay, findings: &[Finding]) -> Result<(), Stop> {
        self.checkpoint(disk)?;
        for finding in findings {
            self.must_check = true;
            let mut record = self.describe(finding, &Paths::default());
            record.needs_consent = finding.policy().preen != Preen::Yes;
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
            // The log may be that of another host, which is still at work.
            if let Ok(Choice {
                superblock,
                geometry,
                ..
            }) = superblock::choose(disk, self.options)
            {
                self.claim_mmp(&Editor::new(disk, superblock, geometry))?;
            }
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
        volume.check_encoding(self.options.chores.check_encoding);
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
        if self.must_check || is_marked || orphans::are_present(&volume.superblock) {
            self.claim_mmp(&volume)?;
        }
        if !self.has_replayed
            && (is_marked || finding.is_some() || self.must_replay || !self.must_check)
        {
            self.replay(&volume, is_marked, finding.is_none())?;
        }
        // Fast commits and refused writes can be settled only by a check.
        if self.options.chores.journal_only
            && self.fast_commits.is_empty()
            && self.bad_writes.is_empty()
        {
            return Err(Stop::Replayed);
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
        if self.must_check {
            self.claim_mmp(&volume)?;
        }
        volume.settle_layout();
        self.release_orphans(&mut volume)?;
        Ok(volume)
    }

    fn release_orphans(&mut self, volume: &mut Editor) -> Result<(), Stop> {
        if !orphans::are_present(&volume.superblock) {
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
        // Fast commits may have freed an orphan's blocks already, or used them again.
        let must_wait = !self.fast_commits.is_empty();
        self.truncations = if must_wait && !is_damaged {
            orphans::all(volume).unwrap_or_default()
        } else {
            Vec::new()
        };
        if is_damaged || must_wait || self.orphans == Orphans::Distrust {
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

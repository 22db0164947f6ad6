//! Brings the superblock up to date, commits, and completes the report.

use rext3_format::repair_log::ANCHOR;
use rext3_format::{BlockNr, Incompat, InodeNr, State, SuperblockTime, to_u32};

use super::{Orphans, Session, Stop};
use crate::bitset::{self, bits};
use crate::diagnose::{Diagnosis, Paths};
use crate::disk::log::{self, Committed};
use crate::edit::Editor;
use crate::finding::Unfixed;
use crate::prepare::journal;
use crate::report::Loss;
use crate::rules::backups::Defect;
use crate::rules::survey::Survey;
use crate::volume::OwnedSuperblock;
use crate::{Error, Mode, Outcome, Verdict, clock};

/// Why a periodic check is due, if one is.
///
/// The interval must have passed both by the clock and by the volume's own last mount, so that a
/// wrong clock alone forces nothing.
pub(super) fn why_due(superblock: &OwnedSuperblock) -> Option<String> {
    let (mounts, interval) = (
        superblock.mount_count(),
        u64::from(superblock.check_interval()),
    );
    let latest = clock::now().min(superblock.time(SuperblockTime::Mounted));
    let waited = latest.saturating_sub(superblock.time(SuperblockTime::Checked));
    if (1..0x8000).contains(&superblock.max_mount_count()) && mounts >= superblock.max_mount_count()
    {
        Some(format!(
            "the volume has been mounted {mounts} times since its last check"
        ))
    } else {
        (interval > 0 && waited >= interval).then(|| {
            format!(
                "the volume has gone {} days without a check",
                waited / 86_400
            )
        })
    }
}

impl Session<'_> {
    /// `outcome` is the last check and what stands of its findings, unless the check was skipped.
    pub(super) fn finish(
        &mut self,
        volume: &mut Editor,
        outcome: Option<(Diagnosis, Unfixed)>,
    ) -> Result<(), Stop> {
        let orphans = self.report.statistics.orphans_released;
        if orphans > 0 {
            self.note(format!(
                "finishing deletions and truncations that were cut off (files: {orphans})"
            ));
        }
        let has_findings = !self.report.findings.is_empty();
        let is_damaged = !self.is_quiet
            && outcome
                .as_ref()
                .is_some_and(|(_, unfixed)| unfixed.count > 0);
        let old = volume.superblock.clone();
        self.update_superblock(volume, outcome.is_some(), is_damaged);
        if outcome.is_none() && volume.superblock != old {
            self.claim_mmp(volume)?;
        }
        if let Some((case, _)) = &outcome {
            self.guard_blocks(case);
            self.list_losses(volume, case);
            if !is_damaged && self.mode != Mode::DryRun {
                self.refresh_backups(volume, &case.survey);
            }
            self.bad_writes.write_off(volume, &case.survey)?;
        }
        self.checkpoint(volume.overlay)?;
        if self.mode != Mode::DryRun {
            self.commit(volume, outcome.is_some())?;
            for record in self
                .report
                .findings
                .iter_mut()
                .filter(|record| record.outcome == Outcome::Planned)
            {
                record.outcome = Outcome::Repaired;
            }
        }
        self.report.verdict = match outcome {
            None => Verdict::Skipped,
            _ if is_damaged || (has_findings && self.mode == Mode::DryRun) => Verdict::Damaged,
            _ if has_findings => Verdict::Repaired,
            _ => Verdict::Clean,
        };
        Ok(())
    }

    /// Leaves a sound volume that has not been used since its last check exactly as it is.
    fn update_superblock(&mut self, volume: &mut Editor, was_checked: bool, is_damaged: bool) {
        let geometry = volume.geometry;
        let total = |count: &dyn Fn(rext3_format::Descriptor<&[u8]>) -> u16| {
            geometry
                .groups()
                .map(|group| u64::from(count(volume.descriptor(group))))
                .sum::<u64>()
        };
        let (free_blocks, free_inodes) = (
            total(&|group| group.free_blocks()) << geometry.cluster_shift(),
            to_u32(total(&|group| group.free_inodes())),
        );
        let statistics = &mut self.report.statistics;
        (statistics.blocks_64, statistics.inodes) =
            (geometry.blocks().end.0, geometry.inode_count());
        statistics.used_blocks_64 = statistics.blocks_64.saturating_sub(free_blocks);
        (statistics.blocks, statistics.used_blocks) = (
            to_u32(statistics.blocks_64),
            to_u32(statistics.used_blocks_64),
        );
        statistics.used_inodes = statistics.inodes.saturating_sub(free_inodes);

        let mut superblock = volume.superblock.clone();
        superblock.set_free_blocks_64(free_blocks);
        superblock.set_free_inodes(free_inodes);
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER));
        superblock.0[ANCHOR].fill(0);
        let was_used =
            superblock.time(SuperblockTime::Mounted) > superblock.time(SuperblockTime::Checked);
        if is_damaged {
            superblock.set_state(superblock.state().with(State::ERRORS));
        } else if was_checked
            && (was_used
                || superblock.state() != State::VALID
                || !self.history.is_empty()
                || why_due(&superblock).is_some())
        {
            superblock.set_state(State::VALID);
            superblock.set_mount_count(0);
            superblock.set_error_count(0);
            // Never before the last mount, or a slow clock would make the next check due at once.
            superblock.set_time(
                SuperblockTime::Checked,
                clock::now().max(superblock.time(SuperblockTime::Mounted)),
            );
            superblock.set_time(SuperblockTime::FirstError, 0);
            superblock.set_time(SuperblockTime::LastError, 0);
        }
        if superblock != volume.superblock {
            superblock.set_time(
                SuperblockTime::Written,
                clock::now().max(superblock.time(SuperblockTime::Written)),
            );
            volume.edit_superblock(|old| *old = superblock);
        }
    }

    /// A backup that is merely out of date is no fault, but is of less use than a current one.
    fn refresh_backups(&mut self, volume: &Editor, survey: &Survey) {
        for (start, _) in survey
            .bad_backups
            .iter()
            .filter(|(_, defect)| **defect == Defect::Stale)
        {
            self.note("bringing the backups of the superblock up to date".into());
            volume.write_backup(*start);
        }
    }

    /// Gives each file that may have lost something one line, under the path that it has now.
    fn list_losses(&mut self, volume: &Editor, case: &Diagnosis) {
        let losses = &mut self.report.losses;
        losses.sort_by_key(|file| (file.inode, file.loss));
        losses.dedup_by(|later, worst| {
            later.inode == worst.inode && (later.loss != Loss::Gone || later.path == worst.path)
        });
        let paths = Paths::find(
            volume,
            case,
            losses
                .iter()
                .filter(|file| file.loss != Loss::Gone)
                .map(|file| InodeNr(file.inode)),
        );
        for file in losses.iter_mut().filter(|file| file.loss != Loss::Gone) {
            file.path = paths.of(InodeNr(file.inode)).or(file.path.take());
        }
        losses.sort_by(|a, b| (a.loss, &a.path).cmp(&(b.loss, &b.path)));
    }

    fn commit(&mut self, volume: &Editor, was_checked: bool) -> Result<(), Stop> {
        let media = volume.overlay.media;
        media.confirm_bad_sectors()?;
        // The journal's log is empty by now. Using it first spares what deleted files have left.
        let in_journal = self.trusts_journal.then(|| {
            journal::extents(volume)
                .take(1)
                .flatten()
                .flat_map(|blocks| blocks.iter())
                .skip(1)
        });
        let free = was_checked.then(|| {
            self.ever_used
                .gaps(bits(volume.geometry.blocks()))
                .flat_map(|gap| bitset::blocks(gap).iter())
        });
        // The log's links have 32 bits.
        let is_usable = |block: &BlockNr| {
            block.0 <= u32::MAX.into()
                && !volume.is_unreadable(*block)
                && !volume.bad_blocks.contains(block.0)
        };
        let spare = in_journal
            .into_iter()
            .flatten()
            .chain(free.into_iter().flatten())
            .filter(is_usable);
        let committed =
            log::commit(volume.overlay, &volume.geometry, spare).map_err(Error::Write)?;
        match committed {
            Committed::Safely => {}
            Committed::WithoutLog => self.note(
                "the volume had no room for a log, so the repair was written without one".into(),
            ),
            Committed::NotAtAll => return Err(self.take_refusals(volume.overlay, false)),
            Committed::InPart(rest) => {
                self.orphans = Orphans::Release;
                return Err(self.take_unfinished(volume.overlay, rest));
            }
        }
        Ok(())
    }
}

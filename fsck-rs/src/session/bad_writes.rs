//! Carries on after a bad sector has refused a write.
//!
//! What could not be written is kept in memory, under every later attempt's changes. The next check
//! lists the block as bad, and whatever lay there is moved. Until that has been committed, the
//! journal or the repair log that held the bytes stays as it is, so a power cut loses nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use rext3_format::{BlockNr, Superblock};

use super::decide::History;
use super::{Session, Stop};
use crate::Error;
use crate::bitset::{bits, one};
use crate::disk::log::Unfinished;
use crate::disk::{Overlay, SECTOR, Source};
use crate::edit::Editor;
use crate::finding::Finding;
use crate::rules::survey::Survey;

/// How often a run starts again for a refused write, before it takes the device for dying.
const MOST_RESTARTS: u32 = 16;

#[derive(Default)]
pub(super) struct BadWrites {
    /// Where writes have been refused.
    offsets: BTreeSet<u64>,
    /// What belongs on the device and is not there, by its offset.
    owed: BTreeMap<u64, Vec<u8>>,
    restarts: u32,
}

impl BadWrites {
    pub(super) fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    pub(super) fn lay_over(&self, disk: &Overlay) {
        self.owed
            .iter()
            .for_each(|(offset, bytes)| disk.write(*offset, bytes));
    }

    /// Adds all that `changes` holds to what is owed.
    pub(super) fn owe(&mut self, changes: &Overlay) {
        let untouched = Overlay::new(changes.media, changes.below);
        for offset in changes.changes_since(&untouched) {
            self.owed
                .insert(offset, changes.read_vec(offset, Superblock::SIZE));
        }
    }

    fn blocks(&self, volume: &Editor) -> BTreeSet<BlockNr> {
        self.offsets
            .iter()
            .map(|offset| BlockNr(offset >> volume.geometry.block_shift()))
            .collect()
    }

    /// Reports the blocks that are not on the bad-block list yet.
    pub(super) fn report(&self, volume: &Editor, survey: &mut Survey) -> Result<(), Error> {
        let geometry = &volume.geometry;
        for block in self.blocks(volume) {
            let is_backup = volume.backups().any(|backup| backup.blocks.contains(block));
            let has_fixed_place = geometry
                .fixed_blocks(geometry.group_of(block))
                .any(|fixed| fixed.contains(block));
            if !geometry.blocks().contains(block) || (has_fixed_place && !is_backup) {
                return Err(stuck(volume, block, "what it holds has a fixed place"));
            }
            if !volume.bad_blocks.contains(block.0) {
                survey.findings.push(Finding::Unwritable { block });
            }
        }
        Ok(())
    }

    /// Drops the changes to those blocks, which nothing may need any more.
    pub(super) fn write_off(&self, volume: &Editor, survey: &Survey) -> Result<(), Error> {
        let geometry = &volume.geometry;
        for block in self.blocks(volume) {
            let is_table = geometry
                .groups()
                .any(|group| volume.table_at(group, block).is_some());
            if !volume.bad_blocks.contains(block.0)
                || survey.dup_blocks.contains(block.0)
                || is_table
            {
                return Err(stuck(volume, block, "what it holds was not moved"));
            }
            volume
                .overlay
                .discard(geometry.byte_offset(block)..geometry.byte_offset(block.plus(1)));
        }
        Ok(())
    }
}

fn stuck(volume: &Editor, block: BlockNr, why: &str) -> Error {
    let sector = volume.geometry.byte_offset(block) / SECTOR;
    Error::Write(io::Error::other(format!(
        "block {block} (from sector {sector}) will not take a write, and {why}"
    )))
}

impl Session<'_> {
    /// Notes the writes that `disk` has refused, and their bytes if they `are_owed` to the volume.
    /// The run must start again.
    pub(super) fn take_refusals(&mut self, disk: &Overlay, are_owed: bool) -> Stop {
        let (refused, writes) = (disk.media.take_refused(), &mut self.bad_writes);
        writes.offsets.extend(refused.keys());
        if are_owed {
            writes.owed.extend(refused);
        }
        writes.restarts += 1;
        if writes.restarts > MOST_RESTARTS {
            return Error::Write(io::Error::other(
                "one sector after another refuses its write",
            ))
            .into();
        }
        // Neither the journal nor an anchored log may be written over yet.
        (self.must_check, self.trusts_journal) = (true, false);
        for history in self.history.values_mut() {
            if let History::Repaired(times) = history {
                *times = 0;
            }
        }
        Stop::StartAgain
    }

    /// The same for a commit that has passed its commit point, and has written all else.
    pub(super) fn take_unfinished(&mut self, disk: &Overlay, rest: Unfinished) -> Stop {
        self.bad_writes.owed = BTreeMap::from([(Superblock::OFFSET as u64, rest.superblock)]);
        rest.log_blocks
            .into_iter()
            .for_each(|block| self.ever_used.insert(bits(one(block))));
        (self.better_superblock, self.has_resumed) = (None, true);
        self.fast_commits.clear();
        self.take_refusals(disk, true)
    }
}

//! Plans requests in ascending order, from what the volume says is in use and what files point to.
//!
//! It never passes a place where a request still in flight might turn out to need something, since
//! coming back would cost a seek and another sweep.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rext3_format::{BlockNr, BlockRange, GroupNr};

use super::forecast::{backup_work, pending_work, stream_work, table_work};
use super::request::{Kind, Part, Plan};
use super::shard::News;
use super::wanted::Wanted;
use crate::bitset::one;
use crate::rules::backups;
use crate::rules::spans::{Division, Spans};
use crate::volume::{Table, Volume};

/// The longest gap that is read and not skipped. A disk passes over a gap of up to a track as fast
/// as it reads it, so the only saving is a request, which on flash is worth about this much.
const MAX_GAP: u64 = 32 << 10;

/// The most blocks that are kept waiting for a later sweep by choice. Each keeps a file open.
const MOST_DEFERRED: usize = 32_768;

pub(super) struct Elevator<'a> {
    volume: &'a Volume<'a>,
    /// What will be read whether or not anything points to it, by its first block.
    scheduled: BTreeMap<BlockNr, Part>,
    pending: Wanted,
    /// The block after the last that has been planned.
    cursor: BlockNr,
    /// Groups whose block bitmap has yet to say what to read of their region.
    awaited_bitmaps: BTreeSet<GroupNr>,
    /// How many blocks were asked for too late for their sweep.
    missed: u32,
    /// The last region that turned out to hold data.
    abandoned: BlockRange,
    /// For each request in flight, whether it may lead to further blocks.
    in_flight: VecDeque<bool>,
    /// How many of them may.
    parents_in_flight: usize,
    sweeps: u32,
}

impl<'a> Elevator<'a> {
    fn new(volume: &'a Volume<'a>) -> Self {
        Self {
            volume,
            scheduled: BTreeMap::new(),
            pending: Wanted::default(),
            cursor: BlockNr(0),
            awaited_bitmaps: BTreeSet::new(),
            missed: 0,
            abandoned: BlockRange::default(),
            in_flight: VecDeque::new(),
            parents_in_flight: 0,
            sweeps: 1,
        }
    }

    /// Starts with every bitmap and inode table that has been written, and the backups.
    pub(super) fn over_all(volume: &'a Volume<'a>) -> Self {
        let mut elevator = Self::new(volume);
        for group in volume.geometry.groups() {
            for table in Table::ALL {
                elevator.schedule(volume.written(group, table), Kind::Table(group, table));
            }
            if volume.geometry.has_regions()
                && !volume.written(group, Table::BlockBitmap).is_empty()
            {
                elevator.awaited_bitmaps.insert(group);
            }
        }
        for blocks in backups::parts(volume) {
            elevator.schedule(blocks, Kind::Backup(blocks.start));
        }
        elevator
    }

    /// Starts with the inodes of `spans`. Without bitmaps, regions are read only on demand.
    pub(super) fn over_spans(volume: &'a Volume<'a>, spans: Spans) -> Self {
        let (mut elevator, division) = (Self::new(volume), Division::of(volume));
        for group in volume.geometry.groups() {
            for blocks in division.pieces(group, volume.written(group, Table::Inodes), spans) {
                elevator.schedule(blocks, Kind::Table(group, Table::Inodes));
            }
        }
        elevator
    }

    fn schedule(&mut self, blocks: BlockRange, kind: Kind) {
        if !blocks.is_empty() {
            self.scheduled.insert(blocks.start, Part { blocks, kind });
        }
    }

    pub(super) fn sweeps(&self) -> u32 {
        self.sweeps
    }

    /// The oldest request in flight, which read `blocks`, has been taken in.
    pub(super) fn complete(&mut self, blocks: BlockRange) {
        self.parents_in_flight -= usize::from(self.in_flight.pop_front() == Some(true));
        self.pending.meet(blocks);
    }

    pub(super) fn take_in(&mut self, news: &News) {
        for (group, used) in &news.regions {
            if self.awaited_bitmaps.remove(group) {
                used.iter()
                    .for_each(|blocks| self.schedule(*blocks, Kind::Tagged));
            }
        }
        news.data_in_regions
            .iter()
            .for_each(|block| self.abandon_region(*block));
        for wanted in &news.pending {
            self.missed = self
                .missed
                .saturating_add((wanted.block < self.cursor).into());
            self.pending
                .add(wanted.block, wanted.has_children, self.cursor);
        }
    }

    /// Reads the rest of the region that `block` lies in only on demand.
    fn abandon_region(&mut self, block: BlockNr) {
        let geometry = &self.volume.geometry;
        let region = geometry.zone_of(geometry.group_of(block)).region;
        if region.contains(block) && region != self.abandoned {
            let rest = self.scheduled.range(block..region.end);
            let tagged = rest
                .filter(|(_, part)| part.kind == Kind::Tagged)
                .map(|(start, _)| *start);
            for start in tagged.collect::<Vec<_>>() {
                self.scheduled.remove(&start);
            }
            self.abandoned = region;
        }
    }

    /// Whether to read only tables for now. On an aged plain volume a file's blocks lie anywhere, so
    /// a second sweep must cross the whole disk, and can take every block for little more than it
    /// would pay for those behind. That costs a seek for each group, so it waits for evidence.
    fn defers_pending(&self) -> bool {
        !self.volume.geometry.has_regions()
            && self.missed > self.volume.geometry.group_count()
            && self.pending.len() < MOST_DEFERRED
            && !self.scheduled.is_empty()
    }

    /// Starts another sweep if all that is still wanted lies behind.
    pub(super) fn turn_if_done(&mut self) {
        if self.in_flight.is_empty() && self.next_block().is_none() && self.pending.turn() {
            self.cursor = BlockNr(0);
            self.sweeps += 1;
        }
    }

    /// Whether [`Self::plan`] has a request.
    pub(super) fn is_ready(&self) -> bool {
        self.next_start().is_some()
    }

    fn next_start(&self) -> Option<BlockNr> {
        self.next_block().filter(|start| self.may_move_to(*start))
    }

    /// The next request, of at most `room` bytes, unless there is none or it must wait for those in
    /// flight.
    pub(super) fn plan(&mut self, room: usize) -> Option<Plan> {
        let start = self.next_start()?;
        let geometry = &self.volume.geometry;
        let limit = start.plus(room as u64 >> geometry.block_shift());
        let (mut plan, mut has_children) = (Plan::default(), false);
        self.cursor = start;
        while let Some(next) = self.next_block().filter(|next| {
            *next < limit
                && next.since(self.cursor) <= MAX_GAP >> geometry.block_shift()
                && self
                    .volume
                    .bad_blocks
                    .first_present(self.cursor.0..next.0)
                    .is_none()
        }) {
            let blocks = if let Some(part) = self.scheduled.remove(&next) {
                let (blocks, rest) = part.blocks.split_at(limit.since(next));
                self.schedule(rest, part.kind);
                plan.parts.push(Part { blocks, ..part });
                plan.work += match part.kind {
                    Kind::Table(group, table) => table_work(self.volume, group, table, blocks),
                    Kind::Tagged => stream_work(self.volume, blocks),
                    Kind::Backup(start) => backup_work(self.volume, start, blocks),
                };
                has_children |= !matches!(part.kind, Kind::Backup(_));
                blocks
            } else {
                plan.work += pending_work(self.volume);
                has_children |= self.pending.next() == Some((next, true));
                one(next)
            };
            self.cursor = blocks.end;
            self.pending.pass(BlockRange {
                start,
                end: blocks.end,
            });
        }
        plan.blocks = BlockRange {
            start,
            end: self.cursor,
        };
        self.in_flight.push_back(has_children);
        self.parents_in_flight += usize::from(has_children);
        Some(plan)
    }

    /// The next block to read at or past the cursor, short of any region that is not scheduled yet.
    fn next_block(&self) -> Option<BlockNr> {
        let scheduled = self.scheduled.keys().next().copied();
        let wanted = self
            .pending
            .next()
            .map(|(block, _)| block)
            .filter(|_| !self.defers_pending());
        let horizon = self
            .awaited_bitmaps
            .first()
            .map(|group| self.volume.geometry.zone_of(*group).region.start);
        scheduled
            .into_iter()
            .chain(wanted)
            .min()
            .filter(|next| horizon.is_none_or(|horizon| *next < horizon))
    }

    fn may_move_to(&self, block: BlockNr) -> bool {
        let geometry = &self.volume.geometry;
        // Within a zone's tables and region, all that is in use is scheduled already.
        let skips_only_unused = || {
            let zone = geometry.zone_of(geometry.group_of(block));
            self.volume.geometry.has_regions()
                && self.cursor > zone.blocks.start
                && block < zone.region.end
                && !self.abandoned.contains(block)
        };
        // Nothing that a file points to lies among the tables of a flex group.
        let skips_only_tables = || {
            self.volume
                .fixed
                .first_absent(self.cursor.0..block.0)
                .is_none()
        };
        block == self.cursor
            || self.parents_in_flight == 0
            || self.defers_pending()
            || skips_only_unused()
            || skips_only_tables()
    }
}

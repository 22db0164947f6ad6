//! Plans requests in ascending order, from what the volume says is in use and what files want.
//!
//! It never passes a place where a request still in flight might turn out to want something, since
//! coming back would cost a seek and another sweep.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rext3_format::{BlockNr, BlockRange, GroupNr};

use super::forecast::{stream_work, table_work, want_work};
use super::request::{Kind, Part, Plan};
use crate::bitset::{self, BitSet, bits, one};
use crate::finding::Table;
use crate::rules::block::Role;
use crate::rules::ledger::Want;
use crate::rules::spans::{Division, Spans};
use crate::volume::Volume;

/// The longest gap that is read and not skipped. A disk passes over a gap of up to a track as fast
/// as it reads it, so the only saving is a request, which on flash is worth about this much.
const MAX_GAP: u64 = 32 << 10;

/// The most wants that are kept waiting for a later sweep by choice. Each keeps a file open.
const MOST_DEFERRED: usize = 32_768;

pub(super) struct Elevator<'a> {
    volume: &'a Volume<'a>,
    /// What will be read whether or not anything points to it, by its first block.
    scheduled: BTreeMap<BlockNr, Part>,
    wants: BTreeSet<Want>,
    /// The block after the last that has been planned.
    cursor: BlockNr,
    /// Groups whose block bitmap has yet to say what to read of their region.
    awaited_bitmaps: BTreeSet<GroupNr>,
    /// How many wants have come too late for their sweep.
    missed: u32,
    /// The last region that turned out to hold data.
    abandoned: BlockRange,
    /// For each request in flight, whether it may lead to further wants.
    in_flight: VecDeque<bool>,
    /// How many of them may.
    fertile_in_flight: usize,
    sweeps: u32,
}

impl<'a> Elevator<'a> {
    fn new(volume: &'a Volume<'a>) -> Self {
        Self {
            volume,
            scheduled: BTreeMap::new(),
            wants: BTreeSet::new(),
            cursor: BlockNr(0),
            awaited_bitmaps: BTreeSet::new(),
            missed: 0,
            abandoned: BlockRange::default(),
            in_flight: VecDeque::new(),
            fertile_in_flight: 0,
            sweeps: 1,
        }
    }

    /// Starts with every bitmap and inode table that has been written.
    pub(super) fn over_all(volume: &'a Volume<'a>) -> Self {
        let mut elevator = Self::new(volume);
        for group in volume.geometry.groups() {
            for table in Table::ALL {
                elevator.schedule(volume.written(group, table), Kind::Table(group, table));
            }
            if volume.is_rext3() && !volume.written(group, Table::BlockBitmap).is_empty() {
                elevator.awaited_bitmaps.insert(group);
            }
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

    /// The oldest request in flight has been taken in.
    pub(super) fn complete(&mut self) {
        self.fertile_in_flight -= usize::from(self.in_flight.pop_front() == Some(true));
    }

    /// Schedules what the block bitmap of `group` shows in use in the region.
    pub(super) fn schedule_region(&mut self, group: GroupNr, marked: &BitSet) {
        if self.awaited_bitmaps.remove(&group) {
            let geometry = &self.volume.geometry;
            let region = geometry
                .zone_of(group)
                .region
                .intersect(geometry.group_blocks(group));
            for blocks in marked
                .runs_without(&self.volume.fixed, bits(region))
                .map(bitset::blocks)
            {
                self.schedule(blocks, Kind::Tagged);
            }
        }
    }

    /// Reads the rest of the region that `block` lies in only on demand.
    pub(super) fn abandon_region(&mut self, block: BlockNr) {
        let geometry = &self.volume.geometry;
        let region = geometry.zone_of(geometry.group_of(block)).region;
        if region.contains(block) {
            while let Some((&start, _)) = self.scheduled.range(block..region.end).next() {
                self.scheduled.remove(&start);
            }
            self.abandoned = region;
        }
    }

    pub(super) fn add_want(&mut self, want: Want) {
        self.missed = self
            .missed
            .saturating_add((want.block < self.cursor).into());
        self.wants.insert(want);
    }

    /// Whether to read only tables for now. On an aged plain volume a file's blocks lie anywhere, so
    /// a second sweep must cross the whole disk, and can take every want for little more than it
    /// would pay for those behind. That costs a seek for each group, so it waits for evidence.
    fn defers_wants(&self) -> bool {
        !self.volume.is_rext3()
            && self.missed > self.volume.geometry.group_count()
            && self.wants.len() < MOST_DEFERRED
            && !self.scheduled.is_empty()
    }

    /// Removes the first want of one of `blocks` that `accepts`.
    pub(super) fn take_want(
        &mut self,
        blocks: BlockRange,
        accepts: impl Fn(&Want) -> bool,
    ) -> Option<Want> {
        let want = *self
            .wants
            .range(Want::lowest(blocks.start)..Want::lowest(blocks.end))
            .find(|want| accepts(want))?;
        self.wants.take(&want)
    }

    /// Starts another sweep if all that is still wanted lies behind.
    pub(super) fn turn_if_done(&mut self) {
        if self.in_flight.is_empty() && self.next_block().is_none() && !self.wants.is_empty() {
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
        let (mut plan, mut is_fertile) = (Plan::default(), false);
        self.cursor = start;
        while let Some(next) = self.next_block().filter(|next| {
            *next < limit && next.since(self.cursor) <= MAX_GAP >> geometry.block_shift()
        }) {
            let blocks = if let Some(part) = self.scheduled.remove(&next) {
                let (blocks, rest) = part.blocks.split_at(limit.since(next));
                self.schedule(rest, part.kind);
                plan.parts.push(Part { blocks, ..part });
                plan.work += match part.kind {
                    Kind::Table(group, table) => table_work(self.volume, group, table, blocks),
                    Kind::Tagged => stream_work(self.volume, blocks),
                };
                is_fertile = true;
                blocks
            } else {
                let mut wants = self
                    .wants
                    .range(Want::lowest(next)..Want::lowest(next.plus(1)));
                if self.volume.is_rext3()
                    && wants
                        .clone()
                        .any(|want| want.role != Role::JournalSuperblock)
                {
                    plan.parts.push(Part {
                        blocks: one(next),
                        kind: Kind::Tagged,
                    });
                }
                plan.work += want_work(self.volume);
                is_fertile |= wants.any(|want| want.is_fertile);
                one(next)
            };

            self.cursor = blocks.end;
        }
        plan.blocks = BlockRange {
            start,
            end: self.cursor,
        };
        self.in_flight.push_back(is_fertile);
        self.fertile_in_flight += usize::from(is_fertile);
        Some(plan)
    }

    /// The next block to read at or past the cursor, short of any region that is not scheduled yet.
    fn next_block(&self) -> Option<BlockNr> {
        let scheduled = self.scheduled.keys().next().copied();
        let wanted = self
            .wants
            .range(Want::lowest(self.cursor)..)
            .next()
            .map(|want| want.block)
            .filter(|_| !self.defers_wants());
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
            self.volume.is_rext3()
                && self.cursor > zone.blocks.start
                && block < zone.region.end
                && !self.abandoned.contains(block)
        };
        block == self.cursor
            || self.fertile_in_flight == 0
            || self.defers_wants()
            || skips_only_unused()
    }
}

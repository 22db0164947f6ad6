//! Hands out blocks for repairs, going by what the check found, since the bitmaps may be wrong.
//!
//! Blocks that nothing has ever been seen to use go first. One that is only marked in use may hold
//! data that a later stage, or the user with other tools, can still get back.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use rext3_format::{BlockNr, BlockRange, Geometry, InodeNr, Zone};

use super::{NoRoom, Repairer};
use crate::bitset::{self, BitSet, bits, one};
use crate::diagnose::Diagnosis;
use crate::finding::Finding;
use crate::volume::{FileMap, Volume};

/// The blocks that each of the two choices rules out.
struct Taken {
    ever: BitSet,
    now: BitSet,
}

pub(super) struct Space<'a> {
    geometry: Geometry,
    case: &'a Diagnosis,
    ever_used: &'a BitSet,
    /// Made on first use, since most stages allocate nothing.
    taken: OnceCell<Taken>,
    handed_out: Vec<BlockRange>,
}

impl<'a> Space<'a> {
    pub(super) fn new(volume: &Volume, case: &'a Diagnosis, ever_used: &'a BitSet) -> Self {
        Self {
            geometry: volume.geometry,
            case,
            ever_used,
            taken: OnceCell::new(),
            handed_out: Vec::new(),
        }
    }

    fn taken(&self) -> &Taken {
        self.taken.get_or_init(|| {
            let mut now = self.case.survey.found_blocks.clone();
            self.case
                .lost_space()
                .into_iter()
                .for_each(|lost| now.insert_all(lost));
            for finding in &self.case.survey.findings {
                if let Finding::Unwritable { block } = finding {
                    now.insert(bits(one(*block)));
                }
            }
            Taken {
                ever: self.ever_used.clone(),
                now,
            }
        })
    }

    pub(super) fn zone_of(&self, inode: InodeNr) -> Zone {
        self.geometry.zone_of(
            self.geometry
                .inode_place(inode)
                .map(|place| place.group)
                .unwrap_or_default(),
        )
    }

    /// Whether the device has nothing of value in `blocks`.
    pub(super) fn was_never_used(&self, blocks: BlockRange) -> bool {
        self.ever_used.first_present(bits(blocks)).is_none()
    }

    /// A block for the metadata of `inode`.
    pub(super) fn metadata_block(&mut self, inode: InodeNr) -> Result<BlockNr, NoRoom> {
        Ok(self.run(self.zone_of(inode).region.start, 1)?.start)
    }

    /// Between one and `most` consecutive blocks, at `goal` or after it if possible.
    pub(super) fn run(&mut self, goal: BlockNr, most: u64) -> Result<BlockRange, NoRoom> {
        match self.search(&self.taken().ever, goal, most) {
            Some(blocks) => Ok(self.take(blocks)),
            None => self.any_run(goal, most),
        }
    }

    /// As [`Self::run`], with no preference for blocks that were never used.
    pub(super) fn any_run(&mut self, goal: BlockNr, most: u64) -> Result<BlockRange, NoRoom> {
        let blocks = self.search(&self.taken().now, goal, most).ok_or(NoRoom)?;
        Ok(self.take(blocks))
    }

    /// Exactly `len` consecutive blocks `within` a range.
    pub(super) fn exact_run(&mut self, within: BlockRange, len: u64) -> Result<BlockRange, NoRoom> {
        let gap = self
            .taken()
            .now
            .gaps(bits(within))
            .find(|gap| gap.end - gap.start >= len)
            .ok_or(NoRoom)?;
        Ok(self.take(bitset::blocks(gap).split_at(len).0))
    }

    fn search(&self, taken: &BitSet, goal: BlockNr, most: u64) -> Option<BlockRange> {
        let all = self.geometry.blocks();
        let (before, after) = all.split_at(goal.since(all.start));
        let start = taken
            .first_absent(bits(after))
            .or_else(|| taken.first_absent(bits(before)))?;
        let wished = bits(BlockRange::at(BlockNr(start), most).intersect(all));
        Some(bitset::blocks(
            start..taken.first_present(wished.clone()).unwrap_or(wished.end),
        ))
    }

    fn take(&mut self, blocks: BlockRange) -> BlockRange {
        if let Some(taken) = self.taken.get_mut() {
            taken.ever.insert(bits(blocks));
            taken.now.insert(bits(blocks));
        }
        self.handed_out.push(blocks);
        blocks
    }

    pub(super) fn mark(&self) -> usize {
        self.handed_out.len()
    }

    pub(super) fn give_back_since(&mut self, mark: usize) {
        let Some(taken) = self.taken.get_mut() else {
            return;
        };
        for blocks in self.handed_out.drain(mark..) {
            taken.now.fill(bits(blocks), false);
            self.ever_used
                .gaps(bits(blocks))
                .for_each(|gap| _ = taken.ever.fill(gap, false));
        }
    }
}

impl Repairer<'_, '_> {
    /// Gives `map` exactly the indirect blocks that its contents need.
    pub(super) fn complete(&mut self, map: &mut FileMap) -> Result<(), NoRoom> {
        let mut nodes = BTreeMap::new();
        for subtree in map.needed_nodes(self.volume.geometry.map_shape()) {
            let lost = || self.case.lost_blocks(self.volume).get(map.tag(subtree)?);
            let block = match map.nodes.get(&subtree).copied().or_else(lost) {
                Some(block) => block,
                None => self.space.metadata_block(map.owner.inode)?,
            };
            nodes.insert(subtree, block);
        }
        map.nodes = nodes;
        Ok(())
    }
}

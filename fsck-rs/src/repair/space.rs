//! Hands out blocks for repairs, going by what the check found, since the bitmaps may be wrong.
//!
//! Blocks that nothing has ever been seen to use go first. One that is only marked in use may hold
//! data that a later stage, or the user with other tools, can still get back.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use rext3_format::{BlockNr, BlockRange, FileBlock, Geometry, InodeNr, Zone};

use super::{NoRoom, Repairer};
use crate::bitset::{self, BitSet, bits, one};
use crate::diagnose::Diagnosis;
use crate::finding::Finding;
use crate::volume::{Extent, FileMap, OwnedInode, Style, Volume};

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
                    now.insert(bits(self.geometry.clusters_of(one(*block))));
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

    /// Keeps `blocks` from being handed out.
    pub(super) fn reserve(&mut self, blocks: BlockRange) {
        self.taken();
        self.take(blocks);
    }

    /// A block for the metadata of the file of `map`.
    pub(super) fn metadata_block(&mut self, map: &FileMap) -> Result<BlockNr, NoRoom> {
        Ok(self
            .run(map.style, self.zone_of(map.owner.inode).region.start, 1)?
            .start)
    }

    /// Between one and `most` blocks for the contents of `map` from `first` on, at `goal` or after
    /// it if possible. With `bigalloc`, they go in the cluster that the file has for that place.
    pub(super) fn contents(
        &mut self,
        map: &FileMap,
        goal: BlockNr,
        first: FileBlock,
        most: u64,
    ) -> Result<BlockRange, NoRoom> {
        let size = 1 << self.geometry.cluster_shift();
        let (offset, start) = (first.0 % size, FileBlock(first.0 - first.0 % size));
        let neighbour = map
            .extents
            .get(map.extents.partition_point(|extent| extent.end() <= start));
        let clusters = match neighbour
            .map(|extent| extent.within(start..start.plus(size)))
            .filter(|part| !part.blocks.is_empty())
        {
            Some(part) => self.geometry.clusters_of(part.blocks),
            None => self.run(map.style, goal, offset + most)?,
        };
        Ok(clusters.split_at(offset).1.split_at(most).0)
    }

    /// Whole clusters that follow each other, for between one and `most` blocks.
    pub(super) fn run(
        &mut self,
        style: Style,
        goal: BlockNr,
        most: u64,
    ) -> Result<BlockRange, NoRoom> {
        match self.search(&self.taken().ever, style, goal, most) {
            Some(blocks) => Ok(self.take(blocks)),
            None => self.any_run(style, goal, most),
        }
    }

    /// As [`Self::run`], with no preference for blocks that were never used.
    pub(super) fn any_run(
        &mut self,
        style: Style,
        goal: BlockNr,
        most: u64,
    ) -> Result<BlockRange, NoRoom> {
        let blocks = self
            .search(&self.taken().now, style, goal, most)
            .ok_or(NoRoom)?;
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

    /// Both sets hold whole clusters, so their gaps do too.
    fn search(&self, taken: &BitSet, style: Style, goal: BlockNr, most: u64) -> Option<BlockRange> {
        let geometry = &self.geometry;
        let end = if style == Style::Indirect {
            BlockNr(1 << 32)
        } else {
            geometry.blocks().end
        };
        let all = geometry.blocks().intersect(BlockRange {
            start: BlockNr(0),
            end,
        });
        let (before, after) = all.split_at(geometry.clusters_of(one(goal)).start.since(all.start));
        let start = taken
            .first_absent(bits(after))
            .or_else(|| taken.first_absent(bits(before)))?;
        let wished = bits(
            geometry
                .clusters_of(BlockRange::at(BlockNr(start), most))
                .intersect(all),
        );
        Some(bitset::blocks(
            start..taken.first_present(wished.clone()).unwrap_or(wished.end),
        ))
    }

    fn take(&mut self, blocks: BlockRange) -> BlockRange {
        let clusters = self.geometry.clusters_of(blocks);
        if let Some(taken) = self.taken.get_mut() {
            taken.ever.insert(bits(clusters));
            taken.now.insert(bits(clusters));
        }
        self.handed_out.push(clusters);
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
    /// Gives `map` exactly the nodes that its contents need.
    pub(super) fn complete(&mut self, map: &mut FileMap) -> Result<(), NoRoom> {
        let mut nodes = BTreeMap::new();
        for subtree in map.needed_nodes(&self.volume.geometry) {
            let lost = || self.case.lost_blocks(self.volume).get(map.tag(subtree)?);
            let block = match map.nodes.get(&subtree).copied().or_else(lost) {
                Some(block) => block,
                None => self.space.metadata_block(map)?,
            };
            nodes.insert(subtree, block);
        }
        map.nodes = nodes;
        Ok(())
    }

    /// Makes `map` one of `len` blocks with no holes, keeping those of `old` that it can.
    pub(super) fn resize(&mut self, old: &FileMap, len: u64) -> Result<FileMap, NoRoom> {
        let mut map = old.clone();
        // With bigalloc a block cannot take another place in the file. Else the holes are closed up.
        if self.volume.geometry.cluster_shift() == 0 {
            map.extents.clear();
            old.extents
                .iter()
                .for_each(|extent| map.push(map.end(), extent.blocks));
        }
        map.retain(|extent| {
            [Extent {
                is_unwritten: false,
                ..extent
            }
            .within(FileBlock(0)..FileBlock(len))]
        });
        let goal = self.space.zone_of(map.owner.inode).region.start;
        for position in (0..len).map(FileBlock) {
            if map.block_at(position).is_none() {
                let blocks = self.space.contents(&map, goal, position, 1)?;
                map.replace(
                    position..position.plus(1),
                    Some(Extent::written(position, blocks)),
                );
            }
        }
        map.retain(|extent| [extent]);
        self.complete(&mut map)?;
        Ok(map)
    }

    /// Makes `bytes` the whole contents of a regular file or a symlink, whose map was `old`.
    pub(super) fn write_contents(
        &mut self,
        old: &FileMap,
        inode: OwnedInode,
        bytes: &[u8],
    ) -> Result<(), NoRoom> {
        let size = self.volume.block_size();
        let map = self.resize(old, bytes.len().div_ceil(size) as u64)?;
        for ((_, block), piece) in map.contents().zip(bytes.chunks(size)) {
            let mut piece = piece.to_vec();
            piece.resize(size, 0);
            self.volume.write_block(block, &piece);
        }
        self.volume.write_map(&map, inode);
        Ok(())
    }
}

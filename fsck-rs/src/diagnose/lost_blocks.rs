//! Finds the tagged blocks that are in use although nothing points to them.
//!
//! A freed block keeps its tag, so a tag alone proves nothing: the bitmap must show the block in
//! use. A run of damage usually takes the bitmap along with the inodes. Then a block is taken
//! unless something speaks against it: it points to a block that another file has, or that a sound
//! bitmap shows as free. Such a block serves only a file that still has a name, or an inode.

use std::collections::BTreeMap;
use std::ops::Range;

use rext3_format::ext4::extent::Node;
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr, Owner, Tag, TagKind};

use crate::bitset::{self, BitSet, bits, one};
use crate::finding::Finding;
use crate::rules::block::{CheckedBlock, Content};
use crate::rules::survey::Survey;
use crate::volume::csum::Csum;
use crate::volume::{Table, Volume};

/// Metadata spills in clusters of this many blocks.
const SPILL_CLUSTER: u64 = 256;
/// So many clusters in a row with no tag end the search for it.
const SPILL_MISSES: u32 = 4;

#[derive(Clone, Copy, Debug)]
struct LostBlock {
    block: BlockNr,
    /// Whether more than its tag speaks for it.
    is_vouched_for: bool,
}

#[derive(Debug, Default)]
pub(crate) struct LostBlocks {
    by_tag: BTreeMap<Tag, LostBlock>,
    /// The lost blocks and what they point to. Nothing may be allocated over these.
    pub(crate) blocks: BitSet,
}

impl LostBlocks {
    pub(super) fn search(volume: &Volume, survey: &Survey) -> Self {
        let (mut lost, geometry) = (Self::default(), &volume.geometry);
        if !volume.geometry.has_tags() {
            return lost;
        }
        // Regions first: what their indirect blocks point to is data, and need not be read.
        let mut data = BitSet::default();
        for in_region in [true, false] {
            for group in geometry.groups() {
                let zone = geometry.zone_of(group);
                let area = bits(
                    if in_region { zone.region } else { zone.data }
                        .intersect(geometry.group_blocks(group)),
                );
                let is_damaged = survey
                    .damaged_bitmaps
                    .contains(&(group, Table::BlockBitmap));
                let runs: Vec<_> = match (is_damaged, in_region) {
                    (false, _) => survey
                        .bitmap_blocks
                        .runs_without(&survey.found_blocks, area)
                        .collect(),
                    (true, true) => survey.found_blocks.gaps(area).collect(),
                    (true, false) => Vec::new(),
                };
                // Spilled metadata lies at the end of a zone.
                for run in runs.into_iter().rev() {
                    lost.read(volume, survey, run, &mut data);
                }
            }
        }
        for zone in geometry.zones() {
            lost.search_spill(volume, survey, zone.data, &mut data);
        }
        lost
    }

    /// Metadata spills into a data `area` from its end downwards. Where no bitmap says how far, it
    /// is followed until the tags stop.
    fn search_spill(
        &mut self,
        volume: &Volume,
        survey: &Survey,
        mut area: BlockRange,
        data: &mut BitSet,
    ) {
        let mut misses = 0;
        while misses < SPILL_MISSES && !area.is_empty() {
            let cluster;
            (area, cluster) = area.split_at(area.len().saturating_sub(SPILL_CLUSTER));
            misses += 1;
            if !survey.trusts_bitmap(&volume.geometry, cluster.start)
                && self.read(volume, survey, bits(cluster), data)
            {
                misses = 0;
            }
        }
    }

    /// Looks for lost blocks among `blocks`, but for those known to be `data`. Returns whether any
    /// of them had a tag.
    fn read(
        &mut self,
        volume: &Volume,
        survey: &Survey,
        blocks: Range<u64>,
        data: &mut BitSet,
    ) -> bool {
        let mut has_tags = false;
        let unexplained = data
            .gaps(blocks)
            .flat_map(|run| volume.bad_blocks.gaps(run));
        for run in unexplained.collect::<Vec<_>>() {
            volume.read_each(bitset::blocks(run), |block, bytes| {
                let is_tagged = Tag::read(bytes).is_some();
                has_tags |= is_tagged;
                if is_tagged && !survey.found_blocks.contains(block.0) {
                    self.consider(
                        volume,
                        survey,
                        block,
                        &CheckedBlock::of_tagged(volume, block, bytes),
                        data,
                    );
                }
            });
        }
        has_tags
    }

    fn consider(
        &mut self,
        volume: &Volume,
        survey: &Survey,
        block: BlockNr,
        checked: &CheckedBlock,
        data: &mut BitSet,
    ) {
        let geometry = &volume.geometry;
        let Some(tag) = checked.tag.filter(|_| checked.csum != Csum::Invalid) else {
            return;
        };
        let pointees: Vec<BlockRange> = match &checked.content {
            Content::Pointers(runs) if tag.level == 1 => runs
                .iter()
                .map(|run| run.blocks().intersect(geometry.blocks()))
                .collect(),
            Content::Bytes(node) if tag.level == 1 => Node(node)
                .extents()
                .map(|extent| extent.blocks.intersect(geometry.blocks()))
                .collect(),
            _ => Vec::new(),
        };
        let is_allocated =
            |block| survey.trusts_bitmap(geometry, block) && survey.is_unaccounted(block);
        let is_vouched_for = survey.trusts_bitmap(geometry, block)
            || match &checked.content {
                Content::Dirents(summary) => !summary.references.is_empty(),
                _ => {
                    !pointees.is_empty()
                        && pointees
                            .iter()
                            .flat_map(|blocks| blocks.iter())
                            .all(is_allocated)
                }
            };
        let may_be_its_own = |block: BlockNr| {
            !survey.found_blocks.contains(block.0)
                && (!survey.trusts_bitmap(geometry, block)
                    || survey.bitmap_blocks.contains(block.0))
        };
        if !is_vouched_for
            && !pointees
                .iter()
                .flat_map(|blocks| blocks.iter())
                .all(may_be_its_own)
        {
            return;
        }
        let found = LostBlock {
            block,
            is_vouched_for,
        };
        let known = self.by_tag.entry(tag).or_insert(found);
        if is_vouched_for && !known.is_vouched_for {
            *known = found;
        }
        for blocks in pointees.into_iter().chain([one(block)]) {
            data.insert(bits(blocks));
            // A new journal is best put where the old one was.
            if tag.owner.inode != InodeNr::JOURNAL {
                self.blocks.insert(bits(blocks));
            }
        }
    }

    pub(crate) fn get(&self, tag: Tag) -> Option<BlockNr> {
        self.by_tag.get(&tag).map(|found| found.block)
    }

    /// Whether more than its tag speaks for the block that has `tag`.
    pub(crate) fn is_vouched_for(&self, tag: Tag) -> bool {
        self.by_tag
            .get(&tag)
            .is_some_and(|found| found.is_vouched_for)
    }

    /// The lost blocks of one file.
    pub(crate) fn of(&self, owner: Owner) -> impl Iterator<Item = (Tag, BlockNr)> + '_ {
        let lowest = Tag {
            owner,
            kind: TagKind::Indirect,
            level: 0,
            first: FileBlock(0),
        };
        self.by_tag
            .range(lowest..)
            .take_while(move |(tag, _)| tag.owner == owner)
            .map(|(tag, found)| (*tag, found.block))
    }

    /// Reports the files that have lost blocks but no inode.
    pub(super) fn lost_inodes(
        &self,
        volume: &Volume,
        survey: &Survey,
        findings: &mut Vec<Finding>,
    ) {
        let all: Vec<(&Tag, &LostBlock)> = self.by_tag.iter().collect();
        for lost in all.chunk_by(|a, b| a.0.owner.inode == b.0.owner.inode) {
            let inode = lost[0].0.owner.inode;
            let cell = survey.inodes.get(inode);
            if !volume.geometry.is_nameable(inode) || cell.file_type().is_some() {
                continue;
            }
            let slot = volume.inode(inode);
            let is_named = cell.is_named() || inode == InodeNr::ROOT;
            // A slot that was freed may be older than the file, if a write was lost.
            let may_be_current = |owner: Owner| {
                slot.is_blank()
                    || (slot.generation() != owner.generation
                        && (is_named || survey.is_inode_marked(inode)))
            };
            let candidates = lost
                .chunk_by(|a, b| a.0.owner == b.0.owner)
                .filter_map(|lost| {
                    let owner = lost[0].0.owner;
                    let file_type = file_type(lost.iter().map(|(tag, _)| tag.kind))?;
                    let vouched = lost
                        .iter()
                        .filter(|(_, found)| found.is_vouched_for)
                        .count();
                    let agrees = cell.entry_type().is_none_or(|named| named == file_type)
                        && (inode != InodeNr::ROOT || file_type == FileType::Directory);
                    (agrees && may_be_current(owner) && (vouched > 0 || is_named)).then_some((
                        (vouched, lost.len()),
                        owner.generation,
                        file_type,
                    ))
                });
            findings.extend(candidates.max().map(|(_, generation, file_type)| {
                Finding::LostInode {
                    inode,
                    generation,
                    file_type,
                }
            }));
        }
    }
}

fn file_type(kinds: impl Iterator<Item = TagKind>) -> Option<FileType> {
    let types = kinds.filter_map(|kind| match kind {
        TagKind::Indirect | TagKind::Extent => Some(FileType::Regular),
        TagKind::Directory => Some(FileType::Directory),
        TagKind::Symlink => Some(FileType::Symlink),
        TagKind::Xattr => None,
    });
    // A directory has indirect blocks too.
    types.max()
}

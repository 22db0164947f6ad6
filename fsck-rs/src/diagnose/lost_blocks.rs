//! Finds the tagged blocks that are in use although nothing points to them.
//!
//! A freed block keeps its tag, so a tag alone proves nothing: the bitmap must show the block in
//! use. Where the bitmap is damaged too, a directory block is still taken, since a directory is
//! emptied before it is deleted, and so is an indirect block whose data sound bitmaps vouch for.

use std::collections::BTreeMap;

use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr, Owner, Tag, TagKind};

use crate::bitset::{self, BitSet, bits, one};
use crate::finding::Finding;
use crate::rules::block::{CheckedBlock, Content};
use crate::rules::survey::Survey;
use crate::volume::csum::Csum;
use crate::volume::{Table, Volume};

#[derive(Clone, Copy, Debug)]
struct LostBlock {
    block: BlockNr,
    /// Whether more than its tag speaks for it.
    is_vouched_for: bool,
}

#[derive(Debug, Default)]
pub(crate) struct LostBlocks {
    by_tag: BTreeMap<Tag, LostBlock>,
    /// The strays and what they point to. Nothing may be allocated over these.
    pub(crate) blocks: BitSet,
}

impl LostBlocks {
    pub(super) fn search(volume: &Volume, survey: &Survey) -> Self {
        let (mut strays, geometry) = (Self::default(), &volume.geometry);
        if !volume.geometry.has_tags() {
            return strays;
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
                let runs: Vec<_> = match (
                    survey
                        .damaged_bitmaps
                        .contains(&(group, Table::BlockBitmap)),
                    in_region,
                ) {
                    (false, _) => survey
                        .bitmap_blocks
                        .runs_without(&survey.found_blocks, area)
                        .collect(),
                    (true, true) => survey.found_blocks.gaps(area).collect(),
                    (true, false) => Vec::new(),
                };
                // Spilled metadata lies at the end of a zone.
                for run in runs.into_iter().rev() {
                    for unexplained in data.gaps(run).collect::<Vec<_>>() {
                        volume.read_each(bitset::blocks(unexplained), |block, bytes| {
                            if Tag::read(bytes).is_some() {
                                strays.consider(
                                    volume,
                                    survey,
                                    block,
                                    &CheckedBlock::of_tagged(volume, block, bytes),
                                    &mut data,
                                );
                            }
                        });
                    }
                }
            }
        }

        strays
    }

    fn consider(
        &mut self,
        volume: &Volume,
        survey: &Survey,
        block: BlockNr,
        digest: &CheckedBlock,
        data: &mut BitSet,
    ) {
        let geometry = &volume.geometry;
        let Some(tag) = digest.tag.filter(|_| digest.csum != Csum::Invalid) else {
            return;
        };
        let pointees: Vec<BlockRange> = match &digest.content {
            Content::Pointers(runs) if tag.level == 1 => runs
                .iter()
                .map(|run| run.blocks().intersect(geometry.blocks()))
                .collect(),
            _ => Vec::new(),
        };
        let is_allocated =
            |block| survey.trusts_bitmap(geometry, block) && survey.is_unaccounted(block);
        let is_vouched_for = survey.trusts_bitmap(geometry, block)
            || match &digest.content {
                Content::Dirents(summary) => !summary.references.is_empty(),
                _ => {
                    !pointees.is_empty()
                        && pointees
                            .iter()
                            .flat_map(|blocks| blocks.iter())
                            .all(is_allocated)
                }
            };
        if !is_vouched_for && tag.kind != TagKind::Directory {
            return;
        }
        let stray = LostBlock {
            block,
            is_vouched_for,
        };
        let known = self.by_tag.entry(tag).or_insert(stray);
        if is_vouched_for && !known.is_vouched_for {
            *known = stray;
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
        self.by_tag.get(&tag).map(|stray| stray.block)
    }

    /// The strays of one file.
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
            .map(|(tag, stray)| (*tag, stray.block))
    }

    /// Reports the files that have strays but no inode.
    pub(super) fn lost_inodes(
        &self,
        volume: &Volume,
        survey: &Survey,
        findings: &mut Vec<Finding>,
    ) {
        let all: Vec<(&Tag, &LostBlock)> = self.by_tag.iter().collect();
        for strays in all.chunk_by(|a, b| a.0.owner.inode == b.0.owner.inode) {
            let inode = strays[0].0.owner.inode;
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
            let candidates = strays
                .chunk_by(|a, b| a.0.owner == b.0.owner)
                .filter_map(|strays| {
                    let owner = strays[0].0.owner;
                    let file_type = file_type(strays.iter().map(|(tag, _)| tag.kind))?;
                    let vouched = strays
                        .iter()
                        .filter(|(_, stray)| stray.is_vouched_for)
                        .count();
                    let agrees = cell.entry_type().is_none_or(|named| named == file_type)
                        && (inode != InodeNr::ROOT || file_type == FileType::Directory);
                    (agrees && may_be_current(owner) && (vouched > 0 || is_named)).then_some((
                        vouched,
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
        TagKind::Indirect => Some(FileType::Regular),
        TagKind::Directory => Some(FileType::Directory),
        TagKind::Symlink => Some(FileType::Symlink),
        TagKind::Xattr => None,
    });
    // A directory has indirect blocks too.
    types.max()
}

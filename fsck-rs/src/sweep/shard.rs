//! One thread's share of the rules.
//!
//! Every shard is shown every batch, and picks out what is its own: stripes of the inode tables,
//! the blocks that those inodes lead to, and some groups' bitmaps. So a file is checked from start
//! to end by one shard, and shards have nothing to tell each other until their surveys are merged.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rext3_format::{BlockNr, BlockRange, Geometry, GroupNr, InodeNr, Tag};

use super::request::{Batch, Kind, Part};
use crate::bitset::{self, bits, one};
use crate::rules::block::CheckedBlock;
use crate::rules::cross_check::{BlockRef, CrossCheck};
use crate::rules::survey::Survey;
use crate::volume::{Table, Volume};

/// Memory for blocks that came before their parents. Past it, they are read again instead.
const EARLY_BYTES: usize = 64 << 20;
/// So many blocks in a row with no tag are a file's contents, which enter a region when the volume is
/// full. They fill it from its end, so little metadata follows them.
const UNTAGGED_RUN: u32 = 64;
/// A shard hands its survey over after this many batches. Runs that are broken up among the shards
/// join when they are merged, and then take less memory.
const BATCHES_PER_SURVEY: u32 = 512;

/// Which of the shards one is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    index: u32,
    count: u32,
    stripe_shift: u32,
}

impl Share {
    /// A stripe is a large request's worth of inodes, or less on a volume that would have too few.
    pub(super) fn all(geometry: &Geometry, count: u32) -> impl Iterator<Item = Self> + use<> {
        let least = geometry.inodes_per_block().min(4096);
        let stripe_shift = (geometry.inode_count() / 32).clamp(least, 4096).ilog2();
        (0..count).map(move |index| Self {
            index,
            count,
            stripe_shift,
        })
    }

    #[inline]
    fn has_inode(self, inode: InodeNr) -> bool {
        (inode.0.wrapping_sub(1) >> self.stripe_shift) % self.count == self.index
    }

    fn has_group(self, group: GroupNr) -> bool {
        group.0 % self.count == self.index
    }
}

/// What a shard has learnt from a batch that bears on the reads to come.
#[derive(Debug, Default)]
pub(super) struct News {
    /// Blocks that it needs, and that were not in the batch.
    pub(super) pending: Vec<BlockRef>,
    /// For each block bitmap, what it shows in use in the region.
    pub(super) regions: Vec<(GroupNr, Vec<BlockRange>)>,
    /// Blocks from which on a region holds data.
    pub(super) data_in_regions: Vec<BlockNr>,
    pub(super) survey: Option<Box<Survey>>,
}

pub(super) struct Shard<'a> {
    volume: &'a Volume<'a>,
    share: Share,
    check: CrossCheck<'a>,
    pending: BTreeSet<BlockRef>,
    /// Tagged blocks that nothing has asked for yet.
    early: HashMap<BlockNr, CheckedBlock>,
    early_bytes: usize,
    /// How many of the latest blocks that should have had a tag had none.
    untagged: u32,
    batches: u32,
    news: News,
}

impl<'a> Shard<'a> {
    pub(super) fn new(volume: &'a Volume<'a>, share: Share, check: CrossCheck<'a>) -> Self {
        Self {
            volume,
            share,
            check,
            pending: BTreeSet::new(),
            early: HashMap::default(),
            early_bytes: 0,
            untagged: 0,
            batches: 0,
            news: News::default(),
        }
    }

    pub(super) fn into_survey(self) -> Survey {
        self.check.survey
    }

    /// Takes in its share of `batch`. Afterwards it has no need of any block that a read of the
    /// batch holds, unless a later read showed that need.
    pub(super) fn take(&mut self, batch: &Batch) -> News {
        let volume = self.volume;
        for read in &batch.reads {
            let bytes = |block| &batch.buffer[read.place(volume, block)];
            for Part { blocks, kind } in &read.plan.parts {
                for block in blocks.iter() {
                    self.take_block(*kind, block, bytes(block));
                }
            }
            // Untagged blocks, and whatever else is needed and happens to be here.
            while let Some(wanted) = self.take_pending(read.plan.blocks, |_, _| true) {
                self.check.accept_bytes(wanted, bytes(wanted.block));
                self.route_pending();
            }
        }
        let mut news = std::mem::take(&mut self.news);
        news.pending.retain(|wanted| self.pending.contains(wanted));
        self.batches += 1;
        if self.batches.is_multiple_of(BATCHES_PER_SURVEY) {
            news.survey = Some(Box::new(std::mem::take(&mut self.check.survey)));
        }
        news
    }

    #[inline]
    fn take_block(&mut self, kind: Kind, block: BlockNr, bytes: &[u8]) {
        match kind {
            Kind::Table(group, Table::Inodes) => {
                if self
                    .share
                    .has_inode(self.volume.first_inode_in(group, block))
                {
                    self.check.accept_inodes(group, block, bytes, |_| true);
                }
            }
            Kind::Table(group, table) => {
                if self.share.has_group(group) {
                    self.take_bitmap(group, table, bytes);
                }
            }
            Kind::Tagged => self.take_tagged(block, bytes),
            Kind::Backup(start) => {
                if self.share.has_group(self.volume.geometry.group_of(start)) {
                    self.check
                        .survey
                        .enter_backup(self.volume, start, block, bytes);
                }
            }
        }
        self.route_pending();
    }

    fn take_bitmap(&mut self, group: GroupNr, table: Table, bytes: &[u8]) {
        let geometry = &self.volume.geometry;
        self.check.accept_bitmap(group, table, bytes);
        if table == Table::BlockBitmap && geometry.has_regions() {
            let region = geometry
                .zone_of(group)
                .region
                .intersect(geometry.group_blocks(group));
            let used = self
                .check
                .survey
                .bitmap_blocks
                .runs_without(&self.volume.fixed, bits(region));
            let readable = used.flat_map(|run| self.volume.bad_blocks.gaps(run));
            self.news
                .regions
                .push((group, readable.map(bitset::blocks).collect()));
        }
    }

    /// A block whose tag is damaged is left for the pointer to it to ask for.
    fn take_tagged(&mut self, block: BlockNr, bytes: &[u8]) {
        let tag = Tag::read(bytes);
        self.untagged = tag.map_or(self.untagged + 1, |_| 0);
        if self.untagged == UNTAGGED_RUN {
            self.untagged = 0;
            self.news.data_in_regions.push(block);
        }
        if !tag.is_some_and(|tag| self.share.has_inode(tag.owner.inode)) {
            return;
        }
        let checked = CheckedBlock::of_tagged(self.volume, block, bytes);
        if let Some(wanted) =
            self.take_pending(one(block), |check, wanted| check.fits(wanted, &checked))
        {
            self.check.accept(wanted, &checked);
        } else if self.early_bytes < EARLY_BYTES / self.share.count as usize {
            self.early_bytes += checked.weight();
            self.early.insert(block, checked);
        }
    }

    /// Removes the first reference to one of `blocks` that it `accepts`.
    fn take_pending(
        &mut self,
        blocks: BlockRange,
        accepts: impl Fn(&CrossCheck, &BlockRef) -> bool,
    ) -> Option<BlockRef> {
        let mut within = self
            .pending
            .range(BlockRef::lowest(blocks.start)..BlockRef::lowest(blocks.end));
        let wanted = *within.find(|wanted| accepts(&self.check, wanted))?;
        self.pending.take(&wanted)
    }

    /// Meets each new reference with a block that came early, or else keeps it for a later read.
    #[inline]
    fn route_pending(&mut self) {
        while let Some(wanted) = self.check.pending.pop() {
            let has_come = self
                .early
                .get(&wanted.block)
                .is_some_and(|checked| self.check.fits(&wanted, checked));
            if let Some(checked) = has_come.then(|| self.early.remove(&wanted.block)).flatten() {
                self.early_bytes -= checked.weight();
                self.check.accept(wanted, &checked);
            } else {
                self.pending.insert(wanted);
                self.news.pending.push(wanted);
            }
        }
    }
}

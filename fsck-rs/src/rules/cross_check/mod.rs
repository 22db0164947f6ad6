//! The cross-check: matches each pointer with the block that it leads to.
//!
//! It lists the blocks that it needs as [`BlockRef`]s, and takes them in any
//! order. A file is forgotten as soon as its last block has come.

mod dirents;
mod extents;
mod pointers;
mod tables;

use foldhash::{HashMap, HashSet};

use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, to_u32};

use super::file::OpenFile;
use super::inode::Verdict;
use super::spans::Division;
use super::survey::{Claim, Survey};
use crate::bitset::{self, BitSet, bits};
use crate::volume::{Role, Volume};

/// A block that an open file is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlockRef {
    pub(crate) block: BlockNr,
    pub(crate) role: Role,
    /// The file's place among the open ones.
    file: u32,
    first: FileBlock,
    /// For a block of an extent tree: the last block of the file that it may map.
    last: u32,
    /// Whether the block will lead to further blocks.
    pub(crate) has_children: bool,
}

impl BlockRef {
    /// What sorts before every reference to `block`.
    pub(crate) fn lowest(block: BlockNr) -> Self {
        Self {
            block,
            role: Role::Indirect(0),
            file: 0,
            first: FileBlock(0),
            last: 0,
            has_children: false,
        }
    }
}

pub(crate) struct CrossCheck<'a> {
    volume: &'a Volume<'a>,
    division: &'a Division,
    pub(crate) survey: Survey,
    /// The blocks that it has newly found a need for, for the caller to take.
    pub(crate) pending: Vec<BlockRef>,
    files: Vec<Option<OpenFile>>,
    vacant: Vec<u32>,
    /// Those of the last block of inodes, kept for their memory.
    verdicts: Vec<Verdict>,
    /// Blocks whose claimants are to be listed.
    watch: Option<&'a BitSet>,
    /// On a plain volume, the blocks that have been followed in each role.
    followed: HashMap<(Role, FileType), BitSet>,
    /// Those that have been followed a second time, and are not followed again.
    followed_twice: HashSet<(BlockNr, Role, FileType)>,
    /// The directory blocks that extents have asked for once, and twice. One extent can ask for many.
    asked: [BitSet; 2],
}

impl<'a> CrossCheck<'a> {
    /// A cross-check of whichever files it is given, which lists their claims to the blocks in `watch`.
    pub(crate) fn new(
        volume: &'a Volume<'a>,
        division: &'a Division,
        watch: Option<&'a BitSet>,
    ) -> Self {
        Self {
            volume,
            division,
            survey: Survey::default(),
            pending: Vec::new(),
            files: Vec::new(),
            vacant: Vec::new(),
            verdicts: Vec::new(),
            watch,
            followed: HashMap::default(),
            followed_twice: HashSet::default(),
            asked: Default::default(),
        }
    }

    /// Reads the pending blocks one at a time, and those that they lead to, until there are none.
    pub(crate) fn read_pending(&mut self) -> u64 {
        let mut count = 0;
        while let Some(wanted) = self.pending.pop() {
            self.accept_bytes(wanted, &self.volume.read_block(wanted.block));
            count += 1;
        }
        count
    }

    /// The place that the next file to wait will have.
    fn next_place(&self) -> u32 {
        self.vacant
            .last()
            .copied()
            .unwrap_or(to_u32(self.files.len() as u64))
    }

    /// Keeps a new `file` that waits for blocks, at [`Self::next_place`].
    fn keep(&mut self, file: OpenFile) {
        match self.vacant.pop() {
            Some(place) => self.files[place as usize] = Some(file),
            None => self.files.push(Some(file)),
        }
    }

    /// Enters `blocks`, which are the contents of `file` from `first` on. With `bigalloc`, two of its
    /// extents may have parts of one cluster, which is then entered once.
    #[inline]
    fn claim_contents(
        &mut self,
        file: &mut OpenFile,
        first: FileBlock,
        blocks: BlockRange,
        is_proven: bool,
    ) {
        let (geometry, shift) = (&self.volume.geometry, self.volume.geometry.cluster_shift());
        let mut clusters = geometry.clusters_of(blocks);
        if clusters != blocks {
            let known = file.partial_clusters.get_or_insert_default();
            let mut is_known = |block: BlockNr| {
                let position = first.plus(block.since(blocks.start)).0 >> shift;
                known.insert(block.0 >> shift, position) == Some(position)
            };
            let last = BlockNr(blocks.end.0 - 1);
            if last.0 >> shift != blocks.start.0 >> shift
                && blocks.end != clusters.end
                && is_known(last)
            {
                clusters.end = BlockNr(last.0 >> shift << shift);
            }
            if is_known(blocks.start) {
                clusters = clusters.split_at(1 << shift).1;
            }
        }
        if !clusters.is_empty() {
            self.claim(file, clusters, is_proven);
        }
    }

    /// Enters the clusters of `blocks` as in use by `file`.
    #[inline]
    fn claim(&mut self, file: &mut OpenFile, blocks: BlockRange, is_proven: bool) {
        let blocks = self.volume.geometry.clusters_of(blocks);
        file.allocated += blocks.len();
        self.note_claim(file, blocks, is_proven);
        self.survey.claim(blocks);
    }

    /// Keeps what it takes to name `file`, should `blocks` turn out to be claimed twice.
    #[inline]
    fn note_claim(&mut self, file: &OpenFile, blocks: BlockRange, is_proven: bool) {
        let survey = &mut self.survey;
        survey.snapshots.note(blocks, file.span);
        if let Some(watch) = self.watch {
            let claim = |run| Claim {
                inode: file.owner.inode,
                blocks: bitset::blocks(run),
                is_proven,
            };
            survey.watched.extend(watch.runs(bits(blocks)).map(claim));
        }
    }
}

//! The cross-check: matches each pointer with the digest of the block that it leads to.
//!
//! The ledger does no reading. It says which blocks it [`Want`]s, and takes them in any order.
//! A file is forgotten as soon as its last block has come.

mod pointers;
mod tables;

use foldhash::{HashMap, HashSet};

use rext3_format::{BlockNr, BlockRange, FileBlock, FileType};

use super::block::Role;
use super::file::OpenFile;
use super::resize;
use super::spans::Division;
use super::survey::{Claim, Survey};
use crate::bitset::{self, BitSet, bits, one};
use crate::finding::{Finding, Table};
use crate::volume::Volume;

/// A block that an open file is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Want {
    pub(crate) block: BlockNr,
    pub(crate) role: Role,
    /// The file's place among the open ones.
    file: u32,
    first: FileBlock,
    /// Whether the block will lead to further wants.
    pub(crate) is_fertile: bool,
}

impl Want {
    /// What sorts before every want of `block`.
    pub(crate) fn lowest(block: BlockNr) -> Self {
        Self {
            block,
            role: Role::Indirect(0),
            file: 0,
            first: FileBlock(0),
            is_fertile: false,
        }
    }
}

pub(crate) struct Ledger<'a> {
    volume: &'a Volume<'a>,
    division: Division,
    pub(crate) survey: Survey,
    /// New wants, for the scheduler to take.
    pub(crate) wanted: Vec<Want>,
    files: Vec<Option<OpenFile>>,
    vacant: Vec<u32>,
    /// Blocks whose claimants are to be listed.
    watch: Option<&'a BitSet>,
    /// On a plain volume, the blocks that have been followed in each role.
    followed: HashMap<(Role, FileType), BitSet>,
    /// Those that have been followed a second time, and are not followed again.
    followed_twice: HashSet<(BlockNr, Role, FileType)>,
}

impl<'a> Ledger<'a> {
    /// A ledger for the whole volume.
    pub(crate) fn new(volume: &'a Volume<'a>) -> Self {
        let (mut ledger, geometry) = (Self::partial(volume, None), &volume.geometry);
        let survey = &mut ledger.survey;
        survey
            .used_inodes
            .insert(0..u64::from(geometry.first_inode().0 - 1));
        for group in geometry
            .groups()
            .filter(|group| volume.written(*group, Table::BlockBitmap).is_empty())
        {
            geometry
                .fixed_blocks(group)
                .for_each(|blocks| survey.marked.insert(bits(blocks)));
        }
        if resize::is_expected(volume) {
            survey.resize_block = resize::check(volume);
            match survey.resize_block {
                Some(block) => survey.claimed.insert(bits(one(block))),
                None => survey.findings.push(Finding::ResizeInodeDamaged),
            }
        }
        ledger
    }

    /// A ledger for some of the files, which lists their claims to the blocks in `watch`.
    pub(crate) fn partial(volume: &'a Volume<'a>, watch: Option<&'a BitSet>) -> Self {
        Self {
            volume,
            division: Division::of(volume),
            survey: Survey {
                claimed: volume.fixed.clone(),
                ..Survey::default()
            },
            wanted: Vec::new(),
            files: Vec::new(),
            vacant: Vec::new(),
            watch,
            followed: HashMap::default(),
            followed_twice: HashSet::default(),
        }
    }

    /// Ends the pass. Every want must have been met.
    pub(crate) fn finish(self) -> Survey {
        let mut survey = self.survey;
        survey.unsettled = survey.inodes.unsettled();
        survey
            .directories
            .sort_unstable_by_key(|directory| directory.inode);
        survey.directory_blocks.sort_unstable();
        survey.findings.sort_unstable();
        survey.findings.dedup();
        survey
    }

    /// The place that the next file to wait will have.
    fn next_place(&self) -> u32 {
        self.vacant
            .last()
            .copied()
            .unwrap_or(self.files.len() as u32)
    }

    /// Closes a new `file`, or keeps it at [`Self::next_place`] if it waits for blocks.
    #[inline]
    fn close_or_keep(&mut self, file: OpenFile) {
        if file.pending == 0 {
            file.close(self.volume, &mut self.survey);
        } else if let Some(place) = self.vacant.pop() {
            self.files[place as usize] = Some(file);
        } else {
            self.files.push(Some(file));
        }
    }

    /// Enters `blocks` in the shadow bitmap.
    #[inline]
    fn claim(&mut self, file: &OpenFile, blocks: BlockRange, is_proven: bool) {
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
        Self::enter(survey, blocks);
    }

    #[inline]
    fn enter(survey: &mut Survey, blocks: BlockRange) {
        if survey.claimed.insert_quickly(bits(blocks)) {
            return;
        }
        for run in survey.claimed.runs(bits(blocks)) {
            survey.contested.insert(run);
        }
        survey.claimed.insert(bits(blocks));
    }
}

//! A file that is mapped by an extent tree: finding, adding, converting and freeing its extents.

mod edit;
mod path;

use core::ops::Range;

use rext3_format::ext4::extent::{self, FILE_END, MAX_LEN};
use rext3_format::{to_u32, BlockNr, BlockRange, FileBlock, FileType};

use self::edit::{Funds, Shape};
use super::{Extent, File, Progress, Style};
use crate::credits::TRUNCATE_RUNS;
use crate::{blocks, Corruption, Error, Result, Store, Transaction};

/// The block after the last that may be mapped: ext4 lets no extent end at [`FILE_END`].
const LIMIT: FileBlock = FileBlock(FILE_END.0 - 1);
/// The longest extent that can be either written or unwritten.
const LONGEST: u64 = MAX_LEN - 1;

impl File {
    /// Takes a step towards giving `block` storage that reads as zeros, with up to `most` blocks
    /// from there on. Delayed blocks are given theirs from the first on, so it may take several.
    pub fn preallocate(&mut self, txn: &impl Transaction, block: FileBlock, most: u32) -> Result {
        match self.map_extent(txn, block, most.max(1))? {
            Extent::Hole(len) => self
                .add_extent(txn, block, len, true, Funds::Volume)
                .map(drop),
            Extent::Delayed(_) => {
                let first = self.delayed.blocks.start;
                // Linux may leave a leaf that starts in a hole, and an extent lies in one leaf.
                let in_leaf = self
                    .find(txn, first)?
                    .next_start()
                    .min(self.delayed.blocks.end);
                let len = to_u32(in_leaf.since(first));
                let run = self.add_extent(txn, first, len, true, Funds::Promise(0))?;
                self.undelay(txn.volume(), first..first.plus(run.len()));
                Ok(())
            }
            Extent::Mapped(_) | Extent::Unwritten(_) | Extent::Inline => Ok(()),
        }
    }

    /// Records that up to `most` blocks from `block` on have been written, where they were not.
    /// Returns how many it has dealt with: at least one.
    pub fn mark_written(
        &mut self,
        txn: &impl Transaction,
        block: FileBlock,
        most: u32,
    ) -> Result<u32> {
        self.convert(txn, block, most, false)
    }

    /// The reverse of [`Self::mark_written`]: the blocks then read as zeros.
    pub fn mark_unwritten(
        &mut self,
        txn: &impl Transaction,
        block: FileBlock,
        most: u32,
    ) -> Result<u32> {
        self.convert(txn, block, most, true)
    }

    fn convert(
        &mut self,
        txn: &impl Transaction,
        first: FileBlock,
        most: u32,
        is_unwritten: bool,
    ) -> Result<u32> {
        let blocks = match (self.map_extent(txn, first, most.max(1))?, is_unwritten) {
            (Extent::Unwritten(run), false) | (Extent::Mapped(run), true) => {
                run.split_at(LONGEST).0
            }
            (other, _) => return Ok(other.blocks()),
        };
        let new = extent::Extent {
            first,
            blocks,
            is_unwritten,
        };
        let funds = if is_unwritten {
            Funds::Volume
        } else {
            Funds::Promise(0)
        };
        self.replace(txn, first..new.end(), Some(new), funds)?;
        Ok(blocks.short_len())
    }

    /// `most` is at least one.
    pub(super) fn map_extent(
        &self,
        store: &impl Store,
        block: FileBlock,
        most: u32,
    ) -> Result<Extent> {
        if self.style != Style::Extents {
            return Err(Corruption::InodeField(self.number(), "flag").into());
        }
        if block >= LIMIT {
            return Err(Error::TooBig);
        }
        let (wanted, delayed) = (
            block..block.plus(most.into()).min(LIMIT),
            &self.delayed.blocks,
        );
        let len_to = |end: FileBlock| to_u32(end.min(wanted.end).since(block));
        if delayed.contains(&block) {
            return Ok(Extent::Delayed(len_to(delayed.end)));
        }
        let path = self.find(store, block)?;
        let Some(found) = path.extent_at(block) else {
            let is_in_the_way = !delayed.is_empty() && delayed.start > block;
            let end = if is_in_the_way { delayed.start } else { LIMIT };
            return Ok(Extent::Hole(len_to(end.min(path.next_start()))));
        };
        let run = self.checked(store, found.within(wanted).blocks)?;
        Ok(if found.is_unwritten {
            Extent::Unwritten(run)
        } else {
            Extent::Mapped(run)
        })
    }

    /// As [`Self::allocate`].
    pub(super) fn allocate_extent(
        &mut self,
        txn: &impl Transaction,
        block: FileBlock,
        most: u32,
    ) -> Result<BlockRange> {
        match self.map_extent(txn, block, most.max(1))? {
            Extent::Mapped(run) => Ok(run),
            Extent::Hole(len) => self.add_extent(txn, block, len, false, Funds::Volume),
            _ => Err(self.bad_tree()),
        }
    }

    /// Gives storage to the start of the hole of `len` blocks at `first`.
    fn add_extent(
        &mut self,
        txn: &impl Transaction,
        first: FileBlock,
        len: u32,
        is_unwritten: bool,
        funds: Funds,
    ) -> Result<BlockRange> {
        let request = self.request(txn, first, len.min(to_u32(LONGEST)))?;
        let (blocks, funds) = match funds {
            Funds::Volume => (blocks::allocate(txn, request)?, funds),
            Funds::Promise(_) => {
                let blocks = self.take_promised(txn, request)?;
                (blocks, Funds::Promise(blocks.short_len()))
            }
        };
        let new = extent::Extent {
            first,
            blocks,
            is_unwritten,
        };
        if let Err(error) = self.replace(txn, first..new.end(), Some(new), funds) {
            match (error, funds) {
                (Error::NoSpace | Error::TooBig, Funds::Volume) => blocks::free(txn, blocks)?,
                (Error::NoSpace | Error::TooBig, Funds::Promise(_)) => {
                    self.return_promised(txn, blocks)?
                }
                _ => {}
            }
            return Err(error);
        }
        self.note_run(txn, first, blocks)?;
        Ok(blocks)
    }

    /// As [`Self::punch_hole`], with no run longer than `longest`. A step stays in one leaf, and
    /// ends when it has made or freed a node.
    pub(super) fn punch_extents(
        &mut self,
        txn: &impl Transaction,
        blocks: Range<FileBlock>,
        longest: u32,
    ) -> Result<Progress> {
        self.undelay(txn.volume(), blocks.clone());
        let (geometry, end) = (txn.geometry(), blocks.end.min(FILE_END));
        let (mut next, mut runs, mut leaf) = (blocks.start, 0, None::<BlockNr>);
        while next < end {
            let path = self.find(txn, next)?;
            let found = path.extent_at(next);
            if found.is_none() && !path.has_empty_leaf() {
                next = path.next_start();
                continue;
            }
            if runs == TRUNCATE_RUNS || *leaf.get_or_insert(path.leaf_block()) != path.leaf_block()
            {
                return Ok(Progress::More);
            }
            // Linux may leave a leaf with no entries.
            let Some(found) = found else {
                self.remove_leaf(txn, &path)?;
                self.save(txn)?;
                return Ok(Progress::More);
            };
            let part = found.within(next..end.min(next.plus(longest.into())));
            let run = self.checked(txn, part.blocks)?;
            let run = run.intersect(geometry.group_blocks(geometry.group_of(run.start)));
            let gone = next..next.plus(run.len());
            next = gone.end;
            let shape = self.replace(txn, gone, None, Funds::Volume)?;
            self.free(txn, run, self.file_type != FileType::Regular)?;
            self.save(txn)?;
            if shape == Shape::Changed {
                return Ok(Progress::More);
            }
            runs = runs.saturating_add(1);
        }
        Ok(Progress::Done)
    }

    fn bad_tree(&self) -> Error {
        Corruption::ExtentTree(self.number()).into()
    }
}

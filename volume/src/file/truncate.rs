//! Taking blocks from a file, a bounded step at a time. In a block map the last go first.
//!
//! The map is whole after each step, so the steps may lie in different transactions.

use core::ops::Range;

use rext3_format::block_map;
use rext3_format::{to_usize, BlockNr, BlockRange, FileBlock, FileType, Geometry};

use super::map::Node;
use super::{File, Style};
use crate::credits::{TRUNCATE_METADATA_RUN, TRUNCATE_RUNS};
use crate::{Result, Transaction};

/// Whether a job done in steps needs another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// It is finished.
    Done,
    /// Call again.
    More,
}

/// One step's work.
struct Cut {
    blocks: Range<FileBlock>,
    /// The longest run to free at once.
    longest: u32,
    runs_left: u16,
}

impl File {
    /// Frees some of the file's blocks from `keep` on, and the indirect blocks that this empties.
    pub fn truncate(&mut self, txn: &impl Transaction, keep: FileBlock) -> Result<Progress> {
        self.punch_hole(txn, keep..FileBlock(u64::MAX))
    }

    /// Frees some of the file's `blocks`, and the blocks of its map that this empties. Inline
    /// contents are left as they are.
    pub fn punch_hole(
        &mut self,
        txn: &impl Transaction,
        blocks: Range<FileBlock>,
    ) -> Result<Progress> {
        let longest = if self.file_type == FileType::Regular {
            u32::MAX
        } else {
            TRUNCATE_METADATA_RUN.into()
        };
        match self.style {
            _ if blocks.is_empty() => return Ok(Progress::Done),
            Style::Unmapped | Style::Inline => return Ok(Progress::Done),
            Style::Extents => return self.punch_extents(txn, blocks, longest),
            Style::Indirect => {}
        }
        let mut cut = Cut {
            blocks,
            longest,
            runs_left: TRUNCATE_RUNS,
        };
        let progress = self.trim(txn, Node::Root, &mut cut)?;
        if cut.runs_left < TRUNCATE_RUNS {
            self.save(txn)?;
        }
        Ok(progress)
    }

    /// Recurses once a level, so at most three deep.
    fn trim(&mut self, txn: &impl Transaction, node: Node, cut: &mut Cut) -> Result<Progress> {
        let geometry = txn.geometry();
        let shape = geometry.map_shape();
        let mut end_slot = usize::MAX;
        while let Some((slot, run)) = self.read_node(txn, node, |body| {
            cut.last_run(geometry, node, body, end_slot)
        })? {
            if cut.runs_left == 0 {
                return Ok(Progress::More);
            }
            end_slot = slot;
            let run = self.checked(txn, run)?;
            let child = node.child(shape, slot);
            if child.level > 0 {
                let below = Node::Indirect(run.start, child);
                if self.trim(txn, below, cut)? == Progress::More {
                    return Ok(Progress::More);
                }
                let is_used =
                    |body: &[u8]| block_map::pointers(body).any(|pointer| pointer != BlockNr::NONE);
                if self.read_node(txn, below, is_used)? {
                    continue;
                }
            }

            self.set_pointers(txn, node, slot, run.iter().map(|_| BlockNr::NONE))?;
            self.free(
                txn,
                run,
                self.file_type != FileType::Regular || child.level > 0,
            )?;
            cut.runs_left = cut.runs_left.saturating_sub(1);
        }
        Ok(Progress::Done)
    }
}

impl Cut {
    /// The last pointers before `end_slot` that reach into the cut, and the slot of the first: one
    /// indirect block, or contents that lie in a row in one group.
    fn last_run(
        &self,
        geometry: &Geometry,
        node: Node,
        body: &[u8],
        end_slot: usize,
    ) -> Option<(usize, BlockRange)> {
        let shape = geometry.map_shape();
        let starts_before_end = |slot| node.child(shape, slot).first < self.blocks.end;
        let pointers = block_map::pointers(body).enumerate().take(end_slot);
        let (slot, last) = pointers
            .rev()
            .find(|(slot, pointer)| *pointer != BlockNr::NONE && starts_before_end(*slot))?;
        let child = node.child(shape, slot);
        if shape.end(child) <= self.blocks.start {
            return None;
        }

        let mut run = BlockRange::at(last, 1);
        if child.level == 0 {
            let group = geometry.group_blocks(geometry.group_of(last));
            let in_cut =
                usize::try_from(child.first.since(self.blocks.start)).unwrap_or(usize::MAX);
            for before in (0..slot).rev().take(in_cut) {
                let pointer = block_map::pointer(body, before);
                let joins = pointer != BlockNr::NONE
                    && pointer.plus(1) == run.start
                    && group.contains(pointer);
                if !joins || run.len() >= u64::from(self.longest) {
                    break;
                }
                run.start = pointer;
            }
        }
        Some((slot.saturating_sub(to_usize(run.index_of(last))), run))
    }
}

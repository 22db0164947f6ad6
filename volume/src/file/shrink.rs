//! Taking blocks from the end of a file, a bounded step at a time.
//!
//! The map is whole after each step, so the steps may lie in different transactions.

use rext3_format::block_map::{self, Shape};
use rext3_format::{to_usize, BlockNr, BlockRange, FileBlock, FileType};

use super::grow::sectors_of;
use super::map::Node;
use super::File;
use crate::cost::{SHRINK_METADATA_RUN, SHRINK_RUNS};
use crate::{blocks, Result, Transaction};

/// Whether a job done in steps needs another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// It is finished.
    Done,
    /// Call again.
    More,
}

/// How trimming a node ended.
enum Trimmed {
    Empty,
    Stopped(Progress),
}

impl File {
    /// Frees some of the file's blocks from `keep` on, and the indirect blocks that this empties.
    pub fn shrink(&mut self, txn: &impl Transaction, keep: FileBlock) -> Result<Progress> {
        if !self.has_map {
            return Ok(Progress::Done);
        }
        let mut runs_left = SHRINK_RUNS;
        let trimmed = self.trim(txn, Node::Root, keep, &mut runs_left)?;
        if runs_left < SHRINK_RUNS {
            self.save(txn)?;
        }
        Ok(match trimmed {
            Trimmed::Empty => Progress::Done,
            Trimmed::Stopped(progress) => progress,
        })
    }

    /// Recurses once a level, so at most three deep.
    fn trim(
        &mut self,
        txn: &impl Transaction,
        node: Node,
        keep: FileBlock,
        runs_left: &mut u16,
    ) -> Result<Trimmed> {
        let geometry = txn.geometry();
        let shape = geometry.map_shape();
        let holds_metadata = self.file_type != FileType::Regular;
        let longest = if holds_metadata {
            SHRINK_METADATA_RUN.into()
        } else {
            u32::MAX
        };
        loop {
            let last = self.read_node(txn, node, |body| {
                let (slot, last) = block_map::pointers(body)
                    .enumerate()
                    .rfind(|(_, pointer)| *pointer != BlockNr::NONE)?;
                let longest = longest.min(
                    last.since(geometry.group_blocks(geometry.group_of(last)).start)
                        .saturating_add(1),
                );
                Some((slot, run_ending_at(body, shape, node, slot, keep, longest)))
            })?;
            let Some((slot, run)) = last else {
                return Ok(Trimmed::Empty);
            };
            let child = node.child(shape, slot);
            if shape.end(child) <= keep {
                return Ok(Trimmed::Stopped(Progress::Done));
            }
            if *runs_left == 0 {
                return Ok(Trimmed::Stopped(Progress::More));
            }
            let run = self.checked(txn, run)?;
            if child.level > 0 {
                let below = self.trim(txn, Node::Indirect(run.start, child), keep, runs_left)?;
                if let Trimmed::Stopped(_) = below {
                    return Ok(below);
                }
            }

            let first_slot = slot.saturating_add(1).saturating_sub(to_usize(run.len()));
            self.set_pointers(txn, node, first_slot, run.iter().map(|_| BlockNr::NONE))?;
            if holds_metadata || child.level > 0 {
                run.iter().try_for_each(|block| txn.forget(block))?;
            }
            blocks::free(txn, run)?;
            self.sectors = self.sectors.saturating_sub(sectors_of(geometry, run.len()));
            *runs_left = runs_left.saturating_sub(1);
        }
    }
}

/// The block in `slot`, with those before it that are contents to be freed and lie in a row with
/// it: at most `longest` in all.
fn run_ending_at(
    body: &[u8],
    shape: Shape,
    node: Node,
    slot: usize,
    keep: FileBlock,
    longest: u32,
) -> BlockRange {
    let last = block_map::pointer(body, slot);
    let child = node.child(shape, slot);
    let mut run = BlockRange::at(last, 1);
    if child.level == 0 {
        let to_free = usize::try_from(child.first.since(keep)).unwrap_or(usize::MAX);
        for before in (0..slot).rev().take(to_free) {
            let pointer = block_map::pointer(body, before);
            if run.len() >= longest || pointer == BlockNr::NONE || pointer.plus(1) != run.start {
                break;
            }
            run.start = pointer;
        }
    }
    run
}

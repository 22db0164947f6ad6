//! Follows the entries of an extent tree's nodes.

use std::ops::Range;

use rext3_format::ext4::extent::{FILE_END, Node};
use rext3_format::{BlockNr, FileBlock, to_u32};

use super::CrossCheck;
use crate::bitset::{self, bits};
use crate::rules::file::OpenFile;
use crate::volume::{Extent, Role, Style, is_valid_extent, usable_depth};

impl CrossCheck<'_> {
    #[inline]
    pub(super) fn follow_tree(&mut self, file: &mut OpenFile, place: u32, root: &[u8; 60]) {
        file.style = Style::Extents;
        self.follow_node(file, place, Node(&root[..]), None, FileBlock(0)..FILE_END);
    }

    /// Follows `node`, whose parent `expects` a depth of it, and gives it this `span` of the file.
    #[inline]
    pub(super) fn follow_node(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        node: Node<&[u8]>,
        expects: Option<u8>,
        span: Range<FileBlock>,
    ) {
        let volume = self.volume;
        let Some(depth) = usable_depth(&volume.geometry, &node, expects) else {
            return file.faults().foreign.add(span.start, BlockNr::NONE);
        };
        // The entry above a node repeats where its first entry starts.
        let has_start = expects.is_none()
            || node
                .indexes()
                .next()
                .is_none_or(|entry| entry.first == span.start);
        let mut is_flawless = node.is_sound()
            && has_start
            && expects.is_none_or(|depth| node.depth() == depth.into());
        if let Some(depth) = depth.checked_sub(1) {
            let ends = node
                .indexes()
                .skip(1)
                .map(|next| next.first)
                .chain([span.end]);
            for (index, end) in node.indexes().zip(ends) {
                is_flawless &= index.first < end;
                if !volume.may_hold_metadata(index.child) {
                    file.faults().out_of_bounds.add(index.first, index.child);
                } else if self.is_worth_asking(file, index.child, Role::ExtentNode(depth)) {
                    self.ask_for(
                        file,
                        place,
                        Role::ExtentNode(depth),
                        index.first,
                        index.child,
                    )
                    .last = to_u32(end.0.saturating_sub(1));
                }
            }
        } else {
            let mut next = FileBlock(0);
            for extent in node.extents() {
                if !is_valid_extent(&volume.geometry, extent) {
                    file.faults()
                        .out_of_bounds
                        .add(extent.first, extent.blocks.start);
                    continue;
                }
                if extent.first < next {
                    file.faults()
                        .overlapping
                        .add(extent.first, extent.blocks.start);
                }
                next = extent.end();
                is_flawless &= next <= span.end;
                self.follow_extent(file, place, extent);
            }
        }
        if !is_flawless {
            file.faults().is_bad_tree = true;
        }
    }

    #[inline]
    fn follow_extent(&mut self, file: &mut OpenFile, place: u32, extent: Extent) {
        let Some(role) = Role::of(file.file_type, 0) else {
            if !extent.is_unwritten {
                file.add_contents(extent.first, extent.blocks.len());
            }
            return self.claim_contents(file, extent.first, extent.blocks, false);
        };
        if extent.is_unwritten {
            file.faults().is_bad_tree = true;
        }
        // Twice is enough to show that a block is claimed twice, and bounds the work.
        let [once, twice] = &mut self.asked;
        let (fresh, spent): (Vec<_>, Vec<_>) = (
            twice.gaps(bits(extent.blocks)).collect(),
            twice.runs(bits(extent.blocks)).collect(),
        );
        once.runs(bits(extent.blocks))
            .for_each(|run| twice.insert(run));
        once.insert(bits(extent.blocks));
        for run in spent {
            self.claim(file, bitset::blocks(run), false);
            file.faults();
        }
        for block in fresh.into_iter().flatten().map(BlockNr) {
            let position = extent.first.plus(block.since(extent.blocks.start));
            if !self.volume.may_hold_metadata(block) {
                file.faults().out_of_bounds.add(position, block);
            } else if self.matters(block, role) {
                self.ask_for(file, place, role, position, block);
            }
        }
    }
}

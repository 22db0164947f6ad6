//! The blocks that files point to, as the elevator sees them: those that this sweep will still come
//! to, and those that must wait for the next.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use rext3_format::{BlockNr, BlockRange};

/// Each block is kept with whether it leads to further ones.
#[derive(Default)]
pub(super) struct Wanted {
    /// A block may be here twice. One that leads further then comes first.
    ahead: BinaryHeap<(Reverse<BlockNr>, bool)>,
    /// More of those. On a tidy volume nearly all come in order, and need no heap.
    in_order: VecDeque<(Reverse<BlockNr>, bool)>,
    behind: BTreeMap<BlockNr, bool>,
}

impl Wanted {
    pub(super) fn len(&self) -> usize {
        self.ahead.len() + self.in_order.len() + self.behind.len()
    }

    pub(super) fn add(&mut self, block: BlockNr, has_children: bool, cursor: BlockNr) {
        if block < cursor {
            *self.behind.entry(block).or_default() |= has_children;
        } else if self.in_order.back().is_none_or(|(last, _)| last.0 < block) {
            self.in_order.push_back((Reverse(block), has_children));
        } else {
            self.ahead.push((Reverse(block), has_children));
        }
    }

    /// The first that lies ahead.
    pub(super) fn next(&self) -> Option<(BlockNr, bool)> {
        self.ahead
            .peek()
            .max(self.in_order.front())
            .map(|(block, has_children)| (block.0, *has_children))
    }

    /// A request will read `blocks`, and the sweep has skipped all before them.
    pub(super) fn pass(&mut self, blocks: BlockRange) {
        while let Some((block, has_children)) = self.next().filter(|(block, _)| *block < blocks.end)
        {
            match self.in_order.front() > self.ahead.peek() {
                true => self.in_order.pop_front(),
                false => self.ahead.pop(),
            };
            if block < blocks.start {
                self.add(block, has_children, blocks.start);
            }
        }
    }

    /// A request has read `blocks`. That meets any need of them that arose while it was in flight.
    pub(super) fn meet(&mut self, blocks: BlockRange) {
        while let Some((&block, _)) = self.behind.range(blocks.start..blocks.end).next() {
            self.behind.remove(&block);
        }
    }

    /// Puts all that was left behind ahead of a new sweep, and says whether there was any.
    pub(super) fn turn(&mut self) -> bool {
        let behind = std::mem::take(&mut self.behind).into_iter();
        self.ahead
            .extend(behind.map(|(block, has_children)| (Reverse(block), has_children)));
        self.next().is_some()
    }
}

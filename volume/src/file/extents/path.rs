//! The way from the root of an extent tree down to a leaf, and access to the nodes on it.

use rext3_format::ext4::extent::{Entry, Extent, Index, Node, FILE_END, MAX_DEPTH};
use rext3_format::{BlockNr, BlockRange, FileBlock, Tag, TagKind};

use crate::file::{check_tag, read_tagged};
use crate::{File, Kind, Result, Store, Transaction};

/// A node of the tree.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    /// [`BlockNr::NONE`] for the root.
    pub(super) block: BlockNr,
    /// Where in the file its parent says that it starts.
    pub(super) first: FileBlock,
    pub(super) depth: u8,
}

impl Place {
    pub(super) fn is_root(self) -> bool {
        self.block == BlockNr::NONE
    }

    /// The node that `index`, which is an entry of this one, leads to.
    pub(super) fn child(self, index: Index) -> Self {
        Self {
            block: index.child,
            first: index.first,
            depth: self.depth.saturating_sub(1),
        }
    }
}

/// A node on the way to some block of the file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Step {
    pub(super) place: Place,
    /// How many of its entries start at or before that block.
    pub(super) passed: u16,
    pub(super) count: u16,
    /// How many more it can take.
    pub(super) room: u16,
}

impl Step {
    /// The entry that the way goes through, in a node that is no leaf.
    pub(super) fn slot(self) -> usize {
        self.passed.saturating_sub(1).into()
    }
}

#[derive(Debug)]
pub(super) struct Path {
    /// By depth, so the leaf is first.
    steps: [Step; MAX_DEPTH as usize + 1],
    depth: u8,
    /// The leaf's last two entries that start at or before the block, and the one after those. They
    /// are in order, and none is empty.
    pub(super) around: [Option<Extent>; 3],
    /// Where the next leaf starts, which is past the block.
    end: FileBlock,
}

impl Path {
    /// From the leaf to the root.
    pub(super) fn steps(&self) -> impl Iterator<Item = Step> + '_ {
        self.steps
            .iter()
            .copied()
            .take(usize::from(self.depth).saturating_add(1))
    }

    pub(super) fn leaf(&self) -> Step {
        let [leaf, ..] = self.steps;
        leaf
    }

    pub(super) fn leaf_block(&self) -> BlockNr {
        self.leaf().place.block
    }

    pub(super) fn has_empty_leaf(&self) -> bool {
        self.depth > 0 && self.leaf().count == 0
    }

    /// The extent that has `block`, which the path was made for.
    pub(super) fn extent_at(&self, block: FileBlock) -> Option<Extent> {
        let [_, at, _] = self.around;
        at.filter(|extent| block < extent.end())
    }

    /// Where the next extent after the block may start.
    pub(super) fn next_start(&self) -> FileBlock {
        let [.., after] = self.around;
        after.map_or(self.end, |extent| extent.first)
    }
}

impl File {
    /// The way to `block`, which lies before [`FILE_END`].
    pub(super) fn find(&self, store: &impl Store, block: FileBlock) -> Result<Path> {
        let mut place = self.root_place()?;
        let mut path = Path {
            steps: Default::default(),
            depth: place.depth,
            around: [None; 3],
            end: FILE_END,
        };
        loop {
            let (step, [before, at, after]) = self.read_tree_node(store, place, |node| {
                let passed = node.count_up_to(block);
                // A block before all the extents belongs to the first child.
                let passed = passed.max((place.depth > 0).into());
                let step = Step {
                    place,
                    passed: u16::try_from(passed).unwrap_or(u16::MAX),
                    count: node.count(),
                    room: node.max().saturating_sub(node.count()),
                };
                (
                    step,
                    [2, 1, 0].map(|back| node.entry(passed.checked_sub(back)?)),
                )
            })?;
            *path
                .steps
                .get_mut(usize::from(place.depth))
                .ok_or(self.bad_tree())? = step;
            if after.is_some_and(|entry| entry.first() <= block) {
                return Err(self.bad_tree());
            }
            if place.depth == 0 {
                path.around = [before, at, after].map(|entry| entry.map(Entry::extent));
                let in_order =
                    path.around
                        .iter()
                        .flatten()
                        .try_fold(FileBlock(0), |end, extent| {
                            (extent.first >= end && !extent.blocks.is_empty()).then(|| extent.end())
                        });
                return in_order
                    .filter(|end| *end <= path.end)
                    .map(|_| path)
                    .ok_or(self.bad_tree());
            }
            path.end = after.map_or(path.end, |entry| entry.first().min(path.end));
            place = place.child(at.ok_or(self.bad_tree())?.index());
            self.checked(store, BlockRange::at(place.block, 1))?;
        }
    }

    pub(super) fn root_place(&self) -> Result<Place> {
        let depth = u8::try_from(Node(&self.root).depth()).map_err(|_| self.bad_tree())?;
        Ok(Place {
            depth,
            ..Place::default()
        })
    }

    pub(super) fn node_tag(&self, place: Place) -> Tag {
        self.tag(TagKind::Extent, place.depth.saturating_add(1), place.first)
    }

    /// Shows `look` a node whose header is sound.
    pub(super) fn read_tree_node<R>(
        &self,
        store: &impl Store,
        place: Place,
        look: impl FnOnce(Node<&[u8]>) -> R,
    ) -> Result<R> {
        let checked = |body: &[u8]| {
            let node = Node(body);
            (node.is_sound() && node.depth() == place.depth.into()).then(|| look(node))
        };
        let seen = match place.is_root() {
            true => checked(&self.root),
            false => read_tagged(store, place.block, self.node_tag(place), checked)?,
        };
        seen.ok_or(self.bad_tree())
    }

    /// Puts `new` in place of the entries in `slots` of a node. Returns where in the file the node
    /// then starts, which its tag now says, and its parent must. A change to the root must be saved.
    pub(super) fn splice_node(
        &mut self,
        txn: &impl Transaction,
        place: Place,
        slots: core::ops::Range<usize>,
        new: &[Entry],
    ) -> Result<FileBlock> {
        let (geometry, tag) = (txn.geometry(), self.node_tag(place));
        let splice = |body: &mut [u8]| {
            let mut node = Node(body);
            node.splice(slots, new)?;
            Some(node.entry(0).map_or(place.first, Entry::first))
        };
        let first = match place.is_root() {
            true => splice(&mut self.root),
            false => txn.modify(place.block, Kind::Tagged, |block| -> Result<_> {
                check_tag(geometry, place.block, block, tag)?;
                let first = splice(geometry.body_mut(block));
                if let Some(first) = first.filter(|_| geometry.has_tags()) {
                    Tag { first, ..tag }.write(block);
                }
                Ok(first)
            })??,
        };
        first.ok_or(self.bad_tree())
    }
}

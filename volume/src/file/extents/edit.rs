//! Changes to the entries of an extent tree, and the splitting and freeing of nodes that they need.
//!
//! Nodes are split from the top down, one at a time, and the tree is whole after each. So a full
//! volume leaves nothing to undo. A node is freed when it is empty, or when it is the root's only
//! child and would fit there.

use core::ops::Range;

use rext3_format::ext4::extent::{Entry, Extent, Index, Node, FILE_END, MAX_DEPTH, ROOT_CAPACITY};
use rext3_format::{BlockRange, FileBlock};

use super::path::{Path, Place, Step};
use crate::file::create_tagged;
use crate::promises::Reach;
use crate::{blocks, inodes, AllocationRequest, Error, File, Purpose, Result, Transaction};

/// How many entries move from one node to another at a time. A store shows one block at a time, and
/// a kernel's stack has no room for a whole one.
const PARCEL: usize = 24;

/// Where new blocks come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Funds {
    Volume,
    /// Those that were promised to the file, as long as they last. So many of its delayed blocks have
    /// just been taken from them.
    Promise(u32),
}

/// Whether a change made or freed a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Kept,
    Changed,
}

/// A few entries in a row.
struct Entries<const N: usize>([Entry; N], usize);

impl<const N: usize> Entries<N> {
    /// The first `N` of `entries`.
    fn of(entries: impl Iterator<Item = Entry>) -> Self {
        let mut all = [Entry::default(); N];
        let len = all
            .iter_mut()
            .zip(entries)
            .map(|(place, entry)| *place = entry)
            .count();
        Self(all, len)
    }

    fn get(&self) -> &[Entry] {
        self.0.get(..self.1).unwrap_or_default()
    }
}

/// The extents `around`, with `new` in place of `span`, and each joined to the next if it can be.
fn rewritten(
    around: [Option<Extent>; 3],
    span: &Range<FileBlock>,
    new: Option<Extent>,
) -> Entries<5> {
    let parts = |span: Range<FileBlock>| {
        around
            .into_iter()
            .flatten()
            .map(move |extent| extent.within(span.clone()))
    };
    let all = parts(FileBlock(0)..span.start)
        .chain(new)
        .chain(parts(span.end..FILE_END));
    let mut all = all.filter(|extent| !extent.blocks.is_empty()).peekable();
    Entries::of(core::iter::from_fn(|| {
        let mut extent = all.next()?;
        while let Some(joined) = all.peek().and_then(|next| extent.joined(*next)) {
            extent = joined;
            all.next();
        }
        Some(extent.into())
    }))
}

impl File {
    /// Maps `span`, which lies in one extent or in one hole, to `new`, and saves the file. It neither
    /// takes nor frees the blocks of the contents.
    pub(super) fn replace(
        &mut self,
        txn: &impl Transaction,
        span: Range<FileBlock>,
        new: Option<Extent>,
        funds: Funds,
    ) -> Result<Shape> {
        let mut shape = Shape::Kept;
        // Each turn makes room one level further down.
        for _ in 0..=MAX_DEPTH {
            let path = self.find(txn, span.start)?;
            let (leaf, entries) = (path.leaf(), rewritten(path.around, &span, new));
            let first = usize::from(leaf.passed.saturating_sub(2));
            let old = path.around.iter().flatten().count();
            if entries.get().len() > old.saturating_add(leaf.room.into()) {
                self.make_room(txn, &path, funds)?;
                self.save(txn)?;
                shape = Shape::Changed;
                continue;
            }
            if entries.get().is_empty() && usize::from(leaf.count) == old && !leaf.place.is_root() {
                self.remove_leaf(txn, &path)?;
                shape = Shape::Changed;
            } else {
                self.splice_up(
                    txn,
                    path.steps(),
                    first..first.saturating_add(old),
                    entries.get(),
                )?;
            }
            if entries.get().len() < old && self.shorten(txn)? {
                shape = Shape::Changed;
            }
            return self.save(txn).map(|()| shape);
        }
        Err(self.bad_tree())
    }

    /// Splices the first of `steps`, and tells the nodes above it if it now starts elsewhere.
    fn splice_up(
        &mut self,
        txn: &impl Transaction,
        mut steps: impl Iterator<Item = Step>,
        slots: Range<usize>,
        new: &[Entry],
    ) -> Result {
        let mut place = steps.next().ok_or(self.bad_tree())?.place;
        let mut first = self.splice_node(txn, place, slots, new)?;
        for parent in steps {
            if first == place.first {
                break;
            }
            let index = Index {
                first,
                child: place.block,
            };
            place = parent.place;
            first = self.splice_node(txn, place, one(parent.slot()), &[index.into()])?;
        }
        Ok(())
    }

    /// Frees the leaf of `path`, which is not the root, and the nodes that lead to nothing else.
    pub(super) fn remove_leaf(&mut self, txn: &impl Transaction, path: &Path) -> Result {
        for (depth, step) in path.steps().enumerate() {
            if depth > 0 && step.count > 1 {
                return self.splice_up(txn, path.steps().skip(depth), one(step.slot()), &[]);
            }
            match step.place.is_root() {
                true => Node(&mut self.root).format(0),
                false => self.free(txn, BlockRange::at(step.place.block, 1), true)?,
            }
        }
        Ok(())
    }

    /// Moves the entries of the root's only child into the root, if they fit. Returns whether it did.
    fn shorten(&mut self, txn: &impl Transaction) -> Result<bool> {
        let (place, root) = (self.root_place()?, Node(self.root));
        let Some(only) = root
            .entry(0)
            .filter(|_| place.depth > 0 && root.count() == 1)
        else {
            return Ok(false);
        };
        let child = place.child(only.index());
        let block = self.checked(txn, BlockRange::at(child.block, 1))?;
        let fitting = self.read_tree_node(txn, child, |node| {
            (usize::from(node.count()) <= ROOT_CAPACITY)
                .then(|| Entries::<ROOT_CAPACITY>::of(node.entries()))
        })?;
        let Some(entries) = fitting else {
            return Ok(false);
        };
        Node(&mut self.root).format(child.depth);
        self.splice_node(txn, Place::default(), 0..0, entries.get())?;
        self.free(txn, block, true).map(|()| true)
    }

    /// Splits the highest of the full nodes that lead down to the leaf of `path`.
    fn make_room(&mut self, txn: &impl Transaction, path: &Path, funds: Funds) -> Result {
        let mut pairs = path.steps().zip(path.steps().skip(1));
        match pairs.find(|(_, parent)| parent.room > 0) {
            Some((step, parent)) => self.split(txn, step, parent, funds),
            None => self.deepen(txn, funds),
        }
    }

    /// Moves the root's entries to a new node below it.
    fn deepen(&mut self, txn: &impl Transaction, funds: Funds) -> Result {
        let (depth, entries) = (
            self.root_place()?.depth,
            Entries::<ROOT_CAPACITY>::of(Node(&self.root).entries()),
        );
        if depth >= MAX_DEPTH {
            return Err(Error::TooBig);
        }
        let first = entries.get().first().ok_or(self.bad_tree())?.first();
        let child = self.new_node(txn, depth, first, funds)?;
        self.splice_node(txn, child, 0..0, entries.get())?;
        let mut root = Node(&mut self.root);
        root.format(depth.saturating_add(1));
        root.push(Index {
            first,
            child: child.block,
        });
        Ok(())
    }

    /// Moves the later entries of a node to a new one. At the end of the file only the last moves,
    /// so that a file that grows leaves full nodes behind.
    fn split(&mut self, txn: &impl Transaction, step: Step, parent: Step, funds: Funds) -> Result {
        let count = usize::from(step.count);
        let is_at_end = step.passed == step.count && parent.passed == parent.count;
        let kept = if is_at_end {
            count.saturating_sub(1)
        } else {
            count / 2
        };
        let first = self.read_tree_node(txn, step.place, |node| node.entry(kept))?;
        let first = first.filter(|_| kept > 0).ok_or(self.bad_tree())?.first();
        let sibling = self.new_node(txn, step.place.depth, first, funds)?;
        for from in (kept..count).step_by(PARCEL) {
            let parcel = self.read_tree_node(txn, step.place, |node| {
                Entries::<PARCEL>::of(node.entries().skip(from))
            })?;
            let end = from.saturating_sub(kept);
            self.splice_node(txn, sibling, end..end, parcel.get())?;
        }
        self.splice_node(txn, step.place, kept..count, &[])?;
        let (index, after) = (
            Index {
                first,
                child: sibling.block,
            },
            usize::from(parent.passed),
        );
        self.splice_node(txn, parent.place, after..after, &[index.into()])
            .map(drop)
    }

    /// Makes an empty node, which must at once be given an entry that starts at `first`.
    fn new_node(
        &mut self,
        txn: &impl Transaction,
        depth: u8,
        first: FileBlock,
        funds: Funds,
    ) -> Result<Place> {
        let home = inodes::place(txn, self.number())?.group;
        let request = AllocationRequest {
            purpose: Purpose::Metadata,
            home,
            len: 1,
        };
        let run = match funds {
            Funds::Promise(taken) if self.has_promised_node(taken) => {
                self.take_promised(txn, request)
            }
            _ => blocks::allocate_within(txn, Reach::TreePool, request)
                .unwrap_or(Err(Error::NoSpace)),
        }?;
        let place = Place {
            block: run.start,
            first,
            depth,
        };
        create_tagged(txn, place.block, self.node_tag(place), |body| {
            Node(body).format(depth)
        })?;
        self.charge(txn.geometry(), 1);
        Ok(place)
    }
}

fn one(slot: usize) -> Range<usize> {
    slot..slot.saturating_add(1)
}

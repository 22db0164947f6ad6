//! Finding the leaves of a directory's hash index.

use rext3_format::hash::HashKind;
use rext3_format::htree::{self, DxBlock, DxRoot};
use rext3_format::FileBlock;

use crate::{Corruption, Error, File, Result, Store, Style};

/// The most leaves that names of one hash may fill. It bounds the work on a damaged index.
const MAX_COLLIDING_LEAVES: u32 = 64;

/// The order in which a directory's entries keep their places while others come and go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// That of their offsets: they never move.
    Offset,
    /// That of their hashes: the directory has an index, or may get one.
    Hash(HashKind),
}

/// One link of the root or of a node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) block: FileBlock,
    pub(super) holder: DxBlock,
    pub(super) slot: usize,
    pub(super) is_full: bool,
    child: FileBlock,
    /// Whether the child is a node, and not a leaf.
    leads_to_node: bool,
    /// The hash of the link after it in the same block.
    next_hash: Option<u32>,
}

/// A place among the blocks that may hold names of one hash. There is more than one only when so
/// many names collide that a split fell among them.
#[derive(Clone, Copy, Debug)]
pub struct Leaves {
    major: u32,
    /// `None` in a directory of one block, which is its own leaf.
    pub(super) root: Option<Step>,
    pub(super) node: Option<Step>,
    visited: u32,
}

impl Leaves {
    /// The current leaf.
    pub fn block(&self) -> FileBlock {
        self.node
            .or(self.root)
            .map_or(FileBlock(0), |step| step.child)
    }

    /// At the last leaf: the lowest hash that these leaves may not have all the names of. It is
    /// above the one that they were sought for. `None` at the end of the directory.
    pub fn bound(&self) -> Option<u32> {
        self.next_hash().map(|hash| hash & !1)
    }

    fn next_hash(&self) -> Option<u32> {
        self.node
            .and_then(|node| node.next_hash)
            .or(self.root?.next_hash)
    }
}

/// Which link of a table to follow.
#[derive(Clone, Copy)]
enum Choice {
    Covering(u32),
    Slot(usize),
}

impl File {
    /// The order to list this directory in. It never changes while the volume is mounted.
    pub fn order(&self, store: &impl Store) -> Result<Order> {
        Ok(match store.volume().index_hash() {
            Some(_) if self.indexed => Order::Hash(self.index_hash(store)?),
            Some(kind)
                if self.style == Style::Inline
                    || self.end_block(store.geometry()) == FileBlock(1) =>
            {
                Order::Hash(kind)
            }
            _ => Order::Offset,
        })
    }

    /// The first leaf for names whose hash is `major`, in a directory of [`Order::Hash`].
    pub fn leaves(&self, store: &impl Store, major: u32) -> Result<Leaves> {
        let mut leaves = Leaves {
            major,
            root: None,
            node: None,
            visited: 1,
        };
        if self.indexed {
            let root = self.step(store, FileBlock(0), DxBlock::Root, Choice::Covering(major))?;
            leaves.root = Some(root);
            if root.leads_to_node {
                leaves.node =
                    Some(self.step(store, root.child, DxBlock::Node, Choice::Covering(major))?);
            }
        }
        Ok(leaves)
    }

    /// Moves to the next leaf for the same hash. Returns whether there is one.
    pub fn next_leaf(&self, store: &impl Store, leaves: &mut Leaves) -> Result<bool> {
        let (Some(root), Some(next_hash)) = (leaves.root, leaves.next_hash()) else {
            return Ok(false);
        };
        if next_hash > leaves.major | 1 {
            return Ok(false);
        }
        if next_hash != leaves.major | 1 || leaves.visited == MAX_COLLIDING_LEAVES {
            return Err(self.bad_index());
        }
        leaves.visited = leaves.visited.saturating_add(1);
        let after = |step: Step| {
            self.step(
                store,
                step.block,
                step.holder,
                Choice::Slot(step.slot.saturating_add(1)),
            )
        };
        match leaves.node {
            Some(node) if node.next_hash.is_some() => leaves.node = Some(after(node)?),
            node => {
                let root = after(root)?;
                leaves.root = Some(root);
                if node.is_some() {
                    leaves.node =
                        Some(self.step(store, root.child, DxBlock::Node, Choice::Slot(0))?);
                }
            }
        }
        Ok(true)
    }

    /// Whether another leaf may be given to names that collide with those of `leaves`.
    pub(super) fn may_add_colliding_leaf(leaves: &Leaves) -> bool {
        leaves.visited < MAX_COLLIDING_LEAVES
    }

    pub(super) fn uses_index(&self, store: &impl Store) -> bool {
        self.indexed && store.volume().index_hash().is_some()
    }

    pub(super) fn index_hash(&self, store: &impl Store) -> Result<HashKind> {
        self.read_block(store, FileBlock(0), |body| DxRoot(body).hash_kind())?
            .ok_or(self.bad_index())
    }

    pub(super) fn bad_index(&self) -> Error {
        Corruption::Index(self.number()).into()
    }

    fn step(
        &self,
        store: &impl Store,
        block: FileBlock,
        holder: DxBlock,
        choice: Choice,
    ) -> Result<Step> {
        let step = self.read_block(store, block, |body| {
            let table = holder.table(body);
            let count = usize::from(table.count());
            let slot = match choice {
                Choice::Slot(slot) => slot,
                Choice::Covering(major) => {
                    // Link `low` starts at or below the hash, and link `high` above it.
                    let (mut low, mut high) = (0usize, count);
                    while high.saturating_sub(low) > 1 {
                        let middle = low.midpoint(high);
                        *(if table.link(middle).hash <= major {
                            &mut low
                        } else {
                            &mut high
                        }) = middle;
                    }
                    low
                }
            };
            let next = slot.saturating_add(1);
            let is_sound = table.is_sound()
                && slot < count
                && (holder == DxBlock::Root || htree::may_be_node(body));
            is_sound.then(|| Step {
                block,
                holder,
                slot,
                is_full: table.count() == table.limit(),
                child: FileBlock(table.link(slot).block.into()),
                leads_to_node: holder == DxBlock::Root && DxRoot(body).indirect_levels() > 0,
                next_hash: (next < count).then(|| table.link(next).hash),
            })
        })?;
        let blocks = FileBlock(1)..self.end_block(store.geometry());
        step.filter(|step| blocks.contains(&step.child) && step.child != block)
            .ok_or(self.bad_index())
    }
}

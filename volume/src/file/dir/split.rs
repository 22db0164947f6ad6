//! Adding to a directory's hash index: making it, and splitting its leaves and nodes.
//!
//! Each step takes its one new block before it changes anything, and leaves the index whole. So a
//! full volume can stop an insertion between any two.

use rext3_format::dir::{self, Dirent};
use rext3_format::hash::HashKind;
use rext3_format::htree::{self, DxBlock, DxRoot};
use rext3_format::FileBlock;

use super::block::{self, NewDirent, Parcel};
use super::index::Step;
use super::Leaves;
use crate::{Error, File, Result, Transaction};

/// How many links move from one block to another at a time.
const LINKS_AT_ONCE: usize = 32;

impl File {
    /// Moves the entries of a one-block directory to a leaf, and makes that block the root.
    pub(super) fn make_index(&mut self, txn: &impl Transaction, kind: HashKind) -> Result {
        let parent = self.find_dirent(txn, b"..")?.ok_or(self.bad_index())?;
        let leaf = self.add_block(txn, block::clear)?;
        self.move_entries(txn, FileBlock(0), leaf, |entry| !entry.is_dot())?;
        self.modify_block(txn, FileBlock(0), |body| {
            block::write_dots(txn.geometry(), body, self.number(), parent);
            DxRoot(&mut *body).format(kind, 0);
            point_root_at(body, leaf);
        })?;
        self.indexed = true;
        self.save(txn)
    }

    pub(super) fn insert_indexed(
        &mut self,
        txn: &impl Transaction,
        dirent: NewDirent<'_>,
    ) -> Result {
        let kind = self.index_hash(txn)?;
        let hash = |name: &[u8]| txn.volume().hasher().hash(kind, name).major;
        let major = hash(dirent.name);
        let Some(mut leaves) = self.try_leaves(txn, major, dirent)? else {
            return Ok(());
        };

        let pivot = self.read_block(txn, leaves.block(), |body| pivot(body, dirent.name, hash))?;
        if pivot.is_none() && !Self::may_add_colliding_leaf(&leaves) {
            return Err(Error::NoSpace);
        }
        if leaves
            .node
            .or(leaves.root)
            .is_some_and(|parent| parent.is_full)
        {
            self.make_room_for_link(txn, &leaves)?;
            leaves = self
                .try_leaves(txn, major, dirent)?
                .ok_or(self.bad_index())?;
        }
        // An odd hash lets the names that collide with the new one lie on both sides.
        let pivot = pivot.unwrap_or(major | 1);
        let parent = leaves.node.or(leaves.root).ok_or(self.bad_index())?;
        let sibling = self.add_block(txn, block::clear)?;
        self.move_entries(txn, leaves.block(), sibling, |entry| {
            hash(entry.name) >= pivot
        })?;
        self.add_link(txn, parent, pivot, sibling)?;
        self.try_leaves(txn, major, dirent)?
            .map_or(Ok(()), |_| Err(Error::NoSpace))
    }

    /// Puts `dirent` in a leaf for its hash. If none has room, returns the last.
    fn try_leaves(
        &self,
        txn: &impl Transaction,
        major: u32,
        dirent: NewDirent<'_>,
    ) -> Result<Option<Leaves>> {
        let mut leaves = self.leaves(txn, major)?;
        loop {
            let spare = self.read_block(txn, leaves.block(), |body| {
                dir::dirents(body).try_fold(body.len(), |spare, entry| {
                    Ok(spare.saturating_sub(entry?.needed_len()))
                })
            })?;
            if self.whole(spare)? >= dir::rec_len(dirent.name.len()) {
                let placed = self.modify_block(txn, leaves.block(), |body| {
                    if block::room_for(body, dirent.name)?.is_none() {
                        block::pack(body)?;
                    }
                    Ok(block::room_for(body, dirent.name)?
                        .map(|room| block::fill_room(txn.geometry(), body, room, dirent)))
                })?;
                return self.whole(placed)?.map(|()| None).ok_or(self.bad_index());
            }
            if !self.next_leaf(txn, &mut leaves)? {
                return Ok(Some(leaves));
            }
        }
    }

    /// Moves the entries that `should_move` picks to the empty block `to`.
    fn move_entries(
        &self,
        txn: &impl Transaction,
        from: FileBlock,
        to: FileBlock,
        should_move: impl Fn(&Dirent<'_>) -> bool,
    ) -> Result {
        let mut parcel = Parcel::new();
        loop {
            let is_last =
                self.whole(self.modify_block(txn, from, |body| parcel.take(body, &should_move))?)?;
            self.modify_block(txn, to, |body| parcel.deliver(body))?;
            if is_last {
                return self.whole(self.modify_block(txn, from, block::pack)?);
            }
        }
    }

    /// Splits the full node above a leaf, or puts a level of nodes under a full root.
    fn make_room_for_link(&mut self, txn: &impl Transaction, leaves: &Leaves) -> Result {
        let root = leaves.root.ok_or(self.bad_index())?;
        if leaves.node.is_some() && root.is_full {
            return Err(Error::NoSpace);
        }
        let new_node = self.add_block(txn, |body| {
            htree::format_node(body);
            DxBlock::Node.table_mut(body).reset();
        })?;
        match leaves.node {
            Some(node) => {
                let half = DxBlock::Node.capacity(txn.geometry().body_len()) / 2;
                let hash = self.move_links(txn, node, half, new_node)?;
                self.add_link(txn, root, hash, new_node)
            }
            // A node holds more links than the root, so that leaves room.
            None => {
                self.move_links(txn, root, 0, new_node)?;
                self.modify_block(txn, root.block, |body| {
                    DxRoot(&mut *body).set_indirect_levels(1);
                    point_root_at(body, new_node);
                })
            }
        }
    }

    /// Moves the links of a full table from slot `first` on to the empty node `to`. Returns the
    /// hash of the first.
    fn move_links(
        &self,
        txn: &impl Transaction,
        from: Step,
        first: usize,
        to: FileBlock,
    ) -> Result<u32> {
        let count = from
            .holder
            .capacity(txn.geometry().body_len())
            .saturating_sub(first);
        for done in (0..count).step_by(LINKS_AT_ONCE) {
            let links: [htree::DxEntry; LINKS_AT_ONCE] =
                self.read_block(txn, from.block, |body| {
                    let start = first.saturating_add(done);
                    core::array::from_fn(|index| {
                        from.holder.table(body).link(start.saturating_add(index))
                    })
                })?;
            self.modify_block(txn, to, |body| {
                let mut table = DxBlock::Node.table_mut(body);
                (done..count)
                    .zip(links)
                    .for_each(|(slot, link)| table.set_link(slot, link));
                table.set_count(narrow(count));
            })?;
        }
        self.modify_block(txn, from.block, |body| {
            let mut table = from.holder.table_mut(body);
            table.set_count(narrow(first));
            table.link(first).hash
        })
    }

    /// Adds a link after that of `step`, in a table that has room.
    fn add_link(&self, txn: &impl Transaction, step: Step, hash: u32, child: FileBlock) -> Result {
        let added = self.modify_block(txn, step.block, |body| {
            let mut table = step.holder.table_mut(body);
            if table.count() >= table.limit() {
                return false;
            }
            let slot = step.slot.saturating_add(1);
            for index in (slot..table.count().into()).rev() {
                table.set_link(index.saturating_add(1), table.link(index));
            }
            table.set_link(slot, link_to(hash, child));
            table.set_count(table.count().saturating_add(1));
            true
        })?;
        added.then_some(()).ok_or(self.bad_index())
    }
}

fn narrow(count: usize) -> u16 {
    u16::try_from(count).unwrap_or(u16::MAX)
}

fn link_to(hash: u32, child: FileBlock) -> htree::DxEntry {
    // A directory is under 2 GiB.
    htree::DxEntry {
        hash,
        block: u32::try_from(child.0).unwrap_or(u32::MAX),
    }
}

fn point_root_at(body: &mut [u8], child: FileBlock) {
    let mut table = DxBlock::Root.table_mut(body);
    table.reset();
    table.set_link(0, link_to(0, child));
    table.set_count(1);
}

/// An even hash at which a full leaf and the new `name` divide into two parts that each fit a
/// block, as evenly as a few tries find. There is none if too many names collide.
fn pivot(body: &[u8], name: &[u8], hash: impl Fn(&[u8]) -> u32) -> Option<u32> {
    let names = || {
        dir::dirents(body)
            .flatten()
            .filter(Dirent::is_used)
            .map(|entry| entry.name)
            .chain([name])
    };
    let total: usize = names().map(|name| dir::rec_len(name.len())).sum();
    let (mut low, mut high) = names().map(&hash).fold((u32::MAX, 0), |(low, high), hash| {
        (low.min(hash), high.max(hash))
    });

    // The pivot lies above `low` and at most at `high`. Hashes are uniform, so the first try is
    // nearly always good enough.
    let mut best: Option<(usize, u32)> = None;
    while low < high {
        let pivot = (low.midpoint(high) & !1).saturating_add(2);
        let below: usize = names()
            .filter(|name| hash(name) < pivot)
            .map(|name| dir::rec_len(name.len()))
            .sum();
        let larger = below.max(total.saturating_sub(below));
        if larger <= body.len() && best.is_none_or(|(least, _)| larger < least) {
            best = Some((larger, pivot));
            if larger <= (total / 5).saturating_mul(3) {
                break;
            }
        }
        if below == larger {
            high = pivot.saturating_sub(2);
        } else {
            low = pivot;
        }
    }
    best.map(|(_, pivot)| pivot)
}

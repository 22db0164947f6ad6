//! Giving a file blocks.

use rext3_format::block_map::{Subtree, MAX_LEVEL};
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, Flavour, Geometry, TagKind};

use super::map::put_pointers;
use super::{create_tagged, Extent, File};
use crate::{
    blocks, inodes, AllocationRequest, Corruption, Error, Purpose, Result, Store, Transaction,
};

/// The longest free run that a file holds out for when it cannot go on from its last block.
const MOST_ROOM: u32 = 1024;

impl File {
    /// Gives storage to at least one and at most `most` blocks of the file, from `block` on, and
    /// says where it is. If `block` has storage already, that is returned.
    ///
    /// The new blocks hold whatever the disk held. The caller must write them before the
    /// transaction commits.
    pub fn allocate(
        &mut self,
        txn: &impl Transaction,
        block: FileBlock,
        most: u32,
    ) -> Result<BlockRange> {
        let geometry = txn.geometry();
        let shape = geometry.map_shape();
        let found = self.descend(txn, block, most)?;
        let mut len = match found.extent {
            Extent::Mapped(run) => return Ok(run),
            Extent::Hole(len) => len,
        };
        if let Some(leaf) = shape.covering(block, 1) {
            len = len.min(u32::try_from(shape.end(leaf).since(block)).unwrap_or(len));
        }

        // Take every block before linking any, so that a full volume leaves the map as it was.
        let top = found.node.child(shape, found.slot).level;
        let mut taken = [BlockRange::default(); MAX_LEVEL as usize + 1];
        if let Err(error) = self.take_blocks(txn, block, top, len, &mut taken) {
            if error == Error::NoSpace {
                let mut runs = taken.into_iter().filter(|run| !run.is_empty());
                runs.try_for_each(|run| blocks::free(txn, run))?;
            }
            return Err(error);
        }

        let [contents, indirect @ ..] = taken;
        let mut below = contents;
        for (run, level) in indirect.into_iter().zip(1..=top) {
            let subtree = shape.covering(block, level).ok_or(Error::TooBig)?;
            create_tagged(txn, run.start, self.indirect_tag(subtree), |body| {
                put_pointers(body, shape.child_slot(subtree, block), below.iter());
            })?;
            below = run;
        }
        self.set_pointers(txn, found.node, found.slot, below.iter())?;
        let added = contents.short_len().saturating_add(top.into());
        self.sectors = self.sectors.saturating_add(sectors_of(geometry, added));
        self.run_end = Some((block.plus(contents.len()), contents.end));
        txn.volume().tails.note(self.number(), contents.end);
        self.save(txn)?;
        Ok(contents)
    }

    /// Adds a block of `kind` to a directory or a symlink, which becomes `size` bytes long.
    pub(super) fn append(
        &mut self,
        txn: &impl Transaction,
        kind: TagKind,
        block: FileBlock,
        size: u64,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result {
        // A block past the size could be anything's; writing over it would spread the damage.
        if let Extent::Mapped(_) = self.map_blocks(txn, block, 1)? {
            return Err(Corruption::InodeField(self.number(), "size").into());
        }
        let run = self.allocate(txn, block, 1)?;
        create_tagged(txn, run.start, self.tag(kind, 0, block), fill)?;
        self.i_size = size;
        self.save(txn)
    }

    /// Fills `taken[level]` with a block for each level from `top` down to 1, then `taken[0]` with
    /// up to `len` blocks of contents.
    fn take_blocks(
        &self,
        txn: &impl Transaction,
        block: FileBlock,
        top: u8,
        len: u32,
        taken: &mut [BlockRange],
    ) -> Result {
        let geometry = txn.geometry();
        let home = inodes::place(txn, self.number())?.group;
        let contents = match self.file_type {
            FileType::Regular => Purpose::Data {
                goal: self.goal(txn, block)?,
                // A file that has grown long is likely to grow longer.
                room: u32::try_from(block.0)
                    .unwrap_or(u32::MAX)
                    .max(len)
                    .min(MOST_ROOM),
            },
            _ => Purpose::Metadata,
        };
        for (level, run) in (0..=top).zip(taken).rev() {
            let (purpose, len) = match geometry.map_shape().covering(block, level) {
                _ if level == 0 => (contents, len),
                Some(subtree) if stays_in_line(geometry, subtree) => (contents, 1),
                _ => (Purpose::Metadata, 1),
            };
            *run = blocks::allocate(txn, AllocationRequest { purpose, home, len })?;
        }
        Ok(())
    }

    /// The address that would put `block` in a row with its neighbours.
    fn goal(&self, store: &impl Store, block: FileBlock) -> Result<Option<BlockNr>> {
        let Some(before) = block.0.checked_sub(1) else {
            return Ok(None);
        };
        Ok(match self.run_end {
            Some((next, address)) if next == block => Some(address),
            run_end => match self.map_blocks(store, FileBlock(before), 1)? {
                Extent::Mapped(run) => Some(run.end),
                Extent::Hole(_) => run_end.map(|(_, address)| address),
            },
        })
    }
}

/// On a plain volume a file's first indirect block lies among its data, as FreeBSD has it: moving
/// it would cost every mid-sized file two seeks.
fn stays_in_line(geometry: &Geometry, subtree: Subtree) -> bool {
    let first_indirect = geometry
        .map_shape()
        .root(rext3_format::block_map::DIRECT_POINTERS);
    geometry.flavour() == Flavour::Plain && subtree == first_indirect
}

pub(super) fn sectors_of(geometry: &Geometry, blocks: u32) -> u64 {
    u64::from(blocks).saturating_mul(geometry.sectors_per_block().into())
}

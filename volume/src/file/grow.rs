//! Giving a file blocks.

use rext3_format::block_map::{Subtree, MAX_LEVEL};
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, Flavour, Geometry, TagKind};

use super::map::put_pointers;
use super::{create_tagged, File, Style};
use crate::policy::{has_log, SMALL_FILE};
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
        if self.style == Style::Extents {
            return self.allocate_extent(txn, block, most);
        }
        let geometry = txn.geometry();
        let shape = geometry.map_shape();
        let found = self.descend(txn, block, most)?;
        if let Some(run) = found.extent.run() {
            return Ok(run);
        }
        let mut len = found.extent.blocks();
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
        self.charge(geometry, top.into());
        self.note_run(txn, block, contents)?;
        Ok(contents)
    }

    /// Records that the map now has `run` at `block`, and saves the file.
    pub(super) fn note_run(
        &mut self,
        txn: &impl Transaction,
        block: FileBlock,
        run: BlockRange,
    ) -> Result {
        self.charge(txn.geometry(), run.short_len());
        self.run_end = Some((block.plus(run.len()), run.end));
        txn.volume().tails.note(self.number(), run.end);
        self.save(txn)
    }

    /// What to ask for, to give the file `len` blocks of contents from `block` on.
    pub(super) fn request(
        &self,
        store: &impl Store,
        block: FileBlock,
        len: u32,
    ) -> Result<AllocationRequest> {
        let (geometry, home) = (store.geometry(), inodes::place(store, self.number())?.group);
        let uses_log = has_log(geometry) && self.style != Style::Indirect;
        let purpose = match self.file_type {
            FileType::Regular if uses_log && block.plus(len.into()).0 <= SMALL_FILE => {
                Purpose::Small {
                    head: store.volume().log_heads.get(geometry, home),
                }
            }
            FileType::Regular => Purpose::Data {
                // A file that outgrows the log does not go on in it.
                goal: self
                    .goal(store, block)?
                    .filter(|_| !uses_log || block.0 > SMALL_FILE),
                // A file that has grown long is likely to grow longer.
                room: u32::try_from(block.0)
                    .unwrap_or(u32::MAX)
                    .max(len)
                    .min(MOST_ROOM),
            },
            _ => Purpose::Metadata,
        };
        Ok(AllocationRequest { purpose, home, len })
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
        if self.map_blocks(txn, block, 1)?.run().is_some() {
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
        let AllocationRequest {
            purpose: contents,
            home,
            ..
        } = self.request(txn, block, len)?;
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
            run_end => match self.map_blocks(store, FileBlock(before), 1)?.run() {
                Some(run) => Some(run.end),
                None => run_end.map(|(_, address)| address),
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

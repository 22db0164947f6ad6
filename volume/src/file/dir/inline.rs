//! A directory that lies in its inode.
//!
//! `i_block` starts with the parent's number, in place of `.` and `..`. The rest of it is one chain
//! of entries, and the value of `system.data` is a second. The other directory code takes the two
//! for blocks 0 and 1.

use rext3_format::dir::{self, BadDirent};
use rext3_format::{block_map, BlockNr, FileBlock, Geometry, InodeNr, TagKind};

use super::block::{self, NewDirent};
use crate::file::inline::{tail_mut, tail_of, HEAD};
use crate::file::{copy, create_tagged, modify_tagged};
use crate::{blocks, inodes, File, Result, Store, Transaction};

/// The bytes of the parent's number.
const PARENT: usize = 4;
/// The bytes of `.` and `..` in a block.
const DOTS: usize = 2 * dir::MIN_REC_LEN;
/// The longest second chain that we make, and how much is copied to a block at a time.
const PIECE: usize = 256;

/// The "block" after the two chains.
pub(super) const END: FileBlock = FileBlock(2);

impl File {
    /// Makes a new directory inline, if it can be. Returns whether it did.
    pub(super) fn make_inline_directory(
        &mut self,
        txn: &impl Transaction,
        parent: InodeNr,
    ) -> Result<bool> {
        if self.number() == InodeNr::ROOT || self.tail_room(txn)?.is_none() {
            return Ok(false);
        }
        let mut head = [0; HEAD];
        copy(&mut head, &parent.0.to_le_bytes());
        block::clear(head.get_mut(PARENT..).unwrap_or_default());
        self.i_size = HEAD as u64;
        self.enter_inode(txn, head, &[]).map(|()| true)
    }

    pub(super) fn inline_parent(&self, store: &impl Store) -> Result<InodeNr> {
        let mut bytes = [0; PARENT];
        self.read_inline(store, 0, &mut bytes)?;
        Ok(InodeNr(u32::from_le_bytes(bytes)))
    }

    pub(super) fn set_inline_parent(&self, txn: &impl Transaction, parent: InodeNr) -> Result {
        inodes::update(txn, self.number(), |inode| {
            let mut head = inode.i_block();
            block_map::set_pointer(&mut head, 0, BlockNr(parent.0.into()));
            inode.set_i_block(head);
        })
    }

    pub(super) fn read_chain<R>(
        &self,
        store: &impl Store,
        chain: FileBlock,
        look: impl FnOnce(&[u8]) -> R,
    ) -> Result<R> {
        let seen = inodes::read(store, self.number(), |inode| match chain {
            FileBlock(0) => inode.i_block().get(PARENT..).map(look),
            _ => tail_of(inode).map(look),
        })?;
        seen.ok_or(self.bad_inline_data())
    }

    pub(super) fn modify_chain<R>(
        &self,
        txn: &impl Transaction,
        chain: FileBlock,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        let changed = inodes::update(txn, self.number(), |inode| match chain {
            FileBlock(0) => {
                let mut head = inode.i_block();
                let result = head.get_mut(PARENT..).map(change);
                inode.set_i_block(head);
                result
            }
            _ => tail_mut(inode).map(change),
        })?;
        changed.ok_or(self.bad_inline_data())
    }

    /// Puts `dirent` in the inode, if need be in a new second chain. Returns whether there was room.
    pub(super) fn insert_inline(
        &mut self,
        txn: &impl Transaction,
        dirent: NewDirent<'_>,
    ) -> Result<bool> {
        if self.insert_from(txn, FileBlock(0), dirent)? {
            return Ok(true);
        }
        let (mut tail, room) = ([0; PIECE], self.tail_room(txn)?.unwrap_or(0).min(PIECE));
        if self.inline_len(txn)? > HEAD || room < dir::rec_len(dirent.name.len()) {
            return Ok(false);
        }
        let tail = tail.get_mut(..room).unwrap_or_default();
        block::write_dirent(txn.geometry(), tail, 0..room, dirent);
        let head = inodes::read(txn, self.number(), |inode| inode.i_block())?;
        self.i_size = HEAD.saturating_add(room) as u64;
        self.enter_inode(txn, head, tail).map(|()| true)
    }

    /// Makes `body` the block that the directory would have if it moved out now.
    pub(super) fn unfold(&self, store: &impl Store, body: &mut [u8]) -> Result {
        let (parent, len) = (self.inline_parent(store)?, self.inline_len(store)?);
        self.read_inline(store, PARENT, body.get_mut(DOTS..).unwrap_or_default())?;
        self.whole(self.frame(store.geometry(), body, parent, len))
    }

    /// Moves the directory to a block. Each entry lies where [`Self::unfold`] showed it.
    pub(super) fn move_directory_out(&mut self, txn: &impl Transaction) -> Result {
        let (geometry, tag) = (
            txn.geometry(),
            self.tag(TagKind::Directory, 0, FileBlock(0)),
        );
        let (parent, len) = (self.inline_parent(txn)?, self.inline_len(txn)?);
        let run = blocks::allocate(txn, self.request(txn, FileBlock(0), 1)?)?;
        create_tagged(txn, run.start, tag, |_| ())?;
        for offset in (PARENT..len).step_by(PIECE) {
            let (mut piece, place) = ([0; PIECE], offset.saturating_add(DOTS - PARENT));
            self.read_inline(txn, offset, &mut piece)?;
            modify_tagged(txn, run.start, tag, |body| {
                copy(body.get_mut(place..).unwrap_or_default(), &piece)
            })?;
        }
        self.whole(modify_tagged(txn, run.start, tag, |body| {
            self.frame(geometry, body, parent, len)
        })?)?;
        (self.i_size, self.first_with_room) = (geometry.block_size().into(), FileBlock(0));
        self.leave_inode(txn, Some(run))
    }

    /// Makes a block of `body`, which has the chains of `len` inline bytes after room for the dots.
    fn frame(
        &self,
        geometry: &Geometry,
        body: &mut [u8],
        parent: InodeNr,
        len: usize,
    ) -> core::result::Result<(), BadDirent> {
        block::write_dots(
            geometry,
            body.get_mut(..DOTS).unwrap_or_default(),
            self.number(),
            parent,
        );
        let used = body
            .get(..len.saturating_add(DOTS - PARENT))
            .unwrap_or_default();
        let last = dir::dirents(used).try_fold(0, |_, entry| entry.map(|entry| entry.offset))?;
        let rest = body.len().saturating_sub(last);
        dir::dirent_mut(body, last).set_rec_len(rest);
        Ok(())
    }

    fn inline_len(&self, store: &impl Store) -> Result<usize> {
        Ok(HEAD.saturating_add(self.read_chain(store, FileBlock(1), <[u8]>::len)?))
    }
}

//! Directories.
//!
//! One that outgrows its first block gets a hash index, if the volume allows. A directory that
//! has several blocks and no index stays so: it is searched block by block, and its entries never
//! move.

mod block;
mod index;
mod inline;
mod split;

use rext3_format::dir::{self, Dirent};
use rext3_format::{BlockNr, FileBlock, FileType, Geometry, InodeNr, Tag, TagKind};

pub use index::{Leaves, Order};

use self::block::{first_dirent, place_of, Look, NewDirent, Place};
use super::{modify_tagged, read_tagged, File, Style};
use crate::{Corruption, Error, Result, Store, Transaction};

impl File {
    /// Gives a new directory `.` and `..`: in its inode if the volume allows, else in a block.
    pub fn make_directory(&mut self, txn: &impl Transaction, parent: InodeNr) -> Result {
        if self.make_inline_directory(txn, parent)? {
            return Ok(());
        }
        let (geometry, own) = (txn.geometry(), self.number());
        self.add_block(txn, |body| block::write_dots(geometry, body, own, parent))
            .map(drop)
    }

    /// Adds a block with no entries to a directory with no index, so that it can later take more
    /// on a full volume.
    pub fn add_empty_block(&mut self, txn: &impl Transaction) -> Result {
        if self.style == Style::Inline {
            self.move_directory_out(txn)?;
        }
        self.add_block(txn, block::clear).map(drop)
    }

    /// The inode that `name` stands for in this directory.
    pub fn find_dirent(&self, store: &impl Store, name: &[u8]) -> Result<Option<InodeNr>> {
        let found = match (self.style, name) {
            (Style::Inline, b".") => Some(self.number()),
            (Style::Inline, b"..") => Some(self.inline_parent(store)?),
            _ => self
                .search_for(store, name, |body| place_of(body, name))?
                .map(|(_, place)| place.inode),
        };
        match found {
            Some(inode) if store.geometry().is_nameable(inode) => Ok(Some(inode)),
            Some(_) => Err(Corruption::Dirent(self.number()).into()),
            None => Ok(None),
        }
    }

    /// Whether the directory has no entries but `.` and `..`.
    pub fn is_empty_directory(&self, store: &impl Store) -> Result<bool> {
        let other = |body: &[u8]| {
            first_dirent(body, |entry| {
                (entry.is_used() && !entry.is_dot()).then_some(())
            })
        };
        Ok(self.search_from(store, FileBlock(0), other)?.is_none())
    }

    /// Copies the body of a `block` of the directory to the start of `buffer`, and returns it once
    /// every entry has been checked. An inline directory is shown as one block.
    pub fn read_dirents<'a>(
        &self,
        store: &impl Store,
        block: FileBlock,
        buffer: &'a mut [u8],
    ) -> Result<&'a [u8]> {
        let geometry = store.geometry();
        let copy = buffer.get_mut(..geometry.body_len()).ok_or(Error::TooBig)?;
        match self.style {
            Style::Inline => self.unfold(store, copy)?,
            _ => self.read_block(store, block, |body| super::copy(copy, body))?,
        }
        let is_sound = |entry: &Dirent<'_>| {
            geometry.is_nameable(entry.inode) && dir::is_valid_name(entry.name)
        };
        match self.whole(first_dirent(copy, |entry| {
            (entry.is_used() && !is_sound(entry)).then_some(())
        }))? {
            None => Ok(copy),
            Some(()) => Err(Corruption::Dirent(self.number()).into()),
        }
    }

    /// Adds an entry. The caller has made sure that the name is valid, and not in the directory.
    /// The directory may have grown even if the volume turns out to be full.
    pub fn add_dirent(
        &mut self,
        txn: &impl Transaction,
        name: &[u8],
        inode: InodeNr,
        file_type: FileType,
    ) -> Result {
        if name.len() > dir::MAX_NAME {
            return Err(Error::TooBig);
        }
        let dirent = NewDirent {
            name,
            inode,
            file_type,
        };
        if self.style == Style::Inline {
            if self.insert_inline(txn, dirent)? {
                return Ok(());
            }
            self.move_directory_out(txn)?;
        }
        if self.uses_index(txn) {
            return self.insert_indexed(txn, dirent);
        }
        // The volume does not allow the index, so nothing would keep it right.
        if self.indexed {
            self.indexed = false;
            self.save(txn)?;
        }
        if self.insert_from(txn, self.first_with_room, dirent)? {
            return Ok(());
        }
        if let (Some(kind), FileBlock(1)) =
            (txn.volume().index_hash(), self.end_block(txn.geometry()))
        {
            self.make_index(txn, kind)?;
            return self.insert_indexed(txn, dirent);
        }
        match self.add_block(txn, |body| {
            block::write_dirent(txn.geometry(), body, 0..body.len(), dirent)
        }) {
            Ok(block) => self.first_with_room = block,
            // The blocks passed over for a longer name may still have room for this one.
            Err(Error::NoSpace) if self.insert_from(txn, FileBlock(0), dirent)? => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Removes the entry `name`, which must stand for `inode`.
    pub fn remove_dirent(&mut self, txn: &impl Transaction, name: &[u8], inode: InodeNr) -> Result {
        let block = self.edit(txn, name, inode, block::remove)?;
        self.first_with_room = self.first_with_room.min(block);
        Ok(())
    }

    /// Makes the entry `name`, which must stand for `old`, stand for `new`.
    pub fn retarget_dirent(
        &mut self,
        txn: &impl Transaction,
        name: &[u8],
        old: InodeNr,
        new: InodeNr,
        file_type: FileType,
    ) -> Result {
        if (self.style, name) == (Style::Inline, b"..") {
            if self.inline_parent(txn)? != old {
                return Err(Corruption::Dirent(self.number()).into());
            }
            return self.set_inline_parent(txn, new);
        }
        let dirent = NewDirent {
            name,
            inode: new,
            file_type,
        };
        self.edit(txn, name, old, |body, place| {
            block::write_dirent(txn.geometry(), body, place.offset..place.end, dirent)
        })
        .map(drop)
    }

    /// Puts `dirent` in the first block from `start` on that has room. Returns whether one had.
    fn insert_from(
        &mut self,
        txn: &impl Transaction,
        start: FileBlock,
        dirent: NewDirent<'_>,
    ) -> Result<bool> {
        let Some((block, room)) =
            self.search_from(txn, start, |body| block::room_for(body, dirent.name))?
        else {
            return Ok(false);
        };
        self.first_with_room = block;
        self.modify_block(txn, block, |body| {
            block::fill_room(txn.geometry(), body, room, dirent)
        })?;
        Ok(true)
    }

    fn edit(
        &self,
        txn: &impl Transaction,
        name: &[u8],
        inode: InodeNr,
        change: impl FnOnce(&mut [u8], Place),
    ) -> Result<FileBlock> {
        let found = self.search_for(txn, name, |body| place_of(body, name))?;
        let found = found.filter(|(_, place)| place.inode == inode);
        let (block, place) = found.ok_or(Corruption::Dirent(self.number()))?;
        self.modify_block(txn, block, |body| change(body, place))?;
        Ok(block)
    }

    /// The first of the blocks where `name` belongs in which `look` finds something, and the find.
    fn search_for<T>(
        &self,
        store: &impl Store,
        name: &[u8],
        look: impl Fn(&[u8]) -> Look<T>,
    ) -> Result<Option<(FileBlock, T)>> {
        if !self.uses_index(store) || matches!(name, b"." | b"..") {
            return self.search_from(store, FileBlock(0), look);
        }
        let hash = store.volume().hasher().hash(self.index_hash(store)?, name);
        let mut leaves = self.leaves(store, hash.major)?;
        loop {
            if let Some(found) = self.whole(self.read_block(store, leaves.block(), &look)?)? {
                return Ok(Some((leaves.block(), found)));
            }
            if !self.next_leaf(store, &mut leaves)? {
                return Ok(None);
            }
        }
    }

    /// The first block from `start` on in which `look` finds something, and the find.
    fn search_from<T>(
        &self,
        store: &impl Store,
        start: FileBlock,
        look: impl Fn(&[u8]) -> Look<T>,
    ) -> Result<Option<(FileBlock, T)>> {
        for block in (start.0..self.end_block(store.geometry()).0).map(FileBlock) {
            if let Some(found) = self.whole(self.read_block(store, block, &look)?)? {
                return Ok(Some((block, found)));
            }
        }
        Ok(None)
    }

    /// Blames this directory for a block whose chain of entries breaks.
    fn whole<T>(&self, result: core::result::Result<T, dir::BadDirent>) -> Result<T> {
        Ok(result.map_err(|broken| Corruption::Dirents(self.number(), broken))?)
    }

    fn read_block<R>(
        &self,
        store: &impl Store,
        block: FileBlock,
        look: impl FnOnce(&[u8]) -> R,
    ) -> Result<R> {
        if self.style == Style::Inline {
            return self.read_chain(store, block, look);
        }
        let (address, tag) = self.dirent_block(store, block)?;
        read_tagged(store, address, tag, look)
    }

    fn modify_block<R>(
        &self,
        txn: &impl Transaction,
        block: FileBlock,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        if self.style == Style::Inline {
            return self.modify_chain(txn, block, change);
        }
        let (address, tag) = self.dirent_block(txn, block)?;
        modify_tagged(txn, address, tag, change)
    }

    fn dirent_block(&self, store: &impl Store, block: FileBlock) -> Result<(BlockNr, Tag)> {
        Ok((
            self.address_of(store, block)?,
            self.tag(TagKind::Directory, 0, block),
        ))
    }

    fn add_block(
        &mut self,
        txn: &impl Transaction,
        fill: impl FnOnce(&mut [u8]),
    ) -> Result<FileBlock> {
        let geometry = txn.geometry();
        let (block, size) = (
            self.end_block(geometry),
            self.i_size.saturating_add(geometry.block_size().into()),
        );
        if size > i32::MAX as u64 {
            return Err(Error::NoSpace);
        }
        self.append(txn, TagKind::Directory, block, size, fill)?;
        Ok(block)
    }

    fn end_block(&self, geometry: &Geometry) -> FileBlock {
        match self.style {
            Style::Inline => inline::END,
            _ => FileBlock(self.i_size >> geometry.block_shift()),
        }
    }
}

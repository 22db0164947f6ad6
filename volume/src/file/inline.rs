//! Contents that lie in the inode: the first 60 bytes in `i_block`, and the rest in the value of the
//! attribute `system.data`, which is there even if it is empty.

use rext3_format::ext4::extent::{self, Node};
use rext3_format::xattr::{self, Name};
use rext3_format::{
    block_map, BlockNr, BlockRange, FileBlock, FileType, Geometry, Incompat, Inode,
};

use super::xattr::{edit_inode, inode_usage};
use super::{copy, xattr_area, File, Style};
use crate::{blocks, inodes, Corruption, Error, Result, Store, Transaction};

/// The bytes of `i_block`.
pub(super) const HEAD: usize = 60;
/// What the value cannot have of an inode: the fields, the magic number of the attributes, its own
/// entry, and the mark that ends the entries.
const TAKEN: usize = Inode::BASE_SIZE as usize
    + Inode::EXTRA_ISIZE as usize
    + 4
    + xattr::ENTRY_HEADER
    + Name::INLINE_DATA.suffix.len()
    + xattr::END_MARK;

impl File {
    /// The most bytes that [`Self::store_inline`] can take on any volume of this `geometry`.
    pub fn most_inline(geometry: &Geometry) -> usize {
        if !geometry.has(Incompat::INLINE_DATA) {
            return 0;
        }
        (geometry.inode_size() as usize)
            .saturating_sub(TAKEN)
            .saturating_add(HEAD)
    }

    /// Whether the file has no blocks, and no more delayed than its first.
    pub fn may_become_inline(&self) -> bool {
        match self.style {
            Style::Inline => true,
            Style::Indirect => self.root == [0; HEAD],
            Style::Extents => {
                Node(&self.root).count() == 0
                    && (self.delayed.blocks.is_empty() || self.delayed.blocks.end == FileBlock(1))
            }
            Style::Unmapped => false,
        }
    }

    /// Fills `buffer` with an inline file's bytes from `offset` on, and then with zeros.
    pub fn read_inline(&self, store: &impl Store, offset: usize, buffer: &mut [u8]) -> Result {
        let found = inodes::read(store, self.number(), |inode| {
            let (head, tail) = (inode.i_block(), tail_of(inode)?);
            let bytes = head
                .iter()
                .chain(tail)
                .skip(offset)
                .chain(core::iter::repeat(&0));
            buffer
                .iter_mut()
                .zip(bytes)
                .for_each(|(to, from)| *to = *from);
            Some(())
        })?;
        found.ok_or(self.bad_inline_data())
    }

    /// Makes `bytes` all of a regular file's contents, and puts them in its inode. Returns `false`,
    /// having changed nothing, if they do not fit or the file has blocks. The size is the caller's.
    /// With no bytes, an inline file stops being one.
    pub fn store_inline(&mut self, txn: &impl Transaction, bytes: &[u8]) -> Result<bool> {
        if self.file_type != FileType::Regular || !self.may_become_inline() {
            return Ok(false);
        }
        if bytes.is_empty() {
            return match self.style {
                Style::Inline => self.leave_inode(txn, None).map(|()| true),
                _ => Ok(false),
            };
        }
        let (head, tail) = bytes.split_at(bytes.len().min(HEAD));
        if self.tail_room(txn)?.is_none_or(|room| room < tail.len()) {
            return Ok(false);
        }
        let mut i_block = [0; HEAD];
        copy(&mut i_block, head);
        self.enter_inode(txn, i_block, tail)?;
        self.cancel_delayed(txn.volume());
        Ok(true)
    }

    /// Moves an inline regular file to a block, which `write` must fill with the contents, and wait
    /// for, before it returns. If that fails, the file stays as it was.
    pub fn move_out<E>(
        &mut self,
        txn: &impl Transaction,
        write: impl FnOnce(BlockNr) -> core::result::Result<(), E>,
    ) -> Result<core::result::Result<(), E>> {
        let run = blocks::allocate(txn, self.request(txn, FileBlock(0), 1)?)?;
        let written = write(run.start);
        match written {
            Ok(()) => self.leave_inode(txn, Some(run))?,
            Err(_) => blocks::free(txn, run)?,
        }
        Ok(written)
    }

    /// The longest value that `system.data` could have, if the file could have it at all.
    pub(super) fn tail_room(&self, store: &impl Store) -> Result<Option<usize>> {
        if !store.geometry().has(Incompat::INLINE_DATA) {
            return Ok(None);
        }
        let usage = inodes::read(store, self.number(), |inode| {
            inode_usage(inode, Name::INLINE_DATA)
        })?;
        Ok(usage
            .ok_or(self.bad_inline_data())?
            .longest_value(Name::INLINE_DATA))
    }

    /// Makes the file inline, with these contents, for which the caller has seen that there is room.
    pub(super) fn enter_inode(
        &mut self,
        txn: &impl Transaction,
        head: [u8; HEAD],
        tail: &[u8],
    ) -> Result {
        self.style = Style::Inline;
        let stored = inodes::update(txn, self.number(), |inode| {
            edit_inode(inode, Name::INLINE_DATA, Some(tail))?;
            tail_mut(inode)?;
            inode.set_i_block(head);
            self.write_to(txn.geometry(), inode);
            Some(())
        })?;
        stored.ok_or(self.bad_inline_data())
    }

    /// Gives an inline file a map, with the `first` block if it has one, and drops its old contents.
    pub(super) fn leave_inode(
        &mut self,
        txn: &impl Transaction,
        first: Option<BlockRange>,
    ) -> Result {
        inodes::update(txn, self.number(), |inode| {
            edit_inode(inode, Name::INLINE_DATA, None)
        })?
        .ok_or(self.bad_inline_data())?;
        self.clear_map(txn.geometry());
        let Some(run) = first else {
            return self.save(txn);
        };
        match self.style {
            Style::Extents => Node(&mut self.root).push(extent::Extent::written(FileBlock(0), run)),
            _ => block_map::set_pointer(&mut self.root, 0, run.start),
        }
        self.note_run(txn, FileBlock(0), run)
    }

    pub(super) fn bad_inline_data(&self) -> Error {
        Corruption::InodeField(self.number(), "inline data").into()
    }
}

/// The value of `system.data`.
pub(super) fn tail_of<'a>(inode: &Inode<&'a [u8]>) -> Option<&'a [u8]> {
    xattr_area::value(
        inode.0.get(xattr::inode_area(inode)?)?,
        0,
        Name::INLINE_DATA,
    )
}

/// The same, for changing.
pub(super) fn tail_mut<'a>(inode: &'a mut Inode<&mut [u8]>) -> Option<&'a mut [u8]> {
    let area = xattr::inode_area(inode)?;
    xattr_area::unhashed_value(inode.0.get_mut(area)?, Name::INLINE_DATA)
}

//! Extended attributes: in the inode if they fit there, else in the file's xattr block.

use core::ops::Range;

use rext3_format::xattr::{self, BlockHeader, Name, BLOCK_ENTRIES};
use rext3_format::{BlockNr, BlockRange, FileBlock, Inode, Tag, TagKind};

use super::grow::sectors_of;
use super::xattr_area::{self as area, Usage};
use super::{copy, create_tagged, modify_tagged, read_tagged, File};
use crate::{
    blocks, inodes, AllocationRequest, Corruption, Error, Purpose, Result, Store, Transaction,
};

impl File {
    /// Shows `visit` each attribute's name and value. It is called under the store's locks.
    pub fn list_xattrs(
        &self,
        store: &impl Store,
        mut visit: impl FnMut(Name<'_>, &[u8]),
    ) -> Result {
        let mut walk = |bytes: &[u8], start| {
            area::each(bytes, start, |name, value| {
                if name != Name::INLINE_DATA {
                    visit(name, value);
                }
            })
        };
        let (sound, block) = inodes::read(store, self.number(), |inode| {
            let bytes = xattr::inode_area(inode).and_then(|range| inode.0.get(range));
            (
                bytes.map_or(Some(()), |bytes| walk(bytes, 0)),
                inode.file_acl(),
            )
        })?;
        sound.ok_or(self.bad_xattrs())?;
        if block != BlockNr::NONE {
            self.read_xattr_block(store, block, |body| walk(body, BLOCK_ENTRIES))?;
        }
        Ok(())
    }

    /// The bytes of the volume that hold its attributes: those in its inode, and its block of them.
    pub fn locate_xattrs(&self, store: &impl Store) -> Result<[Option<Range<u64>>; 2]> {
        let geometry = store.geometry();
        let (table_block, slot) = inodes::locate(store, self.number())?;
        let (area, block) = inodes::read(store, self.number(), |inode| {
            (xattr::inode_area(inode), inode.file_acl())
        })?;
        let bytes = |block, within: Range<usize>| {
            let at = |offset: usize| geometry.byte_offset(block).saturating_add(offset as u64);
            at(within.start)..at(within.end)
        };
        let in_inode =
            area.map(|area| bytes(table_block, slot.start.saturating_add(area.start)..slot.end));
        if block == BlockNr::NONE {
            return Ok([in_inode, None]);
        }
        let len = self.read_xattr_block(store, block, |_| Some(geometry.block_size() as usize))?;
        Ok([in_inode, Some(bytes(block, 0..len))])
    }

    /// The length of the value of `name`, if the file has it. As much as fits goes to `buffer`.
    pub fn get_xattr(
        &self,
        store: &impl Store,
        name: Name<'_>,
        buffer: &mut [u8],
    ) -> Result<Option<usize>> {
        let mut len = None;
        self.list_xattrs(store, |found, value| {
            if found == name && len.is_none() {
                copy(buffer, value);
                len = Some(value.len());
            }
        })?;
        Ok(len)
    }

    /// Gives `name` a `value`, or with `None` removes it. [`Error::TooBig`] says that it fits
    /// neither in the inode nor in the block.
    pub fn set_xattr(
        &mut self,
        txn: &impl Transaction,
        name: Name<'_>,
        value: Option<&[u8]>,
    ) -> Result {
        if name.suffix.len() > Name::MAX_SUFFIX {
            return Err(Error::TooBig);
        }
        let (in_inode, block) = inodes::read(txn, self.number(), |inode| {
            (inode_usage(inode, name), inode.file_acl())
        })?;
        let in_inode = in_inode.ok_or(self.bad_xattrs())?;
        let in_block = match block {
            BlockNr::NONE => Usage::of_empty(txn.geometry().body_len(), BLOCK_ENTRIES),
            _ => {
                self.read_xattr_block(txn, block, |body| area::usage(body, BLOCK_ENTRIES, name))?
            }
        };

        let fits = |usage: Usage| value.filter(|value| usage.has_room_for(name, value));
        let for_inode = fits(in_inode);
        let for_block = fits(in_block).filter(|_| for_inode.is_none());
        if value.is_some() && for_inode.or(for_block).is_none() {
            return Err(Error::TooBig);
        }
        // The block first: only it can find the volume full.
        if for_block.is_none() && in_block.has_name && !in_block.has_others {
            self.replace_xattr_block(txn, block, BlockNr::NONE)?;
        } else if for_block.is_some() || in_block.has_name {
            self.edit_xattr_block(txn, block, name, for_block)?;
        }
        if for_inode.is_some() || in_inode.has_name {
            inodes::update(txn, self.number(), |inode| {
                edit_inode(inode, name, for_inode)
            })?
            .ok_or(self.bad_xattrs())?;
        }
        Ok(())
    }

    /// Lets go of the xattr `block`, and frees it unless other files share it.
    pub(super) fn drop_xattr_block(&self, txn: &impl Transaction, block: BlockNr) -> Result {
        let run = self.checked(txn, BlockRange::at(block, 1))?;
        // On a plain volume files share the block. The lock keeps the last of them from freeing it
        // while another is still recording its own change.
        let others = txn.with_group_locked(txn.geometry().group_of(block), || {
            modify_tagged(txn, block, self.xattr_tag(), |body| {
                let mut header = BlockHeader(body);
                let others = header
                    .references()
                    .checked_sub(1)
                    .filter(|_| header.magic() == xattr::MAGIC)?;
                header.set_references(others);
                Some(others)
            })
        })?;
        if others.ok_or(self.bad_xattrs())? == 0 {
            txn.forget(block)?;
            blocks::free(txn, run)?;
        }
        Ok(())
    }

    fn edit_xattr_block(
        &mut self,
        txn: &impl Transaction,
        mut block: BlockNr,
        name: Name<'_>,
        value: Option<&[u8]>,
    ) -> Result {
        let is_own = block != BlockNr::NONE
            && self
                .read_xattr_block(txn, block, |body| Some(BlockHeader(body).references() == 1))?;
        if !is_own {
            let own = self.copy_xattr_block(txn, block)?;
            self.replace_xattr_block(txn, block, own)?;
            block = own;
        }
        let edited = modify_tagged(txn, block, self.xattr_tag(), |body| {
            area::edit(body, BLOCK_ENTRIES, name, value)?;
            let hashes = xattr::entries(body, BLOCK_ENTRIES)
                .flatten()
                .map(|entry| entry.raw.hash());
            let hash = xattr::block_hash(hashes);
            BlockHeader(body).set_hash(hash);
            Some(())
        })?;
        edited.ok_or(self.bad_xattrs())
    }

    /// A new block with the attributes of `shared`, if that is a block.
    fn copy_xattr_block(&self, txn: &impl Transaction, shared: BlockNr) -> Result<BlockNr> {
        const PIECE: usize = 256;
        let request = AllocationRequest {
            purpose: Purpose::Metadata,
            home: inodes::place(txn, self.number())?.group,
            len: 1,
        };
        let (own, tag) = (blocks::allocate(txn, request)?.start, self.xattr_tag());
        create_tagged(txn, own, tag, |body| {
            let mut header = BlockHeader(body);
            header.set_magic(xattr::MAGIC);
            header.set_references(1);
            header.set_blocks(1);
        })?;
        if shared != BlockNr::NONE {
            for offset in (BLOCK_ENTRIES..txn.geometry().body_len()).step_by(PIECE) {
                let mut piece = [0; PIECE];
                read_tagged(txn, shared, tag, |body| {
                    copy(&mut piece, body.get(offset..).unwrap_or_default())
                })?;
                modify_tagged(txn, own, tag, |body| {
                    copy(body.get_mut(offset..).unwrap_or_default(), &piece)
                })?;
            }
        }
        Ok(own)
    }

    fn replace_xattr_block(
        &mut self,
        txn: &impl Transaction,
        old: BlockNr,
        new: BlockNr,
    ) -> Result {
        let sectors = |block| sectors_of(txn.geometry(), (block != BlockNr::NONE).into());
        if old != BlockNr::NONE {
            self.drop_xattr_block(txn, old)?;
        }
        self.sectors = self
            .sectors
            .saturating_sub(sectors(old))
            .saturating_add(sectors(new));
        inodes::update(txn, self.number(), |inode| inode.set_file_acl(new))?;
        self.save(txn)
    }

    /// Shows `look` the body of the xattr `block`. It returns `None` if that is damaged.
    fn read_xattr_block<R>(
        &self,
        store: &impl Store,
        block: BlockNr,
        look: impl FnOnce(&[u8]) -> Option<R>,
    ) -> Result<R> {
        self.checked(store, BlockRange::at(block, 1))?;
        let found = read_tagged(store, block, self.xattr_tag(), |body| {
            let header = BlockHeader(body);
            (header.magic() == xattr::MAGIC && header.blocks() == 1).then(|| look(body))?
        })?;
        found.ok_or(self.bad_xattrs())
    }

    fn xattr_tag(&self) -> Tag {
        self.tag(TagKind::Xattr, 0, FileBlock(0))
    }

    fn bad_xattrs(&self) -> Error {
        Corruption::InodeField(self.number(), "list of attributes").into()
    }
}

/// The bytes of a large inode that may hold attributes, from their magic number on.
fn spare_bytes(inode: &Inode<impl AsRef<[u8]>>) -> core::ops::Range<usize> {
    let (start, end) = (inode.fields_len(), inode.0.as_ref().len());
    if inode.extra_isize() == 0 || start & 3 != 0 {
        end..end
    } else {
        start..end
    }
}

pub(super) fn inode_usage(inode: &Inode<&[u8]>, name: Name<'_>) -> Option<Usage> {
    match xattr::inode_area(inode).and_then(|range| inode.0.get(range)) {
        Some(bytes) => area::usage(bytes, 0, name),
        None => Some(Usage::of_empty(
            spare_bytes(inode).len().saturating_sub(4),
            0,
        )),
    }
}

pub(super) fn edit_inode(
    inode: &mut Inode<&mut [u8]>,
    name: Name<'_>,
    value: Option<&[u8]>,
) -> Option<()> {
    if xattr::inode_area(inode).is_none() {
        let range = spare_bytes(inode);
        let bytes = inode.0.get_mut(range)?;
        bytes.fill(0);
        copy(bytes, &xattr::MAGIC.to_le_bytes());
    }
    let range = xattr::inode_area(inode)?;
    area::edit(inode.0.get_mut(range)?, 0, name, value)
}

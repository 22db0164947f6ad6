//! Directories, searched block by block.
//!
//! An entry never moves, so its byte offset is a stable position for `readdir`. A hash index is
//! not used; adding an entry drops it, which leaves a plain directory with some empty blocks.

use rext3_format::dir::{self, BrokenEntry, Entry};
use rext3_format::{BlockNr, FileBlock, FileType, Geometry, InodeNr, Tag, TagKind};

use super::{modify_tagged, read_tagged, File};
use crate::{Corruption, Error, Result, Store, Transaction};

/// The result of looking through one block.
type Look<T> = core::result::Result<Option<T>, BrokenEntry>;

/// An entry, and the one before it in its block.
#[derive(Clone, Copy)]
struct Place {
    inode: InodeNr,
    offset: usize,
    end: usize,
    previous: Option<usize>,
}

/// What is written in an entry.
#[derive(Clone, Copy)]
struct Link<'a> {
    name: &'a [u8],
    inode: InodeNr,
    file_type: FileType,
}

impl File {
    /// Gives a new directory its first block, with `.` and `..`.
    pub fn make_directory(&mut self, txn: &impl Transaction, parent: InodeNr) -> Result {
        let (geometry, file_type) = (txn.geometry(), FileType::Directory);
        let dot = Link {
            name: b".",
            inode: self.number(),
            file_type,
        };
        let dot_dot = Link {
            name: b"..",
            inode: parent,
            file_type,
        };
        self.add_block(txn, |body| {
            write_entry(geometry, body, 0, dir::MIN_RECORD, dot);
            write_entry(geometry, body, dir::MIN_RECORD, body.len(), dot_dot);
        })
    }

    /// Adds a block with no entries to a directory, so that it can later grow on a full volume.
    pub fn add_empty_block(&mut self, txn: &impl Transaction) -> Result {
        self.add_block(txn, |body| {
            let len = body.len();
            dir::entry_mut(body, 0).set_record_len(len);
        })
    }

    /// The inode that `name` stands for in this directory.
    pub fn find(&self, store: &impl Store, name: &[u8]) -> Result<Option<InodeNr>> {
        match self.search(store, FileBlock(0), |body| place_of(body, name))? {
            Some((.., place)) if store.geometry().is_nameable(place.inode) => Ok(Some(place.inode)),
            Some(_) => Err(Corruption::Entry(self.number()).into()),
            None => Ok(None),
        }
    }

    /// Whether the directory has no entries but `.` and `..`.
    pub fn is_empty_directory(&self, store: &impl Store) -> Result<bool> {
        let other = |body: &[u8]| {
            first_entry(body, |entry| {
                (entry.is_used() && !entry.is_dot()).then_some(())
            })
        };
        Ok(self.search(store, FileBlock(0), other)?.is_none())
    }

    /// Copies the body of a `block` of the directory to the start of `buffer`, and returns it once
    /// every entry has been checked.
    pub fn read_entries<'a>(
        &self,
        store: &impl Store,
        block: FileBlock,
        buffer: &'a mut [u8],
    ) -> Result<&'a [u8]> {
        let geometry = store.geometry();
        let copy = buffer.get_mut(..geometry.body_len()).ok_or(Error::TooBig)?;
        read_tagged(
            store,
            self.address_of(store, block)?,
            self.entries_tag(block),
            |body| {
                copy.iter_mut().zip(body).for_each(|(to, from)| *to = *from);
            },
        )?;
        let is_sound =
            |entry: &Entry<'_>| geometry.is_nameable(entry.inode) && dir::is_valid_name(entry.name);
        match first_entry(copy, |entry| {
            (entry.is_used() && !is_sound(entry)).then_some(())
        }) {
            Ok(None) => Ok(copy),
            Ok(Some(())) => Err(Corruption::Entry(self.number()).into()),
            Err(broken) => Err(Corruption::Entries(self.number(), broken).into()),
        }
    }

    /// Adds an entry. The caller has made sure that the name is valid, and not in the directory.
    pub fn insert(
        &mut self,
        txn: &impl Transaction,
        name: &[u8],
        inode: InodeNr,
        file_type: FileType,
    ) -> Result {
        if name.len() > dir::MAX_NAME {
            return Err(Error::TooBig);
        }
        if self.indexed {
            self.indexed = false;
            self.save(txn)?;
        }
        let (geometry, link) = (
            txn.geometry(),
            Link {
                name,
                inode,
                file_type,
            },
        );
        let room = |body: &[u8]| {
            first_entry(body, |entry| {
                let start = entry.offset.saturating_add(entry.needed_len());
                let fits = entry.end().saturating_sub(start) >= dir::record_len(name.len());
                fits.then_some((entry.offset, start, entry.end()))
            })
        };
        let mut found = self.search(txn, self.first_with_room, room)?;
        if found.is_none() {
            let new_block = self.end_block(geometry);
            match self.add_block(txn, |body| write_entry(geometry, body, 0, body.len(), link)) {
                Ok(()) => {
                    self.first_with_room = new_block;
                    return Ok(());
                }
                // The blocks passed over for a longer name may still have room for this one.
                Err(Error::NoSpace) => found = self.search(txn, FileBlock(0), room)?,
                Err(error) => return Err(error),
            }
        }
        let (block, address, (host, start, end)) = found.ok_or(Error::NoSpace)?;
        self.first_with_room = block;
        modify_tagged(txn, address, self.entries_tag(block), |body| {
            dir::entry_mut(body, host).set_record_len(start.saturating_sub(host));
            write_entry(geometry, body, start, end, link);
        })
    }

    /// Removes the entry `name`, which must stand for `inode`.
    pub fn remove(&mut self, txn: &impl Transaction, name: &[u8], inode: InodeNr) -> Result {
        let block = self.edit(txn, name, inode, |body, place| {
            // Wiped, so that no repair can take the old entry for a live one.
            body.get_mut(place.offset..place.end)
                .unwrap_or_default()
                .fill(0);
            let start = place.previous.unwrap_or(place.offset);
            dir::entry_mut(body, start).set_record_len(place.end.saturating_sub(start));
        })?;
        self.first_with_room = self.first_with_room.min(block);
        Ok(())
    }

    /// Makes the entry `name`, which must stand for `old`, stand for `new`.
    pub fn retarget(
        &mut self,
        txn: &impl Transaction,
        name: &[u8],
        old: InodeNr,
        new: InodeNr,
        file_type: FileType,
    ) -> Result {
        let code = type_code(txn.geometry(), file_type);
        self.edit(txn, name, old, |body, place| {
            let mut entry = dir::entry_mut(body, place.offset);
            entry.set_inode(new);
            entry.set_type_code(code);
        })
        .map(drop)
    }

    fn edit(
        &self,
        txn: &impl Transaction,
        name: &[u8],
        inode: InodeNr,
        change: impl FnOnce(&mut [u8], Place),
    ) -> Result<FileBlock> {
        let found = self.search(txn, FileBlock(0), |body| place_of(body, name))?;
        let found = found.filter(|(.., place)| place.inode == inode);
        let (block, address, place) = found.ok_or(Corruption::Entry(self.number()))?;
        modify_tagged(txn, address, self.entries_tag(block), |body| {
            change(body, place)
        })?;
        Ok(block)
    }

    /// The first block from `start` on in which `look` finds something, its address, and the find.
    fn search<T>(
        &self,
        store: &impl Store,
        start: FileBlock,
        look: impl Fn(&[u8]) -> Look<T>,
    ) -> Result<Option<(FileBlock, BlockNr, T)>> {
        for block in (start.0..self.end_block(store.geometry()).0).map(FileBlock) {
            let address = self.address_of(store, block)?;
            let found = read_tagged(store, address, self.entries_tag(block), &look)?;
            if let Some(found) =
                found.map_err(|broken| Corruption::Entries(self.number(), broken))?
            {
                return Ok(Some((block, address, found)));
            }
        }
        Ok(None)
    }

    fn add_block(&mut self, txn: &impl Transaction, fill: impl FnOnce(&mut [u8])) -> Result {
        let geometry = txn.geometry();
        let size = self.size.saturating_add(geometry.block_size().into());
        if size > i32::MAX as u64 {
            return Err(Error::NoSpace);
        }
        self.append(
            txn,
            TagKind::Directory,
            self.end_block(geometry),
            size,
            fill,
        )
    }

    fn end_block(&self, geometry: &Geometry) -> FileBlock {
        FileBlock(self.size >> geometry.block_shift())
    }

    fn entries_tag(&self, block: FileBlock) -> Tag {
        self.tag(TagKind::Directory, 0, block)
    }
}

/// What `pick` makes of the first entry that it makes anything of.
fn first_entry<T>(body: &[u8], mut pick: impl FnMut(&Entry<'_>) -> Option<T>) -> Look<T> {
    dir::entries(body)
        .find_map(|entry| entry.map(|entry| pick(&entry)).transpose())
        .transpose()
}

fn place_of(body: &[u8], name: &[u8]) -> Look<Place> {
    let mut last = None;
    first_entry(body, |entry| {
        let previous = last.replace(entry.offset);
        let place = Place {
            inode: entry.inode,
            offset: entry.offset,
            end: entry.end(),
            previous,
        };
        (entry.is_used() && entry.name == name).then_some(place)
    })
}

fn type_code(geometry: &Geometry, file_type: FileType) -> u8 {
    if geometry.has_entry_types() {
        file_type.code()
    } else {
        0
    }
}

/// Writes an entry whose record runs from `start` to `end`.
fn write_entry(geometry: &Geometry, body: &mut [u8], start: usize, end: usize, link: Link<'_>) {
    let mut entry = dir::entry_mut(body, start);
    entry.set_inode(link.inode);
    entry.set_record_len(end.saturating_sub(start));
    entry.set_type_code(type_code(geometry, link.file_type));
    entry.set_name(link.name);
}

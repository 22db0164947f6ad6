//! Changes to the entries of one directory block.

use core::ops::Range;

use rext3_format::dir::{self, BadDirent, Dirent};
use rext3_format::{FileType, Geometry, InodeNr};

use crate::file::copy;

/// The result of looking through one block.
pub(super) type Look<T> = Result<Option<T>, BadDirent>;

/// What is written in an entry.
#[derive(Clone, Copy)]
pub(super) struct NewDirent<'a> {
    pub(super) name: &'a [u8],
    pub(super) inode: InodeNr,
    pub(super) file_type: FileType,
}

/// An entry, and the one before it.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) inode: InodeNr,
    pub(super) offset: usize,
    pub(super) end: usize,
    previous: Option<usize>,
}

/// The slack of the entry at `host`.
pub(super) struct Room {
    host: usize,
    bytes: Range<usize>,
}

/// What `pick` makes of the first entry that it makes anything of.
pub(super) fn first_dirent<T>(
    body: &[u8],
    mut pick: impl FnMut(&Dirent<'_>) -> Option<T>,
) -> Look<T> {
    dir::dirents(body)
        .find_map(|entry| entry.map(|entry| pick(&entry)).transpose())
        .transpose()
}

pub(super) fn place_of(body: &[u8], name: &[u8]) -> Look<Place> {
    let mut last = None;
    first_dirent(body, |entry| {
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

pub(super) fn room_for(body: &[u8], name: &[u8]) -> Look<Room> {
    first_dirent(body, |entry| {
        let bytes = entry.offset.saturating_add(entry.needed_len())..entry.end();
        (bytes.len() >= dir::rec_len(name.len())).then_some(Room {
            host: entry.offset,
            bytes,
        })
    })
}

pub(super) fn fill_room(geometry: &Geometry, body: &mut [u8], room: Room, dirent: NewDirent<'_>) {
    dir::dirent_mut(body, room.host).set_rec_len(room.bytes.start.saturating_sub(room.host));
    write_dirent(geometry, body, room.bytes, dirent);
}

/// Writes an entry whose record is `bytes`. Its slack is left as it is.
pub(super) fn write_dirent(
    geometry: &Geometry,
    body: &mut [u8],
    bytes: Range<usize>,
    dirent: NewDirent<'_>,
) {
    let mut entry = dir::dirent_mut(body, bytes.start);
    entry.set_inode(dirent.inode);
    entry.set_rec_len(bytes.len());
    entry.set_type_code(if geometry.has_filetype() {
        dirent.file_type.code()
    } else {
        0
    });
    entry.set_name(dirent.name);
}

/// Makes `body` hold `.` and `..` and nothing else.
pub(super) fn write_dots(geometry: &Geometry, body: &mut [u8], own: InodeNr, parent: InodeNr) {
    let file_type = FileType::Directory;
    body.fill(0);
    write_dirent(
        geometry,
        body,
        0..dir::MIN_REC_LEN,
        NewDirent {
            name: b".",
            inode: own,
            file_type,
        },
    );
    write_dirent(
        geometry,
        body,
        dir::MIN_REC_LEN..body.len(),
        NewDirent {
            name: b"..",
            inode: parent,
            file_type,
        },
    );
}

/// Makes `body` hold no entry.
pub(super) fn clear(body: &mut [u8]) {
    close(body, 0, 0);
}

pub(super) fn remove(body: &mut [u8], place: Place) {
    // Wiped, so that no repair can take the old entry for a live one.
    body.get_mut(place.offset..place.end)
        .unwrap_or_default()
        .fill(0);
    let start = place.previous.unwrap_or(place.offset);
    dir::dirent_mut(body, start).set_rec_len(place.end.saturating_sub(start));
}

/// Moves the entries in use to the start of the block, so that all its room is in one piece.
pub(super) fn pack(body: &mut [u8]) -> Result<(), BadDirent> {
    let (mut offset, mut last, mut end) = (0, 0, 0);
    while offset < body.len() {
        let entry = Dirent::at(body, offset)?;
        let (len, next) = (entry.needed_len(), entry.end());
        if len > 0 {
            // In bounds: the entry lies whole in the block, and `end` is not past it.
            body.copy_within(offset..offset.saturating_add(len), end);
            dir::dirent_mut(body, end).set_rec_len(len);
            (last, end) = (end, end.saturating_add(len));
        }
        offset = next;
    }
    close(body, last, end);
    Ok(())
}

/// Wipes all from `end` on, and gives it to the entry at `last`.
fn close(body: &mut [u8], last: usize, end: usize) {
    body.get_mut(end..).unwrap_or_default().fill(0);
    let len = body.len().saturating_sub(last);
    dir::dirent_mut(body, last).set_rec_len(len);
}

/// Entries on their way from one block to another. A store shows one block at a time, and a
/// kernel's stack has no room for a whole one.
pub(super) struct Parcel {
    bytes: [u8; 512],
    len: usize,
    /// Where in the source the next parcel starts.
    taken_to: usize,
    /// Where in the destination the last entry starts, and where it ends.
    delivered: (usize, usize),
}

impl Parcel {
    pub(super) fn new() -> Self {
        Self {
            bytes: [0; 512],
            len: 0,
            taken_to: 0,
            delivered: (0, 0),
        }
    }

    /// Takes the next entries that `should_move` picks, leaving them unused in `source`. Returns
    /// whether it has been through the whole block.
    pub(super) fn take(
        &mut self,
        source: &mut [u8],
        should_move: impl Fn(&Dirent<'_>) -> bool,
    ) -> Result<bool, BadDirent> {
        self.len = 0;
        while self.taken_to < source.len() {
            let entry = Dirent::at(source, self.taken_to)?;
            let (len, next) = (entry.needed_len(), entry.end());
            if entry.is_used() && should_move(&entry) {
                let Some(room) = self.bytes.get_mut(self.len..self.len.saturating_add(len)) else {
                    return Ok(false);
                };
                copy(room, source.get(self.taken_to..).unwrap_or_default());
                dir::dirent_mut(room, 0).set_rec_len(len);
                dir::dirent_mut(source, self.taken_to).set_inode(InodeNr::NONE);
                self.len = self.len.saturating_add(len);
            }
            self.taken_to = next;
        }
        Ok(true)
    }

    /// Adds what was last taken to a `destination` that holds only the earlier parcels.
    pub(super) fn deliver(&mut self, destination: &mut [u8]) {
        let parcel = self.bytes.get(..self.len).unwrap_or_default();
        let Some(final_entry) = dir::dirents(parcel).flatten().last() else {
            return;
        };
        let (last, end) = self.delivered;
        dir::dirent_mut(destination, last).set_rec_len(end.saturating_sub(last));
        copy(destination.get_mut(end..).unwrap_or_default(), parcel);
        self.delivered = (
            end.saturating_add(final_entry.offset),
            end.saturating_add(self.len),
        );
        close(destination, self.delivered.0, self.delivered.1);
    }
}

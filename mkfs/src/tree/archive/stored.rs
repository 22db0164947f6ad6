//! Where a member's contents lie in the archive, and the four ways in which tar maps a sparse file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader};

use super::defect::Defect;
use super::input::{self, Input};
use super::member::number;
use super::pax::{Records, decimal};
use crate::layout::BLOCK;
use crate::tree::source::Contents;

const BAD_MAP: Defect = Defect::Field("sparse map");
/// The most pieces that a file may be in.
const MOST_PIECES: usize = 1 << 22;

/// Bytes of a file, and where in the archive they start.
#[derive(Debug)]
struct Piece {
    bytes: Range<u64>,
    at: u64,
}

/// A regular file's contents. The pieces are in order, apart, not empty, and within the size.
#[derive(Debug)]
pub(super) struct Stored {
    pub(super) size: u64,
    pieces: Vec<Piece>,
}

impl Stored {
    /// Takes the `len` bytes that follow the header of a regular file, which `pax` may call sparse.
    pub(super) fn regular(input: &mut Input, mut len: u64, pax: &Records) -> Result<Self, Defect> {
        let sparse_size = pax
            .number("GNU.sparse.realsize")?
            .or(pax.number("GNU.sparse.size")?);
        let Some(size) = sparse_size else {
            return Self::new(input, len, len, &[0, len]);
        };
        let map = match (pax.number("GNU.sparse.major")?, pax.get("GNU.sparse.map")) {
            (Some(1), _) => Some(leading_map(input, &mut len)?),
            (Some(2..), _) => None,
            (_, Some(list)) => list.split(|byte| *byte == b',').map(decimal).collect(),
            (_, None) => (pax
                .all("GNU.sparse.offset")
                .zip(pax.all("GNU.sparse.numbytes")))
            .flat_map(|(offset, len)| [offset, len].map(decimal))
            .collect(),
        };
        Self::new(input, len, size, &map.ok_or(BAD_MAP)?)
    }

    /// The same for GNU's own sparse type, whose map starts in its `header`.
    pub(super) fn gnu_sparse(
        input: &mut Input,
        len: u64,
        header: &GnuHeader,
    ) -> Result<Self, Defect> {
        let mut map = Vec::new();
        let mut note = |entries: &[GnuSparseHeader]| {
            for entry in entries.iter().take_while(|entry| !entry.is_empty()) {
                map.push(number(&entry.offset).ok_or(BAD_MAP)?);
                map.push(number(&entry.numbytes).ok_or(BAD_MAP)?);
            }
            (map.len() <= 2 * MOST_PIECES)
                .then_some(())
                .ok_or(Defect::TooLong("its sparse map"))
        };
        note(&header.sparse)?;
        let mut has_more = header.isextended != [0];
        while has_more {
            let mut more = GnuExtSparseHeader::new();
            more.as_mut_bytes()
                .copy_from_slice(&input.read(input::BLOCK)?);
            note(&more.sparse)?;
            has_more = more.isextended != [0];
        }
        Self::new(input, len, number(&header.realsize).ok_or(BAD_MAP)?, &map)
    }

    /// `map` has an offset and a length for each piece of the next `len` bytes.
    fn new(input: &mut Input, len: u64, size: u64, map: &[u64]) -> Result<Self, Defect> {
        let first = input.skip(len)?;
        let (mut pieces, mut end, mut taken) = (Vec::new(), 0, 0);
        for pair in map.chunks(2) {
            let &[start, piece_len] = pair else {
                return Err(BAD_MAP);
            };
            if start < end || start > size || piece_len > (size - start).min(len - taken) {
                return Err(BAD_MAP);
            }
            end = start + piece_len;
            if piece_len > 0 {
                pieces.push(Piece {
                    bytes: start..end,
                    at: first + taken,
                });
            }
            taken += piece_len;
        }
        let is_whole = taken == len && i64::try_from(size).is_ok();
        is_whole.then_some(Self { size, pieces }).ok_or(BAD_MAP)
    }

    /// The pieces that end after `offset`.
    fn from(&self, offset: u64) -> &[Piece] {
        &self.pieces[self
            .pieces
            .partition_point(|piece| piece.bytes.end <= offset)..]
    }
}

/// Version 1.0 puts the map before the contents, a number to a line, after the count of pieces.
/// It is taken off the member's `len`.
fn leading_map(input: &mut Input, len: &mut u64) -> Result<Vec<u64>, Defect> {
    let (mut count, mut map, mut line) = (None, Vec::new(), Vec::new());
    loop {
        *len = len.checked_sub(input::BLOCK).ok_or(BAD_MAP)?;
        for byte in input.read(input::BLOCK)? {
            if byte != b'\n' && line.len() < 32 {
                line.push(byte);
                continue;
            }
            let value = decimal(&line).filter(|_| byte == b'\n').ok_or(BAD_MAP)?;
            line.clear();
            match count {
                None if value > MOST_PIECES as u64 => {
                    return Err(Defect::TooLong("its sparse map"));
                }
                None => count = Some(2 * value as usize),
                Some(_) => map.push(value),
            }
            if count == Some(map.len()) {
                return Ok(map);
            }
        }
    }
}

pub(super) struct Reader<'a> {
    pub(super) archive: &'a File,
    pub(super) stored: &'a Stored,
}

impl Contents for Reader<'_> {
    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        Ok(self.stored.from(offset).first().map(|Piece { bytes, .. }| {
            let end = bytes.end.next_multiple_of(BLOCK).min(self.stored.size);
            (bytes.start - bytes.start % BLOCK).max(offset)..end
        }))
    }

    fn read_up_to(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self
            .stored
            .size
            .saturating_sub(offset)
            .min(buffer.len() as u64);
        let end = offset + len;
        buffer[..len as usize].fill(0);
        let pieces = self.stored.from(offset).iter();
        for Piece { bytes, at } in pieces.take_while(|piece| piece.bytes.start < end) {
            let (from, to) = (bytes.start.max(offset), bytes.end.min(end));
            let part = &mut buffer[(from - offset) as usize..(to - offset) as usize];
            self.archive
                .read_exact_at(part, at + (from - bytes.start))?;
        }
        Ok(len as usize)
    }

    fn has_changed(&self) -> io::Result<bool> {
        Ok(false)
    }
}

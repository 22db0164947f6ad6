//! Link counts and types: what inodes say of themselves against what directories say of them.
//!
//! Either may be seen first, so a cell holds only the difference of the two link counts.

use std::collections::HashMap;

use rext3_format::{FileType, InodeNr, to_u32};

/// Cells that are allocated together. Few, so that parts of a survey seldom have the same ones.
const CHUNK: usize = 512;

/// What is known of one inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cell {
    /// The inode's type code, the type code in its entries, [`NAMED`] and [`MIXED`].
    facts: u8,
    /// Its link count less the entries seen, apart from what has overflowed.
    balance: i8,
}

const TYPE_MASK: u8 = 0x7;
const ENTRY_TYPE_SHIFT: u8 = 3;
/// An entry other than `.` or `..` names it.
const NAMED: u8 = 0x40;
/// Its entries give different types.
const MIXED: u8 = 0x80;

impl Cell {
    /// The type of the inode, if it is in use.
    pub(crate) fn file_type(self) -> Option<FileType> {
        FileType::from_code(self.facts & TYPE_MASK)
    }

    pub(crate) fn is_named(self) -> bool {
        self.facts & NAMED != 0
    }

    /// The type that its entries agree on.
    pub(crate) fn entry_type(self) -> Option<FileType> {
        FileType::from_code(self.entry_code()).filter(|_| self.facts & MIXED == 0)
    }

    /// Adds `links` to the balance. If that overflows, it is taken out and returned.
    #[inline]
    fn add(&mut self, links: i32) -> Option<i64> {
        let sum = i32::from(self.balance) + links;
        let fitting = i8::try_from(sum).ok();
        self.balance = fitting.unwrap_or(0);
        fitting.is_none().then_some(sum.into())
    }

    fn entry_code(self) -> u8 {
        self.facts >> ENTRY_TYPE_SHIFT & TYPE_MASK
    }

    #[inline]
    fn note_entry_code(&mut self, code: u8) {
        if (1..=TYPE_MASK).contains(&code) {
            match self.entry_code() {
                0 => self.facts |= code << ENTRY_TYPE_SHIFT,
                known if known != code => self.facts |= MIXED,
                _ => {}
            }
        }
    }

    /// Whether some entry names it although it is not in use, or gives it another type.
    pub(crate) fn is_misnamed(self) -> bool {
        let own = self.facts & TYPE_MASK;
        let is_other = (self.entry_code() != 0) & (self.entry_code() != own);
        self.is_named() & ((own == 0) | (self.facts & MIXED != 0) | is_other)
    }

    fn is_settled(self) -> bool {
        (self.balance == 0) & ((self.facts == 0) | (self.is_named() & !self.is_misnamed()))
    }
}

fn inode_at(chunk: usize, slot: usize) -> InodeNr {
    InodeNr(to_u32((chunk * CHUNK + slot) as u64))
}

#[derive(Debug, Default)]
pub(crate) struct LinkCounts {
    chunks: Vec<Option<Box<[Cell; CHUNK]>>>,
    overflow: HashMap<InodeNr, i64>,
}

impl LinkCounts {
    #[inline]
    pub(crate) fn get(&self, inode: InodeNr) -> Cell {
        let chunk = self
            .chunks
            .get(inode.0 as usize / CHUNK)
            .and_then(Option::as_ref);
        chunk.map_or(Cell::default(), |chunk| chunk[inode.0 as usize % CHUNK])
    }

    /// Adds `links` to the balance of `inode`, which must be in range.
    #[inline]
    fn add(&mut self, inode: InodeNr, links: i32) -> &mut Cell {
        let index = inode.0 as usize / CHUNK;
        if self.chunks.len() <= index {
            self.chunks.resize_with(index + 1, || None);
        }
        let chunk = self.chunks[index].get_or_insert_with(|| Box::new([Cell::default(); CHUNK]));
        let cell = &mut chunk[inode.0 as usize % CHUNK];
        if let Some(excess) = cell.add(links) {
            *self.overflow.entry(inode).or_default() += excess;
        }
        cell
    }

    /// Notes an inode that is in use.
    #[inline]
    pub(super) fn declare(&mut self, inode: InodeNr, file_type: FileType, links: u16) {
        self.add(inode, links.into()).facts |= file_type.code();
    }

    /// Notes that the link count of an inode has changed since it was declared.
    pub(crate) fn relink(&mut self, inode: InodeNr, old: u16, new: u16) {
        self.add(inode, i32::from(new) - i32::from(old));
    }

    /// Notes an entry.
    #[inline]
    pub(super) fn name(&mut self, inode: InodeNr, type_code: u8) {
        let cell = self.add(inode, -1);
        cell.facts |= NAMED;
        cell.note_entry_code(type_code);
    }

    /// Adds all that `other` has noted.
    pub(super) fn merge(&mut self, other: Self) {
        if self.chunks.len() < other.chunks.len() {
            self.chunks.resize_with(other.chunks.len(), || None);
        }
        for (inode, links) in other.overflow {
            *self.overflow.entry(inode).or_default() += links;
        }
        for (index, theirs) in other.chunks.into_iter().enumerate() {
            let Some(theirs) = theirs else { continue };
            let Some(ours) = &mut self.chunks[index] else {
                self.chunks[index] = Some(theirs);
                continue;
            };
            let pairs = ours.iter_mut().zip(*theirs).enumerate();
            for (slot, (cell, more)) in pairs.filter(|(_, (_, more))| *more != Cell::default()) {
                if let Some(excess) = cell.add(more.balance.into()) {
                    *self.overflow.entry(inode_at(index, slot)).or_default() += excess;
                }
                cell.facts |= more.facts & (TYPE_MASK | NAMED | MIXED);
                cell.note_entry_code(more.entry_code());
            }
        }
    }

    /// Notes a `.` or a `..`.
    pub(super) fn refer(&mut self, inode: InodeNr) {
        self.add(inode, -1);
    }

    /// The inode's link count less the entries that name it.
    pub(crate) fn balance(&self, inode: InodeNr) -> i64 {
        i64::from(self.get(inode).balance) + self.overflow.get(&inode).copied().unwrap_or(0)
    }

    /// Whether `inode` is in use and has fewer entries than links.
    pub(crate) fn lacks_name(&self, inode: InodeNr) -> bool {
        let cell = self.get(inode);
        match cell.file_type() {
            Some(FileType::Directory) => !cell.is_named() && inode != InodeNr::ROOT,
            Some(_) => self.balance(inode) > 0,
            None => false,
        }
    }

    /// In order, every inode of which the two accounts may differ.
    pub(crate) fn unsettled(&self) -> Vec<InodeNr> {
        let mut found: Vec<InodeNr> = self.overflow.keys().copied().collect();
        // This has no early exit, so that it is done many cells at a time.
        let count = |chunk: &[Cell; CHUNK]| {
            chunk
                .iter()
                .map(|cell| u16::from(!cell.is_settled()))
                .sum::<u16>()
        };
        for (index, chunk) in self.chunks.iter().enumerate() {
            let chunk = chunk.iter().filter(|chunk| count(chunk) > 0);
            let cells = chunk.flat_map(|chunk| chunk.iter().enumerate());
            found.extend(
                cells
                    .filter(|(_, cell)| !cell.is_settled())
                    .map(|(slot, _)| inode_at(index, slot)),
            );
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

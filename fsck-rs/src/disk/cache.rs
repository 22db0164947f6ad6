//! A small cache for the scattered reads of a repair.

use std::ops::Range;

use foldhash::HashMap;
use rext3_format::to_index;

pub(super) const PAGE: u64 = 4096;
/// How many pages it holds, until it is asked to make room for more.
const USUAL_PAGES: usize = 1024;
/// A miss that comes this soon after the end of the last read goes on from it.
const NEAR: u64 = 16 * PAGE;
const LONGEST_READ: u64 = 128 * PAGE;

#[derive(Default)]
pub(super) struct Cache {
    pages: HashMap<u64, Box<[u8]>>,
    /// The most pages that it has been asked to make room for.
    most_expected: usize,
    /// What was read at the last miss.
    last_read: Range<u64>,
    pub(super) reads_ahead: bool,
}

impl Cache {
    /// The page that starts at `offset`.
    pub(super) fn get(&self, offset: u64) -> Option<&[u8]> {
        self.pages.get(&offset).map(|page| &**page)
    }

    /// What to read for the missing page at `offset`. Repairs take inodes and blocks in order, up
    /// or down, so while the misses follow each other closely, each read is twice the last.
    pub(super) fn bytes_to_read(&mut self, offset: u64) -> Range<u64> {
        let Range { start, end } = self.last_read;
        let longer = (2 * (end - start)).clamp(PAGE, LONGEST_READ);
        self.last_read = if self.reads_ahead && (end..end + NEAR).contains(&offset) {
            offset..offset + longer
        } else if self.reads_ahead && (start.saturating_sub(NEAR)..start).contains(&offset) {
            (offset + PAGE).saturating_sub(longer)..offset + PAGE
        } else {
            offset..offset + PAGE
        };
        self.last_read.clone()
    }

    pub(super) fn insert(&mut self, offset: u64, bytes: &[u8]) {
        self.make_room(1);
        let pages = bytes.chunks(to_index(PAGE)).map(Box::from);
        self.pages
            .extend((offset..).step_by(to_index(PAGE)).zip(pages));
    }

    /// Makes sure that so many more `pages` fit. A repair reads a few more for each that it expects.
    pub(super) fn make_room(&mut self, pages: usize) {
        self.most_expected = self.most_expected.max(pages);
        if self.pages.len() + pages > USUAL_PAGES.max(4 * self.most_expected) {
            self.pages.clear();
        }
    }

    /// Forgets the pages that hold any of `bytes`.
    pub(super) fn forget(&mut self, bytes: Range<u64>) {
        for page in (bytes.start - bytes.start % PAGE..bytes.end).step_by(to_index(PAGE)) {
            self.pages.remove(&page);
        }
    }
}

//! Takes from a file what the settings leave out: above all, what differs between two copies of
//! one tree.

use std::cell::Cell;
use std::io;
use std::ops::Range;

use super::attributes::Attributes;
use super::source::{Body, Contents, Fetched};
use crate::layout::BLOCK;
use crate::settings::Settings;

/// How much is read at once in the search for zeros.
const STEP: u64 = 64 << 10;
/// No stretch crosses a multiple of this, so what was searched is still cached when it is copied.
const WINDOW: u64 = 8 << 20;

impl Fetched<'_> {
    pub(super) fn canonical(mut self, settings: &Settings) -> Self {
        if settings.skips_attributes {
            self.attributes = Attributes::default();
        }
        let status = &mut self.status;
        if let Some(latest) = settings.source_date {
            // Reading or copying a tree changes the other two.
            status.modified = status.modified.min(latest);
            (status.accessed, status.changed) = (status.modified, status.modified);
        }
        self.body = match self.body {
            Body::Regular(contents) if settings.is_reproducible => {
                let size = status.size;
                Body::Regular(Box::new(ZerosAsHoles {
                    contents,
                    size,
                    stored: Cell::default(),
                }))
            }
            body => body,
        };
        self
    }
}

/// Contents whose holes are their blocks of zeros, however the source happens to store those.
struct ZerosAsHoles<'a> {
    contents: Box<dyn Contents + 'a>,
    size: u64,
    /// The start and end of the stretch that the source gave last. To find an end can take as
    /// long as the stretch is, and it may hold many of ours.
    stored: Cell<(u64, u64)>,
}

impl ZerosAsHoles<'_> {
    fn next_stored(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        let (start, end) = self.stored.get();
        if (start..end).contains(&offset) {
            return Ok(Some(offset..end));
        }
        let next = self.contents.next_data(offset)?;
        Ok(next.inspect(|bytes| self.stored.set((bytes.start, bytes.end))))
    }

    /// The first block in `bytes` that `is_zero`, or is not.
    fn find(&self, bytes: Range<u64>, is_zero: bool) -> io::Result<Option<u64>> {
        for offset in bytes.clone().step_by(STEP as usize) {
            let mut piece = vec![0; (bytes.end - offset).min(STEP) as usize];
            self.contents.read_up_to(offset, &mut piece)?;
            let mut blocks = piece.chunks(BLOCK as usize);
            if let Some(index) = blocks.position(|block| crate::wipe::is_zero(block) == is_zero) {
                return Ok(Some(offset + index as u64 * BLOCK));
            }
        }
        Ok(None)
    }
}

impl Contents for ZerosAsHoles<'_> {
    fn next_data(&self, mut offset: u64) -> io::Result<Option<Range<u64>>> {
        while let Some(stored) = self.next_stored(offset)? {
            offset = stored.end;
            if let Some(start) = self.find(stored, false)? {
                let limit = (start + 1).next_multiple_of(WINDOW).min(self.size);
                return Ok(Some(
                    start..self.find(start + BLOCK..limit, true)?.unwrap_or(limit),
                ));
            }
        }
        Ok(None)
    }

    fn read_up_to(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.contents.read_up_to(offset, buffer)
    }

    fn has_changed(&self) -> io::Result<bool> {
        self.contents.has_changed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::source::stretches;

    /// Stored whole, with zeros in every other block. It counts how often it is asked for holes.
    struct Striped<'a>(&'a Cell<u32>);

    const SIZE: u64 = 100 * BLOCK;

    impl Contents for Striped<'_> {
        fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
            self.0.set(self.0.get() + 1);
            Ok((offset < SIZE).then_some(offset..SIZE))
        }

        fn read_up_to(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
            for (block, bytes) in (offset / BLOCK..).zip(buffer.chunks_mut(BLOCK as usize)) {
                bytes.fill((block % 2) as u8);
            }
            Ok(buffer.len())
        }

        fn has_changed(&self) -> io::Result<bool> {
            Ok(false)
        }
    }

    #[test]
    fn the_source_is_asked_once_for_each_of_its_own_stretches() {
        let questions = Cell::new(0);
        let contents = ZerosAsHoles {
            contents: Box::new(Striped(&questions)),
            size: SIZE,
            stored: Cell::default(),
        };
        let found: Vec<_> = stretches(&contents).map(Result::unwrap).collect();
        let odd = (1..100)
            .step_by(2)
            .map(|block| block * BLOCK..(block + 1) * BLOCK);
        assert_eq!(found, Vec::from_iter(odd));
        assert_eq!(questions.get(), 2);
    }
}

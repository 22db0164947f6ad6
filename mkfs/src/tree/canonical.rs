//! Takes from a file what the settings leave out: above all, what differs between two copies of
//! one tree.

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
                Body::Regular(Box::new(ZerosAsHoles { contents, size }))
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
}

impl ZerosAsHoles<'_> {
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
        while let Some(stored) = self.contents.next_data(offset)? {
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

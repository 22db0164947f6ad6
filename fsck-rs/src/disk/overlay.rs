//! Changes held in memory, over a device that stays as it is.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use rext3_device::{BlockIo, Request};
use rext3_format::to_index;

use super::{Media, Source};

/// The unit of change: the smallest block, and the size of a superblock.
pub(super) const PAGE: usize = 1024;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Page {
    Bytes(Arc<[u8; PAGE]>),
    /// What the layer below holds at this offset.
    CopyOf(u64),
}

pub(crate) struct Overlay<'a> {
    pub(crate) media: &'a Media<'a>,
    /// The media, or another overlay of it.
    pub(crate) below: &'a dyn BlockIo,
    pages: RwLock<BTreeMap<u64, Page>>,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(media: &'a Media<'a>, below: &'a dyn BlockIo) -> Self {
        Self {
            media,
            below,
            pages: RwLock::default(),
        }
    }

    /// An overlay that stays as this one is now.
    pub(crate) fn snapshot(&self) -> Self {
        Self {
            pages: RwLock::new(self.pages().clone()),
            ..*self
        }
    }

    /// The offsets of the pages that may differ from those of an earlier `snapshot`.
    pub(crate) fn changes_since(&self, snapshot: &Overlay) -> Vec<u64> {
        let (now, then) = (self.pages(), snapshot.pages());
        let changed = now
            .iter()
            .filter(|(offset, page)| then.get(offset) != Some(page));
        changed.map(|(offset, _)| *offset).collect()
    }

    /// Drops the changes to `bytes`, which are whole pages.
    pub(crate) fn discard(&self, bytes: std::ops::Range<u64>) {
        let mut pages = self.pages_mut();
        bytes
            .step_by(PAGE)
            .for_each(|offset| _ = pages.remove(&offset));
    }

    /// Drops the copies, once the layer below holds them. From then on their sources may change.
    pub(super) fn forget_copies(&self) {
        self.pages_mut()
            .retain(|_, page| matches!(page, Page::Bytes(_)));
    }

    /// The changed pages, by offset.
    pub(super) fn pages(&self) -> RwLockReadGuard<'_, BTreeMap<u64, Page>> {
        self.pages.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn pages_mut(&self) -> RwLockWriteGuard<'_, BTreeMap<u64, Page>> {
        self.pages.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn read_below(&self, offset: u64, buffer: &mut [u8]) {
        // Media keeps its failures for `health`, and an overlay has none.
        let _ = self.below.read_at(offset, buffer);
    }

    pub(crate) fn write(&self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let within = to_index(offset % PAGE as u64);
            let (piece, rest) = bytes.split_at(bytes.len().min(PAGE - within));
            let (start, mut page) = (offset - within as u64, [0; PAGE]);
            if piece.len() < PAGE {
                self.read(start, &mut page[..]);
            }
            page[within..][..piece.len()].copy_from_slice(piece);
            self.pages_mut().insert(start, Page::Bytes(page.into()));
            (offset, bytes) = (offset + piece.len() as u64, rest);
        }
    }

    /// Copies whole pages without reading them. A commit writes such pages ahead of its log, so
    /// nothing on the device may depend on what `to` holds now.
    pub(crate) fn copy_to_unused(&self, from: u64, to: u64, len: u64) {
        let mut pages = self.pages_mut();
        for distance in (0..len).step_by(PAGE) {
            let page = pages
                .get(&(from + distance))
                .cloned()
                .unwrap_or(Page::CopyOf(from + distance));
            pages.insert(to + distance, page);
        }
    }

    /// Where the layer below keeps the byte at `offset`, unless this one has its own.
    pub(crate) fn source_of(&self, offset: u64) -> Option<u64> {
        let within = offset % PAGE as u64;
        match self.pages().get(&(offset - within)) {
            None => Some(offset),
            Some(Page::CopyOf(source)) => Some(source + within),
            Some(Page::Bytes(_)) => None,
        }
    }
}

impl Source for Overlay<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) {
        let (pages, end) = (self.pages(), offset + buffer.len() as u64);
        let span = offset - offset % PAGE as u64..end;
        if pages.range(span.clone()).count() < to_index((end - span.start).div_ceil(PAGE as u64)) {
            self.read_below(offset, buffer);
        }
        for (&start, page) in pages.range(span) {
            let (from, to) = (start.max(offset), (start + PAGE as u64).min(end));
            let target = &mut buffer[to_index(from - offset)..to_index(to - offset)];
            match page {
                Page::Bytes(bytes) => {
                    target.copy_from_slice(&bytes[to_index(from - start)..to_index(to - start)])
                }
                Page::CopyOf(source) => self.read_below(source + from - start, target),
            }
        }
    }

    /// Those of `requests` that no change touches may be in flight together.
    fn read_all(&self, requests: &mut [Request]) {
        let is_unchanged = |request: &Request| {
            let bytes = request.bytes();
            let span = bytes.start - bytes.start % PAGE as u64..bytes.end;
            self.pages().range(span).next().is_none()
        };
        for run in requests.chunk_by_mut(|one, next| is_unchanged(one) && is_unchanged(next)) {
            match run {
                [request] => self.read(request.offset, request.buffer),
                // As in `read_below`.
                _ => drop(self.below.read_each(run)),
            }
        }
    }

    fn prefetch(&self, offsets: &mut dyn Iterator<Item = u64>) {
        self.media
            .prefetch(offsets.filter_map(|offset| self.source_of(offset)));
    }

    #[inline]
    fn is_unreadable(&self, offset: u64, len: u64) -> bool {
        let is_lost = |page: u64| {
            self.media.is_bad(page..page + PAGE as u64) && !self.pages().contains_key(&page)
        };
        self.media.is_bad(offset..offset + len) && (offset..offset + len).step_by(PAGE).any(is_lost)
    }
}

impl BlockIo for Overlay<'_> {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read(offset, buffer);
        Ok(())
    }

    fn read_each(&self, requests: &mut [Request]) -> io::Result<()> {
        self.read_all(requests);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write(offset, bytes);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

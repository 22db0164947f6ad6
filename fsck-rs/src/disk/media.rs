//! Reads and writes that survive bad sectors.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rext3_device::{AlignedBuffer, BlockIo, Request};
use rext3_format::{Superblock, to_index};
use rustix::io::Errno;

use super::cache::{Cache, PAGE};
use crate::Error;

pub(crate) const SECTOR: u64 = 512;
/// A device with more bad sectors than this is dying or gone, and should be copied first.
const MAX_BAD_SECTORS: usize = 16_384;

/// The least that is written: a page of an overlay.
const WRITE_UNIT: u64 = 1024;
/// A device that refuses more of those than this is read-only, full or dying.
const MAX_REFUSED: usize = 1024;

/// How many pages are worth reading together ahead of their use, and how many are read at most.
const PREFETCHED: RangeInclusive<usize> = 16..=4096;

#[derive(Default)]
struct State {
    bad_sectors: BTreeSet<u64>,
    /// Those, and the ones that a write has since cured.
    ever_bad: BTreeSet<u64>,
    /// What the device would not take, by its offset, until [`Media::take_refused`].
    refused: BTreeMap<u64, Vec<u8>>,
    /// Those that have failed only once.
    unconfirmed: Vec<u64>,
    cache: Cache,
    failure: Option<io::Error>,
}

/// A device whose reads never fail. Ask [`Media::health`] before acting on what they returned.
pub(crate) struct Media<'a> {
    device: &'a dyn BlockIo,
    state: Mutex<State>,
    has_bad_sectors: AtomicBool,
    requests: AtomicU64,
    bytes_read: AtomicU64,
    bytes_written: AtomicU64,
}

impl<'a> Media<'a> {
    pub(crate) fn new(device: &'a dyn BlockIo) -> Self {
        Self {
            device,
            state: Mutex::default(),
            has_bad_sectors: false.into(),
            requests: 0.into(),
            bytes_read: 0.into(),
            bytes_written: 0.into(),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The device itself, for a block that another host may be writing.
    pub(crate) fn uncached(&self) -> &'a dyn BlockIo {
        self.device
    }

    /// The same device, for readers that must not take a bad sector for zeros.
    pub(crate) fn strict(&self) -> impl BlockIo {
        Strict(self)
    }

    /// Whether a sector among `bytes` could not be read.
    #[inline]
    pub(crate) fn is_bad(&self, bytes: Range<u64>) -> bool {
        self.has_bad_sectors.load(Relaxed)
            && self
                .state()
                .bad_sectors
                .range(bytes.start / SECTOR..bytes.end.div_ceil(SECTOR))
                .next()
                .is_some()
    }

    pub(crate) fn bad_sectors(&self) -> u64 {
        self.state().bad_sectors.len() as u64
    }

    /// Every sector that has failed a read, in order.
    pub(crate) fn ever_bad_sectors(&self) -> Vec<u64> {
        self.state().ever_bad.iter().copied().collect()
    }

    /// Whether a write since the last [`Self::take_refused`] did not reach the device in full.
    pub(crate) fn has_refused(&self) -> bool {
        !self.state().refused.is_empty()
    }

    /// The pieces that the device would not take, by their offsets.
    pub(crate) fn take_refused(&self) -> BTreeMap<u64, Vec<u8>> {
        std::mem::take(&mut self.state().refused)
    }

    /// Read requests, bytes read and bytes written so far.
    pub(crate) fn traffic(&self) -> (u64, u64, u64) {
        (
            self.requests.load(Relaxed),
            self.bytes_read.load(Relaxed),
            self.bytes_written.load(Relaxed),
        )
    }

    /// Fails if reads have been returning zeros for a reason other than a few bad sectors.
    pub(crate) fn health(&self) -> Result<(), Error> {
        match &self.state().failure {
            Some(cause) => Err(Error::Read(io::Error::new(cause.kind(), cause.to_string()))),
            None => Ok(()),
        }
    }

    /// Fails if a bad sector reads after all. A repair planned around it would destroy its data.
    pub(crate) fn confirm_bad_sectors(&self) -> Result<(), Error> {
        self.unreliable_sector()
            .map_or(Ok(()), |offset| Err(Error::Unreliable { offset }))
    }

    /// Tries again the sectors that have failed only once, and gives the offset of one that reads.
    fn unreliable_sector(&self) -> Option<u64> {
        let unconfirmed = &mut self.state().unconfirmed;
        while let Some(offset) = unconfirmed.last().map(|sector| sector * SECTOR) {
            if self
                .device
                .read_at(offset, &mut vec![0; to_index(SECTOR)])
                .is_ok()
            {
                return Some(offset);
            }
            unconfirmed.pop();
        }
        None
    }

    /// Whether small reads may bring in what follows them. A pass plans its own reads.
    pub(crate) fn set_read_ahead(&self, is_on: bool) {
        self.state().cache.reads_ahead = is_on;
    }

    /// Brings the pages that hold `offsets` into the cache, with their reads in flight together.
    /// If one fails, each is left to be read when it is needed.
    pub(crate) fn prefetch(&self, offsets: impl Iterator<Item = u64>) {
        let mut pages: Vec<u64> = offsets.map(|offset| offset - offset % PAGE).collect();
        pages.sort_unstable();
        pages.dedup();
        let mut state = self.state();
        pages.retain(|page| page + PAGE <= self.size() && state.cache.get(*page).is_none());
        pages.truncate(*PREFETCHED.end());
        if !PREFETCHED.contains(&pages.len())
            || !state.ever_bad.is_empty()
            || state.failure.is_some()
        {
            return;
        }
        state.cache.make_room(pages.len());
        drop(state);
        let Ok(mut memory) = AlignedBuffer::new(pages.len() * to_index(PAGE)) else {
            return;
        };
        let (mut rest, mut requests) = (&mut memory[..], Vec::new());
        for run in pages.chunk_by(|one, next| one + PAGE == *next) {
            let buffer;
            (buffer, rest) = rest.split_at_mut(run.len() * to_index(PAGE));
            requests.push(Request {
                offset: run[0],
                buffer,
            });
        }
        if self.try_together(&mut requests) {
            let cache = &mut self.state().cache;
            for Request { offset, buffer } in requests {
                cache.insert(offset, buffer);
            }
        }
    }

    /// Reads the `page` and perhaps more, and says where that starts. Bad sectors are not hunted
    /// down in what nobody asked for.
    fn read_missing(&self, page: u64) -> (u64, Vec<u8>) {
        let Range { start, end } = self.state().cache.bytes_to_read(page);
        if end - start > PAGE && end <= self.size() && self.bad_sectors() == 0 {
            let mut bytes = vec![0; to_index(end - start)];
            if self.try_read(start, &mut bytes).is_ok() {
                return (start, bytes);
            }
        }
        let mut bytes = vec![0; (self.size() - page).min(PAGE) as usize];
        self.read_around(page, &mut bytes);
        (page, bytes)
    }

    fn try_read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.requests.fetch_add(1, Relaxed);
        self.device.read_at(offset, buffer)?;
        self.bytes_read.fetch_add(buffer.len() as u64, Relaxed);
        Ok(())
    }

    /// Whether nothing is known that would spare the device `request`, or change it.
    fn is_news(&self, request: &Request) -> bool {
        let (Range { start, end }, state) = (request.bytes(), self.state());
        let page = start - start % PAGE;
        // A block smaller than a page comes with its neighbours, through the cache.
        end <= self.size()
            && end - start >= PAGE
            && (end > page + PAGE || state.cache.get(page).is_none())
            && state.bad_sectors.is_empty()
            && state.failure.is_none()
    }

    /// Whether the device filled all of `requests`.
    fn try_together(&self, requests: &mut [Request]) -> bool {
        self.requests.fetch_add(requests.len() as u64, Relaxed);
        if let Err(cause) = self.device.read_each(requests) {
            if !is_medium_error(&cause) {
                self.state().failure = Some(cause);
            }
            return false;
        }
        let bytes: usize = requests.iter().map(|request| request.buffer.len()).sum();
        self.bytes_read.fetch_add(bytes as u64, Relaxed);
        true
    }

    /// Reads in ever smaller pieces, until the sectors that fail stand alone.
    fn read_around(&self, offset: u64, buffer: &mut [u8]) {
        let end = offset + buffer.len() as u64;
        let mut cause = None;
        if !self.is_bad(offset..end) && self.state().failure.is_none() {
            match self.try_read(offset, buffer) {
                Ok(()) => return,
                Err(error) => cause = Some(error),
            }
        }
        let (first, last) = (offset / SECTOR, (end - 1) / SECTOR);
        let mut state = self.state();
        if let Some(cause) = cause.take_if(|cause| !is_medium_error(cause)) {
            state.failure = Some(cause);
        }
        if state.failure.is_none() && first < last {
            drop(state);
            let middle = (first + last).div_ceil(2) * SECTOR;
            let (before, after) = buffer.split_at_mut(to_index(middle - offset));
            self.read_around(offset, before);
            return self.read_around(middle, after);
        }
        buffer.fill(0);
        if cause.is_some() {
            self.has_bad_sectors.store(true, Relaxed);
            state.bad_sectors.insert(first);
            state.ever_bad.insert(first);
            state.unconfirmed.push(first);
            if state.bad_sectors.len() > MAX_BAD_SECTORS {
                state.failure = Some(io::Error::other(format!(
                    "more than {MAX_BAD_SECTORS} sectors are unreadable"
                )));
            }
        }
    }
}

impl Media<'_> {
    /// Writes in ever smaller pieces, until those that fail stand alone, and sets these aside.
    fn write_around(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (first, last) = (
            offset / WRITE_UNIT,
            (offset + bytes.len() as u64 - 1) / WRITE_UNIT,
        );
        let result = match self.try_write(offset, bytes) {
            Err(cause) if is_medium_error(&cause) && first == last => self.try_write(offset, bytes),
            result => result,
        };
        let cause = match result {
            Err(cause) if is_medium_error(&cause) => cause,
            result => return result,
        };
        if first < last {
            let middle = (first + last).div_ceil(2) * WRITE_UNIT;
            let (before, after) = bytes.split_at(to_index(middle - offset));
            self.write_around(offset, before)?;
            return self.write_around(middle, after);
        }
        let refused = &mut self.state().refused;
        // The superblock cannot be moved, and no repair can be committed without it.
        if refused.len() >= MAX_REFUSED || offset == Superblock::OFFSET as u64 {
            return Err(io::Error::new(
                cause.kind(),
                format!("{cause}, at sector {}", offset / SECTOR),
            ));
        }
        refused.insert(offset, bytes.to_vec());
        Ok(())
    }

    /// A drive replaces a bad sector when it is written, but only reading it back shows that it has.
    fn try_write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        self.device.write_at(offset, bytes)?;
        if self.is_bad(offset..end) {
            self.device.flush()?;
            self.try_read(offset, &mut vec![0; bytes.len()])?;
            let written = offset / SECTOR..end / SECTOR;
            self.state()
                .bad_sectors
                .retain(|sector| !written.contains(sector));
        }
        self.bytes_written.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }
}

struct Strict<'a>(&'a Media<'a>);

impl BlockIo for Strict<'_> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)?;
        self.0.health().map_err(io::Error::other)?;
        match self.0.is_bad(offset..offset + buffer.len() as u64) {
            true => Err(Errno::IO.into()),
            false => Ok(()),
        }
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(Errno::ROFS.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// What the block layer returns for an I/O error, a medium error and a failed integrity check.
fn is_medium_error(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::IO | Errno::NODATA | Errno::ILSEQ)
    )
}

impl BlockIo for Media<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    /// What lies past the end of the device reads as zeros.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let within = self.size().saturating_sub(offset).min(buffer.len() as u64);
        let (buffer, beyond) = buffer.split_at_mut(to_index(within));
        beyond.fill(0);
        let (page, start) = (offset - offset % PAGE, (offset % PAGE) as usize);
        if buffer.is_empty() {
            return Ok(());
        }
        if start + buffer.len() > to_index(PAGE) {
            self.read_around(offset, buffer);
            return Ok(());
        }
        if let Some(bytes) = self.state().cache.get(page) {
            buffer.copy_from_slice(&bytes[start..][..buffer.len()]);
            return Ok(());
        }
        let (first, bytes) = self.read_missing(page);
        buffer.copy_from_slice(&bytes[to_index(offset - first)..][..buffer.len()]);
        self.state().cache.insert(first, &bytes);
        Ok(())
    }

    fn read_each(&self, requests: &mut [Request]) -> io::Result<()> {
        for run in requests.chunk_by_mut(|one, next| self.is_news(one) && self.is_news(next)) {
            if run.len() == 1 || !self.try_together(run) {
                for request in run {
                    self.read_at(request.offset, request.buffer)?;
                }
            }
        }
        Ok(())
    }

    /// `bytes` may hold the zeros of a failed read, so no such failure may be in doubt. A bad
    /// sector is no error here: ask [`Media::has_refused`] before relying on the write.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.health().map_err(io::Error::other)?;
        if let Some(offset) = self.unreliable_sector() {
            return Err(io::Error::other(format!(
                "it failed a read at byte {offset} and then served it"
            )));
        }
        self.state()
            .cache
            .forget(offset..offset + bytes.len() as u64);
        self.write_around(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}

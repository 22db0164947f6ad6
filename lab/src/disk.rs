//! A disk in memory that is cheap to copy, records its requests, and fails on demand.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use rext3_device::BlockIo;

pub const SECTOR: usize = 512;
const EIO: i32 = 5;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Read(Range<u64>),
    Write(u64, Vec<u8>),
    Flush,
}

#[derive(Debug, Default)]
pub struct State {
    changed: BTreeMap<u64, [u8; SECTOR]>,
    pub requests: Vec<Request>,
    /// The offsets of sectors that cannot be read until they are written.
    pub bad_sectors: BTreeSet<u64>,
    /// The offsets of sectors that fail every write. The rest of such a request is lost too.
    pub unwritable_sectors: BTreeSet<u64>,
    /// The offsets of bad sectors that take a write, and stay bad.
    pub incurable_sectors: BTreeSet<u64>,
    /// How many more reads of a single bad sector fail before all read, as with a loose cable.
    pub heals_after: Option<usize>,
    /// How many more writes and flushes succeed.
    pub writes_left: Option<usize>,
}

#[derive(Debug)]
pub struct Disk {
    base: Arc<Vec<u8>>,
    state: Mutex<State>,
}

/// A copy has the same contents, and no history or faults.
impl Clone for Disk {
    fn clone(&self) -> Self {
        let state = State {
            changed: self.state().changed.clone(),
            ..State::default()
        };
        Self {
            base: self.base.clone(),
            state: Mutex::new(state),
        }
    }
}

impl Disk {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self {
            base: Arc::new(bytes),
            state: Mutex::default(),
        }
    }

    pub fn load(path: &Path) -> Self {
        Self::new(std::fs::read(path).unwrap())
    }

    /// Writes it to a sparse file.
    pub fn save(&self, path: &Path) {
        let file = std::fs::File::create(path).unwrap();
        file.set_len(self.size()).unwrap();
        for (bytes, offset) in self.bytes().chunks(1 << 16).zip((0..).step_by(1 << 16)) {
            if bytes != &[0; 1 << 16][..bytes.len()] {
                file.write_all_at(bytes, offset).unwrap();
            }
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.peek(0, self.base.len())
    }

    /// Reads without a record or a fault.
    pub fn peek(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.fill(&self.state(), offset, &mut bytes);
        bytes
    }

    fn fill(&self, state: &State, offset: u64, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.base[offset as usize..][..buffer.len()]);
        let end = offset + buffer.len() as u64;
        for (&start, sector) in state.changed.range(offset - offset % SECTOR as u64..end) {
            let (from, to) = (start.max(offset), (start + SECTOR as u64).min(end));
            buffer[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&sector[(from - start) as usize..(to - start) as usize]);
        }
    }

    /// Writes without a record or a fault.
    pub fn poke(&self, mut offset: u64, mut bytes: &[u8]) {
        let mut state = self.state();
        while !bytes.is_empty() {
            let within = offset as usize % SECTOR;
            let (start, len, mut sector) = (
                offset - within as u64,
                bytes.len().min(SECTOR - within),
                [0; SECTOR],
            );
            self.fill(&state, start, &mut sector);
            sector[within..][..len].copy_from_slice(&bytes[..len]);
            state.changed.insert(start, sector);
            (offset, bytes) = (offset + len as u64, &bytes[len..]);
        }
    }

    /// The sectors that differ from those that it was made with, by offset.
    pub fn differences(&self) -> Vec<(u64, [u8; SECTOR])> {
        let mut sectors = self.changes();
        sectors.retain(|(offset, sector)| self.base[*offset as usize..][..SECTOR] != *sector);
        sectors
    }

    /// The sectors that have been written since it was made, even with the same bytes.
    pub fn changes(&self) -> Vec<(u64, [u8; SECTOR])> {
        self.state().changed.clone().into_iter().collect()
    }

    pub fn was_written(&self) -> bool {
        self.state()
            .requests
            .iter()
            .any(|request| matches!(request, Request::Write(..)))
    }

    /// How many writes and flushes it has taken, which is what `writes_left` counts.
    pub fn writes_and_flushes(&self) -> usize {
        let is_read = |request: &&Request| matches!(request, Request::Read(_));
        self.state()
            .requests
            .iter()
            .filter(|request| !is_read(request))
            .count()
    }

    fn admit(&self, request: Request) -> io::Result<()> {
        let mut state = self.state();
        if let Some(left) = &mut state.writes_left {
            *left = left
                .checked_sub(1)
                .ok_or(io::Error::from_raw_os_error(EIO))?;
        }
        state.requests.push(request);
        Ok(())
    }
}

impl BlockIo for Disk {
    fn size(&self) -> u64 {
        self.base.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (mut state, end) = (self.state(), offset + buffer.len() as u64);
        if end > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        state.requests.push(Request::Read(offset..end));
        if state
            .bad_sectors
            .range(offset - offset % SECTOR as u64..end)
            .next()
            .is_some()
            && state.heals_after != Some(0)
        {
            if buffer.len() <= SECTOR {
                state.heals_after = state.heals_after.map(|failures| failures - 1);
            }
            return Err(io::Error::from_raw_os_error(EIO));
        }
        self.fill(&state, offset, buffer);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = offset..offset + bytes.len() as u64;
        assert!(
            written.end <= self.size(),
            "a write past the end of the disk, at {offset}"
        );
        self.admit(Request::Write(offset, bytes.to_vec()))?;
        if self
            .state()
            .unwritable_sectors
            .range(written.clone())
            .next()
            .is_some()
        {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        self.poke(offset, bytes);
        let state = &mut *self.state();
        state
            .bad_sectors
            .retain(|sector| !written.contains(sector) || state.incurable_sectors.contains(sector));
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(Request::Flush)
    }
}

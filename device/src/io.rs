//! The requests that a disk serves, and a disk in memory.

use std::io;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};

/// Something that stores a fixed number of bytes. Requests may have any offset and length.
pub trait BlockIo: Sync {
    /// How many bytes it stores.
    fn size(&self) -> u64;

    /// Fills all of `buffer` from `offset`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Fills each of `requests`. They start in this order, and may be in flight together. After an
    /// error, any of them may be unfilled.
    fn read_each(&self, requests: &mut [Request]) -> io::Result<()> {
        read_in_turn(self, requests)
    }

    /// Writes all of `bytes` at `offset`. They may be lost, in any order, until the next flush.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Returns once every earlier write would survive a power cut.
    fn flush(&self) -> io::Result<()>;
}

/// One of the reads of [`BlockIo::read_each`].
#[derive(Debug)]
pub struct Request<'a> {
    /// Where on the device it starts.
    pub offset: u64,
    /// What it fills.
    pub buffer: &'a mut [u8],
}

impl Request<'_> {
    /// The bytes of the device that it asks for.
    pub fn bytes(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.buffer.len() as u64)
    }
}

pub(crate) fn read_in_turn(
    device: &(impl BlockIo + ?Sized),
    requests: &mut [Request],
) -> io::Result<()> {
    requests
        .iter_mut()
        .try_for_each(|request| device.read_at(request.offset, request.buffer))
}

/// The bytes that a request covers, if they lie within `size`.
pub(crate) fn within(size: u64, offset: u64, len: usize) -> io::Result<Range<u64>> {
    match offset.checked_add(len as u64) {
        Some(end) if end <= size => Ok(offset..end),
        _ => Err(io::Error::new(
            io::ErrorKind::UnexpectedEof,
            format!("{len} bytes at offset {offset} run past the end of the device, at {size}"),
        )),
    }
}

/// A disk whose bytes are in memory.
#[derive(Debug)]
pub struct MemoryDevice(RwLock<Vec<u8>>);

impl MemoryDevice {
    /// A disk that holds `bytes`.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(RwLock::new(bytes))
    }

    /// What it holds now.
    pub fn into_bytes(self) -> Vec<u8> {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

impl BlockIo for MemoryDevice {
    fn size(&self) -> u64 {
        self.0.read().unwrap_or_else(PoisonError::into_inner).len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let disk = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let range = within(disk.len() as u64, offset, buffer.len())?;
        buffer.copy_from_slice(&disk[range.start as usize..range.end as usize]);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut disk = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let range = within(disk.len() as u64, offset, bytes.len())?;
        disk[range.start as usize..range.end as usize].copy_from_slice(bytes);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

//! The bytes of an archive. Those from a pipe are kept in a temporary file, because the whole
//! archive is checked before the device is touched, and is then copied in the order of its names.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;

use super::defect::Defect;

/// Headers are this long, and contents are padded to a multiple of it.
pub(super) const BLOCK: u64 = 512;

/// The most zeros that a pipe may give after the archive, to fill its last record.
const MOST_PADDING: u64 = 4 << 20;

pub(super) struct Input {
    file: File,
    /// How much `file` holds so far.
    len: u64,
    /// Where more comes from.
    pipe: Option<File>,
    position: u64,
}

impl Input {
    pub(super) fn new(mut source: File) -> io::Result<Self> {
        let metadata = source.metadata()?;
        if metadata.is_file() {
            let position = source.stream_position()?;
            return Ok(Self {
                file: source,
                len: metadata.len(),
                pipe: None,
                position,
            });
        }
        let file = tempfile::tempfile().map_err(spool_error)?;
        Ok(Self {
            file,
            len: 0,
            pipe: Some(source),
            position: 0,
        })
    }

    /// How many of the next `wanted` bytes exist.
    pub(super) fn available(&mut self, wanted: u64) -> io::Result<u64> {
        let lacking = self
            .position
            .saturating_add(wanted)
            .saturating_sub(self.len);
        if let Some(pipe) = self.pipe.as_mut().filter(|_| lacking > 0) {
            self.len += io::copy(&mut pipe.take(lacking), &mut self.file).map_err(spool_error)?;
        }
        Ok(self.len.saturating_sub(self.position).min(wanted))
    }

    /// Passes over `len` bytes and their padding. Returns where in the file they start.
    pub(super) fn skip(&mut self, len: u64) -> Result<u64, Defect> {
        let padded = len
            .checked_next_multiple_of(BLOCK)
            .ok_or(Defect::Field("size"))?;
        if self.available(padded)? < padded {
            return Err(Defect::CutShort);
        }
        self.position += padded;
        Ok(self.position - padded)
    }

    /// The next `len` bytes, without their padding. The caller bounds `len`.
    pub(super) fn read(&mut self, len: u64) -> Result<Vec<u8>, Defect> {
        let start = self.skip(len)?;
        let mut bytes = vec![0; len as usize];
        self.file.read_exact_at(&mut bytes, start)?;
        Ok(bytes)
    }

    /// Up to `len` bytes, which are left to be read again.
    pub(super) fn peek(&mut self, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.available(len)? as usize];
        self.file.read_exact_at(&mut bytes, self.position)?;
        Ok(bytes)
    }

    /// Whether only zeros are left. A pipe, which may never end, is allowed only so many.
    pub(super) fn rest_is_padding(&mut self) -> io::Result<bool> {
        if self.pipe.is_some() && self.available(MOST_PADDING + 1)? > MOST_PADDING {
            return Ok(false);
        }
        while self.position < self.len {
            let bytes = self.peek(MOST_PADDING)?;
            if !crate::wipe::is_zero(&bytes) {
                return Ok(false);
            }
            self.position += bytes.len() as u64;
        }
        Ok(true)
    }

    pub(super) fn into_file(self) -> File {
        self.file
    }
}

fn spool_error(cause: io::Error) -> io::Error {
    let folder = std::env::temp_dir();
    io::Error::other(format!(
        "it cannot be copied to a temporary file in {} (set by TMPDIR): {cause}",
        folder.display()
    ))
}

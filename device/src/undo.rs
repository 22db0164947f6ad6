//! Undo files: what a device held before each write, so that the writes can be taken back.
//!
//! The file is [`MAGIC`], the device's size (8 bytes), then a record a write: the offset (8), the
//! number of 512-byte sectors (4), the CRC-32C of each new sector (4 each), the old bytes, and the
//! CRC-32C of the record so far (4). Numbers are little-endian. A record is on stable storage
//! before its write is issued, so a torn last record stands for a write that never happened.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use rext3_format::Superblock;

use crate::{BlockIo, Request, crc32c};

/// The first bytes of an undo file.
pub const MAGIC: [u8; 16] = *b"rext3 undo v1\n\0\0";
const SECTOR: usize = 512;
const MAX_RECORD_SECTORS: usize = 2048;

/// A device whose writes are recorded in an undo file. They must be of whole sectors.
pub struct Recorder<'a> {
    device: &'a dyn BlockIo,
    file: Mutex<File>,
}

impl<'a> Recorder<'a> {
    /// Starts a new undo file. An existing one is never overwritten.
    pub fn create(path: &Path, device: &'a dyn BlockIo) -> io::Result<Self> {
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        file.write_all(&MAGIC)?;
        file.write_all(&device.size().to_le_bytes())?;
        file.sync_all()?;
        let directory = path
            .parent()
            .filter(|parent| !parent.as_os_str().is_empty());
        File::open(directory.unwrap_or(Path::new(".")))?.sync_all()?;
        Ok(Self {
            device,
            file: Mutex::new(file),
        })
    }

    fn record(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let mut old = vec![0; new.len()];
        if self.device.read_at(offset, &mut old).is_err() {
            for (sector, offset) in old.chunks_mut(SECTOR).zip((offset..).step_by(SECTOR)) {
                if self.device.read_at(offset, sector).is_err() {
                    sector.fill(0);
                }
            }
        }
        let mut record = offset.to_le_bytes().to_vec();
        record.extend(((new.len() / SECTOR) as u32).to_le_bytes());
        record.extend(
            new.chunks(SECTOR)
                .flat_map(|sector| crc32c(0, sector).to_le_bytes()),
        );
        record.extend(old);
        record.extend(crc32c(0, &record).to_le_bytes());
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.write_all(&record)?;
        file.sync_data()
    }
}

impl BlockIo for Recorder<'_> {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.device.read_at(offset, buffer)
    }

    fn read_each(&self, requests: &mut [Request]) -> io::Result<()> {
        self.device.read_each(requests)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if !(offset | bytes.len() as u64).is_multiple_of(SECTOR as u64) {
            return Err(io::Error::other("an undo file records only whole sectors"));
        }
        let step = MAX_RECORD_SECTORS * SECTOR;
        for (piece, offset) in bytes.chunks(step).zip((offset..).step_by(step)) {
            self.record(offset, piece).map_err(|cause| {
                io::Error::new(
                    cause.kind(),
                    format!("cannot extend the undo file: {cause}"),
                )
            })?;
        }
        self.device.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}

/// Why writes could not be taken back.
#[derive(Debug, thiserror::Error)]
pub enum UndoError {
    /// The file is something else.
    #[error("this is not an undo file written by ffsck -z")]
    NotAnUndoFile,
    /// A record other than the last is damaged.
    #[error("the undo file is damaged at byte {0}; nothing was changed")]
    Damaged(u64),
    /// The device has another size than the one that was repaired.
    #[error(
        "the undo file is for a device of {recorded} bytes, but this one has {actual}; nothing was changed"
    )]
    OtherDevice {
        /// The size in the file.
        recorded: u64,
        /// The device's size.
        actual: u64,
    },
    /// The device holds something that the repair neither found nor wrote.
    #[error(
        "the device is another one, or has been mounted or changed since the repair (at byte {0}); nothing was changed"
    )]
    Changed(u64),
    /// The file or the device failed.
    #[error("{0}; run the undo again once that is mended")]
    Io(#[from] io::Error),
}

/// A recorded write: where it went, and where the file keeps the old bytes.
struct Record {
    offset: u64,
    len: usize,
    position: u64,
}

/// Takes back the writes in the undo file at `path`, and returns how many bytes it restored.
///
/// It first checks that every sector is in a state that the file knows. That also holds after an
/// undo that was cut off, so it can be run again.
pub fn undo(path: &Path, device: &dyn BlockIo) -> Result<u64, UndoError> {
    let file = File::open(path)?;
    let (records, known_states) = read_records(&file, device.size())?;
    let mut bytes = Vec::new();
    for record in &records {
        bytes.resize(record.len, 0);
        device.read_at(record.offset, &mut bytes)?;
        for (sector, offset) in bytes.chunks(SECTOR).zip((record.offset..).step_by(SECTOR)) {
            if !known_states[&offset].contains(&crc32c(0, sector)) {
                return Err(UndoError::Changed(offset));
            }
        }
    }
    for record in records.iter().rev() {
        bytes.resize(record.len, 0);
        file.read_exact_at(&mut bytes, record.position)?;
        // The superblock says whether the rest needs a check, so it keeps its place in the order.
        let is_superblock = (record.offset..record.offset + record.len as u64)
            .contains(&(Superblock::OFFSET as u64));
        let fence = || {
            if is_superblock {
                device.flush()
            } else {
                Ok(())
            }
        };
        fence()?;
        device.write_at(record.offset, &bytes)?;
        fence()?;
    }
    device.flush()?;
    Ok((known_states.len() * SECTOR) as u64)
}

/// The checksums that each sector has had, by its offset.
type KnownStates = BTreeMap<u64, Vec<u32>>;

fn read_records(file: &File, actual: u64) -> Result<(Vec<Record>, KnownStates), UndoError> {
    let file_len = file.metadata()?.len();
    let mut reader = BufReader::new(file);
    let (mut magic, mut size) = ([0; MAGIC.len()], [0; 8]);
    if reader.read_exact(&mut magic).is_err()
        || reader.read_exact(&mut size).is_err()
        || magic != MAGIC
    {
        return Err(UndoError::NotAnUndoFile);
    }
    let recorded = u64::from_le_bytes(size);
    if recorded != actual {
        return Err(UndoError::OtherDevice { recorded, actual });
    }
    let (mut records, mut known_states) = (Vec::new(), KnownStates::new());
    let mut position = (magic.len() + size.len()) as u64;
    let (mut offset, mut count) = ([0; 8], [0; 4]);
    while position + 12 <= file_len {
        reader.read_exact(&mut offset)?;
        reader.read_exact(&mut count)?;
        let (start, sectors) = (
            u64::from_le_bytes(offset),
            u32::from_le_bytes(count) as usize,
        );
        if sectors > MAX_RECORD_SECTORS || start > actual {
            return Err(UndoError::Damaged(position));
        }
        let mut rest = vec![0; sectors * (4 + SECTOR) + 4];
        let end = position + 12 + rest.len() as u64;
        if end > file_len {
            break;
        }
        reader.read_exact(&mut rest)?;
        let (body, checksum) = rest.split_at(rest.len() - 4);
        if [&offset[..], &count, body]
            .into_iter()
            .fold(0, crc32c)
            .to_le_bytes()
            != checksum
        {
            // A file can reach its length before its last bytes reach the disk.
            if end == file_len || is_zeros_from(file, position)? {
                break;
            }
            return Err(UndoError::Damaged(position));
        }
        let (new, old) = body.split_at(sectors * 4);
        for ((new, old), offset) in new
            .chunks(4)
            .zip(old.chunks(SECTOR))
            .zip((start..).step_by(SECTOR))
        {
            let new = u32::from_le_bytes([new[0], new[1], new[2], new[3]]);
            known_states
                .entry(offset)
                .or_default()
                .extend([new, crc32c(0, old)]);
        }
        records.push(Record {
            offset: start,
            len: old.len(),
            position: end - 4 - old.len() as u64,
        });
        position = end;
    }
    Ok((records, known_states))
}

fn is_zeros_from(file: &File, mut position: u64) -> io::Result<bool> {
    let mut bytes = [0; SECTOR];
    loop {
        match file.read_at(&mut bytes, position)? {
            0 => return Ok(true),
            len if bytes[..len].iter().any(|byte| *byte != 0) => return Ok(false),
            len => position += len as u64,
        }
    }
}

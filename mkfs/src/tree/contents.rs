//! Moves the contents of regular files to the device.
//!
//! Files are read one after another into a large buffer, and a second thread writes each full
//! buffer. The allocator puts consecutive files side by side, so many small files make one request.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Scope;

use rext3_device::{AlignedBuffer, BlockIo};
use rext3_format::FileBlock;
use rext3_store::CachedStore;
use rext3_volume::{File, Store};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::walk::{Status, unreadable};
use crate::Error;
use crate::layout::BLOCK;

const BATCH_BYTES: usize = 2 << 20;
/// One is filled while one is written; the rest ride out the pauses of either side.
const BATCHES: usize = 16;

/// The next stretch of `file`, from `offset` on, that is not a hole. It starts on a block boundary,
/// and ends on one or at the file's size.
pub(super) fn next_data(
    file: &std::fs::File,
    status: &Status,
    offset: u64,
) -> io::Result<Option<Range<u64>>> {
    let size = status.size;
    if offset >= size {
        return Ok(None);
    }
    if size <= BLOCK && status.stored_bytes > 0 {
        return Ok(Some(0..size));
    }
    // Most files have no hole, and one call shows it.
    let found = seek(file, SeekFrom::Hole(offset)).and_then(|hole| {
        if hole > offset {
            return Ok(offset..hole);
        }
        let start = seek(file, SeekFrom::Data(offset))?.max(offset);
        Ok(start..seek(file, SeekFrom::Hole(start))?)
    });
    let data = match found {
        Ok(data) => data,
        Err(Errno::NXIO) => return Ok(None),
        // The file system cannot tell.
        Err(Errno::INVAL | Errno::OPNOTSUPP | Errno::SPIPE) => offset..size,
        Err(errno) => return Err(errno.into()),
    };
    let end = data
        .end
        .max(data.start + 1)
        .next_multiple_of(BLOCK)
        .min(size);
    Ok((data.start < size).then_some(data.start - data.start % BLOCK..end))
}

/// Contents on their way to the device.
struct Batch {
    buffer: AlignedBuffer,
    /// The bytes of the device that the buffer's bytes go to, in order.
    places: Vec<Range<u64>>,
    filled: usize,
}

impl Batch {
    fn new() -> io::Result<Self> {
        Ok(Self {
            buffer: AlignedBuffer::new(BATCH_BYTES)?,
            places: Vec::new(),
            filled: 0,
        })
    }

    /// Sends the next bytes of the buffer to `place`.
    fn assign(&mut self, place: Range<u64>) {
        self.filled += (place.end - place.start) as usize;
        match self.places.last_mut() {
            Some(last) if last.end == place.start => last.end = place.end,
            _ => self.places.push(place),
        }
    }

    /// Writes the batch, and gives it back empty.
    fn write(mut self, device: &dyn BlockIo) -> io::Result<Self> {
        let mut rest = &self.buffer[..];
        for place in self.places.drain(..) {
            let (bytes, after) = rest.split_at((place.end - place.start) as usize);
            device.write_at(place.start, bytes)?;
            rest = after;
        }
        self.filled = 0;
        Ok(self)
    }
}

/// The reading end of the way to the device.
pub(super) struct Pipeline {
    batch: Batch,
    full: Sender<Batch>,
    written: Receiver<io::Result<Batch>>,
}

impl Pipeline {
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        device: &'scope dyn BlockIo,
    ) -> io::Result<Self> {
        let (full, to_write) = channel::<Batch>();
        let (done, written) = channel();
        for _ in 1..BATCHES {
            done.send(Batch::new()).expect("the receiver is here");
        }
        std::thread::Builder::new().spawn_scoped(scope, move || {
            // A send fails once the reader has given up, and then nothing more need be written.
            to_write
                .iter()
                .try_for_each(|batch| done.send(batch.write(device)))
                .ok()
        })?;
        Ok(Self {
            batch: Batch::new()?,
            full,
            written,
        })
    }

    /// Copies `source` to `file`, and returns the size of the copy: that in `status`, unless the
    /// source turns out shorter.
    pub(super) fn copy(
        &mut self,
        store: &CachedStore,
        file: &mut File,
        source: &std::fs::File,
        status: &Status,
        path: &Path,
    ) -> Result<u64, Error> {
        let failed = |cause| unreadable(path, cause);
        let mut offset = 0;
        while let Some(data) = next_data(source, status, offset).map_err(failed)? {
            offset = data.start;
            while offset < data.end {
                let room = self.room()?;
                let wanted = (data.end - offset).min(room.len() as u64) as usize;
                let got = read_up_to(source, offset, &mut room[..wanted]).map_err(failed)?;
                let padded = got.next_multiple_of(BLOCK as usize);
                room[got..padded].fill(0);
                self.place(
                    store,
                    file,
                    FileBlock(offset / BLOCK),
                    (padded as u64 / BLOCK) as u32,
                )?;
                offset += got as u64;
                if got < wanted {
                    return Ok(offset);
                }
            }
        }
        Ok(status.size)
    }

    /// Returns once everything has been written.
    pub(super) fn finish(self) -> io::Result<()> {
        self.full.send(self.batch).map_err(|_| writer_gone())?;
        drop(self.full);
        self.written.iter().try_for_each(|batch| batch.map(drop))
    }

    /// The part of the buffer that is still to be filled: a block or more.
    fn room(&mut self) -> io::Result<&mut [u8]> {
        if self.batch.filled == BATCH_BYTES {
            let empty = self.written.recv().map_err(|_| writer_gone())??;
            let full = std::mem::replace(&mut self.batch, empty);
            self.full.send(full).map_err(|_| writer_gone())?;
        }
        Ok(&mut self.batch.buffer[self.batch.filled..])
    }

    /// Makes the `count` blocks just read into the buffer those of `file` from `first` on.
    fn place(
        &mut self,
        store: &CachedStore,
        file: &mut File,
        first: FileBlock,
        count: u32,
    ) -> Result<(), Error> {
        let geometry = store.geometry();
        let mut placed = 0;
        while placed < count {
            let run = file.allocate(store, first.plus(placed.into()), count - placed)?;
            self.batch
                .assign(geometry.byte_offset(run.start)..geometry.byte_offset(run.end));
            placed += run.short_len();
        }
        Ok(())
    }
}

fn writer_gone() -> io::Error {
    io::Error::other("the writing thread has stopped")
}

/// Fills `buffer`, unless the file ends first. Returns how many bytes were read.
fn read_up_to(file: &std::fs::File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut got = 0;
    while got < buffer.len() {
        match file.read_at(&mut buffer[got..], offset + got as u64) {
            Ok(0) => break,
            Ok(count) => got += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(got)
}

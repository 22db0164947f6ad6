//! Moves the contents of regular files to the device.
//!
//! Files are read one after another into a large buffer, and a second thread writes each full
//! buffer. The allocator puts consecutive files side by side, so many small files make one request.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::Scope;

use rext3_device::{AlignedBuffer, BlockIo};
use rext3_format::{FileBlock, to_u32};
use rext3_store::CachedStore;
use rext3_volume::{File, Store};

use super::source::{Contents, stretches, unreadable};
use crate::Error;
use crate::layout::BLOCK;

const BATCH_BYTES: usize = 2 << 20;
/// One is filled while one is written; the rest ride out the pauses of either side.
const BATCHES: usize = 16;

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

    /// Copies `source` to `file`, and returns the size of the copy: `size`, unless the
    /// source turns out shorter.
    pub(super) fn copy(
        &mut self,
        store: &CachedStore,
        file: &mut File,
        source: &dyn Contents,
        size: u64,
        path: &Path,
    ) -> Result<u64, Error> {
        let failed = |cause| unreadable(path, cause);
        for data in stretches(source) {
            let data = data.map_err(failed)?;
            let mut offset = data.start;
            while offset < data.end {
                let room = self.room()?;
                let wanted = (data.end - offset).min(room.len() as u64) as usize;
                let got = source
                    .read_up_to(offset, &mut room[..wanted])
                    .map_err(failed)?;
                let padded = got.next_multiple_of(BLOCK as usize);
                room[got..padded].fill(0);
                place(store, file, offset..offset + got as u64, |bytes| {
                    self.batch.assign(bytes)
                })?;
                offset += got as u64;
                if got < wanted {
                    return Ok(offset);
                }
            }
        }
        Ok(size)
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
}

/// Gives `file` blocks for its `bytes`, and tells `placed` where on the device they are, in order.
pub(super) fn place(
    store: &CachedStore,
    file: &mut File,
    bytes: Range<u64>,
    mut placed: impl FnMut(Range<u64>),
) -> Result<(), Error> {
    let geometry = store.geometry();
    let (mut block, end) = (bytes.start / BLOCK, bytes.end.div_ceil(BLOCK));
    while block < end {
        let run = file.allocate(store, FileBlock(block), to_u32(end - block))?;
        placed(geometry.byte_offset(run.start)..geometry.byte_offset(run.end));
        block += run.len();
    }
    Ok(())
}

fn writer_gone() -> io::Error {
    io::Error::other("the writing thread has stopped")
}

//! Gets the blocks that the ledger wants: in disk order, or file by file.
//!
//! A sweep is a pipeline. The [`elevator`] plans requests, one thread issues them in that order,
//! workers check each block on its own, and this thread cross-checks the results, again in order.
//! Planning depends only on results already taken in, so the requests are the same in every run.

mod elevator;
mod forecast;
mod pipeline;
mod request;
mod revision;
mod spill;
mod tree;

pub(crate) use forecast::Forecast;

pub(crate) use revision::revise;
pub(crate) use spill::unforecast_bytes;

use std::sync::atomic::{AtomicBool, Ordering};

use std::thread;

use foldhash::HashMap;
use rext3_device::AlignedBuffer;
use rext3_format::BlockNr;

use self::elevator::Elevator;
use self::pipeline::Pipeline;
use self::request::{Batch, Kind, MAX_REQUEST, Read};
use crate::bitset::BitSet;
use crate::finding::Table;
use crate::rules::block::Digest;
use crate::rules::ledger::Ledger;
use crate::rules::spans::Spans;
use crate::rules::survey::Survey;
use crate::volume::Volume;
use crate::{Error, Scan};

/// Batches between planning and cross-check.
const WINDOW: usize = 8;

/// Memory for blocks that came before their parents. Past it, they are read again instead.
const EARLY_BYTES: usize = 64 << 20;

/// So many blocks in a row with no tag are a file's contents, which enter a region when the volume is
/// full. They fill it from its end, so little metadata follows them.
const UNTAGGED_RUN: u32 = 64;

/// One pass over the volume.
pub(crate) struct Pass<'a> {
    pub(crate) volume: &'a Volume<'a>,
    pub(crate) cancel: &'a AtomicBool,
    /// Told how much more of the [`Forecast`]'s work has been done.
    pub(crate) progress: &'a mut dyn FnMut(u64),
}

impl Pass<'_> {
    /// Checks everything.
    pub(crate) fn survey(mut self, scan: Scan) -> Result<Survey, Error> {
        let ledger = Ledger::new(self.volume);
        match scan {
            Scan::Sweep => self.sweep(ledger, Elevator::over_all(self.volume)),
            Scan::Tree => tree::walk(&mut self, ledger),
        }
    }

    /// Reads only the files of `spans`, to learn which of them claim the `watched` blocks.
    pub(crate) fn rescan(mut self, spans: Spans, watched: &BitSet) -> Result<Survey, Error> {
        self.sweep(
            Ledger::partial(self.volume, Some(watched)),
            Elevator::over_spans(self.volume, spans),
        )
    }

    fn advance(&mut self, work: u64) -> Result<(), Error> {
        (self.progress)(work);
        if self.cancel.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    fn sweep<'v>(&mut self, ledger: Ledger<'v>, elevator: Elevator<'v>) -> Result<Survey, Error> {
        let volume = self.volume;
        let mut intake = Intake {
            ledger,
            elevator,
            early: HashMap::default(),
            early_bytes: 0,
            untagged: 0,
        };
        let mut memory = AlignedBuffer::new(WINDOW * MAX_REQUEST).map_err(Error::Resources)?;
        let mut buffers: Vec<&mut [u8]> = memory.chunks_mut(MAX_REQUEST).collect();
        thread::scope(|scope| {
            let mut pipeline = Pipeline::start(scope, volume).map_err(Error::Resources)?;
            loop {
                let elevator = &mut intake.elevator;
                elevator.turn_if_done();
                let batch = if let Some(buffer) = buffers.pop_if(|_| elevator.is_ready()) {
                    let batch = Batch::gather(volume, buffer, |room| elevator.plan(room));
                    if elevator.is_ready() || !pipeline.is_empty() {
                        pipeline.send(batch)?;
                        continue;
                    }
                    // All waits for this one, so other threads would only add their delays.
                    batch.read(volume).checked(volume)
                } else if pipeline.is_empty() {
                    return Ok(());
                } else {
                    pipeline.receive()?
                };
                for mut read in batch.reads {
                    intake.take(volume, &mut read, batch.buffer);
                    self.advance(read.plan.work)?;
                }
                buffers.push(batch.buffer);
            }
        })?;
        let sweeps = intake.elevator.sweeps();
        Ok(Survey {
            sweeps,
            ..intake.ledger.finish()
        })
    }
}

/// Hands what has been read to the ledger.
struct Intake<'a> {
    ledger: Ledger<'a>,
    elevator: Elevator<'a>,
    /// Tagged blocks that nothing has asked for yet.
    early: HashMap<BlockNr, Digest>,
    early_bytes: usize,
    /// How many of the latest blocks that should have had a tag had none.
    untagged: u32,
}

impl Intake<'_> {
    fn take(&mut self, volume: &Volume, read: &mut Read, buffer: &[u8]) {
        let mut digests = std::mem::take(&mut read.digests).into_iter();
        let mut verdicts = read
            .verdicts
            .chunks(volume.geometry.inodes_per_block() as usize);
        for part in &read.plan.parts {
            for block in part.blocks.iter() {
                let bytes = &buffer[read.place(volume, block)];
                match part.kind {
                    Kind::Table(group, Table::Inodes) => self.ledger.accept_inodes(
                        group,
                        block,
                        bytes,
                        verdicts.next().unwrap_or_default(),
                    ),
                    Kind::Table(group, table) => {
                        self.ledger.accept_bitmap(group, table, bytes);
                        if table == Table::BlockBitmap {
                            self.elevator
                                .schedule_region(group, &self.ledger.survey.marked);
                        }
                    }
                    Kind::Tagged => digests
                        .next()
                        .into_iter()
                        .for_each(|digest| self.take_tagged(block, digest)),
                }
                self.route_wants();
            }
        }
        // Untagged blocks, and whatever else is wanted and happens to be here.
        while let Some(want) = self.elevator.take_want(read.plan.blocks, |_| true) {
            self.ledger
                .accept_bytes(want, &buffer[read.place(volume, want.block)]);
            self.route_wants();
        }
        self.elevator.complete();
    }

    fn take_tagged(&mut self, block: BlockNr, digest: Digest) {
        self.untagged = digest.tag.map_or(self.untagged + 1, |_| 0);
        if self.untagged == UNTAGGED_RUN {
            self.untagged = 0;
            self.elevator.abandon_region(block);
        }
        let ledger = &mut self.ledger;
        if let Some(want) = self
            .elevator
            .take_want(crate::bitset::one(block), |want| ledger.fits(want, &digest))
        {
            ledger.accept(want, &digest);
        } else if digest.tag.is_some() && self.early_bytes < EARLY_BYTES {
            self.early_bytes += digest.weight();
            self.early.insert(block, digest);
        }
    }

    /// Meets each new want with a block that came early, or else passes it to the elevator.
    fn route_wants(&mut self) {
        while let Some(want) = self.ledger.wanted.pop() {
            let has_come = self
                .early
                .get(&want.block)
                .is_some_and(|digest| self.ledger.fits(&want, digest));
            match has_come.then(|| self.early.remove(&want.block)).flatten() {
                Some(digest) => {
                    self.early_bytes -= digest.weight();
                    self.ledger.accept(want, &digest);
                }
                None => self.elevator.add_want(want),
            }
        }
    }
}

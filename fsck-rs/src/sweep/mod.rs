//! Gets the blocks that the ledger wants: in disk order, or file by file.
//!
//! A sweep is a pipeline. The [`elevator`] plans requests, one thread issues them in that order,
//! workers check each block on its own, and this thread cross-checks the results, again in order.
//! Planning depends only on results already taken in, so the requests are the same in every run.

mod elevator;
mod forecast;
mod request;
mod tree;

pub(crate) use forecast::Forecast;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::channel;
use std::thread;

use rext3_device::AlignedBuffer;
use rext3_format::BlockNr;

use self::elevator::Elevator;
use self::request::{Kind, MAX_REQUEST, Request};
use crate::bitset::BitSet;
use crate::finding::Table;
use crate::rules::block::Digest;
use crate::rules::ledger::Ledger;
use crate::rules::survey::{Spans, Survey};
use crate::volume::Volume;
use crate::{Error, Scan};

/// Requests between planning and cross-check.
const WINDOW: usize = 8;
const MAX_WORKERS: usize = 4;
/// Memory for blocks that came before their parents. Past it, they are read again instead.
const EARLY_BYTES: usize = 64 << 20;

/// One pass over the volume.
pub(crate) struct Pass<'a> {
    pub(crate) volume: &'a Volume<'a>,
    pub(crate) cancel: &'a AtomicBool,
    /// Told how many more blocks have been read.
    pub(crate) progress: &'a mut dyn FnMut(u32),
}

impl Pass<'_> {
    /// Checks everything.
    pub(crate) fn survey(mut self, scan: Scan) -> Result<Survey, Error> {
        let ledger = Ledger::new(self.volume, None);
        match scan {
            Scan::Sweep => self.sweep(ledger, Elevator::new(self.volume, Spans::ALL, true)),
            Scan::Tree => tree::walk(&mut self, ledger),
        }
    }

    /// Reads only the files of `spans`, to learn which of them claim the `watched` blocks.
    pub(crate) fn rescan(mut self, spans: Spans, watched: &BitSet) -> Result<Survey, Error> {
        self.sweep(
            Ledger::new(self.volume, Some(watched)),
            Elevator::new(self.volume, spans, false),
        )
    }

    fn advance(&mut self, blocks: u32) -> Result<(), Error> {
        (self.progress)(blocks);
        if self.cancel.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    fn sweep<'v>(&mut self, ledger: Ledger<'v>, elevator: Elevator<'v>) -> Result<Survey, Error> {
        let volume = self.volume;
        let workers =
            thread::available_parallelism().map_or(1, |cores| cores.get().clamp(1, MAX_WORKERS));
        let mut intake = Intake {
            ledger,
            elevator,
            early: HashMap::new(),
            early_bytes: 0,
        };
        thread::scope(|scope| {
            // Workers take requests in turn, so taking results in turn keeps them in order.
            let (mut to_workers, mut from_workers) = (Vec::new(), Vec::new());
            for _ in 0..workers {
                let ((to_worker, requests), (results, from_worker)) =
                    (channel::<Request>(), channel());
                let work = move || {
                    requests
                        .into_iter()
                        .all(|request| results.send(request.checked(volume)).is_ok())
                };
                thread::Builder::new()
                    .spawn_scoped(scope, work)
                    .map_err(Error::Resources)?;
                to_workers.push(to_worker);
                from_workers.push(from_worker);
            }
            let (to_reader, requests) = channel::<Request>();
            let read = move || {
                let mut turns = requests.into_iter().zip(to_workers.iter().cycle());
                turns.all(|(request, worker)| worker.send(request.read(volume)).is_ok())
            };
            thread::Builder::new()
                .spawn_scoped(scope, read)
                .map_err(Error::Resources)?;

            let lost_thread = || Error::Resources(std::io::Error::other("a thread ended early"));
            let mut buffers = Vec::new();
            for from_worker in from_workers.iter().cycle() {
                while intake.elevator.in_flight() < WINDOW {
                    let Some(plan) = intake.elevator.plan() else {
                        break;
                    };
                    let buffer = buffers
                        .pop()
                        .map_or_else(|| AlignedBuffer::new(MAX_REQUEST), Ok)
                        .map_err(Error::Resources)?;
                    to_reader
                        .send(Request::new(plan, buffer))
                        .map_err(|_| lost_thread())?;
                }
                if intake.elevator.in_flight() == 0 {
                    break;
                }
                let mut request = from_worker.recv().map_err(|_| lost_thread())?;
                intake.take(volume, &mut request);
                self.advance(request.plan.useful_blocks)?;
                buffers.push(request.buffer);
            }
            Ok(())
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
}

impl Intake<'_> {
    fn take(&mut self, volume: &Volume, request: &mut Request) {
        let mut digests = std::mem::take(&mut request.digests).into_iter();
        let mut verdicts = request
            .verdicts
            .chunks(volume.geometry.inodes_per_block() as usize);
        for part in &request.plan.parts {
            for block in part.blocks.iter() {
                let bytes = request.block(volume, block);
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
        while let Some(want) = self.elevator.take_want(request.plan.blocks, |_| true) {
            self.ledger
                .accept_bytes(want, request.block(volume, want.block));
            self.route_wants();
        }
        self.elevator.complete();
    }

    fn take_tagged(&mut self, block: BlockNr, digest: Digest) {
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

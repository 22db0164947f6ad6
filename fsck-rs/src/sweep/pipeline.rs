//! The threads of a sweep: one reads the batches in order, and workers check them.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, Scope};

use super::request::Batch;
use crate::Error;
use crate::volume::Volume;

const MAX_WORKERS: usize = 4;

/// Batches come out in the order in which they went in: workers take them in turn, and their
/// results are taken in the same turn.
pub(super) struct Pipeline<'a> {
    to_reader: Sender<Batch<'a>>,
    from_workers: Vec<Receiver<Batch<'a>>>,
    sent: usize,
    received: usize,
}

impl<'a> Pipeline<'a> {
    /// The threads end when it is dropped.
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        volume: &'scope Volume,
    ) -> io::Result<Self>
    where
        'a: 'scope,
    {
        let workers =
            thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_WORKERS));
        let (mut to_workers, mut from_workers) = (Vec::new(), Vec::new());
        for _ in 0..workers {
            let ((to_worker, batches), (results, from_worker)) = (channel::<Batch>(), channel());
            let work = move || {
                batches
                    .into_iter()
                    .all(|batch| results.send(batch.checked(volume)).is_ok())
            };
            thread::Builder::new().spawn_scoped(scope, work)?;
            to_workers.push(to_worker);
            from_workers.push(from_worker);
        }
        let (to_reader, batches) = channel::<Batch>();
        let read = move || {
            let mut turns = batches.into_iter().zip(to_workers.iter().cycle());
            turns.all(|(batch, worker)| worker.send(batch.read(volume)).is_ok())
        };
        thread::Builder::new().spawn_scoped(scope, read)?;
        Ok(Self {
            to_reader,
            from_workers,
            sent: 0,
            received: 0,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sent == self.received
    }

    pub(super) fn send(&mut self, batch: Batch<'a>) -> Result<(), Error> {
        self.sent += 1;
        self.to_reader.send(batch).map_err(|_| lost_thread())
    }

    /// The oldest batch, read and checked.
    pub(super) fn receive(&mut self) -> Result<Batch<'a>, Error> {
        let worker = &self.from_workers[self.received % self.from_workers.len()];
        self.received += 1;
        worker.recv().map_err(|_| lost_thread())
    }
}

fn lost_thread() -> Error {
    Error::Resources(io::Error::other("a thread ended early"))
}

//! The threads of a sweep: one reads the batches in order, and each shard has one.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

use rext3_format::to_u32;

use super::WINDOW;
use super::request::Batch;
use super::shard::{News, Shard};
use crate::Error;
use crate::volume::Volume;

/// A batch that has been through the rules, and what each shard made of it.
pub(super) type Checked<'a> = (Batch<'a>, Vec<News>);

/// Progress and cancelling wait for all that is read together, so that should take no longer.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// Reads `batches` in order, and shows each to every shard. A device that answers quickly gets up to
/// half of the window at once, while the rules work on the other half.
fn read<'a>(volume: &Volume, batches: &Receiver<Batch<'a>>, shards: &[Sender<Arc<Batch<'a>>>]) {
    let mut more = 0;
    for first in batches {
        let mut together: Vec<Batch> = [first]
            .into_iter()
            .chain(batches.try_iter().take(more))
            .collect();
        let started = Instant::now();
        Batch::read_all(volume, &mut together);
        let is_quick =
            started.elapsed() * WINDOW / 2 < LONGEST_WAIT * to_u32(together.len() as u64);
        more = if is_quick { WINDOW as usize / 2 - 1 } else { 0 };
        for batch in together {
            // No handle stays here, so the shards give back all that there are.
            let mut handles = std::iter::repeat_n(Arc::new(batch), shards.len()).zip(shards);
            if handles.any(|(batch, shard)| shard.send(batch).is_err()) {
                return;
            }
        }
    }
}

fn take(shard: &Mutex<Shard>, batch: &Batch) -> News {
    shard
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .take(batch)
}

/// Does on this thread all that the pipeline would. The pipeline must be empty.
pub(super) fn bypass<'a>(
    volume: &Volume,
    shards: &[Mutex<Shard>],
    mut batch: Batch<'a>,
) -> Checked<'a> {
    Batch::read_all(volume, std::slice::from_mut(&mut batch));
    let news = shards.iter().map(|shard| take(shard, &batch)).collect();
    (batch, news)
}

/// Batches come out in the order in which they went in.
pub(super) struct Pipeline<'a> {
    to_reader: Sender<Batch<'a>>,
    from_shards: Vec<Receiver<(Arc<Batch<'a>>, News)>>,
    in_flight: usize,
}

impl<'a> Pipeline<'a> {
    /// The threads end when it is dropped.
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        volume: &'scope Volume,
        shards: &'scope [Mutex<Shard>],
    ) -> io::Result<Self>
    where
        'a: 'scope,
    {
        let (mut to_shards, mut from_shards) = (Vec::new(), Vec::new());
        for shard in shards {
            let ((to_shard, batches), (results, from_shard)) = (channel::<Arc<Batch>>(), channel());
            let work = move || {
                batches.into_iter().all(|batch| {
                    let news = take(shard, &batch);
                    results.send((batch, news)).is_ok()
                })
            };
            thread::Builder::new()
                .name("rules".into())
                .spawn_scoped(scope, work)?;
            to_shards.push(to_shard);
            from_shards.push(from_shard);
        }
        let (to_reader, batches) = channel::<Batch>();
        thread::Builder::new()
            .name("reader".into())
            .spawn_scoped(scope, move || read(volume, &batches, &to_shards))?;
        Ok(Self {
            to_reader,
            from_shards,
            in_flight: 0,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.in_flight == 0
    }

    pub(super) fn send(&mut self, batch: Batch<'a>) -> Result<(), Error> {
        self.in_flight += 1;
        self.to_reader.send(batch).map_err(|_| lost_thread())
    }

    /// The oldest batch, read and checked.
    pub(super) fn receive(&mut self) -> Result<Checked<'a>, Error> {
        let (mut batch, mut all_news) = (None, Vec::new());
        for shard in &self.from_shards {
            let (handle, news) = shard.recv().map_err(|_| lost_thread())?;
            batch = Arc::into_inner(handle);
            all_news.push(news);
        }
        self.in_flight -= 1;
        Ok((batch.ok_or_else(lost_thread)?, all_news))
    }
}

fn lost_thread() -> Error {
    Error::Resources(io::Error::other("a thread ended early"))
}

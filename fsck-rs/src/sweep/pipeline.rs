//! The threads of a sweep: one reads the batches in order, and each shard has one.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, Scope};

use super::request::Batch;
use super::shard::{News, Shard};
use crate::Error;
use crate::volume::Volume;

/// A batch that has been through the rules, and what each shard made of it.
pub(super) type Checked<'a> = (Batch<'a>, Vec<News>);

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
    batch: Batch<'a>,
) -> Checked<'a> {
    let batch = batch.read(volume);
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
        let read = move || {
            batches.into_iter().all(|batch| {
                // No handle stays here, so the shards give back all that there are.
                let handles = std::iter::repeat_n(Arc::new(batch.read(volume)), to_shards.len());
                handles
                    .zip(&to_shards)
                    .all(|(batch, shard)| shard.send(batch).is_ok())
            })
        };
        thread::Builder::new()
            .name("reader".into())
            .spawn_scoped(scope, read)?;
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

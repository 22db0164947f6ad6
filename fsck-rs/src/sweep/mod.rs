//! Gets the blocks that the rules need: in disk order, or file by file.
//!
//! A sweep is a pipeline. The [`elevator`] plans requests, one thread issues them in that order, and
//! each [`shard`] puts its share of what was read through the rules. Planning depends only on results
//! already taken in, so the requests are the same in every run.

mod elevator;
mod forecast;
mod pipeline;
mod request;
mod revision;
mod shard;
mod spill;
mod tree;
mod wanted;

pub(crate) use forecast::Forecast;
pub(crate) use revision::revise;
pub(crate) use spill::unforecast_bytes;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread;

use rext3_device::AlignedBuffer;

use self::elevator::Elevator;
use self::pipeline::Pipeline;
use self::request::{Batch, MAX_REQUEST};
use self::shard::{Shard, Share};
use crate::bitset::BitSet;
use crate::rules::cross_check::CrossCheck;
use crate::rules::spans::{Division, Spans};
use crate::rules::survey::Survey;
use crate::volume::Volume;
use crate::{Error, Scan};

/// Batches between planning and the end of their rules. More shards than this could not all have work.
const WINDOW: u32 = 8;

/// One for each core, and at least two, so that every machine merges surveys as the tests do.
static SHARDS: LazyLock<u32> = LazyLock::new(|| {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    u32::try_from(cores).unwrap_or(WINDOW).clamp(2, WINDOW)
});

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
        let start = Survey::of_layout(self.volume);
        match scan {
            Scan::Sweep => self.sweep(start, Elevator::over_all(self.volume), None),
            Scan::Tree => tree::walk(&mut self, start),
        }
    }

    /// Reads only the files of `spans`, to learn which of them claim the `watched` blocks.
    pub(crate) fn rescan(mut self, spans: Spans, watched: &BitSet) -> Result<Survey, Error> {
        let elevator = Elevator::over_spans(self.volume, spans);
        self.sweep(Survey::default(), elevator, Some(watched))
    }

    fn advance(&mut self, work: u64) -> Result<(), Error> {
        (self.progress)(work);
        if self.cancel.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    /// Adds to `survey` all that `elevator` starts with or is led to.
    fn sweep(
        &mut self,
        mut survey: Survey,
        mut elevator: Elevator,
        watch: Option<&BitSet>,
    ) -> Result<Survey, Error> {
        let (volume, division) = (self.volume, Division::of(self.volume));
        let shards: Vec<Mutex<Shard>> = Share::all(&volume.geometry, *SHARDS)
            .map(|share| {
                Shard::new(volume, share, CrossCheck::new(volume, &division, watch)).into()
            })
            .collect();
        let mut memory =
            AlignedBuffer::new(WINDOW as usize * MAX_REQUEST).map_err(Error::Resources)?;
        let mut buffers: Vec<&mut [u8]> = memory.chunks_mut(MAX_REQUEST).collect();
        thread::scope(|scope| {
            let mut pipeline = Pipeline::start(scope, volume, &shards).map_err(Error::Resources)?;
            loop {
                elevator.turn_if_done();
                let (batch, all_news) =
                    if let Some(buffer) = buffers.pop_if(|_| elevator.is_ready()) {
                        let batch = Batch::gather(volume, buffer, |room| elevator.plan(room));
                        if elevator.is_ready() || !pipeline.is_empty() {
                            pipeline.send(batch)?;
                            continue;
                        }
                        // All waits for this one, so other threads would only add their delays.
                        pipeline::bypass(volume, &shards, batch)
                    } else if pipeline.is_empty() {
                        return Ok(());
                    } else {
                        pipeline.receive()?
                    };
                for read in &batch.reads {
                    elevator.complete(read.plan.blocks);
                    self.advance(read.plan.work)?;
                }
                for news in all_news {
                    elevator.take_in(&news);
                    news.survey.into_iter().for_each(|part| survey.merge(*part));
                }
                buffers.push(batch.buffer);
            }
        })?;
        drop(memory);
        for shard in shards {
            survey.merge(
                shard
                    .into_inner()
                    .unwrap_or_else(PoisonError::into_inner)
                    .into_survey(),
            );
        }
        survey.sweeps = elevator.sweeps();
        Ok(survey.finish(volume))
    }
}

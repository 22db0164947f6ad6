//! Predicts how long a check will take, by making the start of it.
//!
//! The descriptors say how much work there is, and the start shows the pace: that of the device,
//! the processor and this volume's own layout together.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rext3_device::BlockIo;
use serde::Serialize;

use crate::disk::{Media, Overlay};
use crate::edit::Editor;
use crate::prepare::superblock;
use crate::sweep::{Forecast, Pass, unforecast_bytes};
use crate::{Error, Options, prepare};

const SHORTEST_TRIAL: Duration = Duration::from_millis(900);
const LONGEST_TRIAL: Duration = Duration::from_secs(5);
/// Four times what a sweep keeps in flight. Less would show how it starts, and not its pace.
const LEAST_WORK: u64 = 32 << 20;

/// What the check of a healthy volume should cost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// Bytes to read.
    pub bytes: u64,
    /// Places to read them from.
    pub seeks: u64,
    /// The time for the whole check.
    pub seconds: f64,
}

/// How much work had been done at some time in the trial.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    time: Duration,
    work: u64,
}

/// Predicts the cost of a check. It reads for one to five seconds, and never writes.
pub fn estimate(device: &dyn BlockIo, options: &Options) -> Result<Estimate, Error> {
    let started = Instant::now();
    let media = Media::new(device);
    let disk = Overlay::new(&media, &media);
    let choice = superblock::choose(&disk, options)?;
    let mut volume = Editor::new(&disk, choice.superblock, choice.geometry);
    prepare::settle_quietly(&mut volume, prepare::Depth::Quick);
    let (forecast, preparation) = (Forecast::of(&volume), started.elapsed());

    let (stop, mut marks, mut work) = (AtomicBool::new(false), vec![Mark::default()], 0);
    let mut progress = |more| {
        work += more;
        let time = started.elapsed() - preparation;
        marks.push(Mark { time, work });
        let is_enough = time >= LONGEST_TRIAL || (time >= SHORTEST_TRIAL && work >= LEAST_WORK);
        stop.store(is_enough || options.cancel.load(Relaxed), Relaxed);
    };
    let trial = Pass {
        volume: &volume,
        cancel: &stop,
        progress: &mut progress,
    }
    .survey(options.scan);
    let (elapsed, more) = (started.elapsed(), unforecast_bytes(&volume));
    let time = match trial {
        Ok(_) => elapsed,
        Err(Error::Cancelled) if !options.cancel.load(Relaxed) => {
            preparation + extrapolate(&marks, forecast.work.saturating_add_signed(more))
        }
        Err(error) => return Err(error),
    };
    media.health()?;
    Ok(Estimate {
        bytes: forecast.bytes.saturating_add_signed(more),
        seeks: forecast.seeks,
        seconds: time.as_secs_f64(),
    })
}

/// When `total` work will be done. The first third of the trial, by time and by work, does not count
/// towards the pace: caches and a throttled disk's allowance make it too fast, and start-up too slow.
fn extrapolate(marks: &[Mark], total: u64) -> Duration {
    let last = marks.last().copied().unwrap_or_default();
    let warm = marks
        .iter()
        .rfind(|mark| mark.time <= last.time / 3 || mark.work <= last.work / 3);
    let warm = warm.copied().unwrap_or_default();
    let share = total.saturating_sub(last.work) as f64 / (last.work - warm.work).max(1) as f64;
    let rest = (last.time - warm.time).as_secs_f64() * share;
    last.time + Duration::from_secs_f64(rest.min(u32::MAX.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A disk that does `burst` work at once, and then one unit in each 10 ms.
    fn trial(burst: u64, units: u64) -> Vec<Mark> {
        let mark = |work: u64| Mark {
            time: Duration::from_millis(10 * work.saturating_sub(burst)),
            work,
        };
        (0..=units).map(mark).collect()
    }

    #[test]
    fn a_burst_at_the_start_does_not_set_the_pace() {
        assert_eq!(extrapolate(&trial(100, 190), 1090).as_millis(), 9900);
    }

    #[test]
    fn a_slow_start_does_not_set_the_pace() {
        let mut marks = trial(0, 30);
        marks[1..]
            .iter_mut()
            .for_each(|mark| mark.time += Duration::from_secs(1));
        assert_eq!(extrapolate(&marks, 130).as_millis(), 2300);
    }

    #[test]
    fn one_slow_read_is_enough_to_go_by() {
        assert_eq!(extrapolate(&trial(0, 1), 500).as_millis(), 5000);
    }

    #[test]
    fn the_estimate_is_never_less_than_the_trial_took() {
        assert_eq!(extrapolate(&trial(0, 90), 10).as_millis(), 900);
    }
}

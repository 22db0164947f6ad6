//! Predicts how long a check will take, from the descriptors and a short probe of the device.

use std::time::{Duration, Instant};

use rext3_device::{AlignedBuffer, BlockIo};
use serde::Serialize;

use crate::disk::{Media, Overlay};
use crate::prepare::superblock;
use crate::sweep::Forecast;
use crate::volume::Volume;
use crate::{Error, Options, prepare};

const REQUEST: u64 = 1 << 20;
/// Each half of the probe ends after this long or this many requests.
const PROBE_TIME: Duration = Duration::from_millis(400);
const PROBE_REQUESTS: u64 = 32;

/// What the check of a healthy volume should cost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// Bytes to read.
    pub bytes: u64,
    /// Places to read them from.
    pub seeks: u64,
    /// The time that the device needs for that.
    pub seconds: f64,
}

/// Predicts the cost of a check. It reads for under a second, and never writes.
pub fn estimate(device: &dyn BlockIo, options: &Options) -> Result<Estimate, Error> {
    let media = Media::new(device);
    let disk = Overlay::new(&media, &media);
    let choice = superblock::choose(&disk, options)?;
    let mut volume = Volume::new(&disk, choice.superblock, choice.geometry);
    prepare::settle_quietly(&mut volume);
    let (geometry, forecast) = (volume.geometry, Forecast::of(&volume));

    // Probe what the check will read: the rest of an image may be holes, which cost nothing.
    let stretches = forecast
        .stretches
        .iter()
        .map(|blocks| geometry.byte_offset(blocks.start)..geometry.byte_offset(blocks.end));
    let mut longest: Vec<_> = stretches.clone().collect();
    longest.sort_by_key(|bytes| std::cmp::Reverse(bytes.end - bytes.start));
    let (count, block_size) = (longest.len().max(1), u64::from(geometry.block_size()));
    let scattered = longest
        .iter()
        .cycle()
        .step_by(count.div_ceil(PROBE_REQUESTS as usize))
        .zip(0..PROBE_REQUESTS);
    let singles = scattered.map(|(bytes, turn)| {
        (
            bytes.start + (turn * 61 * block_size) % (bytes.end - bytes.start),
            block_size,
        )
    });
    let (requests, _, seconds) = probe(&media, singles)?;
    let per_request = seconds / requests.max(1.0);
    let pieces = longest.iter().flat_map(|bytes| {
        bytes
            .clone()
            .step_by(REQUEST as usize)
            .map(|start| (start, REQUEST.min(bytes.end - start)))
    });
    let (_, bytes, seconds) = probe(&media, pieces.clone().take(PROBE_REQUESTS as usize))?;
    let starts = pieces
        .take(PROBE_REQUESTS as usize)
        .scan(0, |sum, (start, len)| {
            *sum += len;
            (*sum as f64 <= bytes).then_some(longest.iter().any(|bytes| bytes.start == start))
        });
    let seeking = per_request * starts.filter(|is_start| *is_start).count() as f64;
    let per_byte = (seconds - seeking).max(seconds / 2.0) / bytes.max(1.0);

    let (bytes, seeks) = (
        forecast.blocks() * block_size,
        forecast.stretches.len() as u64 + forecast.scattered,
    );
    media.health()?;
    Ok(Estimate {
        bytes,
        seeks,
        seconds: bytes as f64 * per_byte + seeks as f64 * per_request,
    })
}

/// Issues `requests` until the time is up, and returns their number, their bytes and the seconds.
fn probe(
    media: &Media,
    requests: impl Iterator<Item = (u64, u64)>,
) -> Result<(f64, f64, f64), Error> {
    let mut buffer = AlignedBuffer::new(REQUEST as usize).map_err(Error::Resources)?;
    buffer.fill(1);
    let (started, mut count, mut bytes) = (Instant::now(), 0.0, 0.0);
    for (offset, len) in requests.take_while(|_| started.elapsed() < PROBE_TIME) {
        media
            .device()
            .read_at(offset, &mut buffer[..len as usize])
            .map_err(Error::Read)?;
        (count, bytes) = (count + 1.0, bytes + len as f64);
    }
    Ok((count, bytes, started.elapsed().as_secs_f64()))
}

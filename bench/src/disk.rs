//! The disk model: what a list of requests would cost on a 750 GB, 7200 rpm disk.
//!
//! Requests are served one at a time, in the order given, with no pause between them.

use std::collections::VecDeque;
use std::ops::Range;

/// Bytes on the disk.
pub const CAPACITY: u64 = 750_000_000_000;
/// Bytes that pass under the head in a second.
pub const BANDWIDTH: u64 = 125_000_000;

const TURNS_A_SECOND: u64 = 120;
const TRACK: u64 = BANDWIDTH / TURNS_A_SECOND;
const SHORTEST_SEEK: f64 = 0.001;
/// What a seek across the whole disk adds to the shortest.
const FULL_STROKE: f64 = 0.014;

/// The disk's cache holds the ends of this many runs.
const CACHED_RUNS: usize = 16;
const CACHED_OF_A_RUN: u64 = 2 * TRACK;
const READ_AHEAD: u64 = TRACK / 2;

/// A read or a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Where on the disk.
    pub bytes: Range<u64>,
    /// A write must reach the platter, so the cache never serves one.
    pub is_write: bool,
}

/// How a request was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// It started within a track ahead of the head, which passed over the gap.
    Onward,
    /// It lay in the cache, and cost nothing.
    Cached,
    /// It cost a seek and half a turn.
    Seek,
}

/// What all the requests so far have cost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    /// The modelled time.
    pub seconds: f64,
    /// How many there were.
    pub requests: u64,
    /// How many were served by [`Service::Seek`].
    pub seeks: u64,
    /// The bytes asked for, read or written.
    pub bytes: u64,
}

/// The disk. It starts with its cache empty and its head at byte 0.
#[derive(Debug, Default)]
pub struct Disk {
    /// What the head has passed over between seeks, latest first. It stands at the end of that one.
    runs: VecDeque<Range<u64>>,
    cost: Cost,
}

impl Disk {
    /// What `requests` cost on a new disk.
    pub fn price<'a>(requests: impl IntoIterator<Item = &'a Request>) -> Cost {
        let mut disk = Self::default();
        for request in requests {
            disk.serve(request);
        }
        disk.cost
    }

    /// The cost so far.
    pub fn cost(&self) -> Cost {
        self.cost
    }

    /// Adds the cost of `request`.
    pub fn serve(&mut self, request: &Request) -> Service {
        let Range { start, end } = request.bytes;
        self.cost.requests += 1;
        self.cost.bytes += end - start;
        let head = self.runs.front().map_or(0, |run| run.end);
        if (head..=head + TRACK).contains(&start) {
            self.cost.seconds += streaming_time(end - head);
            let run = self.runs.pop_front().unwrap_or_default();
            self.runs.push_front(run.start..end);
            return Service::Onward;
        }
        let holds = |run: &Range<u64>| {
            let oldest = run.start.max(run.end.saturating_sub(CACHED_OF_A_RUN));
            oldest <= start && end <= run.end + READ_AHEAD
        };
        if !request.is_write && self.runs.iter().any(holds) {
            return Service::Cached;
        }
        let distance = start.abs_diff(head) as f64 / CAPACITY as f64;
        let half_turn = 0.5 / TURNS_A_SECOND as f64;
        self.cost.seconds +=
            SHORTEST_SEEK + FULL_STROKE * distance.sqrt() + half_turn + streaming_time(end - start);
        self.cost.seeks += 1;
        self.runs.push_front(start..end);
        self.runs.truncate(CACHED_RUNS);
        Service::Seek
    }
}

/// The seconds that `bytes` take to pass under the head.
pub fn streaming_time(bytes: u64) -> f64 {
    bytes as f64 / BANDWIDTH as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;

    fn read(start: u64, len: u64) -> Request {
        Request {
            bytes: start..start + len,
            is_write: false,
        }
    }

    fn microseconds(requests: &[Request]) -> u64 {
        (Disk::price(requests).seconds * 1e6).round() as u64
    }

    #[test]
    fn small_reads_in_a_row_go_at_the_streaming_rate() {
        let requests: Vec<_> = (0..1000).map(|n| read(n * 125_000, 125_000)).collect();
        assert_eq!(microseconds(&requests), 1_000_000);
    }

    #[test]
    fn a_gap_of_up_to_a_track_is_passed_over_and_a_longer_one_is_a_seek() {
        assert_eq!(microseconds(&[read(MB, 125_000)]), 8000 + 1000);
        // A quarter of the disk is half the stroke.
        let far = read(CAPACITY / 4, 125_000);
        assert_eq!(microseconds(&[far]), 1000 + 7000 + 4167 + 1000);
        assert_eq!(Disk::price(&[read(TRACK + 1, 1)]).seeks, 1);
    }

    #[test]
    fn the_cache_has_the_end_of_a_run_and_what_follows_it_for_reads_alone() {
        let after_a_run = |request: Request| {
            let mut disk = Disk::default();
            disk.serve(&read(100 * MB, 10 * MB));
            disk.serve(&read(900 * MB, 1));
            disk.serve(&request)
        };
        assert_eq!(after_a_run(read(108 * MB, 4096)), Service::Cached);
        assert_eq!(after_a_run(read(110 * MB, MB / 2)), Service::Cached);
        assert_eq!(after_a_run(read(107 * MB, 4096)), Service::Seek);
        assert_eq!(after_a_run(read(110 * MB, MB)), Service::Seek);
        let write = Request {
            is_write: true,
            ..read(108 * MB, 4096)
        };
        assert_eq!(after_a_run(write), Service::Seek);
    }

    #[test]
    fn the_cache_forgets_the_seventeenth_run_back() {
        let mut disk = Disk::default();
        for run in 1..=17 {
            disk.serve(&read(run * 10 * MB, 4096));
        }
        assert_eq!(disk.serve(&read(20 * MB, 4096)), Service::Cached);
        assert_eq!(disk.serve(&read(10 * MB, 4096)), Service::Seek);
    }
}

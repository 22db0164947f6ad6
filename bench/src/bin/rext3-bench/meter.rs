//! Marks a stretch of QEMU's trace, and takes the processor time spent in it.

use std::cell::Cell;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Result, bail};
use rext3_bench::BLOCK;
use rext3_bench::order::Measurement;
use rext3_bench::trace::MARKS;
use rustix::fs::{Advice, fadvise};

pub(crate) struct Meter {
    mark_disk: File,
    /// Each mark is at a new place, or the page cache would answer it.
    next_mark: Cell<u64>,
}

impl Meter {
    pub(crate) fn open(mark_disk: &str) -> Result<Self> {
        let mark_disk = File::open(mark_disk)?;
        // Reading ahead would make two marks of one.
        fadvise(&mark_disk, 0, None, Advice::Random)?;
        Ok(Self {
            mark_disk,
            next_mark: MARKS.into(),
        })
    }

    pub(crate) fn measure(&self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.mark()?;
        let before = busy_time()?;
        work()?;
        let measurement = Measurement {
            name: name.into(),
            cpu_seconds: (busy_time()? - before).as_secs_f64(),
        };
        self.mark()?;
        println!("{}", serde_json::to_string(&measurement)?);
        Ok(())
    }

    fn mark(&self) -> Result<()> {
        let place = self.next_mark.replace(self.next_mark.get() + BLOCK);
        Ok(self.mark_disk.read_exact_at(&mut [0], place)?)
    }
}

/// The time since boot that the one processor was not idle. `/proc/stat` has only hundredths of a
/// second.
fn busy_time() -> Result<Duration> {
    busy_time_in(&fs::read_to_string("/proc/timer_list")?)
}

fn busy_time_in(timers: &str) -> Result<Duration> {
    let mut times = Vec::new();
    for line in timers.lines().map(|line| line.replace(':', " ")) {
        if let ["now", "at", time, _] | [".idle_sleeptime" | ".iowait_sleeptime", time, _] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        {
            times.push(Duration::from_nanos(time.parse()?));
        }
    }
    let [now, idle, waiting] = times[..] else {
        bail!("/proc/timer_list does not show the idle time of exactly one processor");
    };
    Ok(now - idle - waiting)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_for_the_disk_is_not_work() {
        let processor = "  .idle_sleeptime : 500 nsecs\n  .iowait_sleeptime: 30 nsecs\n";
        let timers = format!("now at 1000 nsecs\n  .idle_exittime  : 7 nsecs\n{processor}");
        assert_eq!(busy_time_in(&timers).unwrap().as_nanos(), 470);
        assert!(busy_time_in(&(timers + processor)).is_err());
    }
}

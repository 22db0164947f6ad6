//! Marks a stretch of QEMU's trace, and takes the processor time spent in it.

use std::fs;
use std::time::Duration;

use anyhow::{Result, bail};
use rext3_bench::guest::Marker;
use rext3_bench::order::Measurement;

pub(crate) struct Meter(pub(crate) Marker);

impl Meter {
    pub(crate) fn measure(&self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.0.mark()?;
        let before = busy_time()?;
        work()?;
        let measurement = Measurement {
            name: name.into(),
            cpu_seconds: (busy_time()? - before).as_secs_f64(),
        };
        self.0.mark()?;
        println!("{}", serde_json::to_string(&measurement)?);
        Ok(())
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

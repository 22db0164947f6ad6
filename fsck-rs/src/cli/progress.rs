//! Shows how far a pass has come: as a bar, or as the lines that `fsck -C` and systemd read.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGUSR1, SIGUSR2};

/// A check that is over sooner than this shows no bar, and none promises a time before it.
const BAR_DELAY: Duration = Duration::from_millis(500);
/// Readers of `-C` take e2fsck's five passes to end at these thousandths of the whole.
const PASS_ENDS: [u64; 6] = [0, 700, 900, 920, 950, 1000];

pub(crate) struct Meter {
    name: String,
    /// 1 or 0. SIGUSR1 and SIGUSR2 set it.
    is_on: Arc<AtomicUsize>,
    lines: Option<File>,
    last_line: Option<u64>,
    has_terminal: bool,
    bar: Option<ProgressBar>,
    pass: (u32, Instant),
}

impl Meter {
    /// `descriptor` is the value of `-C`.
    pub(crate) fn new(name: &str, descriptor: Option<i32>) -> io::Result<Self> {
        let is_on = Arc::new(AtomicUsize::new(
            descriptor.is_none_or(|descriptor| descriptor >= 0).into(),
        ));
        signal_hook::flag::register_usize(SIGUSR1, is_on.clone(), 1)?;
        signal_hook::flag::register_usize(SIGUSR2, is_on.clone(), 0)?;
        let descriptor = descriptor.filter(|descriptor| *descriptor != 0);
        let lines = descriptor
            .map(|descriptor| rext3_device::inherited_file(descriptor.saturating_abs()))
            .transpose()?;
        Ok(Self {
            name: name.into(),
            is_on,
            lines,
            last_line: None,
            has_terminal: io::stderr().is_terminal(),
            bar: None,
            pass: (0, Instant::now()),
        })
    }

    /// The arguments are those of an [`ffsck::Progress`].
    pub(crate) fn show(&mut self, pass: u32, done: u64, total: u64) {
        if pass != self.pass.0 {
            self.pass = (pass, Instant::now());
        }
        if self.is_on.load(Ordering::Relaxed) == 0 {
            self.clear();
        } else if self.lines.is_some() {
            self.write_line(done, total);
        } else if done == total {
            self.clear();
        } else if self.pass.1.elapsed() >= BAR_DELAY && self.has_terminal {
            self.draw(done, total);
        }
    }

    fn write_line(&mut self, done: u64, total: u64) {
        let done = (done * 1000).checked_div(total).unwrap_or(1000);
        let pass = PASS_ENDS.partition_point(|end| *end < done).max(1);
        let (start, end) = (PASS_ENDS[pass - 1], PASS_ENDS[pass]);
        if let Some(lines) = self
            .lines
            .as_mut()
            .filter(|_| self.last_line.replace(done) != Some(done))
        {
            // The check matters more than whoever has stopped listening.
            let _ = lines.write_all(
                format!("{pass} {} {} {}\n", done - start, end - start, self.name).as_bytes(),
            );
        }
    }

    fn draw(&mut self, done: u64, total: u64) {
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let task = if self.pass.0 == 1 {
                "checking".into()
            } else {
                format!("checking repair {}", self.pass.0 - 1)
            };
            ProgressBar::new(0)
                .with_style(style.progress_chars("=> "))
                .with_prefix(format!("{}: {task}", self.name))
        });
        bar.set_message(time_left(done, total, self.pass.1.elapsed()));
        bar.set_length(total);
        bar.set_position(done);
    }

    pub(crate) fn clear(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

/// At the pace of the whole pass so far: seeks and streaming alternate too fast for less.
fn time_left(done: u64, total: u64, elapsed: Duration) -> String {
    if total - done == 1 {
        return "more than expected".into();
    }
    let seconds =
        (elapsed.as_secs_f64() * (total - done) as f64 / done.max(1) as f64).ceil() as u64;
    format!("{}:{:02} left", seconds / 60, seconds % 60)
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::fd::AsRawFd;

    use signal_hook::low_level::raise;

    use super::*;

    /// One test, since the signals reach every meter in the process.
    #[test]
    fn signals_turn_lines_and_the_bar_on_and_off() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut meter = Meter::new("disk", Some(-writer.as_raw_fd())).unwrap();
        meter.show(1, 100, 1000);
        raise(SIGUSR1).unwrap();
        meter.show(1, 350, 1000);
        meter.show(1, 910, 1000);
        raise(SIGUSR2).unwrap();
        meter.show(1, 990, 1000);
        drop((meter, writer));
        let mut lines = String::new();
        reader.read_to_string(&mut lines).unwrap();
        assert_eq!(lines, "1 350 700 disk\n3 10 20 disk\n");

        let mut meter = Meter::new("disk", None).unwrap();
        meter.has_terminal = true;
        let shown = |meter: &Meter| meter.bar.as_ref().map(|bar| (bar.prefix(), bar.position()));
        meter.show(2, 100, 1000);
        assert_eq!(shown(&meter), None, "a short pass needs no bar");
        meter.pass.1 -= BAR_DELAY;
        meter.show(2, 200, 1000);
        assert_eq!(shown(&meter), Some(("disk: checking repair 1".into(), 200)));
        raise(SIGUSR2).unwrap();
        meter.show(2, 300, 1000);
        assert_eq!(shown(&meter), None);
        raise(SIGUSR1).unwrap();
        meter.show(2, 400, 1000);
        assert!(shown(&meter).is_some());
        meter.show(2, 1000, 1000);
        assert_eq!(shown(&meter), None, "findings are printed next");
    }

    #[test]
    fn the_time_left_follows_the_pace_so_far() {
        assert_eq!(time_left(250, 1000, Duration::from_secs(21)), "1:03 left");
        assert_eq!(
            time_left(999, 1000, Duration::from_secs(21)),
            "more than expected"
        );
    }
}

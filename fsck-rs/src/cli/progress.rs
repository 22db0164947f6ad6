//! Shows how far a pass has come: as a bar, or as the lines that `fsck -C` and systemd read.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ffsck::Progress;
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
            bar: None,
            pass: (0, Instant::now()),
        })
    }

    pub(crate) fn show(&mut self, progress: Progress) {
        if progress.pass != self.pass.0 {
            self.pass = (progress.pass, Instant::now());
        }
        if self.is_on.load(Ordering::Relaxed) == 0 {
            self.clear();
        } else if self.lines.is_some() {
            self.write_line(progress);
        } else if progress.done == progress.total {
            self.clear();
        } else if self.pass.1.elapsed() >= BAR_DELAY && io::stderr().is_terminal() {
            self.draw(progress);
        }
    }

    fn write_line(&mut self, progress: Progress) {
        let done = (progress.done * 1000)
            .checked_div(progress.total)
            .unwrap_or(1000);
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

    fn draw(&mut self, progress: Progress) {
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{prefix} [{wide_bar}] {percent:>3}% {msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let task = if progress.pass == 1 {
                "checking".into()
            } else {
                format!("checking repair {}", progress.pass - 1)
            };
            ProgressBar::new(0)
                .with_style(style.progress_chars("=> "))
                .with_prefix(format!("{}: {task}", self.name))
        });
        // At the pace of the whole pass so far: seeks and streaming alternate too fast for less.
        let left = self.pass.1.elapsed().as_secs_f64() * (progress.total - progress.done) as f64
            / progress.done.max(1) as f64;
        let seconds = left.ceil() as u64;
        let is_overdue = progress.total - progress.done == 1;
        bar.set_message(if is_overdue {
            "more than expected".into()
        } else {
            format!("{}:{:02} left", seconds / 60, seconds % 60)
        });
        bar.set_length(progress.total);
        bar.set_position(progress.done);
    }

    pub(crate) fn clear(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }
}

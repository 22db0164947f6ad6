//! Reading a booting system's console, as someone in front of it would.

use anyhow::{Context, Result, ensure};

use crate::process::{last_lines, read_lossy};
use crate::vm::Guest;

/// `xtask/system/job.sh` says this.
const BOOTED: &str = "The job has started.";

/// After one of these, a boot waits for ever.
const DEAD_ENDS: [&str; 3] = ["(initramfs) ", "for maintenance", "account is locked"];

pub(super) struct Console {
    pub(super) guest: Guest,
    /// How much of the console has been read.
    read: usize,
}

impl Console {
    pub(super) fn of(guest: Guest) -> Self {
        Self { guest, read: 0 }
    }

    /// Waits until `text` is shown, and returns all that is new up to its end.
    pub(super) fn wait_for(&mut self, text: &str) -> Result<String> {
        let (log, mut news) = (self.guest.console_log(), String::new());
        let stopped = self.guest.run_until(|| {
            news = read_lossy(&log).get(self.read..).unwrap_or_default().into();
            news.contains(text) || DEAD_ENDS.iter().any(|end| news.contains(end))
        });
        let complaint = || format!("{text:?} never came after:\n{}", last_lines(&news, 40));
        stopped.with_context(complaint)?;
        let end = news.find(text).with_context(complaint)? + text.len();
        self.read += end;
        news.truncate(end);
        Ok(news)
    }

    /// Types `line`, and waits for a `prompt` that follows `answer`.
    pub(super) fn ask(&mut self, line: &str, answer: &str, prompt: &str) -> Result<()> {
        self.guest.type_line(line)?;
        let said = self.wait_for(prompt)?;
        ensure!(said.contains(answer), "{answer:?} is not in:\n{said}");
        Ok(())
    }

    /// Waits for the end of the boot, and returns the guest as it starts its job.
    pub(super) fn booted(mut self) -> Result<Guest> {
        self.wait_for(BOOTED)?;
        Ok(self.guest)
    }
}

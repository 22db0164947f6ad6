//! Prints a run as it goes, and asks the user's consent.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ffsck::{Answer, Observer, Outcome, Progress, Record, Transcript};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::progress::Meter;

/// Prints, and carries on if nobody is listening: a closed pipe must not cut a repair short.
pub(crate) fn print(text: &str) {
    let mut stdout = io::stdout();
    let _ = stdout
        .write_all(text.as_bytes())
        .and_then(|()| stdout.flush());
}

/// The same, for errors.
pub(crate) fn complain(text: &str) {
    let _ = writeln!(io::stderr(), "ffsck: {text}");
}

pub(crate) struct Console {
    pub(crate) name: String,
    /// `None` when the output is JSON.
    pub(crate) transcript: Option<Transcript>,
    pub(crate) meter: Meter,
    pub(crate) cancel: Arc<AtomicBool>,
    /// The findings that have been shown already, as questions.
    pub(crate) asked: std::collections::HashSet<String>,
}

impl Observer for Console {
    fn progress(&mut self, progress: Progress) {
        self.meter
            .show(progress.pass, progress.done, progress.total);
    }

    fn note(&mut self, text: &str) {
        if self.transcript.is_some() {
            print(&format!("{}: {text}\n", self.name));
        }
    }

    fn record(&mut self, record: &Record) {
        let was_asked = !self.asked.is_empty() && self.asked.remove(&record.to_string());
        if !(was_asked && matches!(record.outcome, Outcome::Planned | Outcome::Declined)) {
            print(
                &self
                    .transcript
                    .as_mut()
                    .and_then(|transcript| transcript.finding(record))
                    .unwrap_or_default(),
            );
        }
    }

    fn ask(&mut self, record: &Record) -> Answer {
        self.asked.insert(record.to_string());
        print(&format!("{record}\n"));
        loop {
            print(&format!(
                "    {}? [Y]es, [n]o, yes to [a]ll, [q]uit: ",
                record.repair
            ));
            match self
                .read_line()
                .map(|line| line.trim().to_lowercase())
                .as_deref()
            {
                Some("" | "y" | "yes") => return Answer::Yes,
                Some("n" | "no") => return Answer::No,
                Some("a" | "all") => return Answer::All,
                Some("q" | "quit") | None => {
                    self.cancel.store(true, Ordering::Relaxed);
                    return Answer::No;
                }
                Some(_) => {}
            }
        }
    }
}

impl Console {
    /// A line from the terminal, unless it ends or the run is cancelled first.
    fn read_line(&self) -> Option<String> {
        let (stdin, mut line) = (io::stdin(), Vec::new());
        while !self.cancel.load(Ordering::Relaxed) {
            // A plain read would be restarted after Ctrl-C, and go on waiting.
            match poll(
                &mut [PollFd::new(&stdin, PollFlags::IN)],
                Some(&Timespec {
                    tv_sec: 1,
                    tv_nsec: 0,
                }),
            ) {
                Ok(0) | Err(Errno::INTR) => continue,
                Ok(_) => {}
                Err(_) => break,
            }
            let mut byte = [0];
            match (rustix::io::read(&stdin, &mut byte), byte) {
                (Ok(1), [b'\n']) => return Some(String::from_utf8_lossy(&line).into()),
                (Ok(1), _) => line.extend(byte),
                _ => break,
            }
        }
        print("\n");
        None
    }
}

//! Running host programs, with errors that say which one failed and how.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// A command for a system program. `sbin` is searched too: an ordinary user's PATH lacks it.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    let mut command = Command::new(program);
    command.env("PATH", path).stdin(Stdio::null());
    command
}

/// Ways to run a command to its end, where a non-zero status is an error.
pub(crate) trait Run {
    /// Shows all its output on standard error, which keeps standard output for the guest's.
    fn run(&mut self) -> Result<()>;
    /// Returns its standard output.
    fn read(&mut self) -> Result<String>;
    /// Appends its output to `log`. Shows a line of that now and then, and the end if it fails.
    fn run_logged(&mut self, log: &Path) -> Result<()>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        let status = self.stdout(std::io::stderr()).status();
        let status = status.with_context(|| cannot_start(self))?;
        ensure!(status.success(), "`{}` failed ({status})", describe(self));
        Ok(())
    }

    fn read(&mut self) -> Result<String> {
        let output = self.output().with_context(|| cannot_start(self))?;
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        if !output.status.success() {
            let stderr = String::from_utf8_lossy(&output.stderr);
            bail!(
                "`{}` failed ({}):\n{stdout}{stderr}",
                describe(self),
                output.status
            );
        }
        Ok(stdout)
    }

    fn run_logged(&mut self, log: &Path) -> Result<()> {
        let file = File::options().create(true).append(true).open(log)?;
        let child = self.stdout(file.try_clone()?).stderr(file).spawn();
        let status = child.and_then(|child| wait_showing_progress(child, log));
        let status = status.with_context(|| cannot_start(self))?;
        ensure!(
            status.success(),
            "`{}` failed ({status}). The end of {}:\n{}",
            describe(self),
            log.display(),
            last_lines(&read_lossy(log), 40)
        );
        Ok(())
    }
}

/// How often a command whose output is logged shows that it is getting on.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(15);

fn wait_showing_progress(mut child: Child, log: &Path) -> std::io::Result<ExitStatus> {
    let (started, (running, ended)) = (Instant::now(), mpsc::channel::<()>());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let line = last_lines(&read_lossy(log), 1);
                eprintln!(
                    "xtask: [{:>4} s] {:.80}",
                    started.elapsed().as_secs(),
                    line.trim()
                );
            }
        });
        let status = child.wait();
        drop(running);
        status
    })
}

/// The text of a log, which is empty if nothing has created it yet.
pub(crate) fn read_lossy(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).replace('\r', "")
}

/// At most `count` lines from the end of `text`.
pub(crate) fn last_lines(text: &str, count: usize) -> String {
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

/// How many processors builds and tests may keep busy.
pub(crate) fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn cannot_start(command: &Command) -> String {
    format!("cannot start {}", command.get_program().display())
}

fn describe(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    words
        .map(OsStr::to_string_lossy)
        .collect::<Vec<_>>()
        .join(" ")
}

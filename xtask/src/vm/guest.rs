//! A running guest: relaying its output, watching its console, and ending it one way or another.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::{Job, Machine, console, qemu};
use crate::checkout::Scratch;
use crate::process::read_lossy;

const POLL_INTERVAL: Duration = Duration::from_millis(10);
const BOOT_LIMIT: Duration = Duration::from_secs(180);
/// How long a kernel is given to finish a report.
const REPORT_TIME: Duration = Duration::from_secs(10);

/// The guest ran past its time limit.
#[derive(Debug, thiserror::Error)]
#[error("the guest timed out after {seconds} s. {evidence}")]
pub(crate) struct TimedOut {
    seconds: u64,
    evidence: String,
}

/// The result of a command that ran to its end on a healthy kernel.
pub(crate) struct Finished {
    pub(crate) status: u8,
    /// Standard output and then standard error, unless they were relayed.
    pub(crate) output: String,
    /// What the kernel said meanwhile.
    pub(crate) log: String,
}

impl Finished {
    /// The output, if the command succeeded.
    pub(crate) fn success(self) -> Result<String> {
        let Self {
            status,
            output,
            log,
        } = self;
        ensure!(
            status == 0,
            "the guest's command failed ({status}):\n{output}\nThe kernel's log:\n{log}"
        );
        Ok(output)
    }
}

/// QEMU is killed when this is dropped. It must stay on the thread that booted it.
pub(crate) struct Guest {
    qemu: Child,
    folder: Scratch,
    booted: Instant,
    timeout: Option<Duration>,
    /// The command's standard output and standard error, when they are relayed.
    relayed: Option<(File, File)>,
    console: File,
    /// The console's last line, while it is incomplete.
    partial_line: Vec<u8>,
    /// When the kernel first reported a fault.
    faulted: Option<Instant>,
    interactive: bool,
    boot_limit: Duration,
    /// QEMU's command, until it has been used for a second start.
    second_start: Option<Command>,
}

impl Guest {
    pub(super) fn boot(machine: &Machine, job: &Job) -> Result<Self> {
        job.check_paths()?;
        let folder = machine.checkout.scratch()?;
        let files = folder.folder("job")?;
        fs::write(files.join("command"), &job.script)?;
        let (stdout, stderr) = (
            follow(&files.join("stdout"))?,
            follow(&files.join("stderr"))?,
        );
        let console = follow(&folder.join("console"))?;
        let mut command = qemu::boot_command(machine, job, folder.path())?;
        let qemu = command
            .stderr(File::create(folder.join("qemu"))?)
            .spawn()
            .context("cannot start QEMU")?;
        Ok(Self {
            qemu,
            folder,
            booted: Instant::now(),
            timeout: job.timeout,
            relayed: job.relay_output.then_some((stdout, stderr)),
            console,
            partial_line: Vec::new(),
            faulted: None,
            interactive: job.interactive,
            boot_limit: BOOT_LIMIT * if job.system.is_some() { 5 } else { 1 },
            second_start: (job.system.is_none() && !job.interactive).then_some(command),
        })
    }

    /// Waits for the command to end and the guest to power off.
    pub(crate) fn finish(mut self) -> Result<Finished> {
        while self.is_running()? {
            std::thread::sleep(POLL_INTERVAL);
        }
        self.ensure_healthy()?;
        let Ok(status) = read_lossy(&self.folder.join("job/status")).trim().parse() else {
            bail!(
                "the guest stopped before its command ended. {}",
                self.evidence()
            );
        };
        Ok(Finished {
            status,
            output: self.output(),
            log: console::excerpt(&self.log()),
        })
    }

    /// Lets the guest run until `reached` holds. It is an error if the guest stops first.
    pub(crate) fn run_until(&mut self, mut reached: impl FnMut() -> bool) -> Result<()> {
        while !reached() {
            if !self.is_running()? {
                self.ensure_healthy()?;
                bail!("the guest stopped too early. {}", self.evidence());
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// The file that gets all that the console shows, for as long as the guest lasts.
    pub(crate) fn console_log(&self) -> PathBuf {
        self.folder.join("console")
    }

    /// Types a line on the console of a [`Job::system`].
    pub(crate) fn type_line(&self, line: &str) -> io::Result<()> {
        // Opened for reading too, so that it does not wait for a QEMU that has gone.
        let keys = self.folder.join("console.in");
        writeln!(File::options().read(true).write(true).open(keys)?, "{line}")
    }

    /// Moves the time limit to `time` from now.
    pub(crate) fn allow_only(&mut self, time: Duration) {
        self.timeout = Some(self.booted.elapsed() + time);
    }

    /// Kills QEMU. The disks keep the writes that had reached them, and nothing else.
    pub(crate) fn cut_power(mut self) -> Result<()> {
        let was_running = self.is_running()?;
        self.kill();
        self.ensure_healthy()?;
        ensure!(
            was_running,
            "the guest stopped before the power cut. {}",
            self.evidence()
        );
        Ok(())
    }

    /// Catches up with the guest, and ends it if it has hung or its kernel has failed.
    fn is_running(&mut self) -> Result<bool> {
        // Asked first, so that the last round reads everything that QEMU wrote.
        let exited = self.qemu.try_wait()?.is_some();
        self.relay_output()
            .context("cannot pass on the guest's output")?;
        self.watch_console()?;
        if self.start_again()? {
            return Ok(true);
        }
        if exited {
            return Ok(false);
        }
        if !self.interactive
            && self
                .faulted
                .is_some_and(|when| when.elapsed() > REPORT_TIME)
        {
            self.kill();
            return Ok(false);
        }
        let elapsed = self.booted.elapsed();
        let stuck_in_boot = elapsed > self.boot_limit && !self.folder.join("job/started").exists();
        if stuck_in_boot || self.timeout.is_some_and(|limit| elapsed > limit) {
            self.force_stack_dump()?;
            bail!(TimedOut {
                seconds: elapsed.as_secs(),
                evidence: self.evidence()
            });
        }
        Ok(true)
    }

    /// The emulated kernel can fail as it boots, before the driver is loaded or a disk is touched.
    /// That says nothing of ours, so it gets one more try. Returns whether it has just had it.
    fn start_again(&mut self) -> Result<bool> {
        if self.faulted.is_none()
            || self.folder.join("job/started").exists()
            || self.log().contains("loading out-of-tree module")
        {
            return Ok(false);
        }
        let Some(mut command) = self.second_start.take() else {
            return Ok(false);
        };
        self.kill();
        eprintln!(
            "xtask: the kernel failed before the driver was loaded, so it boots again:\n{}",
            self.log()
        );
        self.console = follow(&self.console_log())?;
        (self.faulted, self.booted) = (None, Instant::now());
        self.partial_line.clear();
        self.qemu = command.spawn().context("cannot start QEMU")?;
        Ok(true)
    }

    fn relay_output(&mut self) -> io::Result<()> {
        if let Some((stdout, stderr)) = &mut self.relayed {
            io::stdout().write_all(&news(stdout)?)?;
            io::stdout().flush()?;
            io::stderr().write_all(&news(stderr)?)?;
        }
        Ok(())
    }

    fn watch_console(&mut self) -> io::Result<()> {
        self.partial_line.extend(news(&mut self.console)?);
        if console::reports_fault(&String::from_utf8_lossy(&self.partial_line)) {
            self.faulted.get_or_insert_with(Instant::now);
        }
        if let Some(end) = self.partial_line.iter().rposition(|&byte| byte == b'\n') {
            self.partial_line.drain(..=end);
        }
        Ok(())
    }

    fn ensure_healthy(&mut self) -> Result<()> {
        self.watch_console()?;
        ensure!(
            self.faulted.is_none(),
            "the guest's kernel reported a fault. {}",
            self.evidence()
        );
        Ok(())
    }

    /// Makes the kernel panic, so that its log shows where every CPU and blocked task stands.
    fn force_stack_dump(&mut self) -> io::Result<()> {
        let asked = Instant::now();
        if self
            .qemu
            .stdin
            .as_mut()
            .is_some_and(|monitor| monitor.write_all(b"nmi\n").is_ok())
        {
            while self.qemu.try_wait()?.is_none() && asked.elapsed() < REPORT_TIME / 2 {
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        self.kill();
        Ok(())
    }

    fn kill(&mut self) {
        // Both fail only if QEMU has gone already.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }

    fn output(&self) -> String {
        if self.relayed.is_some() {
            return String::new();
        }
        read_lossy(&self.folder.join("job/stdout")) + &read_lossy(&self.folder.join("job/stderr"))
    }

    fn log(&self) -> String {
        read_lossy(&self.folder.join("console"))
    }

    /// All that is known about a guest that went wrong.
    fn evidence(&self) -> String {
        let mut text = format!("The kernel's log:\n{}", console::excerpt(&self.log()));
        let qemu = read_lossy(&self.folder.join("qemu"));
        for (title, part) in [("The command's output", self.output()), ("QEMU", qemu)] {
            if !part.is_empty() {
                text += &format!("\n{title}:\n{}", crate::process::last_lines(&part, 60));
            }
        }
        text
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Creates a file that QEMU will write, and opens it for reading.
fn follow(path: &Path) -> io::Result<File> {
    File::create(path)?;
    File::open(path)
}

/// What has been added to `file` since the last call.
fn news(file: &mut File) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

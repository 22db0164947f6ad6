//! `cargo xtask vm`: one command, or a shell, in the guest.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use rustix::termios::{OptionalActions, tcgetattr, tcgetwinsize, tcsetattr};

use super::job::DEFAULT_MEMORY_MIB;
use super::{Job, Machine, TOOLS, TimedOut};
use crate::build::kernel::Choice;
use crate::checkout::Checkout;

/// The statuses of timeout(1), which few commands use for themselves.
const STATUS_TIMED_OUT: u8 = 124;
const STATUS_HARNESS_FAILED: u8 = 125;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Attach a raw image as $DISK0; again for $DISK1 and so on
    #[arg(long, value_name = "IMG")]
    disk: Vec<PathBuf>,
    /// Mount a host folder at /share, writable
    #[arg(long, value_name = "DIR")]
    share: Option<PathBuf>,
    #[command(flatten)]
    kernel: Choice,
    /// Write QEMU's trace of disk requests (virtio_blk_handle_*)
    #[arg(long, value_name = "FILE")]
    trace_io: Option<PathBuf>,
    /// Take the guest for hung after this long; 0 for never. A shell on a terminal has no limit
    #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
    timeout: u64,
    /// The guest's memory
    #[arg(long, value_name = "MIB", default_value_t = DEFAULT_MEMORY_MIB)]
    #[arg(value_parser = clap::value_parser!(u32).range(128..))]
    memory: u32,
    /// The command to run as root, and its arguments [default: a shell]
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Returns the status to exit with: the command's, unless the guest itself failed.
pub(crate) fn run(checkout: &Checkout, options: Options) -> u8 {
    boot(checkout, options).unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        if error.is::<TimedOut>() {
            STATUS_TIMED_OUT
        } else {
            STATUS_HARNESS_FAILED
        }
    })
}

fn boot(checkout: &Checkout, options: Options) -> Result<u8> {
    let mut job = if options.command.is_empty() {
        shell()?
    } else {
        Job::command(options.command)
    };
    job.disks = options.disk;
    job.share = options.share;
    job.trace = options.trace_io;
    job.memory_mib = options.memory;
    job.relay_output = true;
    job.timeout =
        (options.timeout > 0 && !job.interactive).then(|| Duration::from_secs(options.timeout));
    // A mistyped path should not cost a kernel build first.
    job.check_paths()?;

    let machine = Machine::prepare(checkout, options.kernel.flavour(), &TOOLS)?;
    // QEMU puts the terminal in raw mode, and cannot undo that if it is killed.
    let terminal = job
        .interactive
        .then(|| tcgetattr(io::stdin()))
        .transpose()?;
    let finished = machine.run(&job);
    if let Some(settings) = terminal {
        tcsetattr(io::stdin(), OptionalActions::Now, &settings)?;
    }
    Ok(finished?.status)
}

/// A shell on the terminal or, like any shell that has none, one that runs its standard input.
fn shell() -> Result<Job> {
    if io::stdin().is_terminal() {
        let size = tcgetwinsize(io::stdin())?;
        let terminal = std::env::var_os("TERM").unwrap_or("vt100".into());
        return Ok(Job::shell(&terminal, size.ws_row, size.ws_col));
    }
    let mut script = Vec::new();
    io::stdin().read_to_end(&mut script)?;
    Ok(Job::script(script))
}

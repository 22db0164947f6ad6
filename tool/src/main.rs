//! `rext3`: looks after a volume without mounting it. Each subcommand is a module.

#![forbid(unsafe_code)]

mod error;
mod info;
mod open;
mod undo;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use error::Error;

/// Inspects a rext3, ext2 or ext3 volume without mounting it.
#[derive(Debug, Parser)]
#[command(name = "rext3", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Show a volume's geometry, features and state, and how full its regions are
    Info(info::Arguments),
    /// Take back a repair that was made with `ffsck -z FILE`
    Undo(undo::Arguments),
}

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Info(arguments) => info::run(&arguments),
        Command::Undo(arguments) => undo::run(&arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "rext3: {error}");
            ExitCode::FAILURE
        }
    }
}

#[test]
fn the_manual_describes_every_argument() {
    rext3_manual::render::<Arguments>();
}

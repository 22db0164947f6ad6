//! `rext3`: looks after a volume without mounting it.
//!
//! Each subcommand is a module. Those that only read share `reader`, and those that write `idle`.

#![forbid(unsafe_code)]

mod arguments;
mod cat;
mod device;
mod error;
mod extract;
mod facts;
mod grow;
mod idle;
mod info;
mod ls;
mod map;
mod output;
mod owner;
mod reader;
mod stat;
mod tune;
mod undo;

use std::io;
use std::process::ExitCode;

use clap::Parser;

use arguments::{Arguments, Command};
use error::Error;

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Info(arguments) => info::run(&arguments),
        Command::Map(arguments) => map::run(&arguments),
        Command::Ls(arguments) => ls::run(&arguments),
        Command::Stat(arguments) => stat::run(&arguments),
        Command::Cat(arguments) => cat::run(&arguments),
        Command::Extract(arguments) => extract::run(&arguments),
        Command::Owner(arguments) => owner::run(&arguments),
        Command::Tune(arguments) => tune::run(&arguments),
        Command::Grow(arguments) => grow::run(&arguments),
        Command::Undo(arguments) => undo::run(&arguments),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(Error::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(error);
            ExitCode::FAILURE
        }
    }
}

#[test]
fn the_manual_describes_every_argument() {
    rext3_manual::render::<Arguments>();
}

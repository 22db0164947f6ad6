//! The tests that run in the QEMU guest. `cargo xtask test` boots it and calls this program.
//!
//! A *case* is a whole test, on a volume of its own. A *step* is the guest's part in a test that
//! the host conducts, such as one with a power cut. Both fail by panicking.

#![forbid(unsafe_code)]

mod cases;
mod steps;
mod support;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
enum Request {
    /// Print the name of every case. This alone works outside the guest
    List,
    /// Run cases. They overwrite $DISK0
    Run {
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[arg(long, default_value_t = 1)]
        scale: u64,
        #[arg(required = true)]
        names: Vec<String>,
    },
    #[command(flatten)]
    Step(steps::Step),
}

fn main() -> ExitCode {
    match Request::parse() {
        Request::List => cases::names().for_each(|name| println!("{name}")),
        _ if !support::guest::is_guest() => {
            eprintln!(
                "qemu-tests: refusing to run outside the QEMU guest, because these tests format \
                 disks and load a kernel module. Use `cargo xtask test`."
            );
            return ExitCode::from(2);
        }
        Request::Run { seed, scale, names } => {
            support::guest::set_scale(scale);
            cases::run(&names, seed);
        }
        Request::Step(step) => step.run(),
    }
    ExitCode::SUCCESS
}

//! `cargo xtask`: builds the test kernel and the driver, and runs them in QEMU.
//!
//! docs/testing.md is the manual.

#![forbid(unsafe_code)]

mod bench;
mod build;
mod cache;
mod checkout;
mod demo;
mod image;
mod lab;
mod package;
mod process;
mod suite;
mod system;
mod tree;
mod vm;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::build::kernel::{Choice, Kernel};
use crate::cache::Cache;
use crate::checkout::Checkout;

/// Builds, runs and tests rext3. The driver is only ever loaded in a QEMU guest.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Format a disk, fill it, cut the power, check it and verify it, in the guest
    #[command(mut_arg("kernel", |kernel| kernel.help("The kernel to use [default: the quickest to get]")))]
    Demo(Choice),
    /// Run all tests, on the host and in the guest
    Test(suite::Options),
    /// Run the exercisers, crash states and damaged volumes at full length
    Soak(suite::soak::Options),
    /// Run a command, or a shell, in the guest with the driver loaded
    Vm(vm::command::Options),
    /// Build the driver and print the path of rext3.ko
    Module {
        /// Lint it with clippy, with warnings denied
        #[arg(long)]
        clippy: bool,
        #[command(flatten)]
        kernel: Choice,
    },
    /// Measure ffsck and the driver beside their peers
    Bench(bench::Options),
    /// Build the Debian packages and a static ffsck, and print their paths
    Package,
    /// Install the packages in a Debian system, and boot it from rext3 (needs root)
    System(system::Options),
    /// Make a set of sample volumes for later versions to open, in a new folder
    Fixtures { folder: PathBuf },
    #[command(flatten)]
    Lab(lab::Task),
}

fn main() -> ExitCode {
    run(Task::parse()).unwrap_or_else(|error| {
        eprintln!("xtask: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(task: Task) -> Result<ExitCode> {
    let checkout = Checkout::locate()?;
    match task {
        Task::Demo(kernel) => demo::run(&checkout, kernel)?,
        Task::Test(options) => suite::run(&checkout, &options)?,
        Task::Soak(options) => suite::soak::run(&checkout, &options)?,
        Task::Bench(options) => bench::run(&checkout, options)?,
        Task::Package => package::run(&checkout)?,
        Task::System(options) => system::run(&checkout, &options)?,
        Task::Fixtures { folder } => suite::fixtures::make(&checkout, &folder)?,
        Task::Lab(task) => lab::run(&checkout, task)?,
        Task::Vm(options) => return Ok(vm::command::run(&checkout, options).into()),
        Task::Module { clippy, kernel } => {
            let kernel = Kernel::ensure(&Cache::open()?, &checkout, kernel.flavour())?;
            let make = if clippy {
                build::module::lint
            } else {
                build::module::build
            };
            println!("{}", make(&checkout, &kernel)?.display());
        }
    }
    Ok(ExitCode::SUCCESS)
}

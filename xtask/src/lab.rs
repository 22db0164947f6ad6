//! The long-running judges of ffsck. They live in `lab`, and are built and started here.

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::build::packages;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::{Run, command};

pub(crate) const LAB: &str = "rext3-lab";

/// The coverage that libFuzzer steers by, which stable Rust can emit.
const FUZZ_FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table -Cdebuginfo=0";
/// Naming a target keeps those flags away from build scripts.
const FUZZ_TRIPLE: &str = "x86_64-unknown-linux-gnu";

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub(crate) struct Rest {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    words: Vec<OsString>,
}

#[derive(clap::Subcommand)]
pub(crate) enum Task {
    /// Run ffsck beside e2fsck on a folder of damaged images
    Corpus(Rest),
    /// Damage volumes by seed, repair them, and check ffsck's promises
    Campaign(Rest),
    /// Damage each field of a volume in turn, and judge ffsck beside e2fsck
    Differential(Rest),
    /// Count the files that ffsck and e2fsck save from the same damage
    Recovery(Rest),
    /// Fuzz the whole check, the same on ext4, or journal replay, with libFuzzer (needs g++)
    Fuzz {
        #[arg(value_parser = ["check", "ext4", "replay"])]
        target: String,
        /// How long to run
        #[arg(long, default_value_t = 600)]
        seconds: u32,
    },
}

pub(crate) fn run(checkout: &Checkout, task: Task) -> Result<()> {
    packages::ensure_installed(&Cache::open()?)?;
    let (name, rest) = match task {
        Task::Corpus(rest) => ("corpus", rest),
        Task::Campaign(rest) => ("campaign", rest),
        Task::Differential(rest) => ("differential", rest),
        Task::Recovery(rest) => ("recovery", rest),
        Task::Fuzz { target, seconds } => return fuzz(checkout, &target, seconds),
    };
    checkout.build_programs(&[LAB, "ffsck"])?;
    show(command(checkout.program(LAB)).arg(name).args(rest.words))
}

fn fuzz(checkout: &Checkout, target: &str, seconds: u32) -> Result<()> {
    let (build, inputs) = (
        checkout.work_folder("fuzz/build")?,
        checkout.work_folder(&format!("fuzz/{target}"))?,
    );
    let mut cargo = checkout.cargo();
    cargo.args([
        "build",
        "--quiet",
        "--package",
        LAB,
        "--features",
        "libfuzzer-sys",
        "--target",
        FUZZ_TRIPLE,
    ]);
    cargo.args(["--bin", &format!("fuzz-{target}")]);
    cargo
        .env("CARGO_TARGET_DIR", &build)
        .env("RUSTFLAGS", FUZZ_FLAGS)
        .run()?;
    // A failing input is left in the working directory, beside the folders of inputs.
    let mut fuzzer = command(build.join(FUZZ_TRIPLE).join(format!("debug/fuzz-{target}")));
    fuzzer
        .current_dir(checkout.work_folder("fuzz")?)
        .arg(inputs);
    show(fuzzer.args([
        &format!("-max_total_time={seconds}"),
        "-timeout=60",
        "-max_len=1024",
        "-len_control=5",
    ]))
}

/// Runs a program whose output is the point.
fn show(program: &mut Command) -> Result<()> {
    let status = program.status()?;
    ensure!(
        status.success(),
        "{} failed ({status})",
        program.get_program().display()
    );
    Ok(())
}

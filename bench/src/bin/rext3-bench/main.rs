//! The benchmark's program in the guest. Its one argument is an [`Order`].

#![forbid(unsafe_code)]

mod files;
mod filling;
mod fsync;
mod meter;
mod postmark;
mod transfers;
mod tree;
mod volume;

use std::env;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rext3_bench::guest::{Marker, is_guest};
use rext3_bench::order::{LISTING, Order, Workload};

use crate::meter::Meter;
use crate::volume::Volume;

fn main() -> Result<()> {
    ensure!(
        is_guest(),
        "this does not run outside the QEMU guest; use `cargo xtask bench`"
    );
    let order = serde_json::from_str(&env::args().nth(1).context("there is no order")?)?;
    let device = env::var("DISK0").context("there is no $DISK0")?;
    let meter = Meter(Marker::open(
        &env::var("DISK1").context("there is no $DISK1")?,
    )?);
    match order {
        Order::Check(words) => check(&meter, &words, &device),
        Order::Run {
            file_system,
            workload,
        } => run(&Volume::new(device, file_system, meter), workload),
    }
}

fn check(meter: &Meter, words: &[String], device: &str) -> Result<()> {
    let (program, arguments) = words.split_first().context("there is no checker")?;
    meter.measure("check", || {
        let output = Command::new(program).args(arguments).arg(device).output()?;
        ensure!(
            output.status.success(),
            "{program} failed ({}):\n{}",
            output.status,
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        );
        Ok(())
    })
}

fn run(volume: &Volume, workload: Workload) -> Result<()> {
    match workload {
        Workload::Age { size, from, to } => volume.prepare(|| filling::age(size, from, to)),
        Workload::ReadAged { directories } => transfers::read_aged(volume, &directories),
        Workload::LargeFiles { bytes } => volume.prepare(|| filling::large_files(bytes)),
        Workload::Tree { delete, .. } => {
            tree::run(volume, &Path::new("/share").join(LISTING), delete)
        }
        Workload::Sequential { sizes, bytes } => sizes
            .into_iter()
            .try_for_each(|size| transfers::sequential(volume, size, bytes)),
        Workload::Scattered { size } => transfers::scattered(volume, size),
        Workload::PostMark(settings) => postmark::run(volume, &settings),
        Workload::Fsync { count } => fsync::run(volume, count),
    }
}

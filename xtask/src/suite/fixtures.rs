//! The volumes of `fixtures/`: the driver must read each whole, and `cargo xtask fixtures` adds a set.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use walkdir::WalkDir;

use super::{GUEST_PROGRAM, Options, Scenario, prepare_machine};
use crate::build::kernel::Flavour;
use crate::checkout::Checkout;
use crate::image::{self, MIB};
use crate::process::{Run, command};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[("fixtures::the_driver_reads_each_whole", read_each)];

/// The guest's disks in order, with their sizes in MiB.
const SET: [(&str, u64); 3] = [("made", 16), ("crashed", 16), ("grown", 44)];

fn read_each(machine: &Machine, _: &Options) -> Result<String> {
    let scratch = machine.checkout().scratch()?;
    let (mut script, mut disks) = (String::from("set -e\n"), Vec::new());
    for entry in WalkDir::new(machine.checkout().root().join("fixtures")).sort_by_file_name() {
        let packed = entry?.into_path();
        if packed.extension().is_some_and(|ending| ending == "xz") {
            let (disk, manifest) = (disks.len(), packed.with_extension(""));
            let copy = scratch.join(&format!("{disk}.manifest"));
            fs::copy(manifest.with_extension("manifest"), copy)?;
            disks.push(scratch.join(&format!("{disk}.img")));
            xz("--decompress", &packed, &disks[disk])?;
            script += &format!("{GUEST_PROGRAM} verify-fixture --disk {disk}\n");
        }
    }
    ensure!(disks.len() >= SET.len(), "fixtures are missing");
    let mut job = Job::script(script).share(scratch.path());
    job.disks = disks;
    machine.run(&job)?.success()?;
    Ok(format!("{} volumes", job.disks.len()))
}

/// Makes a set with today's tools and driver, in a folder that does not exist yet.
pub(crate) fn make(checkout: &Checkout, folder: &Path) -> Result<()> {
    ensure!(
        !folder.exists(),
        "{} exists, and a fixture is never replaced; name a new folder",
        folder.display()
    );
    let (machine, scratch) = (
        prepare_machine(checkout, Flavour::Debug)?,
        checkout.scratch()?,
    );
    let mut job = Job::command([GUEST_PROGRAM, "make-fixtures"]).share(scratch.path());
    for (name, size) in SET {
        job = job.disk(image::blank(&scratch, name, size * MIB)?);
    }
    let mut guest = machine.boot(&job)?;
    guest.run_until(|| scratch.join("cut-the-power").exists())?;
    guest.cut_power()?;

    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    for (name, _) in SET {
        let manifest = format!("{name}.manifest");
        fs::copy(scratch.join(&manifest), folder.join(manifest))?;
        let packed = folder.join(format!("{name}.img.xz"));
        xz("--compress", &scratch.join(name), &packed)?;
    }
    Ok(())
}

fn xz(operation: &str, from: &Path, to: &Path) -> Result<()> {
    command("xz")
        .arg(operation)
        .stdin(File::open(from)?)
        .stdout(File::create_new(to)?)
        .read()
        .map(drop)
}

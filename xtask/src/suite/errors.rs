//! The response to damage that a case cannot show, because it ends the guest.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::{Options, Scenario};
use crate::image::{self, MIB};
use crate::process::{Run, command};
use crate::vm::{Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[(
    "errors::with_errors_panic_damage_is_recorded_and_stops_the_machine",
    panics,
)];

fn panics(machine: &Machine, _: &Options) -> Result<String> {
    const NAME: &str = "a-name-to-find-on-the-disk";
    let checkout = machine.checkout();
    let scratch = checkout.scratch()?;
    let (tree, volume) = (
        scratch.folder("tree")?,
        image::blank(&scratch, "volume", 16 * MIB)?,
    );
    fs::create_dir_all(tree.join("dir").join(NAME))?;
    command(checkout.program("mkfs-rext3"))
        .arg("-qd")
        .args([&tree, &volume])
        .read()?;
    let mut bytes = fs::read(&volume)?;
    let entry = bytes
        .windows(NAME.len())
        .position(|found| found == NAME.as_bytes());
    bytes[entry.context("the name is not on the disk")?] ^= 1;
    fs::write(&volume, bytes)?;
    let preen = || {
        command(checkout.program("ffsck"))
            .arg("-p")
            .arg(&volume)
            .output()
    };
    ensure!(
        preen()?.status.success(),
        "ffsck checked a volume that is marked clean"
    );

    let job = Job::script("mount -t rext3 -o errors=panic $DISK0 /mnt && ls /mnt/dir");
    let error = machine
        .run(&job.disk(&volume))
        .err()
        .context("the guest went on")?
        .to_string();
    ensure!(
        error.contains("Kernel panic") && error.contains("errors=panic"),
        "{error}"
    );
    let check = preen()?;
    ensure!(
        matches!(check.status.code(), Some(1 | 4)),
        "the damage was not recorded: {check:?}"
    );
    Ok(String::new())
}

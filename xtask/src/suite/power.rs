//! Power cuts: QEMU is killed while the guest writes.
//!
//! Each crashed volume is recovered twice, by the driver and, on a copy, by ffsck. Both results
//! must hold all that was synced, and check clean.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rext3_format::{Incompat, InodeNr};

use super::used_disk::{FEATURES, Format};
use super::{GUEST_PROGRAM, Options, Scenario};
use crate::checkout::Scratch;
use crate::image::{self, MIB};
use crate::process::{Run, command, read_lossy};
use crate::vm::{Guest, Job, Machine};

pub(super) const SCENARIOS: &[Scenario] = &[
    (
        "power::rext3::ten_cuts_lose_nothing_that_was_synced",
        |machine, options| cuts(machine, Format::Rext3(&[]), 10, options.seed),
    ),
    (
        "power::rext3::ten_cuts_with_small_zones_and_journal_lose_nothing",
        |machine, options| {
            cuts(
                machine,
                Format::Rext3(&["-G", "1", "-J", "size=4"]),
                10,
                !options.seed,
            )
        },
    ),
    (
        "power::ext3-1k::three_cuts_lose_nothing_that_was_synced",
        |machine, options| cuts(machine, Format::Ext3, 3, options.seed.rotate_left(32)),
    ),
    (
        "power::rext3-extent::three_cuts_lose_nothing_that_was_synced",
        |machine, options| {
            cuts(
                machine,
                Format::Rext3(&["-O", FEATURES]),
                3,
                options.seed.rotate_left(16),
            )
        },
    ),
    ("power::rext3::orphans_are_freed_at_the_next_mount", orphans),
];

const VOLUME_SIZE: u64 = 192 * MIB;

/// A volume, the copy that ffsck recovers, and the folder through which the guest reports.
struct Rig<'a> {
    machine: &'a Machine,
    volume: PathBuf,
    copy: PathBuf,
    share: PathBuf,
    _scratch: Scratch,
}

impl<'a> Rig<'a> {
    fn new(machine: &'a Machine, format: Format) -> Result<Self> {
        let scratch = machine.checkout().scratch()?;
        let volume = format.make(machine.checkout(), &scratch, VOLUME_SIZE)?;
        let copy = image::blank(&scratch, "copy", VOLUME_SIZE)?;
        Ok(Self {
            machine,
            volume,
            copy,
            share: scratch.folder("share")?,
            _scratch: scratch,
        })
    }

    /// Boots a guest that runs these steps of `qemu-tests` in turn, until one fails.
    fn boot(&self, steps: &[String]) -> Result<Guest> {
        let script: String = steps
            .iter()
            .map(|step| format!("{GUEST_PROGRAM} {step}\n"))
            .collect();
        let job = Job::script(format!("set -ex\n{script}"));
        self.machine
            .boot(&job.disk(&self.volume).disk(&self.copy).share(&self.share))
    }

    /// Copies the crashed volume, and has ffsck replay the copy's journal.
    fn recover_copy(&self) -> Result<()> {
        let needs_recovery = |image| {
            anyhow::Ok(
                image::superblock(image)?
                    .incompat()
                    .contains(Incompat::RECOVER),
            )
        };
        ensure!(
            needs_recovery(&self.volume)?,
            "the crashed volume is not marked as needing recovery"
        );
        fs::copy(&self.volume, &self.copy)?;
        let ffsck = || command(self.machine.checkout().program("ffsck"));

        // No repair may hide a fault: replay alone, done in memory, must leave nothing to find.
        ffsck().arg("-fn").arg(&self.copy).read()?;
        command("cmp")
            .arg(&self.volume)
            .arg(&self.copy)
            .read()
            .context("ffsck -n changed the image")?;
        let replay = ffsck().arg("-fp").arg(&self.copy).output()?;
        ensure!(
            matches!(replay.status.code(), Some(0 | 1)),
            "ffsck -fp failed: {replay:?}"
        );
        ensure!(
            !needs_recovery(&self.copy)?,
            "ffsck -fp left the journal for the driver to replay"
        );
        Ok(())
    }
}

/// Cuts the power `count` times on one volume. Each boot judges the cut before, and writes on.
fn cuts(machine: &Machine, format: Format, count: u32, seed: u64) -> Result<String> {
    let rig = Rig::new(machine, format)?;
    let mut random = fastrand::Rng::with_seed(seed);
    let format = format.name();
    let verify = [0, 1].map(|disk| format!("verify-load --disk {disk} --format {format}"));
    let mut syncs = 0;
    for cut in 1..=count {
        let load = random.u64(..);
        let mut steps = if cut == 1 {
            Vec::new()
        } else {
            verify.to_vec()
        };
        steps.push(format!("write-load --seed {load}"));
        let guest = rig.boot(&steps)?;
        syncs += cut_under_load(guest, &rig.share, load, &mut random)
            .with_context(|| format!("before cut {cut}"))?;
        rig.recover_copy()
            .with_context(|| format!("after cut {cut}"))?;
    }
    rig.boot(&verify)?
        .finish()?
        .success()
        .context("after the last cut")?;
    Ok(format!("{syncs} synced changes came before the cuts"))
}

/// Cuts the power a random while after a random number of changes have been synced by the load
/// whose seed is `load`. Returns how many had been by then.
pub(crate) fn cut_under_load(
    mut guest: Guest,
    share: &Path,
    load: u64,
    random: &mut fastrand::Rng,
) -> Result<usize> {
    // Until the load starts, the ledger is the last one's. Every path in it has the load's seed.
    let own = format!("/{load}/");
    let synced = || {
        let ledger = read_lossy(&share.join("ledger"));
        ledger
            .lines()
            .filter(|line| line.starts_with("must") && line.contains(&own))
            .count()
    };
    let (wanted, delay) = (random.usize(2..150), random.u64(..50_000));
    guest.run_until(|| synced() >= wanted)?;
    std::thread::sleep(Duration::from_micros(delay));
    guest.cut_power()?;
    Ok(synced())
}

fn orphans(machine: &Machine, _: &Options) -> Result<String> {
    let rig = Rig::new(machine, Format::Rext3(&[]))?;
    let mut guest = rig.boot(&["hold-orphans".into()])?;
    guest.run_until(|| rig.share.join("baseline").exists())?;
    guest.cut_power()?;
    rig.recover_copy()?;

    rig.boot(&[0, 1].map(|disk| format!("verify-orphans --disk {disk}")))?
        .finish()?
        .success()?;
    for image in [&rig.volume, &rig.copy] {
        ensure!(
            image::superblock(image)?.last_orphan() == InodeNr::NONE,
            "the orphan list is not empty"
        );
    }
    Ok(String::new())
}

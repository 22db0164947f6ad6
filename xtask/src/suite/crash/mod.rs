//! Crash states: a load is recorded with dm-log-writes, and the disk is rebuilt as a power cut
//! could have left it, write cache and all. The driver must recover each.

mod log;
mod state;

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use self::state::State;
use super::used_disk::{FEATURES, Format};
use super::{GUEST_PROGRAM, Options, Scenario};
use crate::checkout::Scratch;
use crate::image::{self, GIB, MIB};
use crate::process::{Run, command};
use crate::vm::{Guest, Job, Machine};

/// The journal is small, so that it wraps.
const REXT3: Format = Format::Rext3(&["-J", "size=4", "-O", "none"]);
const REXT3_EXTENT: Format = Format::Rext3(&["-J", "size=4", "-O", FEATURES]);

pub(super) const SCENARIOS: &[Scenario] = &[
    ("crash::rext3::every_state_recovers", |machine, options| {
        Recording::make(machine, options, REXT3, "")?.judge(options)
    }),
    (
        "crash::ext3-1k::every_state_recovers",
        |machine, options| Recording::make(machine, options, Format::Ext3, "")?.judge(options),
    ),
    (
        "crash::rext3-extent::every_state_recovers",
        |machine, options| Recording::make(machine, options, REXT3_EXTENT, "")?.judge(options),
    ),
    (
        "crash::ext3-extent::every_state_recovers",
        |machine, options| {
            Recording::make(machine, options, Format::Ext3Extent, "")?.judge(options)
        },
    ),
    (
        "crash::rext3::the_test_catches_unordered_data",
        |machine, options| is_caught(machine, options, "data=writeback", "shows stale data"),
    ),
    (
        "crash::rext3::the_test_catches_missing_flushes",
        |machine, options| is_caught(machine, options, "nobarrier", "a synced change is lost"),
    ),
];

const VOLUME_SIZE: u64 = 64 * MIB;
/// Past the volume, for the ledger.
const LEDGER_SIZE: u64 = 16 * MIB;
/// How many changes each of the load's writers syncs, at scale 1.
const STEPS: u64 = 5;
/// The shares of the cached writes that survive a crash between flushes, taken in turn.
const SURVIVAL: [f32; 4] = [0.0, 0.5, 0.9, 0.1];

/// Breaks the ordering with `mount_options`, and expects `complaint`.
fn is_caught(
    machine: &Machine,
    options: &Options,
    mount_options: &str,
    complaint: &str,
) -> Result<String> {
    let verdict = Recording::make(machine, options, REXT3, mount_options)?.judge(options);
    let error = format!("{:#}", verdict.err().context("every state passed")?);
    ensure!(error.contains(complaint), "{error}");
    Ok(String::new())
}

struct Recording<'a> {
    machine: &'a Machine,
    format: Format,
    /// The volume before the load.
    start: State,
    log: Vec<u8>,
    volume: PathBuf,
    share: PathBuf,
    _scratch: Scratch,
}

impl<'a> Recording<'a> {
    fn make(
        machine: &'a Machine,
        options: &Options,
        format: Format,
        mount_options: &str,
    ) -> Result<Self> {
        let scratch = machine.checkout().scratch()?;
        let volume = format.make(machine.checkout(), &scratch, VOLUME_SIZE)?;
        let start = State::new(fs::read(&volume)?);
        let disk = File::options().write(true).open(&volume)?;
        disk.set_len(VOLUME_SIZE + LEDGER_SIZE)?;
        let log = image::blank(&scratch, "log", GIB / 8 * (1 + options.scale))?;

        let (seed, steps) = (options.seed, STEPS * options.scale);
        let mut job = Job::script(format!(
            "{GUEST_PROGRAM} record-load --seed {seed} --steps {steps} --size {VOLUME_SIZE} \
             --options '{mount_options}'"
        ));
        job.timeout = Some(options.time_limit());
        machine.run(&job.disk(&volume).disk(&log))?.success()?;
        let recording = Self {
            machine,
            format,
            start,
            log: fs::read(log)?,
            volume,
            share: scratch.folder("share")?,
            _scratch: scratch,
        };

        let mut end = recording.start.clone();
        end.apply(&log::parse(&recording.log)?.concat(), || true);
        ensure!(
            end.is_start_of(&fs::read(&recording.volume)?),
            "the log does not lead to the disk's contents"
        );
        Ok(recording)
    }

    /// Tries the state at each flush, and one in which some of the writes since have been lost.
    fn judge(&self, options: &Options) -> Result<String> {
        let mut job = Job::script(format!("{GUEST_PROGRAM} verify-states"));
        job.timeout = Some(options.time_limit());
        let mut guest = self
            .machine
            .boot(&job.disk(&self.volume).share(&self.share))?;
        let mut random = fastrand::Rng::with_seed(options.seed);
        let (mut flushed, mut at_flushes, mut between) = (self.start.clone(), 0, 0);
        for (flush, writes) in log::parse(&self.log)?.iter().enumerate() {
            if writes.is_empty() {
                continue;
            }
            let survival = SURVIVAL[between % SURVIVAL.len()];
            let mut torn = flushed.clone();
            torn.apply(writes, || random.f32() < survival);
            flushed.apply(writes, || true);
            // Until the first promise, the load is making its folders.
            if flushed.ledger.is_empty() {
                continue;
            }
            self.recover(&mut guest, &torn)
                .with_context(|| format!("with {survival} of the writes before flush {flush}"))?;
            between += 1;
            self.recover(&mut guest, &flushed)
                .with_context(|| format!("at flush {flush}"))?;
            at_flushes += 1;
        }
        ensure!(at_flushes >= STEPS, "the log has only {at_flushes} flushes");
        fs::write(self.share.join("end"), "")?;
        guest.finish()?.success()?;
        Ok(format!(
            "{at_flushes} states at flushes, and {between} between them"
        ))
    }

    fn recover(&self, guest: &mut Guest, state: &State) -> Result<()> {
        let checkout = self.machine.checkout();
        state.save(&self.volume)?;
        // ffsck replays the journal in memory, and must then find nothing.
        let check = command(checkout.program("ffsck"))
            .arg("-fn")
            .arg(&self.volume)
            .read();

        fs::write(self.share.join("ledger"), &state.ledger)?;
        // The guest removes this when it has mounted, verified and unmounted the volume.
        let request = self.share.join("request");
        fs::write(&request, "")?;
        guest.run_until(|| !request.exists())?;
        check.context("before the driver's recovery")?;
        self.format
            .check(checkout, &self.volume)
            .context("after the driver's recovery")
    }
}

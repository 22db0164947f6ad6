//! The `ffsck` command: opens the device, runs the library on it, and prints the result.

#![forbid(unsafe_code)]

mod cli;

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use clap::Parser;
use ffsck::{BadBlocks, Mode, Observer, Options, Report, Transcript, exit};
use rext3_device::undo::Recorder;
use rext3_device::{Access, BlockIo, Caching, Device, Escaped, Usage};
use rext3_format::Incompat;
use serde_json::{Value, json};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::cli::args::Args;
use crate::cli::console::{Console, complain, print};
use crate::cli::extended::{self, Extended};
use crate::cli::progress::Meter;
use crate::cli::{bad_blocks, journal, memory};

/// The version of the JSON output. Fields may be added without changing it.
const SCHEMA: u32 = 1;

/// An exit status, and what to say with it.
struct Failure(u8, String);

fn main() -> ExitCode {
    let args = match Args::try_parse() {
        Ok(args) => args,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() {
                exit::USAGE
            } else {
                exit::CLEAN
            }
            .into();
        }
    };
    let name = Escaped(args.device.as_bytes()).to_string();
    let (code, mut object) = run(&args, &name).unwrap_or_else(|Failure(code, message)| {
        complain(&message);
        (code, json!({ "error": message }))
    });
    if args.json {
        object["schema"] = SCHEMA.into();
        object["device"] = name.into();
        object["exit_code"] = code.into();
        print(&format!("{object:#}\n"));
    }
    code.into()
}

/// The exit status, and the JSON object if one is wanted.
fn run(args: &Args, name: &str) -> Result<(u8, Value), Failure> {
    if let Some(conflict) = args.conflict() {
        return Err(Failure(exit::USAGE, conflict.into()));
    }
    let mut options = args.options();
    if options.mode == Mode::Ask
        && (args.json || !io::stdin().is_terminal() || !io::stdout().is_terminal())
    {
        return Err(Failure(
            exit::OPERATIONAL_ERROR,
            "there is no terminal to ask questions on; use -n to check, or -p or -y to repair"
                .into(),
        ));
    }
    let operational = |message: String| Failure(exit::OPERATIONAL_ERROR, message);
    let failed = |error: ffsck::Error| Failure(error.exit_code(), format!("{name}: {error}"));
    // First, so that the number cannot turn out to be a file of our own.
    let meter = Meter::new(name, args.progress).map_err(|cause| {
        Failure(
            exit::USAGE,
            format!("cannot write progress to the descriptor given with -C: {cause}"),
        )
    })?;
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, options.cancel.clone())
            .map_err(|cause| operational(format!("cannot catch signals: {cause}")))?;
    }
    let transcript = (!args.json).then(|| Transcript::new(args.verbose));
    let mut console = Console {
        name: name.into(),
        transcript,
        meter,
        cancel: options.cancel.clone(),
        asked: Default::default(),
    };

    let path = rext3_device::locate(&args.device)
        .map_err(|cause| operational(format!("{name}: {cause}")))?;
    let access = if options.mode == Mode::DryRun {
        Access::ReadOnly
    } else {
        Access::Repair
    };
    let device = Device::open(path, access, Caching::Direct)
        .map_err(|error| operational(error.to_string()))?;
    if let Some(
        usage @ Usage::Mounted {
            read_only: false, ..
        },
    ) = device.usage()
    {
        complain(&format!(
            "warning: {name} is {usage}, so what is found may only be changes in progress"
        ));
    }
    if let Some(reason) = device.direct_io_fallback().filter(|_| args.verbose) {
        console.note(&format!(
            "reading through the page cache, not with O_DIRECT, because {reason}"
        ));
    }
    if args.estimate {
        return estimate(&device, &options, &mut console).map_err(failed);
    }
    if let Some(most) = args.memory_limit {
        memory::limit(most, args.scratch_dir.as_deref(), &device).map_err(operational)?;
    }
    options.chores.bad_blocks = bad_block_change(args, &device, &options).map_err(operational)?;
    let undo_file = args.undo_file(device.path());
    let journal = journal::named(
        args.journal.as_deref(),
        &device,
        access,
        undo_file.is_some(),
    )
    .map_err(operational)?;
    let recorder = undo_file.as_ref().map(|path| {
        Recorder::create(path, &device).map_err(|cause| {
            operational(format!(
                "cannot make the undo file {}: {cause}; nothing was changed",
                path.display()
            ))
        })
    });
    let recorder = recorder.transpose()?;
    let target = recorder
        .as_ref()
        .map_or(&device as &dyn BlockIo, |recorder| recorder);
    let result = match &journal {
        Some(journal) => ffsck::run_with_journal(target, journal, &options, &mut console),
        None => match ffsck::run(target, &options, &mut console) {
            Err(ffsck::Error::ExternalJournal) if recorder.is_none() => {
                match journal::by_uuid(&device, access).map_err(operational)? {
                    Some(journal) => {
                        ffsck::run_with_journal(target, &journal, &options, &mut console)
                    }
                    None => Err(ffsck::Error::ExternalJournal),
                }
            }
            result => result,
        },
    };
    console.meter.clear();
    if memory::was_exceeded() {
        complain(
            "warning: the memory limit was passed, as there was no room for a scratch file; name a --scratch-dir on another disk",
        );
    }
    let report = result.map_err(failed)?;

    let statistics = &report.statistics;
    let has_changed_files = report
        .findings
        .iter()
        .any(|record| record.outcome == ffsck::Outcome::Repaired)
        || statistics.transactions_replayed + statistics.orphans_released > 0
        || options.chores.change_volume();
    let must_reboot = device.usage().is_some() && options.mode != Mode::DryRun && has_changed_files;
    if must_reboot {
        console.note("the mounted root was changed; REBOOT without mounting it for writing");
    }
    if args.has(Extended::FragCheck)
        && let Err(problem) = extended::report_fragments(&device, &mut |line| console.note(line))
    {
        complain(&format!(
            "warning: not every file's fragments were listed: {problem}"
        ));
    }
    // Free blocks may hold what a repair has given up, so only a volume without findings is trimmed.
    let may_discard = report.verdict == ffsck::Verdict::Clean
        && options.mode != Mode::DryRun
        && recorder.is_none()
        && device.usage().is_none();
    if args.discards()
        && may_discard
        && let Err(problem) = extended::discard(&device)
    {
        complain(&format!(
            "warning: not all free blocks were discarded: {problem}"
        ));
    }
    print_details(args, &report, &mut console);
    if let Some(transcript) = &console.transcript {
        print(&transcript.summary(name, &report));
    }
    let object = if args.json {
        json!(report)
    } else {
        Value::Null
    };
    Ok((
        report.exit_code() | if must_reboot { exit::REBOOT } else { 0 },
        object,
    ))
}

/// What `-l`, `-L` or `-c` asks for.
fn bad_block_change(
    args: &Args,
    device: &Device,
    options: &Options,
) -> Result<Option<BadBlocks>, String> {
    let (keeps_old, blocks) = match (&args.add_bad_blocks, &args.set_bad_blocks) {
        (Some(path), _) => (true, bad_blocks::read_list(path)?),
        (_, Some(path)) => (false, bad_blocks::read_list(path)?),
        _ if args.find_bad_blocks == 0 => return Ok(None),
        _ => {
            let geometry = extended::inspect(device, |volume| Ok(*volume.geometry()))?;
            let test = match args.find_bad_blocks {
                1 => bad_blocks::Test::Read,
                // The kernel, or another host, might write a block between our read and our write.
                _ if device.usage().is_some() || geometry.has(Incompat::MMP) => {
                    return Err(
                        "-cc cannot be used on a volume that is mounted, or has `mmp`; use -c"
                            .into(),
                    );
                }
                _ => bad_blocks::Test::Rewrite,
            };
            let found = bad_blocks::scan(
                device,
                test,
                geometry.block_size().into(),
                geometry.blocks().end.0,
                &options.cancel,
            )?;
            (args.keep_bad_blocks, found)
        }
    };
    Ok(Some(BadBlocks { keeps_old, blocks }))
}

fn estimate(
    device: &Device,
    options: &Options,
    console: &mut Console,
) -> Result<(u8, Value), ffsck::Error> {
    let estimate = ffsck::estimate(device, options)?;
    console.note(&format!(
        "a check should take about {:.2} s, to read {:.1} MiB from {} places",
        estimate.seconds,
        mebibytes(estimate.bytes),
        estimate.seeks
    ));
    Ok((exit::CLEAN, json!({ "estimate": estimate })))
}

fn print_details(args: &Args, report: &Report, console: &mut Console) {
    if let Some(volume) = report.volume.as_ref().filter(|_| args.verbose) {
        console.note(&format!(
            "{}, blocks of {} bytes, label \"{}\", UUID {}",
            volume.format, volume.block_size, volume.label, volume.uuid
        ));
    }
    let cost = &report.statistics;
    if args.timing > 0 {
        let memory = memory::peak()
            .map(|bytes| format!(", {:.1} MiB of memory", mebibytes(bytes)))
            .unwrap_or_default();
        let scratch = match memory::spilled_bytes() {
            0 => String::new(),
            bytes => format!(
                " (with what was cached of {:.1} MiB of scratch file)",
                mebibytes(bytes)
            ),
        };
        let (read, written) = (mebibytes(cost.bytes_read), mebibytes(cost.bytes_written));
        console.note(&format!(
            "{:.3} s{memory}{scratch}; read {read:.1} MiB in {} requests, wrote {written:.1} MiB; passes: {}, sweeps: {}",
            cost.seconds, cost.read_requests, cost.passes, cost.sweeps
        ));
    }
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

//! `cargo xtask test`: Cargo's tests on the host, then every test that needs a guest.
//!
//! Those are of two kinds. The *cases* of `qemu-tests` run wholly inside one. A *scenario* is
//! conducted from here, because it cuts the power, reads QEMU's trace or needs the host's files.

mod cases;
mod crash;
mod errors;
mod ext4;
pub(crate) mod fixtures;
mod harness;
pub(crate) mod power;
mod repair;
pub(crate) mod report;
pub(crate) mod soak;
mod source_tree;
mod sweep;
mod used_disk;

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use self::report::{Report, Skipped};
use crate::build::kernel::{Choice, Flavour};
use crate::build::packages;
use crate::cache::Cache;
use crate::checkout::Checkout;
use crate::process::processors;
use crate::vm::{Machine, TOOLS};

/// The guest's side of the tests.
pub(crate) const GUEST_PROGRAM: &str = "qemu-tests";

/// Each guest takes 2 GiB of memory.
const MAX_GUESTS: usize = 4;

#[derive(clap::Args, Clone)]
pub(crate) struct Options {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
    /// Skip the tests on the host
    #[arg(long)]
    guest: bool,
    /// Name the guest tests instead of running anything
    #[arg(long)]
    list: bool,
    /// Choose other random operations, and other moments for the power cuts
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Do this many times as much of whatever a test repeats
    #[arg(long, default_value_t = 1)]
    scale: u64,
    /// Unpack the whole Linux tree in the source-tree test, instead of a slice
    #[arg(long)]
    whole_tree: bool,
    #[command(flatten)]
    kernel: Choice,
}

impl Options {
    /// How long a guest may take over work that grows with the scale.
    fn time_limit(&self) -> Duration {
        Duration::from_secs(900 + 120 * self.scale)
    }
}

/// A scenario returns a line on what it saw, which may be empty.
type Scenario = (&'static str, fn(&Machine, &Options) -> Result<String>);

/// The long ones are first, so that no guest is left working alone at the end.
const SCENARIOS: &[&[Scenario]] = &[
    power::SCENARIOS,
    crash::SCENARIOS,
    source_tree::SCENARIOS,
    repair::SCENARIOS,
    ext4::SCENARIOS,
    sweep::SCENARIOS,
    errors::SCENARIOS,
    fixtures::SCENARIOS,
];

/// What one worker takes on at a time.
enum Task {
    Scenario(Scenario),
    Cases(Vec<String>),
}

pub(crate) fn run(checkout: &Checkout, options: &Options) -> Result<()> {
    let started = Instant::now();
    if options.list {
        for task in plan(checkout, options)? {
            match task {
                Task::Scenario((name, _)) => println!("{name}"),
                Task::Cases(names) => names.iter().for_each(|name| println!("{name}")),
            }
        }
        return Ok(());
    }

    // The host's tests use e2fsprogs too.
    packages::ensure_installed(&Cache::open()?)?;
    let host_passed = options.guest || run_on_host(checkout, options)?;
    let tasks = plan(checkout, options)?;
    ensure!(
        !tasks.is_empty() || !options.guest,
        "no guest test has such a name; try --list"
    );
    let tasks: Vec<_> = tasks.into_iter().map(|task| (task, options)).collect();
    let guest_passed = tasks.is_empty() || run_in_guests(checkout, options.kernel, tasks)?;
    eprintln!("xtask: that took {} s", started.elapsed().as_secs());
    ensure!(host_passed, "tests failed on the host");
    ensure!(
        guest_passed,
        "tests failed in the guest (seed {})",
        options.seed
    );
    Ok(())
}

/// A machine whose guests have the tests as well as the product.
pub(crate) fn prepare_machine(checkout: &Checkout, flavour: Flavour) -> Result<Machine> {
    Machine::prepare(checkout, flavour, &programs())
}

/// The verdict on a test that needs a kernel `option` that the machine lacks. The debug kernels are
/// built for the tests, so there that is a failure.
fn lacking(machine: &Machine, option: &str) -> anyhow::Error {
    let reason = format!("this kernel lacks {option}");
    match machine.flavour() {
        Flavour::Debug | Flavour::StockDebug => anyhow::anyhow!(reason),
        Flavour::Lean | Flavour::Stock => Skipped(reason).into(),
    }
}

/// Ends a scenario unless the kernel has `option`.
fn require(machine: &Machine, option: &str) -> Result<()> {
    let config = std::fs::read_to_string(machine.kernel().config())?;
    ensure!(
        config.contains(&format!("\n{option}=")),
        lacking(machine, option)
    );
    Ok(())
}

fn programs() -> Vec<&'static str> {
    [TOOLS.as_slice(), &[GUEST_PROGRAM]].concat()
}

fn run_on_host(checkout: &Checkout, options: &Options) -> Result<bool> {
    let mut cargo = checkout.cargo();
    cargo
        .args(["test", "--workspace", "--no-fail-fast", "--quiet"])
        .arg("--")
        .args(&options.filters);
    Ok(cargo.status()?.success())
}

fn plan(checkout: &Checkout, options: &Options) -> Result<Vec<Task>> {
    checkout.build_programs(&programs())?;
    let wanted = |name: &str| {
        options.filters.is_empty() || options.filters.iter().any(|part| name.contains(part))
    };
    let scenarios = |list: &'static [Scenario]| {
        list.iter()
            .filter(|(name, _)| wanted(name))
            .copied()
            .map(Task::Scenario)
    };
    let mut tasks: Vec<_> = SCENARIOS.iter().flat_map(|list| scenarios(list)).collect();
    tasks.extend(
        cases::batches(checkout, wanted)?
            .into_iter()
            .map(Task::Cases),
    );
    tasks.extend(scenarios(harness::SCENARIOS));
    Ok(tasks)
}

fn run_in_guests(
    checkout: &Checkout,
    kernel: Choice,
    tasks: Vec<(Task, &Options)>,
) -> Result<bool> {
    let machine = prepare_machine(checkout, kernel.flavour())?;
    let report = Report::default();
    let queue = Mutex::new(tasks.into_iter());
    let next_task = || queue.lock().ok()?.next();
    std::thread::scope(|scope| {
        for _ in 0..processors().min(MAX_GUESTS) {
            scope.spawn(|| {
                while let Some((task, options)) = next_task() {
                    match task {
                        Task::Scenario((name, body)) => {
                            let started = Instant::now();
                            let result = body(&machine, options);
                            report.record(name, started.elapsed(), result);
                        }
                        Task::Cases(names) => cases::run(&machine, options, &names, &report),
                    }
                }
            });
        }
    });
    Ok(report.conclude())
}

//! Damages sample volumes by seed, repairs them, and holds the result to ffsck's promises.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ffsck::{Error, Mode, Options, Report, Scan, Verdict};
use rext3_format::InodeNr;

use crate::damage::{self, Kind};
use crate::patient::Patient;
use crate::programs::e2fsck_objection_to;
use crate::reader::{Facts, inventory};
use crate::sample::Format;

/// A case takes milliseconds, so one that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Case {
    pub format: Format,
    pub patient: Patient,
    pub description: String,
    damaged: Vec<Range<u64>>,
}

impl Case {
    /// One with block maps. Half are rext3.
    pub fn new(seed: u64) -> Self {
        let formats = [Format::Rext3, Format::Ext3, Format::Rext3, Format::Ext2];
        Self::on(formats[seed as usize % 4], seed)
    }

    /// One with extents and inline data. Half are rext3.
    pub fn with_extents(seed: u64) -> Self {
        Self::on(Format::EXTENT[seed as usize % 2], seed)
    }

    /// Half have one piece of damage, and the rest up to six.
    fn on(format: Format, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut case = Self {
            format,
            patient: format.patient(),
            description: format!("seed {seed}, {format:?}"),
            damaged: Vec::new(),
        };
        for _ in 0..if random.bool() {
            1
        } else {
            random.usize(2..=6)
        } {
            let kind = random
                .choice(
                    Kind::ALL
                        .into_iter()
                        .chain([Kind::WrongField; 3])
                        .collect::<Vec<_>>(),
                )
                .unwrap();
            let (description, bytes) =
                damage::inflict(format, &mut case.patient, kind, &mut random);
            case.description += &format!("\n  {description}");
            case.damaged.push(bytes);
        }
        case
    }

    /// Repairs the volume. If damage has made the superblock claim features or a size that ffsck
    /// must not overrule, it names a backup, as the user would.
    pub fn repair(&self) -> Result<(Report, Options)> {
        let (disk, mut options) = (&self.patient.disk, Options::forced(Mode::Yes));
        let is_superblock_damaged = self.damaged.iter().any(|bytes| bytes.start < 2048);
        match ffsck::run(disk, &options, &mut ()) {
            Err(Error::Unsupported(_) | Error::DeviceTooSmall { .. } | Error::ExternalJournal)
                if is_superblock_damaged =>
            {
                ensure!(!disk.was_written(), "a refusal changed the volume");
                options.superblock = self
                    .patient
                    .geometry
                    .backup_superblocks()
                    .next()
                    .map(|block| block.0);
                Ok((ffsck::run(disk, &options, &mut ())?, options))
            }
            result => Ok((result?, options)),
        }
    }

    /// Returns the repair's report, and whether it took a backup named by hand.
    pub fn run(&self, asks_e2fsck: bool) -> Result<(Report, bool)> {
        let (disk, damaged) = (&self.patient.disk, self.patient.disk.clone());
        let (report, mut options) = self.repair()?;
        let mut judge = || {
            ensure!(report.verdict != Verdict::Damaged, "faults were left");
            let second = crate::check(disk)?;
            ensure!(
                second.findings.is_empty(),
                "the second run is not clean:\n{}",
                crate::transcript(&second)
            );

            (options.mode, options.scan) = (Mode::DryRun, Scan::Tree);
            let tree = ffsck::run(&damaged, &options, &mut ())?;
            ensure!(!damaged.was_written(), "a dry run wrote to the volume");
            let lines = |report: &Report| {
                report
                    .findings
                    .iter()
                    .map(|record| (record.to_string(), record.repair.clone()))
                    .collect::<Vec<_>>()
            };
            ensure!(
                lines(&tree) == lines(&report),
                "--scan tree disagrees:\n{}",
                crate::transcript(&tree)
            );

            self.ensure_bystanders_unchanged()?;
            match (asks_e2fsck && !self.patient.geometry.has_tags())
                .then(|| e2fsck_objection_to(disk))
                .flatten()
            {
                Some(objection) => bail!("e2fsck objects:\n{objection}"),
                None => Ok(()),
            }
        };
        judge().with_context(|| crate::transcript(&report))?;
        Ok((report, options.superblock.is_some()))
    }

    /// A file that the damage did not touch must be as it was, and where it was unless a directory
    /// above it was touched.
    fn ensure_bystanders_unchanged(&self) -> Result<()> {
        let (before, after) = (&self.patient.files, inventory(&self.patient.disk));
        let by_inode: HashMap<InodeNr, &Facts> =
            after.values().map(|facts| (facts.inode, facts)).collect();
        let mut verdicts = HashMap::new();
        let mut is_touched = |inode: InodeNr| {
            *verdicts.entry(inode).or_insert_with(|| {
                let footprint = self.patient.before().footprint(inode);
                footprint.iter().any(|own| {
                    self.damaged
                        .iter()
                        .any(|hit| own.start < hit.end && hit.start < own.end)
                })
            })
        };
        for (path, facts) in before.iter() {
            if is_touched(facts.inode) {
                continue;
            }
            let mut ancestors = path
                .iter()
                .enumerate()
                .filter(|(_, byte)| **byte == b'/')
                .map(|(end, _)| &path[..end.max(1)]);
            let may_have_moved = ancestors.any(|ancestor| is_touched(before[ancestor].inode));
            let now = if may_have_moved {
                by_inode.get(&facts.inode).copied()
            } else {
                after.get(path)
            };
            ensure!(
                now == Some(facts),
                "{} was not damaged, but went from {facts:?} to {now:?}",
                path.escape_ascii()
            );
        }
        Ok(())
    }
}

/// What a campaign saw.
#[derive(Debug, Default)]
pub struct Tally {
    pub failures: Vec<String>,
    /// Cases whose damage changed nothing that matters.
    pub harmless: u64,
    pub repaired: u64,
    /// Those among the repaired that ffsck refused until it was given a backup superblock.
    pub needed_backup: u64,
    pub most_passes: u32,
    pub kinds: BTreeMap<&'static str, u64>,
}

/// Runs what `make` makes of `seeds`. With `asks_e2fsck`, it must accept each plain result too.
pub fn run(make: fn(u64) -> Case, seeds: Range<u64>, asks_e2fsck: bool) -> Tally {
    judge_each(seeds, move |seed| {
        let case = make(seed);
        (
            case.description.clone(),
            Box::new(move || case.run(asks_e2fsck)),
        )
    })
}

/// Runs a case. It returns the repair's report, and whether that took a backup named by hand.
pub(crate) type Trial = Box<dyn FnOnce() -> Result<(Report, bool)>>;

/// Runs what `case` makes of each of `seeds`, which is a description and a trial.
pub(crate) fn judge_each(
    seeds: Range<u64>,
    case: impl Fn(u64) -> (String, Trial) + Send + 'static,
) -> Tally {
    let (sender, results) = mpsc::channel();
    let own_seeds = seeds.clone();
    // On a thread of its own, so that a hang can be reported.
    std::thread::spawn(move || {
        for (description, trial) in own_seeds.map(case) {
            let result =
                catch_unwind(AssertUnwindSafe(trial)).unwrap_or_else(|_| Err(anyhow!("a panic")));
            let _ = sender.send(result.map_err(|error| format!("{description}\n{error:#}")));
        }
    });
    let mut tally = Tally::default();
    for seed in seeds {
        match results.recv_timeout(PATIENCE) {
            Ok(Ok((report, needed_backup))) => {
                *if report.findings.is_empty() {
                    &mut tally.harmless
                } else {
                    &mut tally.repaired
                } += 1;
                tally.needed_backup += u64::from(needed_backup);
                tally.most_passes = tally.most_passes.max(report.statistics.passes);
                report
                    .findings
                    .iter()
                    .for_each(|record| *tally.kinds.entry(record.kind).or_default() += 1);
            }
            Ok(Err(failure)) => tally.failures.push(failure),
            Err(_) => {
                tally.failures.push(format!("seed {seed} hangs"));
                break;
            }
        }
    }
    tally
}

//! Damages blocks of ext4's metadata by seed, and holds the repair to ffsck's promises.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use ffsck::{Mode, Options, Report, Scan, Verdict};

use super::Kind;
use crate::campaign::{Tally, judge_each};
use crate::disk::Disk;
use crate::listing::Listing;
use crate::programs::{e2fsck_objection_to, run_on};
use crate::transcript;

pub struct Case {
    pub kind: Kind,
    pub disk: Disk,
    pub description: String,
}

impl Case {
    /// Half have one piece of damage, and the rest up to six.
    pub fn new(seed: u64) -> Self {
        let (kind, mut random) = (
            Kind::ALL[seed as usize % Kind::ALL.len()],
            Rng::with_seed(seed),
        );
        let mut case = Self {
            kind,
            disk: kind.sample().disk.clone(),
            description: format!("seed {seed}, {kind:?}"),
        };
        for _ in 0..if random.bool() {
            1
        } else {
            random.usize(2..=6)
        } {
            case.inflict(&mut random);
        }
        case
    }

    fn inflict(&mut self, random: &mut Rng) {
        let sample = self.kind.sample();
        let mut pick = || sample.metadata[random.usize(..sample.metadata.len())];
        let (block, other) = (pick(), pick());
        let read = |block: u64| {
            self.disk
                .peek(block * sample.block_size, sample.block_size as usize)
        };
        let mut bytes = read(block);
        let used: Vec<usize> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let at = random.choice(used).unwrap_or(0) & !3;
        let what = match random.u8(..8) {
            0..=2 => {
                let bit = random.usize(..32);
                bytes[at + bit / 8] ^= 1 << (bit % 8);
                format!("bit {bit} of the word at {at:#x} flipped")
            }
            3 => {
                random.fill(&mut bytes[at..][..4]);
                format!("the word at {at:#x} random")
            }
            4 => {
                bytes.fill(0);
                "zeroed".into()
            }
            5 => {
                random.fill(&mut bytes);
                "random".into()
            }
            6 => {
                bytes[at & !511..][..512].fill(0);
                format!("sector {} zeroed", at / 512)
            }
            _ => {
                bytes = read(other);
                format!("overwritten with block {other}")
            }
        };
        self.disk.poke(block * sample.block_size, &bytes);
        self.description += &format!("\n  block {block}: {what}");
    }

    /// Repairs a copy of the volume, and judges the result.
    pub fn run(&self) -> Result<(Report, Disk)> {
        let repaired = self.disk.clone();
        let report = crate::repair(&repaired)?;
        self.judge(&report, &repaired)
            .with_context(|| transcript(&report))?;
        Ok((report, repaired))
    }

    fn judge(&self, report: &Report, repaired: &Disk) -> Result<()> {
        ensure!(report.verdict != Verdict::Damaged, "faults were left");
        let second = crate::check(repaired)?;
        ensure!(
            second.findings.is_empty(),
            "the second run is not clean:\n{}",
            transcript(&second)
        );
        let mut options = Options::forced(Mode::DryRun);
        options.scan = Scan::Tree;
        let tree = ffsck::run(&self.disk, &options, &mut ())?;
        ensure!(!self.disk.was_written(), "a dry run wrote to the volume");
        let lines = |report: &Report| {
            report
                .findings
                .iter()
                .map(ToString::to_string)
                .collect::<Vec<_>>()
        };
        ensure!(
            lines(&tree) == lines(report),
            "--scan tree disagrees:\n{}",
            transcript(&tree)
        );
        if let Some(objection) = e2fsck_objection_to(repaired) {
            bail!("e2fsck objects:\n{objection}");
        }

        let (sound, ours) = (&self.kind.sample().files, Listing::of(repaired));
        if sound.lost_by_path(&ours).next().is_none() {
            return Ok(());
        }
        let theirs = Listing::of(&run_on("e2fsck", &["-fy"], &self.disk).1);
        let losses = |after: &Listing| {
            (
                sound.lost_by_contents(after).count(),
                sound.lost_by_path(after).count(),
            )
        };
        let only_theirs: Vec<_> = sound
            .lost_by_path(&ours)
            .filter(|item| theirs.get(item) == sound.get(item))
            .take(3)
            .collect();
        ensure!(
            losses(&ours) <= losses(&theirs),
            "by contents and by path, ffsck loses {:?} and e2fsck {:?}: {only_theirs:?}",
            losses(&ours),
            losses(&theirs)
        );
        Ok(())
    }
}

pub fn run(seeds: Range<u64>) -> Tally {
    judge_each(seeds, |seed| {
        let case = Case::new(seed);
        (
            case.description.clone(),
            Box::new(move || Ok((case.run()?.0, false))),
        )
    })
}

/// Writes `count` volumes as `N.img`, each with its number of names in `N.count`.
pub fn write_repaired(folder: &std::path::Path, first: u64, count: usize) -> Result<()> {
    let cases = (first..).map(|seed| (seed, Case::new(seed)));
    let repaired = cases.filter(|(_, case)| {
        crate::repair(&case.disk).is_ok_and(|report| report.findings.len() >= 4)
    });
    for (seed, case) in repaired.take(count) {
        let names = crate::listing::Volume::open(&case.disk)
            .context("no volume is left")?
            .paths()
            .len();
        case.disk.save(&folder.join(format!("{seed}.img")));
        std::fs::write(folder.join(format!("{seed}.count")), names.to_string())?;
    }
    Ok(())
}

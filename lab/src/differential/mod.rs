//! The differential campaign: one wrong field at a time, with ffsck judged beside e2fsck.
//!
//! A [`base`] is a sound volume on a clean or reused device. A [`case`] damages one of its
//! [`fields`]. The [`judge`] runs ffsck on that in memory and asks [`e2fsck`] for its view, and the
//! [`tally`] counts whatever faults the table of [`exceptions`] does not excuse.

pub mod base;
pub mod case;
pub mod command;
pub mod e2fsck;
pub mod exceptions;
pub mod fields;
pub mod judge;
pub mod selection;
pub mod tally;
pub mod tree;

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ffsck::Verdict;

use self::base::{Base, Format, Recipe};
use self::case::Case;
use self::e2fsck::E2fsck;
use self::judge::{Checker, Fault, Judge, Trial};
use self::selection::{Coverage, Pattern};
use self::tally::Tally;

/// A case takes milliseconds, so one that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(120);

/// Hears the name of each case, what was seen unless it panicked, and its unexcused faults.
pub type Listener = fn(&str, Option<&Trial>, &[(Fault, String)]);

pub struct Campaign {
    pub pattern: Pattern,
    pub coverage: Coverage,
    /// A folder for e2fsck's answers. It may be deleted at any time between runs.
    pub cache: PathBuf,
    pub checker: Checker,
    pub listener: Listener,
}

impl Campaign {
    pub fn run(self) -> Result<Tally> {
        // Each pass of ffsck asks for huge pages, and clearing one takes longer than the pass.
        let _ = rustix::thread::disable_transparent_huge_pages(true);
        // On a thread of its own, so that a hang can be reported.
        let (sender, started) = mpsc::channel();
        let worker = std::thread::spawn(move || {
            let mut tally = Tally::default();
            self.each_base(|base, cases| {
                self.try_base(base, cases, &mut tally, |name| _ = sender.send(name))
            })?;
            ensure!(tally.cases > 0, "no case has such a name; try --list");
            Ok(tally)
        });
        let mut latest = String::from("making the first base");
        loop {
            match started.recv_timeout(PATIENCE) {
                Ok(name) => latest = name,
                Err(RecvTimeoutError::Timeout) => bail!("{latest} hangs"),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        worker.join().ok().context("the campaign itself panicked")?
    }

    /// Makes each base that is selected, and hands it to `visit` with its selected cases.
    pub fn each_base(&self, mut visit: impl FnMut(&Base, &[Case]) -> Result<()>) -> Result<()> {
        fs::create_dir_all(&self.cache)?;
        for mut family in Recipe::families() {
            family.retain(|recipe| self.pattern.matches(&recipe.name()));
            for recipe in &family {
                let name = recipe.name();
                let base = Base::build(*recipe, &self.cache).context(name.clone())?;
                let mut cases = Case::all(&base)?;
                cases.retain(|case| self.pattern.matches(&format!("{name}/{case}")));
                let cases = self.coverage.choose(cases, recipe, &family);
                visit(&base, &cases).context(name)?;
            }
        }
        Ok(())
    }

    fn try_base(
        &self,
        base: &Base,
        cases: &[Case],
        tally: &mut Tally,
        announce: impl Fn(String),
    ) -> Result<()> {
        let mut judge = Judge {
            base,
            e2fsck: match base.recipe.shape.format {
                Format::Rext3 => None,
                Format::Ext3 | Format::Ext4 => Some(E2fsck::new(base, &self.cache)?),
            },
            checker: self.checker,
        };
        ensure_sound(&mut judge)?;
        for case in cases {
            let Some(damaged) = case.damage(base) else {
                continue;
            };
            let name = format!("{}/{case}", base.recipe.name());
            announce(name.clone());
            if let Ok(trial) = catch_unwind(AssertUnwindSafe(|| judge.try_case(*case, &damaged))) {
                let trial = trial.context(name.clone())?;
                (self.listener)(&name, Some(&trial), &tally.add(&base.recipe, &trial));
            } else {
                let faults = [(Fault::Panics, "the message is on standard error".into())];
                tally.add_faults(&base.recipe, case, &faults);
                (self.listener)(&name, None, &faults);
            }
        }
        tally.bases += 1;
        tally.e2fsck_runs += judge.e2fsck.map_or(0, |e2fsck| e2fsck.runs);
        Ok(())
    }
}

/// Both checkers must accept a base before it is damaged.
fn ensure_sound(judge: &mut Judge) -> Result<()> {
    let disk = &judge.base.snapshot.disk;
    if let Some(e2fsck) = &mut judge.e2fsck {
        let objection = e2fsck.check(disk)?;
        ensure!(objection.is_empty(), "e2fsck objects: {objection:?}");
    }
    let report = crate::check(&disk.clone())?;
    ensure!(
        report.verdict == Verdict::Clean,
        "ffsck objects to the undamaged volume:\n{}",
        crate::transcript(&report)
    );
    Ok(())
}

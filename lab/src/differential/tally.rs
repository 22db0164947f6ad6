//! What a run saw, with its failures grouped by fault and field.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};

use ffsck::Verdict;

use super::base::{Format, Recipe};
use super::case::Case;
use super::exceptions::{self, EXCEPTIONS};
use super::judge::{Fault, Trial};

/// Cases that fail alike.
#[derive(Debug, Default)]
struct Group {
    count: u64,
    bases: BTreeSet<String>,
    /// The name of the first, and its particulars.
    example: String,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub bases: u64,
    pub cases: u64,
    pub repaired: u64,
    /// Cases with a fault that no exception excuses.
    pub failed: u64,
    pub e2fsck_runs: u64,
    /// By fault, kind of volume and field.
    groups: BTreeMap<(Fault, &'static str, &'static str), Group>,
    excused: BTreeMap<&'static str, u64>,
}

impl Tally {
    /// Counts a trial, and returns the faults in it that no exception excuses.
    pub fn add(&mut self, recipe: &Recipe, trial: &Trial) -> Vec<(Fault, String)> {
        let verdict = trial.result.as_ref().map(|report| report.verdict);
        self.repaired += u64::from(matches!(verdict, Ok(Verdict::Repaired)));
        let (mut faults, mut excuses) = (trial.faults.clone(), BTreeSet::new());
        faults.retain(|(fault, _)| {
            let exception = exceptions::find(trial, *fault);
            excuses.extend(exception.map(|exception| exception.name));
            exception.is_none()
        });
        for name in excuses {
            *self.excused.entry(name).or_default() += 1;
        }
        self.add_faults(recipe, &trial.case, &faults);
        faults
    }

    pub fn add_faults(&mut self, recipe: &Recipe, case: &Case, faults: &[(Fault, String)]) {
        self.cases += 1;
        self.failed += u64::from(!faults.is_empty());
        let kind = match (recipe.shape.format, case.has_right_checksum) {
            (Format::Rext3, true) => "rext3+csum",
            (format, _) => format.name(),
        };
        let field = match case.field.is_direct_pointer() {
            true => "i_block0-11",
            false => case.field.name,
        };
        // One cause often breaks several promises, so a case is listed only under the worst.
        if let Some((fault, detail)) = faults.iter().min() {
            let group = self.groups.entry((*fault, kind, field)).or_default();
            if group.count == 0 {
                group.example = format!("{}/{case}: {detail:.100}", recipe.name());
            }
            group.count += 1;
            group.bases.insert(recipe.name());
        }
    }

    /// The worst fault of each case that failed.
    pub fn faults(&self) -> BTreeSet<Fault> {
        self.groups.keys().map(|(fault, ..)| *fault).collect()
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut heading = None;
        for ((fault, _, field), group) in &self.groups {
            if heading.replace(fault) != Some(fault) {
                writeln!(f, "\nFAILED: {}", fault.name())?;
                writeln!(f, "  cases bases {:24} the first case", "field")?;
            }
            let (count, bases) = (group.count, group.bases.len());
            writeln!(f, "{count:>7} {bases:>5} {field:24} {}", group.example)?;
        }
        writeln!(f, "\nExceptions")?;
        for exception in EXCEPTIONS {
            let count = self.excused.get(exception.name).unwrap_or(&0);
            writeln!(f, "{count:>7} {}: {}", exception.name, exception.reason)?;
        }
        write!(
            f,
            "\n{} cases on {} bases: {} repaired, {} failed; e2fsck was run {} times",
            self.cases, self.bases, self.repaired, self.failed, self.e2fsck_runs
        )
    }
}

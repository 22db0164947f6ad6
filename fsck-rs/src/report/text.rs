//! A run as lines of text. A flood of one kind of finding is cut short and counted.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use rext3_device::Escaped;

use super::{Loss, Outcome, Record, Report, Verdict};

/// How many findings of a kind, and how many lost files, are shown unless all are asked for.
const SHOWN: usize = 10;
const SHOWN_LOSSES: usize = 100;

fn subject(path: Option<&[u8]>, inode: Option<u32>) -> Option<String> {
    Some(match (path, inode?) {
        (Some(path), inode) => format!("{} (inode {inode})", Escaped(path)),
        (None, 1) => "the bad-block list".into(),
        (None, 8) => "the journal".into(),
        (None, inode) => format!("inode {inode}"),
    })
}

/// The fault, with the file that it is about.
impl Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match subject(self.path.as_deref(), self.inode) {
            Some(subject) => write!(f, "{subject}: {}", self.problem),
            None => f.write_str(&self.problem),
        }
    }
}

impl Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gone => "gone",
            Self::Partial => "partial: its first 12 blocks, exact size, owner and times are lost",
            Self::Contents => "contents may be missing or wrong",
            Self::Entries => "entries may be missing",
            Self::Metadata => "owner, permissions and times may be wrong",
            Self::Attributes => "extended attributes may be missing",
            Self::Name => "whole, but its name is lost",
        })
    }
}

/// Turns findings and the report into what the command prints.
#[derive(Debug)]
pub struct Transcript {
    shows_all: bool,
    counts: BTreeMap<&'static str, usize>,
}

impl Transcript {
    /// With `shows_all`, nothing is cut short.
    pub fn new(shows_all: bool) -> Self {
        Self {
            shows_all,
            counts: BTreeMap::new(),
        }
    }

    /// The lines for `record`, unless there have been enough of its kind.
    pub fn finding(&mut self, record: &Record) -> Option<String> {
        let count = self.counts.entry(record.kind).or_default();
        *count += 1;
        let fate = match record.outcome {
            Outcome::Planned | Outcome::Repaired => "repair",
            Outcome::Declined => "left, for want of consent to",
            Outcome::Held => "left, until the faults above are repaired",
            Outcome::NoRoom => "left, as there is no room to",
            Outcome::Failed => "left, as this did not help",
        };
        (self.shows_all || *count <= SHOWN)
            .then(|| format!("{record}\n    {fate}: {}\n", record.repair))
    }

    /// The lines that end a run on the device called `name`.
    pub fn summary(&self, name: &str, report: &Report) -> String {
        let mut lines = Vec::new();
        for (kind, count) in self
            .counts
            .iter()
            .filter(|(_, count)| !self.shows_all && **count > SHOWN)
        {
            lines.push(format!(
                "... and {} more of the kind {kind} (-v shows all)",
                count - SHOWN
            ));
        }
        let count = |outcome| {
            report
                .findings
                .iter()
                .filter(|record| record.outcome == outcome)
                .count()
        };
        let (found, repaired, planned) = (
            report.findings.len(),
            count(Outcome::Repaired),
            count(Outcome::Planned),
        );
        let verdict = match report.verdict {
            Verdict::Skipped => "marked clean, not checked".to_string(),
            Verdict::Clean => "clean".into(),
            Verdict::Repaired => format!("REPAIRED (findings: {found})"),
            Verdict::Damaged if planned > 0 => {
                format!("DAMAGED (findings: {found}; no repair was written)")
            }
            Verdict::Damaged => format!("STILL DAMAGED (findings: {found}, repaired: {repaired})"),
        };
        let totals = &report.statistics;
        lines.push(match totals.blocks_64 {
            0 => format!("{name}: {verdict}"),
            blocks => format!(
                "{name}: {verdict}, {}/{} files, {}/{blocks} blocks",
                totals.used_inodes, totals.inodes, totals.used_blocks_64
            ),
        });
        if count(Outcome::Declined) > 0 {
            lines.push(format!("{name}: run ffsck without -p to be asked about what is left, or with -y to repair it all"));
        }
        if count(Outcome::NoRoom) > 0 {
            lines.push(format!("{name}: the volume is full; enlarge it, or for shared blocks use --shared delete, and run ffsck again"));
        }
        if !report.losses.is_empty() {
            lines.push("Files that may have lost data:".into());
        }
        let shown = if self.shows_all {
            report.losses.len()
        } else {
            report.losses.len().min(SHOWN_LOSSES)
        };
        for file in &report.losses[..shown] {
            lines.push(format!(
                "    {}: {}",
                subject(file.path.as_deref(), Some(file.inode)).unwrap_or_default(),
                file.loss
            ));
        }
        if shown < report.losses.len() {
            let mut rest: BTreeMap<Loss, usize> = BTreeMap::new();
            report.losses[shown..]
                .iter()
                .for_each(|file| *rest.entry(file.loss).or_default() += 1);
            lines.extend(
                rest.into_iter()
                    .map(|(loss, count)| format!("    ... and {count} more: {loss}")),
            );
        }
        lines.join("\n") + "\n"
    }
}

//! Policy: which findings are repaired, and the record that is kept of each.

use rext3_device::Escaped;
use rext3_format::InodeNr;

use super::Session;
use crate::diagnose::Paths;
use crate::finding::{Finding, Preen};
use crate::report::{Loss, LostFile};
use crate::{Answer, Error, Mode, Outcome, Record};

/// What became of a finding in earlier rounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum History {
    /// Its repair has been made this many times. A few take more than one round.
    Repaired(u8),
    /// It waits for another, which may yet be repaired.
    Held,
    Left,
}

fn reserved_name(inode: InodeNr) -> Option<&'static str> {
    Some(match inode {
        InodeNr::NONE => "the volume's own metadata",
        InodeNr::BAD_BLOCKS => "the bad-block list",
        InodeNr::RESIZE => "the resize inode",
        InodeNr::JOURNAL => "the journal",
        _ => return None,
    })
}

impl Session<'_> {
    pub(super) fn describe(&self, finding: &Finding, paths: &Paths) -> Record {
        let name = |inode| match (paths.of(inode), reserved_name(inode)) {
            (Some(path), _) => Escaped(&path).to_string(),
            (_, Some(name)) => name.into(),
            _ => format!("inode {inode}"),
        };
        let (problem, repair) = finding.wording(self.options.sharing, &name);
        let (inode, path) = match finding.entry() {
            Some(entry) => (
                Some(entry.inode),
                Some(paths.of_entry(entry.directory, &entry.name)),
            ),
            None => (
                finding.subject(),
                finding.subject().and_then(|inode| paths.of(inode)),
            ),
        };
        Record {
            kind: finding.kind(),
            inode: inode.map(|inode| inode.0),
            path,
            problem,
            repair,
            needs_consent: finding.policy().preen == Preen::No,
            outcome: Outcome::Planned,
        }
    }

    pub(super) fn consent(&mut self, record: &Record) -> Result<bool, Error> {
        let answer = match self.mode {
            Mode::Preen if record.needs_consent => Answer::No,
            Mode::Ask if !self.is_quiet => self.observer.ask(record),
            _ => Answer::Yes,
        };
        if self
            .options
            .cancel
            .load(std::sync::atomic::Ordering::Relaxed)
        {
            return Err(Error::Cancelled);
        }
        if answer == Answer::All {
            self.mode = Mode::Yes;
        }
        Ok(answer != Answer::No)
    }

    /// Notes what became of `finding`, and reports it unless that is no news.
    pub(super) fn record(&mut self, finding: &Finding, mut record: Record, outcome: Outcome) {
        let before = self.history.get(finding).copied();
        let now = match (outcome, before) {
            (Outcome::Planned, Some(History::Repaired(times))) => {
                History::Repaired(times.saturating_add(1))
            }
            (Outcome::Planned, _) => History::Repaired(1),
            (Outcome::Held, _) => History::Held,
            _ => History::Left,
        };
        self.history.insert(finding.clone(), now);
        let is_repeat = matches!(
            (before, now),
            (Some(History::Repaired(_)), History::Repaired(_))
        );
        if self.is_quiet || before == Some(now) || is_repeat {
            return;
        }
        record.outcome = outcome;
        if let Some(loss) = finding.policy().loss {
            self.note_loss(&record, loss);
        }
        self.observer.record(&record);
        self.report.findings.push(record);
    }

    pub(super) fn note_loss(&mut self, record: &Record, loss: Loss) {
        let is_a_file = |inode: &u32| {
            loss == Loss::Gone || *inode == InodeNr::ROOT.0 || *inode >= InodeNr::FIRST_ORDINARY.0
        };
        if let Some(inode) = record.inode.filter(is_a_file) {
            self.report.losses.push(LostFile {
                inode,
                path: record.path.clone(),
                loss,
            });
        }
    }
}

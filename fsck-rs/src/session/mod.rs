//! One run, from the first read to the commit: findings, policy, overlay, check again.
//!
//! A dry run is the same run over one more overlay, which takes the journal's replay in place of
//! the device, and without the commit.

mod bad_writes;
mod chores;
mod decide;
mod finish;
mod mmp;
mod replay;
mod rounds;
mod start;

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::Instant;

use rext3_device::BlockIo;
use rext3_device::journal::{Journal, Replay};

use rext3_format::InodeNr;

use self::bad_writes::BadWrites;
use self::decide::History;
use crate::bitset::BitSet;
use crate::disk::{Media, Overlay};
use crate::finding::Finding;
use crate::prepare::superblock::Choice;
use crate::repair::Chore;
use crate::{Error, Mode, Observer, Options, Report};

/// Why an attempt ended before its verdict.
enum Stop {
    /// What it had read is out of date, so its overlay is dropped.
    StartAgain,
    /// A repair without which nothing can be checked was refused.
    Refused,
    /// Only the replay was asked for.
    Replayed,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What is done with the orphan list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Orphans {
    /// Its deletions and truncations are finished.
    Release,
    /// They have been, in this attempt's overlay. That stands only if the volume is then clean.
    Released,
    /// The volume is damaged, so the list is undone and the check judges its inodes.
    Distrust,
}

struct Session<'a> {
    options: &'a Options,
    observer: &'a mut dyn Observer,
    /// [`Options::mode`], until the user says yes to all.
    mode: Mode,
    report: Report,
    history: HashMap<Finding, History>,
    /// Whether repairs are mere upkeep, to be made without a record.
    is_quiet: bool,
    /// Whether the volume must be checked even if it is marked clean.
    must_check: bool,
    /// Whether an anchored log has been dealt with.
    has_resumed: bool,
    has_replayed: bool,
    /// The records of the fast commits that followed the journal's last transaction.
    fast_commits: Vec<u8>,
    /// The orphans of a sound volume, which wait for those.
    truncations: Vec<InodeNr>,
    mmp_release: Option<mmp::Release>,
    /// The device of the journal, if the caller has given one.
    journal_device: Option<&'a dyn BlockIo>,
    /// An external journal that has been replayed, and is emptied once the volume no longer needs it.
    replayed_journal: Option<(Journal, Replay)>,
    /// The changes that were asked for, and have not been made yet. The next is last.
    chores: Vec<Chore>,
    /// Whether the last change left the counts and the bitmaps to be worked out.
    owes_counts: bool,
    orphans: Orphans,
    bad_writes: BadWrites,
    /// Whether a sweep found the journal not to be empty after all.
    must_replay: bool,
    has_doubted_superblock: bool,
    /// A superblock that has been found to fit the volume better than the primary.
    better_superblock: Option<Choice>,
    /// Every block that the device, or any state of the overlay, has had a use for.
    ever_used: BitSet,
    /// Whether the journal's blocks are surely its own, so that the repair log may use them.
    trusts_journal: bool,
}

/// Checks the volume on `device`, and repairs it as `options` say.
///
/// The caller must keep others from writing to the device meanwhile. In [`Mode::DryRun`] it is
/// never written. Otherwise the journal is replayed at once, and the repairs are written together
/// at the end, in such a way that a run that is cut off can simply be made again.
pub fn run(
    device: &dyn BlockIo,
    options: &Options,
    observer: &mut dyn Observer,
) -> Result<Report, Error> {
    run_then(device, None, options, true, observer, |_, report| report)
}

/// As [`run`], for a volume whose external journal is on the device `journal`.
pub fn run_with_journal(
    device: &dyn BlockIo,
    journal: &dyn BlockIo,
    options: &Options,
    observer: &mut dyn Observer,
) -> Result<Report, Error> {
    run_then(
        device,
        Some(journal),
        options,
        true,
        observer,
        |_, report| report,
    )
}

/// Makes a run, and hands `then` its last overlay, the one below that, and the report.
///
/// Unless it `may_check`, the run ends once the volume is ready to be checked.
pub(crate) fn run_then<T>(
    device: &dyn BlockIo,
    journal_device: Option<&dyn BlockIo>,
    options: &Options,
    may_check: bool,
    observer: &mut dyn Observer,
    then: impl FnOnce([&Overlay; 2], Report) -> T,
) -> Result<T, Error> {
    let started = Instant::now();
    let media = Media::new(device);
    let scratch = Overlay::new(&media, &media);
    let base: &dyn BlockIo = if options.mode == Mode::DryRun {
        &scratch
    } else {
        &media
    };
    let mut session = Session {
        options,
        observer,
        mode: options.mode,
        report: Report::default(),
        history: HashMap::new(),
        is_quiet: false,
        must_check: options.force || options.chores.change_volume(),
        has_resumed: false,
        has_replayed: false,
        fast_commits: Vec::new(),
        truncations: Vec::new(),
        mmp_release: None,
        journal_device,
        replayed_journal: None,
        chores: Vec::new(),
        owes_counts: false,
        orphans: Orphans::Release,
        bad_writes: BadWrites::default(),
        must_replay: false,
        has_doubted_superblock: options.superblock.is_some(),
        better_superblock: None,
        ever_used: BitSet::default(),
        trusts_journal: true,
    };
    let disk = loop {
        let disk = Overlay::new(&media, base);
        match session.attempt(&disk, may_check) {
            Ok(()) => break disk,
            Err(Stop::StartAgain) => {}
            Err(Stop::Replayed) => {
                session.report.verdict = crate::Verdict::Skipped;
                break disk;
            }
            Err(Stop::Refused) => {
                session.report.verdict = crate::Verdict::Damaged;
                break disk;
            }
            Err(Stop::Failed(error)) => {
                // The first error says more than one in giving the volume back would.
                let _ = session.release_mmp(device);
                return Err(error);
            }
        }
    };
    session.release_mmp(device)?;
    session.name_bad_sectors(media.ever_bad_sectors());
    let mut report = session.report;
    let statistics = &mut report.statistics;
    (
        statistics.read_requests,
        statistics.bytes_read,
        statistics.bytes_written,
    ) = media.traffic();
    statistics.seconds = started.elapsed().as_secs_f64();
    Ok(then([&disk, &scratch], report))
}

impl Session<'_> {
    fn attempt(&mut self, disk: &Overlay, may_check: bool) -> Result<(), Stop> {
        self.resume(disk)?;
        self.bad_writes.lay_over(disk);
        let mut volume = self.open(disk)?;
        let outcome = if self.must_check && (may_check || !self.fast_commits.is_empty()) {
            Some(self.check_and_repair(&mut volume)?)
        } else {
            None
        };
        self.finish(&mut volume, outcome)?;
        Ok(self.empty_external_journal()?)
    }

    fn note(&mut self, text: String) {
        if !self.report.notes.contains(&text) {
            self.observer.note(&text);
            self.report.notes.push(text);
        }
    }

    fn name_bad_sectors(&mut self, sectors: Vec<u64>) {
        const MOST_NAMED: usize = 64;
        let runs = sectors
            .chunk_by(|one, next| one + 1 == *next)
            .map(|run| match run {
                [first, .., last] => format!("sectors {first} to {last}"),
                _ => format!("sector {}", run[0]),
            });
        let mut names: Vec<String> = runs.collect();
        if names.len() > MOST_NAMED {
            names[MOST_NAMED] = "and more, which --json lists".into();
            names.truncate(MOST_NAMED + 1);
        }
        if !sectors.is_empty() {
            self.note(format!(
                "the disk may be failing; unreadable sectors: {} ({})",
                sectors.len(),
                names.join(", ")
            ));
        }
        self.report.statistics.unreadable_sectors = sectors.len() as u64;
        self.report.unreadable_sectors = sectors;
    }

    /// Fails if the run should not go on.
    fn checkpoint(&self, disk: &Overlay) -> Result<(), Error> {
        if self.options.cancel.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            disk.media.health()
        }
    }
}

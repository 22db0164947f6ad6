//! What the caller chooses, and how it hears from a run.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use crate::Record;

/// Which repairs are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// All of them, in memory only. The device is never written.
    #[default]
    DryRun,
    /// Those that lose nothing.
    Preen,
    /// All of them.
    Yes,
    /// Those that [`Observer::ask`] agrees to.
    Ask,
}

/// The order in which metadata is read. Both find the same faults.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Scan {
    /// In disk order, with reads in flight while threads check.
    #[default]
    Sweep,
    /// File by file, a block at a time.
    Tree,
}

/// What becomes of files that share a block, when no tag shows whose it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Sharing {
    /// Each gets a copy.
    #[default]
    Clone,
    /// They are deleted. Directories still get a copy.
    Delete,
}

/// The settings of a run.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which repairs are made.
    pub mode: Mode,
    /// Check a volume even if it is marked clean.
    pub force: bool,
    /// The order of reading.
    pub scan: Scan,
    /// What becomes of files that share a block.
    pub sharing: Sharing,
    /// The block of a backup superblock to use in place of the primary.
    pub superblock: Option<u64>,
    /// The block size to assume when looking for a backup.
    pub block_size: Option<u32>,
    /// Set this to end the run before it commits.
    pub cancel: Arc<AtomicBool>,
    /// For the command's options. It may change in any release.
    #[doc(hidden)]
    pub chores: Chores,
}

/// What is asked for besides a check. Changes are made only once the volume is sound.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Chores {
    /// Replay the journal, and check nothing.
    pub journal_only: bool,
    /// Want UTF-8 of the names in `casefold` directories, even if the volume does not.
    pub check_encoding: bool,
    /// Pack every directory, and index those of more than one block.
    pub optimize_directories: bool,
    /// Give each file that has indirect blocks an extent tree instead.
    pub convert_to_extents: bool,
    /// Give each file its own blocks, and clear `shared_blocks`.
    pub unshare_blocks: bool,
    /// A change to the bad-block list.
    pub bad_blocks: Option<BadBlocks>,
}

impl Chores {
    /// Whether any of them changes the volume.
    pub fn change_volume(&self) -> bool {
        self.optimize_directories
            || self.convert_to_extents
            || self.unshare_blocks
            || self.bad_blocks.is_some()
    }
}

/// A change to the bad-block list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BadBlocks {
    /// Whether the blocks on it stay.
    pub keeps_old: bool,
    /// The blocks to put on it.
    pub blocks: Vec<u64>,
}

impl Options {
    /// A check in `mode`, even of a volume that is marked clean.
    pub fn forced(mode: Mode) -> Self {
        Self {
            mode,
            force: true,
            ..Self::default()
        }
    }
}

/// A reply to the offer of a repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// Make it.
    Yes,
    /// Leave the fault.
    No,
    /// Make it and all later ones.
    All,
}

/// How far a pass over the volume has come. The unit is arbitrary, and proportional to time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// 1 for the check, and one more for each pass that checks a repair.
    pub pass: u32,
    /// The work done.
    pub done: u64,
    /// The work expected, never less than that done.
    pub total: u64,
}

/// Hears from a run as it goes. `()` ignores everything.
pub trait Observer {
    /// A pass has come further.
    fn progress(&mut self, _progress: Progress) {}

    /// Something happened that is not a fault, such as a journal replay.
    fn note(&mut self, _text: &str) {}

    /// A fault was found, and its fate decided.
    fn record(&mut self, _record: &Record) {}

    /// In [`Mode::Ask`], whether to make the repair that `record` offers.
    fn ask(&mut self, _record: &Record) -> Answer {
        Answer::No
    }
}

impl Observer for () {}

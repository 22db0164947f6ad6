//! What a run found and did, as plain data. It serialises as the JSON that `docs/ffsck.md` gives.

mod text;

pub use text::Transcript;

use rext3_device::Escaped;
use rext3_format::Flavour;
use serde::{Serialize, Serializer};

use crate::exit;
use crate::volume::Volume;

/// How the volume stands at the end of a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// It is marked clean, and was not checked.
    #[default]
    Skipped,
    /// The check found nothing.
    Clean,
    /// All that was found has been repaired on the device.
    Repaired,
    /// Faults remain on the device.
    Damaged,
}

/// What became of a finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Outcome {
    /// It is repaired in memory, and not yet or never on the device.
    Planned,
    /// It is repaired on the device.
    Repaired,
    /// The user said no, or preening may not say yes.
    Declined,
    /// Its repair is not safe while another finding stands.
    Held,
    /// Its repair needs blocks or inodes that the volume does not have.
    NoRoom,
    /// It came back after its repair.
    Failed,
}

/// One finding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Record {
    /// One of [`crate::KINDS`].
    pub kind: &'static str,
    /// The file that it is about, or that the entry it is about names.
    pub inode: Option<u32>,
    /// The path of that file or entry, if it has one.
    #[serde(serialize_with = "escaped_path")]
    pub path: Option<Vec<u8>>,
    /// The fault, in words that are safe to print.
    pub problem: String,
    /// The repair, likewise.
    pub repair: String,
    /// Whether the repair discards something or rests on a guess, so that preening leaves it.
    pub needs_consent: bool,
    /// What became of it.
    pub outcome: Outcome,
}

/// What a file may have lost, the worst first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Loss {
    /// The file is no longer there.
    Gone,
    /// Only what its indirect blocks reach was recovered.
    Partial,
    /// Some of its contents may be missing or wrong.
    Contents,
    /// Some of the directory's entries may be missing.
    Entries,
    /// Its owner, permissions or times.
    Metadata,
    /// Some of its extended attributes.
    Attributes,
    /// Its name.
    Name,
}

/// A file that may have lost something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LostFile {
    /// Its inode.
    pub inode: u32,
    /// Its path after the repair, or the one that it had.
    #[serde(serialize_with = "escaped_path")]
    pub path: Option<Vec<u8>>,
    /// The worst that it may have lost.
    pub loss: Loss,
}

/// Which volume was checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Identity {
    /// `rext3`, `ext4`, `ext3` or `ext2`.
    pub format: &'static str,
    /// Its label, escaped.
    pub label: String,
    /// Its UUID.
    pub uuid: String,
    /// Bytes in a block.
    pub block_size: u32,
}

impl Identity {
    pub(crate) fn of(volume: &Volume) -> Self {
        let (label, has_journal) = (
            volume.superblock.label(),
            volume.journal_inode().is_some() || volume.has_external_journal(),
        );
        Self {
            format: match (volume.geometry.flavour(), has_journal) {
                (Flavour::Rext3, _) => "rext3",
                _ if volume.superblock.features().is_ext4() => "ext4",
                (Flavour::Plain, true) => "ext3",
                (Flavour::Plain, false) => "ext2",
            },
            label: Escaped(label.split(|byte| *byte == 0).next().unwrap_or_default()).to_string(),
            uuid: uuid::Uuid::from_bytes(volume.superblock.uuid()).to_string(),
            block_size: volume.geometry.block_size(),
        }
    }
}

/// The size of the volume and the cost of the run.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "the names say it, and docs/ffsck.md has the list"
)]
pub struct Statistics {
    pub inodes: u32,
    pub used_inodes: u32,
    /// This and the next stop at `u32::MAX`. The two after them do not.
    pub blocks: u32,
    pub used_blocks: u32,
    pub blocks_64: u64,
    pub used_blocks_64: u64,
    pub transactions_replayed: u32,
    pub orphans_released: u32,
    /// Checks of the whole volume: one, and one more after each stage of repair that is not small.
    pub passes: u32,
    /// Trips up the disk, in all passes.
    pub sweeps: u32,
    pub read_requests: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub unreadable_sectors: u64,
    pub seconds: f64,
}

/// The result of a run.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// How the volume stands.
    pub verdict: Verdict,
    /// Which volume it is, unless the run ended before its superblock was read.
    pub volume: Option<Identity>,
    /// What happened that is not a fault.
    pub notes: Vec<String>,
    /// The faults, in the order in which they were dealt with.
    pub findings: Vec<Record>,
    /// The files that may have lost something.
    pub losses: Vec<LostFile>,
    /// The 512-byte sectors of the device that failed a read, in order, even if a write has cured them.
    pub unreadable_sectors: Vec<u64>,
    /// Sizes and costs.
    pub statistics: Statistics,
}

impl Report {
    /// The exit status of `fsck(8)` for this result.
    pub fn exit_code(&self) -> u8 {
        match self.verdict {
            Verdict::Skipped | Verdict::Clean => exit::CLEAN,
            Verdict::Repaired => exit::REPAIRED,
            Verdict::Damaged => exit::DAMAGED,
        }
    }
}

fn escaped_path<S: Serializer>(path: &Option<Vec<u8>>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref()
        .map(|path| Escaped(path).to_string())
        .serialize(serializer)
}

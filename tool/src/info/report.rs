//! All that `rext3 info` says. The field names are the keys of its JSON, and never change.

use clap::ValueEnum;
use rext3_device::{BlockIo, Escaped};
use rext3_format::{Compat, Flavour, Incompat, State, Superblock, SuperblockTime, Timestamp};
use serde::Serialize;
use uuid::Uuid;

use super::census::{Census, Free, Placement, Regions};
use crate::Error;
use crate::output::date;
use crate::reader::Reader;
use crate::tune::OnError;

type OwnedSuperblock = Superblock<Vec<u8>>;

#[derive(Debug, Serialize)]
pub(super) struct Report {
    #[serde(rename = "type")]
    pub(super) kind: &'static str,
    pub(super) format_version: Option<u32>,
    pub(super) label: String,
    pub(super) uuid: String,
    pub(super) features: Vec<String>,
    pub(super) state: Condition,
    pub(super) times: Times,
    pub(super) settings: Settings,
    pub(super) geometry: Dimensions,
    pub(super) journal_blocks: Option<u64>,
    pub(super) free: Option<Free>,
    pub(super) regions: Option<Regions>,
    pub(super) placement: Option<Placement>,
    /// The first damage that was met. The four above may then be missing.
    pub(super) error: Option<String>,
}

#[derive(Debug, Serialize)]
pub(super) struct Condition {
    /// Left properly, with none of the next three.
    pub(super) clean: bool,
    pub(super) needs_replay: bool,
    pub(super) has_errors: bool,
    pub(super) has_orphans: bool,
    pub(super) error_count: u32,
    pub(super) mount_count: u16,
    pub(super) in_use: bool,
}

#[derive(Debug, Serialize)]
pub(super) struct Times {
    pub(super) created: Option<String>,
    pub(super) mounted: Option<String>,
    pub(super) checked: Option<String>,
    pub(super) first_error: Option<String>,
    pub(super) last_error: Option<String>,
}

#[derive(Debug, Serialize)]
pub(super) struct Settings {
    pub(super) errors: Option<OnError>,
    pub(super) max_mount_count: Option<u16>,
    pub(super) check_interval: Option<u32>,
}

#[derive(Debug, Serialize)]
pub(super) struct Dimensions {
    pub(super) block_size: u32,
    pub(super) blocks: u64,
    pub(super) reserved_blocks: u64,
    pub(super) inode_size: u32,
    pub(super) inodes: u32,
    pub(super) groups: u32,
    pub(super) blocks_per_group: u32,
    pub(super) inodes_per_group: u32,
    pub(super) zones: u32,
    pub(super) groups_per_zone: u32,
    pub(super) grown_from: Option<u32>,
    /// How far it can grow.
    pub(super) max_blocks: Option<u32>,
}

impl Report {
    pub(super) fn new(
        reader: &Reader,
        superblock: &OwnedSuperblock,
        census: Option<Census>,
        fault: Option<&Error>,
    ) -> Self {
        let geometry = reader.geometry();
        let is_rext3 = geometry.flavour() == Flavour::Rext3;
        let label = superblock.label();
        let label = label.split(|byte| *byte == 0).next().unwrap_or_default();
        let features = superblock.features().names().to_string();
        Self {
            kind: match geometry.flavour() {
                Flavour::Rext3 => "rext3",
                Flavour::Plain if superblock.features().is_ext4() => "ext4",
                Flavour::Plain if superblock.compat().contains(Compat::HAS_JOURNAL) => "ext3",
                Flavour::Plain => "ext2",
            },
            format_version: is_rext3.then(|| superblock.format_version()),
            label: Escaped(label).to_string(),
            uuid: Uuid::from_bytes(superblock.uuid()).to_string(),
            features: features.split_whitespace().map(String::from).collect(),
            state: Condition::of(reader, superblock),
            times: Times::of(superblock),
            settings: Settings::of(superblock),
            geometry: Dimensions {
                block_size: geometry.block_size(),
                blocks: geometry.blocks().end.0,
                reserved_blocks: superblock.reserved_blocks_64(),
                inode_size: geometry.inode_size(),
                inodes: geometry.inode_count(),
                groups: geometry.group_count(),
                blocks_per_group: geometry.blocks_per_group(),
                inodes_per_group: geometry.inodes_per_group(),
                zones: geometry.zone_count(),
                groups_per_zone: geometry.groups_per_zone(),
                grown_from: Some(superblock.grown_from()).filter(|blocks| is_rext3 && *blocks > 0),
                max_blocks: is_rext3.then(|| crate::grow::most_blocks(geometry)),
            },
            journal_blocks: census.map(|census| census.journal_blocks),
            free: census.map(|census| census.free),
            regions: census.map(|census| census.regions),
            placement: census.map(|census| census.placement),
            error: fault.map(Error::to_string),
        }
    }
}

impl Condition {
    /// `superblock` is as it will be once the journal is replayed and the orphans are released.
    fn of(reader: &Reader, superblock: &OwnedSuperblock) -> Self {
        let (done, mut stored) = (&reader.report.statistics, Superblock([0; Superblock::SIZE]));
        let is_read = reader
            .device
            .read_at(Superblock::OFFSET as u64, &mut stored.0)
            .is_ok();
        let needs_replay = done.transactions_replayed > 0
            || (is_read
                && stored.uuid() == superblock.uuid()
                && stored.incompat().contains(Incompat::RECOVER));
        let has_errors =
            superblock.state().contains(State::ERRORS) || !reader.report.findings.is_empty();
        let has_orphans = done.orphans_released > 0;
        Self {
            clean: superblock.state().contains(State::VALID)
                && !(needs_replay || has_errors || has_orphans),
            needs_replay,
            has_errors,
            has_orphans,
            error_count: superblock.error_count(),
            mount_count: superblock.mount_count(),
            in_use: reader.device.usage().is_some(),
        }
    }
}

impl Times {
    fn of(superblock: &OwnedSuperblock) -> Self {
        let time = |event| {
            let seconds = superblock.time(event) as i64;
            (seconds > 0).then(|| {
                date(Timestamp {
                    seconds,
                    nanoseconds: 0,
                })
            })
        };
        Self {
            created: time(SuperblockTime::Created),
            mounted: time(SuperblockTime::Mounted),
            checked: time(SuperblockTime::Checked),
            first_error: time(SuperblockTime::FirstError),
            last_error: time(SuperblockTime::LastError),
        }
    }
}

impl Settings {
    fn of(superblock: &OwnedSuperblock) -> Self {
        let mut responses = OnError::value_variants().iter().copied();
        Self {
            errors: responses.find(|response| response.policy() == superblock.error_policy()),
            max_mount_count: Some(superblock.max_mount_count())
                .filter(|count| (1..0x8000).contains(count)),
            check_interval: Some(superblock.check_interval()).filter(|seconds| *seconds > 0),
        }
    }
}

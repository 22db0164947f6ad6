//! All that `rext3 info` says. The field names are the keys of its JSON, and never change.

use rext3_device::Escaped;
use rext3_format::{Compat, Flavour, InodeNr, State};
use serde::Serialize;
use uuid::Uuid;

use super::census::{Census, Free, Placement, Regions};
use crate::Error;
use crate::open::Opened;

#[derive(Debug, Serialize)]
pub(super) struct Report {
    #[serde(rename = "type")]
    pub(super) kind: &'static str,
    pub(super) format_version: Option<u32>,
    pub(super) label: String,
    pub(super) uuid: String,
    pub(super) features: Vec<String>,
    pub(super) state: Condition,
    pub(super) geometry: Dimensions,
    pub(super) journal_blocks: Option<u64>,
    pub(super) free: Option<Free>,
    pub(super) regions: Option<Regions>,
    pub(super) placement: Option<Placement>,
    /// Why the four above are missing.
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
pub(super) struct Dimensions {
    pub(super) block_size: u32,
    pub(super) blocks: u32,
    pub(super) reserved_blocks: u32,
    pub(super) inode_size: u32,
    pub(super) inodes: u32,
    pub(super) groups: u32,
    pub(super) blocks_per_group: u32,
    pub(super) inodes_per_group: u32,
    pub(super) zones: u32,
    pub(super) groups_per_zone: u32,
}

impl Report {
    pub(super) fn new(opened: &Opened, census: Result<&Census, &Error>) -> Self {
        let Opened {
            superblock,
            geometry,
            ..
        } = opened;
        let is_rext3 = geometry.flavour() == Flavour::Rext3;
        let label = superblock.label();
        let label = label.split(|byte| *byte == 0).next().unwrap_or_default();
        let features = superblock.features().names().to_string();
        Self {
            kind: match geometry.flavour() {
                Flavour::Rext3 => "rext3",
                Flavour::Plain if superblock.compat().contains(Compat::HAS_JOURNAL) => "ext3",
                Flavour::Plain => "ext2",
            },
            format_version: is_rext3.then(|| superblock.format_version()),
            label: Escaped(label).to_string(),
            uuid: Uuid::from_bytes(superblock.uuid()).to_string(),
            features: features.split_whitespace().map(String::from).collect(),
            state: Condition::of(opened),
            geometry: Dimensions {
                block_size: geometry.block_size(),
                blocks: superblock.block_count(),
                reserved_blocks: superblock.reserved_blocks(),
                inode_size: geometry.inode_size(),
                inodes: geometry.inode_count(),
                groups: geometry.group_count(),
                blocks_per_group: geometry.blocks_per_group(),
                inodes_per_group: geometry.inodes_per_group(),
                zones: geometry.zone_count(),
                groups_per_zone: geometry.groups_per_zone(),
            },
            journal_blocks: census.ok().map(|census| census.journal_blocks),
            free: census.ok().map(|census| census.free),
            regions: census.ok().map(|census| census.regions),
            placement: census.ok().map(|census| census.placement),
            error: census.err().map(Error::to_string),
        }
    }
}

impl Condition {
    fn of(opened: &Opened) -> Self {
        let superblock = &opened.superblock;
        let needs_replay = opened.needs_replay();
        let has_errors = superblock.state().contains(State::ERRORS);
        let has_orphans = superblock.first_orphan() != InodeNr::NONE;
        Self {
            clean: superblock.state().contains(State::VALID)
                && !(needs_replay || has_errors || has_orphans),
            needs_replay,
            has_errors,
            has_orphans,
            error_count: superblock.error_count(),
            mount_count: superblock.mount_count(),
            in_use: opened.device.usage().is_some(),
        }
    }
}

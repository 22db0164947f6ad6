//! How much a sweep will read, from the descriptors alone.
//!
//! *Work* is what progress is counted in: bytes, with a seek counting as so many more. The forecast
//! and the scans both reckon it with the functions here, so that they end at the same sum.

use rext3_format::{BlockNr, BlockRange, GroupNr, Incompat, to_u32};

use crate::rules::backups;
use crate::volume::{Table, Volume};

/// A disk reads more than this in the time of a seek, and flash less.
const SEEK: u64 = 256 << 10;

/// The work of reading `blocks` that lie together.
pub(super) fn stream_work(volume: &Volume, blocks: BlockRange) -> u64 {
    blocks.len() << volume.geometry.block_shift()
}

/// The work of reading a part of a group's `table`. The seeks within a zone, or a plain group, are
/// counted with the start of its first inode table.
pub(super) fn table_work(volume: &Volume, group: GroupNr, table: Table, blocks: BlockRange) -> u64 {
    let is_first = table == Table::Inodes
        && !blocks.is_empty()
        && blocks.start == volume.tables(group).inode_table
        && volume.geometry.zone_of(group).first_group == group;
    let seeks = match (is_first, volume.geometry.has_regions()) {
        (false, _) => 0,
        (true, false) => 1,
        (true, true) => 2,
    };
    stream_work(volume, blocks) + seeks * SEEK
}

/// The work of reading `blocks` of the backup that starts at `start`. A plain group's tables follow
/// its backup, so only rext3 pays a seek for it.
pub(super) fn backup_work(volume: &Volume, start: BlockNr, blocks: BlockRange) -> u64 {
    let is_apart = blocks.start == start && volume.geometry.has_computed_layout();
    stream_work(volume, blocks) + u64::from(is_apart) * SEEK
}

/// The work of reading a block because a file points to it.
pub(super) fn pending_work(volume: &Volume) -> u64 {
    if volume.geometry.has_regions() {
        volume.block_size() as u64
    } else {
        SEEK
    }
}

#[derive(Debug, Default)]
pub(crate) struct Forecast {
    pub(crate) bytes: u64,
    pub(crate) seeks: u64,
    pub(crate) work: u64,
    /// Where the last stretch ends.
    head: BlockNr,
}

impl Forecast {
    /// A region is taken to be packed, and no metadata to have spilled out of the regions.
    pub(crate) fn of(volume: &Volume) -> Self {
        let geometry = &volume.geometry;
        let mut forecast = Self::default();
        for zone in geometry.zones() {
            for table in Table::ALL {
                for group in zone.groups() {
                    let blocks = volume.written(group, table);
                    forecast.add_stretch(volume, blocks, table_work(volume, group, table, blocks));
                }
            }
            for group in zone.groups() {
                if volume.geometry.has_regions() {
                    let region = zone.region.intersect(geometry.group_blocks(group));
                    let free = volume.descriptor(group).free_region_blocks();
                    let (used, _) = region.split_at(region.len().saturating_sub(free.into()));
                    forecast.add_stretch(volume, used, stream_work(volume, used));
                } else {
                    let count = scattered_blocks(volume, group);
                    forecast.bytes += count << geometry.block_shift();
                    forecast.seeks += count;
                    forecast.work += count * pending_work(volume);
                }
            }
        }
        for blocks in backups::parts(volume) {
            forecast.add_stretch(volume, blocks, backup_work(volume, blocks.start, blocks));
        }
        forecast
    }

    fn add_stretch(&mut self, volume: &Volume, blocks: BlockRange, work: u64) {
        if !blocks.is_empty() {
            self.bytes += stream_work(volume, blocks);
            self.seeks += u64::from(blocks.start != self.head);
            self.work += work;
            self.head = blocks.end;
        }
    }
}

/// About how many directory and indirect blocks lie among the data of a plain volume's `group`.
fn scattered_blocks(volume: &Volume, group: GroupNr) -> u64 {
    let (geometry, descriptor) = (&volume.geometry, volume.descriptor(group));
    // Few files outgrow the extents in their inode.
    if geometry.has(Incompat::EXTENTS) {
        return descriptor.directories().into();
    }
    let not_files = u32::from(descriptor.free_blocks()) + geometry.inode_table_blocks();
    let used = geometry
        .group_blocks(group)
        .len()
        .saturating_sub(u64::from(not_files));
    let files = geometry
        .inodes_per_group()
        .saturating_sub(descriptor.free_inodes().into());
    // A file needs an indirect block from its thirteenth block; few of a mix do.
    let first_indirects = files.min(to_u32(used / 48));
    u64::from(u32::from(descriptor.directories()) + first_indirects)
        + used / geometry.map_shape().fanout()
}

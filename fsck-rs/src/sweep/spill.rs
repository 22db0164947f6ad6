//! Corrects a forecast for a volume whose regions are full.
//!
//! The descriptors then say neither how much metadata has spilled out of the regions, nor how much
//! data has come in. A sample of the inodes shows how much metadata a file has.

use rext3_format::block_map::DIRECT_POINTERS;
use rext3_format::{BlockNr, BlockRange, FileType, Inode, Mapping};

use crate::volume::{Table, Volume};

const PLACES: u64 = 8;
const BLOCKS_AT_EACH: u32 = 16;

/// How many more bytes a sweep will read than [`super::Forecast`] says.
pub(crate) fn unforecast_bytes(volume: &Volume) -> i64 {
    let geometry = &volume.geometry;
    let total = |count: fn(&rext3_format::Descriptor<&[u8]>) -> u16| -> u64 {
        let counts = geometry
            .groups()
            .map(|group| count(&volume.descriptor(group)));
        counts.map(u64::from).sum()
    };
    let regions: u64 = geometry.zones().map(|zone| zone.region.len()).sum();
    let in_regions = regions.saturating_sub(total(|group| group.free_region_blocks()));
    // Files come and go, so regions that have overflowed need not be quite full now.
    if !volume.geometry.has_regions() || in_regions * 10 < regions * 9 {
        return 0;
    }
    let used = geometry
        .blocks()
        .len()
        .saturating_sub(total(|group| group.free_blocks()));
    let files =
        u64::from(geometry.inode_count()).saturating_sub(total(|group| group.free_inodes()));
    // What is rare or large would be missed by a sample, and is counted instead.
    let counted = total(|group| group.directories()) + used / geometry.map_shape().fanout();
    let (sampled_files, sampled_blocks) = sample(volume);
    let metadata =
        counted.saturating_add(files.saturating_mul(sampled_blocks) / sampled_files.max(1));
    (metadata.min(used).cast_signed() - in_regions.cast_signed()) << geometry.block_shift()
}

/// The files in a few stretches, spread evenly through the inode tables, and their [`sampled_blocks`].
fn sample(volume: &Volume) -> (u64, u64) {
    let tables = volume
        .geometry
        .groups()
        .map(|group| volume.written(group, Table::Inodes));
    let len: u64 = tables.clone().map(|table| table.len()).sum();
    let mut places = (0..PLACES)
        .map(|place| len * (2 * place + 1) / (2 * PLACES))
        .peekable();
    let (mut passed, mut files, mut blocks) = (0, 0, 0);
    for table in tables {
        while let Some(place) = places.next_if(|place| *place < passed + table.len()) {
            let stretch =
                BlockRange::at(table.start.plus(place - passed), u64::from(BLOCKS_AT_EACH));
            let bytes = volume.read(stretch.intersect(table));
            let inodes = bytes
                .chunks(volume.geometry.inode_size() as usize)
                .map(Inode);
            for inode in inodes.filter(|inode| inode.links_count() > 0) {
                files += 1;
                blocks += sampled_blocks(volume, &inode);
            }
        }
        passed += table.len();
    }
    (files, blocks)
}

/// The metadata blocks that an inode shows, but for a directory's first.
fn sampled_blocks(volume: &Volume, inode: &Inode<&[u8]>) -> u64 {
    let attributes = u64::from(volume.file_acl(inode) != BlockNr::NONE);
    let file_type = inode.mode().file_type().unwrap_or(FileType::Fifo);
    let Mapping::Indirect(pointers) = volume.mapping(inode, file_type) else {
        return attributes;
    };
    let tops = pointers[DIRECT_POINTERS..]
        .iter()
        .filter(|block| **block != BlockNr::NONE);
    let contents = match inode.mode().file_type() {
        Some(FileType::Directory) => {
            (inode.i_size() >> volume.geometry.block_shift()).saturating_sub(1)
        }
        Some(FileType::Symlink) => 1,
        _ => 0,
    };
    attributes + tops.count() as u64 + contents
}

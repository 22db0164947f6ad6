//! How much a sweep will read, from the descriptors alone.

use rext3_format::BlockRange;

use crate::finding::Table;
use crate::volume::Volume;

#[derive(Debug, Default)]
pub(crate) struct Forecast {
    /// The stretches that are read in one piece, in order. A region is taken to be packed.
    pub(crate) stretches: Vec<BlockRange>,
    /// On a plain volume, about how many directory and indirect blocks lie among the data.
    pub(crate) scattered: u64,
}

impl Forecast {
    pub(crate) fn of(volume: &Volume) -> Self {
        let geometry = &volume.geometry;
        let mut forecast = Self::default();
        for zone in geometry.zones() {
            for table in Table::ALL {
                zone.groups()
                    .for_each(|group| forecast.add(volume.written(group, table)));
            }
            for group in zone.groups() {
                let (descriptor, blocks) = (volume.descriptor(group), geometry.group_blocks(group));
                if volume.is_rext3() {
                    let region = zone.region.intersect(blocks);
                    forecast.add(
                        region
                            .split_at(
                                region
                                    .len()
                                    .saturating_sub(descriptor.free_region_blocks().into()),
                            )
                            .0,
                    );
                } else {
                    let used = blocks.len().saturating_sub(
                        u32::from(descriptor.free_blocks()) + geometry.inode_table_blocks(),
                    );
                    let files = geometry
                        .inodes_per_group()
                        .saturating_sub(descriptor.free_inodes().into());
                    // A file needs an indirect block from its thirteenth block; few of a mix do.
                    let first_indirects = files.min(used / 48);
                    forecast.scattered +=
                        u64::from(u32::from(descriptor.directories()) + first_indirects)
                            + u64::from(used) / geometry.map_shape().fanout();
                }
            }
        }
        forecast
    }

    fn add(&mut self, blocks: BlockRange) {
        match self.stretches.last_mut() {
            _ if blocks.is_empty() => {}
            Some(last) if last.end == blocks.start => last.end = blocks.end,
            _ => self.stretches.push(blocks),
        }
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.scattered
            + self
                .stretches
                .iter()
                .map(|blocks| u64::from(blocks.len()))
                .sum::<u64>()
    }
}

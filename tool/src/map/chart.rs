//! Counts the blocks by their use, for each zone and for each cell of the picture.

use std::iter::Sum;

use rext3_device::Size;
use rext3_format::{BlockRange, Flavour, Geometry};
use serde::Serialize;

use crate::output::shown;
use crate::reader::{Fault, Reader};

/// A volume with more zones has several in each row.
const MOST_ROWS: u32 = 32;
/// Cells in the longest row.
pub(super) const CELLS: u32 = 192;

/// Counts of blocks. The field names are keys of the JSON.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Tally {
    pub(super) blocks: u64,
    /// Superblocks, descriptors, bitmaps and inode tables.
    pub(super) tables: u64,
    /// Those of the region that files may have.
    pub(super) region: u64,
    /// Metadata in the region.
    pub(super) metadata: u64,
    /// Metadata outside it.
    pub(super) spill: u64,
    /// Data outside it.
    pub(super) data: u64,
    pub(super) data_in_region: u64,
}

impl Tally {
    pub(super) fn free_in_region(&self) -> u64 {
        self.region
            .saturating_sub(self.metadata + self.data_in_region)
    }

    /// The share of the region that is in use, from 0 to 1.
    pub(super) fn region_fill(&self) -> f64 {
        (self.region - self.free_in_region()) as f64 / self.region.max(1) as f64
    }
}

impl<'a> Sum<&'a Tally> for Tally {
    fn sum<I: Iterator<Item = &'a Tally>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |sum, more| Self {
            blocks: sum.blocks + more.blocks,
            tables: sum.tables + more.tables,
            region: sum.region + more.region,
            metadata: sum.metadata + more.metadata,
            spill: sum.spill + more.spill,
            data: sum.data + more.data,
            data_in_region: sum.data_in_region + more.data_in_region,
        })
    }
}

#[derive(Debug, Serialize)]
pub(super) struct ZoneTally {
    zone: u32,
    first_block: u64,
    #[serde(flatten)]
    tally: Tally,
}

pub(super) struct Row {
    /// Its zone, or the first and last of them.
    pub(super) name: String,
    blocks: BlockRange,
    pub(super) cells: Vec<Tally>,
}

pub(super) struct Chart {
    pub(super) title: String,
    pub(super) zones: Vec<ZoneTally>,
    pub(super) rows: Vec<Row>,
    /// The bytes that a cell stands for.
    pub(super) cell_size: Size,
    geometry: Geometry,
    zones_per_row: u32,
    cell_blocks: u64,
}

impl Chart {
    /// Also returns the first damage that hides something.
    pub(super) fn of(reader: &Reader) -> (Self, Option<Fault>) {
        let geometry = reader.geometry();
        let mut chart = Self::empty(geometry, shown(reader.device.path()));
        for zone in geometry.zones() {
            chart.add(zone.blocks, |tally, count| tally.blocks += count);
            chart.add(zone.region, |tally, count| tally.region += count);
            for group in zone.groups() {
                let tables = reader.volume.tables(group);
                let placed = [
                    BlockRange::at(tables.block_bitmap, 1),
                    BlockRange::at(tables.inode_bitmap, 1),
                    BlockRange::at(tables.inode_table, u64::from(geometry.inode_table_blocks())),
                ];
                let placed = placed
                    .into_iter()
                    .filter(|_| geometry.flavour() == Flavour::Plain);
                for fixed in geometry.fixed_blocks(group).chain(placed) {
                    chart.add(fixed, |tally, count| tally.tables += count);
                    chart.add(fixed.intersect(zone.region), |tally, count| {
                        tally.region -= count
                    });
                }
            }
        }
        let fault = reader.distinct_claims(&mut |claim| {
            let region = geometry
                .zone_of(geometry.group_of(claim.blocks.start))
                .region;
            let (before, rest) = claim
                .blocks
                .split_at(region.start.since(claim.blocks.start));
            let (inside, after) = rest.split_at(region.end.since(rest.start));
            for (blocks, is_inside) in [(before, false), (inside, true), (after, false)] {
                chart.add(blocks, |tally, count| match (claim.kind, is_inside) {
                    (Some(_), true) => tally.metadata += count,
                    (Some(_), false) => tally.spill += count,
                    (None, true) => tally.data_in_region += count,
                    (None, false) => tally.data += count,
                });
            }
        });
        (chart, fault)
    }

    fn empty(geometry: &Geometry, name: String) -> Self {
        let zones: Vec<_> = geometry.zones().collect();
        let zones_per_row = geometry.zone_count().div_ceil(MOST_ROWS);
        let rows = zones.chunks(zones_per_row as usize).map(|zones| {
            let (first, last) = (zones[0], zones[zones.len() - 1]);
            Row {
                name: match zones.len() {
                    1 => first.number.to_string(),
                    _ => format!("{}-{}", first.number, last.number),
                },
                blocks: BlockRange {
                    end: last.blocks.end,
                    ..first.blocks
                },
                cells: Vec::new(),
            }
        });
        let mut rows: Vec<Row> = rows.collect();
        let longest = rows.iter().map(|row| row.blocks.len()).max();
        let cell_blocks = longest.unwrap_or(1).div_ceil(u64::from(CELLS));
        for row in &mut rows {
            row.cells = vec![Tally::default(); row.blocks.len().div_ceil(cell_blocks) as usize];
        }
        let tallies = zones.iter().map(|zone| ZoneTally {
            zone: zone.number.0,
            first_block: zone.blocks.start.0,
            tally: Tally::default(),
        });
        Self {
            title: format!("{name}: {}", Size(geometry.size_in_bytes())),
            zones: tallies.collect(),
            rows,
            cell_size: Size(cell_blocks << geometry.block_shift()),
            geometry: *geometry,
            zones_per_row,
            cell_blocks,
        }
    }

    /// Has `count` enter `blocks` in the tallies of their zones and of their cells.
    fn add(&mut self, mut blocks: BlockRange, count: impl Fn(&mut Tally, u64)) {
        blocks = blocks.intersect(self.geometry.blocks());
        while !blocks.is_empty() {
            let zone = self.geometry.zone_of(self.geometry.group_of(blocks.start));
            let part;
            (part, blocks) = blocks.split_at(zone.blocks.end.since(blocks.start));
            self.add_in_zone(part, &count);
        }
    }

    fn add_in_zone(&mut self, mut blocks: BlockRange, count: &impl Fn(&mut Tally, u64)) {
        let zone = self
            .geometry
            .zone_of(self.geometry.group_of(blocks.start))
            .number
            .0;
        count(&mut self.zones[zone as usize].tally, blocks.len());
        let row = &mut self.rows[(zone / self.zones_per_row) as usize];
        while !blocks.is_empty() {
            let distance = blocks.start.since(row.blocks.start);
            let piece;
            (piece, blocks) = blocks.split_at(self.cell_blocks - distance % self.cell_blocks);
            count(
                &mut row.cells[(distance / self.cell_blocks) as usize],
                piece.len(),
            );
        }
    }
}

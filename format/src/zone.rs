//! Zones, and the blocks whose use follows from the geometry alone.
//!
//! On rext3 that is every bitmap, inode table and backup, so a superblock is enough to rebuild the
//! descriptors. On a plain volume each group counts as a zone, and only its descriptor says where
//! its tables really are.

use crate::field::halves;
use crate::{BlockNr, BlockRange, Flavour, Geometry, GeometryDefect, GroupNr, Incompat, ZoneNr};

/// Consecutive groups whose metadata lies together at their start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zone {
    /// Its number.
    pub number: ZoneNr,
    /// Its first group.
    pub first_group: GroupNr,
    /// How many groups it has. The last zone may be short, and so may the last before a growth.
    pub group_count: u32,
    /// All its blocks.
    pub blocks: BlockRange,
    /// The block bitmaps, then the inode bitmaps, then the inode tables.
    /// On a plain volume this is only where mke2fs usually puts them.
    pub tables: BlockRange,
    /// The indirect region, which follows the tables.
    pub region: BlockRange,
    /// The data area: all that follows the region.
    pub data: BlockRange,
}

impl Zone {
    /// Each of its groups, in order.
    pub fn groups(&self) -> impl DoubleEndedIterator<Item = GroupNr> + Clone {
        (self.first_group.0..self.first_group.plus(self.group_count).0).map(GroupNr)
    }
}

/// Where a group's bitmaps and inode table lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupTables {
    /// The block bitmap.
    pub block_bitmap: BlockNr,
    /// The inode bitmap.
    pub inode_bitmap: BlockNr,
    /// The first block of the inode table.
    pub inode_table: BlockNr,
}

/// What is settled about a zone for good, however far the volume grows.
///
/// The zones that a volume is made with have room for just the groups that they have. One that
/// growth adds is laid out as a whole zone from the start, so that further growth moves nothing.
struct ZonePlan {
    first_group: GroupNr,
    /// How many groups its tables have room for.
    room: u32,
    region_blocks: u32,
}

impl Geometry {
    /// Groups in a whole zone.
    pub fn groups_per_zone(&self) -> u32 {
        self.groups_per_zone.get()
    }

    /// Zones in the volume.
    pub fn zone_count(&self) -> u32 {
        let last = GroupNr(self.group_count().saturating_sub(1));
        self.zone_number(last).plus(1).0
    }

    /// Each zone, in order.
    pub fn zones(&self) -> impl DoubleEndedIterator<Item = Zone> + Clone + '_ {
        (0..self.zone_count()).map(|number| self.zone(ZoneNr(number)))
    }

    /// The zone that `group` belongs to.
    pub fn zone_of(&self, group: GroupNr) -> Zone {
        self.zone(self.zone_number(group))
    }

    /// The zone with this number. One past the last has no groups and no blocks.
    pub fn zone(&self, number: ZoneNr) -> Zone {
        let plan = self.plan(number);
        let start = self.group_blocks(plan.first_group).start;
        let blocks = BlockRange::at(
            start,
            u64::from(self.blocks_per_group().saturating_mul(plan.room)),
        );
        let blocks = blocks.intersect(self.blocks());
        let (_, rest) = blocks.split_at(self.superblock_copy_len(plan.first_group));
        let (tables, rest) = rest.split_at(u64::from(self.tables_len(plan.room)));
        let (region, data) = rest.split_at(u64::from(plan.region_blocks));
        Zone {
            number,
            first_group: plan.first_group,
            group_count: GroupNr(self.group_count())
                .since(plan.first_group)
                .min(plan.room),
            blocks,
            tables,
            region,
            data,
        }
    }

    /// Where the tables of `group` lie on rext3, or usually lie on a plain volume.
    pub fn standard_tables(&self, group: GroupNr) -> GroupTables {
        let zone = self.zone_of(group);
        let (index, room) = (group.since(zone.first_group), self.plan(zone.number).room);
        let inode_bitmaps = zone.tables.start.plus(u64::from(room));
        let inode_tables = inode_bitmaps.plus(u64::from(room));
        GroupTables {
            block_bitmap: zone.tables.start.plus(u64::from(index)),
            inode_bitmap: inode_bitmaps.plus(u64::from(index)),
            inode_table: inode_tables
                .plus(u64::from(index.saturating_mul(self.inode_table_blocks()))),
        }
    }

    /// The first zone that growth added, or would add.
    fn first_added_zone(&self) -> ZoneNr {
        ZoneNr(self.original_groups.div_ceil(self.groups_per_zone()))
    }

    fn zone_number(&self, group: GroupNr) -> ZoneNr {
        match group.0.checked_sub(self.original_groups) {
            None => ZoneNr(group.0 / self.groups_per_zone),
            Some(added) => self.first_added_zone().plus(added / self.groups_per_zone),
        }
    }

    fn plan(&self, number: ZoneNr) -> ZonePlan {
        let per_zone = self.groups_per_zone();
        if let Some(added) = number.0.checked_sub(self.first_added_zone().0) {
            return ZonePlan {
                first_group: GroupNr(self.original_groups).plus(added.saturating_mul(per_zone)),
                room: per_zone,
                region_blocks: self.region_blocks,
            };
        }
        let first_group = GroupNr(number.0.saturating_mul(per_zone));
        let whole = self.blocks_per_group().saturating_mul(per_zone);
        let blocks = BlockRange::at(self.group_blocks(first_group).start, u64::from(whole));
        let len = blocks.intersect(self.original_blocks).len();
        let share = u64::from(self.region_blocks).saturating_mul(len);
        ZonePlan {
            first_group,
            room: GroupNr(self.original_groups)
                .since(first_group)
                .min(per_zone),
            region_blocks: halves(share.div_ceil(whole.into())).0,
        }
    }

    /// The blocks of `group` that the geometry alone puts in use, as ranges in ascending order
    /// that do not overlap: superblocks, descriptors, and on rext3 the zone's tables.
    pub fn fixed_blocks(&self, group: GroupNr) -> impl Iterator<Item = BlockRange> + Clone {
        let blocks = self.group_blocks(group);
        let (copy, _) = blocks.split_at(self.superblock_copy_len(group));
        let ranges = match self.flavour() {
            Flavour::Plain => [copy, BlockRange::default()],
            Flavour::Rext3 => {
                let zone = self.zone_of(group);
                let head = BlockRange {
                    end: zone.tables.end,
                    ..zone.blocks
                }
                .intersect(blocks);
                let last = BlockRange::at(self.last_block(), 1).intersect(blocks);
                [if head.is_empty() { copy } else { head }, last]
            }
        };
        ranges.into_iter().filter(|range| !range.is_empty())
    }

    /// The blocks that start with a backup superblock, in order. On a plain volume, a backup of the
    /// descriptors follows each.
    pub fn backup_superblocks(&self) -> impl Iterator<Item = BlockNr> + '_ {
        let rext3 = self.flavour() == Flavour::Rext3;
        let groups = self
            .groups()
            .skip(1)
            .filter(|group| self.has_superblock(*group));
        let starts = groups.map(|group| (group, self.group_blocks(group).start));
        // A zone's tables, and in zone 0 the descriptors, may run over its later groups' starts.
        let is_covered = move |group: GroupNr, start: BlockNr| {
            let zone = self.zone_of(group);
            rext3 && group != zone.first_group && start < zone.tables.end
        };
        starts
            .filter(move |(group, start)| !is_covered(*group, *start))
            .map(|(_, start)| start)
            .chain(rext3.then(|| self.last_block()))
    }

    fn last_block(&self) -> BlockNr {
        BlockNr(self.blocks().end.0.saturating_sub(1))
    }

    fn tables_len(&self, groups: u32) -> u32 {
        self.inode_table_blocks()
            .saturating_add(2)
            .saturating_mul(groups)
    }

    /// Zone 0 has the longest head, and only the last zone can lack blocks that its tables count
    /// on, so they stand for all.
    pub(crate) fn check_tables_fit(&self) -> Result<(), GeometryDefect> {
        let last = self.zone_of(self.group_of(self.last_block()));
        for zone in [self.zone(ZoneNr(0)), last] {
            let whole =
                zone.tables.len() == u64::from(self.tables_len(self.plan(zone.number).room));
            let fits = match self.flavour() {
                // The last block is a backup, and must not be the first of its group too.
                Flavour::Rext3 => {
                    let last_group = self.group_blocks(self.group_of(self.last_block()));
                    whole && zone.tables.end <= self.last_block() && last_group.len() > 1
                }
                Flavour::Plain if self.has(Incompat::FLEX_BG) => {
                    !zone.tables.is_empty() || zone.number.0 > 0
                }
                Flavour::Plain => whole || zone.number.0 > 0,
            };
            if !fits {
                return Err(GeometryDefect::TablesDoNotFit(zone.number));
            }
        }
        Ok(())
    }
}

//! What must hold of every geometry that is accepted, and which ones are not.

use proptest::prelude::*;
use rext3_format::{
    BlockNr, BlockRange, Compat, Geometry, GeometryDefect, GroupNr, Incompat, InodeNr, RoCompat,
    Superblock, Zone, ZoneNr,
};

type Owned = Superblock<[u8; Superblock::SIZE]>;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Dimensions {
    blocks: u32,
    blocks_per_group: u32,
    inodes_per_group: u32,
    groups_per_zone: u32,
    region_percent: u32,
    reserved: u16,
    grown_from: u32,
}

impl Dimensions {
    pub(crate) const SMALL: Self = Self {
        blocks: 8192,
        blocks_per_group: 1024,
        inodes_per_group: 64,
        groups_per_zone: 2,
        region_percent: 4,
        reserved: 2,
        grown_from: 0,
    };

    pub(crate) fn superblock(self) -> Owned {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        superblock.set_magic(Superblock::MAGIC);
        superblock.set_revision(1);
        superblock.set_format_version(1);
        superblock.set_compat(Compat::REXT3);
        superblock.set_ro_compat(RoCompat::REXT3);
        superblock.set_incompat(Incompat::FILETYPE.with(Incompat::REXT3));
        superblock.set_log_block_size(2);
        superblock.set_log_cluster_size(2);
        superblock.set_inode_size(256);
        superblock.set_first_inode(InodeNr(11));
        superblock.set_block_count(self.blocks);
        superblock.set_blocks_per_group(self.blocks_per_group);
        superblock.set_clusters_per_group(self.blocks_per_group);
        superblock.set_inodes_per_group(self.inodes_per_group);
        superblock
            .set_inode_count(self.blocks.div_ceil(self.blocks_per_group) * self.inodes_per_group);
        superblock.set_groups_per_zone(self.groups_per_zone);
        superblock.set_region_blocks(
            self.blocks_per_group * self.groups_per_zone * self.region_percent / 100,
        );
        superblock.set_reserved_gdt_blocks(self.reserved);
        superblock.set_grown_from(self.grown_from);
        superblock
    }

    /// The same volume with `more` blocks, if it has room for their descriptors and tables.
    fn grown(self, more: u32) -> Option<Self> {
        let descriptors = |blocks: u32| blocks.div_ceil(self.blocks_per_group).div_ceil(64) as u16;
        let blocks = self.blocks + more;
        let grown = Self {
            blocks,
            reserved: (self.reserved + descriptors(self.blocks))
                .checked_sub(descriptors(blocks))?,
            grown_from: if self.grown_from == 0 {
                self.blocks
            } else {
                self.grown_from
            },
            ..self
        };
        Geometry::of(&grown.superblock()).ok().map(|_| grown)
    }

    fn geometry(self) -> Geometry {
        Geometry::of(&self.superblock()).unwrap()
    }
}

/// Small groups, so that descriptors, tables and regions run across their boundaries.
fn new_volumes() -> impl Strategy<Value = Dimensions> {
    let size = (32..40u32, 0..90u32, prop_oneof![0..4u32, 0..256u32]);
    let table_blocks = prop_oneof![1..8u32, 1..200u32];
    let reserved = prop_oneof![0..4u16, 0..1000u16];
    (size, table_blocks, 1..20u32, 0..=100u32, reserved).prop_filter_map(
        "the tables do not fit",
        |((eighths, groups, tail), table_blocks, groups_per_zone, region_percent, reserved)| {
            let dimensions = Dimensions {
                blocks: eighths * 8 * groups + tail,
                blocks_per_group: eighths * 8,
                inodes_per_group: table_blocks * 16,
                groups_per_zone,
                region_percent,
                reserved,
                grown_from: 0,
            };
            Geometry::of(&dimensions.superblock())
                .ok()
                .map(|_| dimensions)
        },
    )
}

fn growth() -> impl Strategy<Value = u32> {
    prop_oneof![1..300u32, 1..20_000u32]
}

/// Half of them have grown.
fn volumes() -> impl Strategy<Value = Dimensions> {
    (new_volumes(), prop::option::of(growth()))
        .prop_map(|(new, more)| more.and_then(|more| new.grown(more)).unwrap_or(new))
}

fn geometries() -> impl Strategy<Value = Geometry> {
    volumes().prop_map(Dimensions::geometry)
}

/// How many groups the tables of `zone` are for.
fn room(geometry: &Geometry, zone: &Zone) -> u32 {
    if zone.first_group.0 * geometry.inodes_per_group() < geometry.original_inode_count() {
        zone.group_count
    } else {
        geometry.groups_per_zone()
    }
}

/// Every block with a fixed use, each as a reader would find it, in order.
fn structures(geometry: &Geometry) -> Vec<BlockRange> {
    let one = |block| BlockRange::at(block, 1);
    let mut ranges = vec![
        one(BlockNr(0)),
        geometry.descriptor_blocks(),
        geometry.reserved_gdt_blocks(),
    ];
    ranges.extend(geometry.backup_superblocks().map(one));
    let last = geometry.zones().next_back().unwrap();
    let groups = 0..last.first_group.0 + room(geometry, &last);
    for tables in groups.map(|group| geometry.standard_tables(GroupNr(group))) {
        let table = BlockRange::at(tables.inode_table, u64::from(geometry.inode_table_blocks()));
        ranges.extend([one(tables.block_bitmap), one(tables.inode_bitmap), table]);
    }
    ranges.retain(|range| !range.is_empty());
    ranges.sort();
    ranges
}

fn merged(ranges: impl IntoIterator<Item = BlockRange>) -> Vec<BlockRange> {
    let mut runs: Vec<BlockRange> = Vec::new();
    for range in ranges {
        match runs.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => runs.push(range),
        }
    }
    runs
}

fn assert_zones_tile(geometry: &Geometry) {
    assert_eq!(
        merged(geometry.zones().map(|zone| zone.blocks)),
        [geometry.blocks()]
    );
    assert!(geometry
        .zones()
        .flat_map(|zone| zone.groups())
        .eq(geometry.groups()));
    for zone in geometry.zones() {
        assert_eq!(
            merged(zone.groups().map(|group| geometry.group_blocks(group))),
            [zone.blocks]
        );
        assert_eq!(
            merged([zone.tables, zone.region, zone.data]),
            [BlockRange {
                start: zone.tables.start,
                ..zone.blocks
            }]
        );
        assert_eq!(
            zone.tables.len(),
            u64::from(room(geometry, &zone) * (2 + geometry.inode_table_blocks()))
        );
        assert!(zone.groups().all(|group| geometry.zone_of(group) == zone));
    }
    assert!(geometry
        .zone(ZoneNr(geometry.zone_count()))
        .blocks
        .is_empty());
}

fn assert_structures_are_the_fixed_blocks(geometry: &Geometry) {
    let structures = structures(geometry);
    let overlap = structures
        .windows(2)
        .find(|pair| pair[0].end > pair[1].start);
    assert_eq!(overlap, None, "two structures share a block");
    let fixed = geometry.groups().flat_map(|group| {
        let blocks = geometry.group_blocks(group);
        geometry
            .fixed_blocks(group)
            .inspect(move |range| assert_eq!(range.intersect(blocks), *range))
    });
    assert_eq!(merged(fixed), merged(structures));
}

proptest! {
    #![proptest_config(crate::config(1500))]

    #[test]
    fn zones_tile_the_volume(geometry in geometries()) {
        assert_zones_tile(&geometry);
    }

    #[test]
    fn the_fixed_blocks_are_the_tables_and_backups_and_none_overlap(geometry in geometries()) {
        assert_structures_are_the_fixed_blocks(&geometry);
    }

    #[test]
    fn growth_moves_nothing_but_the_last_backup(before in volumes(), more in growth()) {
        let (old, new) = (before.geometry(), before.grown(more).unwrap_or(before).geometry());
        let kept = BlockRange::at(BlockNr(0), u64::from(before.blocks - 1));
        for group in old.groups() {
            prop_assert_eq!(new.standard_tables(group), old.standard_tables(group));
            let [old, new] = [old, new].map(|geometry| {
                let ranges = geometry.fixed_blocks(group).chain([geometry.zone_of(group).region]);
                ranges.map(|range| range.intersect(kept)).filter(|range| !range.is_empty()).collect::<Vec<_>>()
            });
            prop_assert_eq!(new, old);
        }
    }

    #[test]
    fn an_inode_is_found_where_it_lies(geometry in geometries(), pick: prop::sample::Index) {
        let number = InodeNr(1 + pick.index(geometry.inode_count() as usize) as u32);
        let place = geometry.inode_place(number).unwrap();
        prop_assert_eq!(geometry.inode_at(place.group, place.index), number);
        prop_assert_eq!(place.table_block as usize * 4096 + place.offset, place.index as usize * 256);
        prop_assert_eq!(geometry.inode_place(InodeNr(geometry.inode_count() + 1)), None);
        prop_assert_eq!(geometry.inode_place(InodeNr::NONE), None);
    }
}

#[test]
fn the_largest_volume_is_laid_out_to_its_last_block() {
    for groups_per_zone in [1, 16, 1000] {
        let dimensions = Dimensions {
            blocks: u32::MAX,
            blocks_per_group: 32_768,
            groups_per_zone,
            ..Dimensions::SMALL
        };
        let geometry = Geometry::of(&dimensions.superblock()).unwrap();
        assert_zones_tile(&geometry);
        assert_structures_are_the_fixed_blocks(&geometry);
    }
}

#[test]
fn no_backup_lies_in_descriptors_that_outgrow_their_group() {
    let dimensions = Dimensions {
        blocks_per_group: 256,
        groups_per_zone: 4,
        reserved: 300,
        ..Dimensions::SMALL
    };
    let geometry = Geometry::of(&dimensions.superblock()).unwrap();
    let backups: Vec<u64> = geometry.backup_superblocks().map(|block| block.0).collect();
    assert_eq!(
        backups,
        [3 * 256, 5 * 256, 7 * 256, 9 * 256, 25 * 256, 27 * 256, 8191]
    );
}

#[test]
fn each_impossible_field_is_named() {
    type Spoil = fn(&mut Owned);
    let cases: [(Spoil, &str); 11] = [
        (
            |superblock| superblock.set_grown_from(8192),
            "original size",
        ),
        (|superblock| superblock.set_magic(0), "magic number"),
        (
            |superblock| superblock.set_format_version(2),
            "format version 2",
        ),
        (
            |superblock| superblock.set_incompat(superblock.incompat().with(Incompat(0x40))),
            "extent",
        ),
        (
            |superblock| superblock.set_rext3_incompat(0x100),
            "rext3_incompat_0x100",
        ),
        (|superblock| superblock.set_log_block_size(0), "block size"),
        (
            |superblock| superblock.set_blocks_per_group(0),
            "blocks in a group",
        ),
        (|superblock| superblock.set_inode_count(1), "inode count"),
        (|superblock| superblock.set_inode_size(128), "inode size"),
        (
            |superblock| superblock.set_groups_per_zone(0),
            "groups in a zone",
        ),
        (
            |superblock| superblock.set_region_blocks(2049),
            "region size",
        ),
    ];
    for (spoil, named) in cases {
        let mut superblock = Dimensions::SMALL.superblock();
        spoil(&mut superblock);
        let message = Geometry::of(&superblock).unwrap_err().to_string();
        assert!(message.contains(named), "{message}");
    }
}

#[test]
fn a_last_zone_needs_room_for_its_tables_and_a_backup() {
    let with_tail = |tail: u32| {
        Geometry::of(
            &Dimensions {
                blocks: 8192 + tail,
                ..Dimensions::SMALL
            }
            .superblock(),
        )
    };
    assert_eq!(with_tail(6), Err(GeometryDefect::TablesDoNotFit(ZoneNr(4))));
    assert!(with_tail(7).is_ok());
}

#[test]
fn a_zone_that_growth_adds_is_laid_out_whole() {
    let before = Dimensions {
        blocks: 2048 + 512,
        ..Dimensions::SMALL
    };
    let geometry = before.grown(512 + 100).unwrap().geometry();
    let zones: Vec<_> = geometry
        .zones()
        .map(|zone| (zone.blocks.end.0, zone.tables.len(), zone.region.len()))
        .collect();
    assert_eq!(zones, [(2048, 12, 81), (3072, 6, 21), (3172, 12, 81)]);
    let tables = geometry.standard_tables(GroupNr(3));
    let places = [tables.block_bitmap, tables.inode_bitmap, tables.inode_table];
    assert_eq!(places.map(|block| block.0), [3073, 3075, 3077]);
    assert!(before.grown(512 + 13).is_none() && before.grown(512 + 14).is_some());
}

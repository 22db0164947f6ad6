//! The dimensions that are chosen, over the whole range of sizes and options.

use mkfs_rext3::{Inodes, Layout, LayoutError, Options, Percent, Size};
use proptest::prelude::*;
use rext3_format::ZoneNr;

use crate::support::reader::Volume;
use crate::support::{MIB, Request, Sparse, assert_clean};

/// Each power of two from 16 MiB to 16 TiB, sizes between them, and awkward ones just past them.
fn sizes() -> impl Iterator<Item = u64> {
    let around = |size: u64| {
        [
            0,
            1,
            4096,
            8192,
            MIB,
            3 * MIB,
            9 * MIB,
            size / 3,
            size - 4096,
        ]
        .map(|extra| size + extra)
    };
    (24..44)
        .flat_map(move |power| around(1 << power))
        .chain([1 << 44])
}

fn format_and_read(size: u64, layout: &Layout) {
    let disk = Sparse::dirty(size);
    let report = mkfs_rext3::format(&disk, layout, None).unwrap();
    assert_eq!(
        (report.free_blocks.into(), report.free_inodes.into()),
        (layout.free_blocks(), layout.free_inodes())
    );
    assert_clean(&disk);
    let volume = Volume::read(&disk);
    assert_eq!(volume.files.keys().copied().collect::<Vec<_>>(), [2, 8, 11]);
    assert_eq!(
        (volume.at("lost+found").mode, volume.at("lost+found").size),
        (0o040_700, 16_384)
    );
    assert_eq!(
        volume.files[&8].blocks.len(),
        layout.journal_blocks() as usize
    );
}

#[test]
fn the_defaults_suit_every_size() {
    for size in sizes() {
        let layout = Layout::new(size, &Options::default()).unwrap();
        let geometry = layout.geometry();
        let lost = size - geometry.size_in_bytes();
        assert!(lost < 4096 || lost <= size / 500, "{size} loses {lost}");
        let least_free = if size < 128 * MIB { 68 } else { 89 };
        assert!(
            layout.free_blocks() * 4096 * 100 >= size * least_free,
            "{size}"
        );
        assert!(
            (4000..=32_768)
                .contains(&(geometry.size_in_bytes() / u64::from(geometry.inode_count()))),
            "{size}"
        );
        assert!((1024..=262_144).contains(&layout.journal_blocks()));
        let zone = geometry.zone(ZoneNr(0));
        assert!(zone.region.len().abs_diff(zone.blocks.len() / 25) <= 1);

        let descriptors = geometry.descriptor_blocks().len() + geometry.reserved_gdt_blocks().len();
        let grown = (geometry.size_in_bytes() * 1024).min(1 << 44);
        assert!(descriptors * 64 * 128 * MIB >= grown, "{size} cannot grow");
    }
}

#[test]
fn a_volume_of_any_size_is_as_the_manual_describes() {
    for size in sizes()
        .filter(|size| *size < 1 << 36)
        .step_by(2)
        .chain([(1 << 40) + 8192, 1 << 44])
    {
        format_and_read(size, &Layout::new(size, &Options::default()).unwrap());
    }
}

#[test]
fn the_largest_size_gives_all_but_one_block() {
    let layout = Layout::new(1 << 44, &Options::default()).unwrap();
    assert_eq!(layout.geometry().blocks().len(), u64::from(u32::MAX));
    for size in [0, 16 * MIB - 1, (1 << 44) + 1] {
        assert_eq!(
            Layout::new(size, &Options::default()).unwrap_err(),
            LayoutError::Size(Size(size))
        );
    }
}

#[test]
fn a_tail_is_dropped_only_if_it_cannot_hold_its_tables() {
    let blocks = |size| {
        Layout::new(size, &Options::default())
            .unwrap()
            .geometry()
            .blocks()
            .len()
    };
    assert_eq!(blocks(2048 * MIB + MIB), 2048 * 256);
    assert_eq!(blocks(2048 * MIB + 3 * MIB), 2051 * 256);
    // Within a zone, a short group's tables lie at the zone's start.
    assert_eq!(blocks(129 * MIB), 129 * 256);
}

#[test]
fn four_terabytes_take_a_few_megabytes_in_a_few_requests() {
    let disk = Sparse::blank(4 << 40);
    mkfs_rext3::format(
        &disk,
        &Layout::new(4 << 40, &Options::default()).unwrap(),
        None,
    )
    .unwrap();
    let log = disk.log.into_inner().unwrap();
    let written = log.iter().map(|request| {
        if let Request::Write(range) = request {
            range.end - range.start
        } else {
            0
        }
    });
    assert!(log.len() < 50 && written.sum::<u64>() < 4 * MIB, "{log:?}");
}

#[test]
fn more_inodes_than_the_groups_can_number_make_smaller_groups() {
    let options = Options {
        inodes: Inodes::AtLeast(100_000),
        ..Options::default()
    };
    let layout = Layout::new(128 * MIB, &options).unwrap();
    assert_eq!(
        (
            layout.geometry().blocks_per_group(),
            layout.geometry().inode_count()
        ),
        (8192, 100_032)
    );
    format_and_read(128 * MIB, &layout);
}

#[test]
fn lost_and_found_is_inode_11_even_if_its_zone_has_no_room_for_data() {
    let options = Options {
        blocks_per_group: Some(256),
        groups_per_zone: 1,
        region: Percent::whole(92),
        ..Options::default()
    };
    let options = Options {
        inodes: Inodes::AtLeast(64 * 256),
        ..options
    };
    let layout = Layout::new(64 * MIB, &options).unwrap();
    let has_data_area = |zone| !layout.geometry().zone(ZoneNr(zone)).data.is_empty();
    assert!(!has_data_area(0) && has_data_area(2));
    format_and_read(64 * MIB, &layout);
}

#[test]
fn descriptors_may_run_past_the_first_group() {
    let options = Options {
        blocks_per_group: Some(256),
        ..Options::default()
    };
    let layout = Layout::new(20 << 30, &options).unwrap();
    assert!(layout.geometry().descriptor_blocks().len() > 256);
    format_and_read(20 << 30, &layout);
}

fn options() -> impl Strategy<Value = Options> {
    let inodes = prop_oneof![
        Just(Inodes::Automatic),
        (0..40u32, 0..100u64).prop_map(|(shift, count)| Inodes::AtLeast(count << (shift / 2))),
        (10..27u32).prop_map(|shift| Inodes::OnePer(Size(1 << shift))),
    ];
    let group =
        prop::option::of(prop_oneof![32..40u32, 32..=4096u32].prop_map(|eighths| eighths * 8));
    let zone = prop_oneof![1..4u32, 1..40u32, Just(65_536)];
    let journal = prop::option::of((4..20u64).prop_map(|mebibytes| Size(mebibytes * MIB)));
    (inodes, group, zone, 0..=100u8, journal).prop_map(
        |(inodes, blocks_per_group, groups_per_zone, region, journal)| Options {
            inodes,
            blocks_per_group,
            groups_per_zone,
            region: Percent::whole(region),
            journal,
            ..Options::default()
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn options_that_are_accepted_make_a_sound_volume(size in 16 * MIB..400 * MIB, options in options()) {
        match Layout::new(size, &options) {
            Ok(layout) => {
                if let Inodes::AtLeast(count) = options.inodes {
                    prop_assert!(u64::from(layout.geometry().inode_count()) >= count);
                }
                format_and_read(size, &layout);
            }
            Err(error) => prop_assert!(!matches!(error, LayoutError::Invalid(_)), "{}", error),
        }
    }
}

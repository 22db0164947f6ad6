//! `owner` and `map`.

use mkfs_rext3::{Options, Percent};
use rext3_format::{GroupNr, InodeNr};
use rext3_lab::patient::Patient;
use rext3_lab::sample::{Builder, Format, rext3};
use serde_json::{Value, json};

use crate::Desk;

#[test]
fn every_kind_of_block_is_named_with_its_files() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        let (geometry, before) = (patient.geometry, patient.before());
        let (tables, size) = (
            before.descriptor(GroupNr(1)).tables(),
            geometry.block_size(),
        );
        let file = |path: &str, offset: Option<u32>, paths: &[&str]| json!({ "inode": patient.number(path).0, "offset": offset, "paths": paths });
        let only = |path: &str, offset| json!([file(path, Some(offset), &[path])]);
        let mut sharers = vec![file("/docs/readme", None, &["/docs/readme"])];
        sharers.extend(
            (format == Format::Ext3).then(|| file("/docs/report", None, &["/docs/report"])),
        );
        let cases = [
            (geometry.superblock_place().0, "superblock", json!([])),
            (
                geometry.backup_superblocks().last().unwrap(),
                "superblock",
                json!([]),
            ),
            (geometry.descriptor_blocks().start, "descriptors", json!([])),
            (tables.block_bitmap, "block-bitmap", json!([])),
            (tables.inode_bitmap, "inode-bitmap", json!([])),
            (
                patient.pointer("/docs/notes", 2),
                "data",
                json!([file(
                    "/docs/notes",
                    Some(2 * size),
                    &["/docs/notes", "/links/hard"]
                )]),
            ),
            (
                patient.pointer("/media/song", 12),
                "indirect",
                only("/media/song", 12 * size),
            ),
            (patient.pointer("/", 0), "directory", only("/", 0)),
            (
                patient.pointer("/links/long", 0),
                "symlink",
                only("/links/long", 0),
            ),
            (
                patient.inode("/docs/readme").file_acl(),
                "attribute",
                json!(sharers),
            ),
            (
                before.inode(InodeNr::JOURNAL).unwrap().pointers()[1],
                "journal",
                json!([{ "inode": 8, "offset": size, "paths": [] }]),
            ),
            (
                rext3_format::BlockNr(geometry.blocks().end.0 - 2),
                "free",
                json!([]),
            ),
            (geometry.blocks().end, "outside", json!([])),
        ];
        let blocks: Vec<String> = cases.iter().map(|(block, ..)| block.to_string()).collect();
        let expected = cases.map(|(block, holds, files)| json!({ "block": block.0, "sector": null, "holds": holds, "files": files }));
        let answers =
            Desk::with(&patient.disk).look(&format!("owner --json image {}", blocks.join(" ")));
        assert_eq!(answers.json(), json!(expected), "{format:?}");
    }
}

#[test]
fn a_sector_is_found_in_a_block_that_is_itself_destroyed() {
    let patient = Format::Rext3.patient();
    let indirect = patient.pointer("/media/song", 12);
    let (table, _) = patient
        .before()
        .inode_place(patient.number("/src/d7/f7"))
        .unwrap();
    [indirect, table]
        .into_iter()
        .for_each(|block| patient.wipe(block));
    let (desk, sector) = (Desk::with(&patient.disk), indirect.0 * 8 + 7);
    assert_eq!(
        desk.look(&format!("owner --sectors image {sector}")).text(),
        format!(
            "sector {sector}, block {indirect}: indirect\n    inode {}, from byte 49152: /media/song\n",
            patient.number("/media/song")
        )
    );
    let inodes = desk.look(&format!("owner --json image {table}")).json();
    let lost = json!(patient.number("/src/d7/f7").0);
    assert_eq!(inodes[0]["holds"], "inodes");
    assert!(
        inodes[0]["files"]
            .as_array()
            .unwrap()
            .iter()
            .any(|file| file["inode"] == lost)
    );

    let hidden = desk.look(&format!(
        "owner image {}",
        patient.pointer("/media/song", 11).plus(1)
    ));
    hidden.assert_fails(1, "run ffsck");
    assert!(hidden.output.ends_with(b": unknown\n"));
}

fn total(zones: &Value, key: &str) -> u64 {
    zones
        .as_array()
        .unwrap()
        .iter()
        .map(|zone| zone[key].as_u64().unwrap())
        .sum()
}

#[test]
fn the_map_accounts_for_every_block_in_use() {
    // Plain ext3's resize inode has a block that is no file's.
    for (format, unlisted) in [(Format::Rext3, 0), (Format::Ext2, 0), (Format::Ext3, 1)] {
        let patient = format.patient();
        let zones = Desk::with(&patient.disk).look("map --json image").json();
        let used =
            ["tables", "metadata", "spill", "data", "data_in_region"].map(|key| total(&zones, key));
        let counted = rext3_lab::check(&patient.disk)
            .unwrap()
            .statistics
            .used_blocks;
        assert_eq!(
            used.iter().sum::<u64>() + unlisted,
            u64::from(counted) - patient.geometry.blocks().start.0
        );
        assert_eq!(total(&zones, "blocks"), patient.geometry.blocks().len());
    }
}

#[test]
fn spill_shows_in_the_counts_and_in_both_pictures() {
    let disk = rext3(
        16,
        &Options {
            region: "0.15".parse::<Percent>().unwrap(),
            ..Options::default()
        },
    );
    Builder::edit(&disk, 1, |builder| {
        (0..3).for_each(|file| builder.write(&format!("/{file}"), 0..13))
    });
    let desk = Desk::with(&Patient::new(disk).disk);
    // The root, lost+found and the journal's map take six of the region's seven blocks.
    let zone = json!({
        "zone": 0, "first_block": 0, "blocks": 4096, "tables": 262, "region": 7,
        "metadata": 7, "spill": 2, "data": 1024 + 39, "data_in_region": 0,
    });
    assert_eq!(desk.look("map --json image").json(), json!([zone]));
    let text = desk.look("map image").text();
    let row = text.lines().nth(3).unwrap();
    assert!(
        row.starts_with("          0  TTT██")
            && row.contains('!')
            && row.ends_with("100.0%         2"),
        "{text}"
    );
    assert!(text.lines().all(|line| line.chars().count() <= 80) && !text.contains('\x1b'));

    std::fs::copy(desk.path("image"), desk.path("<a&b>")).unwrap();
    desk.rext3("map --svg map.svg <a&b>").text();
    let svg = std::fs::read_to_string(desk.path("map.svg")).unwrap();
    assert!(svg.contains(">&lt;a&amp;b&gt;: 16 MiB<") && svg.ends_with("</svg>\n"));
    assert_eq!(
        svg.matches("#e0481d").count(),
        2,
        "one cell, and the legend"
    );
    desk.look("map --svg image image")
        .assert_fails(1, "is not a picture");
    desk.look("map --svg image <a&b>")
        .assert_fails(1, "is not a picture");
    desk.rext3("map --svg map.svg image").text();
}

#[test]
fn a_volume_that_starts_like_a_picture_is_not_replaced_by_its_own() {
    let disk = rext3_lab::sample::rext3(16, &Options::default());
    disk.poke(0, b"<svg");
    Desk::with(&disk)
        .look("map --svg image image")
        .assert_fails(1, "is not a picture");
}

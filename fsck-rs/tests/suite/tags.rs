//! What rext3's tags and checksums bring back, and what they must not.

use ffsck::Loss;
use rext3_format::block_map::pointer;
use rext3_format::{BlockNr, GroupNr, InodeFlags, ZoneNr};
use rext3_lab::patient::Patient;
use rext3_lab::reader::Inventory;
use rext3_lab::sample::{Builder, Format};

use crate::{NOTHING, changed, cure, kinds};

fn destroy(patient: &Patient, path: &str) {
    patient.edit_inode(path, |inode| inode.0.fill(0));
}

fn contents(files: &Inventory, path: &str) -> Option<u64> {
    files[path.as_bytes()].contents
}

#[test]
fn a_directory_whose_inode_is_destroyed_is_rebuilt_names_and_all() {
    for path in ["/", "/docs/old", "/wide", "/big"] {
        let patient = Format::Rext3.patient();
        destroy(&patient, path);
        let (_, after) = cure(&patient);
        assert_eq!(
            changed(&patient, &after),
            [path],
            "only its permissions may differ"
        );
        let flags = patient.now().inode(patient.number(path)).unwrap().flags();
        assert_eq!(flags.contains(InodeFlags::INDEX), path == "/big");
    }
}

#[test]
fn directories_come_back_even_when_the_bitmaps_are_gone_too() {
    let patient = Format::Rext3.patient();
    let first_table = patient.before().descriptor(GroupNr(0)).inode_table();
    (0..=first_table.0).for_each(|block| patient.wipe(BlockNr(block)));
    let (_, after) = cure(&patient);
    let was_hit = |path: &String| {
        patient
            .before()
            .inode_place(patient.number(path))
            .unwrap()
            .0
            == first_table
    };
    let changed = changed(&patient, &after);
    assert!(
        changed.contains(&"/".into()) && changed.iter().all(was_hit),
        "{changed:?}"
    );
}

#[test]
fn a_file_whose_entry_is_destroyed_goes_back_to_its_hinted_parent() {
    let patient = Format::Rext3.patient();
    patient.wipe(patient.pointer("/docs/old", 0));
    let (_, after) = cure(&patient);
    let (file, directory) = (
        patient.number("/docs/old/a"),
        patient.number("/docs/old/deep"),
    );
    assert_eq!(
        contents(&after, &format!("/docs/old/#{file}")),
        contents(&patient.files, "/docs/old/a")
    );
    assert_eq!(
        contents(&after, &format!("/docs/old/#{directory}/b")),
        contents(&patient.files, "/docs/old/deep/b")
    );
}

#[test]
fn a_file_whose_inode_is_destroyed_is_recovered_as_far_as_its_indirect_blocks_reach() {
    let patient = Format::Rext3.patient();
    destroy(&patient, "/media/film");
    let (report, _) = cure(&patient);
    let recovered = patient.now().inode(patient.number("/media/film")).unwrap();
    assert_eq!(
        patient.now().blocks(&recovered).unwrap(),
        patient
            .before()
            .blocks(&patient.inode("/media/film"))
            .unwrap()[12..]
    );
    let losses: Vec<_> = report
        .losses
        .iter()
        .map(|file| (file.path.as_deref(), file.loss))
        .collect();
    assert_eq!(losses, [(Some(&b"/media/film"[..]), Loss::Partial)]);
}

#[test]
fn a_long_symlink_whose_inode_is_destroyed_comes_back_whole() {
    let patient = Format::Rext3.patient();
    destroy(&patient, "/links/longest");
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn a_destroyed_interior_block_is_rebuilt_from_its_children() {
    for (path, slot) in [("/media/film", 13), ("/media/film", 14), ("/wide", 12)] {
        let patient = Format::Rext3.patient();
        patient.edit_block(patient.pointer(path, slot), |bytes| {
            fastrand::Rng::with_seed(1).fill(bytes)
        });
        assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
    }
}

#[test]
fn a_lost_pointer_to_a_tagged_block_is_restored() {
    for (path, slot) in [("/media/song", 12), ("/docs", 0), ("/links/long", 0)] {
        let patient = Format::Rext3.patient();
        patient.set_pointer(path, slot, BlockNr::NONE);
        assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
    }
    let patient = Format::Rext3.patient();
    patient.edit_inode("/docs/readme", |inode| inode.set_file_acl(BlockNr::NONE));
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn a_block_whose_tag_is_damaged_is_kept_if_its_contents_hold_up() {
    for (path, slot) in [("/media/song", 12), ("/docs", 0)] {
        let patient = Format::Rext3.patient();
        patient.edit_block(patient.pointer(path, slot), |bytes| bytes[3584..].fill(0));
        assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
    }
    let patient = Format::Rext3.patient();
    patient.edit_inode("/media/film", |inode| inode.set_generation(12_345));
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn a_single_flipped_bit_is_put_right_wherever_it_is() {
    let sound = Format::Rext3.patient();
    let (inode, indirect) = (
        sound
            .before()
            .inode_place(sound.number("/media/song"))
            .unwrap()
            .1,
        sound
            .before()
            .block_bytes(sound.pointer("/media/song", 12))
            .start,
    );
    let entries = sound.before().block_bytes(sound.pointer("/docs", 0)).start;
    let places = [
        1024 + 0x38,
        1024 + 0x63,
        1024 + 0x3ff,
        4096 + 0x22,
        inode,
        inode + 0x28,
        inode + 0x7d,
        inode + 255,
        indirect,
        indirect + 4076,
        indirect + 4095,
        entries + 33,
    ];
    for (offset, bit) in places.into_iter().zip([0, 7, 3].into_iter().cycle()) {
        let patient = sound.clone();
        let right = patient.disk.peek(offset, 1)[0];
        patient.disk.poke(offset, &[right ^ (1 << bit)]);
        let (report, after) = cure(&patient);
        assert_eq!(
            (kinds(&report).len(), &report.losses[..], &after),
            (1, &[][..], &*patient.files),
            "byte {offset}"
        );
        assert!(offset < 2048 || patient.disk.peek(offset, 1) == [right]);
    }
}

#[test]
fn a_misdirected_block_of_inodes_does_not_pass_for_the_files_that_it_overwrote() {
    let patient = Format::Rext3.patient();
    let block_of = |index: u32| {
        patient
            .before()
            .inode_place(patient.number(&format!("/big/{index:0>200}")))
            .unwrap()
            .0
    };
    patient.disk.poke(
        patient.geometry.byte_offset(block_of(20)),
        &patient.before().block(block_of(40)).unwrap(),
    );
    let (_, after) = cure(&patient);
    let changed = changed(&patient, &after);
    assert_eq!(changed.len(), 16);
    assert!(
        changed
            .iter()
            .all(|path| !after.contains_key(path.as_bytes()))
    );
}

/// A file is deleted, and a new one gets its inode and its indirect block but other data blocks.
/// Returns the volume, the old indirect block's bytes, and a data block of the deleted file.
fn with_reused_inode() -> (Patient, Vec<u8>, BlockNr) {
    let first = Format::Rext3.patient();
    Builder::edit(&first.disk, 5, |builder| {
        builder.write("/media/secret", 0..30)
    });
    let first = Patient::new(first.disk);
    Builder::edit(&first.disk, 6, |builder| {
        builder.remove("/media/secret");
        builder.write("/media/public", [0, 12]);
    });
    let patient = Patient::new(first.disk.clone());
    assert_eq!(
        patient.number("/media/public"),
        first.number("/media/secret")
    );
    assert_eq!(
        patient.pointer("/media/public", 12),
        first.pointer("/media/secret", 12)
    );
    let stale = first
        .before()
        .block(first.pointer("/media/secret", 12))
        .unwrap();
    let deleted = pointer(&stale, 10);
    (patient, stale, deleted)
}

fn assert_lacks(patient: &Patient, block: BlockNr) {
    let reader = patient.now();
    let owns = |inode| {
        reader
            .blocks(&reader.inode(inode).unwrap())
            .unwrap()
            .iter()
            .any(|(_, own)| *own == block)
    };
    assert!(!reader.inventory().values().any(|facts| owns(facts.inode)));
}

#[test]
fn a_stale_block_left_by_a_lost_write_brings_no_deleted_data_back() {
    let (patient, stale, deleted) = with_reused_inode();
    patient.disk.poke(
        patient
            .geometry
            .byte_offset(patient.pointer("/media/public", 12)),
        &stale,
    );
    let (report, _) = cure(&patient);
    assert_eq!(kinds(&report)[0], "foreign-blocks");
    assert_lacks(&patient, deleted);
}

#[test]
fn a_stale_block_of_the_same_file_brings_no_deleted_data_back() {
    let patient = Format::Rext3.patient();
    let block = patient.pointer("/media/song", 12);
    Builder::edit(&patient.disk, 0, |builder| {
        let mut file = builder.open("/media/song");
        while file
            .truncate(&builder.store, rext3_format::FileBlock(14))
            .unwrap()
            == rext3_volume::Progress::More
        {}
    });
    let stale = patient.before().block(block).unwrap();
    patient
        .disk
        .poke(patient.geometry.byte_offset(block), &stale);
    cure(&patient);
    assert_lacks(&patient, pointer(&stale, 10));
}

#[test]
fn a_freed_block_that_the_bitmap_shows_in_use_leaves_no_claim() {
    let patient = Format::Rext3.patient();
    let block = patient.pointer("/media/song", 12);
    Builder::edit(&patient.disk, 0, |builder| builder.remove("/media/song"));
    patient.disk.poke(
        patient.geometry.byte_offset(block),
        &patient.before().block(block).unwrap(),
    );
    patient.mark(block, true);
    let (report, after) = cure(&patient);
    assert_eq!(
        (kinds(&report), changed(&patient, &after)),
        (vec!["marked-used"], vec!["/media/song".into()])
    );
}

#[test]
fn a_block_that_the_bitmap_shows_free_is_still_checked_and_kept() {
    let patient = Format::Rext3.patient();
    let region = patient.geometry.zone(ZoneNr(0)).region;
    region.iter().for_each(|block| patient.mark(block, false));
    let (report, after) = cure(&patient);
    assert_eq!(
        (kinds(&report), changed(&patient, &after)),
        (vec!["marked-free"], Vec::new())
    );
}

#[test]
fn the_owner_that_a_tag_shows_keeps_the_block_and_nobody_gets_a_copy() {
    let patient = Format::Rext3.patient();
    patient.set_pointer("/docs/notes", 1, patient.pointer("/media", 0));
    let (_, after) = cure(&patient);
    assert_eq!(changed(&patient, &after), ["/docs/notes", "/links/hard"]);
    let pointers = |path| {
        patient
            .now()
            .inode(patient.number(path))
            .unwrap()
            .pointers()
    };
    assert_eq!(
        (pointers("/docs/notes")[1], pointers("/media")[0]),
        (BlockNr::NONE, patient.pointer("/media", 0))
    );
}

#[test]
fn a_run_of_damage_that_takes_the_bitmaps_too_costs_no_more_than_the_inodes_alone() {
    for fill in [0, 0xa7] {
        let saved = |takes_bitmaps: bool| {
            let patient = Format::Rext3.patient();
            for zone in patient.geometry.zones() {
                let spared = if takes_bitmaps {
                    0
                } else {
                    2 * u64::from(zone.group_count)
                };
                let run = zone.tables.split_at(spared).1;
                run.iter()
                    .for_each(|block| patient.edit_block(block, |bytes| bytes.fill(fill)));
            }
            let files = cure(&patient).1.into_iter();
            files
                .map(|(path, facts)| (path, facts.contents))
                .collect::<Vec<_>>()
        };
        let expected = saved(false);
        assert!(expected.iter().any(|(path, _)| path == b"/media/film"));
        assert_eq!(saved(true), expected);
    }
}

#[test]
fn with_no_bitmap_to_say_so_a_file_still_does_not_get_back_what_it_freed() {
    let patient = Format::Rext3.patient();
    let block = patient.pointer("/media/song", 12);
    let stale = patient.before().block(block).unwrap();
    Builder::edit(&patient.disk, 0, |builder| {
        let mut file = builder.open("/media/song");
        while file
            .truncate(&builder.store, rext3_format::FileBlock(12))
            .unwrap()
            == rext3_volume::Progress::More
        {}
    });
    patient
        .disk
        .poke(patient.geometry.byte_offset(block), &stale);
    patient
        .geometry
        .groups()
        .for_each(|group| patient.wipe(patient.before().descriptor(group).block_bitmap()));
    patient.set_pointer("/media/song", 0, BlockNr(99_999));
    cure(&patient);
    assert_lacks(&patient, pointer(&stale, 10));
}

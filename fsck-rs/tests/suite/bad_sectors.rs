//! Every unreadable sector is named, and a block that will not take a write is never used again.

use ffsck::{Error, Verdict};
use rext3_format::{BlockNr, Flavour, GroupNr, InodeNr};
use rext3_lab::disk::Disk;
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::programs::e2fsck_objection_to;
use rext3_lab::reader::inventory;
use rext3_lab::sample::Format;
use rext3_lab::{assert_clean, check, repair, transcript};

use crate::{NOTHING, changed, kinds, preen};

#[test]
fn a_bad_sector_outside_any_file_is_named_counted_and_rewritten_by_preen() {
    for format in Format::ALL {
        let geometry = format.patient().geometry;
        let descriptors = geometry.byte_offset(geometry.descriptor_blocks().start);
        let backup = geometry.byte_offset(geometry.backup_superblocks().next().unwrap());
        for (offset, kind) in [
            (1536, "unreadable"),
            (descriptors, "unreadable"),
            (backup, "backup-damaged"),
        ] {
            let patient = format.patient();
            patient.disk.state().bad_sectors.insert(offset);
            let report = preen(&patient);
            let text = transcript(&report);
            assert_eq!((report.exit_code(), kinds(&report)[0]), (1, kind), "{text}");
            assert_eq!(
                (
                    report.statistics.unreadable_sectors,
                    &report.unreadable_sectors[..]
                ),
                (1, &[offset / 512][..])
            );
            assert!(
                text.contains(&format!("(sector {})", offset / 512)),
                "{text}"
            );
            assert!(patient.disk.state().bad_sectors.is_empty());
            assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);
        }
    }
}

#[test]
fn a_bad_sector_in_the_log_is_named() {
    let patient = Format::Rext3.patient();
    let mut log = Log::start(&patient, 0, 0, 50);
    let copies = log.write(&[(patient.pointer("/docs/notes", 0), &[1; 4096])]);
    log.commit();
    let offset = patient.geometry.byte_offset(copies[0]);
    patient.disk.state().bad_sectors.insert(offset);
    assert_eq!(
        check(&patient.disk).unwrap().unreadable_sectors,
        [offset / 512]
    );
}

fn refuse_writes(patient: &Patient, block: BlockNr) -> u64 {
    let offset = patient.geometry.byte_offset(block);
    patient.disk.state().unwritable_sectors.insert(offset);
    offset
}

/// Asserts that the volume is clean, and has `block` on its bad-block list.
#[track_caller]
fn assert_retired(patient: &Patient, block: BlockNr) {
    assert_clean(&patient.disk);
    assert!(
        patient
            .now()
            .inode(InodeNr::BAD_BLOCKS)
            .unwrap()
            .pointers()
            .contains(&block)
    );
    if patient.geometry.flavour() == Flavour::Plain {
        assert_eq!(e2fsck_objection_to(&patient.disk), None);
    }
}

/// Each damages one block so that its repair loses nothing, and returns that block.
const DAMAGES: [fn(&Patient) -> BlockNr; 3] = [
    |patient| {
        patient.edit_entry("/docs/report", |entry| entry.set_type_code(2));
        patient.pointer("/docs", 0)
    },
    |patient| {
        let block = patient.pointer("/media/song", 12);
        patient.edit_block(block, |bytes| {
            rext3_format::block_map::set_pointer(bytes, 100, BlockNr(999_999))
        });
        block
    },
    |patient| {
        let block = patient.inode("/docs/readme").file_acl();
        patient.edit_block(block, |bytes| {
            rext3_format::xattr::BlockHeader(bytes).set_references(7)
        });
        block
    },
];

#[test]
fn a_block_that_will_not_take_a_write_is_moved() {
    for format in Format::ALL {
        for (index, damage) in DAMAGES.into_iter().enumerate() {
            let patient = format.patient();
            let block = damage(&patient);
            refuse_writes(&patient, block);
            let report = repair(&patient.disk).unwrap();
            assert_eq!(
                report.verdict,
                Verdict::Repaired,
                "{format:?} {index}: {}",
                transcript(&report)
            );
            assert_retired(&patient, block);
            assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);
        }
    }
}

#[test]
fn a_block_that_stays_unreadable_is_moved_and_not_read_again() {
    for format in Format::ALL {
        let patient = format.patient();
        let block = patient.pointer("/docs/old/deep", 0);
        let offset = patient.geometry.byte_offset(block);
        patient.disk.state().bad_sectors.insert(offset);
        patient.disk.state().incurable_sectors.insert(offset);
        assert_eq!(repair(&patient.disk).unwrap().verdict, Verdict::Repaired);
        assert_retired(&patient, block);
        assert!(
            format == Format::Ext3 || check(&patient.disk).unwrap().unreadable_sectors.is_empty()
        );
    }
}

#[test]
fn a_table_of_a_plain_volume_is_moved() {
    let patient = Format::Ext3.patient();
    patient.edit_inode("/docs", |inode| inode.set_links_count(9));
    let block = patient
        .before()
        .inode_place(patient.number("/docs"))
        .unwrap()
        .0;
    refuse_writes(&patient, block);
    assert_eq!(preen(&patient).exit_code(), 1);
    assert_retired(&patient, block);
    assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);
}

#[test]
fn a_block_with_a_fixed_place_is_an_error_that_names_its_sector() {
    let patient = Format::Rext3.patient();
    patient.mark(BlockNr(1500), true);
    let group = patient.geometry.group_of(BlockNr(1500));
    let offset = refuse_writes(
        &patient,
        patient.before().descriptor(GroupNr(group.0)).block_bitmap(),
    );
    let Err(error @ Error::Write(_)) = repair(&patient.disk) else {
        panic!("it cannot have been moved")
    };
    assert!(
        error
            .to_string()
            .contains(&format!("sector {}", offset / 512)),
        "{error}"
    );
    // On a copy, the log finishes the repair.
    let copy = patient.disk.clone();
    assert_eq!(kinds(&repair(&copy).unwrap()), ["repair-interrupted"]);
}

#[test]
fn what_the_journal_holds_for_such_a_block_is_kept() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        let block = patient.pointer("/docs", 0);
        patient.wipe(block);
        let mut log = Log::start(&patient, 0, 0, 50);
        log.write(&[(block, &patient.before().block(block).unwrap())]);
        log.commit();
        refuse_writes(&patient, block);
        assert_eq!(preen(&patient).exit_code(), 1);
        assert_retired(&patient, block);
        assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);
    }
}

#[test]
fn a_block_of_the_repair_log_that_refuses_is_moved_too() {
    let patient = Format::Rext3.patient();
    DAMAGES[0](&patient);
    let block = patient.before().inode(InodeNr::JOURNAL).unwrap().pointers()[1];
    refuse_writes(&patient, block);
    assert_eq!(repair(&patient.disk).unwrap().verdict, Verdict::Repaired);
    assert_retired(&patient, block);
}

#[test]
fn moving_a_block_can_be_cut_off_anywhere() {
    let damaged = Format::Rext3.patient();
    let offset = damaged.geometry.byte_offset(DAMAGES[0](&damaged));
    let with_fault = |disk: &Disk| {
        let copy = disk.clone();
        copy.state().unwritable_sectors.insert(offset);
        copy
    };
    let whole = with_fault(&damaged.disk);
    repair(&whole).unwrap();
    let steps = whole.writes_and_flushes();
    for allowed in 0..steps {
        let cut = with_fault(&damaged.disk);
        cut.state().writes_left = Some(allowed);
        assert!(repair(&cut).is_err());
        let again = with_fault(&cut);
        repair(&again).unwrap();
        assert_clean(&again);
        assert!(inventory(&again) == *damaged.files, "step {allowed}");
    }
}

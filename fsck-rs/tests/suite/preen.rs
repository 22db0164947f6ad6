//! Preening changes no file's contents, target or name, and drops nothing that the volume records.

use ffsck::{Mode, Options};
use rext3_format::{BlockNr, InodeNr, State, Superblock};
use rext3_lab::patient::Patient;
use rext3_lab::programs::{debugfs, e2fsck_objection_to};
use rext3_lab::sample::Format;
use rext3_lab::{assert_clean, transcript};

use crate::{NOTHING, changed, cure, preen};

/// Preens, asserts that every file reads as it did just before, and returns the exit status.
#[track_caller]
fn preen_harmlessly(patient: &Patient) -> u8 {
    let before = patient.now().inventory();
    let report = preen(patient);
    assert!(
        patient.now().inventory() == before,
        "{}",
        transcript(&report)
    );
    report.exit_code()
}

#[test]
fn a_wrong_i_blocks_is_counted_again_and_costs_nothing() {
    for format in Format::ALL {
        for path in [
            "/links/short",
            "/links/long",
            "/links/longest",
            "/media/film",
            "/wide",
            "/dev/tty",
        ] {
            for i_blocks in [0, 8, 1 << 20] {
                let patient = format.patient();
                patient.edit_inode(path, |inode| {
                    inode.set_i_blocks(patient.geometry.flavour(), i_blocks)
                });
                assert!(
                    preen_harmlessly(&patient) <= 1,
                    "{format:?} {path} {i_blocks}"
                );
                assert_clean(&patient.disk);
            }
        }
    }
}

#[test]
fn a_repair_that_would_change_a_size_or_a_map_is_left() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.edit_inode("/docs/report", |inode| inode.set_i_size(1));
        assert_eq!(preen_harmlessly(&patient), 4);

        // It has one block too many, which a repair would drop.
        let patient = format.patient();
        patient.set_pointer(
            "/docs/notes",
            9,
            BlockNr(patient.geometry.blocks().end.0 - 5),
        );
        assert_eq!(preen_harmlessly(&patient), 4);
    }
}

#[test]
fn a_long_symlink_whose_pointer_passes_for_a_short_target_keeps_its_block() {
    let patient = Format::Ext3.patient();
    let len = patient
        .inode("/links/long")
        .i_block()
        .iter()
        .position(|byte| *byte == 0)
        .unwrap();
    patient.edit_inode("/links/long", |inode| inode.set_i_size(len as u64));
    assert_eq!(preen_harmlessly(&patient), 4);
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn an_orphan_that_shares_a_block_is_not_truncated_into_the_other_file() {
    for format in Format::ALL {
        for (state, force) in [
            (State::VALID.with(State::ERRORS), false),
            (State::VALID, true),
        ] {
            let patient = format.patient();
            patient.set_pointer("/docs/old/a", 1, patient.pointer("/media/song", 3));
            patient.edit_inode("/docs/old/a", |inode| {
                inode.set_i_size(inode.i_size() - 900)
            });
            patient.edit_superblock(|superblock| {
                superblock.set_last_orphan(patient.number("/docs/old/a"));
                superblock.set_state(state);
            });
            let mut options = Options::forced(Mode::Preen);
            options.force = force;
            assert_eq!(
                ffsck::run(&patient.disk, &options, &mut ())
                    .unwrap()
                    .exit_code(),
                4
            );
            assert_eq!(
                changed(&patient, &patient.now().inventory()),
                ["/docs/old/a"]
            );
        }
    }
}

#[test]
fn an_orphan_that_has_a_name_is_kept() {
    for format in Format::ALL {
        let patient = format.patient();
        patient.edit_inode("/media/song", |inode| inode.set_links_count(0));
        patient.edit_superblock(|superblock| {
            superblock.set_last_orphan(patient.number("/media/song"))
        });
        assert_eq!(preen(&patient).exit_code(), 1);
        assert_eq!(changed(&patient, &patient.now().inventory()), NOTHING);
    }
}

#[test]
fn the_block_of_a_translator_is_in_use() {
    let (patient, block) = (Format::Ext2.patient(), 2000);
    patient.edit_superblock(|superblock| superblock.set_creator_os(Superblock::OS_HURD));
    patient.edit_inode("/docs/empty", |inode| {
        inode.set_hurd_translator(BlockNr(block));
        inode.set_i_blocks(patient.geometry.flavour(), 8);
    });
    assert_eq!(crate::kinds(&cure(&patient).0), ["marked-free"]);
    assert_eq!(preen(&patient).exit_code(), 0);
    assert_eq!(e2fsck_objection_to(&patient.disk), None);
}

#[test]
fn a_known_bad_block_stays_on_its_list() {
    let listed =
        |patient: &Patient| patient.now().inode(InodeNr::BAD_BLOCKS).unwrap().pointers()[0];
    let with_bad = |block: BlockNr| {
        let mut patient = Format::Ext3.patient();
        patient.disk = debugfs(
            &patient.disk,
            &format!("sif <1> block[0] {block}\nsif <1> size 1024\nsif <1> blocks 2\n"),
        );
        patient
    };
    let patient = with_bad(BlockNr(2));
    assert_eq!(
        (preen(&patient).exit_code(), listed(&patient)),
        (4, BlockNr(2))
    );

    let patient = with_bad(BlockNr(6000));
    patient.edit_slot(InodeNr::BAD_BLOCKS, |inode| inode.set_uid(7));
    cure(&patient);
    assert_eq!(listed(&patient), BlockNr(6000));
}

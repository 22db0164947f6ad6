//! A check reads the backups, and writes them again only from a volume that it has found sound.

use ffsck::Outcome;
use rext3_format::{BlockNr, Compat, Superblock};
use rext3_lab::sample::Format;
use rext3_lab::{assert_clean, repair};

use crate::{cure, kinds, preen};

#[test]
fn any_one_restored_backup_can_replace_all_the_others_and_the_primary() {
    for format in Format::ALL {
        let sound = format.patient();
        let backups: Vec<BlockNr> = sound.geometry.backup_superblocks().collect();
        for &kept in &backups {
            let patient = sound.clone();
            patient.wipe(kept);
            assert_eq!(kinds(&cure(&patient).0), ["backup-damaged"]);
            backups
                .iter()
                .filter(|start| **start != kept)
                .for_each(|start| patient.wipe(*start));
            patient.disk.poke(1024, &[0; 1024]);
            assert_eq!(cure(&patient).1, *patient.files, "{format:?}, block {kept}");
        }
    }
}

#[test]
fn a_backup_of_the_descriptors_is_restored() {
    let patient = Format::Ext3.patient();
    let copy = patient
        .geometry
        .backup_superblocks()
        .last()
        .unwrap()
        .plus(1);
    patient.wipe(copy);
    assert_eq!(kinds(&cure(&patient).0), ["backup-damaged"]);
    assert_eq!(patient.now().block(copy), patient.now().block(BlockNr(2)));
}

#[test]
fn no_backup_is_touched_while_a_fault_is_left() {
    let patient = Format::Ext3.patient();
    let start = patient.geometry.backup_superblocks().next().unwrap();
    patient.edit_block(start, |bytes| Superblock(bytes).set_inodes_per_group(8));
    patient.edit_entry("/docs/report", |entry| entry.set_name(b"a/b"));
    let before = patient.now().block(start);
    let report = preen(&patient);
    assert_eq!(
        (report.findings[1].kind, report.findings[1].outcome),
        ("backup-damaged", Outcome::Held)
    );
    assert_eq!(patient.now().block(start), before);
}

#[test]
fn a_backup_that_is_only_out_of_date_is_no_fault_and_is_refreshed() {
    let patient = Format::Ext3.patient();
    patient.edit_superblock(|superblock| {
        superblock.set_compat(superblock.compat().with(Compat::DIR_PREALLOC))
    });
    assert_clean(&patient.disk);
    assert_eq!(repair(&patient.disk).unwrap().exit_code(), 0);
    for start in patient.geometry.backup_superblocks() {
        assert!(
            Superblock(patient.now().block(start).unwrap())
                .compat()
                .contains(Compat::DIR_PREALLOC)
        );
    }
}

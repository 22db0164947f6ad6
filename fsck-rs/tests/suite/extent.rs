//! rext3 with extents and inline data: what its tags bring back.

use rext3_format::ext4::extent::Node;
use rext3_format::{BlockNr, Features, Superblock};
use rext3_lab::patient::Patient;
use rext3_lab::sample::Format;

use crate::{NOTHING, changed, cure};

/// It has two leaves.
const SCATTERED: &str = "/media/scattered";

fn leaves(patient: &Patient) -> Vec<BlockNr> {
    let root = Node(patient.inode(SCATTERED).i_block());
    let leaves: Vec<_> = root.indexes().map(|index| index.child).collect();
    assert_eq!((root.depth(), leaves.len()), (1, 2));
    leaves
}

#[test]
fn a_file_whose_inode_is_destroyed_comes_back_from_its_leaves() {
    let patient = Format::Rext3Extent.patient();
    patient.edit_inode(SCATTERED, |inode| inode.0.fill(0));
    cure(&patient);
    let contents = |reader: rext3_lab::reader::Reader| {
        let inode = reader.inode(patient.number(SCATTERED)).unwrap();
        let mut blocks = reader.blocks(&inode).unwrap();
        blocks.retain(|(place, _)| place.level == 0);
        blocks
    };
    assert_eq!(contents(patient.now()).len(), 400);
    assert_eq!(contents(patient.now()), contents(patient.before()));
}

#[test]
fn a_destroyed_root_or_a_lost_pointer_to_a_leaf_costs_nothing() {
    let spoils: [fn(&mut [u8; 60]); 3] = [
        |root| root.fill(0),
        |root| Node(root).set_count(1),
        |root| root[16..20].fill(0xff),
    ];
    for spoil in spoils {
        let patient = Format::Rext3Extent.patient();
        patient.edit_inode(SCATTERED, |inode| {
            let mut root = inode.i_block();
            spoil(&mut root);
            inode.set_i_block(root);
        });
        assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
    }
}

#[test]
fn a_leaf_whose_tag_is_damaged_is_kept() {
    let patient = Format::Rext3Extent.patient();
    patient.edit_block(leaves(&patient)[1], |bytes| bytes[3584..].fill(0));
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
}

#[test]
fn a_destroyed_leaf_costs_only_its_own_extents() {
    let patient = Format::Rext3Extent.patient();
    patient.wipe(leaves(&patient)[1]);
    assert_eq!(changed(&patient, &cure(&patient).1), [SCATTERED]);
    let before = patient.before().blocks(&patient.inode(SCATTERED)).unwrap();
    let inode = patient.now().inode(patient.number(SCATTERED)).unwrap();
    let now = patient.now().blocks(&inode).unwrap();
    let second = before.iter().rposition(|(place, _)| place.level == 1);
    assert_eq!(now[1..], before[1..second.unwrap()]);
}

#[test]
fn the_files_of_a_destroyed_inline_directory_are_kept() {
    let patient = Format::Rext3Extent.patient();
    patient.edit_inode("/tiny", |inode| inode.0.fill(0));
    let (_, after) = cure(&patient);
    for name in ["1", "60", "61", "128"] {
        let file = &patient.files[format!("/tiny/{name}").as_bytes()];
        assert!(after.values().any(|other| other == file), "{name}");
    }
}

#[test]
fn features_that_the_superblock_has_lost_are_set_again() {
    let patient = Format::Rext3Extent.patient();
    let features = || -> Features {
        Superblock(
            patient
                .disk
                .peek(Superblock::OFFSET as u64, Superblock::SIZE),
        )
        .features()
    };
    let before = features();
    patient.edit_superblock(|superblock| superblock.set_rext3_incompat(0));
    assert_eq!(changed(&patient, &cure(&patient).1), NOTHING);
    assert_eq!(features(), before);
}

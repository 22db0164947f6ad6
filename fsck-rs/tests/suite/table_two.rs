//! Each corruption in Table II of Ma et al., "ffsck: The Fast File System Checker", on each format,
//! and on rext3 with a broken checksum and with a valid one.

use rext3_format::block_map::{pointer, set_pointer};
use rext3_format::{BlockNr, Mode};
use rext3_lab::patient::Patient;
use rext3_lab::sample::Format;

use crate::{changed, cure, kinds};

const FAR: BlockNr = BlockNr(0x00c0_ffee);
const FILE: &str = "/media/song";

/// `kind` must be among the findings, and only the files that `may_change` may differ afterwards.
fn assert_repaired(kind: &str, may_change: &[&str], corrupt: impl Fn(&Patient)) {
    for (format, reseals) in [
        (Format::Rext3, true),
        (Format::Rext3, false),
        (Format::Ext3, true),
        (Format::Ext2, true),
    ] {
        let mut patient = format.patient();
        patient.reseals = reseals;
        corrupt(&patient);
        let (report, after) = cure(&patient);
        let context = format!(
            "{format:?}, resealed {reseals}:\n{}",
            rext3_lab::transcript(&report)
        );
        let is_expected = |found: &&str| match *found {
            "inode-checksum" | "block-checksum" => !reseals,
            "descriptor-damaged" => kind == "table-misplaced" && format == Format::Rext3,
            "foreign-blocks" => kind == "shared-blocks" && format == Format::Rext3,
            found => found == kind,
        };
        assert!(kinds(&report).iter().any(is_expected), "{context}");
        assert!(
            changed(&patient, &after)
                .iter()
                .all(|path| may_change.contains(&&path[..])),
            "{:?} {context}",
            changed(&patient, &after)
        );
        assert!(patient.files.keys().eq(after.keys()), "{context}");
    }
}

#[test]
fn superblock_magic() {
    assert_repaired("superblock-damaged", &[], |patient| {
        patient.edit_superblock(|superblock| superblock.set_magic(0x1234))
    });
}

#[test]
fn superblock_inode_size() {
    for size in [0, 100, 512] {
        assert_repaired("superblock-damaged", &[], |patient| {
            patient.edit_superblock(|superblock| superblock.set_inode_size(size))
        });
    }
}

#[test]
fn superblock_inode_count() {
    for count in [0, 77, u32::MAX] {
        assert_repaired("superblock-damaged", &[], |patient| {
            patient.edit_superblock(|superblock| superblock.set_inode_count(count))
        });
    }
}

#[test]
fn superblock_block_count() {
    // A little less still makes a geometry that holds together.
    for change in [-7, -1500, 1, 1 << 24] {
        assert_repaired("superblock-damaged", &[], |patient| {
            patient.edit_superblock(|superblock| {
                superblock.set_block_count(superblock.block_count().wrapping_add_signed(change))
            });
        });
    }
}

/// Out of range, on a file's data, and a little way off.
fn wrong_addresses(patient: &Patient, right: BlockNr) -> [BlockNr; 3] {
    [FAR, patient.pointer(FILE, 3), right.plus(1)]
}

#[test]
fn descriptor_addresses() {
    for (group, choice) in [0, 1]
        .into_iter()
        .flat_map(|group| (0..3).map(move |choice| (group, choice)))
    {
        assert_repaired("table-misplaced", &[], |patient| {
            patient.edit_descriptor(group, |descriptor| {
                descriptor
                    .set_block_bitmap(wrong_addresses(patient, descriptor.block_bitmap())[choice])
            });
        });
        assert_repaired("table-misplaced", &[], |patient| {
            patient.edit_descriptor(group, |descriptor| {
                descriptor
                    .set_inode_bitmap(wrong_addresses(patient, descriptor.inode_bitmap())[choice])
            });
        });
        assert_repaired("table-misplaced", &[], |patient| {
            patient.edit_descriptor(group, |descriptor| {
                descriptor
                    .set_inode_table(wrong_addresses(patient, descriptor.inode_table())[choice])
            });
        });
    }
}

#[test]
fn inode_mode() {
    for (path, mode) in [
        (FILE, 0o170_644),
        (FILE, 0o140_644),
        ("/docs", 0o100_755),
        ("/docs", 0o755),
        ("/links/long", 0o030_777),
    ] {
        assert_repaired("wrong-type", &[], |patient| {
            patient.edit_inode(path, |inode| inode.set_mode(Mode(mode)))
        });
    }
}

#[test]
fn inode_link_count() {
    for (kind, path, links) in [
        ("wrong-link-count", FILE, 7),
        ("wrong-link-count", "/wide/many", 3),
        ("wrong-link-count", "/docs", 900),
        ("named-without-links", FILE, 0),
        ("named-without-links", "/docs", 0),
    ] {
        assert_repaired(kind, &[], |patient| {
            patient.edit_inode(path, |inode| inode.set_links_count(links))
        });
    }
}

#[test]
fn inode_block_count() {
    for (path, sectors) in [(FILE, 0), ("/media/film", 99_999), ("/wide", 3)] {
        assert_repaired("wrong-block-count", &[], |patient| {
            patient.edit_inode(path, |inode| {
                inode.set_i_blocks(patient.geometry.flavour(), sectors)
            })
        });
    }
}

#[test]
fn inode_size() {
    assert_repaired("wrong-size", &[FILE], |patient| {
        patient.edit_inode(FILE, |inode| inode.set_i_size(100))
    });
    assert_repaired("wrong-size", &[], |patient| {
        patient.edit_inode(FILE, |inode| inode.set_size_high(0x7fff_0000))
    });
    assert_repaired("wrong-size", &[], |patient| {
        patient.edit_inode("/wide", |inode| inode.set_i_size(12_345))
    });
}

#[test]
fn inode_pointer_range() {
    for slot in [0, 11, 12] {
        assert_repaired("bad-pointers", &[FILE], |patient| {
            patient.set_pointer(FILE, slot, FAR)
        });
    }
}

#[test]
fn inode_multiply_claimed() {
    for slot in [0, 5, 12] {
        assert_repaired("shared-blocks", &[FILE], |patient| {
            patient.set_pointer(FILE, slot, patient.pointer("/docs/report", slot))
        });
    }
}

fn edit_indirect(patient: &Patient, slot: usize, target: BlockNr) {
    patient.edit_block(patient.pointer(FILE, 12), |bytes| {
        set_pointer(bytes, slot, target)
    });
}

#[test]
fn indirect_pointer_range() {
    assert_repaired("bad-pointers", &[FILE], |patient| {
        edit_indirect(patient, 4, FAR)
    });
    assert_repaired("bad-pointers", &[], |patient| {
        edit_indirect(patient, 200, FAR)
    });
}

#[test]
fn indirect_block_count() {
    assert_repaired("wrong-block-count", &[FILE], |patient| {
        edit_indirect(patient, 4, BlockNr::NONE)
    });
    assert_repaired("wrong-block-count", &[], |patient| {
        edit_indirect(patient, 200, BlockNr(patient.geometry.blocks().end.0 - 5))
    });
}

#[test]
fn indirect_multiply_claimed() {
    assert_repaired("shared-blocks", &[FILE], |patient| {
        edit_indirect(patient, 4, patient.pointer("/docs/report", 2))
    });
    assert_repaired("shared-blocks", &[FILE], |patient| {
        edit_indirect(patient, 4, patient.pointer(FILE, 2))
    });
    assert_repaired("shared-blocks", &[FILE], |patient| {
        edit_indirect(patient, 4, patient.pointer("/docs", 0))
    });
}

/// The paper's sum of pointers cannot see this.
#[test]
fn swapped_pointers_are_found_and_swapped_back_on_rext3() {
    let patient = Format::Rext3.patient();
    patient.edit_block(patient.pointer("/media/film", 13), |bytes| {
        let (first, second) = (pointer(bytes, 0), pointer(bytes, 1));
        set_pointer(bytes, 0, second);
        set_pointer(bytes, 1, first);
    });
    let (report, after) = cure(&patient);
    assert_eq!(
        (kinds(&report), after),
        (vec!["foreign-blocks"], (*patient.files).clone())
    );
}

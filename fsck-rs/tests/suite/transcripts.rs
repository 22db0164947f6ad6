//! One damaged volume for each kind of finding, with what ffsck prints for it.
//!
//! `cargo insta review`, or `INSTA_UPDATE=always`, brings the snapshots up to date.

use rext3_format::journal::INCOMPAT_CHECKSUM_V3;
use rext3_format::xattr::BlockHeader;
use rext3_format::{BlockNr, Compat, GroupNr, InodeFlags, InodeNr, Mode, block_map};
use rext3_lab::disk::Disk;
use rext3_lab::ext4::Kind;
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::programs::debugfs;
use rext3_lab::sample::Format::{self, Ext3, Rext3};

use crate::{cure, kinds};

/// Blanks the numbers that depend on where the allocator put things.
fn without_addresses(text: &str) -> String {
    let mut blanked = String::new();
    for piece in text
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
    {
        let follows = |words: &[&str]| words.iter().any(|word| blanked.ends_with(word));
        let is_address = follows(&["block ", "sector ", "inode ", "group ", "#", "<", "files, "])
            && !follows(&["file block ", "directory block "]);
        blanked += if is_address && piece[0].is_ascii_digit() {
            "N"
        } else {
            str::from_utf8(piece).unwrap()
        };
    }
    blanked
}

fn assert_transcript(kind: &str, format: Format, damage: fn(&mut Patient)) {
    let mut patient = format.patient();
    damage(&mut patient);
    // A dry run writes nothing, so it cannot find this one.
    let report = if kind == "unwritable" {
        rext3_lab::repair(&patient.disk).unwrap()
    } else {
        cure(&patient).0
    };
    assert_snapshot(kind, &report);
}

fn assert_ext4_transcript(kind: &str, disk: Disk) {
    let report = rext3_lab::repair(&disk).unwrap();
    rext3_lab::assert_clean(&disk);
    assert_eq!(rext3_lab::programs::e2fsck_objection_to(&disk), None);
    assert_snapshot(kind, &report);
}

fn assert_snapshot(kind: &str, report: &ffsck::Report) {
    let text = without_addresses(&rext3_lab::transcript(report));
    assert!(kinds(report).contains(&kind), "{text}");
    insta::with_settings!({ prepend_module_to_snapshot => false, omit_expression => true }, { insta::assert_snapshot!(kind, text) });
}

macro_rules! transcripts {
    ($($kind:ident, $format:ident, $damage:expr;)* @ext4 $($ext4_kind:ident, $disk:expr;)*) => {
        $(
            #[test]
            fn $ext4_kind() {
                assert_ext4_transcript(&stringify!($ext4_kind).replace('_', "-"), $disk);
            }
        )*
        $(
            #[test]
            fn $kind() {
                assert_transcript(&stringify!($kind).replace('_', "-"), $format, $damage);
            }
        )*

        #[test]
        fn every_kind_of_finding_has_a_transcript_and_is_in_the_manual() {
            assert_eq!([$(stringify!($kind).replace('_', "-"),)* $(stringify!($ext4_kind).replace('_', "-"),)*], ffsck::KINDS);
            let manual = include_str!("../../../docs/ffsck.md");
            assert_eq!(ffsck::KINDS.iter().find(|kind| !manual.contains(&format!("`{kind}`"))), None);
        }
    };
}

fn journal_start(patient: &Patient) -> BlockNr {
    patient.before().inode(InodeNr::JOURNAL).unwrap().pointers()[0]
}

fn list_as_bad(patient: &mut Patient, block: BlockNr) {
    patient.disk = debugfs(
        &patient.disk,
        &format!("sif <1> block[0] {block}\nsif <1> size 1024\nsif <1> blocks 2\n"),
    );
}

transcripts! {
    repair_interrupted, Rext3, |patient| *patient = crate::cut_off::past_commit_point(Rext3);
    superblock_damaged, Rext3, |patient| patient.disk.poke(1024, &[0; 1024]);
    superblock_field, Ext3, |patient| patient.edit_superblock(|superblock| superblock.set_reserved_blocks(u32::MAX));
    feature_missing, Ext3, |patient| patient.edit_superblock(|superblock| superblock.set_compat(superblock.compat().without(Compat::EXT_ATTR)));
    descriptor_damaged, Rext3, |patient| patient.disk.poke(4096, &[0xff; 64]);
    table_misplaced, Ext3, |patient| patient.edit_descriptor(1, |descriptor| descriptor.set_inode_table(BlockNr(9)));
    high_water_too_low, Rext3, |patient| patient.edit_descriptor(0, |descriptor| descriptor.set_high_water(1));
    journal_incomplete, Rext3, |patient| {
        let mut log = Log::start(patient, 0, INCOMPAT_CHECKSUM_V3, 9);
        let copies = log.write(&[(patient.pointer("/docs/notes", 0), &[1; 4096])]);
        log.commit();
        patient.wipe(copies[0]);
    };
    journal_unexpected, Rext3, |patient| crate::journal::log_without_the_flag(patient);
    journal_unreplayable, Rext3, |patient| {
        Log::start(patient, 0, INCOMPAT_CHECKSUM_V3, 9);
        patient.wipe(journal_start(patient));
    };
    journal_damaged, Rext3, |patient| patient.edit_slot(InodeNr::JOURNAL, |inode| inode.0.fill(0));
    orphan_list_broken, Rext3, |patient| patient.edit_superblock(|superblock| superblock.set_last_orphan(InodeNr(5)));
    resize_inode_damaged, Ext3, |patient| patient.edit_slot(InodeNr::RESIZE, |inode| inode.0.fill(0));
    table_on_bad_block, Ext3, |patient| list_as_bad(patient, patient.before().descriptor(GroupNr(2)).inode_bitmap());
    bad_block_list_wrong, Ext3, |patient| list_as_bad(patient, BlockNr(1));
    unreadable, Rext3, |patient| _ = patient.disk.state().bad_sectors.insert(patient.geometry.byte_offset(patient.pointer("/docs/old", 0)));
    inode_checksum, Rext3, |patient| {
        patient.reseals = false;
        patient.edit_inode("/docs/report", |inode| inode.set_uid(1000));
    };
    inode_destroyed, Rext3, |patient| patient.edit_inode("/docs/old/a", |inode| inode.0.fill(0xff));
    reserved_inode, Rext3, |patient| patient.edit_slot(InodeNr(9), |inode| inode.set_mode(Mode(0o100_644)));
    wrong_type, Rext3, |patient| patient.edit_inode("/docs", |inode| inode.set_mode(Mode(0o140_755)));
    inode_field, Rext3, |patient| {
        patient.edit_inode("/dev/pipe", |inode| inode.set_flags(InodeFlags::IMMUTABLE));
        patient.edit_inode("/docs/report", |inode| inode.set_dtime(1_700_000_000));
        patient.edit_inode("/docs/old/a", |inode| inode.set_extra_isize(999));
        patient.edit_inode("/docs/empty", |inode| inode.set_file_acl_high(1));
        patient.edit_inode("/docs/notes", |inode| inode.0[255] ^= 0xff);
    };
    named_without_links, Rext3, |patient| patient.edit_inode("/docs/report", |inode| inode.set_links_count(0));
    half_deleted, Rext3, |patient| {
        patient.edit_entry("/docs/report", |entry| entry.set_inode(InodeNr::NONE));
        patient.edit_inode("/docs/report", |inode| inode.set_links_count(0));
    };
    block_checksum, Rext3, |patient| {
        patient.reseals = false;
        patient.edit_entry("/docs/report", |entry| entry.set_name(b"Report"));
    };
    lost_inode, Rext3, |patient| ["/media", "/media/song"].into_iter().for_each(|path| patient.edit_inode(path, |inode| inode.0.fill(0)));
    bad_pointers, Rext3, |patient| [1, 2].into_iter().for_each(|slot| patient.set_pointer("/docs/report", slot, BlockNr(99_999)));
    foreign_blocks, Rext3, |patient| patient.wipe(patient.pointer("/media/film", 13));
    bad_attribute_block, Rext3, |patient| patient.edit_block(patient.inode("/docs/readme").file_acl(), |bytes| bytes[4060] ^= 0xff);
    bad_symlink, Rext3, |patient| {
        patient.edit_inode("/links/long", |inode| inode.set_i_size(7));
        patient.edit_inode("/links/short", |inode| inode.set_i_block([0; 60]));
    };
    wrong_block_count, Rext3, |patient| patient.edit_inode("/docs/report", |inode| inode.set_i_blocks(rext3_format::Flavour::Rext3, 8));
    wrong_size, Rext3, |patient| patient.edit_inode("/docs/report", |inode| inode.set_i_size(1));
    shared_blocks, Rext3, |patient| {
        patient.edit_block(patient.pointer("/media/song", 12), |bytes| block_map::set_pointer(bytes, 0, patient.pointer("/docs/report", 0)));
    };
    broken_entries, Rext3, |patient| patient.edit_entry("/docs/notes", |entry| entry.set_rec_len(3));
    bad_dots, Rext3, |patient| patient.edit_entry("/docs/.", |entry| entry.set_inode(InodeNr::ROOT));
    directory_holes, Ext3, |patient| patient.set_pointer("/wide", 3, BlockNr::NONE);
    bad_index, Rext3, |patient| patient.edit_block(patient.pointer("/big", 0), |bytes| bytes[0x2b] ^= 0x40);
    dangling_entry, Rext3, |patient| {
        patient.edit_entry("/links/hard", |entry| entry.set_inode(InodeNr(99_999)));
        patient.edit_entry("/dev/pipe", |entry| entry.set_inode(patient.number("/media")));
    };
    bad_name, Rext3, |patient| patient.edit_entry("/docs/report", |entry| entry.set_name(b"\x1b[2J/\xff"));
    wrong_entry_type, Rext3, |patient| patient.edit_entry("/docs/report", |entry| entry.set_type_code(2));
    duplicate_name, Rext3, |patient| patient.edit_entry("/docs/report", |entry| entry.set_name(b"readme"));
    extra_directory_link, Rext3, |patient| patient.edit_entry("/links/hard", |entry| {
        entry.set_inode(patient.number("/docs/old"));
        entry.set_type_code(2);
    });
    directory_cycle, Rext3, |patient| {
        patient.edit_entry("/docs/old", |entry| entry.set_inode(InodeNr::NONE));
        patient.edit_entry("/docs/old/deep/b", |entry| {
            entry.set_inode(patient.number("/docs/old"));
            entry.set_type_code(2);
        });
    };
    root_missing, Ext3, |patient| patient.edit_inode("/", |inode| inode.0.fill(0));
    lost_found_missing, Ext3, |patient| patient.edit_entry("/lost+found", |entry| entry.set_inode(InodeNr::NONE));
    unattached, Ext3, |patient| patient.edit_entry("/docs/old", |entry| entry.set_inode(InodeNr::NONE));
    wrong_parent, Rext3, |patient| patient.edit_entry("/docs/old/..", |entry| entry.set_inode(patient.number("/media")));
    wrong_link_count, Rext3, |patient| (0..15).for_each(|index| patient.edit_inode(&format!("/big/{index:0>200}"), |inode| inode.set_links_count(2)));
    attribute_references, Ext3, |patient| patient.edit_block(patient.inode("/docs/readme").file_acl(), |bytes| BlockHeader(bytes).set_references(1));
    bitmap_damaged, Rext3, |patient| patient.edit_bitmap(0, false, |bytes| bytes[4000] = 0);
    marked_free, Rext3, |patient| patient.mark(patient.pointer("/docs/report", 3), false);
    marked_used, Rext3, |patient| patient.mark(BlockNr(1500), true);
    wrong_group_counts, Rext3, |patient| patient.edit_descriptor(0, |descriptor| descriptor.set_directories(99));
    unwritable, Rext3, |patient| {
        patient.edit_entry("/docs/report", |entry| entry.set_type_code(2));
        patient.disk.state().unwritable_sectors.insert(patient.geometry.byte_offset(patient.pointer("/docs", 0)));
    };
    backup_damaged, Rext3, |patient| patient.wipe(patient.geometry.backup_superblocks().last().unwrap());
    @ext4
    bad_extent_tree, Kind::Default.sample().edited("sif /docs/report block[0] 0x1f30b\n");
    overlapping_extents, Kind::Default.sample().edited("sif /docs/old/b block[6] 2\n");
    bad_inline_data, Kind::Rich.sample().edited("ea_rm /docs/small system.data\n");
    missing_tail, {
        let (sample, at) = (Kind::Default.sample(), Kind::Default.sample().data_offset("/empty"));
        let disk = sample.disk.clone();
        disk.poke(at + 16, &1012u16.to_le_bytes());
        disk.poke(at + 1012, &[0; 12]);
        disk
    };
    value_references, crate::ext4::with_wrong_value_count();
    orphan_file_damaged, {
        let sample = Kind::Rich.sample();
        sample.edited(&format!("zap_block -f <{}> 0\n", sample.disk.peek(1024 + 0x280, 1)[0]))
    };
    mmp_damaged, crate::ext4::with_damaged_mmp();
    quota_wrong, Kind::Rich.sample().edited("sif /docs/report uid 7\n");
}

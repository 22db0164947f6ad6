//! Damage to ext4 whose repair could easily cost a file, and must not.

use ffsck::{BadBlocks, Error, Mode, Options, Report};
use rext3_lab::disk::Disk;
use rext3_lab::ext4::Kind;
use rext3_lab::listing::{Listing, Volume, number};
use rext3_lab::programs::{debugfs, e2fsck_objection_to, mke2fs, run_on};
use rext3_lab::{repair, transcript};

use crate::ext4_crashes::volume;
use crate::kinds;

const SUPERBLOCK: u64 = 1024;

fn inode_offset(disk: &Disk, path: &str) -> u64 {
    let volume = Volume::open(disk).unwrap();
    volume.inode_offset(volume.look_up(path).unwrap()).unwrap()
}

fn first_block(disk: &Disk, path: &str) -> u64 {
    Volume::open(disk).unwrap().first_block(path).unwrap()
}

fn field(disk: &Disk, offset: u64, len: usize) -> u64 {
    number(&disk.peek(offset, len), 0, len)
}

fn preen(disk: &Disk) -> Result<Report, Error> {
    let mut options = Options::default();
    options.mode = Mode::Preen;
    ffsck::run(disk, &options, &mut ())
}

/// Repairs `disk`, which must then have the files of `sound`, and returns the kinds of its findings.
#[track_caller]
fn restored(disk: &Disk, sound: &Disk) -> Vec<&'static str> {
    let report = repair(disk).unwrap();
    let said = transcript(&report);
    assert_eq!(e2fsck_objection_to(disk), None, "{said}");
    assert!(Listing::of(disk) == Listing::of(sound), "{said}");
    kinds(&report)
}

#[test]
fn what_lies_in_an_inode_survives_the_move_of_its_xattr_block() {
    let paths = ["/small", "/link", "/device", "/folder"];
    let xattrs = paths.map(|path| format!("ea_set -f @600 {path} trusted.a\n"));
    let files = "write @20 small\nsymlink link target\nmknod device c 4 5\nmkdir folder\nwrite @9 folder/file\n";
    let sound = volume("inline_data", &format!("{files}{}", xattrs.concat()));
    let xattr_blocks =
        |disk: &Disk| paths.map(|path| field(disk, inode_offset(disk, path) + 0x68, 4));
    let i_blocks = |disk: &Disk| paths.map(|path| disk.peek(inode_offset(disk, path) + 0x28, 60));
    let (disk, mut options) = (sound.clone(), Options::forced(Mode::Yes));
    options.chores.bad_blocks = Some(BadBlocks {
        keeps_old: false,
        blocks: xattr_blocks(&sound).into(),
    });
    ffsck::run(&disk, &options, &mut ()).unwrap();
    assert!(
        xattr_blocks(&disk)
            .iter()
            .all(|block| !xattr_blocks(&sound).contains(block))
    );
    assert_eq!(i_blocks(&disk), i_blocks(&sound));
    assert_eq!(e2fsck_objection_to(&disk), None);
    assert_eq!(
        Listing::of(&sound).lost_by_path(&Listing::of(&disk)).next(),
        None
    );
}

#[test]
fn preen_writes_no_system_file_over_a_file_that_shares_its_blocks() {
    let sound = volume("orphan_file,mmp,^metadata_csum", "write @400000 data\n");
    let (block, orphan_file) = (
        first_block(&sound, "/data") + 10,
        field(&sound, SUPERBLOCK + 0x280, 4),
    );
    let without_mmp = |disk: &Disk| run_on("tune2fs", &["-f", "-O", "^mmp"], disk).1;
    let wrong_mmp = sound.clone();
    wrong_mmp.poke(SUPERBLOCK + 0x168, &block.to_le_bytes());
    let wrong_orphans = debugfs(
        &without_mmp(&sound),
        &format!("sif <{orphan_file}> block[5] {block}\n"),
    );
    for disk in [wrong_mmp, wrong_orphans] {
        let report = ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
        assert_eq!(report.exit_code(), 4);
        assert!(
            Listing::of(&disk) == Listing::of(&sound),
            "{}",
            transcript(&report)
        );
    }
}

#[test]
fn a_wrong_depth_in_an_extent_tree_costs_nothing() {
    let sample = Kind::Default.sample();
    for sound in [&sample.disk, sample.without_checksums()] {
        let root = |path| sample.inode_offset(path) + 0x28;
        let nodes = [
            (sample.extent_block_offset("/media/song"), 0x23),
            (sample.extent_block_offset("/media/film"), 0x23),
            (root("/media/song"), 4),
            (root("/docs/report"), 0x23),
        ];
        for (node, depth) in nodes {
            let disk = sound.clone();
            disk.poke(node + 6, &[depth]);
            assert_ne!(restored(&disk, sound), [""; 0]);
        }
    }
}

#[test]
fn an_external_journal_is_replayed_under_a_backup_superblock() {
    let (disk, journal) = crate::ext4::with_external_journal();
    let block = first_block(&disk, "/file");
    disk.poke(8193 * 1024, &disk.peek(SUPERBLOCK, 2048));
    disk.poke(SUPERBLOCK, &[0; 1024]);
    assert!(matches!(preen(&disk), Err(Error::ExternalJournal)));
    ffsck::run_with_journal(&disk, &journal, &Options::forced(Mode::Yes), &mut ()).unwrap();
    assert_eq!(disk.peek(block * 1024, 1024), [2; 1024]);
}

#[test]
fn a_new_feature_that_only_the_primary_has_is_refused() {
    for features in ["metadata_csum", "^metadata_csum"] {
        let sound = mke2fs(20, &["-t", "ext4", "-b", "1024", "-O", features]);
        let disk = debugfs(&sound, "feature FEATURE_I20\n");
        assert!(matches!(repair(&disk), Err(Error::Unsupported(_))));
        assert!(!disk.was_written());
    }
}

#[test]
fn a_fault_in_a_clean_volume_is_not_repaired_while_another_host_checks_it() {
    let disk = volume("mmp,^metadata_csum,uninit_bg", "");
    let mmp = field(&disk, SUPERBLOCK + 0x168, 8) * 4096;
    disk.poke(mmp + 4, &0xe24d_4d50u32.to_le_bytes());
    disk.poke(mmp + 16, b"another host\0");
    disk.poke(4096 + 0x1e, &[0x12, 0x34]);
    assert!(matches!(preen(&disk), Err(Error::InUse(host)) if host == "another host"));
    assert!(!disk.was_written());
}

#[test]
fn the_last_inode_of_a_group_with_a_damaged_descriptor_may_be_damaged_too() {
    let sound = volume("metadata_csum", "write @9000 first\nwrite @9000 last\n");
    for wrong_bits in [1, 0x77] {
        let (disk, atime) = (sound.clone(), inode_offset(&sound, "/last") + 8);
        disk.poke(atime, &[disk.peek(atime, 1)[0] ^ wrong_bits]);
        disk.poke(4096 + 0x1c, &[0xff, 0x7f, 0x12, 0x34]);
        assert!(restored(&disk, &sound).contains(&"inode-checksum"));
    }
}

#[test]
fn an_encryption_context_may_have_an_inode_of_its_own() {
    let arguments = [
        "-t",
        "ext4",
        "-b",
        "1024",
        "-I",
        "128",
        "-O",
        "encrypt,ea_inode,^metadata_csum",
    ];
    let (filler, context) = ("x".repeat(932), "x".repeat(40));
    let script = format!(
        "mkdir d\nea_set d user.a {filler}\nea_set d user.c {context}\nsif d flags 0x80800\n"
    );
    let disk = debugfs(&mke2fs(16, &arguments), &script);
    let entry = field(&disk, inode_offset(&disk, "/d") + 0x68, 4) * 1024 + 52;
    assert_ne!(field(&disk, entry + 4, 4), 0, "the value has no inode");
    disk.poke(entry + 1, &[9]);
    // debugfs does not count the value's block.
    repair(&disk).unwrap();
    assert_eq!(field(&disk, inode_offset(&disk, "/d") + 0x20, 4), 0x8_0800);
}

#[test]
fn large_xattrs_and_verity_files_bring_back_their_features() {
    let script = "write @1 file\nea_set -f @4096 file user.large\n\
        write @73728 sealed\nsif sealed size 10000\nsif sealed flags 0x180000\n";
    let sound = run_on("e2fsck", &["-fy"], &volume("ea_inode,verity", script)).1;
    let descriptor = (first_block(&sound, "/sealed") + 17) * 4096;
    sound.poke(
        descriptor,
        &[1, 1, 12, 0, 0, 0, 0, 0, 0x10, 0x27, 0, 0, 0, 0, 0, 0],
    );
    sound.poke(descriptor + 4092, &256u32.to_le_bytes());
    for feature in ["ea_inode", "verity"] {
        let disk = debugfs(&sound, &format!("feature -{feature}\n"));
        assert_eq!(restored(&disk, &sound), ["feature-missing"]);
    }
}

#[test]
fn a_file_that_has_one_cluster_in_two_places_gets_another() {
    let arguments = ["-t", "ext4", "-b", "1024", "-C", "4096", "-O", "bigalloc"];
    let script = "write /dev/null file\nfallocate file 0 1\nfallocate file 18 19\n";
    let sound = debugfs(&mke2fs(16, &arguments), script);
    let start = field(&sound, inode_offset(&sound, "/file") + 0x3c, 4);
    let disk = debugfs(&sound, &format!("sif file block[8] {}\n", start + 2));
    assert!(restored(&disk, &sound).contains(&"shared-blocks"));
}

#[test]
fn a_replay_does_not_take_away_the_mark_of_errors() {
    let (sound, old) = (
        volume("extent", ""),
        tempfile::NamedTempFile::new().unwrap(),
    );
    std::fs::write(&old, sound.peek(0, 4096)).unwrap();
    let logged = debugfs(
        &sound,
        &format!("jo\njw -b 0 {}\njc\n", old.path().display()),
    );
    let (disk, mut options) = (
        debugfs(&logged, "ssv state 3\n"),
        Options::forced(Mode::Preen),
    );
    options.chores.journal_only = true;
    let report = ffsck::run(&disk, &options, &mut ()).unwrap();
    assert_eq!(
        (
            report.statistics.transactions_replayed,
            field(&disk, SUPERBLOCK + 0x3a, 2)
        ),
        (1, 3)
    );
}

#[test]
fn no_wrong_bit_of_a_descriptor_moves_a_table() {
    let sound = debugfs(
        &mke2fs(
            20,
            &["-t", "ext4", "-b", "1024", "-N", "48", "-O", "^has_journal"],
        ),
        "mkdir a\nmkdir a/b\n",
    );
    let tables = |disk: &Disk| disk.peek(2048, 12);
    // The high halves of the counts: a checksum of 16 bits cannot tell some of these from a pointer's.
    for bit in 0x2c * 8..0x30 * 8 {
        let disk = sound.clone();
        disk.poke(2048 + bit / 8, &[1 << (bit % 8)]);
        assert_eq!(restored(&disk, &sound), ["descriptor-damaged"], "bit {bit}");
        assert_eq!(tables(&disk), tables(&sound), "bit {bit}");
    }
}

#[test]
fn a_directory_on_which_a_bitmap_has_been_put_keeps_its_names() {
    let sound = volume("metadata_csum", "mkdir folder\nwrite @100 folder/file\n");
    let block = first_block(&sound, "/folder");
    let disk = debugfs(
        &sound,
        &format!("set_bg 0 block_bitmap {block}\nset_bg 0 checksum calc\n"),
    );
    let report = repair(&disk).unwrap();
    assert_eq!(report.exit_code(), 1, "{}", transcript(&report));
    restored(&disk, &sound);
}

#[test]
fn preen_does_not_take_a_tree_that_has_lost_its_header_for_an_empty_one() {
    let disk = debugfs(
        &volume("extent", "write @9000 file\n"),
        "sif file block[0] 0\n",
    );
    let root = |disk: &Disk| disk.peek(inode_offset(disk, "/file") + 0x28, 60);
    let before = root(&disk);
    let report = ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
    assert_eq!((report.exit_code(), root(&disk)), (4, before));
}

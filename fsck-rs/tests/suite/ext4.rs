//! ext4 volumes: healthy, resized, damaged, and with their repairs cut off.

use ffsck::{Error, Mode, Options, Verdict};
use rext3_lab::crash::at_every_write;
use rext3_lab::disk::Disk;
use rext3_lab::ext4::{Kind, campaign};
use rext3_lab::listing::{Listing, Volume, number};
use rext3_lab::programs::{debugfs, e2fsck_objection_to, mke2fs, run_on};
use rext3_lab::{assert_clean, check, repair, transcript};

use crate::kinds;

pub(crate) fn with_wrong_value_count() -> Disk {
    let sample = Kind::Rich.sample();
    let volume = Volume::open(&sample.disk).unwrap();
    let is_value = |inode: &u64| {
        number(
            &sample
                .disk
                .peek(volume.inode_offset(*inode).unwrap() + 0x20, 4),
            0,
            4,
        ) & 0x20_0000
            != 0
    };
    sample.edited(&format!(
        "sif <{}> version 5\n",
        (12..256).find(is_value).unwrap()
    ))
}

pub(crate) fn with_damaged_mmp() -> Disk {
    let disk = mke2fs(8, &["-t", "ext4", "-b", "1024", "-O", "mmp"]);
    disk.poke(number(&disk.peek(1024 + 0x168, 8), 0, 8) * 1024, &[0; 1024]);
    disk
}

#[track_caller]
fn assert_untouched(disk: &Disk, context: &str) {
    let (disk, before) = (disk.clone(), disk.bytes());
    let report = repair(&disk).unwrap();
    assert_eq!(
        report.verdict,
        Verdict::Clean,
        "{context}: {}",
        transcript(&report)
    );
    assert!(disk.bytes() == before, "{context}: {}", transcript(&report));
}

#[test]
fn a_healthy_volume_raises_no_alarm_and_is_not_written() {
    for kind in Kind::ALL {
        assert_untouched(&kind.sample().disk, &format!("{kind:?}"));
        assert_eq!(
            check(&kind.sample().disk).unwrap().volume.unwrap().format,
            "ext4"
        );
    }
}

#[test]
fn nor_is_a_new_one_with_any_single_feature() {
    let features = "^flex_bg ^64bit ^metadata_csum ^has_journal ^extent,^64bit ^sparse_super,^resize_inode ^dir_index ^filetype \
        ^huge_file ^dir_nlink meta_bg,^resize_inode sparse_super2 large_dir inline_data ea_inode quota project orphan_file \
        bigalloc encrypt casefold verity stable_inodes fast_commit metadata_csum_seed ^metadata_csum,uninit_bg";
    for (feature, block_size) in features
        .split_whitespace()
        .flat_map(|feature| [(feature, "1024"), (feature, "4096")])
    {
        let disk = mke2fs(
            20,
            &["-t", "ext4", "-b", block_size, "-I", "256", "-O", feature],
        );
        assert_untouched(&disk, &format!("{feature}, {block_size}"));
    }
}

#[test]
fn nor_is_one_that_has_been_grown_and_shrunk() {
    for kind in [Kind::Default, Kind::UninitBg, Kind::MetaBg, Kind::Rich] {
        let mut bytes = kind.sample().disk.bytes();
        bytes.resize(40 << 20, 0);
        let grown = run_on("resize2fs", &["-f"], &Disk::new(bytes)).1;
        let file = tempfile::NamedTempFile::new().unwrap();
        grown.save(file.path());
        let mut shrink = rext3_lab::programs::command("resize2fs");
        assert!(
            shrink
                .arg("-f")
                .arg(file.path())
                .arg("12M")
                .output()
                .unwrap()
                .status
                .success()
        );
        for disk in [grown, Disk::load(file.path())] {
            // resize2fs leaves the quotas to the next check.
            let disk = if kind == Kind::Rich {
                run_on("e2fsck", &["-fy"], &disk).1
            } else {
                disk
            };
            assert_eq!(e2fsck_objection_to(&disk), None, "{kind:?}");
            assert_clean(&disk);
        }
    }
}

#[test]
fn one_wrong_bit_under_a_checksum_costs_nothing_and_needs_no_consent() {
    let sample = Kind::Default.sample();
    let places = [
        1024 + 0x20,
        2048 + 8,
        sample.inode_offset("/docs") + 0x3c,
        sample.data_offset("/docs") + 33,
        sample.extent_block_offset("/media/song") + 20,
    ];
    for offset in places {
        let disk = sample.disk.clone();
        disk.poke(offset, &[disk.peek(offset, 1)[0] ^ 4]);
        let report = ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
        assert_eq!(report.exit_code(), 1, "{}", transcript(&report));
        assert!(
            Listing::of(&disk) == sample.files,
            "{}",
            transcript(&report)
        );
        assert_eq!(e2fsck_objection_to(&disk), None);
    }
}

#[test]
fn an_extent_that_is_too_long_gives_way_to_the_next() {
    let sound = Kind::Default
        .sample()
        .edited("write /dev/null cut\nfallocate cut 0 0\nfallocate cut 2 2\n");
    let second = |disk: &Disk| {
        let volume = Volume::open(disk).unwrap();
        disk.peek(
            volume
                .inode_offset(volume.look_up("/cut").unwrap())
                .unwrap()
                + 0x40,
            12,
        )
    };
    let disk = debugfs(&sound, "sif cut block[4] 40\n");
    repair(&disk).unwrap();
    assert_eq!(
        (number(&second(&disk), 0, 4), second(&disk)),
        (2, second(&sound))
    );
}

#[test]
fn a_wrong_uuid_costs_nothing_even_without_a_backup() {
    let sound = debugfs(
        &mke2fs(
            8,
            &[
                "-t",
                "ext4",
                "-b",
                "1024",
                "-I",
                "256",
                "-O",
                "^metadata_csum_seed",
            ],
        ),
        "mkdir a\nmkdir a/b\nsymlink a/c d\n",
    );
    let disk = sound.clone();
    disk.poke(1024 + 0x68, &[7; 16]);
    disk.poke(
        1024 + 0x3fc,
        &(!rext3_device::crc32c(0, &disk.peek(1024, 0x3fc))).to_le_bytes(),
    );
    assert_eq!(kinds(&repair(&disk).unwrap()), ["superblock-damaged"]);
    assert_eq!(
        (Listing::of(&disk), e2fsck_objection_to(&disk)),
        (Listing::of(&sound), None)
    );
}

#[test]
fn a_repeated_leaf_and_tables_without_bitmaps_or_descriptors_are_repaired() {
    for seed in [67, 409] {
        campaign::Case::new(seed).run().unwrap();
    }
}

#[test]
fn a_file_with_indirect_blocks_gets_extents_on_bigalloc() {
    campaign::Case::new(2200).run().unwrap();
}

#[test]
fn a_slice_of_the_campaign_passes() {
    let tally = campaign::run(0..90);
    assert_eq!(tally.failures, [""; 0]);
    assert!(tally.repaired > 45, "{tally:?}");
}

#[test]
fn repairs_survive_every_cut() {
    let seeds = std::env::var("CUT_OFF_SEEDS").map_or(12, |count| count.parse().unwrap());
    let mut states = 0;
    for case in (0..seeds).map(campaign::Case::new) {
        let whole = case.disk.clone();
        repair(&whole).unwrap();
        let expected = Listing::of(&whole);
        states += at_every_write(&case.disk, &whole, |disk, cut| {
            let again = transcript(&repair(&disk).unwrap());
            assert!(
                Listing::of(&disk) == expected,
                "{}: {cut}\n{again}",
                case.description
            );
            assert_clean(&disk);
        });
    }
    assert!(states > 0);
}

/// A volume whose external journal holds a new first block for `/file`, and that journal.
pub(crate) fn with_external_journal() -> (Disk, Disk) {
    let folder = tempfile::tempdir().unwrap();
    let old = folder.path().join("old");
    std::fs::write(&old, [1; 1024]).unwrap();
    let uuid = "22222222-2222-4333-8444-555555555555";
    let log = mke2fs(4, &["-O", "journal_dev", "-b", "1024", "-U", uuid]);
    // mke2fs would insist on a block device.
    let script = format!(
        "write {} file\nfeature has_journal\nssv journal_uuid {uuid}\n",
        old.display()
    );
    let disk = debugfs(
        &mke2fs(16, &["-t", "ext4", "-b", "1024", "-O", "^has_journal"]),
        &script,
    );
    let block = Volume::open(&disk).unwrap().first_block("/file").unwrap();

    // A descriptor, the block and a commit, as `Documentation/filesystems/ext4/journal.rst` has them.
    let words = |words: &[u32]| {
        words
            .iter()
            .flat_map(|word| word.to_be_bytes())
            .collect::<Vec<u8>>()
    };
    log.poke(2 * 1024 + 0x18, &words(&[9, 3]));
    log.poke(3 * 1024, &words(&[0xc03b_3998, 1, 9, block as u32, 0xa]));
    log.poke(4 * 1024, &[2; 1024]);
    log.poke(5 * 1024, &words(&[0xc03b_3998, 2, 9]));
    (debugfs(&disk, "feature needs_recovery\n"), log)
}

#[test]
fn an_external_journal_is_replayed_only_from_its_own_device() {
    let (disk, journal) = with_external_journal();
    let first_byte = |disk: &Disk| {
        disk.peek(
            Volume::open(disk).unwrap().first_block("/file").unwrap() * 1024,
            1,
        )[0]
    };
    let run = |journal: &Disk, mode| {
        ffsck::run_with_journal(&disk, journal, &Options::forced(mode), &mut ())
    };
    assert!(matches!(repair(&disk), Err(Error::ExternalJournal)));
    let other = mke2fs(4, &["-O", "journal_dev", "-b", "1024"]);
    assert!(matches!(
        run(&other, Mode::Yes),
        Err(Error::WrongJournal(_))
    ));
    assert_eq!(
        run(&journal, Mode::DryRun)
            .unwrap()
            .statistics
            .transactions_replayed,
        1
    );
    assert!(!disk.was_written() && !journal.was_written() && !other.was_written());

    let report = run(&journal, Mode::Preen).unwrap();
    assert_eq!((kinds(&report), first_byte(&disk)), (vec![], 2));
    assert_eq!(journal.peek(2 * 1024 + 0x1c, 4), [0; 4]);
    assert_clean(&disk);
}

#[test]
fn files_past_block_two_to_the_32_are_checked_and_repaired() {
    use rext3_lab::programs::{command, e2fsck_objection, run};
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (image, script, data) = (
        folder.path().join("image"),
        folder.path().join("script"),
        folder.path().join("data"),
    );
    // Large clusters keep the groups few.
    std::fs::File::create(&image)
        .unwrap()
        .set_len(4100 << 30)
        .unwrap();
    let made = run(
        "mke2fs",
        &[
            "-qF",
            "-t",
            "ext4",
            "-b",
            "1024",
            "-C",
            "1048576",
            "-N",
            "8192",
            "-O",
            "bigalloc,^has_journal,sparse_super2",
            "-E",
            "nodiscard,num_backup_sb=1",
        ],
        &image,
    );
    assert_eq!(made.status, 0, "{}", made.output);
    std::fs::write(&data, [7; 3000]).unwrap();
    // `block[4]` holds the length of the first extent, and the upper half of its start.
    std::fs::write(
        &script,
        format!(
            "write {0} a\nsif a block[4] 0x10003\nwrite {0} b\nsif b links_count 3\n",
            data.display()
        ),
    )
    .unwrap();
    assert!(
        command("debugfs")
            .args(["-w", "-f"])
            .args([&script, &image])
            .output()
            .unwrap()
            .status
            .success()
    );
    let repaired = run(env!("CARGO_BIN_EXE_ffsck"), &["-fy"], &image);
    assert_eq!(repaired.status, 1, "{}", repaired.output);
    assert!(
        repaired.output.contains("block 429")
            && repaired.output.contains("is in use, but marked free"),
        "{}",
        repaired.output
    );
    assert_eq!(e2fsck_objection(&image), None);
}

#[test]
fn a_directory_whose_extent_is_too_long_keeps_every_name() {
    // Each symlink has a block, so the directory's three blocks lie apart.
    let links = (0..12).map(|index| format!("symlink {index:0200} {index:0100}\n"));
    let script: String = ["mkdir many\ncd many\n".into()]
        .into_iter()
        .chain(links)
        .collect();
    let sound = debugfs(&mke2fs(16, &["-t", "ext4", "-b", "1024"]), &script);
    // The first length takes in the next extent, and the second half of the volume.
    for damage in ["sif many block[7] 9\n", "sif / block[4] 8193\n"] {
        let disk = debugfs(&sound, damage);
        let report = repair(&disk).unwrap();
        assert!(
            kinds(&report).contains(&"shared-blocks"),
            "{}",
            transcript(&report)
        );
        assert_eq!(e2fsck_objection_to(&disk), None, "{}", transcript(&report));
        assert!(
            Listing::of(&disk) == Listing::of(&sound),
            "{}",
            transcript(&report)
        );
    }
}

#[test]
fn an_inode_table_that_no_backup_or_habit_places_is_found_by_its_contents() {
    let layout = [
        "-t",
        "ext4",
        "-b",
        "1024",
        "-I",
        "256",
        "-O",
        "^resize_inode",
        "-G",
        "4",
    ];
    let sound = debugfs(
        &mke2fs(8, &layout),
        "mkdir a\nmkdir a/b\nssv log_groups_per_flex 0\n",
    );
    let disk = debugfs(&sound, "set_bg 0 inode_table 0\nset_bg 0 checksum calc\n");
    assert_eq!(kinds(&repair(&disk).unwrap()), ["table-misplaced"]);
    assert_eq!(
        (Listing::of(&disk), e2fsck_objection_to(&disk)),
        (Listing::of(&sound), None)
    );
}

#[test]
fn the_large_volumes_of_the_benchmark_are_sound_until_their_blocks_are_shared() {
    use rext3_lab::programs::{e2fsck_objection, run};
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (image, files) = (folder.path().join("image"), 12_000);
    let population = rext3_lab::bulk::Population {
        files,
        directories: 600,
        file_bytes: 4096,
        names_per_file: 1,
    };
    rext3_lab::ext4::bulk::build(&image, 16 << 30, population, 3).unwrap();
    assert_eq!(e2fsck_objection(&image), None);
    rext3_lab::ext4::bulk::share_blocks(&image, 7).unwrap();
    let repaired = run(env!("CARGO_BIN_EXE_ffsck"), &["-fyv"], &image);
    assert_eq!(
        repaired.output.matches("shares block").count(),
        14,
        "{}",
        repaired.output
    );
    assert!(repaired.output.contains(" 12611/"), "{}", repaired.output);
    assert_eq!(e2fsck_objection(&image), None);
}

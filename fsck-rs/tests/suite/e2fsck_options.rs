//! The options that scripts give e2fsck.

use std::os::unix::fs::MetadataExt;

use rext3_lab::assert_clean;
use rext3_lab::disk::Disk;
use rext3_lab::ext4::Kind;
use rext3_lab::listing::{Item, Listing, Volume, number};
use rext3_lab::programs::{debugfs, e2fsck_objection_to, run, run_on};
use rext3_lab::sample::Format;

const FFSCK: &str = env!("CARGO_BIN_EXE_ffsck");

/// What ffsck prints, and the volume as it leaves it.
#[track_caller]
fn expect(status: i32, flags: &[&str], disk: &Disk) -> (String, Disk) {
    let (finished, disk) = run_on(FFSCK, flags, disk);
    assert_eq!(finished.status, status, "{}", finished.output);
    (finished.output, disk)
}

#[track_caller]
fn assert_sound(disk: &Disk, files: &Listing) {
    assert_clean(disk);
    assert_eq!(files.lost_by_path(&Listing::of(disk)).next(), None);
    if disk.peek(1024 + 0x63, 1) == [0] {
        assert_eq!(e2fsck_objection_to(disk), None);
    }
}

fn inode_field(disk: &Disk, path: &str, offset: u64) -> u64 {
    let volume = Volume::open(disk).unwrap();
    number(
        &disk.peek(
            volume.inode_offset(volume.look_up(path).unwrap()).unwrap() + offset,
            4,
        ),
        0,
        4,
    )
}

#[test]
fn options_that_tune_e2fsck_are_taken_and_wrong_ones_are_refused() {
    let disk = &Kind::Default.sample().disk;
    let tuning = "no_optimize_extents,optimize_extents,inode_count_fullmap,no_inode_count_fullmap,readahead_kb=0,ea_ver=2,check_encoding,fixes_only,nodiscard";
    assert!(expect(0, &["-fyrdFk", "-E", tuning], disk).1.bytes() == disk.bytes());
    assert!(expect(0, &["-V"], disk).0.starts_with("ffsck "));
    for flags in [
        &["-y", "-E", "nonsense"][..],
        &["-y", "-E", "ea_ver=1"],
        &["-nD"],
        &["-yD", "-E", "fixes_only"],
        &["-yD", "-E", "journal_only"],
        &["-yc", "-l", "list"],
    ] {
        expect(16, flags, disk);
    }
}

#[test]
fn directories_are_indexed_and_packed() {
    for kind in Kind::ALL {
        let sample = kind.sample();
        let unindexed = run_on("tune2fs", &["-O", "^dir_index"], &sample.disk).1;
        let unindexed = debugfs(
            &run_on("e2fsck", &["-fyD"], &unindexed).1,
            "feature dir_index\nexpand_dir /wide\nexpand_dir /media\n",
        );
        // debugfs does not charge the quotas.
        rext3_lab::repair(&unindexed).unwrap();
        assert_eq!(inode_field(&unindexed, "/wide", 0x20) & 0x1000, 0);
        let disk = expect(0, &["-pvfD"], &unindexed).1;
        assert_sound(&disk, &sample.files);
        assert_ne!(inode_field(&disk, "/wide", 0x20) & 0x1000, 0, "{kind:?}");
        assert!(
            inode_field(&disk, "/media", 4) <= sample.block_size,
            "{kind:?}"
        );
        assert_eq!(
            inode_field(&disk, "/lost+found", 4),
            inode_field(&unindexed, "/lost+found", 4)
        );
    }
    let ours = Format::Rext3.patient().disk;
    assert_sound(&expect(0, &["-pD"], &ours).1, &Listing::of(&ours));
}

#[test]
fn indirect_blocks_become_extents() {
    let plain = Format::Ext3.patient().disk;
    assert!(
        expect(8, &["-y", "-E", "bmap2extent"], &plain)
            .0
            .contains("no `extent` feature")
    );
    let disk = expect(
        0,
        &["-y", "-E", "bmap2extent"],
        &run_on("tune2fs", &["-O", "extent"], &plain).1,
    )
    .1;
    assert_sound(&disk, &Listing::of(&plain));
    assert!(
        ["/media/film", "/wide", "/"]
            .iter()
            .all(|path| inode_field(&disk, path, 0x20) & 0x8_0000 != 0)
    );
}

#[test]
fn shared_blocks_are_unshared() {
    let sample = Kind::Default.sample();
    let script = format!(
        "sif /docs/notes block[5] {}\n",
        sample.data_offset("/docs/report") / sample.block_size
    );
    let shared = expect(
        1,
        &["-fy"],
        &debugfs(&sample.disk, &(script + "feature shared_blocks\n")),
    )
    .1;
    let first_blocks = |disk: &Disk| {
        ["/docs/notes", "/docs/report"].map(|path| Volume::open(disk).unwrap().first_block(path))
    };
    assert_eq!(first_blocks(&shared)[0], first_blocks(&shared)[1]);
    assert!(
        expect(0, &["-n", "-E", "unshare_blocks"], &shared)
            .1
            .bytes()
            == shared.bytes()
    );
    let disk = expect(0, &["-y", "-E", "unshare_blocks"], &shared).1;
    assert_sound(&disk, &Listing::of(&shared));
    assert_ne!(first_blocks(&disk)[0], first_blocks(&disk)[1]);
    assert_eq!(disk.peek(1024 + 0x65, 1)[0] & 0x40, 0);
}

#[test]
fn bad_blocks_are_added_replaced_and_moved_off() {
    for sound in [
        Kind::Default.sample().disk.clone(),
        Format::Rext3.patient().disk,
    ] {
        let (list, files) = (tempfile::NamedTempFile::new().unwrap(), Listing::of(&sound));
        let with = |status, flag, text: &str, disk: &Disk| {
            std::fs::write(&list, text).unwrap();
            expect(status, &["-y", flag, list.path().to_str().unwrap()], disk)
        };
        let bad = |disk: &Disk| {
            Listing::of(disk)
                .0
                .into_keys()
                .filter_map(|item| {
                    if let Item::BadBlock(block) = item {
                        Some(block)
                    } else {
                        None
                    }
                })
                .collect::<Vec<_>>()
        };
        let used = Volume::open(&sound)
            .unwrap()
            .first_block("/docs/report")
            .unwrap();

        let one = with(0, "-l", "\u{feff}4000\r\n\r\n99999999\r\n", &sound);
        assert!(one.0.contains("the first is 99999999"), "{}", one.0);
        let two = with(1, "-l", &format!("{used}\n"), &one.1).1;
        assert_eq!(bad(&two), [used, 4000]);
        assert_ne!(
            Volume::open(&two).unwrap().first_block("/docs/report"),
            Some(used)
        );
        assert_sound(&two, &files);
        assert_eq!(bad(&with(0, "-L", "4001\n", &two).1), [4001]);
        assert_eq!(bad(&expect(0, &["-yck"], &two).1), [used, 4000]);
        let none = expect(0, &["-yc"], &two).1;
        assert_eq!(bad(&none), [0; 0]);
        assert_sound(&none, &files);
        let refused = with(8, "-L", "4001\nfour\n", &two);
        assert!(refused.0.contains("line 2") && refused.1.bytes() == two.bytes());
    }
}

#[test]
fn journal_only_replays_an_external_journal_and_repairs_nothing() {
    let (disk, journal) = crate::ext4::with_external_journal();
    let (file, disk) = (
        tempfile::NamedTempFile::new().unwrap(),
        debugfs(&disk, "sif file links_count 4\nssv state 3\n"),
    );
    journal.save(file.path());
    let (output, disk) = expect(
        0,
        &[
            "-p",
            "-E",
            "journal_only",
            "-j",
            file.path().to_str().unwrap(),
        ],
        &disk,
    );
    assert!(output.contains("replaying the journal"), "{output}");
    assert_eq!(
        crate::kinds(&rext3_lab::check(&disk).unwrap()),
        ["wrong-link-count"]
    );
}

#[test]
fn discard_frees_only_what_no_file_has_and_fragcheck_names_the_gaps() {
    let (sample, file) = (
        Kind::Default.sample(),
        tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
    );
    std::fs::write(&file, sample.disk.bytes()).unwrap();
    let finished = run(FFSCK, &["-fp", "-E", "discard,fragcheck"], file.path());
    assert!(
        finished.status == 0 && finished.output.contains("of the file is at"),
        "{}",
        finished.output
    );
    assert!(std::fs::metadata(&file).unwrap().blocks() * 512 < 8 << 20);
    assert_sound(&Disk::load(file.path()), &sample.files);
}

//! Sound volumes are found clean and left alone, and other things are refused by name.

use std::fs;
use std::os::unix::ffi::OsStrExt;

use ffsck::{Mode, Options, Scan, Verdict};
use rext3_format::{FileType, InodeFlags, State, SuperblockTime};
use rext3_lab::disk::{Disk, Request};
use rext3_lab::patient::Patient;
use rext3_lab::programs::{debugfs, e2fsck_objection_to, mke2fs, run_on};
use rext3_lab::sample::{self, Builder, Format};
use rext3_lab::{check, repair};

use crate::{assert_clean, kinds};

/// A tree with a directory that needs a two-level index at 1 KiB, whose names are not all ASCII.
fn tree() -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir_all(root.path().join("many/below")).unwrap();
    fs::write(root.path().join("large"), vec![7; 300_000]).unwrap();
    fs::write(root.path().join("small"), "text").unwrap();
    std::os::unix::fs::symlink("t".repeat(300), root.path().join("link")).unwrap();
    for index in 0..1100 {
        let name = [format!("many/{index}").as_bytes(), &vec![0xe9; index % 250]].concat();
        fs::hard_link(
            root.path().join("small"),
            root.path().join(std::ffi::OsStr::from_bytes(&name)),
        )
        .unwrap();
    }
    root
}

#[test]
fn volumes_made_by_e2fsprogs_are_clean_at_each_block_size_and_hash() {
    let tree = tree();
    let cases = [
        ("ext2", "1024", "half_md4", "1"),
        ("ext2", "2048", "tea", "2"),
        ("ext2", "4096", "legacy", "1"),
        ("ext3", "1024", "tea", "1"),
        ("ext3", "2048", "legacy", "2"),
        ("ext3", "4096", "half_md4", "2"),
    ];
    for (kind, block_size, hash, signedness) in cases {
        let disk = mke2fs(
            16,
            &[
                "-t",
                kind,
                "-b",
                block_size,
                "-g",
                "2048",
                "-d",
                tree.path().to_str().unwrap(),
            ],
        );
        let value = "v".repeat(400);
        let script = format!(
            "ssv def_hash_version {hash}\nssv flags {signedness}\nea_set small user.short yes\nea_set large user.long {value}\n"
        );
        let (_, disk) = run_on("e2fsck", &["-fyD"], &debugfs(&disk, &script));
        let patient = Patient::new(disk);
        assert!(patient.inode("/many").flags().contains(InodeFlags::INDEX));
        assert_ne!(patient.inode("/large").file_acl().0, 0);
        assert_eq!(
            repair(&patient.disk).unwrap().verdict,
            Verdict::Clean,
            "{kind} {block_size}"
        );
        assert!(!patient.disk.was_written());

        // An index keeps the hash that it was made with.
        patient.edit_superblock(|superblock| {
            superblock.set_default_hash((superblock.default_hash() + 1) % 3)
        });
        assert_clean(&patient.disk);
        // With the other signedness the names no longer hash to their places.
        patient.edit_superblock(|superblock| {
            superblock.set_flags(rext3_format::SuperblockFlags(superblock.flags().0 ^ 3))
        });
        assert_eq!(check(&patient.disk).unwrap().verdict, Verdict::Damaged);
    }
}

#[test]
fn e2fsck_accepts_a_two_level_index_that_ffsck_built() {
    let disk = mke2fs(
        16,
        &[
            "-t",
            "ext3",
            "-b",
            "1024",
            "-d",
            tree().path().to_str().unwrap(),
        ],
    );
    let patient = Patient::new(disk);
    patient.edit_inode("/many", |inode| inode.set_flags(InodeFlags::INDEX));
    let (_, after) = crate::cure(&patient);
    assert_eq!(after, *patient.files);
    let root = patient.now().block(patient.pointer("/many", 0)).unwrap();
    assert_eq!(rext3_format::htree::DxRoot(root).indirect_levels(), 1);
}

#[test]
fn the_plain_samples_are_sound_by_e2fsck() {
    for format in [Format::Ext3, Format::Ext2] {
        assert_eq!(e2fsck_objection_to(&format.patient().disk), None);
    }
}

#[test]
fn an_unknown_feature_is_refused_by_its_name() {
    let disk = debugfs(
        &mke2fs(16, &["-t", "ext4", "-g", "2048"]),
        "feature compression\n",
    );
    let error = repair(&disk).unwrap_err();
    assert!(error.to_string().contains("compression"), "{error}");
    assert_eq!((error.exit_code(), disk.was_written()), (8, false));
}

#[test]
fn extents_are_kept_though_the_superblock_has_lost_the_feature() {
    let disk = mke2fs(16, &["-t", "ext3", "-O", "extent"]);
    let disk = debugfs(&disk, "feature -extent\n");
    assert_eq!(repair(&disk).unwrap().verdict, Verdict::Repaired);
    assert_ne!(disk.peek(1024 + 0x60, 1)[0] & 0x40, 0);
    assert_eq!(rext3_lab::programs::e2fsck_objection_to(&disk), None);
}

#[test]
fn other_contents_are_told_apart_from_a_damaged_volume() {
    let message = |disk: &Disk| repair(disk).unwrap_err().to_string();
    let blank = Disk::new(vec![0; 4 << 20]);
    assert!(message(&blank).contains("only zeros"));
    assert!(
        message(&Disk::new(vec![0x5a; 4 << 20])).contains("no rext3, ext2, ext3 or ext4 volume")
    );
    assert!(message(&Disk::new(vec![1; 100])).contains("no rext3, ext2, ext3 or ext4 volume"));

    // The backups of a volume that has been overwritten are still there.
    let overwritten = Format::Rext3.patient().disk;
    overwritten.poke(0, &[&b"XFSB"[..], &[0; 4092]].concat());
    assert!(message(&overwritten).contains("XFS"));
    assert!(!overwritten.was_written());

    let whole_disk = Disk::new([vec![0; 1 << 20], Format::Ext3.patient().disk.bytes()].concat());
    whole_disk.poke(
        446,
        &[0x80, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 0x30, 0, 0],
    );
    whole_disk.poke(510, &[0x55, 0xaa]);
    assert!(message(&whole_disk).contains("partition table"));
}

#[test]
fn a_device_smaller_than_its_volume_is_refused_with_both_sizes() {
    for format in Format::ALL {
        let mut bytes = format.patient().disk.bytes();
        let whole = bytes.len();
        bytes.truncate(whole - 8192);
        let disk = Disk::new(bytes);
        let message = repair(&disk).unwrap_err().to_string();
        assert!(
            message.contains(&format!("({whole} bytes)"))
                && message.contains(&format!("device {} bytes", whole - 8192)),
            "{message}"
        );
        assert!(!disk.was_written());
    }
}

fn reads(disk: &Disk) -> Vec<std::ops::Range<u64>> {
    let state = disk.state();
    state
        .requests
        .iter()
        .filter_map(|request| {
            if let Request::Read(bytes) = request {
                Some(bytes.clone())
            } else {
                None
            }
        })
        .collect()
}

#[track_caller]
fn assert_one_sweep(sound: &Disk) {
    let (disk, again) = (sound.clone(), sound.clone());
    let report = check(&disk).unwrap();
    assert_eq!(
        (report.verdict, report.statistics.sweeps),
        (Verdict::Clean, 1)
    );
    let requests = reads(&disk);
    assert!(
        requests.windows(2).all(|pair| pair[0].end <= pair[1].start),
        "{requests:?}"
    );
    assert!(
        requests
            .iter()
            .all(|bytes| (bytes.start | bytes.end) % 4096 == 0)
    );

    // The tree walk reads exactly the blocks that a check needs.
    let (tree, mut options) = (sound.clone(), Options::forced(Mode::DryRun));
    options.scan = Scan::Tree;
    ffsck::run(&tree, &options, &mut ()).unwrap();
    let is_swept = |needed: &std::ops::Range<u64>| {
        requests
            .iter()
            .any(|bytes| bytes.start <= needed.start && needed.end <= bytes.end)
    };
    assert!(reads(&tree).iter().all(is_swept));
    assert!(requests.len() * 4 < reads(&tree).len());
    check(&again).unwrap();
    assert_eq!(reads(&again), requests, "the requests depend on timing");
}

#[test]
fn a_healthy_rext3_volume_is_read_in_one_ascending_sweep() {
    assert_one_sweep(&Format::Rext3.patient().disk);
}

#[test]
fn one_sweep_is_enough_when_children_lie_before_their_parents() {
    let disk = sample::rext3(
        64,
        &mkfs_rext3::Options {
            blocks_per_group: Some(2048),
            groups_per_zone: 2,
            ..Default::default()
        },
    );
    Builder::edit(&disk, 3, |builder| {
        for directory in 0..12 {
            builder.create(&format!("/d{directory}"), FileType::Directory);
            (0..8).for_each(|file| builder.write(&format!("/d{directory}/early{file}"), [12]));
            builder.write(&format!("/d{directory}/late"), [2000]);
            (0..8).for_each(|file| builder.remove(&format!("/d{directory}/early{file}")));
            let mut late = builder.open(&format!("/d{directory}/late"));
            late.allocate(&builder.store, rext3_format::FileBlock(9000), 1)
                .unwrap();
            rext3_volume::inodes::update(&builder.store, late.number(), |inode| {
                inode.set_i_size(9001 << 12)
            })
            .unwrap();
            (0..3).for_each(|file| builder.write(&format!("/d{directory}/more{file}"), [12]));
        }
    });
    let patient = Patient::new(disk);
    let blocks = patient.before().blocks(&patient.inode("/d0/late")).unwrap();
    assert!(
        blocks
            .iter()
            .any(|(subtree, block)| subtree.level == 1 && *block < patient.pointer("/d0/late", 13))
    );
    assert_one_sweep(&patient.disk);
}

#[test]
fn a_full_volume_with_a_tiny_or_a_huge_region_is_clean() {
    for percent in [0, 50] {
        let disk = sample::rext3(
            16,
            &mkfs_rext3::Options {
                region: mkfs_rext3::Percent::whole(percent),
                ..Default::default()
            },
        );
        Builder::edit(&disk, 4, |builder| {
            (0..30).for_each(|file| builder.write(&format!("/{file}"), [0, 12, 2000, 2_000_000]));
            builder.write("/filler", 0..10_000);
        });
        let report = check(&disk).unwrap();
        assert_eq!(kinds(&report), crate::NOTHING);
        assert!(report.statistics.used_blocks + 2 >= report.statistics.blocks);
    }
}

#[test]
fn a_volume_is_skipped_unless_something_calls_for_a_check() {
    type Edit = fn(&mut rext3_format::Superblock<Vec<u8>>);
    const DAY: u64 = 86_400;
    let cases: [(Edit, Verdict); 7] = [
        (|_| {}, Verdict::Skipped),
        (
            |superblock| superblock.set_state(State::VALID.with(State::ERRORS)),
            Verdict::Clean,
        ),
        (|superblock| superblock.set_state(State(0)), Verdict::Clean),
        (
            |superblock| {
                superblock.set_max_mount_count(5);
                superblock.set_mount_count(5)
            },
            Verdict::Clean,
        ),
        (
            |superblock| {
                superblock.set_time(SuperblockTime::Checked, 1000 * DAY);
                superblock.set_time(SuperblockTime::Mounted, 1031 * DAY)
            },
            Verdict::Clean,
        ),
        // The clock is far behind the volume, then far ahead of it.
        (
            |superblock| {
                [
                    SuperblockTime::Checked,
                    SuperblockTime::Written,
                    SuperblockTime::Mounted,
                ]
                .into_iter()
                .for_each(|event| superblock.set_time(event, 100_000 * DAY))
            },
            Verdict::Skipped,
        ),
        (
            |superblock| {
                [SuperblockTime::Checked, SuperblockTime::Mounted]
                    .into_iter()
                    .for_each(|event| superblock.set_time(event, 1000 * DAY))
            },
            Verdict::Skipped,
        ),
    ];
    for (index, (edit, verdict)) in cases.into_iter().enumerate() {
        let (patient, mut options) = (Format::Rext3.patient(), Options::default());
        patient.edit_superblock(|superblock| superblock.set_check_interval(30 * DAY as u32));
        patient.edit_superblock(edit);
        options.mode = Mode::Preen;
        let verdicts = [(); 2].map(|()| {
            ffsck::run(&patient.disk, &options, &mut ())
                .unwrap()
                .verdict
        });
        assert_eq!(verdicts, [verdict, Verdict::Skipped], "case {index}");
    }
}

#[test]
fn stale_totals_and_a_removed_lost_found_are_not_faults_on_rext3() {
    let patient = Format::Rext3.patient();
    Builder::edit(&patient.disk, 0, |builder| {
        let mut directory = builder.unlink("/lost+found");
        while directory
            .truncate(&builder.store, Default::default())
            .unwrap()
            == rext3_volume::Progress::More
        {}
        directory.release(&builder.store, 1_700_000_000).unwrap();
    });
    patient.edit_inode("/", |root| root.set_links_count(root.links_count() - 1));
    patient.edit_superblock(|superblock| superblock.set_free_blocks(1));
    assert_clean(&patient.disk);
    assert_eq!(repair(&patient.disk).unwrap().exit_code(), 0);
    assert!(patient.now().inventory().contains_key(&b"/lost+found"[..]));
    assert_clean(&patient.disk);
    patient.edit_superblock(|superblock| assert!(superblock.free_blocks() > 1000));
}

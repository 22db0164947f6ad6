//! `ls`, `stat` and `cat`.

use rext3_format::journal::INCOMPAT_CHECKSUM_V3;
use rext3_format::{BlockNr, DeviceNr, FileType, InodeTime, Mode, Timestamp};
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::sample::{Builder, Format};
use serde_json::json;

use crate::{Desk, contents};

#[test]
fn a_recursive_listing_has_every_file_with_its_inode() {
    for format in Format::ALL {
        let patient = format.patient();
        let listing = Desk::with(&patient.disk).look("ls -R --json image").json();
        let mut listed: Vec<(Vec<u8>, u64)> = listing
            .as_array()
            .unwrap()
            .iter()
            .map(|file| {
                (
                    file["path"].as_str().unwrap().into(),
                    file["inode"].as_u64().unwrap(),
                )
            })
            .collect();
        listed.sort();
        let expected = patient
            .files
            .iter()
            .skip(1)
            .map(|(path, facts)| (path.clone(), facts.inode.0.into()));
        assert!(listed.into_iter().eq(expected), "{format:?}");
    }
}

#[test]
fn a_listing_is_sorted_and_holds_no_control_code() {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/dev/tty", |inode| {
        inode.set_mode(Mode::new(FileType::CharDevice, 0o5634));
        inode.set_device(DeviceNr {
            major: 4,
            minor: 300,
        });
        inode.set_time(
            InodeTime::Modified,
            Timestamp {
                seconds: -1,
                nanoseconds: 5,
            },
        );
    });
    Builder::edit(&patient.disk, 1, |builder| {
        let mut link = builder.create("/dev/a\x1b[2J\n", FileType::Symlink);
        link.write_target(&builder.store, b"\x07\xff").unwrap();
    });
    let desk = Desk::with(&patient.disk);
    assert_eq!(
        desk.look("ls image /dev").text(),
        "a\\x1b[2J\\x0a\ndisk\npipe\nsocket\ntty\n"
    );
    let long = desk.look("ls -l image dev/").text();
    assert!(long.contains("a\\x1b[2J\\x0a -> \\x07\\xff\n"), "{long}");
    assert!(
        long.ends_with(" crwS-wxr-T   1     0     0      4, 300 1969-12-31 23:59:59 tty\n"),
        "{long}"
    );
    assert_eq!(desk.look("ls --json image /lost+found").json(), json!([]));
}

#[test]
fn stat_has_every_key_with_the_right_value() {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/docs/notes", |inode| {
        inode.set_uid(70_000);
        inode.set_gid(3);
        inode.set_flags(rext3_format::InodeFlags::APPEND);
        for (event, seconds) in InodeTime::ALL.into_iter().zip([1, 2, 1 << 33, 4]) {
            inode.set_time(
                event,
                Timestamp {
                    seconds,
                    nanoseconds: 500,
                },
            );
        }
    });
    let expected = json!({
        "path": "/links/hard", "inode": patient.number("/docs/notes").0, "type": "file", "mode": 0o644,
        "links": 2, "uid": 70_000, "gid": 3, "size": 2 * 4096 + 1000, "blocks": 3,
        "accessed": "1970-01-01T00:00:01.0000005Z", "changed": "1970-01-01T00:00:02.0000005Z",
        "modified": "2242-03-16T12:56:32.0000005Z", "created": "1970-01-01T00:00:04.0000005Z",
        "target": null, "device": null, "generation": patient.inode("/docs/notes").generation(),
        "flags": ["append"], "loss": null,
        "attributes": [{ "name": "user.mood", "value": "cheerful" }, { "name": "user.colour", "value": "green" }],
        "extents": [{ "first": 0, "block": patient.pointer("/docs/notes", 0).0, "blocks": 3 }],
    });
    let desk = Desk::with(&patient.disk);
    assert_eq!(desk.look("stat --json image /links/hard").json(), expected);
    let text = desk.look("stat image /links/hard").text();
    assert!(
        text.contains("Owner:     70000:3\n") && text.contains("user.mood = cheerful"),
        "{text}"
    );
}

#[test]
fn cat_gives_holes_as_zeros_and_follows_symlinks_within_the_volume() {
    for format in Format::ALL {
        let disk = format.patient().disk;
        Builder::edit(&disk, 1, |builder| {
            builder.write("/holes", [1, 2, 14, 300]);
            for (path, target) in [
                ("/docs/up", "../../.."),
                ("/links/absolute", "/docs/up/holes"),
                ("/loop", "loop"),
            ] {
                let mut link = builder.create(path, FileType::Symlink);
                link.write_target(&builder.store, target.as_bytes())
                    .unwrap();
            }
        });
        let (desk, patient) = (Desk::with(&disk), Patient::new(disk));
        let line = format!(
            "cat image links/absolute <{}>/song /docs/empty",
            patient.number("/media")
        );
        assert!(
            desk.look(&line).bytes()
                == [
                    contents(&patient, "/holes"),
                    contents(&patient, "/media/song")
                ]
                .concat()
        );
        for (path, reason) in [
            ("/loop", "too many symlinks"),
            ("/docs", "not a regular file"),
            ("/holes/x", "not a directory"),
            ("/etc/passwd", "no such file"),
            ("<500>", "no such inode"),
            ("<4000000000>", "no such inode"),
        ] {
            let finished = desk.rext3(&format!("cat image /holes {path}"));
            finished.assert_fails(1, reason);
            assert!(finished.output.is_empty());
        }
    }
}

#[test]
fn what_is_only_in_the_journal_is_seen() {
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        let free = |desk: &Desk| desk.look("info --json image").json()["free"].take();
        let free_before = free(&Desk::with(&patient.disk));
        let later = patient.disk.clone();
        Builder::edit(&later, 5, |builder| builder.write("/docs/new", 0..20));
        let later = Patient::new(later);
        let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 100);
        let changed = patient.geometry.blocks().iter().skip(1);
        for block in
            changed.filter(|block| patient.before().block(*block) != later.now().block(*block))
        {
            log.write(&[(block, &later.now().block(block).unwrap())]);
        }
        log.commit();

        let desk = Desk::with(&patient.disk);
        assert!(desk.look("cat image /docs/new").bytes() == contents(&later, "/docs/new"));
        desk.look("extract image out /docs").text();
        assert!(std::fs::read(desk.path("out/new")).unwrap() == contents(&later, "/docs/new"));
        assert_eq!(
            free(&desk)["blocks"],
            free_before["blocks"].as_u64().unwrap() - 21
        );
        assert_eq!(
            desk.look("info --json image").json()["state"]["needs_replay"],
            true
        );
    }
}

#[test]
fn damage_is_met_with_a_repair_in_memory() {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/docs/old", |inode| inode.0.fill(0));
    patient.wipe(patient.pointer("/media/song", 12));
    let desk = Desk::with(&patient.disk);
    let listing = desk.look("ls image /docs");
    assert!(listing.complaint.contains("as `ffsck -y` would leave it"));
    assert_eq!(listing.text(), "empty\nnotes\nold\nreadme\nreport\n");
    assert!(desk.look("cat image /docs/old/a").bytes() == contents(&patient, "/docs/old/a"));
    assert_eq!(
        desk.look("stat --json image /docs/old").json()["loss"],
        "metadata"
    );
    desk.look("cat image /media/song")
        .assert_fails(1, "contents may be missing");

    let unrepaired = desk.look("ls --check never image /docs");
    unrepaired.assert_fails(1, "/docs/old: inode");
    assert_eq!(unrepaired.output, b"empty\nnotes\nreadme\nreport\n");
}

#[test]
fn a_volume_with_no_superblock_or_descriptors_is_still_read() {
    for format in Format::ALL {
        let patient = format.patient();
        (0..3).for_each(|block| patient.wipe(BlockNr(block)));
        let desk = Desk::with(&patient.disk);
        assert!(desk.look("cat image /docs/report").bytes() == contents(&patient, "/docs/report"));
        let info = desk.look("info image");
        info.assert_fails(1, "superblock");
        assert!(
            String::from_utf8(info.output)
                .unwrap()
                .contains("has errors")
        );
    }
}

#[test]
fn seeded_damage_ends_every_command_in_a_result_or_an_error() {
    let mut codes = std::collections::BTreeSet::new();
    for seed in 0..24 {
        let case = rext3_lab::campaign::Case::new(seed);
        let desk = Desk::with(&case.patient.disk);
        for line in [
            "ls -lR --check never image",
            "ls -R image",
            "stat image /media/film",
            "cat --check never image /media/song",
            "extract --check never image as-it-is /src",
            "extract image repaired /src",
            "map --svg - image",
            "owner image 0 1 40 300 1500",
            "grow -n image 100M",
        ] {
            let finished = desk.rext3(line);
            assert!(
                finished.code <= 1,
                "{line}: {}\n{}",
                case.description,
                finished.complaint
            );
            codes.insert(finished.code);
        }
    }
    assert_eq!(codes, [0, 1].into());
}

#[test]
fn a_block_that_a_directory_names_twice_is_listed_once() {
    let patient = Format::Ext2.patient();
    let listing = Desk::with(&patient.disk).look("ls image /docs").bytes();
    patient.set_pointer("/docs", 1, patient.pointer("/docs", 0));
    patient.edit_inode("/docs", |inode| inode.set_i_size(2 * 4096));
    let finished = Desk::with(&patient.disk).look("ls --check never image /docs");
    finished.assert_fails(1, "is claimed twice");
    assert_eq!(finished.output, listing);
}

#[test]
fn a_slash_after_a_file_and_an_empty_label_are_refused() {
    let desk = Desk::with(&Format::Rext3.patient().disk);
    desk.look("ls image /docs/readme/")
        .assert_fails(1, "is not a directory");
    desk.look("ls LABEL=").assert_fails(1, "the label is empty");
}

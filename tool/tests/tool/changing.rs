//! `tune` and `grow`, as commands. Growth itself is tested beside its code.

use ffsck::Verdict;
use rext3_device::undo::Recorder;
use rext3_device::{Access, BlockIo, Caching, Device};
use rext3_lab::journal::Log;
use rext3_lab::programs::{e2fsck_objection, run};
use rext3_lab::reader::inventory;
use rext3_lab::sample::Format;
use rext3_lab::{check, repair};
use serde_json::json;

use crate::Desk;

const EVERYTHING: &str = "tune -L home -m 12.5 -e panic -c 30 -i 2w image";

#[test]
fn settings_are_changed_and_outlive_the_primary_superblock() {
    let desk = Desk::with(&Format::Rext3.patient().disk);
    assert_eq!(desk.rext3(EVERYTHING).text(), "");
    let disk = desk.disk();
    assert_eq!(check(&disk).unwrap().verdict, Verdict::Clean);
    disk.poke(0, &[0; 4096]);
    repair(&disk).unwrap();
    for desk in [&desk, &Desk::with(&disk)] {
        let info = desk.look("info --json image").json();
        assert_eq!(
            info["settings"],
            json!({ "errors": "panic", "max_mount_count": 30, "check_interval": 14 * 86_400 })
        );
        assert_eq!(
            (&info["label"], &info["geometry"]["reserved_blocks"]),
            (&json!("home"), &json!(512))
        );
    }
    desk.run(["tune", "-L", "", "-c", "0", "-i", "0", "image"])
        .text();
    let info = desk.look("info --json image").json();
    assert_eq!(
        info["settings"],
        json!({ "errors": "panic", "max_mount_count": null, "check_interval": null })
    );
    assert_eq!(info["label"], "");
}

#[test]
fn e2fsprogs_reads_the_settings_of_a_plain_volume() {
    let desk = Desk::with(&Format::Ext3.patient().disk);
    desk.rext3(EVERYTHING).text();
    assert_eq!(e2fsck_objection(&desk.path("image")), None);
    let listing = run("dumpe2fs", &["-h"], &desk.path("image")).output;
    let listing = listing.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "name: home",
        "Reserved block count: 768",
        "behavior: Panic",
        "Maximum mount count: 30",
        "interval: 1209600",
    ] {
        assert!(listing.contains(expected), "{listing}");
    }
}

#[test]
fn a_new_uuid_reaches_every_superblock_even_after_a_run_that_was_cut_off() {
    const NEW: &str = "01020304-0506-0708-090a-0b0c0d0e0f10";
    for format in [Format::Rext3, Format::Ext3] {
        let patient = format.patient();
        let desk = Desk::with(&patient.disk);
        let uuid = |desk: &Desk| desk.look("info --json image").json()["uuid"].clone();
        let (old, mut primary) = (uuid(&desk), [0; 1024]);
        patient.disk.read_at(1024, &mut primary).unwrap();
        desk.rext3("tune -U random image").text();
        assert_ne!(uuid(&desk), old);

        let cut_off = desk.disk();
        cut_off.poke(1024, &primary);
        let desk = Desk::with(&cut_off);
        desk.rext3(&format!("tune -U {NEW} image")).text();
        let disk = desk.disk();
        assert_eq!(check(&disk).unwrap().verdict, Verdict::Clean);
        let found = run("blkid", &["-p", "-ovalue", "-sUUID"], &desk.path("image"));
        assert_eq!(found.output.trim(), NEW);
        if matches!(format, Format::Ext3) {
            assert_eq!(e2fsck_objection(&desk.path("image")), None);
        }
        disk.poke(1024, &[0; 1024]);
        repair(&disk).unwrap();
        assert_eq!(uuid(&Desk::with(&disk)), NEW);
    }
}

#[test]
fn a_volume_in_a_partition_is_read_tuned_and_grown_and_the_next_is_spared() {
    const MIB: usize = 1 << 20;
    let alone = Desk::with(&Format::Rext3.patient().disk);
    let desk = Desk::new();
    let mut bytes = vec![0xa5; 32 * MIB];
    bytes[..MIB].fill(0);
    bytes[MIB..17 * MIB].copy_from_slice(&std::fs::read(alone.path("image")).unwrap());
    std::fs::write(desk.path("image"), bytes).unwrap();
    let table = r#"printf 'label: gpt\n1M,22M\n23M,8M\n' | sfdisk -q "$0""#;
    assert_eq!(run("sh", &["-c", table], &desk.path("image")).status, 0);
    let before = std::fs::read(desk.path("image")).unwrap();

    assert_eq!(
        desk.look("ls -lR image?offset=1048576 /").text(),
        alone.look("ls -lR image /").text()
    );
    desk.look("grow image?offset=1M 23M")
        .assert_fails(1, "leaves it only 22 MiB");
    desk.rext3("tune -L inside image?offset=1M").text();
    assert!(
        desk.rext3("grow image?offset=1M")
            .text()
            .contains("to 22 MiB")
    );
    assert_eq!(
        desk.look("info --json image?offset=1M").json()["label"],
        "inside"
    );
    let after = std::fs::read(desk.path("image")).unwrap();
    assert!(after[..MIB] == before[..MIB] && after[23 * MIB..] == before[23 * MIB..]);
    let device = Device::open(
        desk.path("image?offset=1M"),
        Access::ReadOnly,
        Caching::Direct,
    );
    assert_eq!(check(&device.unwrap()).unwrap().verdict, Verdict::Clean);
}

#[test]
fn a_wrong_command_line_changes_nothing() {
    let desk = Desk::with(&Format::Rext3.patient().disk);
    for (line, code, reason) in [
        ("tune image", 2, "required"),
        ("tune -L seventeen-letters image", 2, "the most is 16"),
        ("tune -L good -m 51 image", 2, "0 to 50"),
        ("tune -U 1234 image", 2, "expected a UUID"),
        ("tune -c 32768 image", 2, "32768"),
        ("tune -i 9999999w image", 2, "136 years"),
        ("grow image 8M", 1, "cannot shrink"),
        ("grow image 1T", 1, "can grow only to 640 MiB"),
        ("grow image big", 2, "a size such as"),
    ] {
        desk.look(line).assert_fails(code, reason);
    }
    Desk::with(&Format::Ext3.patient().disk)
        .look("grow image 20M")
        .assert_fails(1, "resize2fs");
}

#[test]
fn a_volume_that_is_held_or_in_mid_change_is_refused() {
    let (crashed, damaged) = (Format::Rext3.patient(), Format::Rext3.patient());
    Log::start(&crashed, 0, 0, 9);
    damaged.disk.poke(1024 + 0x78, b"damage");
    let held = Desk::with(&Format::Rext3.patient().disk);
    let _holder = Device::open(held.path("image"), Access::ReadOnly, Caching::Buffered).unwrap();
    for (desk, reason) in [
        (&Desk::with(&crashed.disk), "journal has not been replayed"),
        (&Desk::with(&damaged.disk), "fails its checksum"),
        (&held, "is busy"),
    ] {
        desk.look("tune -L new image").assert_fails(1, reason);
        desk.look("grow image 20M").assert_fails(1, reason);
    }
}

#[test]
fn an_image_grows_to_a_size_or_to_its_end() {
    let patient = Format::Rext3.patient();
    let desk = Desk::with(&patient.disk);
    assert_eq!(desk.look("grow image").text(), "image: stays at 16 MiB\n");
    assert!(
        desk.look("grow -n image 22M")
            .text()
            .contains("would grow from 16 MiB to 22 MiB")
    );
    assert_eq!(
        desk.rext3("grow image 22M").text(),
        "image: grew from 16 MiB to 22 MiB (5632 blocks, 704 inodes)\n"
    );

    let file = std::fs::File::options()
        .write(true)
        .open(desk.path("image"))
        .unwrap();
    file.set_len((24 << 20) + 8192).unwrap();
    let text = desk.rext3("grow image").text();
    assert!(
        text.contains("to 24 MiB") && text.contains("8 KiB is left unused"),
        "{text}"
    );
    let geometry = &desk.look("info --json image").json()["geometry"];
    assert_eq!(
        (&geometry["grown_from"], &geometry["zones"]),
        (&json!(4096), &json!(3))
    );
    assert!((305..=307).contains(&geometry["reserved_blocks"].as_u64().unwrap()));
    assert_eq!(check(&desk.disk()).unwrap().verdict, Verdict::Clean);
    assert!(inventory(&desk.disk()) == *patient.files);
}

#[test]
fn a_superblock_that_has_lost_its_rext3_flag_is_not_taken_for_ext3() {
    let disk = Format::Rext3.empty();
    disk.poke(1024 + 0x63, &[0]);
    Desk::with(&disk)
        .look("tune -L new image")
        .assert_fails(1, "ffsck");
}

#[test]
fn growth_is_reported_as_json() {
    let desk = Desk::with(&rext3_lab::sample::rext3(16, &Default::default()));
    let planned = desk.look("grow -n --json image 64M").json();
    assert_eq!(desk.rext3("grow --json image 64M").json(), planned);
    let inodes = desk.look("info --json image").json()["geometry"]["inodes"].take();
    assert_eq!(
        planned,
        json!({"old_blocks": 4096, "blocks": 16_384, "inodes": inodes, "unused_blocks": 0})
    );
}

#[test]
fn undo_takes_the_device_and_the_file_in_either_order() {
    for line in ["undo image file", "undo file image"] {
        let desk = Desk::with(&Format::Rext3.empty());
        let before = desk.disk().bytes();
        let device = Device::open(desk.path("image"), Access::ReadWrite, Caching::Buffered);
        Recorder::create(&desk.path("file"), &device.unwrap())
            .and_then(|recorder| recorder.write_at(1 << 20, &[7; 1024]))
            .unwrap();
        assert_eq!(desk.rext3(line).text(), "image: restored 1024 bytes\n");
        assert!(desk.disk().bytes() == before);
    }
}

//! The command line: its options, and all that it refuses before it writes.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use tempfile::tempdir;

use crate::support::reader::Volume;
use crate::support::{MIB, mkfs, open, run};

#[test]
fn every_option_reaches_the_volume() {
    let scratch = tempdir().unwrap();
    let line = "-q -L sixteen-bytes-ok -U 01020304-0506-0708-090a-0b0c0d0e0f10 -i 64k -m 2.5 -J size=6 -g 4096 -G 2 --region 10% disk 128MiB";
    assert_eq!(mkfs(scratch.path(), line), Ok(String::new()));
    let disk = open(&scratch.path().join("disk"));
    let volume = Volume::read(&disk);
    assert_eq!(volume.bytes(0x78), b"sixteen-bytes-ok");
    assert_eq!(volume.bytes(0x68), (1..=16).collect::<Vec<u8>>());
    let fields = [0x00, 0x04, 0x08, 0x20, 0x310, 0x314].map(|offset| volume.field(offset));
    assert_eq!(fields, [2048, 32_768, 819, 4096, 2, 819]);
    assert_eq!(volume.files[&8].size, 6 * MIB);
}

#[test]
fn a_new_image_is_sparse_and_a_bare_size_counts_blocks() {
    let scratch = tempdir().unwrap();
    let summary = mkfs(scratch.path(), "-N 5000 disk 262144").unwrap();
    assert!(
        summary.contains("1 GiB (262144 blocks") && summary.contains("Inodes:    5120"),
        "{summary}"
    );
    let image = fs::metadata(scratch.path().join("disk")).unwrap();
    assert_eq!(image.len(), 1 << 30);
    assert!(image.blocks() * 512 < MIB);
}

#[test]
fn an_image_grows_to_the_size_but_is_never_cut() {
    let scratch = tempdir().unwrap();
    let image = scratch.path().join("disk");
    fs::write(&image, "short").unwrap();
    for (line, blocks) in [
        ("disk 32M", 8192),
        ("-F disk 20M", 5120),
        ("-F -F disk", 8192),
    ] {
        mkfs(scratch.path(), line).unwrap();
        assert_eq!(
            (
                Volume::read(&open(&image)).field(0x04),
                image.metadata().unwrap().len()
            ),
            (blocks, 32 * MIB)
        );
    }
}

#[test]
fn the_same_uuid_twice_gives_different_checksum_seeds() {
    let scratch = tempdir().unwrap();
    let seed = || {
        mkfs(scratch.path(), "-F -U clear disk 16M").unwrap();
        Volume::read(&open(&scratch.path().join("disk"))).field(0x270)
    };
    assert_ne!(seed(), seed());
}

#[test]
fn a_refused_command_says_why_and_touches_nothing() {
    let scratch = tempdir().unwrap();
    let at = |name: &str| scratch.path().join(name);
    for directory in ["big", "many", "clash"] {
        fs::create_dir(at(directory)).unwrap();
    }
    fs::write(at("big/file"), vec![1; 17 << 20]).unwrap();
    fs::write(at("clash/lost+found"), "").unwrap();
    (0..6).for_each(|name| fs::write(at(&format!("many/{name}")), "").unwrap());
    mkfs(scratch.path(), "old 16M").unwrap();
    let before = fs::read(at("old")).unwrap();

    let refusals = [
        ("15M", "the range is 16 MiB to 16 TiB"),
        ("17T", "the range is 16 MiB to 16 TiB"),
        ("2Q", "expected a size"),
        ("20M -L seventeen-bytes-x", "the most is 16"),
        ("20M -U 1234", "expected a UUID"),
        ("20M -i 512", "the range is 1 KiB to 64 MiB"),
        ("20M -N 70000", "no room for 70000 inodes"),
        ("20M -N 18446744073709551615", "no room for"),
        ("20M -m 51", "0% to 50%"),
        ("20M -J size=11", "the range is 4 MiB to 10 MiB"),
        ("20M -J device=x", "size=SIZE"),
        ("20M -g 257", "multiple of 8"),
        ("20M -G 0", "1 to 65536"),
        ("20G -g 256 -G 1", "first zone is too small"),
        ("20M --region 101", "from 0 to 100"),
        ("20M -d missing", "cannot read missing"),
        ("20M -d big/file", "Not a directory"),
        ("20M -d big", "needs at least 17.02 MiB"),
        ("20M -d many -N 16", "needs 17 inodes"),
        ("20M -d clash", "clash/lost+found is not a directory"),
    ];
    for (rest, reason) in refusals {
        for image in ["old", "new"] {
            let complaint = mkfs(scratch.path(), &format!("-F {image} {rest}")).unwrap_err();
            assert!(complaint.contains(reason), "{rest}: {complaint}");
        }
    }
    assert!(
        mkfs(scratch.path(), "old 20M")
            .unwrap_err()
            .contains("holds a rext3 file system; give -F")
    );
    assert!(
        mkfs(scratch.path(), "new")
            .unwrap_err()
            .contains("give its size")
    );
    assert!(
        mkfs(scratch.path(), "big 20M")
            .unwrap_err()
            .contains("neither a block device nor an image")
    );
    assert!(fs::read(at("old")).unwrap() == before && !at("new").exists());
}

#[test]
fn an_unreadable_file_is_refused_before_anything_is_written() {
    let scratch = tempdir().unwrap();
    let at = |name: &str| scratch.path().join(name);
    fs::create_dir(at("tree")).unwrap();
    fs::write(at("tree/private"), "contents").unwrap();
    fs::write(at("disk"), "contents").unwrap();
    // By another process: a descriptor of ours could leak into a child and make the copy busy.
    run(
        scratch.path(),
        "cp",
        &[env!("CARGO_BIN_EXE_mkfs-rext3"), "mkfs"],
    );
    for (name, mode) in [
        ("", 0o755),
        ("mkfs", 0o755),
        ("tree", 0o755),
        ("tree/private", 0),
        ("disk", 0o666),
    ] {
        fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    // Root may read anything.
    let is_root = at("disk").metadata().unwrap().uid() == 0;
    let demote = if is_root {
        "setpriv --reuid 65534 --regid 65534 --clear-groups"
    } else {
        ""
    };
    let output = run(
        scratch.path(),
        "sh",
        &["-c", &format!("{demote} ./mkfs -d tree disk 16M")],
    );
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(
        complaint.contains("cannot read tree/private: Permission denied"),
        "{complaint}"
    );
    assert_eq!(fs::read(at("disk")).unwrap(), b"contents");
}

#[test]
fn a_dry_run_writes_and_makes_nothing() {
    let scratch = tempdir().unwrap();
    mkfs(scratch.path(), "old 16M").unwrap();
    let before = fs::read(scratch.path().join("old")).unwrap();
    for line in ["-n old 16T", "-n -F old 16T", "-n new 16T"] {
        assert!(mkfs(scratch.path(), line).unwrap().contains("Would make"));
    }
    assert!(fs::read(scratch.path().join("old")).unwrap() == before);
    assert!(!scratch.path().join("new").exists());
}

#[test]
fn an_image_that_another_program_holds_is_refused_even_by_force() {
    let scratch = tempdir().unwrap();
    mkfs(scratch.path(), "disk 16M").unwrap();
    let _held = open(&scratch.path().join("disk"));
    assert!(
        mkfs(scratch.path(), "-F disk")
            .unwrap_err()
            .contains("is busy")
    );
}

#[test]
fn on_a_terminal_only_a_yes_overwrites() {
    let scratch = tempdir().unwrap();
    mkfs(scratch.path(), "-L old disk 16M").unwrap();
    for (answer, label) in [("", b"old"), ("no", b"old"), ("y", b"new")] {
        let line = r#"echo "$1" | MKFS="$2" script -qec '"$MKFS" -L new disk' /dev/null"#;
        let output = run(
            scratch.path(),
            "sh",
            &["-c", line, "sh", answer, env!("CARGO_BIN_EXE_mkfs-rext3")],
        );
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("(y/N)"),
            "{output:?}"
        );
        assert_eq!(output.status.success(), label == b"new");
        assert!(
            Volume::read(&open(&scratch.path().join("disk")))
                .bytes(0x78)
                .starts_with(label)
        );
    }
}

#[test]
fn a_tree_that_only_a_copy_shows_to_be_too_big_costs_no_volume() {
    let scratch = tempdir().unwrap();
    fs::create_dir(scratch.path().join("tree")).unwrap();
    // Its data fits, but not with an indirect block for each block of it.
    let file = fs::File::create(scratch.path().join("tree/file")).unwrap();
    (0..1500).for_each(|leaf| {
        std::os::unix::fs::FileExt::write_all_at(&file, b"x", leaf * 4 * MIB).unwrap()
    });
    mkfs(scratch.path(), "old 16M").unwrap();

    let before = fs::read(scratch.path().join("old")).unwrap();
    for line in ["-F -d tree old", "-n -d tree new 16M"] {
        let complaint = mkfs(scratch.path(), line).unwrap_err();
        assert!(complaint.contains("filled up at tree/file"), "{complaint}");
    }
    assert!(fs::read(scratch.path().join("old")).unwrap() == before);

    // With nothing to lose, the copy is simply tried.
    let blank = scratch.path().join("blank");
    fs::File::create(&blank).unwrap().set_len(16 * MIB).unwrap();
    let complaint = mkfs(scratch.path(), "-d tree blank").unwrap_err();
    assert!(
        complaint.contains("No file system is left at blank"),
        "{complaint}"
    );
    let left = fs::read(blank).unwrap();
    assert!(
        left.chunks(1024)
            .all(|chunk| chunk[0x38..0x3a] != [0x53, 0xef])
    );
    let complaint = mkfs(scratch.path(), "-d tree new 16M").unwrap_err();
    assert!(complaint.contains("filled up") && !scratch.path().join("new").exists());
}

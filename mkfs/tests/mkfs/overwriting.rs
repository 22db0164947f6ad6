//! Nothing of an earlier volume can be mistaken for the new one, nor half a new one for a whole.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use mkfs_rext3::{Error, Layout, Options};
use rext3_device::{BlockIo, signature};

use crate::support::reader::Volume;
use crate::support::{MIB, Request, Sparse, copy, mkfs, run, shell};

/// The UUID of each superblock that lies anywhere in `image`.
fn superblocks(image: &Path) -> Vec<Vec<u8>> {
    let bytes = fs::read(image).unwrap();
    let found = bytes
        .chunks(1024)
        .filter(|chunk| chunk[0x38..0x3a] == [0x53, 0xef]);
    found.map(|chunk| chunk[0x68..0x78].to_vec()).collect()
}

fn destroy_primary(image: &Path) {
    fs::File::options()
        .write(true)
        .open(image)
        .unwrap()
        .write_all_at(&[0; 1024], 1024)
        .unwrap();
}

#[test]
fn no_superblock_of_an_earlier_volume_survives() {
    let earlier = [
        ("mke2fs", "-q -t ext3 -b 1024 disk 32M"),
        ("mke2fs", "-q -t ext4 -b 2048 -g 1000 disk 32M"),
        (
            "mke2fs",
            "-q -t ext4 -b 1024 -g 2000 -O sparse_super2 disk 32M",
        ),
        (
            "mke2fs",
            "-q -t ext2 -b 4096 -g 600 -O ^sparse_super,^resize_inode disk 32M",
        ),
        (env!("CARGO_BIN_EXE_mkfs-rext3"), "-g 264 disk 21M"),
    ];
    for (program, line) in earlier {
        let scratch = tempfile::tempdir().unwrap();
        let image = scratch.path().join("disk");
        assert!(
            run(
                scratch.path(),
                program,
                &line.split(' ').collect::<Vec<_>>()
            )
            .status
            .success()
        );
        assert!(superblocks(&image).len() > 2);
        mkfs(scratch.path(), "-F -E nodiscard -U clear disk 24M").unwrap();
        assert_eq!(superblocks(&image), [[0; 16]; 2], "after {line}");
    }
}

#[test]
fn e2fsck_cannot_repair_the_volume_into_the_one_before() {
    for primary_was_wiped in [false, true] {
        let scratch = tempfile::tempdir().unwrap();
        let image = scratch.path().join("disk");
        let e2fsck = |arguments: &[&str]| run(scratch.path(), "e2fsck", arguments);
        assert!(
            run(
                scratch.path(),
                "mke2fs",
                &["-q", "-t", "ext3", "-b", "1024", "disk", "32M"]
            )
            .status
            .success()
        );
        if primary_was_wiped {
            destroy_primary(&image);
            let report = String::from_utf8(e2fsck(&["-fn", "disk"]).stdout).unwrap();
            assert!(
                report.contains("Pass 1"),
                "e2fsck does not use backups, so this shows nothing"
            );
        }
        mkfs(scratch.path(), "-F -E nodiscard disk").unwrap();
        for primary_is_lost in [false, true] {
            if primary_is_lost {
                destroy_primary(&image);
            }
            let before = fs::read(&image).unwrap();
            for arguments in [
                &["-fy", "disk"][..],
                &["-fy", "-b", "8193", "disk"],
                &["-fy", "-b", "8191", "-B", "4096", "disk"],
            ] {
                assert!(e2fsck(arguments).status.code() >= Some(8));
            }
            assert!(fs::read(&image).unwrap() == before);
        }
    }
}

#[test]
fn signatures_are_wiped_at_both_ends_and_the_rest_of_the_device_is_spared() {
    let disk = Sparse::blank(64 * MIB);
    let marks: [(u64, &[u8]); 4] = [
        (0, b"XFSB"),
        (0x1_0040, b"_BHRfS_M"),
        (64 * MIB - 512, b"EFI PART"),
        (40 * MIB, b"not ours"),
    ];
    marks
        .iter()
        .for_each(|(offset, mark)| disk.write_at(*offset, mark).unwrap());
    assert_eq!(signature::identify(&disk).unwrap().signatures.len(), 3);
    mkfs_rext3::format(
        &disk,
        &Layout::new(32 * MIB, &Options::default()).unwrap(),
        None,
    )
    .unwrap();

    let kinds: Vec<_> = signature::identify(&disk)
        .unwrap()
        .signatures
        .iter()
        .map(|found| found.kind)
        .collect();
    assert_eq!(kinds, [signature::Kind::Rext3]);
    assert!(Volume::read(&disk).block(40 * 256).starts_with(b"not ours"));
}

#[test]
fn the_superblocks_are_written_last_and_between_flushes() {
    let disk = Sparse::blank(16 * MIB);
    mkfs_rext3::format(
        &disk,
        &Layout::new(16 * MIB, &Options::default()).unwrap(),
        None,
    )
    .unwrap();
    let (backup, primary) = (
        Request::Write(16 * MIB - 4096..16 * MIB),
        Request::Write(0..4096),
    );
    let log = disk.log.into_inner().unwrap();
    let (before, end) = log.split_at(log.len() - 5);
    assert_eq!(
        end,
        [
            Request::Flush,
            backup,
            Request::Flush,
            primary,
            Request::Flush
        ]
    );
    assert!(
        before
            .iter()
            .all(|request| !matches!(request, Request::Write(range) if range.start < 4096))
    );
}

#[test]
fn any_failed_write_is_reported_and_leaves_no_file_system() {
    let tree = tempfile::tempdir().unwrap();
    fs::write(tree.path().join("file"), vec![1; 37 << 20]).unwrap();
    let whole = Sparse::blank(48 * MIB);
    copy(tree.path(), &whole, &Options::default()).unwrap();
    // By the last flush the volume is whole.
    for failing in 0..whole.log.lock().unwrap().len() - 1 {
        let mut disk = Sparse::blank(48 * MIB);
        disk.failing = Some(failing);
        let error = copy(tree.path(), &disk, &Options::default()).unwrap_err();
        assert!(
            matches!(&error, Error::Device(cause) if cause.raw_os_error() == Some(5)),
            "{error}"
        );
        assert_eq!(signature::identify(&disk).unwrap().signatures, []);
    }
}

#[test]
fn a_format_that_only_blkid_knows_needs_force() {
    for (kind, maker) in [
        ("minix", "mkfs.minix part"),
        ("bfs", "mkfs.bfs part"),
        ("cramfs", "mkdir empty; mkfs.cramfs empty part"),
    ] {
        let scratch = tempfile::tempdir().unwrap();
        let script = format!(
            "truncate -s 20M part; {maker}; truncate -s 20M part
             dd if=part of=disk bs=1M seek=1 conv=sparse; truncate -s 21M disk"
        );
        shell(scratch.path(), &script).unwrap();
        for (image, line) in [("part", "part"), ("disk", "-E offset=1M disk 20M")] {
            let before = fs::read(scratch.path().join(image)).unwrap();
            let complaint = mkfs(scratch.path(), line).unwrap_err();
            assert!(
                complaint.contains(&format!("of type {kind}; give -F")),
                "{complaint}"
            );
            assert!(fs::read(scratch.path().join(image)).unwrap() == before);
            mkfs(scratch.path(), &format!("-F {line}")).unwrap();
        }
    }
}

#[test]
fn unknown_data_needs_force_only_if_blkid_fails() {
    let scratch = tempfile::tempdir().unwrap();
    let script = "printf '#!/bin/sh\nexit 4' >blkid; chmod +x blkid; echo data >disk
                  head -c 16M /dev/zero >blank";
    shell(scratch.path(), script).unwrap();
    let broken = |image| shell(scratch.path(), &format!(r#"PATH=$PWD "$MKFS" {image} 16M"#));
    assert!(broken("disk").unwrap_err().contains("could not be asked"));
    broken("blank").unwrap();
    mkfs(scratch.path(), "disk 16M").unwrap();
}

#[test]
fn a_magic_number_that_only_wipefs_knows_is_wiped_far_from_the_ends() {
    let scratch = tempfile::tempdir().unwrap();
    // VMFS has one at 2 MiB.
    let script = r"truncate -s 20M disk
        printf '\x5e\xf1\xab\x2f' | dd of=disk bs=1M seek=2 conv=notrunc status=none";
    shell(scratch.path(), script).unwrap();
    let found = || shell(scratch.path(), "wipefs --noheadings --output=TYPE disk").unwrap();
    assert_eq!(found(), "VMFS\n");
    mkfs(scratch.path(), "-F -E nodiscard disk").unwrap();
    assert_eq!(found(), "ext4dev\n");
}

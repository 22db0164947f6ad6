//! `-d` with a tar archive. The judge is the volume that the archived tree itself gives.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::support::archive::Tar;
use crate::support::reader::Volume;
use crate::support::{REPRODUCIBLY, acl, assert_clean, mkfs, open, scratch, set_attribute, shell};
use crate::trees::{noise, plant};

/// Fails unless what each of `archivers` writes of `tree` gives the bytes that `tree` gives.
fn assert_same_images(folder: &Path, archivers: &[&str]) {
    shell(folder, &format!("{REPRODUCIBLY} -d tree direct 24M")).unwrap();
    assert_clean(&open(&folder.join("direct")));
    for archiver in archivers {
        let script =
            format!("{archiver} -C tree -cf - . | {REPRODUCIBLY} -d - piped 24M; cmp direct piped");
        assert_eq!(shell(folder, &script), Ok(String::new()), "{archiver}");
    }
}

#[test]
fn one_of_everything_comes_through_gnu_tar_and_bsdtar() {
    let scratch = tempfile::tempdir().unwrap();
    let tree = scratch.path().join("tree");
    fs::create_dir(&tree).unwrap();
    plant(&tree);
    // tar has no sockets, and GNU's format has neither a pipe's second name nor parts of a second.
    shell(
        &tree,
        "rm socket a/fifo; touch -d @-86400 a/0; touch -d @12345 a/b",
    )
    .unwrap();
    assert_same_images(
        scratch.path(),
        &[
            "tar --format=gnu",
            "tar --format=pax",
            "bsdtar --format=pax --options hdrcharset=BINARY",
        ],
    );
}

#[test]
fn a_sparse_file_comes_through_each_format_and_keeps_its_holes() {
    let scratch = scratch();
    fs::create_dir(scratch.path().join("tree")).unwrap();
    let file = File::create(scratch.path().join("tree/sparse")).unwrap();
    // Enough for the map to fill several blocks of the archive.
    let blocks: Vec<u64> = (1..100).map(|index| index * index * 300).collect();
    for block in &blocks {
        file.write_all_at(&noise(*block as usize % 900 + 9), block * 4096 + 600)
            .unwrap();
    }
    file.set_len((12 << 30) + 5).unwrap();
    let archivers = [
        "tar -S --format=gnu",
        "tar -S --format=pax --sparse-version=0.0",
        "tar -S --format=pax --sparse-version=0.1",
        "tar -S --format=pax --sparse-version=1.0",
        "bsdtar",
    ];
    assert_same_images(scratch.path(), &archivers);

    shell(
        scratch.path(),
        r#"tar -SC tree -cf t.tar .; "$MKFS" -d t.tar plain 16M"#,
    )
    .unwrap();
    let disk = open(&scratch.path().join("plain"));
    assert!(Volume::read(&disk).at("sparse").blocks.keys().eq(&blocks));
}

#[test]
fn attributes_and_acls_come_through_in_binary_and_as_text() {
    let scratch = scratch();
    let at = |name: &str| scratch.path().join("tree").join(name);
    fs::create_dir_all(at("etc")).unwrap();
    // The archivers name id 0, as this machine does.
    fs::write(at("etc/passwd"), "root:x:0:0::/:\n").unwrap();
    fs::write(at("etc/group"), "root:x:0:\n").unwrap();
    let named = acl(&[
        (1, 7, !0),
        (2, 4, 0),
        (2, 6, 70_001),
        (4, 1, !0),
        (8, 5, 0),
        (16, 7, !0),
        (32, 0, !0),
    ]);
    set_attribute(&at("etc/group"), "system.posix_acl_access", &named);
    set_attribute(&at("etc"), "system.posix_acl_default", &named);
    assert_same_images(scratch.path(), &["tar --acls", "bsdtar"]);

    set_attribute(&at("etc/passwd"), "user.binary", b"\0\n9 a=b\n\xff");
    set_attribute(&at("etc/passwd"), "user.odd=%41 name", &noise(900));
    set_attribute(&at(""), "user.empty", b"");
    assert_same_images(
        scratch.path(),
        &[
            "tar --xattrs",
            "tar --xattrs --acls",
            "bsdtar",
            "bsdtar --options xattrheader=LIBARCHIVE",
        ],
    );
}

#[test]
fn members_take_effect_in_order_and_missing_directories_are_made() {
    let scratch = scratch();
    let archive = Tar::default()
        .pax(b'g', &["uid=70000", "comment=ignored"])
        .file("./a//b/first")
        .link(b'1', "second", "a/b/first")
        .pax(b'x', &["gid=9", "mtime=-1.25", "atime=7"])
        .member(b'0', "a/b/first", b"newer")
        .member(b'5', "a/", b"")
        .member(b'5', "was-a-directory", b"")
        .edited(b'4', "was-a-directory", b"", |header| {
            header.set_device_major(259).unwrap();
            header.set_device_minor(70_000).unwrap();
        })
        .pax(
            b'x',
            &["SCHILY.acl.access=user::rw-,user:unknown:r--,group::---,mask::r--,other::---"],
        )
        .file("with-acl")
        .pax(b'x', &["mtime=-99999999999"])
        .file("far-off");
    fs::write(scratch.path().join("t.tar"), archive.end()).unwrap();
    let said = shell(scratch.path(), r#""$MKFS" -q -d - disk 16M <t.tar"#).unwrap();
    assert!(
        said.contains("left out extended attributes") && said.contains("stdin/with-acl"),
        "{said}"
    );

    let disk = open(&scratch.path().join("disk"));
    assert_clean(&disk);
    let volume = Volume::read(&disk);
    let facts = |path| {
        let file = volume.at(path);
        (file.mode, file.owner, file.links, file.times[1])
    };
    assert_eq!(facts("a"), (0o40_640, (70_000, 0), 3, (1000, 0)));
    assert_eq!(facts("a/b"), (0o40_755, (0, 0), 2, (1000, 0)));
    assert_eq!(
        facts("a/b/first"),
        (0o100_640, (70_000, 9), 1, (-2, 750_000_000))
    );
    assert_eq!(volume.at("a/b/first").times[0], (7, 0));
    assert_eq!(
        ["a/b/first", "second"].map(|path| volume.at(path).size),
        [5, 8]
    );
    // The mask allowed reading, but not to the file's own group.
    assert_eq!(volume.at("with-acl").mode, 0o100_600);
    assert!(
        said.contains("1901 and 2446") && said.contains("stdin/far-off"),
        "{said}"
    );
    assert_eq!(volume.at("was-a-directory").device, (259, 70_000));

    let complaint = mkfs(scratch.path(), "-F -d t.tar t.tar 16M").unwrap_err();
    assert!(complaint.contains("also where the volume would go"));
}

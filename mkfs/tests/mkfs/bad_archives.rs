//! Archives that are damaged or hostile are refused, with a reason, before anything is written.

use std::fs::{self, File};
use std::path::Path;

use mkfs_rext3::{Layout, Options, Tree};

use crate::support::archive::Tar;
use crate::support::{MIB, Sparse, assert_clean, shell};

fn sparse(map: &str) -> Vec<u8> {
    let map = format!("GNU.sparse.map={map}");
    Tar::default()
        .pax(b'x', &["GNU.sparse.size=100", &map])
        .file("f")
        .end()
}

#[test]
fn each_defect_is_named_and_the_device_is_untouched() {
    let tar = Tar::default;
    let with = |pair: &str| tar().pax(b'x', &[pair]).file("f").end();
    let claiming = |flag, size| {
        tar()
            .edited(flag, "f", b"", |header| header.set_size(size))
            .end()
    };
    let deep = |top| format!("path={top}/{}f", "d/".repeat(30_000));
    let leading = |map: &[u8]| {
        let pairs = ["GNU.sparse.major=1", "GNU.sparse.realsize=9"];
        tar()
            .pax(b'x', &pairs)
            .member(b'0', "f", &[map, &[b'0'; 512]].concat())
            .end()
    };
    let mut flipped = tar().file("a").file("b").end();
    flipped[1024] ^= 1;
    let refusals = [
        (
            tar().file("../f").end(),
            "member ../f: it names a path outside",
        ),
        (
            tar().file("a/../../f\x1b").end(),
            r"f\x1b: it names a path outside",
        ),
        (tar().file("/etc/f").end(), "outside the tree"),
        (with("path=../f"), "outside the tree"),
        (with("GNU.sparse.name=../f"), "outside the tree"),
        (
            tar().member(b'L', "long", b"../f\0").file("f").end(),
            "outside the tree",
        ),
        (tar().link(b'1', "f", "../secret").end(), "outside the tree"),
        (
            tar().link(b'2', "up", "..").file("up/f").end(),
            "through a symlink",
        ),
        (tar().link(b'1', "f", "missing").end(), "no earlier member"),
        (
            tar().file("d/f").link(b'1', "d/loop", "d").end(),
            "link to a directory",
        ),
        (tar().file("d/f").file("d").end(), "not empty"),
        (tar().file(".").end(), "replace the root"),
        (tar().file("lost+found").end(), "is not a directory"),
        (tar().link(b'2', "f", "").end(), "its target is not valid"),
        (tar().member(b'M', "f", b"").end(), "type, 'M',"),
        (
            tar()
                .pax(b'x', &["SCHILY.devmajor=4096"])
                .member(b'3', "f", b"")
                .end(),
            "device number",
        ),
        (with("path=a\0b"), "its name is not valid"),
        (
            with(&format!("path={}", "n".repeat(256))),
            "too long for rext3",
        ),
        (with("uid=4294967296"), "its uid is not valid"),
        (with("mtime=soon"), "its mtime is not valid"),
        (with("size=18446744073709551615"), "its size is not valid"),
        (
            tar().member(b'x', "pax", b"0 a=b\n").file("f").end(),
            "pax header is not valid",
        ),
        (tar().pax(b'g', &["path=f"]).end(), "global header"),
        (claiming(b'x', 1 << 60), "pax header is too long"),
        (claiming(b'L', 1 << 60), "name is too long"),
        (claiming(b'0', 1 << 60), "cut short"),
        (sparse("50,4,0,4"), "sparse map"),
        (sparse("96,8"), "sparse map"),
        (sparse("0,9"), "sparse map"),
        (sparse("0,8,9"), "sparse map"),
        (leading(b"99999999999\n"), "sparse map is too long"),
        (leading(b"1\n"), "sparse map is not valid"),
        (
            tar()
                .pax(
                    b'x',
                    &["GNU.sparse.size=9000000000000000", "GNU.sparse.map=0,8"],
                )
                .file("f")
                .end(),
            "larger than a rext3 file",
        ),
        (
            ["a", "b", "c"]
                .iter()
                .fold(tar(), |tar, top| tar.pax(b'x', &[&deep(top)]).file("f"))
                .end(),
            "too many directories",
        ),
        (
            tar().member(b'0', "f", &vec![1; 13 << 20]).end(),
            "needs at least",
        ),
        (
            tar().file("f").0,
            "after member f: the archive is cut short",
        ),
        (tar().pax(b'x', &["uid=1"]).end(), "cut short"),
        (flipped, "after member a: a header fails its checksum"),
        (tar().file("f").end().repeat(2), "data follows the end"),
        (
            [tar().end(), vec![0; 5 << 20], tar().file("f").end()].concat(),
            "data follows the end",
        ),
        (b"\x1f\x8b\x08".to_vec(), "gzip -dc"),
        (Vec::new(), "not a tar archive"),
    ];
    let scratch = tempfile::tempdir().unwrap();
    fs::write(scratch.path().join("disk"), "contents").unwrap();
    for (archive, reason) in refusals {
        fs::write(scratch.path().join("t.tar"), archive).unwrap();
        for source in ["t.tar", "<(cat t.tar)"] {
            let script = format!(r#""$MKFS" -F -d {source} disk 16M"#);
            let complaint = shell(scratch.path(), &script).expect_err(reason);
            assert!(complaint.contains(reason), "{reason}: {complaint}");
            assert_eq!(fs::read(scratch.path().join("disk")).unwrap(), b"contents");
        }
    }
}

#[test]
fn a_mutated_archive_is_refused_or_gives_a_sound_volume() {
    let acl = "SCHILY.acl.access=user::rw-,user:7:r--,group::---,mask::r--,other::---";
    let sound = Tar::default()
        .pax(
            b'x',
            &[
                acl,
                "SCHILY.xattr.user.a=b",
                "LIBARCHIVE.xattr.user.c=ZA",
                "mtime=1.5",
            ],
        )
        .member(b'5', "d", b"")
        .pax(
            b'x',
            &[
                "GNU.sparse.size=9999999",
                "GNU.sparse.map=5,3,4094,3,9999997,2",
            ],
        )
        .file("d/sparse")
        .link(b'1', "d/again", "d/sparse")
        .link(b'2', "link", "d")
        .member(b'3', "device", b"")
        .end();
    let layout = Layout::new(16 * MIB, &Options::default()).unwrap();
    let (file, mut random) = (
        tempfile::NamedTempFile::new().unwrap(),
        fastrand::Rng::with_seed(1),
    );
    let places: Vec<_> = (0..sound.len()).filter(|at| sound[*at] != 0).collect();
    let mut accepted = 0;
    for _ in 0..600 {
        let mut bytes = sound.clone();
        for _ in 0..random.usize(1..4) {
            bytes[places[random.usize(..places.len())]] =
                *random.choice(b"0179/.,:\0\x80\xffSxg5").unwrap();
        }
        for block in bytes
            .chunks_mut(512)
            .filter(|block| block[257..].starts_with(b"ustar"))
        {
            let mut header = tar::Header::from_byte_slice(block).clone();
            header.set_cksum();
            block.copy_from_slice(header.as_bytes());
        }
        fs::write(&file, bytes).unwrap();
        let tree = Tree::in_archive(Path::new("t.tar"), File::open(&file).unwrap());
        if let Some(tree) = tree
            .ok()
            .filter(|tree| tree.check(&layout, &Default::default()).is_ok())
        {
            let disk = Sparse::dirty(16 * MIB);
            mkfs_rext3::format(&disk, &layout, Some(&tree)).unwrap();
            assert_clean(&disk);
            accepted += 1;
        }
    }
    assert!((50..550).contains(&accepted), "{accepted}");
}

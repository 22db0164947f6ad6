//! Making the volumes of `fixtures/`, and reading them back.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{FileType, makedev};
use walkdir::WalkDir;

use crate::support::files::{acl, fsync, make_node, open, set_times, set_xattr};
use crate::support::programs::run;
use crate::support::volume::{FEATURES, Format, Volume};
use crate::support::{GIB, KIB, MIB, manifest};

/// The same files are made here, on tmpfs, so that no code of ours has a say in a manifest.
const MODEL: &str = "/tmp/model";

/// Makes `made`, `crashed` and `grown` on the three disks, and their manifests in /share.
/// The host then cuts the power.
pub(super) fn make() {
    let [mut made, mut crashed, mut grown] =
        [0, 1, 2].map(|disk| Volume::on_disk(disk, Format::Rext3));
    let model = Path::new(MODEL);
    let record = |name: &str| {
        let lines = manifest::of(model).join("\n") + "\n";
        fs::write(format!("/share/{name}.manifest"), lines).unwrap();
    };
    fs::create_dir(model).unwrap();
    populate(&model.join("first"));

    run(&["mkfs.rext3", "-L", "made", "-d", MODEL, &made.device, "16M"]);
    made.check();
    record("made");
    record("crashed");

    // So few inodes that the driver has to put the second tree in the new zones.
    let small_zones = ["-g", "1024", "-G", "2", "-N", "320"];
    let source = ["-L", "grown", "-d", MODEL, &grown.device, "18M"];
    run(&[&["mkfs.rext3"][..], &small_zones, &source].concat());
    run(&["rext3", "grow", &grown.device, "44M"]);
    grown.mount();
    populate(&grown.path("second"));
    populate(&model.join("second"));
    grown.check();
    record("grown");

    crashed.reformat(16 * MIB, &["-L", "crashed"]);
    write_until_the_cut(&crashed);
}

/// Leaves the whole tree in the journal alone, with revoked blocks and an orphan.
fn write_until_the_cut(volume: &Volume) {
    let [deleted, orphan] = ["deleted", "orphan"].map(|name| volume.path(name));
    for path in [&deleted, &orphan] {
        write_text(path, &[(0, 80 * KIB)]);
        fsync(path);
    }
    let _held = open(&orphan);
    for path in [deleted, orphan] {
        fs::remove_file(path).unwrap();
    }
    fsync(&volume.root);
    populate(&volume.path("first"));
    fsync(volume.path("first"));
    fs::write("/share/cut-the-power", "").unwrap();
    loop {
        std::thread::park();
    }
}

/// Makes a folder with one of everything that the format can hold.
fn populate(folder: &Path) {
    let path = |name: &str| folder.join(name);
    fs::create_dir_all(path("deep/er")).unwrap();
    fs::create_dir(path("indexed")).unwrap();
    for number in 0..250 {
        // Bytes above 127 tell a signed hash from an unsigned one.
        File::create(path(&format!("indexed/entr\u{e9}e-{number:050}"))).unwrap();
    }
    File::create(folder.join(OsStr::from_bytes(b"not text \xff\n"))).unwrap();
    File::create(path(&"n".repeat(255))).unwrap();

    write_text(&path("small"), &[(0, 100)]);
    write_text(&path("indirect"), &[(0, 100 * KIB + 1)]);
    let at_each_level = [4 * KIB, MIB, 64 * MIB, 5 * GIB].map(|offset| (offset, 5000));
    write_text(&path("sparse"), &at_each_level);
    open(path("sparse")).set_len(6 * GIB).unwrap();
    fs::hard_link(path("small"), path("deep/er/link")).unwrap();
    symlink("small", path("short-symlink")).unwrap();
    symlink("deep/../".repeat(20) + "small", path("long-symlink")).unwrap();
    make_node(path("fifo"), FileType::Fifo, 0);
    make_node(path("socket"), FileType::Socket, 0);
    make_node(path("character"), FileType::CharacterDevice, makedev(1, 3));
    make_node(path("block"), FileType::BlockDevice, makedev(4000, 70_000));

    lchown(path("indirect"), Some(100_000), Some(200_000)).unwrap();
    fs::set_permissions(path("indirect"), Permissions::from_mode(0o6750)).unwrap();
    set_xattr(path("small"), "user.in-inode", b"short");
    set_xattr(path("sparse"), "user.in-block", &[b'v'; 2000]);
    set_xattr(path("sparse"), "trusted.empty", b"");
    set_xattr(path("sparse"), "security.label", b"secret");
    set_xattr(path("small"), "system.posix_acl_access", &acl(0o660, 6));
    set_xattr(path("deep"), "system.posix_acl_default", &acl(0o750, 5));

    let time_of = |name: &OsStr| match name.as_bytes() {
        b"small" => (-1_000_000_000, 1),
        b"sparse" => (10_000_000_000, 999_999_999),
        _ => (1_700_000_000, 123_456_789),
    };
    for entry in WalkDir::new(folder)
        .sort_by_file_name()
        .contents_first(true)
    {
        let entry = entry.unwrap();
        let time = time_of(entry.file_name());
        set_times(entry.path(), time, time);
    }
}

/// Writes each `(offset, length)` as text that says where it is, and that compresses well.
fn write_text(path: &Path, spans: &[(u64, u64)]) {
    let file = open(path);
    for &(start, length) in spans {
        let lines = (start..).step_by(512).map(|at| format!("{at:<511}\n"));
        let text = lines.flat_map(String::into_bytes).take(length as usize);
        file.write_all_at(&text.collect::<Vec<_>>(), start).unwrap();
    }
}

/// The volume must hold just what its manifest says, and take more, before and after it is given
/// every feature.
pub(super) fn verify(mut volume: Volume, disk: usize) {
    volume.mount();
    let found = manifest::of(&volume.root);
    let expected = fs::read_to_string(format!("/share/{disk}.manifest")).unwrap();
    let expected: Vec<_> = expected.lines().collect();
    for (found, expected) in found.iter().zip(&expected) {
        assert_eq!(found, expected);
    }
    assert_eq!(found.len(), expected.len());

    fs::write(volume.path("first/indexed/new"), "new").unwrap();
    fs::remove_file(volume.path("first/sparse")).unwrap();
    volume.cycle();

    let before = manifest::of(&volume.root);
    volume.unmount();
    run(&["rext3", "tune", "-O", FEATURES, &volume.device]);
    volume.mount();
    assert!(
        manifest::of(&volume.root) == before,
        "the upgrade changed a file"
    );
    write_text(&volume.path("first/indirect"), &[(MIB, 100 * KIB)]);
    write_text(&volume.path("first/extents"), &[(0, 100), (MIB, 100 * KIB)]);
    volume.check();
}

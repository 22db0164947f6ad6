//! Copying a tree in: the copy is compared with the source, file by file.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Once;
use std::time::{Duration, UNIX_EPOCH};

use mkfs_rext3::{Error, Layout, Options, Percent, Tree, Warning};
use rext3_device::{Access, BlockIo, Caching, Device};
use rustix::fs::{CWD, FileType, Mode, OFlags, XattrFlags};
use tempfile::tempdir;

use crate::support::reader::{DIRECTORY, SYMLINK, Volume};
use crate::support::{MIB, Sparse, assert_clean, copy, mkfs, run};

pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Compares `inode` with `path`. `seen` pairs the inodes of both sides, for hard links.
fn compare(volume: &Volume, inode: u64, path: &Path, seen: &mut BTreeMap<u64, u64>) {
    let (copy, source) = (&volume.files[&inode], path.symlink_metadata().unwrap());
    let shown = path.display();
    assert_eq!(*seen.entry(source.ino()).or_insert(inode), inode, "{shown}");
    assert_eq!(
        (copy.mode, copy.owner),
        (
            source.mode().into(),
            (source.uid().into(), source.gid().into())
        ),
        "{shown}"
    );
    assert_eq!(
        copy.times[1..],
        [
            (source.mtime(), source.mtime_nsec()),
            (source.ctime(), source.ctime_nsec())
        ],
        "{shown}"
    );
    assert_eq!(
        copy.device,
        (
            rustix::fs::major(source.rdev()).into(),
            rustix::fs::minor(source.rdev()).into()
        )
    );
    if copy.mode & 0o170_000 == DIRECTORY {
        let own = usize::from(inode == 2 && !path.join("lost+found").exists());
        assert_eq!(
            copy.entries.len(),
            fs::read_dir(path).unwrap().count() + own,
            "{shown}"
        );
        for entry in fs::read_dir(path).unwrap().map(Result::unwrap) {
            compare(
                volume,
                copy.entries[entry.file_name().as_bytes()],
                &entry.path(),
                seen,
            );
        }
        return;
    }
    assert_eq!(
        (copy.size, copy.links),
        (source.len(), source.nlink()),
        "{shown}"
    );
    if copy.mode & 0o170_000 == SYMLINK {
        assert_eq!(
            copy.target,
            fs::read_link(path).unwrap().as_os_str().as_bytes()
        );
    } else if source.is_file() {
        let file = File::open(path).unwrap();
        // Of a huge file, the caller checks which blocks are there.
        let all = 0..if copy.size < 64 * MIB {
            copy.size.div_ceil(4096)
        } else {
            0
        };
        for block in all.chain(copy.blocks.keys().copied()) {
            let mut expected = vec![0; 4096];
            file.read_exact_at(
                &mut expected[..(copy.size - block * 4096).min(4096) as usize],
                block * 4096,
            )
            .unwrap();
            let found = copy
                .blocks
                .get(&block)
                .map_or(vec![0; 4096], |address| volume.block(*address));
            assert!(found == expected, "block {block} of {shown}");
        }
    }
}

pub(crate) fn assert_same<'a>(disk: &'a dyn BlockIo, root: &Path) -> Volume<'a> {
    assert_clean(disk);
    let volume = Volume::read(disk);
    compare(&volume, 2, root, &mut BTreeMap::new());
    volume
}

/// Makes one of everything. Owners and devices need root, and are left out without it.
pub(crate) fn plant(root: &Path) {
    let at = |name: &str| root.join(name);
    fs::create_dir_all(at("a/b/empty")).unwrap();
    for len in [
        0,
        1,
        4095,
        4096,
        4097,
        12 * 4096,
        12 * 4096 + 1,
        1028 * 4096 + 1,
    ] {
        fs::write(at(&format!("a/{len}")), noise(len)).unwrap();
    }
    for number in 0..300 {
        fs::write(at(&format!("a/b/{number:0255}")), noise(number)).unwrap();
    }
    fs::write(
        root.join(OsStr::from_bytes(b"\xff\xfe\n\x1b[2J")),
        "not text",
    )
    .unwrap();
    for len in [1, 59, 60, 4064, 4065, 4095] {
        symlink("t".repeat(len), at(&format!("link{len}"))).unwrap();
    }
    symlink("a", at("to-directory")).unwrap();
    rustix::fs::mknodat(CWD, at("fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    UnixListener::bind(at("socket")).unwrap();
    for (old, new) in [
        ("a/4097", "again"),
        ("a/4097", "a/b/again"),
        ("fifo", "a/fifo"),
        ("link60", "a/link"),
    ] {
        fs::hard_link(at(old), at(new)).unwrap();
    }
    if root.metadata().unwrap().uid() == 0 {
        lchown(at("a/1"), Some(70_000), Some(4_000_000_000)).unwrap();
        lchown(at("link1"), Some(1), Some(2)).unwrap();
        // Numbers that no driver has.
        for (name, kind, major, minor) in [
            ("char", FileType::CharacterDevice, 60, 1),
            ("block", FileType::BlockDevice, 4000, 70_000),
        ] {
            let made = rustix::fs::mknodat(
                CWD,
                at(name),
                kind,
                Mode::empty(),
                rustix::fs::makedev(major, minor),
            );
            assert!(matches!(made, Ok(()) | Err(rustix::io::Errno::PERM)));
        }
    }
    for (name, mode) in [("a/1", 0o6751), ("a/b", 0o1777), ("", 0o750)] {
        fs::set_permissions(at(name), fs::Permissions::from_mode(mode)).unwrap();
    }
    let times = FileTimes::new()
        .set_accessed(UNIX_EPOCH - Duration::from_secs(86_400))
        .set_modified(UNIX_EPOCH + Duration::new(5_000_000_000, 123_456_789));
    File::open(at("a/4095")).unwrap().set_times(times).unwrap();
}

#[test]
fn one_of_everything_reads_back_the_same() {
    let small_zones = |region| Options {
        blocks_per_group: Some(256),
        groups_per_zone: 2,
        region: Percent::whole(region),
        ..Options::default()
    };
    for options in [
        Options::default(),
        small_zones(0),
        small_zones(4),
        small_zones(100),
    ] {
        let (tree, disk) = (tempdir().unwrap(), Sparse::dirty(20 * MIB));
        plant(tree.path());
        assert_eq!(copy(tree.path(), &disk, &options).unwrap().warnings, []);
        assert_eq!(
            assert_same(&disk, tree.path()).at("a/4095").times[0],
            (-86_400, 0)
        );
    }
}

#[test]
fn holes_stay_holes_and_zeros_stay_blocks() {
    let (tree, disk) = (tempdir().unwrap(), Sparse::dirty(16 * MIB));
    let blocks = [1, 11, 12, 1027, 1028, 1_033_283, 1_033_284, 3_000_000];
    let sparse = File::create(tree.path().join("sparse")).unwrap();
    blocks
        .iter()
        .for_each(|block| sparse.write_all_at(&noise(100), block * 4096 + 7).unwrap());
    sparse.set_len(20 << 30).unwrap();
    File::create(tree.path().join("hole"))
        .unwrap()
        .set_len(100)
        .unwrap();
    fs::write(tree.path().join("zeros"), [0; 8192]).unwrap();
    copy(tree.path(), &disk, &Options::default()).unwrap();

    let volume = assert_same(&disk, tree.path());
    assert!(volume.at("sparse").blocks.keys().eq(&blocks));
    assert_eq!(
        (
            volume.at("hole").blocks.len(),
            volume.at("zeros").blocks.len()
        ),
        (0, 2)
    );
}

#[test]
fn a_tree_that_takes_the_last_block_fits_and_one_byte_more_is_refused_unwritten() {
    let tree = tempdir().unwrap();
    let free = Layout::new(16 * MIB, &Options::default())
        .unwrap()
        .free_blocks() as usize;
    // Four indirect blocks lead to a file of this size.
    fs::write(tree.path().join("file"), noise((free - 4) * 4096)).unwrap();
    let disk = Sparse::dirty(16 * MIB);
    assert_eq!(
        copy(tree.path(), &disk, &Options::default())
            .unwrap()
            .free_blocks,
        0
    );
    assert_same(&disk, tree.path());

    fs::write(tree.path().join("more"), "x").unwrap();
    let disk = Sparse::dirty(16 * MIB);
    assert!(matches!(
        copy(tree.path(), &disk, &Options::default()),
        Err(Error::TreeTooBig { .. })
    ));
    assert_eq!(*disk.log.lock().unwrap(), []);
}

#[test]
fn a_file_too_long_for_the_format_is_refused() {
    let tree = tempdir().unwrap();
    File::create(tree.path().join("huge"))
        .unwrap()
        .set_len(4_300_002_836_481)
        .unwrap();
    let error = copy(tree.path(), &Sparse::blank(16 * MIB), &Options::default()).unwrap_err();
    assert!(matches!(error, Error::FileTooBig { .. }), "{error}");
}

#[test]
fn a_tree_deeper_than_any_path_is_copied_with_few_descriptors() {
    let scratch = tempdir().unwrap();
    let enter = |parent: &dyn std::os::fd::AsFd, name: &Path| {
        rustix::fs::mkdirat(parent, name, Mode::RWXU).unwrap();
        rustix::fs::openat(parent, name, OFlags::DIRECTORY, Mode::empty()).unwrap()
    };
    let mut directory = enter(&CWD, &scratch.path().join("tree"));
    for _ in 0..600 {
        // Visited on the way back up, when its parent has long been closed.
        enter(&directory, Path::new("later"));
        directory = enter(&directory, Path::new("further-down"));
    }
    let line = r#"ulimit -n 64 && exec "$0" -q -d tree disk 32M"#;
    let output = run(
        scratch.path(),
        "sh",
        &["-c", line, env!("CARGO_BIN_EXE_mkfs-rext3")],
    );
    assert!(output.status.success(), "{output:?}");

    let disk = Device::open(
        scratch.path().join("disk"),
        Access::ReadOnly,
        Caching::Buffered,
    )
    .unwrap();
    let volume = Volume::read(&disk);
    assert_eq!(volume.files.len(), 3 + 1200);
    assert!(
        volume
            .at(&["further-down"; 600].join("/"))
            .entries
            .is_empty()
    );
}

#[test]
fn an_image_inside_the_tree_is_left_out() {
    let tree = tempdir().unwrap();
    fs::write(tree.path().join("file"), "contents").unwrap();
    for line in ["-q -d . disk 16M", "-q -F -d . disk"] {
        assert!(
            mkfs(tree.path(), line)
                .unwrap()
                .contains("./disk is the image itself")
        );
        let disk = Device::open(
            tree.path().join("disk"),
            Access::ReadOnly,
            Caching::Buffered,
        )
        .unwrap();
        assert!(
            Volume::read(&disk).files[&2]
                .entries
                .keys()
                .eq([&b"file"[..], b"lost+found"])
        );
    }
}

#[test]
fn the_trees_lost_and_found_becomes_the_volumes() {
    let (tree, disk) = (tempdir().unwrap(), Sparse::dirty(16 * MIB));
    fs::create_dir_all(tree.path().join("lost+found/#12/lost+found")).unwrap();
    copy(tree.path(), &disk, &Options::default()).unwrap();
    assert_eq!(
        assert_same(&disk, tree.path()).files[&2].entries[&b"lost+found"[..]],
        11
    );
}

#[test]
fn attributes_that_are_left_out_are_owned_up_to() {
    let tree = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::write(tree.path().join("a\x1b[2J"), "").unwrap();
    fs::create_dir(tree.path().join("b")).unwrap();
    for name in ["a\x1b[2J", "b"] {
        rustix::fs::setxattr(
            tree.path().join(name),
            "user.name",
            &[7; 4020],
            XattrFlags::empty(),
        )
        .unwrap();
    }
    let warnings = copy(tree.path(), &Sparse::blank(16 * MIB), &Options::default())
        .unwrap()
        .warnings;
    assert_eq!(warnings.len(), 1);
    assert!(
        warnings[0].to_string().ends_with(r"/a\x1b[2J and 1 more"),
        "{}",
        warnings[0]
    );
}

/// A disk that changes the tree when the first contents reach it, which is in mid-copy.
struct Meddling<'a> {
    disk: Sparse,
    once: Once,
    meddle: &'a (dyn Fn() + Sync),
}

impl BlockIo for Meddling<'_> {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > MIB {
            self.once.call_once(self.meddle);
        }
        self.disk.write_at(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush()
    }
}

#[test]
fn a_tree_that_changes_under_the_copy_gives_a_sound_volume_and_warnings() {
    for (new_len, copied_len) in [(36 * MIB + 5, 36 * MIB + 5), (44 * MIB, 40 * MIB)] {
        let (tree, outside) = (tempdir().unwrap(), tempdir().unwrap());
        let at = |name: &str| tree.path().join(name);
        fs::create_dir(at("a-directory")).unwrap();
        // Longer than the buffers between reading and writing.
        fs::write(at("b-long"), noise(40 << 20)).unwrap();
        // More than are opened together with it.
        for index in 0..30 {
            fs::write(at(&format!("b-more{index}")), "opened").unwrap();
        }
        fs::write(at("c-file"), "contents").unwrap();
        fs::write(outside.path().join("secret"), "").unwrap();
        let meddle = || {
            fs::remove_dir(at("a-directory")).unwrap();
            symlink(outside.path(), at("a-directory")).unwrap();
            File::options()
                .write(true)
                .open(at("b-long"))
                .unwrap()
                .set_len(new_len)
                .unwrap();
            fs::remove_file(at("b-more0")).unwrap();
            fs::remove_file(at("c-file")).unwrap();
        };
        let disk = Meddling {
            disk: Sparse::dirty(64 * MIB),
            once: Once::new(),
            meddle: &meddle,
        };
        let layout = Layout::new(64 * MIB, &Options::default()).unwrap();
        let surveyed = Tree::survey(tree.path(), &layout, None).unwrap();
        let warnings = mkfs_rext3::format(&disk, &layout, Some(&surveyed))
            .unwrap()
            .warnings;

        assert_eq!(
            warnings,
            [
                Warning::Changed(at("b-long")),
                Warning::Vanished(at("c-file")),
                Warning::Vanished(at("a-directory"))
            ]
        );
        let volume = Volume::read(&disk);
        assert_eq!(volume.at("b-long").size, copied_len);
        assert_eq!(volume.at("b-more0").size, 6);
        assert!(volume.at("a-directory").entries.is_empty());
    }
}

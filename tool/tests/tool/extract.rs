//! `extract`: what it keeps, what it saves from damage, and where it may not write.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use mkfs_rext3::{Layout, Options, Tree};
use rext3_format::journal::INCOMPAT_CHECKSUM_V3;
use rext3_format::xattr::Name;
use rext3_format::{FileType, InodeNr, Mode};
use rext3_lab::disk::Disk;
use rext3_lab::journal::Log;
use rext3_lab::patient::Patient;
use rext3_lab::sample::{Builder, Format};
use rext3_volume::inodes;
use rustix::fs::{CWD, XattrFlags};

use crate::{Desk, contents};

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

fn attribute(path: &Path, name: &str) -> Option<Vec<u8>> {
    let mut value = [0; 200];
    let len = rustix::fs::lgetxattr(path, name, &mut value).ok()?;
    Some(value[..len].to_vec())
}

/// All that can be seen of each file under `top`.
fn survey(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut files, mut pending) = (BTreeMap::new(), vec![top.to_path_buf()]);
    while let Some(path) = pending.pop() {
        let stat = path.symlink_metadata().unwrap();
        let contents = if stat.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            String::new()
        } else if stat.is_file() {
            format!("{} {:?}", stat.nlink(), fs::read(&path).unwrap())
        } else {
            format!("{} {:?}", stat.nlink(), path.read_link().ok())
        };
        let attributes =
            ["user.note", "system.posix_acl_access"].map(|name| attribute(&path, name));
        let facts = (
            stat.mode(),
            stat.uid(),
            stat.gid(),
            stat.mtime(),
            stat.mtime_nsec(),
            attributes,
        );
        files.insert(
            path.strip_prefix(top).unwrap().to_path_buf(),
            format!("{facts:?} {contents}"),
        );
    }
    files
}

#[test]
fn a_tree_comes_back_as_it_went_in() {
    let desk = Desk::new();
    let tree = desk.path("tree");
    for directory in ["lost+found", "closed/inner", "empty"] {
        fs::create_dir_all(tree.join(directory)).unwrap();
    }
    let sparse = File::create(tree.join("closed/inner/sparse")).unwrap();
    sparse.write_all_at(&[7; 1_100_000], 2 << 20).unwrap();
    sparse.set_len(5 << 20).unwrap();
    sparse
        .set_modified(SystemTime::UNIX_EPOCH + Duration::new(3 << 30, 123))
        .unwrap();
    fs::write(tree.join("closed/first\n\x1b"), "linked").unwrap();
    fs::hard_link(tree.join("closed/first\n\x1b"), tree.join("second")).unwrap();
    symlink("/nowhere/".repeat(30), tree.join("link")).unwrap();
    rustix::fs::mkfifoat(CWD, tree.join("pipe"), 0o640.into()).unwrap();
    // Not every file system has attributes, but then neither side has them.
    let acl = [
        2, 0x6_0001, !0, 0x4_0002, 77, 0x4_0004, !0, 0x4_0010, !0, 0x20, !0,
    ]
    .map(u32::to_le_bytes);
    for (name, value) in [
        ("user.note", &b"kept"[..]),
        ("system.posix_acl_access", acl.as_flattened()),
    ] {
        let _ = rustix::fs::setxattr(tree.join("second"), name, value, XattrFlags::empty());
    }
    if is_root() {
        std::os::unix::fs::lchown(tree.join("link"), Some(70_000), Some(5)).unwrap();
        std::os::unix::fs::lchown(tree.join("closed"), Some(9), Some(80_000)).unwrap();
    }
    fs::set_permissions(tree.join("closed"), Permissions::from_mode(0o3750)).unwrap();

    let (disk, layout) = (
        Disk::new(vec![0; 16 << 20]),
        Layout::new(16 << 20, &Options::default()).unwrap(),
    );
    mkfs_rext3::format(
        &disk,
        &layout,
        Some(&Tree::survey(&tree, &layout, None).unwrap()),
    )
    .unwrap();
    disk.save(&desk.path("image"));
    assert_eq!(
        desk.look("extract image out").text(),
        "out: 9 files, 1.05 MiB\n"
    );
    assert!(survey(&desk.path("out")) == survey(&tree));
    assert!(
        desk.path("out/closed/inner/sparse")
            .metadata()
            .unwrap()
            .blocks()
            < 4096
    );

    desk.look("extract image out").assert_fails(1, "not empty");
    desk.look("extract image one /second").text();
    assert_eq!(desk.path("one").read_dir().unwrap().count(), 1);
    assert_eq!(fs::read(desk.path("one/second")).unwrap(), b"linked");
}

#[test]
fn what_a_repair_would_save_is_saved_and_the_rest_is_named() {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/docs/old", |inode| inode.0.fill(0));
    patient.edit_inode("/docs/readme", |inode| inode.0.fill(0));
    patient.edit_entry("/docs/report", |entry| entry.set_inode(InodeNr::NONE));
    patient.edit_inode("/src/d7/f4", |inode| inode.0.fill(0));
    let desk = Desk::with(&patient.disk);
    let finished = desk.look("extract image out /docs");
    finished.assert_fails(1, "/docs/readme: gone");
    finished.assert_fails(1, "/docs/old: owner, permissions and times may be wrong");
    assert!(
        !finished.complaint.contains("/src"),
        "{}",
        finished.complaint
    );
    let nameless = format!("#{}", patient.number("/docs/report"));
    for (copy, path) in [
        ("old/deep/b", "/docs/old/deep/b"),
        (&nameless, "/docs/report"),
    ] {
        assert!(fs::read(desk.path("out").join(copy)).unwrap() == contents(&patient, path));
    }
}

#[test]
fn no_name_or_symlink_leads_out_of_the_folder() {
    for (format, check) in Format::ALL
        .into_iter()
        .flat_map(|format| [(format, "never"), (format, "always")])
    {
        let (desk, disk) = (Desk::new(), format.empty());
        fs::create_dir_all(desk.path("beside/directory")).unwrap();
        fs::write(desk.path("beside/file"), "mine").unwrap();
        let beside = desk.path("beside").to_str().unwrap().to_string();
        let names = [
            "..",
            ".",
            "../../beside/file",
            "../../beside/new",
            &format!("{beside}/new"),
            "a\0b",
        ];
        Builder::edit(&disk, 1, |builder| {
            // A symlink, and then a file or a directory of the same name, which must not go through it.
            for (name, target) in [
                ("to-file", "file"),
                ("to-directory", "directory"),
                ("to-nothing", "new"),
            ] {
                let mut link = builder.create(&format!("/{name}"), FileType::Symlink);
                link.write_target(&builder.store, format!("{beside}/{target}").as_bytes())
                    .unwrap();
                inodes::update(&builder.store, link.number(), |inode| inode.set_uid(5)).unwrap();
            }
            builder.write("/TO-FILE", 0..1);
            builder.write("/TO-NOTHING", 0..1);
            builder.create("/TO-DIRECTORY", FileType::Directory);
            builder.write("/TO-DIRECTORY/inside", 0..1);
            builder.link("/TO-DIRECTORY/cycle", &builder.open("/"));
            for (index, name) in names.iter().enumerate() {
                builder.create(&format!("/d{index}"), FileType::Directory);
                builder.write(&format!("/d{index}/{}", "x".repeat(name.len())), 0..1);
            }
        });
        let patient = Patient::new(disk);
        for path in ["/TO-FILE", "/TO-NOTHING", "/TO-DIRECTORY"] {
            patient.edit_entry(path, |entry| {
                entry.set_name(path[1..].to_lowercase().as_bytes())
            });
        }
        for (index, name) in names.iter().enumerate() {
            patient.edit_entry(&format!("/d{index}/{}", "x".repeat(name.len())), |entry| {
                entry.set_name(name.as_bytes())
            });
        }
        patient.disk.save(&desk.path("image"));

        let before = survey(&desk.path("beside"));
        let finished = desk.rext3(&format!("extract --privileged --check {check} image out"));
        assert_eq!(survey(&desk.path("beside")), before, "{format:?}, {check}");
        assert_eq!(desk.0.path().read_dir().unwrap().count(), 3);
        assert!(
            desk.path("out/to-file").is_symlink(),
            "{}",
            finished.complaint
        );
        if check == "never" {
            finished.assert_fails(1, "/to-directory: cannot be copied: File exists");
        } else {
            let copies = survey(&desk.path("out")).into_keys();
            let regular = copies.filter(|path| {
                desk.path("out")
                    .join(path)
                    .symlink_metadata()
                    .unwrap()
                    .is_file()
            });
            assert_eq!(
                regular.count(),
                3 + names.len(),
                "{format:?}: {}",
                finished.complaint
            );
        }
    }
}

#[test]
fn a_directory_that_holds_itself_is_copied_once() {
    let patient = Format::Rext3.patient();
    Builder::edit(&patient.disk, 1, |builder| {
        builder.link("/docs/old/again", &builder.open("/docs"))
    });
    let desk = Desk::with(&patient.disk);
    desk.look("extract --check never image out /docs")
        .assert_fails(1, "/docs/old/again: directory");
    assert!(desk.path("out/old/a").exists() && !desk.path("out/old/again").exists());
}

#[test]
fn powers_are_granted_only_on_request() {
    let patient = Format::Rext3.patient();
    Builder::edit(&patient.disk, 1, |builder| {
        let mut file = builder.create("/dev/program", FileType::Regular);
        let name = Name::parse(b"trusted.secret").unwrap();
        file.set_xattr(&builder.store, name, Some(b"1")).unwrap();
        let mode = Mode::new(FileType::Regular, 0o6755);
        inodes::update(&builder.store, file.number(), |inode| inode.set_mode(mode)).unwrap();
    });
    let desk = Desk::with(&patient.disk);
    let mode = |path: &str| desk.path(path).metadata().unwrap().mode() & 0o7777;
    desk.look("extract image out /dev")
        .assert_fails(0, "(4 in all); --privileged");
    assert_eq!(
        (
            mode("out/program"),
            attribute(&desk.path("out/program"), "trusted.secret")
        ),
        (0o755, None)
    );
    assert!(
        !desk.path("out/disk").exists()
            && desk
                .path("out/pipe")
                .metadata()
                .unwrap()
                .file_type()
                .is_fifo()
    );

    let finished = desk.look("extract --privileged image all /dev");
    assert_eq!(mode("all/program"), if is_root() { 0o6755 } else { 0o755 });
    match desk.path("all/disk").metadata() {
        Ok(stat) => assert!(stat.file_type().is_block_device()),
        Err(_) => finished.assert_fails(1, "/dev/disk: cannot be copied"),
    }
}

#[test]
fn a_tree_deeper_than_any_path_is_copied_with_its_hard_links() {
    let disk = rext3_lab::sample::rext3(16, &Options::default());
    Builder::edit(&disk, 1, |builder| {
        let mut path = String::new();
        for _ in 0..40 {
            path += &format!("/{:x<200}", "");
            builder.create(&path, FileType::Directory);
        }
        builder.write(&format!("{path}/first"), 0..1);
        builder.create("/later", FileType::Directory);
        builder.link("/later/second", &builder.open(&format!("{path}/first")));
    });
    let desk = Desk::with(&disk);
    assert_eq!(
        desk.look("extract image out").text(),
        "out: 44 files, 1000 bytes\n"
    );
    assert_eq!(desk.path("out/later/second").metadata().unwrap().nlink(), 2);
}

#[test]
fn a_lost_file_is_named_however_its_directory_is_spelt_and_whoever_listens() {
    let patient = Format::Rext3.patient();
    patient.edit_inode("/docs/readme", |inode| inode.0.fill(0));
    let desk = Desk::with(&patient.disk);
    let numbered = format!("<{}>", patient.number("/docs"));
    for (index, path) in [&numbered, "/src/../docs"].into_iter().enumerate() {
        for line in [format!("extract image {index}"), "ls image".into()] {
            desk.look(&format!("{line} {path}"))
                .assert_fails(1, "/docs/readme: gone");
        }
    }
    desk.look("ls --check always image /src").text();

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = desk.command(["extract", "image", "piped"]);
    let output = command.stdout(writer).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
}

#[test]
fn a_journal_that_cannot_be_replayed_makes_the_copy_incomplete() {
    let patient = Format::Rext3.patient();
    let mut log = Log::start(&patient, 0, INCOMPAT_CHECKSUM_V3, 9);
    log.write(&[(patient.pointer("/docs/readme", 0), &[1; 4096])]);
    log.commit();
    Desk::with(&patient.disk).look("extract image out").text();

    patient.wipe(patient.before().inode(InodeNr::JOURNAL).unwrap().pointers()[0]);
    Desk::with(&patient.disk)
        .look("extract image out")
        .assert_fails(1, "the latest files and changes may be missing");
}

#[test]
fn copies_inherit_no_acl_from_above_the_folder() {
    let desk = Desk::with(&Format::Rext3.patient().disk);
    // Version 2, then the tag, the rights and the id of: the owner, user 5, the group, the mask, others.
    let entries = [(1, !0), (2, 5), (4, !0), (0x10, !0), (0x20, !0)];
    let words = entries
        .into_iter()
        .flat_map(|(tag, id)| [tag | 7 << 16, id]);
    let acl: Vec<u8> = [2]
        .into_iter()
        .chain(words)
        .flat_map(u32::to_le_bytes)
        .collect();
    let name = "system.posix_acl_default";
    rustix::fs::setxattr(desk.0.path(), name, &acl, XattrFlags::empty()).unwrap();
    desk.look("extract image out /src").text();
    for path in ["out", "out/d7", "out/d7/f4"] {
        assert_eq!(attribute(&desk.path(path), "system.posix_acl_access"), None);
    }
}

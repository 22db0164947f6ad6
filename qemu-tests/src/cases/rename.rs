//! rename(2), within and across directories, and over what is there.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use rustix::fs::Dir;
use rustix::io::Errno;

use crate::support::files::{assert_fails, assert_pattern, list, read_at, stat, write_pattern};
use crate::support::pattern;
use crate::support::tree::Tree;
use crate::support::volume::Volume;

cases![
    a_file_keeps_its_inode_within_and_across_directories,
    a_replaced_file_lives_until_it_is_closed,
    a_moved_directory_takes_its_new_parent,
    a_directory_replaces_an_empty_one,
    impossible_renames_change_nothing,
];

/// The inode that the directory's own `..` entry names. A path lookup would not read it.
fn recorded_parent(dir: &Path) -> u64 {
    let mut entries = Dir::new(File::open(dir).unwrap())
        .unwrap()
        .map(Result::unwrap);
    entries
        .find(|entry| entry.file_name() == c"..")
        .unwrap()
        .ino()
}

fn a_file_keeps_its_inode_within_and_across_directories(volume: &mut Volume) {
    let (from, to) = (volume.path("from"), volume.path("to"));
    fs::create_dir(&from).unwrap();
    fs::create_dir(&to).unwrap();
    let mut name = from.join("a");
    write_pattern(&name, 1, 70_000);
    let inode = stat(&name).ino();

    // The names that stay behind make the directory grow in the middle of a rename.
    for round in 0..40 {
        let next = from.join(format!("{round:0>250}"));
        fs::rename(&name, &next).unwrap();
        File::create_new(&name).unwrap();
        name = next;
    }
    fs::rename(&name, to.join("b")).unwrap();

    volume.cycle();
    assert_eq!(list(&from).len(), 40);
    assert_fails(fs::metadata(&name), Errno::NOENT);
    assert_eq!(list(&to), ["b"]);
    assert_eq!(
        (stat(to.join("b")).ino(), stat(to.join("b")).nlink()),
        (inode, 1)
    );
    assert_pattern(to.join("b"), 1, 70_000);
}

fn a_replaced_file_lives_until_it_is_closed(volume: &mut Volume) {
    let (old, new) = (volume.path("old"), volume.path("new"));
    symlink("somewhere", &new).unwrap();
    let free = volume.free();
    write_pattern(&old, 1, 200_000);
    let replaced = File::open(&old).unwrap();

    fs::rename(&new, &old).unwrap();
    assert_eq!(replaced.metadata().unwrap().nlink(), 0);
    pattern::assert_same(
        &read_at(&replaced, 0, 200_000),
        &pattern::bytes(1, 0, 200_000),
        "replaced",
    );
    drop(replaced);
    assert_eq!(volume.free(), free);

    // Reading the tree also checks that the entry took the symlink's type.
    volume.cycle();
    assert_eq!(Tree::read(&volume.root).len(), 1);
    assert_eq!(fs::read_link(&old).unwrap(), Path::new("somewhere"));
}

fn a_moved_directory_takes_its_new_parent(volume: &mut Volume) {
    let (from, to) = (volume.path("from"), volume.path("to"));
    fs::create_dir_all(from.join("dir/child")).unwrap();
    fs::create_dir(&to).unwrap();
    fs::rename(from.join("dir"), from.join("renamed")).unwrap();
    assert_eq!(stat(&from).nlink(), 3);
    fs::rename(from.join("renamed"), to.join("moved")).unwrap();

    for _ in ["from the cache", "from the disk"] {
        assert_eq!((stat(&from).nlink(), stat(&to).nlink()), (2, 3));
        assert_eq!(recorded_parent(&to.join("moved")), stat(&to).ino());
        assert_eq!(list(to.join("moved")), ["child"]);
        assert!(list(&from).is_empty());
        volume.cycle();
    }
}

fn a_directory_replaces_an_empty_one(volume: &mut Volume) {
    let (from, to) = (volume.path("from"), volume.path("to"));
    fs::create_dir_all(from.join("dir/child")).unwrap();
    fs::create_dir(&to).unwrap();
    let free = volume.free();
    fs::create_dir(from.join("sibling")).unwrap();
    fs::create_dir(to.join("cousin")).unwrap();

    fs::rename(from.join("dir"), from.join("sibling")).unwrap();
    assert_eq!(stat(&from).nlink(), 3);
    fs::rename(from.join("sibling"), to.join("cousin")).unwrap();
    assert_eq!(volume.free(), free);

    volume.cycle();
    assert_eq!((stat(&from).nlink(), stat(&to).nlink()), (2, 3));
    assert_eq!(recorded_parent(&to.join("cousin")), stat(&to).ino());
    assert_eq!(list(to.join("cousin")), ["child"]);
}

fn impossible_renames_change_nothing(volume: &mut Volume) {
    fs::create_dir_all(volume.path("full/child")).unwrap();
    fs::create_dir(volume.path("empty")).unwrap();
    fs::write(volume.path("file"), "kept").unwrap();
    fs::hard_link(volume.path("file"), volume.path("twin")).unwrap();
    let before = Tree::read(&volume.root);

    let rename = |from, to| fs::rename(volume.path(from), volume.path(to));
    assert_fails(rename("absent", "file"), Errno::NOENT);
    assert_fails(rename("file", "absent/file"), Errno::NOENT);
    assert_fails(rename("file", "empty"), Errno::ISDIR);
    assert_fails(rename("empty", "file"), Errno::NOTDIR);
    assert_fails(rename("empty", "full"), Errno::NOTEMPTY);
    assert_fails(rename("full", "full/child/inside"), Errno::INVAL);
    // POSIX has this succeed, and leave both names.
    rename("file", "twin").unwrap();

    volume.cycle();
    Tree::read(&volume.root).assert_same_as(&before);
}

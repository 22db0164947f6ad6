//! mkfs-rext3 and the driver together.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{FileType, makedev};

use super::VOLUME_SIZE;
use super::model::{exercise_namespace, model_folder};
use crate::support::files::{
    acl, assert_pattern, make_node, open, set_times, set_xattr, stat, write_pattern,
};
use crate::support::info::Info;
use crate::support::programs::{attempt, run};
use crate::support::tree::Tree;
use crate::support::volume::Volume;
use crate::support::{GIB, KIB, MIB};

cases![
    a_copied_in_tree_reads_back_the_same_and_can_be_changed,
    a_mounted_device_is_refused_even_with_force,
    the_smallest_volume_and_the_papers_layout_work,
];

/// One of each kind of thing that `-d` must carry over, beside some real files.
fn make_varied_tree(root: &Path) {
    run(&[
        "cp",
        "-a",
        "/usr/include/asm-generic",
        root.to_str().unwrap(),
    ]);
    fs::create_dir_all(root.join("deep/er/still")).unwrap();
    fs::create_dir(root.join("wide")).unwrap();
    for index in 0..300 {
        File::create_new(root.join(format!("wide/{index:0>200}"))).unwrap();
    }
    for len in [0, 1, 4096, 48 * KIB, 48 * KIB + 1, 5 * MIB] {
        write_pattern(root.join(format!("deep/{len}")), len, len);
    }
    let holes = open(root.join("holes"));
    holes.write_all_at(b"island", 6 * MIB).unwrap();
    holes.set_len(9 * MIB).unwrap();
    fs::hard_link(root.join("deep/1"), root.join("deep/er/still/twin")).unwrap();
    for len in [1, 59, 60, 4095] {
        symlink("t".repeat(len), root.join(format!("link{len}"))).unwrap();
    }
    make_node(root.join("fifo"), FileType::Fifo, 0);
    make_node(root.join("socket"), FileType::Socket, 0);
    make_node(
        root.join("character"),
        FileType::CharacterDevice,
        makedev(1, 3),
    );
    make_node(
        root.join("block"),
        FileType::BlockDevice,
        makedev(300, 70_000),
    );
    for name in ["holes", "link60", "deep/er", "fifo"] {
        lchown(root.join(name), Some(100_000), Some(200_000)).unwrap();
        set_times(root.join(name), (-5, 6), (1 << 32, 123_456_789));
        set_xattr(root.join(name), "trusted.short", b"in the inode");
        set_xattr(root.join(name), "trusted.long", &[7; 1000]);
    }
    set_xattr(
        root.join("deep"),
        "system.posix_acl_default",
        &acl(0o750, 5),
    );
    set_xattr(
        root.join("deep/0"),
        "system.posix_acl_access",
        &acl(0o640, 4),
    );
    fs::set_permissions(root.join("holes"), Permissions::from_mode(0o6711)).unwrap();
}

fn a_copied_in_tree_reads_back_the_same_and_can_be_changed(volume: &mut Volume) {
    let source = model_folder("mkfs");
    make_varied_tree(&source);
    volume.reformat(VOLUME_SIZE, &["-d", source.to_str().unwrap()]);
    Tree::read(&volume.root).assert_same_as(&Tree::read(&source));
    // The island's block, the two indirect blocks above it, and the block of attributes.
    assert_eq!(stat(volume.path("holes")).blocks() * 512, 4 * 4096);

    for root in [&volume.root, &source] {
        fs::remove_dir_all(root.join("asm-generic")).unwrap();
        open(root.join(format!("deep/{}", 5 * MIB)))
            .set_len(100 * KIB)
            .unwrap();
    }
    exercise_namespace(&volume.path("wide"), &source.join("wide"), 300);
    volume.cycle();
    Tree::read(&volume.root)
        .without_times()
        .assert_same_as(&Tree::read(&source).without_times());
}

fn a_mounted_device_is_refused_even_with_force(volume: &mut Volume) {
    write_pattern(volume.path("file"), 1, 100_000);
    let mkfs = attempt(&["mkfs.rext3", "-F", &volume.device]);
    assert!(
        mkfs.status != 0 && mkfs.transcript.contains("mounted"),
        "{}",
        mkfs.transcript
    );
    volume.cycle();
    assert_pattern(volume.path("file"), 1, 100_000);
}

fn the_smallest_volume_and_the_papers_layout_work(volume: &mut Volume) {
    for (size, options, zones) in [(16 * MIB, [].as_slice(), 1), (GIB, &["-G", "1"], 8)] {
        volume.reformat(size, options);
        let model = model_folder("layout");
        exercise_namespace(&volume.root, &model, 400);
        volume.cycle();
        Tree::read(&volume.root)
            .without_times()
            .assert_same_as(&Tree::read(model).without_times());
        volume.unmount();
        assert_eq!(Info::of(volume).zones, zones);
    }
}

//! Creating, finding, linking and removing each kind of file.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};

use rustix::fs::{FileType, Mode, makedev, mkdirat};
use rustix::io::Errno;

use crate::support::files::{
    assert_fails, assert_pattern, list, make_node, read_at, stat, write_pattern,
};
use crate::support::volume::Volume;

cases![
    calls_on_the_wrong_kind_of_name_fail_and_change_nothing,
    names_of_every_length_and_byte_are_kept,
    directories_count_their_subdirectories,
    hard_links_share_an_inode_until_the_last_goes,
    symlinks_keep_targets_up_to_a_block,
    special_files_keep_their_type_and_device_number,
];
cases![DIR_NLINK_CASES: a_directory_stops_counting_its_subdirectories_but_a_file_has_a_limit];

fn calls_on_the_wrong_kind_of_name_fail_and_change_nothing(volume: &mut Volume) {
    let (file, dir, absent) = (
        volume.path("file"),
        volume.path("dir"),
        volume.path("absent"),
    );
    fs::write(&file, "kept").unwrap();
    fs::create_dir_all(dir.join("child")).unwrap();
    volume.cycle();
    let free = volume.free();

    assert_fails(File::create_new(&file), Errno::EXIST);
    assert_fails(fs::create_dir(&file), Errno::EXIST);
    assert_fails(fs::create_dir(&dir), Errno::EXIST);
    assert_fails(symlink("target", &file), Errno::EXIST);
    assert_fails(fs::hard_link(&file, &dir), Errno::EXIST);
    assert_fails(fs::hard_link(&dir, &absent), Errno::PERM);
    assert_fails(File::open(&absent), Errno::NOENT);
    assert_fails(File::create(absent.join("file")), Errno::NOENT);
    assert_fails(fs::remove_file(&absent), Errno::NOENT);
    assert_fails(fs::remove_dir(&absent), Errno::NOENT);
    assert_fails(File::create(file.join("file")), Errno::NOTDIR);
    assert_fails(fs::remove_dir(&file), Errno::NOTDIR);
    assert_fails(File::create(&dir), Errno::ISDIR);
    assert_fails(fs::read(&dir), Errno::ISDIR);
    assert_fails(fs::remove_file(&dir), Errno::ISDIR);
    assert_fails(fs::remove_dir(&dir), Errno::NOTEMPTY);
    assert_fails(fs::read_link(&file), Errno::INVAL);

    assert_eq!(volume.free(), free);
    assert_eq!(list(&volume.root), ["dir", "file", "lost+found"]);
    assert_eq!(fs::read(file).unwrap(), b"kept");
}

fn names_of_every_length_and_byte_are_kept(volume: &mut Volume) {
    let dir = volume.path("dir");
    fs::create_dir(&dir).unwrap();
    // Each is a prefix of the next, which catches a comparison that ignores the length.
    let mut names: Vec<_> = (1..=255).map(|len| vec![b'n'; len]).collect();
    names.push((1..=255).filter(|&byte| byte != b'/').collect());
    names.extend([b"...".to_vec(), b"N".to_vec()]);
    names.sort();
    let names: Vec<_> = names.iter().map(|name| OsStr::from_bytes(name)).collect();
    let inodes: Vec<_> = names
        .iter()
        .map(|name| {
            File::create_new(dir.join(name))
                .unwrap()
                .metadata()
                .unwrap()
                .ino()
        })
        .collect();

    let too_long = dir.join("n".repeat(256));
    assert_fails(File::create(&too_long), Errno::NAMETOOLONG);
    assert_fails(fs::create_dir(&too_long), Errno::NAMETOOLONG);
    assert_fails(fs::metadata(&too_long), Errno::NAMETOOLONG);
    assert_fails(fs::rename(dir.join("n"), &too_long), Errno::NAMETOOLONG);

    volume.cycle();
    assert_eq!(list(&dir), names);
    for (name, inode) in names.iter().zip(inodes) {
        assert_eq!(stat(dir.join(name)).ino(), inode);
    }
}

fn directories_count_their_subdirectories(volume: &mut Volume) {
    let free = volume.free();
    let parent = volume.path("parent");
    fs::create_dir(&parent).unwrap();
    assert_eq!(stat(&parent).nlink(), 2);
    for name in ["a", "b", "c"] {
        fs::create_dir(parent.join(name)).unwrap();
    }
    fs::write(parent.join("file"), "").unwrap();
    assert_eq!(stat(&parent).nlink(), 5);

    let removed = File::open(parent.join("b")).unwrap();
    fs::remove_dir(parent.join("b")).unwrap();
    assert_eq!(removed.metadata().unwrap().nlink(), 0);
    assert_fails(mkdirat(&removed, "late", Mode::RWXU), Errno::NOENT);
    drop(removed);

    volume.cycle();
    assert_eq!(stat(&parent).nlink(), 4);
    fs::remove_dir_all(&parent).unwrap();
    assert_eq!(stat(&volume.root).nlink(), 3);
    assert_eq!(volume.free(), free);
}

fn hard_links_share_an_inode_until_the_last_goes(volume: &mut Volume) {
    fs::create_dir(volume.path("dir")).unwrap();
    let free = volume.free();
    let [first, second, third] = ["first", "second", "dir/third"].map(|name| volume.path(name));
    fs::write(&first, "old").unwrap();
    fs::hard_link(&first, &second).unwrap();
    fs::hard_link(&second, &third).unwrap();
    write_pattern(&third, 1, 100_000);

    volume.cycle();
    assert_eq!(stat(&first).ino(), stat(&third).ino());
    assert_eq!(stat(&second).nlink(), 3);
    fs::remove_file(&first).unwrap();
    fs::remove_file(&third).unwrap();

    volume.cycle();
    assert_eq!(stat(&second).nlink(), 1);
    assert_pattern(&second, 1, 100_000);
    fs::remove_file(&second).unwrap();
    assert_eq!(volume.free(), free);
}

fn symlinks_keep_targets_up_to_a_block(volume: &mut Volume) {
    let block_size = volume.format.block_size();
    fs::write(volume.path("f"), "reached").unwrap();
    let free = volume.free();
    // Any number of slashes means the same as one.
    let target = |len: u64| {
        if len == 1 {
            "f".into()
        } else {
            format!(".{}f", "/".repeat(len as usize - 2))
        }
    };
    // Up to 59 bytes fit in the inode. The longest overlap where a tag would be.
    let lengths = [
        1,
        59,
        60,
        61,
        255,
        block_size - 33,
        block_size - 32,
        block_size - 1,
    ];
    for len in lengths {
        symlink(target(len), volume.path(len.to_string())).unwrap();
    }
    assert_fails(
        symlink(target(block_size), volume.path("too-long")),
        Errno::NAMETOOLONG,
    );

    for _ in ["from the cache", "from the disk"] {
        for len in lengths {
            let link = volume.path(len.to_string());
            assert_eq!(
                fs::read_link(&link).unwrap().as_os_str(),
                target(len).as_str()
            );
            assert_eq!(fs::read(&link).unwrap(), b"reached");
            assert_eq!(stat(&link).len(), len);
            assert_eq!(stat(&link).blocks() == 0, len < 60);
        }
        volume.cycle();
    }
    for len in lengths {
        fs::remove_file(volume.path(len.to_string())).unwrap();
    }
    assert_eq!(volume.free(), free);
}

fn special_files_keep_their_type_and_device_number(volume: &mut Volume) {
    // Numbers above 255 are stored in another way than small ones.
    let nodes = [
        ("fifo", FileType::Fifo, 0),
        ("socket", FileType::Socket, 0),
        ("zero", FileType::CharacterDevice, makedev(1, 5)),
        ("small", FileType::BlockDevice, makedev(255, 255)),
        ("large-minor", FileType::CharacterDevice, makedev(1, 256)),
        ("largest", FileType::BlockDevice, makedev(0xfff, 0xf_ffff)),
    ];
    let dir = volume.path("dev");
    fs::create_dir(&dir).unwrap();
    let free = volume.free();
    for (name, kind, device) in nodes {
        make_node(dir.join(name), kind, device);
    }

    volume.cycle();
    for (name, kind, device) in nodes {
        let node = stat(dir.join(name));
        assert_eq!(
            (FileType::from_raw_mode(node.mode()), node.rdev()),
            (kind, device),
            "{name}"
        );
    }
    assert_eq!(
        read_at(&File::open(dir.join("zero")).unwrap(), 0, 4),
        [0; 4]
    );
    for entry in fs::read_dir(&dir).unwrap() {
        let entry = entry.unwrap();
        let node = stat(entry.path());
        assert_eq!(
            (entry.file_type().unwrap(), entry.ino()),
            (node.file_type(), node.ino())
        );
        fs::remove_file(entry.path()).unwrap();
    }
    // A device number that was taken for a block pointer would have freed a block.
    assert_eq!(volume.free(), free);
}

/// debugfs sets the counts, since making so many links takes minutes under emulation.
fn a_directory_stops_counting_its_subdirectories_but_a_file_has_a_limit(volume: &mut Volume) {
    let set_counts = |volume: &mut Volume, counts: [u16; 2]| {
        volume.unmount();
        for (name, count) in ["dir", "file"].into_iter().zip(counts) {
            let request = format!("set_inode_field {name} links_count {count}");
            crate::support::programs::run(&["debugfs", "-w", "-R", &request, &volume.device]);
        }
        volume.mount();
    };
    let [dir, file] = ["dir", "file"].map(|name| volume.path(name));
    fs::create_dir(&dir).unwrap();
    fs::write(&file, "").unwrap();
    set_counts(volume, [64_999, 31_999]);

    for (name, count) in [("a", 65_000), ("b", 1), ("c", 1)] {
        fs::create_dir(dir.join(name)).unwrap();
        assert_eq!(stat(&dir).nlink(), count);
    }
    fs::remove_dir(dir.join("a")).unwrap();
    fs::rename(dir.join("b"), volume.path("b")).unwrap();
    assert_eq!(stat(&dir).nlink(), 1);
    fs::hard_link(&file, volume.path("last")).unwrap();
    assert_fails(fs::hard_link(&file, volume.path("more")), Errno::MLINK);
    set_counts(volume, [3, 2]);
}

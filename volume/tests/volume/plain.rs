//! Plain volumes: e2fsprogs reads what the crate wrote, and the crate changes what e2fsprogs wrote.

use std::fs;

use rext3_format::xattr::BlockHeader;
use rext3_format::{BlockNr, FileBlock, FileType, InodeFlags, InodeNr};
use rext3_store::CachedStore;
use rext3_volume::{inodes, File, Kind, Progress, Store, Transaction};

use crate::support::{run, Contents, Disk, Fs};

fn debugfs(disk: &Disk, request: &str) -> String {
    String::from_utf8_lossy(&run("debugfs", &["-R", request], disk.save().path()).stdout)
        .into_owned()
}

fn find(store: &CachedStore, name: &str) -> InodeNr {
    File::open(store, InodeNr::ROOT)
        .unwrap()
        .find_dirent(store, name.as_bytes())
        .unwrap()
        .unwrap()
}

fn delete(store: &CachedStore, name: &str) {
    let mut file = File::open(store, find(store, name)).unwrap();
    File::open(store, InodeNr::ROOT)
        .unwrap()
        .remove_dirent(store, name.as_bytes(), file.number())
        .unwrap();
    while file.truncate(store, FileBlock(0)).unwrap() == Progress::More {}
    file.release(store, 1_800_000_000).unwrap();
}

#[test]
fn debugfs_finds_the_names_blocks_and_targets_that_were_written() {
    for disk in [1024, 2048, 4096].map(Disk::ext3) {
        let mut fs = Fs::mount(&disk);
        let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
        let file = fs.touch(directory, "file");
        let target = "t".repeat(300);
        fs.create(
            directory,
            b"link",
            Contents::Symlink(target.clone().into_bytes()),
        )
        .unwrap();
        let blocks = [11, 12, 13, 14].map(|slot| fs.geometry().map_shape().root(slot).first.0 + 1);
        blocks
            .iter()
            .for_each(|block| fs.write(file, *block, 1).unwrap());
        fs.check();

        for block in blocks {
            let address = debugfs(&disk, &format!("bmap /directory/file {block}"));
            assert_eq!(address.trim(), fs.address(file, block).to_string());
        }
        assert_eq!(debugfs(&disk, "cat /directory/link"), target);
    }
}

#[test]
fn older_and_odder_volumes_stay_clean() {
    let kinds: [&[&str]; 5] = [
        &["-t", "ext2", "-r", "0"],
        &["-t", "ext2", "-O", "^filetype,^large_file"],
        &[
            "-t",
            "ext2",
            "-O",
            "^sparse_super,^resize_inode",
            "-b",
            "1024",
            "-g",
            "1024",
        ],
        &["-t", "ext3", "-I", "128"],
        &["-t", "ext3", "-I", "1024", "-b", "1024"],
    ];
    for arguments in kinds {
        let disk = Disk::mke2fs(arguments);
        let mut fs = Fs::mount(&disk);
        let directory = fs.mkdir(InodeNr::ROOT, "directory").unwrap();
        fs.create(directory, b"link", Contents::Symlink(vec![b't'; 60]))
            .unwrap();
        let file = fs.touch(directory, "file");
        fs.write(
            file,
            (fs.geometry().max_file_size() >> fs.geometry().block_shift()) - 1,
            1,
        )
        .unwrap();
        fs.write(file, 0, 1 << 20).unwrap_err();
        fs.check();
        fs.clear();
        fs.check();
    }
}

#[test]
fn an_index_made_by_e2fsck_stays_right_as_names_go_and_come() {
    let tree = tempfile::tempdir().unwrap();
    // Enough for an index of two levels.
    let names: Vec<String> = (0..700).map(|number| format!("{number:0250}")).collect();
    names
        .iter()
        .for_each(|name| fs::write(tree.path().join(name), "").unwrap());
    let image = Disk::mke2fs(&[
        "-t",
        "ext3",
        "-b",
        "1024",
        "-d",
        tree.path().to_str().unwrap(),
    ])
    .save();
    run("e2fsck", &["-fyD"], image.path());
    let disk = Disk::load(image.path());
    let is_indexed = |store: &CachedStore| {
        inodes::read(store, InodeNr::ROOT, |root| {
            root.flags().contains(InodeFlags::INDEX)
        })
        .unwrap()
    };

    let store = CachedStore::open(&disk.0).unwrap();
    names[..300].iter().for_each(|name| delete(&store, name));
    assert!(is_indexed(&store));
    store.close().unwrap();
    disk.assert_clean();

    let store = CachedStore::open(&disk.0).unwrap();
    let (mut root, file) = (
        File::open(&store, InodeNr::ROOT).unwrap(),
        find(&store, &names[699]),
    );
    names[..300].iter().for_each(|name| {
        root.add_dirent(&store, name.as_bytes(), file, FileType::Regular)
            .unwrap()
    });
    inodes::update(&store, file, |inode| inode.set_links_count(301)).unwrap();
    assert!(is_indexed(&store));
    store.close().unwrap();
    disk.assert_clean();
}

#[test]
fn a_shared_xattr_block_is_freed_with_its_last_owner() {
    let image = Disk::mke2fs(&["-t", "ext3", "-I", "128", "-b", "1024"]).save();
    for request in [
        "write /dev/null file",
        "symlink link short",
        "ea_set file user.name value",
    ] {
        run("debugfs", &["-w", "-R", request], image.path());
    }
    let disk = Disk::load(image.path());
    let store = CachedStore::open(&disk.0).unwrap();
    let block = inodes::read(&store, find(&store, "file"), |inode| inode.file_acl()).unwrap();
    assert_ne!(block, BlockNr::NONE);
    store
        .modify(block, Kind::Tagged, |bytes| {
            BlockHeader(bytes).set_references(2)
        })
        .unwrap();
    let share = |inode: &mut rext3_format::Inode<&mut [u8]>| {
        inode.set_file_acl(block);
        inode.set_i_blocks(store.geometry().flavour(), 2);
    };
    inodes::update(&store, find(&store, "link"), share).unwrap();
    store.close().unwrap();
    disk.assert_clean();

    for (name, freed) in [("file", 0), ("link", 1)] {
        let store = CachedStore::open(&disk.0).unwrap();
        let free = store.volume().free_blocks();
        delete(&store, name);
        assert_eq!(store.volume().free_blocks(), free + freed);
        store.close().unwrap();
        disk.assert_clean();
    }
}

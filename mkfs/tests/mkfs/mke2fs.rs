//! The options that scripts pass to mke2fs.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tempfile::tempdir;

use crate::support::reader::Volume;
use crate::support::{MIB, assert_clean, mkfs, open, scratch, set_attribute};

#[test]
fn options_that_ask_for_what_is_done_anyway_change_nothing() {
    let scratch = tempdir().unwrap();
    let plan = |options| mkfs(scratch.path(), &format!("-n -U clear {options} disk 1G"));
    for options in [
        "-b 4096 -I 256 -j -D -v -t rext3 -r 1 -o Linux -M /mnt -N 0",
        "-b 4k -b -1024",
        "-O ^64bit,has_journal,^metadata_csum -O dir_index,^extent",
        "-E stride=16,stripe_width=64 -E lazy_itable_init,lazy_journal_init=1,resize=1T",
        "-E hash_seed=01020304-0506-0708-090a-0b0c0d0e0f10,packed_meta_blocks=1,test_fs",
    ] {
        assert_eq!(plan(options), Ok(plan("").unwrap()));
    }
    assert_eq!(plan("-T small,largefile"), Ok(plan("-i 1M").unwrap()));
    assert_eq!(plan("-i 8k -T largefile"), Ok(plan("-i 8k").unwrap()));

    for (options, reason) in [
        ("-b 1024", "always 4096"),
        ("-b -8192", "always 4096"),
        ("-I 128", "always 256"),
        ("-O dir_index,encrypt", "does not have encrypt"),
        ("-O ^has_journal", "always has has_journal"),
        ("-O ^typo", "no such feature"),
        ("-t ext4", "rext3"),
        ("-T typo", "no such use"),
        ("-E discard,typo", "no such extended option"),
        ("-E discard=0", "takes no value"),
        ("-E root_owner=root", "UID:GID"),
        ("-E root_perms=10000", "in octal"),
        ("-E resize=2T", "only to 1 TiB"),
    ] {
        let complaint = plan(options).unwrap_err();
        assert!(complaint.contains(reason), "{options}: {complaint}");
    }
}

#[test]
fn the_roots_owner_and_mode_the_response_to_errors_and_attributes_can_be_chosen() {
    let scratch = scratch();
    let at = |name: &str| scratch.path().join(name);
    fs::create_dir(at("tree")).unwrap();
    set_attribute(&at("tree"), "user.note", b"a value");
    let has_attribute = |options| {
        mkfs(scratch.path(), &format!("-F -d tree {options} disk 16M")).unwrap();
        fs::read(at("disk"))
            .unwrap()
            .windows(7)
            .any(|found| found == b"a value")
    };
    assert!(has_attribute(""));
    assert!(!has_attribute(
        "-E root_owner=70000:5,root_perms=1770,no_copy_xattrs"
    ));
    let disk = open(&at("disk"));
    let volume = Volume::read(&disk);
    let root = &volume.files[&2];
    assert_eq!((root.owner, root.mode), ((70_000, 5), 0o41_770));

    mkfs(scratch.path(), "-e panic other 16M").unwrap();
    assert_eq!(fs::read(at("other")).unwrap()[1024 + 0x3c], 3);
}

#[test]
fn the_volumes_blocks_are_discarded_or_zeroed_as_asked() {
    let scratch = tempdir().unwrap();
    let image = scratch.path().join("disk");
    // How many whole MiB of the volume keep their old contents, and how many are stored.
    let left = |options| {
        fs::write(&image, vec![0xa5; 24 << 20]).unwrap();
        mkfs(scratch.path(), &format!("-N 32768 {options} disk 20M")).unwrap();
        assert_clean(&open(&image));
        let bytes = fs::read(&image).unwrap();
        let (volume, rest) = bytes.split_at(20 << 20);
        assert!(rest.iter().all(|byte| *byte == 0xa5));
        let old = volume.chunks(4096).filter(|block| *block == [0xa5; 4096]);
        (
            old.count() / 256,
            image.metadata().unwrap().blocks() * 512 / MIB - 4,
        )
    };
    assert_eq!([left(""), left("-E nodiscard,discard")], [(0, 0); 2]);
    assert_eq!([left("-K"), left("-E nodiscard")], [(18, 20); 2]);
    // The journal has 4 MiB, and the inode table 8.
    assert_eq!(left("-K -E lazy_journal_init=0"), (14, 20));
    assert_eq!(left("-K -E lazy_itable_init=0"), (11, 20));
    assert_eq!(left("-E lazy_journal_init=0"), (0, 4));
    assert_eq!(
        left("-E lazy_journal_init=0,assume_storage_prezeroed"),
        (0, 0)
    );
}

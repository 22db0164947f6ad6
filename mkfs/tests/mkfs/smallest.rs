//! A size of `min`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::reader::Volume;
use crate::support::{MIB, assert_clean, mkfs, open, scratch, set_attribute};
use crate::trees::{assert_same, noise};

#[test]
fn the_smallest_volume_holds_the_tree_with_no_block_to_spare() {
    let scratch = scratch();
    let at = |name: &str| scratch.path().join(name);
    fs::create_dir(at("tree")).unwrap();
    // No count made from sizes alone foresees what these take.
    for number in 0..600 {
        let path = at(&format!("tree/{number:0200}"));
        fs::write(&path, "x").unwrap();
        set_attribute(&path, "user.name", &noise(number));
    }
    let sparse = File::create(at("tree/sparse")).unwrap();
    (0..3000).for_each(|leaf| sparse.write_all_at(b"x", leaf * 4 * MIB).unwrap());
    for options in ["", "-g 512 -G 2", "-N 20000 -J size=8"] {
        fs::remove_file(at("disk")).ok();
        mkfs(scratch.path(), &format!("{options} -d tree disk min")).unwrap();
        let disk = open(&at("disk"));
        let volume = assert_same(&disk, &at("tree"));
        assert_eq!(volume.field(0x0c), 0, "{options}");
        assert_eq!(
            at("disk").metadata().unwrap().len(),
            volume.field(0x04) * 4096
        );
    }
}

#[test]
fn inodes_are_added_or_the_size_is_raised_for_many_files_unless_they_are_counted() {
    let scratch = scratch();
    let at = |name: &str| scratch.path().join(name);
    fs::create_dir(at("tree")).unwrap();
    (0..4501).for_each(|number| fs::write(at(&format!("tree/{number}")), "").unwrap());
    let made = |options| {
        mkfs(scratch.path(), &format!("-F {options} disk min"))?;
        let disk = open(&at("disk"));
        assert_clean(&disk);
        let volume = Volume::read(&disk);
        Ok::<_, String>((volume.field(0x04) / 256, volume.field(0x00)))
    };
    assert_eq!(made(""), Ok((16, 4096)));
    assert_eq!(made("-d tree"), Ok((16, 4512)));
    assert_eq!(made("-d tree -i 8k"), Ok((35, 4512)));
    assert!(
        made("-d tree -N 100")
            .unwrap_err()
            .contains("needs 4512 inodes")
    );
    assert!(made("-J size=1").unwrap_err().contains("the journal"));
    assert!(
        made("-N 18446744073709551615")
            .unwrap_err()
            .contains("no room for")
    );
}

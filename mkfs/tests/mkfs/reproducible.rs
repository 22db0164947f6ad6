//! With `SOURCE_DATE_EPOCH` and `-U`, the bytes depend on the tree and the options alone.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::support::reader::Volume;
use crate::support::{REPRODUCIBLY, assert_clean, open, scratch, set_attribute, shell};
use crate::trees::noise;

/// Makes one tree in either of two ways.
fn plant(root: &Path, is_second: bool) {
    fs::create_dir(root).unwrap();
    let mut numbers: Vec<usize> = (0..400).collect();
    if is_second {
        numbers.reverse();
    }
    for number in &numbers {
        fs::write(root.join(format!("{number:040}")), noise(*number)).unwrap();
    }
    let mut contents = vec![0; 30 << 20];
    let file = File::create(root.join("holes")).unwrap();
    for (offset, len) in [(5000, 10), (1 << 20, 9 << 20), (20 << 20, 4096)] {
        contents[offset..][..len].copy_from_slice(&noise(len));
        file.write_all_at(&noise(len), offset as u64).unwrap();
    }
    file.set_len(30 << 20).unwrap();
    for number in numbers.iter().filter(|number| **number < 6) {
        set_attribute(&root.join("holes"), &format!("user.{number}"), &noise(30));
    }
    if is_second {
        file.write_all_at(&contents, 0).unwrap();
        fs::hard_link(root.join("holes"), root.with_extension("outside")).unwrap();
    }
    shell(root, "touch -m -d @1000.5 old; touch -a -d @$RANDOM old").unwrap();
}

#[test]
fn two_copies_of_a_tree_give_the_same_bytes() {
    let scratch = scratch();
    plant(&scratch.path().join("a"), false);
    plant(&scratch.path().join("b"), true);
    for size in ["20M", "min"] {
        let script = format!(
            "rm -f 1 2; {REPRODUCIBLY} -d a 1 {size}; {REPRODUCIBLY} -d b 2 {size}; cmp 1 2"
        );
        assert_eq!(shell(scratch.path(), &script), Ok(String::new()));
    }
    let disk = open(&scratch.path().join("2"));
    assert_clean(&disk);
    let volume = Volume::read(&disk);
    assert_eq!(volume.at("old").times, [(1000, 500_000_000); 3]);
    let holes = volume.at("holes");
    assert_eq!(holes.times, [(1_600_000_000, 0); 3]);
    assert_eq!(volume.field(0x108), 1_600_000_000);
    let source = fs::read(scratch.path().join("b/holes")).unwrap();
    for (index, expected) in (0..).zip(source.chunks(4096)) {
        let found = holes.blocks.get(&index).map(|block| volume.block(*block));
        assert!(found.as_deref() == Some(expected).filter(|block| *block != [0; 4096]));
    }
}

#[test]
fn nothing_is_left_of_a_used_copy_of_the_same_volume() {
    let scratch = scratch();
    shell(scratch.path(), &format!("{REPRODUCIBLY} new 16M")).unwrap();
    let new = fs::read(scratch.path().join("new")).unwrap();
    let used = |block: &[u8]| {
        if block == [0; 4096] {
            vec![0xa5; 4096]
        } else {
            block.to_vec()
        }
    };
    for options in ["", "-E nodiscard"] {
        fs::write(
            scratch.path().join("used"),
            Vec::from_iter(new.chunks(4096).flat_map(used)),
        )
        .unwrap();
        let script = format!("{REPRODUCIBLY} {options} used; cmp new used");
        assert_eq!(shell(scratch.path(), &script), Ok(String::new()));
    }
}

#[test]
fn any_difference_between_two_volumes_gives_them_different_seeds() {
    let scratch = scratch();
    shell(
        scratch.path(),
        "mkdir -p t/d; echo a >t/f; echo a >t/g; ln -s a t/l",
    )
    .unwrap();
    let (mut checksum_seeds, mut journals) = (BTreeSet::new(), BTreeSet::new());
    for (change, rest) in [
        ("true", "17M"),
        ("true", "16M -L label"),
        ("true", "16M -J size=5"),
        ("true", "16M -E root_owner=1:1"),
        ("true", "16M"),
        ("ln -f t/f t/g", "16M"),
        ("echo b >t/f", "16M"),
        ("truncate -s 1M t/f", "16M"),
        ("chmod u+x t/f", "16M"),
        ("touch -d @5 t/d", "16M"),
        ("ln -sf b t/l", "16M"),
        ("mv t/l t/m", "16M"),
        ("mv t/m t/d", "16M"),
    ] {
        shell(
            scratch.path(),
            &format!("{change}; {REPRODUCIBLY} -d t disk {rest}"),
        )
        .unwrap();
        let disk = open(&scratch.path().join("disk"));
        let volume = Volume::read(&disk);
        assert!(
            checksum_seeds.insert(volume.field(0x270)),
            "{change} {rest}"
        );
        let journal = volume.block(volume.files[&8].blocks[&0]);
        assert!(
            journals.insert(journal[0x30..0x40].to_vec()),
            "{change} {rest}"
        );
    }
}

#[test]
fn a_date_alone_sets_the_times_and_a_bad_one_is_refused() {
    let scratch = scratch();
    let make = |date| {
        shell(
            scratch.path(),
            &format!(r#"SOURCE_DATE_EPOCH={date} "$MKFS" -F disk 16M"#),
        )
    };
    let fields = || {
        make("0").unwrap();
        let disk = open(&scratch.path().join("disk"));
        assert_clean(&disk);
        [0x108, 0x270].map(|offset| Volume::read(&disk).field(offset))
    };
    let (first, second) = (fields(), fields());
    assert!(first[0] == 0 && first[1] != second[1]);
    for date in ["yesterday", "-1", "1.5", "99999999999"] {
        assert!(
            make(date)
                .unwrap_err()
                .contains("SOURCE_DATE_EPOCH must be")
        );
    }
}

//! A volume at an offset in a disk image: nothing outside it is touched.

use std::fs;

use rext3_device::BlockIo;
use tempfile::tempdir;

use crate::support::reader::Volume;
use crate::support::{MIB, assert_clean, mkfs, open, shell};

#[test]
fn a_volume_fills_its_partition_and_no_more() {
    for (table, start) in [
        (r"label: gpt\n1M,2M\n3M,20M\n23M,8M", 3),
        (r"label: dos\n1M,2M\n3M,20M\n23M,8M", 3),
        (r"label: dos\n1M,30M,E\n2M,1M\n4M,20M\n25M,6M", 4),
    ] {
        let scratch = tempdir().unwrap();
        let image = scratch.path().join("disk");
        fs::write(&image, vec![0xa5; 32 << 20]).unwrap();
        shell(
            scratch.path(),
            &format!("printf '{table}\n' | sfdisk -q disk"),
        )
        .unwrap();
        let before = fs::read(&image).unwrap();

        let complaint = mkfs(scratch.path(), &format!("-F -E offset={start}M disk 21M"));
        assert!(complaint.unwrap_err().contains("has only 20 MiB"));
        let name = format!("disk?offset={}", start * MIB);
        assert_eq!(
            mkfs(scratch.path(), &format!("-q {name}")),
            Ok(String::new())
        );
        let complaint = mkfs(scratch.path(), &name).unwrap_err();
        assert!(complaint.contains("holds a rext3 file system"));

        let (after, start) = (fs::read(&image).unwrap(), (start * MIB) as usize);
        let end = start + (20 << 20);
        assert!(after[..start] == before[..start] && after[end..] == before[end..]);
        let disk = open(&scratch.path().join(name));
        assert_clean(&disk);
        assert_eq!(Volume::read(&disk).field(0x04), 20 * 256);
    }
}

#[test]
fn with_no_table_a_size_bounds_the_volume_and_its_absence_is_warned_of() {
    let scratch = tempdir().unwrap();
    let image = scratch.path().join("disk");
    // The later volume's last backup is the image's last block, where old ones are looked for.
    mkfs(scratch.path(), "-E offset=17M disk 16M").unwrap();
    let before = fs::read(&image).unwrap();
    assert_eq!(before.len(), 33 << 20);
    mkfs(scratch.path(), "-E offset=1000 disk 16M").unwrap();
    assert!(fs::read(&image).unwrap()[17 << 20..] == before[17 << 20..]);
    assert_clean(&open(&scratch.path().join("disk?offset=1000")));

    let said = mkfs(scratch.path(), "-qF -E offset=1M disk").unwrap();
    assert!(said.contains("takes all the 32 MiB that follow"), "{said}");
    let complaint = mkfs(scratch.path(), "-E offset=1M disk?offset=2M").unwrap_err();
    assert!(complaint.contains("different offsets"));
}

#[test]
fn a_mistaken_offset_or_size_changes_nothing() {
    let scratch = tempdir().unwrap();
    let setup = r#"truncate -s 100M disk; printf 'label: gpt\n1M,40M\n61M,10M' | sfdisk -q disk
        "$MKFS" -q whole 40M; cksum disk whole >before"#;
    shell(scratch.path(), setup).unwrap();
    for (line, expected) in [
        ("-E offset=2M disk 16M", "lies inside a partition"),
        ("-F -E offset=2M disk 40M", "has only 39 MiB"),
        ("-F -E offset=2048 disk 16M", "has only 1022 KiB"),
        ("-F -E offset=41M disk 21M", "has only 20 MiB"),
        // The backup of the table is at the end.
        ("-F -E offset=71M disk 29M", "has only"),
        ("-E offset=1M whole 16M", "lies inside a file system"),
        ("-F -E offset=1M disk 8192", "give SIZE a unit"),
    ] {
        let complaint = mkfs(scratch.path(), line).unwrap_err();
        assert!(complaint.contains(expected), "{line}: {complaint}");
    }
    shell(scratch.path(), "cksum disk whole | cmp - before").unwrap();
    mkfs(scratch.path(), "-b 4096 -E offset=1M disk 8192").unwrap();
    mkfs(scratch.path(), "-E offset=71M disk").unwrap();
    let said = shell(scratch.path(), "sfdisk --verify disk").unwrap();
    assert!(
        said.contains("No errors") && !said.contains("corrupt"),
        "{said}"
    );
}

/// ffsck and the `rext3` tool open it in this way too.
#[test]
fn a_device_at_an_offset_ends_with_its_partition() {
    let scratch = tempdir().unwrap();
    let script = r#""$MKFS" -q -E offset=1M disk 64M
        printf 'label: gpt\n1M,20M\n21M,20M' | sfdisk -q disk"#;
    shell(scratch.path(), script).unwrap();
    let device = open(&scratch.path().join("disk?offset=1M"));
    assert_eq!(device.size(), 20 * MIB);
}

#[test]
fn a_signature_at_the_end_of_a_partition_is_seen_and_wiped() {
    let scratch = tempdir().unwrap();
    let script = r"truncate -s 32M disk; printf 'label: dos\n1M,20M' | sfdisk -q disk
        printf '\xfc\x4e\x2b\xa9' | dd of=disk bs=1K seek=$((21 * 1024 - 8)) conv=notrunc";
    shell(scratch.path(), script).unwrap();
    let complaint = mkfs(scratch.path(), "-E offset=1M disk 16M").unwrap_err();
    assert!(complaint.contains("RAID"), "{complaint}");
    mkfs(scratch.path(), "-F -E offset=1M disk 16M").unwrap();
    let after = fs::read(scratch.path().join("disk")).unwrap();
    assert_eq!(after[(21 << 20) - 8192..][..4], [0; 4]);
}

//! A volume at an offset in a disk image: nothing outside it is touched.

use std::fs;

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

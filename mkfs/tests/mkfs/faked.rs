//! `-d` under fakeroot and pseudo, which keep owners and devices in a database of their own.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::reader::Volume;
use crate::support::{assert_clean, open, shell};

/// tar gives the attributes, to a file and to a symlink.
const PLANT: &str = "mkdir -p tree/dev plain; cd plain; echo x >tool; ln -s tool link
    tar --format=pax --pax-option=SCHILY.xattr.trusted.note:=on-the-file -cf ../1.tar tool
    tar --format=pax --pax-option=SCHILY.xattr.trusted.note:=on-the-link -cf ../2.tar link
    cd ../tree; for n in 1 2; do tar --xattrs --xattrs-include=trusted.* -xf ../$n.tar; done
    chown 123:456 tool; chmod 4111 tool; chown -h 70000:1 link; chown 7:8 . dev
    mknod -m 620 dev/console c 5 1; mknod -m 0 dev/disk b 259 70000; ln dev/console dev/again
    cd ..";

#[test]
fn faked_owners_modes_devices_and_attributes_reach_the_volume() {
    for faker in [
        "FAKEROOTDONTTRYCHOWN=1 fakeroot-sysv",
        "fakeroot-pseudo -s state",
    ] {
        let scratch = tempfile::tempdir().unwrap();
        let at = |name: &str| scratch.path().join(name);
        fs::write(at("job"), format!("{PLANT}; \"$MKFS\" -q -d tree disk 16M")).unwrap();
        let said = shell(scratch.path(), &format!("{faker} sh -e job"));
        assert_eq!(said, Ok(String::new()), "{faker}");
        assert_ne!(at("tree/tool").metadata().unwrap().uid(), 123);
        assert!(at("tree/dev/console").is_file());

        let disk = open(&at("disk"));
        assert_clean(&disk);
        let volume = Volume::read(&disk);
        let facts = |path| {
            let file = volume.at(path);
            (file.mode, file.owner, file.device, file.links)
        };
        assert_eq!(facts("tool"), (0o104_111, (123, 456), (0, 0), 1));
        assert_eq!(facts("link"), (0o120_777, (70_000, 1), (0, 0), 1));
        assert_eq!(facts("dev/console"), (0o20_620, (0, 0), (5, 1), 2));
        assert_eq!(facts("dev/disk"), (0o60_000, (0, 0), (259, 70_000), 1));
        assert_eq!(
            [volume.files[&2].owner, volume.at("dev").owner],
            [(7, 8); 2]
        );
        let bytes = fs::read(at("disk")).unwrap();
        for value in [b"on-the-file", b"on-the-link"] {
            assert!(bytes.windows(11).any(|found| found == value), "{faker}");
        }
    }
}

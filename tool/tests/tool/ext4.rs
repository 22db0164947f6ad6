//! The reading commands, on ext4.

use rext3_lab::ext4::{Kind, campaign};
use rext3_lab::programs::debugfs;

use crate::Desk;

fn text(name: &str, len: usize) -> Vec<u8> {
    name.bytes().cycle().take(len).collect()
}

#[test]
fn every_reading_command_works_with_every_feature() {
    for kind in Kind::ALL {
        let (sample, desk) = (kind.sample(), Desk::with(&kind.sample().disk));
        for (path, len) in [
            ("docs/tiny", 20),
            ("docs/small", 100),
            ("docs/report", 80_000),
        ] {
            assert!(
                desk.look(&format!("cat --check never image /{path}"))
                    .bytes()
                    == text(path, len),
                "{kind:?}"
            );
        }
        assert!(desk.look("cat image /docs/old/../../short").bytes() == text("docs/notes", 3000));
        assert_eq!(
            desk.look("cat image /media/film").bytes()[399 << 14..],
            text("media/film 399 ", 1000)
        );
        assert_eq!(desk.look("ls image /docs/old").bytes(), b"a\nb\n");
        assert_eq!(
            desk.look("stat --json image /middling").json()["target"],
            "docs/".repeat(16)
        );
        let attribute = &desk.look("stat --json image /docs/report").json()["attributes"][0];
        assert_eq!(
            attribute["value"].as_str().unwrap().len(),
            if kind == Kind::Rich { 1024 } else { 400 }
        );
        assert_eq!(desk.look("info --json image").json()["type"], "ext4");
        assert!(!desk.look("map image").bytes().is_empty());
        let block = sample.extent_block_offset("/media/film") / sample.block_size;
        let owner = &desk.look(&format!("owner --json image {block}")).json()[0];
        assert_eq!(
            (&owner["holds"], &owner["files"][0]["paths"][0]),
            (&"indirect".into(), &"/media/film".into())
        );
        assert!(
            String::from_utf8(desk.rext3("extract image out /wide").bytes())
                .unwrap()
                .contains("90 files")
        );
    }
}

#[test]
fn extract_names_what_is_encrypted() {
    let sample = Kind::Rare.sample();
    let disk = debugfs(&sample.disk, "sif /docs/notes flags 0x80800\n");
    Desk::with(&disk)
        .rext3("extract --check never image out /docs")
        .assert_fails(1, "/docs/notes: cannot be copied: inode");
}

#[test]
fn seeded_damage_ends_every_command_in_a_result_or_an_error() {
    for case in (0..24).map(campaign::Case::new) {
        let desk = Desk::with(&case.disk);
        for line in [
            "ls -lR --check never image",
            "extract --check never image as-it-is /docs",
            "map image",
            "info image",
            "owner image 1 300",
        ] {
            let finished = desk.rext3(line);
            assert!(
                finished.code <= 1,
                "{line}: {}\n{}",
                case.description,
                finished.complaint
            );
        }
    }
}

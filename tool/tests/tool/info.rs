//! `rext3 info`, on volumes whose every block is accounted for by hand.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::PathBuf;

use mkfs_rext3::{Layout, Options, Percent, Tree};
use rext3_device::{BlockIo, MemoryDevice};
use rext3_format::{BlockNr, Incompat, InodeNr, block_map};
use rext3_store::CachedStore;
use rext3_volume::{Kind, Store, Transaction, inodes, superblock};
use serde_json::{Value, json};

use crate::Desk;

const SIZE: u64 = 16 << 20;

/// An image, beside the tree that it was made from.
struct Image(Desk);

impl Image {
    /// The tree has one directory, one long symlink, and a file of 13 + 1 blocks of 4 KiB.
    fn blank() -> Self {
        let image = Self(Desk::new());
        let tree = image.0.path("tree");
        fs::create_dir_all(tree.join("directory")).unwrap();
        symlink("t".repeat(100), tree.join("long")).unwrap();
        symlink("t", tree.join("short")).unwrap();
        let file = File::create(tree.join("file")).unwrap();
        file.write_all_at(&[1; 13 * 4096], 0).unwrap();
        file.write_all_at(&[1; 4096], 8 << 30).unwrap();
        File::create(image.path()).unwrap().set_len(SIZE).unwrap();
        image
    }

    fn rext3(region: u8) -> Self {
        let image = Self::blank();
        let options = Options {
            label: b"a\x1b[2J\xff".to_vec(),
            region: Percent::whole(region),
            ..Options::default()
        };
        let layout = Layout::new(SIZE, &options).unwrap();
        let tree = Tree::survey(&image.0.path("tree"), &layout, None).unwrap();
        image.edit(|device| drop(mkfs_rext3::format(device, &layout, Some(&tree)).unwrap()));
        image
    }

    fn plain(kind: &str) -> Self {
        let image = Self::blank();
        image.run(
            "mke2fs",
            &["-q", "-t", kind, "-b", "4096", "-I", "128", "-d", "tree"],
        );
        image
    }

    fn path(&self) -> PathBuf {
        self.0.path("image")
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        let mut command = rext3_lab::programs::command(program);
        command.current_dir(&self.0.0).args(arguments).arg("image");
        assert!(command.output().unwrap().status.success());
    }

    fn edit(&self, edit: impl FnOnce(&dyn BlockIo)) {
        let device = MemoryDevice::new(fs::read(self.path()).unwrap());
        edit(&device);
        fs::write(self.path(), device.into_bytes()).unwrap();
    }

    fn change(&self, change: impl FnOnce(&CachedStore)) {
        self.edit(|device| {
            let store = CachedStore::open(device).unwrap();
            change(&store);
            store.close().unwrap();
        });
    }

    /// The exit code, the output and the complaint.
    fn info(&self, flags: &[&str]) -> (Option<i32>, String, String) {
        let finished = self.0.run([&["info", "image"], flags].concat());
        let output = String::from_utf8(finished.output).unwrap();
        (Some(finished.code), output, finished.complaint)
    }

    fn json(&self) -> Value {
        let (code, output, complaint) = self.info(&["--json"]);
        assert_eq!((code, complaint.as_str()), (Some(0), ""));
        serde_json::from_str(&output).unwrap()
    }
}

fn file_of(store: &CachedStore) -> InodeNr {
    let root = rext3_volume::File::open(store, InodeNr::ROOT).unwrap();
    root.find_dirent(store, b"file").unwrap().unwrap()
}

fn split(inside: u64, outside: u64) -> Value {
    json!({ "inside": inside, "outside": outside })
}

#[test]
fn the_json_has_every_key_with_the_right_value() {
    let image = Image::rext3(4);
    let before = fs::read(image.path()).unwrap();
    let mut report = image.json();
    assert!(
        report["uuid"]
            .take()
            .as_str()
            .unwrap()
            .parse::<uuid::Uuid>()
            .is_ok()
    );
    let made = report["times"]["created"].as_str().unwrap();
    assert!(made.parse::<jiff::Timestamp>().unwrap().as_second() > 1 << 30);
    let expected = json!({
        "times": { "created": made, "mounted": null, "checked": made, "first_error": null, "last_error": null },
        "settings": { "errors": "remount-ro", "max_mount_count": null, "check_interval": null },
        "type": "rext3",
        "format_version": 1,
        "label": r"a\x1b[2J\xff",
        "uuid": null,
        "features": ["has_journal", "ext_attr", "dir_index", "filetype", "rext3", "sparse_super", "large_file"],
        "state": {
            "clean": true, "needs_replay": false, "has_errors": false, "has_orphans": false,
            "error_count": 0, "mount_count": 0, "in_use": false,
        },
        "geometry": {
            "block_size": 4096, "blocks": 4096, "reserved_blocks": 204, "inode_size": 256,
            "inodes": 4096, "groups": 1, "blocks_per_group": 32768, "inodes_per_group": 4096,
            "zones": 1, "groups_per_zone": 16, "grown_from": null, "max_blocks": 4096 * 1024,
        },
        "journal_blocks": 1024,
        // Two superblocks, two blocks for descriptors, two bitmaps and the inode table are fixed.
        "free": { "blocks": 4096 - 262 - 12 - 1038, "inodes": 4096 - 15 },
        "regions": { "blocks": 164, "used": 12, "full": 0 },
        "placement": {
            "indirect": split(5, 0), "directory": split(6, 0), "attribute": split(0, 0),
            "symlink": split(1, 0), "metadata": split(12, 0), "data": split(0, 1024 + 14),
        },
        "error": null,
    });
    assert_eq!(report, expected);
    assert!(fs::read(image.path()).unwrap() == before);
}

#[test]
fn blocks_on_the_wrong_side_of_a_region_are_counted() {
    let placement = |region| Image::rext3(region).json()["placement"].take();
    assert_eq!(placement(0)["metadata"], split(0, 12));
    assert_eq!(placement(100)["data"], split(1024 + 14, 0));
}

#[test]
fn a_plain_volume_is_counted_too() {
    for (kind, journal_blocks, indirect) in [("ext2", 0, 4), ("ext3", 1024, 5)] {
        let image = Image::plain(kind);
        image.run("debugfs", &["-w", "-R", "ea_set short user.name value"]);
        let report = image.json();
        let total = |kind: &str| {
            ["inside", "outside"]
                .iter()
                .map(|side| report["placement"][kind][side].as_u64().unwrap())
                .sum::<u64>()
        };
        assert_eq!(
            ["indirect", "directory", "attribute", "symlink", "data"].map(total),
            [indirect, 6, 1, 1, journal_blocks + 14]
        );
        assert_eq!(
            (&report["type"], &report["journal_blocks"]),
            (&json!(kind), &json!(journal_blocks))
        );
    }
}

#[test]
fn the_text_tells_of_replay_and_errors_and_holds_no_control_code() {
    let image = Image::rext3(4);
    image.change(|store| {
        superblock::update(store, |superblock| {
            superblock.set_incompat(superblock.incompat().with(Incompat::RECOVER));
            superblock.record_error(60);
            superblock.record_error(86_400);
        })
        .unwrap();
    });
    let (code, text, _) = image.info(&[]);
    assert_eq!(code, Some(0));
    for expected in [
        "the journal needs replay",
        "has errors (2 recorded)",
        "first at 1970-01-01T00:01:00Z, last at 1970-01-02T00:00:00Z",
        r"a\x1b[2J\xff",
        "12 of 164 blocks in use",
    ] {
        assert!(text.contains(expected), "{text}");
    }
    let state = &image.json()["state"];
    assert_eq!(
        (&state["clean"], &state["needs_replay"]),
        (&json!(false), &json!(true))
    );
}

#[test]
fn a_map_that_loops_is_an_error_and_the_geometry_is_still_shown() {
    for (image, fault) in [
        (Image::rext3(4), "belongs elsewhere"),
        (Image::plain("ext3"), "claimed twice"),
    ] {
        image.change(|store| {
            let top = inodes::read(store, file_of(store), |inode| inode.pointers()[14]).unwrap();
            store
                .modify(top, Kind::Tagged, |bytes| {
                    (0..1016).for_each(|slot| block_map::set_pointer(bytes, slot, top))
                })
                .unwrap();
        });
        let (code, output, complaint) = image.info(&["--json"]);
        assert!(
            code == Some(1) && complaint.contains(fault) && complaint.contains("run ffsck"),
            "{complaint}"
        );
        let report: Value = serde_json::from_str(&output).unwrap();
        assert_eq!(
            (&report["geometry"]["blocks"], &report["placement"]),
            (&json!(4096), &Value::Null)
        );
        assert!(report["error"].as_str().unwrap().contains(fault));
    }
}

#[test]
fn a_pointer_past_the_volume_is_an_error() {
    let image = Image::rext3(4);
    image.change(|store| {
        inodes::update(store, file_of(store), |inode| {
            inode.set_pointers(&[BlockNr(4096); 15])
        })
        .unwrap()
    });
    assert!(image.info(&[]).2.contains("points to block 4096"));
}

#[test]
fn what_is_not_a_whole_volume_of_ours_is_named() {
    let (foreign, short, empty) = (Image::blank(), Image::rext3(4), Image::blank());
    foreign.edit(|device| device.write_at(0, b"XFSB").unwrap());
    File::options()
        .write(true)
        .open(short.path())
        .unwrap()
        .set_len(SIZE / 2)
        .unwrap();
    fs::write(empty.path(), "").unwrap();
    let newer = Image::rext3(4);
    newer.change(|store| {
        superblock::update(store, |superblock| superblock.set_rext3_incompat(1 << 20)).unwrap()
    });
    let cases = [
        (foreign, "an XFS file system"),
        (newer, "unsupported features"),
        (short, "gives the device 8388608 bytes"),
        (empty, "holds only zeros"),
    ];
    for (image, reason) in cases {
        let (code, _, complaint) = image.info(&[]);
        assert!(code == Some(1) && complaint.contains(reason), "{complaint}");
    }
}

/// A plain volume has no checksum to stop damage early.
#[test]
fn seeded_damage_ends_in_a_report_or_an_error() {
    let image = Image::plain("ext3");
    let device = MemoryDevice::new(fs::read(image.path()).unwrap());
    let table = CachedStore::open(&device).unwrap().groups()[0]
        .tables()
        .inode_table;
    let file = File::options()
        .read(true)
        .write(true)
        .open(image.path())
        .unwrap();
    let areas = [
        (1024, 0x68),
        (1024 + 0xe0, 4),
        (4096, 20),
        (table.0 * 4096, 15 * 128),
    ];
    let (mut random, mut codes) = (
        fastrand::Rng::with_seed(1),
        std::collections::BTreeSet::new(),
    );
    for _ in 0..300 {
        let (start, len) = random.choice(areas).unwrap();
        let (offset, mut old) = (start + random.u64(..len), [0; 2]);
        file.read_exact_at(&mut old, offset).unwrap();
        file.write_all_at(&(random.u16(..) >> random.u32(..16)).to_le_bytes(), offset)
            .unwrap();
        codes.insert(image.info(&[]).0);
        file.write_all_at(&old, offset).unwrap();
    }
    assert_eq!(codes, [Some(0), Some(1)].into());
}

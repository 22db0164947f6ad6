//! The volumes of `fixtures/`, which earlier releases made. Its README gives a manifest's form.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ffsck::{Mode, Options, Verdict};
use rext3_format::{BlockNr, FileType, Inode, InodeFlags, InodeTime, acl, xattr};
use rext3_lab::disk::Disk;
use rext3_lab::reader::Reader;
use sha2::{Digest, Sha256};

use crate::assert_clean;

#[test]
fn a_volume_from_mkfs_is_clean_and_whole() {
    for set in sets() {
        assert_eq!(recover_and_compare(&set.join("made")), (0, 0));
    }
}

#[test]
fn a_grown_volume_is_clean_and_whole() {
    for set in sets() {
        assert_eq!(recover_and_compare(&set.join("grown")), (0, 0));
    }
}

#[test]
fn a_crashed_volume_is_whole_only_after_replay() {
    for set in sets() {
        let fixture = set.join("crashed");
        assert!(manifest_of(&unpack(&fixture)).len() < manifest(&fixture).len());
        let (transactions, orphans) = recover_and_compare(&fixture);
        assert!(transactions > 0);
        assert_eq!(orphans, 1);
    }
}

fn sets() -> Vec<PathBuf> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures");
    let entries = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let sets: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(!sets.is_empty());
    sets
}

fn unpack(fixture: &Path) -> Disk {
    let xz = Command::new("xzcat")
        .arg(fixture.with_extension("img.xz"))
        .output()
        .expect("xzcat must be installed");
    assert!(xz.status.success(), "{fixture:?}");
    Disk::new(xz.stdout)
}

/// Checks and preens. Returns how many transactions were replayed, and orphans released.
fn recover_and_compare(fixture: &Path) -> (u32, u32) {
    let disk = unpack(fixture);
    assert_clean(&disk);
    assert!(!disk.was_written());

    let report = ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
    assert_eq!(report.verdict, Verdict::Clean);
    assert_clean(&disk);

    let (found, expected) = (manifest_of(&disk), manifest(fixture));
    for (found, expected) in found.iter().zip(&expected) {
        assert_eq!(found, expected);
    }
    assert_eq!(found.len(), expected.len());

    let reader = Reader::open(&disk).unwrap();
    let wide = reader.inventory()[b"/first/indexed".as_slice()].inode;
    let flags = reader.inode(wide).unwrap().flags();
    assert!(flags.contains(InodeFlags::INDEX));
    let work = report.statistics;
    (work.transactions_replayed, work.orphans_released)
}

fn manifest(fixture: &Path) -> Vec<String> {
    let text = fs::read_to_string(fixture.with_extension("manifest")).unwrap();
    text.lines().map(str::to_owned).collect()
}

fn manifest_of(disk: &Disk) -> Vec<String> {
    let reader = Reader::open(disk).unwrap();
    let mut files = reader.inventory();
    files.retain(|path, _| path != b"/" && path != b"/lost+found");
    let mut lines = Vec::new();
    for (path, facts) in files {
        let inode = reader.inode(facts.inode).unwrap();
        let time = inode.time(InodeTime::Modified);
        let mut fields = vec![
            path.escape_ascii().to_string(),
            format!("{:o}", inode.mode().0),
            format!("{}:{}", inode.uid(), inode.gid()),
            inode.links_count().to_string(),
            format!("{}.{:09}", time.seconds, time.nanoseconds),
            contents(&reader, &inode),
        ];
        fields.extend(attributes(&reader, &inode));
        lines.push(fields.join("\t"));
    }
    lines.sort();
    lines
}

fn contents(reader: &Reader, inode: &Inode<Vec<u8>>) -> String {
    let mut pieces = reader.pieces(inode).unwrap();
    match inode.mode().file_type().unwrap() {
        FileType::Directory => "-".into(),
        FileType::Symlink if inode.has_block_map() => pieces[0].1.escape_ascii().to_string(),
        FileType::Symlink => inode.i_block()[..inode.i_size() as usize]
            .escape_ascii()
            .to_string(),
        FileType::Regular => {
            pieces.retain(|(_, bytes)| bytes.iter().any(|byte| *byte != 0));
            let hash = pieces.iter().fold(Sha256::new(), |hash, (offset, bytes)| {
                hash.chain_update(offset.to_le_bytes()).chain_update(bytes)
            });
            format!("{} {:.16x}", inode.i_size(), hash.finalize())
        }
        _ => format!("{},{}", inode.device().major, inode.device().minor),
    }
}

fn attributes(reader: &Reader, inode: &Inode<Vec<u8>>) -> Vec<String> {
    let mut fields = Vec::new();
    let mut add = |area: &[u8], start| {
        for entry in xattr::entries(area, start).map(Result::unwrap) {
            let (mut value, mut buffer) = (entry.value().unwrap(), [0; 4096]);
            let name = xattr::Name {
                index: entry.raw.name_index(),
                suffix: entry.name,
            };
            if name.is_acl() {
                value = acl::to_user(value, &mut buffer).unwrap();
            }
            let name = [name.prefix().unwrap(), name.suffix].concat();
            let hash = Sha256::digest(value);
            fields.push(format!("{}={hash:.16x}", name.escape_ascii()));
        }
    };
    if let Some(area) = xattr::inode_area(inode) {
        add(&inode.0[area], 0);
    }
    if inode.file_acl() != BlockNr::NONE {
        let block = reader.block(inode.file_acl()).unwrap();
        add(reader.geometry.body(&block), xattr::BLOCK_ENTRIES);
    }
    fields.sort();
    fields
}

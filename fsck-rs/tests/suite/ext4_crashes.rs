//! What a crash of Linux's ext4 driver can leave: fast commits, and orphans with ext4's features.
//!
//! The records are laid out as `Documentation/filesystems/ext4/journal.rst` says.

use ffsck::{Mode, Options};
use rext3_device::crc32c;
use rext3_lab::disk::Disk;
use rext3_lab::listing::{Item, Listing, Volume, number};
use rext3_lab::programs::{debugfs, e2fsck_objection_to, mke2fs, run_on};
use rext3_lab::{assert_clean, transcript};

const BLOCK: u64 = 4096;
const CREATE: u16 = 3;
const LINK: u16 = 4;
const UNLINK: u16 = 5;
/// A block that nothing uses.
const SPARE: u32 = 5000;

/// A new volume after this debugfs `script`, in which `@N` stands for a file of N bytes.
pub(crate) fn volume(features: &str, script: &str) -> Disk {
    let folder = tempfile::tempdir().unwrap();
    let word = |word: &str| match word.strip_prefix('@') {
        Some(len) => {
            std::fs::write(folder.path().join(len), vec![b'x'; len.parse().unwrap()]).unwrap();
            folder.path().join(len).display().to_string()
        }
        None => word.into(),
    };
    let script: Vec<String> = script.split(' ').map(word).collect();
    debugfs(
        &mke2fs(
            32,
            &["-t", "ext4", "-b", "4096", "-I", "256", "-O", features],
        ),
        &script.join(" "),
    )
}

fn inode(disk: &Disk, number: u64) -> Vec<u8> {
    disk.peek(
        Volume::open(disk).unwrap().inode_offset(number).unwrap(),
        160,
    )
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn record(tag: u16, value: &[u8]) -> Vec<u8> {
    [
        &tag.to_le_bytes()[..],
        &(value.len() as u16).to_le_bytes(),
        value,
    ]
    .concat()
}

fn inode_record(number: u32, bytes: &[u8]) -> Vec<u8> {
    record(6, &[&words(&[number]), bytes].concat())
}

fn root_entry(tag: u16, number: u32, name: &str) -> Vec<u8> {
    record(tag, &[&words(&[2, number]), name.as_bytes()].concat())
}

fn spare_range(number: u32, blocks: u32) -> Vec<u8> {
    record(1, &words(&[number, 0, blocks, SPARE]))
}

/// `inode` with this size, and one extent of spare blocks.
fn in_spare(mut inode: Vec<u8>, size: u32, blocks: u32) -> Vec<u8> {
    inode[4..8].copy_from_slice(&words(&[size]));
    inode[0x1c..0x24].copy_from_slice(&words(&[blocks * 8, 0x8_0000]));
    inode[0x28..0x40].copy_from_slice(&words(&[0x1_f30a, 4, 0, 0, blocks, SPARE]));
    inode
}

/// `disk` after a crash, with one fast commit of these `records` in its journal.
fn crashed(disk: &Disk, records: &[Vec<u8>]) -> Disk {
    crashed_after(disk, &[records])
}

fn crashed_after(disk: &Disk, commits: &[&[Vec<u8>]]) -> Disk {
    let place = |index: u32| {
        let output = run_on("debugfs", &["-R", &format!("bmap <8> {index}")], disk)
            .0
            .output;
        output
            .lines()
            .next()
            .unwrap()
            .trim()
            .parse::<u64>()
            .unwrap()
            * BLOCK
    };
    let home = place(0);
    let field = |offset| u32::from_be_bytes(disk.peek(home + offset, 4).try_into().unwrap());
    for (index, records) in (0..).zip(commits) {
        let head = (index == 0).then(|| record(9, &words(&[0, field(0x18)])));
        let mut block = [head.unwrap_or_default(), records.concat()].concat();
        block.extend(
            [8, BLOCK as u16 - block.len() as u16 - 4]
                .into_iter()
                .flat_map(u16::to_le_bytes),
        );
        block.extend(words(&[field(0x18)]));
        block.extend(words(&[!crc32c(u32::MAX, &block)]));
        disk.poke(place(field(0x10) - field(0x54) + 1 + index), &block);
    }
    disk.poke(home + 0x1c, &1u32.to_be_bytes());
    disk.poke(home + 0x28, &0x20u32.to_be_bytes());
    debugfs(disk, "feature needs_recovery\n")
}

/// Preens `disk`, which must take no finding, and returns its files.
#[track_caller]
fn recovered(disk: &Disk) -> Listing {
    let report = ffsck::run(disk, &Options::forced(Mode::Preen), &mut ()).unwrap();
    assert_eq!(report.exit_code(), 0, "{}", transcript(&report));
    assert_clean(disk);
    assert_eq!(e2fsck_objection_to(disk), None);
    Listing::of(disk)
}

fn file(listing: &Listing, path: &str) -> Option<u64> {
    listing.get(&Item::File(path.into()))
}

#[test]
fn an_inline_file_that_grew_keeps_its_new_blocks() {
    let disk = volume(
        "fast_commit,inline_data",
        "write @5 file\nwrite @8192 model\n",
    );
    disk.poke(u64::from(SPARE) * BLOCK, &[b'x'; 8192]);
    let files = recovered(&crashed(
        &disk,
        &[
            spare_range(12, 2),
            inode_record(12, &in_spare(inode(&disk, 12), 8192, 2)),
        ],
    ));
    assert_eq!(
        file(&files, "/file").unwrap(),
        file(&files, "/model").unwrap()
    );
}

#[test]
fn a_file_that_was_made_without_a_name_keeps_its_contents_when_it_gets_one() {
    let sound = volume("fast_commit", "write @8192 file\n");
    let nameless = debugfs(
        &sound,
        "unlink file\nsif <12> links_count 0\nssv last_orphan 12\n",
    );
    assert_eq!(
        recovered(&crashed(
            &nameless,
            &[
                root_entry(LINK, 12, "file"),
                inode_record(12, &inode(&sound, 12))
            ]
        )),
        Listing::of(&sound)
    );
}

#[test]
fn a_symlink_that_replaced_another_keeps_its_name() {
    let disk = volume("fast_commit", "symlink current old\n");
    let mut new = inode(&disk, 12);
    new[0x28..0x2b].copy_from_slice(b"new");
    let records = [
        root_entry(UNLINK, 12, "current"),
        root_entry(LINK, 13, "current"),
        root_entry(UNLINK, 13, "temporary"),
        inode_record(13, &new),
    ];
    assert_eq!(
        recovered(&crashed(&disk, &records)),
        Listing::of(&volume("fast_commit", "symlink current new\n"))
    );
}

#[test]
fn a_long_symlink_whose_target_was_never_written_is_not_made() {
    let disk = volume("fast_commit", "write @8192 file\n");
    let mut symlink = in_spare(inode(&disk, 12), 100, 1);
    symlink[..2].copy_from_slice(&0o120_777u16.to_le_bytes());
    assert_eq!(
        recovered(&crashed(
            &disk,
            &[spare_range(13, 1), inode_record(13, &symlink)]
        )),
        Listing::of(&disk)
    );
}

/// A volume on which the first `script` makes inode 12, and a later file of 8 KiB that takes its place.
fn with_successor(script: &str) -> (Disk, Vec<u8>) {
    let disk = volume("fast_commit", &format!("{script}\nwrite @8192 model\n"));
    disk.poke(u64::from(SPARE) * BLOCK, &[b'x'; 8192]);
    let mut successor = in_spare(inode(&disk, 13), 8192, 2);
    successor[0x64] ^= 0x55;
    (disk, successor)
}

#[test]
fn a_file_that_took_a_freed_inode_keeps_the_ranges_that_come_before_that() {
    for script in ["write @5000 old", "mkdir old"] {
        let (disk, successor) = with_successor(script);
        let records = [
            root_entry(UNLINK, 12, "old"),
            root_entry(LINK, 12, "new"),
            spare_range(12, 2),
            inode_record(12, &successor),
        ];
        let files = recovered(&crashed(&disk, &records));
        assert_eq!(
            file(&files, "/new").unwrap(),
            file(&files, "/model").unwrap()
        );
    }
}

#[test]
fn a_file_that_took_the_inode_of_an_unfinished_symlink_is_made() {
    let (disk, successor) = with_successor("write @1 other");
    let mut symlink = in_spare(inode(&disk, 13), 100, 1);
    symlink[..2].copy_from_slice(&0o120_777u16.to_le_bytes());
    let first = [inode_record(14, &symlink), root_entry(CREATE, 14, "link")];
    let second = [
        root_entry(UNLINK, 14, "link"),
        inode_record(14, &successor),
        spare_range(14, 2),
        root_entry(CREATE, 14, "new"),
    ];
    let files = recovered(&crashed_after(&disk, &[&first, &second]));
    assert_eq!(
        file(&files, "/new").unwrap(),
        file(&files, "/model").unwrap()
    );
}

#[test]
fn a_truncation_is_finished_after_fast_commits() {
    let disk = volume(
        "fast_commit",
        "write @100 model\nwrite @40960 cut\nsif cut size 100\nssv last_orphan 13\n",
    );
    let files = recovered(&crashed(&disk, &[inode_record(12, &inode(&disk, 12))]));
    assert_eq!(
        file(&files, "/cut").unwrap(),
        file(&files, "/model").unwrap()
    );
}

#[test]
fn a_fast_commit_does_not_hide_the_damage_of_its_file() {
    let sound = volume("fast_commit", "write @8192 file\n");
    let disk = crashed(
        &debugfs(&sound, "sif file block[5] 99999999\n"),
        &[inode_record(12, &inode(&sound, 12))],
    );
    let before = inode(&disk, 12);
    assert_eq!(
        ffsck::run(&disk, &Options::forced(Mode::Preen), &mut ())
            .unwrap()
            .exit_code(),
        4
    );
    assert_eq!(inode(&disk, 12), before);
}

#[test]
fn the_last_block_of_an_encrypted_orphan_is_left_as_it_is() {
    let disk = volume(
        "encrypt",
        "write @8192 file\nea_set -f @28 file c\nsif file flags 0x80800\nsif file size 100\nssv last_orphan 12\n",
    );
    let block = number(&inode(&disk, 12), 0x3c, 4);
    let mut options = Options::default();
    options.mode = Mode::Preen;
    ffsck::run(&disk, &options, &mut ()).unwrap();
    assert_eq!(
        (
            number(&inode(&disk, 12), 0x1c, 4),
            disk.peek(block * BLOCK, 4096)
        ),
        (8, vec![b'x'; 4096])
    );
}

#[test]
fn an_orphan_takes_its_large_xattr_with_it() {
    let disk = run_on(
        "e2fsck",
        &["-fy"],
        &volume(
            "ea_inode",
            "write @8192 file\nea_set -f @4096 file user.large\n",
        ),
    )
    .1;
    let files = recovered(&debugfs(
        &disk,
        "unlink file\nsif <12> links_count 0\nssv last_orphan 12\n",
    ));
    assert_eq!(files.files().count(), 0);
}

#[test]
fn the_resize_inode_may_be_as_linux_leaves_it_on_changing_to_meta_bg() {
    recovered(&volume(
        "meta_bg,^resize_inode",
        "sif <7> mode 0100600\nsif <7> links_count 1\nsif <7> size 4299210752\n",
    ));
}

#[test]
fn the_root_of_an_index_may_keep_the_tail_that_it_had_as_a_leaf() {
    let names = (0..30).map(|index| format!("mknod {index:0200} p\n"));
    let script = format!("mkdir wide\ncd wide\n{}", names.collect::<String>());
    let disk = run_on("e2fsck", &["-fyD"], &volume("metadata_csum", &script)).1;
    let root = Volume::open(&disk).unwrap().first_block("/wide").unwrap() * BLOCK;
    // Half of that tail is the word before the root's checksum, which sums it and then a zero.
    let old = number(&disk.peek(root + BLOCK - 4, 4), 0, 4) as u32;
    let change = crc32c(0, &words(&[0xde00_000c, 0])) ^ crc32c(0, &[0; 8]);
    disk.poke(root + BLOCK - 12, &words(&[0, 0xde00_000c, old ^ change]));
    assert_eq!(e2fsck_objection_to(&disk), None);
    assert_eq!(recovered(&disk).files().count(), 30);
}

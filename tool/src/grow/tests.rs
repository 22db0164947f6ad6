//! Growth on disks in memory, whose unused part holds a pattern, with ffsck as the judge.

use ffsck::{Mode, Verdict};
use mkfs_rext3::{Inodes, Options, Percent};
use rext3_format::{BlockNr, FileBlock, FileType, Superblock};
use rext3_lab::crash::at_every_write;
use rext3_lab::disk::Disk;
use rext3_lab::patient::Patient;
use rext3_lab::reader::{Reader, inventory};
use rext3_lab::sample::{Builder, Format, rext3};
use rext3_lab::{check, repair, transcript};
use rext3_volume::{Store, inodes};

use super::*;

const BLOCK: u64 = 4096;

/// `disk` on a device of `blocks`.
fn on_larger(disk: &Disk, blocks: u64) -> Disk {
    let mut bytes = disk.bytes();
    bytes.resize((blocks * BLOCK) as usize, 0xe5);
    Disk::new(bytes)
}

fn blocks_of(disk: &Disk) -> u64 {
    Reader::open(disk).unwrap().geometry.blocks().len()
}

/// Returns the blocks that the volume then has.
fn grow(disk: &Disk, blocks: u64) -> u64 {
    let volume = Idle::open(disk).unwrap();
    if let Some(plan) = Plan::new(&volume, Size(blocks * BLOCK)).unwrap() {
        write::write(&volume, &plan).unwrap();
    }
    blocks_of(disk)
}

/// Asserts that ffsck finds nothing, and would not even correct the superblock's counts.
#[track_caller]
fn assert_clean(disk: &Disk) {
    let copy = disk.clone();
    let report = repair(&copy).unwrap();
    assert_eq!(report.verdict, Verdict::Clean, "{}", transcript(&report));
    assert!(!copy.was_written());
}

/// Gives every free block to a new file, of which only the map is written.
fn fill(disk: &Disk, path: &str) {
    Builder::edit(disk, 3, |builder| {
        let (mut file, mut len) = (builder.create(path, FileType::Regular), 0);
        while let Ok(run) = file.allocate(&builder.store, FileBlock(len), u32::MAX) {
            len += run.len();
        }
        inodes::update(&builder.store, file.number(), |inode| {
            inode.set_i_size(len * BLOCK)
        })
        .unwrap();
        assert!(builder.store.volume().free_blocks() < 3);
    });
}

/// The sample has 8 groups of 512 blocks in 2 zones. The others end in a part of a group: one in
/// its only group, and one in a short zone that is all region.
fn volumes() -> [Disk; 3] {
    let small = |options: &Options| {
        let disk = rext3(16, options);
        Builder::edit(&disk, 1, |builder| builder.write("/file", 0..20));
        disk
    };
    let short_zone = Options {
        inodes: Inodes::AtLeast(256),
        blocks_per_group: Some(400),
        groups_per_zone: 3,
        region: Percent::whole(100),
        ..Options::default()
    };
    [
        Format::Rext3.patient().disk,
        small(&Options::default()),
        small(&short_zone),
    ]
}

#[test]
fn a_volume_grows_again_and_again_and_every_new_block_can_be_used() {
    for (index, volume) in volumes().iter().enumerate() {
        let (disk, files) = (on_larger(volume, 9000), inventory(volume));
        for (step, blocks) in [4097, 4150, 4400, 4401, 4410, 4700, 6145, 6200, 9000]
            .into_iter()
            .enumerate()
        {
            let before = blocks_of(&disk);
            let after = grow(&disk, blocks);
            assert!(
                (blocks - 20..=blocks).contains(&after),
                "volume {index}: {after} of {blocks}"
            );
            assert_clean(&disk);
            if after > before + 40 {
                fill(&disk, &format!("/filler{step}"));
                assert_clean(&disk);
            }
        }
        let now = inventory(&disk);
        assert!(
            files
                .iter()
                .all(|(path, facts)| now.get(path) == Some(facts))
        );
    }
}

#[test]
fn the_inodes_that_growth_adds_can_be_used() {
    let disk = on_larger(&Format::Rext3.empty(), 6000);
    grow(&disk, 6000);
    Builder::edit(&disk, 1, |builder| {
        let free = builder.store.volume().free_inodes();
        assert_eq!(free, 12 * 64 - 11);
        (0..free).for_each(|file| builder.write(&format!("/{file}"), 0..1));
    });
    assert_clean(&disk);
}

#[test]
fn growth_stops_where_the_descriptors_have_no_more_room() {
    let options = Options {
        blocks_per_group: Some(256),
        ..Options::default()
    };
    let patient = Patient::new(rext3(16, &options));
    assert_eq!(most_blocks(&patient.geometry), 5 * 64 * 256);
    let disk = on_larger(&patient.disk, 5 * 64 * 256 + 1000);
    assert_eq!(grow(&disk, 5 * 64 * 256 + 1000), 5 * 64 * 256);
    assert_clean(&disk);
}

#[test]
fn a_cut_at_any_write_leaves_a_volume_that_preening_makes_whole() {
    let mut states = 0;
    for (index, volume) in volumes().iter().enumerate() {
        for is_full in [false, true] {
            let before = on_larger(volume, 6000);
            if is_full {
                // So that the last group's bitmap has been written, on a volume that has grown.
                grow(&before, 4300);
                fill(&before, "/filler");
            }
            let (after, files, old_blocks) =
                (before.clone(), inventory(&before), blocks_of(&before));
            assert_eq!(grow(&after, 6000), 6000);
            states += at_every_write(&before, &after, |disk, cut| {
                let mut options = ffsck::Options::default();
                options.mode = Mode::Preen;
                let report = ffsck::run(&disk, &options, &mut ()).unwrap();
                let context = format!(
                    "volume {index}, full {is_full}, {cut}\n{}",
                    transcript(&report)
                );
                assert!(
                    report.exit_code() <= 1 && report.losses.is_empty(),
                    "{context}"
                );
                assert_eq!(check(&disk).unwrap().verdict, Verdict::Clean, "{context}");
                assert!([old_blocks, 6000].contains(&blocks_of(&disk)), "{context}");
                assert_eq!(grow(&disk, 6000), 6000, "{context}");
                assert_clean(&disk);
                assert!(inventory(&disk) == files, "{context}");
            });
        }
    }
    println!("{states} states");
    assert!(states > 200);
}

#[test]
fn no_backup_that_a_cut_leaves_makes_the_volume_smaller_than_its_primary_did() {
    for volume in volumes() {
        // The device is longer than the volume, so its end does not lead to the last backup.
        let before = on_larger(&volume, 6500);
        let (after, files) = (before.clone(), inventory(&before));
        grow(&after, 6000);
        at_every_write(&before, &after, |disk, cut| {
            let primary = Superblock(disk.peek(Superblock::OFFSET as u64, Superblock::SIZE));
            disk.poke(0, &[0; BLOCK as usize]);
            let report = repair(&disk).unwrap();
            assert!(blocks_of(&disk) >= primary.block_count().into(), "{cut}");
            assert!(inventory(&disk) == files, "{cut}\n{}", transcript(&report));
        });
    }
}

#[test]
fn a_grown_volume_is_restored_from_any_one_backup_without_its_descriptors() {
    let disk = on_larger(&Format::Rext3.patient().disk, 6000);
    grow(&disk, 4700);
    grow(&disk, 6000);
    fill(&disk, "/filler");
    let grown = Patient::new(disk);
    let backups: Vec<BlockNr> = grown.geometry.backup_superblocks().collect();
    assert_eq!(
        backups.iter().map(|block| block.0).collect::<Vec<_>>(),
        [512, 1536, 2560, 3584, 4608, 5999]
    );
    for kept in &backups {
        let patient = grown.clone();
        let others = backups.iter().filter(|block| *block != kept);
        others
            .chain(&[BlockNr(0), BlockNr(1)])
            .for_each(|block| patient.wipe(*block));
        repair(&patient.disk).unwrap();
        assert_eq!(blocks_of(&patient.disk), 6000);
        assert!(inventory(&patient.disk) == *patient.files, "from {kept}");
    }
}

#[test]
fn an_inode_freed_by_a_clock_near_1970_stays_free() {
    let disk = on_larger(&Format::Rext3.empty(), 6000);
    Builder::edit(&disk, 1, |builder| {
        builder.write("/file", 0..0);
        builder.unlink("/file").release(&builder.store, 5).unwrap();
    });
    grow(&disk, 6000);
    assert_clean(&disk);
}

#[test]
fn a_volume_that_is_not_known_to_be_sound_is_refused() {
    type Spoil = fn(&Patient);
    let cases: [(Spoil, &str); 3] = [
        (
            |patient| patient.edit_superblock(|superblock| superblock.record_error(1)),
            "not marked clean",
        ),
        (
            |patient| patient.disk.poke(BLOCK + 12, &[9]),
            "descriptor of group 0",
        ),
        (
            |patient| {
                patient.wipe(
                    patient
                        .now()
                        .descriptor(rext3_format::GroupNr(7))
                        .block_bitmap(),
                )
            },
            "fails its checksum",
        ),
    ];
    let disk = on_larger(&Format::Rext3.empty(), 6000);
    fill(&disk, "/filler");
    let sound = Patient::new(disk);
    for (spoil, reason) in cases {
        let patient = sound.clone();
        spoil(&patient);
        let volume = Idle::open(&patient.disk).unwrap();
        let refusal = Plan::new(&volume, Size(6000 * BLOCK))
            .err()
            .unwrap()
            .to_string();
        assert!(
            refusal.contains(reason) && refusal.contains("run ffsck"),
            "{refusal}"
        );
    }
}

/// An image without backups in its first groups, and a device on which a copy of it was grown and
/// filled before the image was written to it again.
fn flashed_again() -> (Disk, Disk) {
    let image = rext3(
        16,
        &Options {
            inodes: Inodes::AtLeast(64),
            ..Options::default()
        },
    );
    let disk = on_larger(&image, 36_000);
    grow(&disk, 36_000);
    Builder::edit(&disk, 1, |builder| {
        let free = builder.store.volume().free_inodes();
        (0..free).for_each(|file| builder.write(&format!("/{file}"), 0..1));
    });
    disk.poke(0, &image.bytes());
    (image, disk)
}

#[test]
fn a_backup_from_a_copys_growth_does_not_enlarge_the_volume() {
    let (image, disk) = flashed_again();
    let patient = Patient::new(disk);
    patient.edit_inode("/", |inode| inode.set_links_count(9));
    repair(&patient.disk).unwrap();
    assert_eq!(blocks_of(&patient.disk), blocks_of(&image));
    assert_eq!(inventory(&patient.disk), inventory(&image));
}

#[test]
fn the_files_of_a_copy_that_grew_here_before_never_come_back() {
    let (image, disk) = flashed_again();
    grow(&disk, 36_000);
    let patient = Patient::new(disk);
    patient.edit_descriptor(1, |descriptor| descriptor.0.fill(0xff));
    assert_eq!(repair(&patient.disk).unwrap().verdict, Verdict::Repaired);
    assert_eq!(inventory(&patient.disk), inventory(&image));
}

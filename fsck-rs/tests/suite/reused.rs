//! The superblock and descriptors that the volume bears out are believed, whatever else the device holds.

use rext3_device::BlockIo;
use rext3_format::{BlockNr, FileType, InodeNr, Superblock, SuperblockTime};
use rext3_lab::disk::Disk;
use rext3_lab::patient::Patient;
use rext3_lab::programs::{mke2fs, run_on};
use rext3_lab::sample::{self, Builder};
use rext3_lab::{assert_clean, repair};

use crate::{cure, kinds, preen};

/// Fills `disk` with directories of files, whose names start with `prefix`.
fn filled(disk: Disk, prefix: &str, directories: u32) -> Disk {
    Builder::edit(&disk, directories.into(), |builder| {
        for directory in 0..directories {
            builder.create(&format!("/{prefix}{directory}"), FileType::Directory);
            (0..8).for_each(|file| builder.write(&format!("/{prefix}{directory}/{file}"), 0..2));
        }
    });
    disk
}

fn ext3(mebibytes: usize, block_size: &str, more: &[&str]) -> Disk {
    mke2fs(
        mebibytes,
        &[&["-t", "ext3", "-b", block_size, "-N", "512"], more].concat(),
    )
}

/// Volumes of 40 MiB, each with more files than the one that replaces it.
fn dead_volumes() -> [Disk; 3] {
    [
        ext3(40, "1024", &[]),
        ext3(40, "4096", &["-g", "4096"]),
        sample::rext3(40, &Default::default()),
    ]
    .map(|disk| filled(disk, "dead", 30))
}

/// `live` written over the start of `dead`, as dd would.
fn over(dead: &Disk, live: &Disk) -> Patient {
    let mut bytes = dead.bytes();
    bytes[..live.size() as usize].copy_from_slice(&live.bytes());
    Patient::new(Disk::new(bytes))
}

/// A volume of one group, which has no backups.
fn one_group() -> Disk {
    filled(ext3(7, "1024", &[]), "live", 3)
}

type Edit = fn(&mut Superblock<Vec<u8>>);

#[test]
fn a_sound_primary_never_gives_way_to_a_dead_volume() {
    for dead in dead_volumes() {
        let sound = over(&dead, &one_group());
        let patient = sound.clone();
        patient.edit_inode("/live0/0", |inode| inode.set_links_count(2));
        let (report, after) = cure(&patient);
        assert_eq!(
            (kinds(&report), &after),
            (vec!["wrong-link-count"], &*patient.files)
        );

        let patient = sound.clone();
        patient.edit_inode("/", |inode| inode.0.fill(0));
        assert_eq!(cure(&patient).1.len(), patient.files.len());
    }
}

#[test]
fn a_damaged_primary_is_worked_out_before_a_dead_volume_is_believed() {
    let edits: [Edit; 4] = [
        |superblock| superblock.set_magic(0),
        |superblock| superblock.set_inode_count(superblock.inode_count() ^ 1),
        |superblock| superblock.set_block_count(superblock.block_count() ^ (1 << 13)),
        |superblock| superblock.set_inode_size(0),
    ];
    for dead in dead_volumes() {
        for edit in edits {
            let patient = over(&dead, &one_group());
            patient.edit_superblock(edit);
            assert_eq!(cure(&patient).1, *patient.files);
        }
    }
}

#[test]
fn the_own_backup_is_chosen_whether_the_dead_volume_is_older_or_newer() {
    for (dead, made) in dead_volumes()
        .into_iter()
        .flat_map(|dead| [(dead.clone(), 1), (dead, 4_000_000_000)])
    {
        let dead = Patient::new(dead);
        for start in dead.geometry.backup_superblocks() {
            dead.edit_block(start, |bytes| {
                let mut backup = Superblock(&mut bytes[..Superblock::SIZE]);
                backup.set_time(SuperblockTime::Created, made);
                backup.csum_set(rext3_device::crc32c);
            });
        }
        for wiped in [2048, 4096] {
            let patient = over(&dead.disk, &filled(ext3(12, "1024", &[]), "live", 3));
            patient.disk.poke(0, &vec![0; wiped]);
            assert_eq!(
                cure(&patient).1,
                *patient.files,
                "made at {made}, {wiped} bytes wiped"
            );
        }
    }
}

#[test]
fn a_dead_volume_is_not_written_over_a_live_one_that_has_lost_its_only_superblock() {
    let patient = over(&dead_volumes()[2], &one_group());
    patient.disk.poke(1024, &[0; 1024]);
    assert!(matches!(
        repair(&patient.disk),
        Err(ffsck::Error::NoSuperblock(_))
    ));
    assert!(!patient.disk.was_written());
}

#[test]
fn what_a_shrink_left_behind_is_not_taken_back() {
    let large = filled(ext3(40, "1024", &[]), "live", 20);
    let file = tempfile::NamedTempFile::new().unwrap();
    large.save(file.path());
    let shrink = rext3_lab::programs::command("resize2fs")
        .arg("-f")
        .arg(file.path())
        .arg("12M")
        .output()
        .unwrap();
    assert!(shrink.status.success(), "{shrink:?}");
    let sound = over(&large, &Disk::load(file.path()));
    let damages: [fn(&Patient); 3] = [
        |patient| patient.disk.poke(1024, &[0; 1024]),
        |patient| patient.edit_superblock(|superblock| superblock.set_magic(0)),
        |patient| patient.edit_inode("/live0", |inode| inode.set_links_count(9)),
    ];
    for damage in damages {
        let patient = sound.clone();
        damage(&patient);
        let (report, after) = cure(&patient);
        assert_eq!(
            (report.statistics.blocks, &after),
            (12 << 10, &*patient.files)
        );
    }
}

#[test]
fn a_field_gives_way_to_the_table_that_holds_the_root() {
    let sound = Patient::new(one_group());
    for bit in 0..16 {
        let patient = sound.clone();
        patient.edit_superblock(|superblock| {
            superblock.set_reserved_gdt_blocks(superblock.reserved_gdt_blocks() ^ (1 << bit))
        });
        preen(&patient.clone());
        assert_eq!(cure(&patient).1, *patient.files, "bit {bit}");
    }
}

/// Its inode tables are not where mke2fs would now put them.
fn with_unusual_tables(mebibytes: usize) -> Patient {
    let disk = run_on(
        "tune2fs",
        &["-O", "^resize_inode"],
        &ext3(mebibytes, "1024", &[]),
    )
    .1;
    Patient::new(filled(run_on("e2fsck", &["-fy"], &disk).1, "live", 20))
}

#[test]
fn descriptors_come_from_any_backup_that_is_left() {
    let patient = with_unusual_tables(40);
    let first = patient.geometry.backup_superblocks().next().unwrap();
    [BlockNr(1), BlockNr(2), first, first.plus(1)]
        .into_iter()
        .for_each(|block| patient.wipe(block));
    assert_eq!(cure(&patient).1, *patient.files);
}

#[test]
fn an_unusual_table_with_no_backup_is_found_again_after_a_wrong_bit() {
    let sound = with_unusual_tables(7);
    assert_clean(&sound.disk);
    for bit in 0..32 {
        let patient = sound.clone();
        patient.edit_descriptor(0, |descriptor| {
            descriptor.set_inode_table(BlockNr(descriptor.inode_table().0 ^ (1 << bit)))
        });
        assert_eq!(cure(&patient).1, *patient.files, "bit {bit}");
    }
}

#[test]
fn a_wrong_journal_number_does_not_cost_the_journal_or_the_file_that_it_names() {
    let patient = Patient::new(one_group());
    patient.edit_superblock(|superblock| superblock.set_journal_inode(InodeNr(8 | 4 | 1)));
    let (report, after) = cure(&patient);
    assert_eq!(
        (kinds(&report), &after),
        (vec!["superblock-field"], &*patient.files)
    );
}

//! Counts the files that each checker brings back with the right path and contents.
//!
//! One seeded tree goes onto rext3 by `mkfs-rext3 -d` and onto ext3 by `mke2fs -d`. The damage is
//! aimed by path, so that it hits the same files' metadata on both.

use std::fs;
use std::path::Path;

use fastrand::Rng;
use mkfs_rext3::{Inodes, Layout, Options, Tree};
use rext3_format::{BlockNr, FileType, GroupNr};

use crate::disk::Disk;
use crate::patient::Patient;
use crate::programs::{mke2fs, run_on};
use crate::reader::inventory;

const MEBIBYTES: usize = 96;

/// The paths of the tree, by what can be hit.
#[derive(Default)]
struct Paths {
    directories: Vec<String>,
    files: Vec<String>,
    /// Those with a double indirect block.
    large: Vec<String>,
}

type Damage = fn(&Patient, &Paths, &mut Rng);

const DAMAGE: &[(&str, Damage)] = &[
    ("Superblock and descriptors zeroed", |patient, _, _| {
        (0..2).for_each(|block| patient.wipe(BlockNr(block)))
    }),
    ("Every bitmap zeroed", |patient, _, _| {
        for tables in patient
            .geometry
            .groups()
            .map(|group| patient.before().descriptor(group).tables())
        {
            [tables.block_bitmap, tables.inode_bitmap]
                .into_iter()
                .for_each(|block| patient.wipe(block));
        }
    }),
    (
        "The inode-table block of the root zeroed",
        |patient, _, _| patient.wipe(patient.before().descriptor(GroupNr(0)).inode_table()),
    ),
    (
        "The inode-table blocks of 4 directories zeroed",
        |patient, paths, random| {
            some(&paths.directories, 4, random)
                .for_each(|path| patient.wipe(table_block(patient, path)));
        },
    ),
    (
        "The inode-table blocks of 4 directories random",
        |patient, paths, random| {
            for path in some(&paths.directories, 4, random) {
                patient.edit_block(table_block(patient, path), |bytes| random.fill(bytes));
            }
        },
    ),
    (
        "The inodes of 8 directories zeroed",
        |patient, paths, random| {
            some(&paths.directories, 8, random)
                .for_each(|path| patient.edit_inode(path, |inode| inode.0.fill(0)));
        },
    ),
    (
        "The blocks of 4 directories zeroed",
        |patient, paths, random| {
            some(&paths.directories, 4, random)
                .for_each(|path| patient.wipe(patient.pointer(path, 0)));
        },
    ),
    (
        "The first sectors of 4 directories random",
        |patient, paths, random| {
            for path in some(&paths.directories, 4, random) {
                patient.edit_block(patient.pointer(path, 0), |bytes| {
                    random.fill(&mut bytes[..512])
                });
            }
        },
    ),
    ("Every double indirect block zeroed", |patient, paths, _| {
        paths
            .large
            .iter()
            .for_each(|path| patient.wipe(patient.pointer(path, 13)))
    }),
    (
        "A bit flipped in each of 100 inodes",
        |patient, paths, random| {
            for path in some(&paths.files, 90, random).chain(some(&paths.directories, 10, random)) {
                patient.edit_inode(path, |inode| {
                    inode.0[random.usize(..128)] ^= 1 << random.u8(..8)
                });
            }
        },
    ),
    (
        "A bit flipped in each of 20 directories",
        |patient, paths, random| {
            for path in some(&paths.directories, 20, random) {
                patient.edit_block(patient.pointer(path, 0), |bytes| {
                    bytes[random.usize(..400)] ^= 1 << random.u8(..8)
                });
            }
        },
    ),
];

fn some<'a>(
    paths: &'a [String],
    count: usize,
    random: &mut Rng,
) -> impl Iterator<Item = &'a String> + use<'a> {
    random.choose_multiple(paths.iter(), count).into_iter()
}

fn table_block(patient: &Patient, path: &str) -> BlockNr {
    patient
        .before()
        .inode_place(patient.number(path))
        .unwrap()
        .0
}

/// Three levels of four directories each, with 24 files in every one.
fn grow(root: &Path, directory: &str, depth: u32, paths: &mut Paths, random: &mut Rng) {
    for index in 0..24 {
        let path = format!("{directory}/file-{index:02}.dat");
        let is_large = depth == 1 && index == 0;
        let mut bytes = vec![
            0;
            if is_large {
                4_400_000
            } else if random.u8(..16) == 0 {
                random.usize(50_000..120_000)
            } else {
                random.usize(1..12_000)
            }
        ];
        random.fill(&mut bytes);
        fs::write(root.join(&path[1..]), bytes).unwrap();
        paths.large.extend(is_large.then(|| path.clone()));
        paths.files.push(path);
    }
    for index in (0..4).filter(|_| depth < 3) {
        let path = format!("{directory}/dir-{index}");
        fs::create_dir(root.join(&path[1..])).unwrap();
        grow(root, &path, depth + 1, paths, random);
        paths.directories.push(path);
    }
}

/// The mean number of files saved, in one kind of damage.
pub struct Row {
    pub damage: &'static str,
    pub ffsck_on_rext3: f64,
    pub ffsck_on_ext3: f64,
    pub e2fsck_on_ext3: f64,
}

/// The number of files in the tree, and a row for each kind of damage, over so many `trials`.
pub fn measure(trials: u64) -> (usize, Vec<Row>) {
    let (root, mut paths) = (tempfile::tempdir().unwrap(), Paths::default());
    grow(root.path(), "", 0, &mut paths, &mut Rng::with_seed(1));
    let ext3 = mke2fs(
        MEBIBYTES,
        &[
            "-t",
            "ext3",
            "-b",
            "4096",
            "-I",
            "256",
            "-g",
            "8192",
            "-N",
            "6144",
            "-d",
            root.path().to_str().unwrap(),
        ],
    );
    let rext3 = Disk::new(vec![0; MEBIBYTES << 20]);
    let options = Options {
        inodes: Inodes::AtLeast(6144),
        blocks_per_group: Some(8192),
        ..Options::default()
    };
    let layout = Layout::new((MEBIBYTES << 20) as u64, &options).unwrap();
    mkfs_rext3::format(
        &rext3,
        &layout,
        Some(&Tree::survey(root.path(), &layout, None).unwrap()),
    )
    .unwrap();
    let (rext3, ext3) = (Patient::new(Disk::new(rext3.bytes())), Patient::new(ext3));

    let mean = |sound: &Patient, damage: Damage, mend: &dyn Fn(Disk) -> Disk| {
        let saved = (0..trials).map(|seed| {
            let mut patient = sound.clone();
            patient.reseals = false;
            damage(&patient, &paths, &mut Rng::with_seed(seed));
            let after = inventory(&mend(patient.disk));
            let files = sound
                .files
                .iter()
                .filter(|(_, facts)| facts.mode.file_type() == Some(FileType::Regular));
            files
                .filter(|(path, facts)| {
                    after
                        .get(*path)
                        .is_some_and(|now| now.contents == facts.contents)
                })
                .count()
        });
        saved.sum::<usize>() as f64 / trials as f64
    };
    let ffsck = |disk: Disk| {
        crate::repair(&disk).unwrap();
        disk
    };
    let e2fsck = |disk: Disk| {
        let (finished, disk) = run_on("e2fsck", &["-fy"], &disk);
        // It looks for backups only where the default group size puts them.
        if finished.status & 8 == 0 {
            disk
        } else {
            run_on("e2fsck", &["-fy", "-b", "8192", "-B", "4096"], &disk).1
        }
    };
    let rows = DAMAGE.iter().map(|&(name, damage)| Row {
        damage: name,
        ffsck_on_rext3: mean(&rext3, damage, &ffsck),
        ffsck_on_ext3: mean(&ext3, damage, &ffsck),
        e2fsck_on_ext3: mean(&ext3, damage, &e2fsck),
    });
    (paths.files.len(), rows.collect())
}

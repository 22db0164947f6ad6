//! The long-running judges of ffsck. `cargo xtask` builds this program and passes them on.

#![forbid(unsafe_code)]

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Parser;
use rext3_device::{Size, SyntaxError};
use rext3_format::{FileType, Geometry, Superblock};
use rext3_lab::bulk::{self, Population};
use rext3_lab::campaign::{self, Case};
use rext3_lab::peers::{self, Peer};
use rext3_lab::reader::Reader;
use rext3_lab::sample::Format;
use rext3_lab::{corpus, differential, ext4, recovery};
use sha2::{Digest, Sha256};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run ffsck beside e2fsck on each *.img and *.img.gz in a folder
    Corpus { folder: PathBuf },
    /// Damage volumes by seed, repair them, and check ffsck's promises
    Campaign {
        /// The first seed
        #[arg(long, default_value_t = 0)]
        first: u64,
        /// How many volumes
        #[arg(long, default_value_t = 10_000)]
        count: u64,
        /// Have e2fsck judge each repaired ext2 and ext3 volume too
        #[arg(long)]
        e2fsck: bool,
        /// Damage ext4 volumes instead. e2fsck judges each, and must not save more
        #[arg(long)]
        ext4: bool,
        /// Damage rext3 and ext3 volumes that have extents and inline data
        #[arg(long, conflicts_with = "ext4")]
        extent: bool,
        /// With --ext4, write the first damaged volume to this file, and run nothing
        #[arg(long, value_name = "FILE", requires = "ext4")]
        write: Option<PathBuf>,
    },
    /// Damage each field of a volume in turn, and judge ffsck beside e2fsck
    Differential(differential::command::Arguments),
    /// Count the files that ffsck and e2fsck save from the same damage
    Recovery {
        /// How many times each kind of damage is done
        #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
        trials: u64,
    },
    /// Make a sparse rext3 image that is full of files, of which only the metadata is written
    #[command(hide = true)]
    Build {
        image: PathBuf,
        #[arg(long, value_parser = bytes)]
        size: u64,
        #[arg(long)]
        files: u32,
        #[arg(long)]
        directories: u32,
        #[arg(long, value_parser = bytes, default_value = "4K")]
        file_size: u64,
        /// Names for each file
        #[arg(long, default_value_t = 1)]
        links: u16,
        /// Make a volume of this format instead
        #[arg(long)]
        peer: Option<Peer>,
        /// Make ext4 without debugfs, with the files in so many flex groups
        #[arg(long, conflicts_with = "peer")]
        flex_groups: Option<u32>,
    },
    /// Damage an image so that COUNT blocks are each claimed by two files
    #[command(hide = true)]
    Share {
        image: PathBuf,
        count: u32,
        #[arg(long)]
        ext4: bool,
    },
    /// Write repaired volumes of the campaign to a folder, each with a list of its files
    #[command(hide = true)]
    Repaired {
        folder: PathBuf,
        first: u64,
        count: usize,
        /// Of the campaign on ext4, with only their counts of names
        #[arg(long)]
        ext4: bool,
    },
}

fn bytes(text: &str) -> Result<u64, SyntaxError> {
    Size::parse(text, 1).map(|size| size.0)
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Corpus { folder } => {
            corpus::compare(&std::env::current_exe()?.with_file_name("ffsck"), &folder)
        }
        Task::Campaign {
            first,
            write: Some(file),
            ..
        } => {
            ext4::campaign::Case::new(first).disk.save(&file);
            Ok(())
        }
        Task::Campaign {
            first,
            count,
            e2fsck,
            ext4,
            extent,
            write: None,
        } => {
            let seeds = first..first.saturating_add(count);
            let tally = if ext4 {
                ext4::campaign::run(seeds)
            } else if extent {
                campaign::run(Case::with_extents, seeds, e2fsck)
            } else {
                campaign::run(Case::new, seeds, e2fsck)
            };
            tally
                .failures
                .iter()
                .for_each(|failure| println!("FAILED: {failure}\n"));
            tally
                .kinds
                .iter()
                .for_each(|(kind, count)| println!("{count:>8} {kind}"));
            println!(
                "{count} volumes: {} repaired ({} of them only with -b), {} with no fault to find, {} failed; at most {} passes",
                tally.repaired,
                tally.needed_backup,
                tally.harmless,
                tally.failures.len(),
                tally.most_passes
            );
            ensure!(
                tally.failures.is_empty(),
                "run one again with --first SEED --count 1"
            );
            Ok(())
        }
        Task::Differential(arguments) => differential::command::run(arguments),
        Task::Recovery { trials } => {
            for experiment in [&recovery::AIMED, &recovery::RUNS] {
                println!("{}", experiment.measure(trials)?);
            }
            Ok(())
        }
        Task::Build {
            image,
            size,
            files,
            directories,
            file_size,
            links,
            peer,
            flex_groups,
        } => {
            let population = Population {
                files,
                directories,
                file_bytes: file_size,
                names_per_file: links,
            };
            match (peer, flex_groups) {
                (Some(peer), _) => peers::build(peer, &image, size, population),
                (None, Some(places)) => ext4::bulk::build(&image, size, population, places),
                (None, None) => bulk::build(&image, size, population),
            }
        }
        Task::Share {
            image,
            count,
            ext4: false,
        } => bulk::share_blocks(&image, count),
        Task::Share {
            image,
            count,
            ext4: true,
        } => ext4::bulk::share_blocks(&image, count),
        Task::Repaired {
            folder,
            first,
            count,
            ext4: false,
        } => write_repaired(&folder, first, count),
        Task::Repaired {
            folder,
            first,
            count,
            ext4: true,
        } => ext4::campaign::write_repaired(&folder, first, count),
    }
}

/// For each volume `N.img`, `N.count` has its number of names and `N.sums` its small files' sums.
fn write_repaired(folder: &Path, first: u64, count: usize) -> Result<()> {
    // The driver mounts only volumes that have a journal.
    let repaired = (first..)
        .map(|seed| (seed, Case::new(seed)))
        .filter(|(_, case)| case.format != Format::Ext2)
        .filter(|(_, case)| {
            !case
                .repair()
                .is_ok_and(|(report, _)| report.findings.len() < 4)
        })
        // Nor one on which the damage has set a feature of ext4's.
        .filter(|(_, case)| {
            Geometry::of(&Superblock(case.patient.disk.peek(1024, Superblock::SIZE))).is_ok()
        });
    for (seed, case) in repaired.take(count) {
        let reader = Reader::open(&case.patient.disk).expect("the volume was repaired");
        let (files, mut sums) = (reader.inventory(), Vec::new());
        for (path, facts) in files.iter().filter(|(path, _)| {
            path.iter()
                .all(|byte| byte.is_ascii_graphic() && *byte != b'\\')
        }) {
            let inode = reader.inode(facts.inode).expect("it is in the inventory");
            if facts.mode.file_type() == Some(FileType::Regular) && inode.i_size() < 1 << 20 {
                let mut bytes = vec![0; inode.i_size() as usize];
                for (offset, piece) in reader
                    .pieces(&inode)
                    .unwrap_or_default()
                    .iter()
                    .filter(|(_, piece)| !piece.is_empty())
                {
                    bytes[*offset as usize..][..piece.len()].copy_from_slice(piece);
                }
                sums.extend(
                    [
                        format!("{:x}  .", Sha256::digest(bytes)).as_bytes(),
                        path,
                        b"\n",
                    ]
                    .concat(),
                );
            }
        }
        case.patient.disk.save(&folder.join(format!("{seed}.img")));
        fs::write(folder.join(format!("{seed}.sums")), sums)?;
        fs::write(
            folder.join(format!("{seed}.count")),
            files.len().to_string(),
        )?;
    }
    Ok(())
}

//! The guest's parts in the tests that the host conducts. They talk to it through /share.

mod fixtures;
mod ledger;
mod load;
mod orphans;
mod recovery;
mod small_files;
mod source_tree;
mod sweep;

use crate::support::volume::{Format, Volume};

#[derive(clap::Subcommand)]
pub(crate) enum Step {
    /// Mount $DISK0 and write to it until the power is cut, noting what is synced in /share/ledger
    WriteLoad {
        #[arg(long)]
        seed: u64,
    },
    /// Mount a disk after `write-load`, hold its files against the ledger, and check it
    VerifyLoad {
        #[arg(long, default_value_t = 0)]
        disk: usize,
        #[arg(long, default_value = "rext3")]
        format: Format,
    },
    /// Run the same load for a while through dm-log-writes, with the log on $DISK1
    RecordLoad {
        #[arg(long)]
        seed: u64,
        /// How many changes each writer syncs
        #[arg(long)]
        steps: u64,
        /// The volume's size in bytes. The ledger follows it on the disk
        #[arg(long)]
        size: u64,
        /// Mount options
        #[arg(long)]
        options: String,
    },
    /// Whenever /share/request appears, mount $DISK0 and hold its files against the ledger
    VerifyStates,
    /// Mount $DISK0, and hold unlinked files open on it until the power is cut
    HoldOrphans,
    /// Mount a disk after `hold-orphans`, see that their space is back, and check it
    VerifyOrphans {
        #[arg(long, default_value_t = 0)]
        disk: usize,
    },
    /// Format $DISK0, unpack /share/tree.tar on it, and compare the two after a remount
    SourceTree,
    /// Format and fill $DISK0, then run ffsck on it between two marks on $DISK1
    Sweep,
    /// Format $DISK0 and make and commit small files, between two marks on $DISK1
    SmallFiles,
    /// Make a set of fixtures on $DISK0 to $DISK2, with their manifests in /share
    MakeFixtures,
    /// Mount a disk, hold it against /share/DISK.manifest, write to it and check it
    VerifyFixture {
        #[arg(long)]
        disk: usize,
    },
}

impl Step {
    pub(crate) fn run(self) {
        let rext3 = |disk| Volume::on_disk(disk, Format::Rext3);
        match self {
            Self::WriteLoad { seed } => load::run(rext3(0), seed),
            Self::VerifyLoad { disk, format } => recovery::verify(Volume::on_disk(disk, format)),
            Self::RecordLoad {
                seed,
                steps,
                size,
                options,
            } => load::record(&rext3(0), size, &options, seed, steps),
            Self::VerifyStates => recovery::verify_states(rext3(0)),
            Self::HoldOrphans => orphans::hold(rext3(0)),
            Self::VerifyOrphans { disk } => orphans::verify(rext3(disk)),
            Self::SourceTree => source_tree::run(rext3(0)),
            Self::MakeFixtures => fixtures::make(),
            Self::VerifyFixture { disk } => fixtures::verify(rext3(disk), disk),
            Self::SmallFiles => small_files::run(rext3(0)),
            Self::Sweep => sweep::run(rext3(0)),
        }
    }
}

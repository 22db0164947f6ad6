//! Counts the files that each checker saves from the same damage.
//!
//! One seeded tree goes onto rext3 by `mkfs-rext3 -d`, and onto ext3 and ext4 by `mke2fs -d`.

mod damage;
mod tree;

use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use ffsck::{Access, Caching, Device, Mode};
use mkfs_rext3::{Inodes, Layout, Options, Tree};

use self::damage::{BLOCK, Damage, Target};
use self::tree::Paths;
use crate::disk::Disk;
use crate::image::{Image, Snapshot};
use crate::listing::{Item, Listing, Volume};
use crate::programs;

/// A table to measure: its volumes, and the damage in its rows.
pub struct Experiment {
    title: &'static str,
    mebibytes: u64,
    blocks_per_group: u32,
    inodes: u64,
    /// How many times their usual size the files are.
    scale: usize,
    rows: &'static [Damage],
}

pub const AIMED: Experiment = Experiment {
    title: "Aimed damage",
    mebibytes: 96,
    blocks_per_group: 8192,
    inodes: 6144,
    scale: 1,
    rows: damage::AIMED,
};

/// `mke2fs -d` fills a volume from its start, where a driver would spread the files out. So these
/// volumes are mostly full, of both data and inodes, and a run hits something wherever it falls.
pub const RUNS: Experiment = Experiment {
    title: "A run of damage",
    mebibytes: 512,
    blocks_per_group: 32768,
    inodes: 2304,
    scale: 18,
    rows: damage::RUNS,
};

/// The mean numbers of files whose contents are whole after a repair.
#[derive(Clone, Copy, Debug, Default)]
pub struct Saved {
    /// Under their own paths.
    pub by_path: f64,
    /// Under any path.
    pub by_contents: f64,
}

pub struct Row {
    pub damage: &'static str,
    pub ffsck_on_rext3: Saved,
    pub ffsck_on_ext3: Saved,
    pub e2fsck_on_ext3: Saved,
    pub e2fsck_on_ext4: Saved,
}

pub struct Table {
    experiment: &'static Experiment,
    files: usize,
    trials: u64,
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy)]
enum Checker {
    Ffsck,
    E2fsck,
}

impl Experiment {
    /// Does each row's damage `trials` times, with different seeds.
    pub fn measure(&'static self, trials: u64) -> Result<Table> {
        let root = tempfile::tempdir()?;
        let paths = tree::grow(root.path(), self.scale)?;
        let column = |image: &Image, checker| self.column(image, checker, &paths, trials);
        let ffsck_on_rext3 = column(&self.rext3(root.path())?, Checker::Ffsck)?;
        let ext3 = self.mke2fs("ext3", root.path())?;
        let ffsck_on_ext3 = column(&ext3, Checker::Ffsck)?;
        let e2fsck_on_ext3 = column(&ext3, Checker::E2fsck)?;
        drop(ext3);
        let e2fsck_on_ext4 = column(&self.mke2fs("ext4", root.path())?, Checker::E2fsck)?;
        let rows = self.rows.iter().enumerate().map(|(row, (damage, _))| Row {
            damage,
            ffsck_on_rext3: ffsck_on_rext3[row],
            ffsck_on_ext3: ffsck_on_ext3[row],
            e2fsck_on_ext3: e2fsck_on_ext3[row],
            e2fsck_on_ext4: e2fsck_on_ext4[row],
        });
        Ok(Table {
            experiment: self,
            files: paths.files.len(),
            trials,
            rows: rows.collect(),
        })
    }

    fn rext3(&self, root: &Path) -> Result<Image> {
        let options = Options {
            inodes: Inodes::AtLeast(self.inodes),
            blocks_per_group: Some(self.blocks_per_group),
            ..Options::default()
        };
        let layout = Layout::new(self.mebibytes << 20, &options)?;
        let image = Image::new(self.mebibytes << 20)?;
        let device = Device::open(image.path(), Access::ReadWrite, Caching::Buffered)?;
        mkfs_rext3::format(&device, &layout, Some(&Tree::survey(root, &layout, None)?))?;
        Ok(image)
    }

    fn mke2fs(&self, format: &str, root: &Path) -> Result<Image> {
        let (per_group, inodes) = (self.blocks_per_group, self.inodes);
        let options = format!("-q -F -t {format} -b {BLOCK} -I 256 -g {per_group} -N {inodes} -d");
        let mut options: Vec<_> = options.split(' ').collect();
        options.push(
            root.to_str()
                .context("the temporary folder has an odd name")?,
        );
        let image = Image::new(self.mebibytes << 20)?;
        let finished = programs::run("mke2fs", &options, image.path());
        ensure!(finished.status == 0, "mke2fs: {}", finished.output);
        Ok(image)
    }

    fn column(
        &self,
        image: &Image,
        checker: Checker,
        paths: &Paths,
        trials: u64,
    ) -> Result<Vec<Saved>> {
        let sound = image.snapshot()?;
        let before = Listing::of(&sound.disk);
        let files = paths.files.len();
        ensure!(before.files().count() == files, "a volume lacks some files");
        let mut column = Vec::new();
        for (_, damage) in self.rows {
            let mut saved = Saved::default();
            for seed in 0..trials {
                let disk = sound.disk.clone();
                damage(&mut Target {
                    disk: &disk,
                    sound: Volume::open(&sound.disk).context("no volume was made")?,
                    paths,
                    random: Rng::with_seed(seed),
                });
                let after = Listing::of(&self.repair(checker, disk, image, &sound)?);
                let is_file = |item: &&Item| matches!(item, Item::File(_));
                let mean = |lost: usize| (files - lost) as f64 / trials as f64;
                saved.by_path += mean(before.lost_by_path(&after).filter(is_file).count());
                saved.by_contents += mean(before.lost_by_contents(&after).count());
            }
            column.push(saved);
        }
        Ok(column)
    }

    /// One run with `-fy`. A checker that gives up gets another, and is told where a backup is.
    fn repair(
        &self,
        checker: Checker,
        disk: Disk,
        image: &Image,
        sound: &Snapshot,
    ) -> Result<Disk> {
        let backup = self.blocks_per_group;
        match checker {
            Checker::Ffsck => {
                if crate::repair(&disk).is_err() {
                    let mut options = ffsck::Options::forced(Mode::Yes);
                    (options.superblock, options.block_size) =
                        (Some(backup.into()), Some(BLOCK as u32));
                    // If it gives up again, it is scored on what it leaves.
                    let _ = ffsck::run(&disk, &options, &mut ());
                }
                Ok(disk)
            }
            Checker::E2fsck => {
                image.apply(&disk)?;
                if programs::run("e2fsck", &["-fy"], image.path()).status & 8 != 0 {
                    let options = ["-fy", "-b", &backup.to_string(), "-B", &BLOCK.to_string()];
                    programs::run("e2fsck", &options, image.path());
                }
                Ok(image.restore(sound)?)
            }
        }
    }
}

/// As Markdown.
impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Experiment {
            title, mebibytes, ..
        } = self.experiment;
        writeln!(
            f,
            "Files saved of {} on {mebibytes} MiB, as the mean of {} trials: \
             under their own paths / under any path\n",
            self.files, self.trials
        )?;
        writeln!(
            f,
            "| {title} | ffsck on rext3 | ffsck on ext3 | e2fsck on ext3 | e2fsck on ext4 |"
        )?;
        writeln!(f, "|---|--:|--:|--:|--:|")?;
        for row in &self.rows {
            write!(f, "| {} |", row.damage)?;
            for saved in [
                row.ffsck_on_rext3,
                row.ffsck_on_ext3,
                row.e2fsck_on_ext3,
                row.e2fsck_on_ext4,
            ] {
                write!(f, " {:.1} / {:.1} |", saved.by_path, saved.by_contents)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

//! The sound volumes that the campaign damages, and the devices that they lie on.
//!
//! e2fsprogs is given a fixed time, UUID and hash seed, so its volumes are the same in every run
//! and e2fsck's verdicts on them can be kept. Groups have their default sizes, because e2fsck looks
//! for backups only there. The images are sparse, so their size costs nothing.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mkfs_rext3::{Inodes, Layout, Options};
use rext3_device::BlockIo;
use tempfile::{NamedTempFile, TempDir};

use super::tree::Tree;
use crate::image::{Image, Snapshot};
use crate::listing::{Contents, Listing, Volume, number};
use crate::programs::command;

/// When e2fsprogs believes that it runs: in November 2023.
const TIME: &str = "1700000000";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ext3,
    Ext4,
    Rext3,
}

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext3 => "ext3",
            Self::Ext4 => "ext4",
            Self::Rext3 => "rext3",
        }
    }
}

/// A volume to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub format: Format,
    block_size: u64,
    mebibytes: u64,
    /// `None` for the default, which is eight times the block size.
    blocks_per_group: Option<u32>,
}

impl Shape {
    const fn new(format: Format, block_size: u64, mebibytes: u64) -> Self {
        Self {
            format,
            block_size,
            mebibytes,
            blocks_per_group: None,
        }
    }

    /// A volume of one group, or else of four, of which two have backups.
    fn of(format: Format, block_size: u64, is_one_group: bool) -> Self {
        let mebibytes = match (block_size, is_one_group) {
            (1024, true) => 8,
            (1024, false) => 28,
            (_, true) => 32,
            (_, false) => 400,
        };
        Self::new(format, block_size, mebibytes)
    }

    /// A volume of eight groups, which is larger than any other with such blocks.
    fn larger(format: Format, block_size: u64) -> Self {
        Self::new(format, block_size, (8 * 8 * block_size * block_size) >> 20)
    }

    /// A volume that is smaller than any with 4 KiB blocks, and has its backups inside that one.
    fn smaller(format: Format) -> Self {
        match format {
            Format::Rext3 => Self {
                blocks_per_group: Some(2048),
                ..Self::new(format, 4096, 28)
            },
            _ => Self::new(format, 1024, 28),
        }
    }

    fn blocks(self) -> u64 {
        (self.mebibytes << 20) / self.block_size
    }

    fn groups(self) -> u64 {
        let per_group = self.blocks_per_group.map_or(8 * self.block_size, u64::from);
        self.blocks().div_ceil(per_group)
    }
}

/// What the device held before the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    Nothing,
    /// Another volume, with other files.
    Other(Shape),
    /// This volume, with eight groups, until resize2fs shrank it.
    Shrunk,
}

/// How to make a base.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipe {
    pub shape: Shape,
    pub past: Past,
}

impl Recipe {
    /// Every base, in families. The members of a family differ only in their block size and in what
    /// their device held before, so they can share out the cases for which that matters little.
    pub fn families() -> Vec<Vec<Self>> {
        use Format::{Ext3, Ext4, Rext3};
        let recipe = |shape, past| Self { shape, past };
        let mut families = Vec::new();
        for is_one_group in [true, false] {
            let [small, large] = [1024, 4096].map(|size| Shape::of(Ext3, size, is_one_group));
            let ours = Shape::of(Rext3, 4096, is_one_group);
            families.push(vec![
                recipe(small, Past::Nothing),
                recipe(large, Past::Nothing),
            ]);
            let mut reused = vec![
                recipe(small, Past::Shrunk),
                recipe(large, Past::Shrunk),
                recipe(small, Past::Other(Shape::larger(Ext3, 1024))),
            ];
            let mut rext3 = vec![recipe(ours, Past::Nothing)];
            for old in [Ext3, Ext4, Rext3] {
                let pasts = [Shape::larger(old, 4096), Shape::smaller(old)].map(Past::Other);
                reused.extend(pasts.map(|past| recipe(large, past)));
                rext3.extend(pasts.map(|past| recipe(ours, past)));
            }
            let [small, large] = [1024, 4096].map(|size| Shape::of(Ext4, size, is_one_group));
            let ext4 = vec![
                recipe(small, Past::Nothing),
                recipe(large, Past::Nothing),
                recipe(small, Past::Shrunk),
                recipe(large, Past::Other(Shape::larger(Ext4, 4096))),
                recipe(large, Past::Other(Shape::smaller(Ext3))),
            ];
            families.extend([reused, rext3, ext4]);
        }
        families
    }

    pub fn name(&self) -> String {
        let (format, kibibytes) = (self.shape.format.name(), self.shape.block_size >> 10);
        let groups = if self.shape.groups() == 1 {
            "one"
        } else {
            "many"
        };
        let past = match self.past {
            Past::Nothing => "clean".into(),
            Past::Shrunk => "shrunk".into(),
            Past::Other(old) if old.mebibytes > self.shape.mebibytes => {
                format!("over-larger-{}", old.format.name())
            }
            Past::Other(old) => format!("over-smaller-{}", old.format.name()),
        };
        format!("{format}-{kibibytes}k-{groups}-{past}")
    }
}

/// A sound volume on its device.
pub struct Base {
    pub recipe: Recipe,
    pub snapshot: Snapshot,
    /// What the volume holds.
    pub files: Listing,
    /// The contents of the files that the device held once, and that must not come back.
    pub dead: HashSet<Contents>,
}

impl Base {
    pub fn build(recipe: Recipe, cache: &Path) -> Result<Self> {
        let Recipe { shape, past } = recipe;
        let workshop = Workshop::new(shape)?;
        let (live, mut dead) = (Tree::live(shape.block_size), Listing::default());
        match past {
            Past::Nothing => workshop.make(shape, &live, Identity::Live)?,
            Past::Other(old) => {
                let remains = remains(old, cache)?;
                remains.write_to(workshop.image.file())?;
                dead = Listing::of(&remains.disk);
                workshop.make(shape, &live, Identity::Live)?;
            }
            Past::Shrunk => dead = workshop.make_by_shrinking(shape, &live)?,
        }
        if shape.format != Format::Rext3 {
            workshop.index_and_add_bad_blocks(shape)?;
        }
        let snapshot = workshop.image.snapshot()?;
        let files = Listing::of(&snapshot.disk);
        let dead: HashSet<_> = dead
            .lost_by_contents(&files)
            .filter_map(|it| dead.get(it))
            .collect();
        ensure!(dead.is_empty() == (past == Past::Nothing), "no dead files");

        let volume = Volume::open(&snapshot.disk).context("no volume was made")?;
        let inode = volume
            .look_up("/indexed")
            .and_then(|it| volume.inode_offset(it));
        let i_flags = snapshot
            .disk
            .peek(inode.context("no tree was made")? + 0x20, 4);
        ensure!(number(&i_flags, 0, 4) & 0x1000 != 0, "no index was made");
        ensure!(volume.groups() == shape.groups(), "the size is wrong");
        Ok(Self {
            recipe,
            snapshot,
            files,
            dead,
        })
    }
}

/// An older volume, with more files than the live one. mkfs-rext3 seeds each volume at random, so
/// its remains are kept in the `cache`, to make the bases that lie over them the same in every run.
fn remains(shape: Shape, cache: &Path) -> Result<Snapshot> {
    let kept = cache.join(format!("remains-{}M.img", shape.mebibytes));
    if shape.format == Format::Rext3 && kept.exists() {
        return Ok(Snapshot::of(&File::open(kept)?)?);
    }
    let workshop = Workshop::new(shape)?;
    workshop.make(shape, &Tree::dead(shape.block_size, 12, 0), Identity::Dead)?;
    let snapshot = workshop.image.snapshot()?;
    if shape.format == Format::Rext3 {
        let file = NamedTempFile::new_in(cache)?;
        snapshot.write_to(file.as_file())?;
        file.persist(kept)?;
    }
    Ok(snapshot)
}

#[derive(Clone, Copy)]
enum Identity {
    Live,
    Dead,
}

/// A device on which volumes are being made.
struct Workshop {
    image: Image,
    folder: TempDir,
}

impl Workshop {
    fn new(shape: Shape) -> Result<Self> {
        Ok(Self {
            image: Image::new(shape.mebibytes << 20)?,
            folder: tempfile::tempdir()?,
        })
    }

    /// Runs a command line of e2fsprogs, in which `IMAGE` stands for the device.
    fn run(&self, line: &str) -> Result<()> {
        let mut words = line.split(' ').map(|word| match word {
            "IMAGE" => self.image.path().as_os_str(),
            word => word.as_ref(),
        });
        let output = command(words.next().unwrap_or_default())
            .args(words)
            .envs([("E2FSPROGS_FAKE_TIME", TIME), ("E2FSCK_TIME", TIME)])
            .current_dir(&self.folder)
            .output()
            .with_context(|| format!("cannot run {line}"))?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let has_worked = match line.split(' ').next() {
            Some("e2fsck") => matches!(output.status.code(), Some(0 | 1)),
            // It exits with 0 whatever fails, and always prints its version.
            Some("debugfs") => errors.lines().count() == 1,
            _ => output.status.success(),
        };
        ensure!(has_worked, "{line}: {errors}");
        Ok(())
    }

    fn debugfs(&self, script: &str) -> Result<()> {
        fs::write(self.folder.path().join("script"), script)?;
        self.run("debugfs -w -f script IMAGE")
    }

    fn add(&self, tree: &Tree) -> Result<()> {
        self.debugfs(&tree.debugfs_script(self.folder.path())?)
    }

    /// Makes a volume with so few inodes that `tree` spreads over its groups.
    fn make(&self, shape: Shape, tree: &Tree, identity: Identity) -> Result<()> {
        let inodes = match identity {
            Identity::Live => 64,
            Identity::Dead => 128,
        };
        if shape.format != Format::Rext3 {
            self.mke2fs(shape, inodes, identity)?;
            return self.add(tree);
        }
        let options = Options {
            inodes: Inodes::AtLeast(inodes),
            blocks_per_group: shape.blocks_per_group,
            groups_per_zone: 2,
            ..Options::default()
        };
        // It is made elsewhere and copied, since mkfs-rext3 would erase the old volume's backups.
        let image = Image::new(shape.mebibytes << 20)?;
        let disk = image.snapshot()?.disk;
        mkfs_rext3::format(&disk, &Layout::new(disk.size(), &options)?, None)?;
        tree.build(&disk);
        Ok(self.image.apply(&disk)?)
    }

    fn mke2fs(&self, shape: Shape, inodes: u64, identity: Identity) -> Result<()> {
        let uuid = match identity {
            Identity::Live => "11111111-2222-4333-8444-555555555555",
            Identity::Dead => "dddddddd-eeee-4aaa-8ddd-dddddddddddd",
        };
        let (format, block_size, blocks) = (shape.format.name(), shape.block_size, shape.blocks());
        // The least journal, and room for a few more blocks of descriptors.
        let (journal, growth) = (block_size >> 10, block_size * block_size);
        self.run(&format!(
            "mke2fs -q -F -t {format} -b {block_size} -I 256 -N {inodes} -J size={journal} \
             -U {uuid} -E nodiscard,hash_seed={uuid},resize={growth} IMAGE {blocks}"
        ))
    }

    /// Returns what the volume held before it shrank. Its later groups still look alive: they hold
    /// old copies of live files, and of files that were deleted after the shrink.
    fn make_by_shrinking(&self, shape: Shape, live: &Tree) -> Result<Listing> {
        let before = Shape::larger(shape.format, shape.block_size);
        let per_group = 64 / shape.groups();
        self.image.file().set_len(before.mebibytes << 20)?;
        self.mke2fs(before, per_group * before.groups(), Identity::Live)?;
        let (filler, doomed) = (
            Tree::dead(shape.block_size, 8, 1),
            Tree::dead(shape.block_size, 2, 2),
        );
        [&filler, live, &doomed]
            .into_iter()
            .try_for_each(|tree| self.add(tree))?;
        let held = Listing::of(&self.image.snapshot()?.disk);
        self.debugfs(&filler.debugfs_removal())?;

        let old = self.image.snapshot()?;
        self.run(&format!("resize2fs -f IMAGE {}", shape.blocks()))?;
        // resize2fs truncates an image file, but a device keeps its end.
        self.image.file().set_len(old.disk.size())?;
        for (offset, page) in old.pages.range(shape.mebibytes << 20..) {
            self.image.file().write_all_at(page, *offset)?;
        }
        self.debugfs(&doomed.debugfs_removal())?;
        Ok(held)
    }

    fn index_and_add_bad_blocks(&self, shape: Shape) -> Result<()> {
        let list = format!("{}\n{}\n", shape.blocks() - 40, shape.blocks() - 30);
        fs::write(self.folder.path().join("bad"), list)?;
        self.run("e2fsck -fyD -l bad IMAGE")
    }
}

//! Small ext4 volumes with one tree of files, which between them have most of ext4's features.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::sync::OnceLock;

use crate::disk::Disk;
use crate::listing::{Listing, Volume};
use crate::programs::{command, debugfs, e2fsck_objection_to, mke2fs, run_on};

const UUID: &str = "11111111-2222-4333-8444-555555555555";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// What mke2fs makes unasked.
    Default,
    /// ext4 as it was before `metadata_csum` and `64bit`.
    UninitBg,
    MetaBg,
    /// Inline data, large xattrs, the three quotas and an orphan file.
    Rich,
    Bigalloc,
    /// `sparse_super2`, `large_dir`, a checksum seed, and the features that only permit something.
    Rare,
}

impl Kind {
    pub const ALL: [Self; 6] = [
        Self::Default,
        Self::UninitBg,
        Self::MetaBg,
        Self::Rich,
        Self::Bigalloc,
        Self::Rare,
    ];

    fn arguments(self) -> &'static str {
        match self {
            Self::Default => "-b 1024 -g 4096",
            Self::UninitBg => "-b 2048 -g 2048 -O ^metadata_csum,^64bit,uninit_bg",
            Self::MetaBg => "-b 1024 -g 512 -O meta_bg,^resize_inode",
            Self::Rich => "-b 1024 -g 4096 -O inline_data,ea_inode,quota,project,orphan_file",
            Self::Bigalloc => "-b 1024 -C 4096 -g 1024 -O bigalloc",
            Self::Rare => {
                "-b 4096 -g 1024 -O sparse_super2,large_dir,metadata_csum_seed,casefold,encrypt,verity,stable_inodes,fast_commit,^resize_inode"
            }
        }
    }

    /// With little room to grow, few blocks are reserved for descriptors, and damage hits other things.
    fn extended(self) -> &'static str {
        match self {
            Self::Default | Self::UninitBg | Self::Bigalloc => ",resize=200000",
            Self::Rich => ",resize=200000,quotatype=usrquota:grpquota:prjquota",
            Self::MetaBg | Self::Rare => "",
        }
    }

    pub fn sample(self) -> &'static Sample {
        static ALL: [OnceLock<Sample>; 6] = [const { OnceLock::new() }; 6];
        ALL[self as usize].get_or_init(|| Sample::make(self))
    }
}

pub struct Sample {
    pub disk: Disk,
    pub files: Listing,
    pub block_size: u64,
    /// The blocks of metadata that hold anything, as e2image finds them.
    pub metadata: Vec<u64>,
    unsummed: OnceLock<Disk>,
}

/// The pieces of `/media/film` are apart, so that it needs an extent tree of some depth.
const FILM_PIECES: u64 = 400;

fn plant(root: &Path) -> std::io::Result<()> {
    let text = |name: &str, len: usize| name.bytes().cycle().take(len).collect::<Vec<u8>>();
    for folder in ["docs/old", "media", "wide", "empty"] {
        fs::create_dir_all(root.join(folder))?;
    }
    for (path, len) in [
        ("docs/tiny", 20),
        ("docs/small", 100),
        ("docs/notes", 3000),
        ("docs/report", 80_000),
        ("docs/old/a", 700),
        ("docs/old/b", 5000),
        ("docs/empty", 0),
    ] {
        fs::write(root.join(path), text(path, len))?;
    }
    for index in 0..90 {
        let path = format!("wide/{index:060}");
        fs::write(root.join(&path), text(&index.to_string(), 10 + 7 * index))?;
    }
    for (path, pieces) in [("media/film", FILM_PIECES), ("media/song", 12)] {
        let file = File::create(root.join(path))?;
        for piece in 0..pieces {
            file.write_all_at(&text(&format!("{path} {piece} "), 1000), piece << 14)?;
        }
    }
    fs::hard_link(root.join("docs/notes"), root.join("media/notes"))?;
    symlink("docs/notes", root.join("short"))?;
    symlink("docs/".repeat(16), root.join("middling"))?;
    symlink("docs/".repeat(60), root.join("long"))
}

impl Sample {
    fn make(kind: Kind) -> Self {
        let root = tempfile::tempdir().unwrap();
        plant(root.path()).unwrap();
        let common = format!(
            "-t ext4 -I 256 -N 256 -U {UUID} -E hash_seed={UUID}{} -d {}",
            kind.extended(),
            root.path().display()
        );
        let arguments: Vec<&str> = common
            .split(' ')
            .chain(kind.arguments().split(' '))
            .collect();
        let disk = mke2fs(16, &arguments);

        let value = root.path().join("value");
        fs::write(
            &value,
            "v".repeat(if kind == Kind::Rich { 1024 } else { 400 }),
        )
        .unwrap();
        let script = format!(
            "mknod pipe p\nmknod device c 1 3\nfallocate docs/old/b 20 29\n\
             ea_set docs/notes user.short yes\nea_set -f {} docs/report user.long\nsif docs/old/a uid 1000\n",
            value.display()
        );
        // The first run counts the quotas again, and the second makes the indexes.
        let disk = run_on("e2fsck", &["-fy"], &debugfs(&disk, &script)).1;
        let disk = run_on("e2fsck", &["-fyD"], &disk).1;
        assert_eq!(e2fsck_objection_to(&disk), None, "{kind:?}");

        let (image, raw) = (root.path().join("image"), root.path().join("raw"));
        disk.save(&image);
        assert!(
            command("e2image")
                .arg("-r")
                .args([&image, &raw])
                .output()
                .unwrap()
                .status
                .success()
        );
        let block_size = 1024 << disk.peek(1024 + 0x18, 1)[0];
        let raw = fs::read(raw).unwrap();
        let blocks = (0..).zip(raw.chunks(block_size as usize));
        let metadata = blocks
            .filter(|(_, bytes)| bytes.iter().any(|byte| *byte != 0))
            .map(|(block, _)| block)
            .collect();
        let files = Listing::of(&disk);
        assert_eq!(files.files().count(), 105, "{kind:?}");
        Self {
            disk,
            files,
            block_size,
            metadata,
            unsummed: OnceLock::new(),
        }
    }

    /// The same volume, with `metadata_csum` turned off.
    pub fn without_checksums(&self) -> &Disk {
        self.unsummed.get_or_init(|| {
            let disk = debugfs(
                &self.disk,
                "feature -metadata_csum -metadata_csum_seed uninit_bg\n",
            );
            // The second run counts the quotas for the directories that the first has rewritten.
            let disk = (0..2).fold(disk, |disk, _| run_on("e2fsck", &["-fy"], &disk).1);
            assert_eq!(e2fsck_objection_to(&disk), None);
            disk
        })
    }

    fn volume(&self) -> Volume<'_> {
        Volume::open(&self.disk).unwrap()
    }

    /// Where on the device the inode of `path` lies.
    pub fn inode_offset(&self, path: &str) -> u64 {
        let volume = self.volume();
        volume.inode_offset(volume.look_up(path).unwrap()).unwrap()
    }

    /// Where on the device the contents of `path` start.
    pub fn data_offset(&self, path: &str) -> u64 {
        self.volume().first_block(path).unwrap() * self.block_size
    }

    /// Where the first block below the root of the extent tree of `path` lies.
    pub fn extent_block_offset(&self, path: &str) -> u64 {
        let root = self.disk.peek(self.inode_offset(path) + 0x28, 24);
        assert_ne!(root[6], 0, "the tree of {path} has no blocks");
        crate::listing::number(&root, 16, 6) * self.block_size
    }

    /// A copy that debugfs has changed with these commands.
    pub fn edited(&self, commands: &str) -> Disk {
        debugfs(&self.disk, commands)
    }
}

//! Volumes in memory, and the checkers that judge them.

use std::path::Path;
use std::process::Output;

use mkfs_rext3::{Feature, Inodes, Layout, Options, Percent};
use rext3_device::{BlockIo, MemoryDevice};
use rext3_format::{Flavour, Superblock};
use tempfile::NamedTempFile;

const SIZE: usize = 16 << 20;

pub(crate) struct Disk(pub(crate) MemoryDevice);

/// Runs one of e2fsprogs' tools.
pub(crate) fn run(tool: &str, arguments: &[&str], image: &Path) -> Output {
    rext3_lab::programs::command(tool)
        .args(arguments)
        .arg(image)
        .output()
        .unwrap_or_else(|cause| panic!("cannot run {tool} ({cause}); install e2fsprogs"))
}

impl Disk {
    /// A rext3 volume of eight zones, with regions of `region` percent.
    pub(crate) fn rext3(region: u8) -> Self {
        Self::rext3_having(region, &[])
    }

    /// The same, with optional `features`.
    pub(crate) fn rext3_having(region: u8, features: &[Feature]) -> Self {
        let options = Options {
            features: features.to_vec(),
            blocks_per_group: Some(256),
            groups_per_zone: 2,
            inodes: Inodes::AtLeast(1024),
            region: Percent::whole(region),
            ..Options::default()
        };
        Self::rext3_with(SIZE, &options)
    }

    /// The disk starts out full of rubbish, so that nothing can count on zeros.
    pub(crate) fn rext3_with(size: usize, options: &Options) -> Self {
        let device = MemoryDevice::new(vec![0xa5; size]);
        mkfs_rext3::format(&device, &Layout::new(size as u64, options).unwrap(), None).unwrap();
        Self(device)
    }

    /// An ext3 volume of eight groups.
    pub(crate) fn ext3(block_size: usize) -> Self {
        Self::ext3_having(block_size, "has_journal")
    }

    /// The same, with more `features`.
    pub(crate) fn ext3_having(block_size: usize, features: &str) -> Self {
        let (size, group) = (block_size.to_string(), (SIZE / block_size / 8).to_string());
        Self::mke2fs(&[
            "-t",
            "ext3",
            "-O",
            features,
            "-b",
            &size,
            "-g",
            &group,
            "-N",
            "1024",
            "-E",
            "resize=32M",
        ])
    }

    pub(crate) fn mke2fs(arguments: &[&str]) -> Self {
        let image = NamedTempFile::new().unwrap();
        image.as_file().set_len(SIZE as u64).unwrap();
        let output = run("mke2fs", &[&["-q", "-F"], arguments].concat(), image.path());
        assert!(output.status.success(), "{output:?}");
        Self::load(image.path())
    }

    /// One volume of each flavour and block size.
    pub(crate) fn of_each_kind() -> impl Iterator<Item = Self> {
        std::iter::once(Self::rext3(4)).chain([1024, 2048, 4096].into_iter().map(Self::ext3))
    }

    /// One volume of each flavour with every optional feature. The plain one has the smallest nodes.
    pub(crate) fn with_features() -> [Self; 2] {
        [
            Self::rext3_having(4, &Feature::ALL),
            Self::ext3_having(1024, "extent,inline_data,dir_nlink"),
        ]
    }

    pub(crate) fn load(image: &Path) -> Self {
        Self(MemoryDevice::new(std::fs::read(image).unwrap()))
    }

    pub(crate) fn copy(&self) -> Self {
        Self(MemoryDevice::new(self.bytes()))
    }

    pub(crate) fn save(&self) -> NamedTempFile {
        let image = NamedTempFile::new().unwrap();
        std::fs::write(image.path(), self.bytes()).unwrap();
        image
    }

    fn bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.0.size() as usize];
        self.0.read_at(0, &mut bytes).unwrap();
        bytes
    }

    /// Asks ffsck, whose rules do not use the crate, and on a plain volume e2fsck as well.
    pub(crate) fn assert_clean(&self) {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        self.0
            .read_at(Superblock::OFFSET as u64, &mut superblock.0)
            .unwrap();
        if superblock.flavour() == Flavour::Plain {
            let output = run(
                "e2fsck",
                &["-fn", "-E", "no_optimize_extents"],
                self.save().path(),
            );
            let report = String::from_utf8_lossy(&output.stdout);
            // Some faults draw a question from e2fsck, but no exit code.
            assert!(
                output.status.success() && !report.contains("? no"),
                "{report}"
            );
        }
        rext3_lab::assert_clean(&self.0);
    }
}

//! A volume on one of the guest's disks: formatting, mounting and checking it.

use std::ffi::CString;
use std::fmt;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{StatFs, major, minor};
use rustix::mount::{MountFlags, UnmountFlags};
use vm_memory::{Bytes, MmapRegion, VolatileMemory};

use super::files::{map, open, read_direct};
use super::programs::{attempt, run};
use super::{KIB, MIB, guest};

/// The optional features, as both mkfs programs spell them.
pub(crate) const FEATURES: &str = "extent,inline_data,dir_nlink";

/// Which mkfs makes a volume. The rext3 driver mounts them all.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Format {
    /// Format 1, with no optional feature.
    Rext3,
    /// With [`FEATURES`].
    Rext3Extent,
    /// The same, with blocks of 1 KiB.
    Ext3Extent,
    #[value(name = "ext3-1k")]
    Ext3With1K,
    #[value(name = "ext3-2k")]
    Ext3With2K,
    #[value(name = "ext3-4k")]
    Ext3With4K,
}

impl Format {
    pub(crate) fn is_rext3(self) -> bool {
        matches!(self, Self::Rext3 | Self::Rext3Extent)
    }

    pub(crate) fn has_extents(self) -> bool {
        matches!(self, Self::Rext3Extent | Self::Ext3Extent)
    }

    pub(crate) fn block_size(self) -> u64 {
        match self {
            Self::Ext3With1K | Self::Ext3Extent => KIB,
            Self::Ext3With2K => 2 * KIB,
            Self::Ext3With4K | Self::Rext3 | Self::Rext3Extent => 4 * KIB,
        }
    }

    /// How many pointers an indirect block holds. On rext3, the tag takes the room of eight.
    pub(crate) fn pointers_per_block(self) -> u64 {
        if self.is_rext3() {
            1016
        } else {
            self.block_size() / 4
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(
            clap::ValueEnum::to_possible_value(self)
                .ok_or(fmt::Error)?
                .get_name(),
        )
    }
}

pub(crate) struct Volume {
    pub(crate) format: Format,
    pub(crate) device: String,
    /// The mount point.
    pub(crate) root: PathBuf,
    mounted: bool,
}

impl Volume {
    /// Whatever is on `$DISK<disk>` now, not yet mounted.
    pub(crate) fn on_disk(disk: usize, format: Format) -> Self {
        let root = PathBuf::from(format!("/mnt/disk{disk}"));
        fs::create_dir_all(&root).unwrap();
        Self {
            format,
            device: guest::disk(disk),
            root,
            mounted: false,
        }
    }

    /// The same volume, reached through `device`, and not mounted.
    pub(crate) fn on_device(&self, device: &str) -> Self {
        Self {
            format: self.format,
            device: device.into(),
            root: self.root.clone(),
            mounted: false,
        }
    }

    /// Makes a new volume of `size` bytes with further mkfs `options`, and mounts it.
    pub(crate) fn reformat(&mut self, size: u64, options: &[&str]) {
        if self.mounted {
            self.unmount();
        }
        let block_size = self.format.block_size().to_string();
        let mkfs: &[&str] = match self.format {
            Format::Rext3 => &["mkfs.rext3", "-O", "none"],
            Format::Rext3Extent => &["mkfs.rext3", "-O", FEATURES],
            Format::Ext3Extent => &[
                "mke2fs",
                "-t",
                "ext3",
                "-I",
                "256",
                "-b",
                &block_size,
                "-O",
                FEATURES,
            ],
            _ => &["mke2fs", "-t", "ext3", "-I", "256", "-b", &block_size],
        };
        let size = format!("{}M", size / MIB);
        run(&[mkfs, &["-q", "-F"], options, &[&self.device, &size]].concat());
        self.mount();
    }

    pub(crate) fn try_mount(&mut self, kind: &str, flags: MountFlags) -> rustix::io::Result<()> {
        rustix::mount::mount(&self.device, &self.root, kind, flags, None)?;
        self.mounted = true;
        Ok(())
    }

    pub(crate) fn mount_with(&mut self, options: &str) -> rustix::io::Result<()> {
        self.mount_as("rext3", options)
    }

    /// Mounts it with the driver `kind`.
    pub(crate) fn mount_as(&mut self, kind: &str, options: &str) -> rustix::io::Result<()> {
        let options = CString::new(options).unwrap();
        rustix::mount::mount(
            &self.device,
            &self.root,
            kind,
            MountFlags::empty(),
            &*options,
        )?;
        self.mounted = true;
        Ok(())
    }

    /// Stops the mounted volume as a power cut would.
    pub(crate) fn shut_down(&self) {
        run(&["xfs_io", "-x", "-c", "shutdown", self.root_name()]);
    }

    /// Commits the journal, writes no file data, and mounts what a power cut would then leave.
    pub(crate) fn crash_after_a_commit(&mut self) {
        run(&["xfs_io", "-x", "-c", "shutdown -f", self.root_name()]);
        self.unmount();
        self.mount();
    }

    /// Whether the superblock on the disk says that the journal is in use.
    pub(crate) fn needs_recovery(&self) -> bool {
        read_direct(Path::new(&self.device), 1024, 1024)[0x60] & 0x4 != 0
    }

    #[track_caller]
    pub(crate) fn mount(&mut self) {
        self.try_mount("rext3", MountFlags::empty()).expect("mount");
    }

    #[track_caller]
    pub(crate) fn unmount(&mut self) {
        rustix::mount::unmount(&self.root, UnmountFlags::empty()).expect("unmount");
        self.mounted = false;
    }

    /// Unmounts, checks and mounts again, so that what is read next comes from the disk.
    #[track_caller]
    pub(crate) fn cycle(&mut self) {
        self.check();
        self.mount();
    }

    /// Unmounts, and asserts that ffsck finds nothing wrong. On plain ext3, e2fsck judges first.
    #[track_caller]
    pub(crate) fn check(&mut self) {
        if self.mounted {
            self.unmount();
        }
        if !self.format.is_rext3() {
            // An extent tree with more nodes than it needs is no fault, and ext4 leaves them too.
            let e2fsck = attempt(&["e2fsck", "-fnE", "no_optimize_extents", &self.device]);
            // It returns 0 in spite of some faults that it offers to fix.
            assert!(
                e2fsck.status == 0 && !e2fsck.stdout.contains("? no"),
                "{}",
                e2fsck.transcript
            );
        }
        run(&["ffsck", "-fn", &self.device]);
    }

    /// The size of its device, in bytes.
    pub(crate) fn device_size(&self) -> u64 {
        File::open(&self.device)
            .unwrap()
            .seek(SeekFrom::End(0))
            .unwrap()
    }

    /// How many requests to read its device has had.
    pub(crate) fn reads(&self) -> u64 {
        self.device_count(0)
    }

    /// How many requests to write its device has had.
    pub(crate) fn writes(&self) -> u64 {
        self.device_count(4)
    }

    /// How many bytes its device has been sent.
    pub(crate) fn bytes_written(&self) -> u64 {
        self.device_count(6) * 512
    }

    /// The number at `index` in its device's statistics.
    fn device_count(&self, index: usize) -> u64 {
        let device = fs::metadata(&self.device).unwrap().rdev();
        let path = format!("/sys/dev/block/{}:{}/stat", major(device), minor(device));
        let counts = fs::read_to_string(path).unwrap();
        let count = counts.split_whitespace().nth(index);
        count.unwrap().parse().unwrap()
    }

    pub(crate) fn root_name(&self) -> &str {
        self.root.to_str().unwrap()
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    pub(crate) fn sync(&self) {
        rustix::fs::syncfs(File::open(&self.root).unwrap()).unwrap();
    }

    /// statfs(2), once everything that has been freed counts as free.
    pub(crate) fn statfs(&self) -> StatFs {
        self.sync();
        rustix::fs::statfs(&self.root).unwrap()
    }

    /// How many blocks and how many inodes are free.
    pub(crate) fn free(&self) -> (u64, u64) {
        let statfs = self.statfs();
        (statfs.f_bfree, statfs.f_ffree)
    }

    /// Maps the first `len` bytes of the device. While that lasts, the kernel's usual way of
    /// emptying the device's cache passes them over.
    pub(crate) fn keep_in_cache(&self, len: u64) -> MmapRegion {
        let mapping = map(&open(&self.device), len);
        for offset in (0..len as usize).step_by(4096) {
            mapping.as_volatile_slice().read_obj::<u8>(offset).unwrap();
        }
        mapping
    }

    /// A hash of the first `len` bytes of the disk.
    pub(crate) fn fingerprint(&self, len: u64) -> u64 {
        let mut device = File::open(&self.device).unwrap();
        let mut hasher = DefaultHasher::new();
        let mut chunk = vec![0; MIB as usize];
        for _ in 0..len / MIB {
            device.read_exact(&mut chunk).unwrap();
            hasher.write(&chunk);
        }
        hasher.finish()
    }
}

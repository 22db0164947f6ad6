//! Seeded random operations, checked against a model: a vector for a file's contents, and tmpfs
//! for the namespace.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use vm_memory::{Bytes, VolatileMemory};

use crate::support::files::{errno, map, open, punch, read_direct, write_direct};
use crate::support::pattern::{self, assert_same};
use crate::support::tree::Tree;
use crate::support::volume::Volume;
use crate::support::{KIB, guest};

cases![file_contents_follow_the_model, the_namespace_follows_tmpfs];

const MOUNTS: usize = 4;

#[derive(Clone, Copy, Debug)]
enum FileOperation {
    Write {
        offset: u64,
        len: u64,
    },
    MappedWrite {
        offset: u64,
        len: u64,
    },
    Read {
        offset: u64,
        len: u64,
    },
    MappedRead {
        offset: u64,
        len: u64,
    },
    Truncate {
        size: u64,
    },
    Punch {
        offset: u64,
        len: u64,
    },
    Fallocate {
        mode: FallocateFlags,
        offset: u64,
        len: u64,
    },
    DirectWrite {
        offset: u64,
        len: u64,
    },
    DirectRead {
        offset: u64,
        len: u64,
    },
    Sync,
    /// Sync, then drop the file's pages from the cache.
    Evict,
}

/// A file on the volume, and what it should hold.
pub(super) struct ModelledFile {
    path: PathBuf,
    expected: Vec<u8>,
    /// The offsets that operations gather around.
    hot_spots: Vec<u64>,
    operations: u64,
    /// Whether it is also given blocks with `fallocate`.
    preallocates: bool,
    /// Whether it stays about as small as an inode.
    is_tiny: bool,
}

impl ModelledFile {
    pub(super) fn new(path: PathBuf, hot_spots: &[u64]) -> Self {
        Self {
            path,
            expected: Vec::new(),
            hot_spots: hot_spots.to_vec(),
            operations: 0,
            preallocates: false,
            is_tiny: false,
        }
    }

    pub(super) fn tiny(path: PathBuf) -> Self {
        Self {
            is_tiny: true,
            ..Self::new(path, &[])
        }
    }

    pub(super) fn preallocating(self, preallocates: bool) -> Self {
        Self {
            preallocates,
            ..self
        }
    }

    pub(super) fn exercise(&mut self, count: usize) {
        let file = open(&self.path);
        for _ in 0..count {
            let operation = self.choose();
            self.operations += 1;
            self.apply(&file, operation);
            assert_eq!(
                file.metadata().unwrap().len(),
                self.size(),
                "{}",
                self.describe(operation)
            );
        }
    }

    pub(super) fn verify(&self) {
        assert_same(
            &fs::read(&self.path).unwrap(),
            &self.expected,
            self.path.display(),
        );
    }

    fn size(&self) -> u64 {
        self.expected.len() as u64
    }

    fn describe(&self, operation: FileOperation) -> String {
        format!(
            "operation {} on {}, {operation:?}",
            self.operations,
            self.path.display()
        )
    }

    fn choose(&self) -> FileOperation {
        let spot = fastrand::choice(
            self.hot_spots
                .iter()
                .copied()
                .chain([self.size()])
                .collect::<Vec<_>>(),
        )
        .unwrap();
        let mut offset = (spot + fastrand::u64(..128 * KIB)).saturating_sub(96 * KIB);
        let mut len = fastrand::u64(1..=[100, 8 * KIB, 96 * KIB][fastrand::usize(..3)]);
        if fastrand::u8(..4) == 0 {
            (offset, len) = (offset.next_multiple_of(KIB), len.next_multiple_of(KIB));
        }
        if self.is_tiny {
            // Only an empty file goes back to its inode.
            if fastrand::u8(..6) == 0 {
                return FileOperation::Truncate { size: 0 };
            }
            (offset, len) = (fastrand::u64(..100), fastrand::u64(1..50));
        }
        if self.preallocates && fastrand::u8(..8) == 0 {
            let flags = [FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE];
            let mode = flags.into_iter().filter(|_| fastrand::bool()).collect();
            return FileOperation::Fallocate { mode, offset, len };
        }
        let sectors = |bytes: u64| bytes.next_multiple_of(512);
        match fastrand::u8(..25) {
            0..6 => FileOperation::Write { offset, len },
            6..9 => FileOperation::MappedWrite { offset, len },
            9..13 => FileOperation::Read { offset, len },
            13..15 => FileOperation::MappedRead { offset, len },
            15..18 => FileOperation::Truncate { size: offset },
            18 => FileOperation::Sync,
            19 => FileOperation::Evict,
            20..22 => FileOperation::Punch { offset, len },
            22..24 => FileOperation::DirectWrite {
                offset: sectors(offset),
                len: sectors(len),
            },
            _ => FileOperation::DirectRead {
                offset: sectors(offset),
                len: sectors(len),
            },
        }
    }

    fn apply(&mut self, file: &File, operation: FileOperation) {
        let what = self.describe(operation);
        match operation {
            FileOperation::Write { offset, len } => {
                file.write_all_at(self.record_write(offset, len), offset)
                    .expect(&what);
            }
            FileOperation::MappedWrite { offset, len } => {
                if offset + len > self.size() {
                    file.set_len(offset + len).expect(&what);
                }
                let bytes = self.record_write(offset, len);
                map(file, offset + len)
                    .as_volatile_slice()
                    .write_slice(bytes, offset as usize)
                    .expect(&what);
            }
            FileOperation::Read { offset, len } => {
                let mut actual = vec![0xee; len as usize];
                let count = file.read_at(&mut actual, offset).expect(&what);
                assert_same(&actual[..count], self.within(offset, len), &what);
            }
            FileOperation::MappedRead { offset, len } => {
                let expected = self.within(offset, len);
                if !expected.is_empty() {
                    let mut actual = vec![0xee; expected.len()];
                    map(file, self.size())
                        .as_volatile_slice()
                        .read_slice(&mut actual, offset as usize)
                        .expect(&what);
                    assert_same(&actual, expected, &what);
                }
            }
            FileOperation::Truncate { size } => {
                file.set_len(size).expect(&what);
                self.expected.resize(size as usize, 0);
            }
            FileOperation::Punch { offset, len } => {
                punch(file, offset, len);
                self.record_zeros(offset, len);
            }
            FileOperation::Fallocate { mode, offset, len } => {
                fallocate(file, mode, offset, len).expect(&what);
                if mode.contains(FallocateFlags::ZERO_RANGE) {
                    self.record_zeros(offset, len);
                }
                if !mode.contains(FallocateFlags::KEEP_SIZE) {
                    self.expected
                        .resize(self.size().max(offset + len) as usize, 0);
                }
            }
            FileOperation::DirectWrite { offset, len } => {
                write_direct(&self.path.clone(), offset, self.record_write(offset, len))
                    .expect(&what);
            }
            FileOperation::DirectRead { offset, len } => {
                assert_same(
                    &read_direct(&self.path, offset, len),
                    self.within(offset, len),
                    &what,
                );
            }
            FileOperation::Sync => file.sync_data().expect(&what),
            FileOperation::Evict => {
                file.sync_all().expect(&what);
                fadvise(file, 0, None, Advice::DontNeed).expect(&what);
            }
        }
    }

    fn record_zeros(&mut self, offset: u64, len: u64) {
        let from_offset = self.expected.iter_mut().skip(offset as usize);
        from_offset.take(len as usize).for_each(|byte| *byte = 0);
    }

    /// Puts new bytes in the model, and returns them.
    fn record_write(&mut self, offset: u64, len: u64) -> &[u8] {
        self.expected
            .resize(self.size().max(offset + len) as usize, 0);
        let range = &mut self.expected[offset as usize..][..len as usize];
        range.copy_from_slice(&pattern::bytes(fastrand::u64(..), offset, len));
        range
    }

    /// The part of a range that lies before the end of the file.
    fn within(&self, offset: u64, len: u64) -> &[u8] {
        &self.expected[offset.min(self.size()) as usize..(offset + len).min(self.size()) as usize]
    }
}

fn file_contents_follow_the_model(volume: &mut Volume) {
    let (block_size, fan_out) = (
        volume.format.block_size(),
        volume.format.pointers_per_block(),
    );
    let [single, double] = [12, 12 + fan_out].map(|block| block * block_size);
    // The two files take over each other's freed blocks, whose old contents must not show.
    let mut files = [
        ModelledFile::new(volume.path("small"), &[single, 200 * KIB]),
        ModelledFile::new(
            volume.path("large"),
            &[single, double, double, double + fan_out * block_size],
        ),
    ]
    .map(|file| file.preallocating(volume.format.has_extents()));
    for _ in 0..MOUNTS {
        for _ in 0..guest::scaled(5) {
            files[0].exercise(60);
            files[1].exercise(30);
        }
        files.iter().for_each(ModelledFile::verify);
        volume.cycle();
        files.iter().for_each(ModelledFile::verify);
    }
}

#[derive(Debug)]
enum NameOperation {
    Write { key: u64, len: u64 },
    MakeDirectory,
    Symlink { len: usize },
    Link { to: PathBuf },
    Rename { to: PathBuf },
    Unlink,
    RemoveDirectory,
    SetMode(u32),
    SetOwner(u32),
}

/// A path from so few names that operations often collide.
fn random_path() -> PathBuf {
    let name = |index: usize| ["a", "bb", "c", "d"][index].repeat(1 + 80 * index);
    let depth = [1, 2, 2, 2, 3, 3][fastrand::usize(..6)];
    (0..depth).map(|_| name(fastrand::usize(..4))).collect()
}

impl NameOperation {
    fn choose() -> Self {
        match fastrand::u8(..24) {
            0..2 => Self::Write {
                key: fastrand::u64(..),
                len: fastrand::u64(..60 * KIB),
            },
            2..8 => Self::MakeDirectory,
            8 => Self::Symlink {
                len: fastrand::usize(1..120),
            },
            9..11 => Self::Link { to: random_path() },
            11..17 => Self::Rename { to: random_path() },
            17..20 => Self::Unlink,
            20..22 => Self::RemoveDirectory,
            22 => Self::SetMode(fastrand::u32(..0o10000)),
            _ => Self::SetOwner(fastrand::u32(..100_000)),
        }
    }

    fn apply(&self, root: &Path, path: &Path) -> io::Result<()> {
        let path = root.join(path);
        match self {
            Self::Write { key, len } => fs::write(path, pattern::bytes(*key, 0, *len)),
            Self::MakeDirectory => fs::create_dir(path),
            Self::Symlink { len } => symlink("s".repeat(*len), path),
            Self::Link { to } => fs::hard_link(path, root.join(to)),
            Self::Rename { to } => fs::rename(path, root.join(to)),
            Self::Unlink => fs::remove_file(path),
            Self::RemoveDirectory => fs::remove_dir(path),
            Self::SetMode(mode) => fs::set_permissions(path, Permissions::from_mode(*mode)),
            Self::SetOwner(id) => lchown(path, Some(*id), Some(id + 1)),
        }
    }
}

/// Does the same `count` operations under both roots, and returns how many succeeded.
pub(super) fn exercise_namespace(root: &Path, model: &Path, count: usize) -> usize {
    let mut successes = 0;
    for _ in 0..count {
        let (operation, path) = (NameOperation::choose(), random_path());
        let expected = errno(&operation.apply(model, &path));
        assert_eq!(
            errno(&operation.apply(root, &path)),
            expected,
            "{operation:?} on {path:?}"
        );
        successes += usize::from(expected.is_none());
    }
    successes
}

/// A new, empty folder on tmpfs.
pub(super) fn model_folder(name: &str) -> PathBuf {
    let folder = Path::new("/tmp/model").join(name);
    if folder.exists() {
        fs::remove_dir_all(&folder).unwrap();
    }
    fs::create_dir_all(&folder).unwrap();
    folder
}

fn the_namespace_follows_tmpfs(volume: &mut Volume) {
    let model = model_folder("namespace");
    let mut successes = 0;
    for _ in 0..MOUNTS {
        successes += exercise_namespace(&volume.root, &model, 800);
        let before = Tree::read(&volume.root);
        volume.cycle();
        let after = Tree::read(&volume.root);
        after.assert_same_as(&before);
        after
            .without_times()
            .assert_same_as(&Tree::read(&model).without_times());
    }
    assert!(successes > 200, "only {successes} operations did anything");
}

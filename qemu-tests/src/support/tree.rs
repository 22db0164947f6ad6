//! A record of everything that a directory tree holds, to compare with another.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

#[derive(Debug, PartialEq)]
struct Entry {
    /// The type and the permissions.
    mode: u32,
    owner: (u32, u32),
    links: u64,
    /// The first of the names of this inode, which shows which names are hard links to it.
    first_name: PathBuf,
    contents: Contents,
    xattrs: BTreeMap<String, Vec<u8>>,
    modified: Option<(i64, i64)>,
}

#[derive(Debug, PartialEq)]
enum Contents {
    Directory,
    File { len: usize, hash: u64 },
    Symlink(PathBuf),
    Special { device: u64 },
}

/// Every entry below a root, apart from `lost+found`.
pub(crate) struct Tree(BTreeMap<PathBuf, Entry>);

impl Tree {
    pub(crate) fn read(root: impl AsRef<Path>) -> Self {
        let root = root.as_ref();
        let mut entries = BTreeMap::new();
        let mut first_names = HashMap::new();
        let walk = WalkDir::new(root)
            .min_depth(1)
            .sort_by_file_name()
            .into_iter();
        for found in walk.filter_entry(|found| found.file_name() != "lost+found") {
            let found = found.unwrap();
            let (path, stat) = (found.path(), found.metadata().unwrap());
            assert_eq!(
                found.file_type(),
                stat.file_type(),
                "readdir and stat differ on {path:?}"
            );
            let name = path.strip_prefix(root).unwrap().to_owned();
            let entry = Entry {
                mode: stat.mode(),
                owner: (stat.uid(), stat.gid()),
                links: stat.nlink(),
                first_name: first_names
                    .entry(stat.ino())
                    .or_insert_with(|| name.clone())
                    .clone(),
                contents: contents(path, &stat),
                xattrs: super::files::xattrs(path),
                modified: Some((stat.mtime(), stat.mtime_nsec())),
            };
            entries.insert(name, entry);
        }
        Self(entries)
    }

    /// For trees that were made at different moments.
    pub(crate) fn without_times(mut self) -> Self {
        self.0.values_mut().for_each(|entry| entry.modified = None);
        self
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[track_caller]
    pub(crate) fn assert_same_as(&self, expected: &Self) {
        for name in expected.0.keys().chain(self.0.keys()) {
            assert_eq!(
                self.0.get(name),
                expected.0.get(name),
                "{name:?} (found, expected)"
            );
        }
    }
}

fn contents(path: &Path, stat: &fs::Metadata) -> Contents {
    if stat.is_dir() {
        Contents::Directory
    } else if stat.is_symlink() {
        Contents::Symlink(fs::read_link(path).unwrap())
    } else if stat.is_file() {
        let bytes = fs::read(path).unwrap();
        let mut hasher = DefaultHasher::new();
        hasher.write(&bytes);
        Contents::File {
            len: bytes.len(),
            hash: hasher.finish(),
        }
    } else {
        Contents::Special {
            device: stat.rdev(),
        }
    }
}

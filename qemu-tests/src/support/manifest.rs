//! What a tree holds, as the lines of a fixture's manifest. `fixtures/README.md` gives their form.

use std::fs::{self, File, Metadata};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{SeekFrom, major, minor, seek};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use super::files::{read_at, xattrs};

const PIECE: u64 = 4096;

/// A line for each entry below `root` but `lost+found`, in order.
pub(crate) fn of(root: &Path) -> Vec<String> {
    let walk = WalkDir::new(root).min_depth(1).into_iter();
    let walk = walk.filter_entry(|entry| entry.file_name() != "lost+found");
    let mut lines: Vec<_> = walk
        .map(|entry| line(root, entry.unwrap().path()))
        .collect();
    lines.sort();
    lines
}

fn line(root: &Path, path: &Path) -> String {
    let (name, stat) = (path.strip_prefix(root), path.symlink_metadata().unwrap());
    let mut line = format!(
        "/{}\t{:o}\t{}:{}\t{}\t{}.{:09}\t{}",
        name.unwrap().as_os_str().as_bytes().escape_ascii(),
        stat.mode(),
        stat.uid(),
        stat.gid(),
        stat.nlink(),
        stat.mtime(),
        stat.mtime_nsec(),
        contents(path, &stat)
    );
    for (name, value) in xattrs(path) {
        line += &format!("\t{name}={:.16x}", Sha256::digest(value));
    }
    line
}

fn contents(path: &Path, stat: &Metadata) -> String {
    if stat.is_dir() {
        return "-".into();
    }
    if stat.is_symlink() {
        let target = fs::read_link(path).unwrap();
        return target.as_os_str().as_bytes().escape_ascii().to_string();
    }
    if !stat.is_file() {
        return format!("{},{}", major(stat.rdev()), minor(stat.rdev()));
    }
    let (file, mut hash, mut next) = (File::open(path).unwrap(), Sha256::new(), 0);
    while let Ok(offset) = seek(&file, SeekFrom::Data(next)) {
        let piece = read_at(&file, offset, PIECE.min(stat.len() - offset));
        if piece.iter().any(|byte| *byte != 0) {
            hash.update(offset.to_le_bytes());
            hash.update(piece);
        }
        next = offset + PIECE;
    }
    format!("{} {:.16x}", stat.len(), hash.finalize())
}

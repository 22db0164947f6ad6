//! Short forms of the file operations that most tests need. Each panics if it fails.

use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps};
use rustix::io::Errno;
use vm_memory::{FileOffset, MmapRegion};

use super::pattern;

/// Opens a file for reading and writing, creating it if need be.
#[track_caller]
pub(crate) fn open(path: impl AsRef<Path>) -> File {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)
        .unwrap()
}

/// Writes a file of the first `len` bytes of the pattern of `key`.
#[track_caller]
pub(crate) fn write_pattern(path: impl AsRef<Path>, key: u64, len: u64) {
    fs::write(path, pattern::bytes(key, 0, len)).unwrap();
}

/// Asserts that a file is what [`write_pattern`] made.
#[track_caller]
pub(crate) fn assert_pattern(path: impl AsRef<Path>, key: u64, len: u64) {
    let path = path.as_ref();
    pattern::assert_same(
        &fs::read(path).unwrap(),
        &pattern::bytes(key, 0, len),
        path.display(),
    );
}

#[track_caller]
pub(crate) fn read_at(file: &File, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0xee; len as usize];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

/// A shared, writable mapping of the first `len` bytes of a file.
#[track_caller]
pub(crate) fn map(file: &File, len: u64) -> MmapRegion {
    MmapRegion::from_file(FileOffset::new(file.try_clone().unwrap(), 0), len as usize).unwrap()
}

/// lstat(2).
#[track_caller]
pub(crate) fn stat(path: impl AsRef<Path>) -> Metadata {
    fs::symlink_metadata(path).unwrap()
}

/// The names in a directory, sorted, without `.` and `..`.
#[track_caller]
pub(crate) fn list(path: impl AsRef<Path>) -> Vec<OsString> {
    let entries = fs::read_dir(path).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    names
}

#[track_caller]
pub(crate) fn make_node(path: impl AsRef<Path>, kind: FileType, device: u64) {
    rustix::fs::mknodat(CWD, path.as_ref(), kind, Mode::from_raw_mode(0o640), device).unwrap();
}

/// Sets the access and modification times, each as seconds and nanoseconds, following no link.
#[track_caller]
pub(crate) fn set_times(path: impl AsRef<Path>, accessed: (i64, i64), modified: (i64, i64)) {
    let time = |(tv_sec, tv_nsec)| Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time(accessed),
        last_modification: time(modified),
    };
    rustix::fs::utimensat(CWD, path.as_ref(), &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

/// fsync(2) by name, for a file or a directory.
#[track_caller]
pub(crate) fn fsync(path: impl AsRef<Path>) {
    File::open(path).unwrap().sync_all().unwrap();
}

/// The error number of a failed call.
pub(crate) fn errno<T>(result: &io::Result<T>) -> Option<Errno> {
    result
        .as_ref()
        .err()
        .map(|error| Errno::from_io_error(error).expect("an error of the kernel's"))
}

#[track_caller]
pub(crate) fn assert_fails<T: Debug>(result: Result<T, impl Into<io::Error>>, expected: Errno) {
    let result = result.map_err(Into::into);
    assert!(
        errno(&result) == Some(expected),
        "expected \"{expected}\", got {result:?}"
    );
}

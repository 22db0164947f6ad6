//! Short forms of the file operations that most tests need. Each panics if it fails.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags,
};
use rustix::io::Errno;
use vm_memory::{FileOffset, MmapRegion};

use super::{KIB, pattern, programs};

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

#[track_caller]
pub(crate) fn punch(file: &File, offset: u64, len: u64) {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, mode, offset, len).unwrap();
}

/// How many runs FIEMAP gives.
pub(crate) fn runs(path: &Path) -> u64 {
    let report = programs::run(&["filefrag", path.to_str().unwrap()]);
    let count = report.split_whitespace().nth(1).unwrap();
    count.parse().expect(&report)
}

/// Writes the pattern of `key` until the volume is full, and returns how much went in.
pub(crate) fn write_until_full(path: &Path, key: u64) -> u64 {
    let file = open(path);
    let mut len = 0;
    loop {
        match file.write_at(&pattern::bytes(key, len, 256 * KIB), len) {
            Ok(count) => len += count as u64,
            failure => {
                assert_fails(failure, Errno::NOSPC);
                assert_eq!(file.metadata().unwrap().len(), len);
                return len;
            }
        }
    }
}

/// Runs `work` on a file opened with `O_DIRECT`, and a buffer of `len` bytes aligned for it.
fn direct<R>(path: &Path, len: usize, work: impl FnOnce(File, &mut [u8]) -> R) -> R {
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .custom_flags(OFlags::DIRECT.bits() as i32);
    let mut buffer = vec![0xee; len + 4096];
    let start = buffer.as_ptr().align_offset(4096);
    work(options.open(path).unwrap(), &mut buffer[start..][..len])
}

pub(crate) fn write_direct(path: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
    direct(path, bytes.len(), |file, buffer| {
        buffer.copy_from_slice(bytes);
        file.write_all_at(buffer, offset)
    })
}

/// Up to `len` bytes.
pub(crate) fn read_direct(path: &Path, offset: u64, len: u64) -> Vec<u8> {
    direct(path, len as usize, |file, buffer| {
        let count = file.read_at(buffer, offset).unwrap();
        buffer[..count].to_vec()
    })
}

#[track_caller]
pub(crate) fn set_xattr(path: impl AsRef<Path>, name: &str, value: &[u8]) {
    rustix::fs::lsetxattr(path.as_ref(), name, value, XattrFlags::empty()).unwrap();
}

/// All the extended attributes of a file, following no link.
#[track_caller]
pub(crate) fn xattrs(path: impl AsRef<Path>) -> BTreeMap<String, Vec<u8>> {
    let (path, mut names) = (path.as_ref(), [0; 4096]);
    let len = rustix::fs::llistxattr(path, &mut names).unwrap();
    let names = std::str::from_utf8(&names[..len])
        .unwrap()
        .split_terminator('\0');
    let with_value = |name: &str| {
        let mut value = [0; 4096];
        let len = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_owned(), value[..len].to_vec())
    };
    names.map(with_value).collect()
}

/// The value of an ACL that goes with `mode`, and gives [`programs::USER`] the `rights` that the
/// mode's group bits allow.
pub(crate) fn acl(mode: u16, rights: u16) -> Vec<u8> {
    let (owner, mask, other) = (mode >> 6, (mode >> 3) & 7, mode & 7);
    let entries = [
        (0x01, owner),
        (0x02, rights),
        (0x04, 0),
        (0x10, mask),
        (0x20, other),
    ];
    let mut value = 2u32.to_le_bytes().to_vec();
    for (tag, rights) in entries {
        value.extend([tag, rights].map(u16::to_le_bytes).concat());
        value.extend(
            if tag == 0x02 {
                programs::USER
            } else {
                u32::MAX
            }
            .to_le_bytes(),
        );
    }
    value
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

//! What the tests share: a sparse disk that records requests, and ways to run commands.

pub(crate) mod archive;
pub(crate) mod reader;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::process::Output;
use std::sync::Mutex;

use mkfs_rext3::{Error, Layout, Options, Report, Tree};
use rext3_device::{Access, BlockIo, Caching, Device};
pub(crate) use rext3_lab::assert_clean;

pub(crate) const MIB: u64 = 1 << 20;

/// The start of a command line that makes a reproducible volume.
pub(crate) const REPRODUCIBLY: &str =
    r#"SOURCE_DATE_EPOCH=1600000000 "$MKFS" -qF -U 01020304-0506-0708-090a-0b0c0d0e0f10"#;

/// A folder on a file system that is likelier than `/tmp`'s to keep attributes.
pub(crate) fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// An ACL as `setxattr(2)` takes it, from each entry's tag, permissions and id.
pub(crate) fn acl(entries: &[(u32, u32, u32)]) -> Vec<u8> {
    let words = entries
        .iter()
        .flat_map(|(tag, permissions, id)| [permissions << 16 | tag, *id]);
    [2].into_iter()
        .chain(words)
        .flat_map(u32::to_le_bytes)
        .collect()
}

pub(crate) fn set_attribute(path: &Path, name: &str, value: &[u8]) {
    rustix::fs::setxattr(path, name, value, rustix::fs::XattrFlags::empty()).unwrap();
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Write(Range<u64>),
    Flush,
}

/// A disk in memory, of any size.
#[derive(Default)]
pub(crate) struct Sparse {
    size: u64,
    /// What a page holds until it is written.
    filler: u8,
    pages: Mutex<BTreeMap<u64, Vec<u8>>>,
    pub(crate) log: Mutex<Vec<Request>>,
    /// The one request that fails, counted from 0.
    pub(crate) failing: Option<usize>,
}

impl Sparse {
    /// A disk full of rubbish, so that nothing can count on zeros.
    pub(crate) fn dirty(size: u64) -> Self {
        Self {
            size,
            filler: 0xa5,
            ..Self::default()
        }
    }

    pub(crate) fn blank(size: u64) -> Self {
        Self {
            size,
            ..Self::default()
        }
    }

    fn record(&self, request: Request) -> io::Result<()> {
        let mut log = self.log.lock().unwrap();
        log.push(request);
        if self.failing == Some(log.len() - 1) {
            Err(io::Error::from_raw_os_error(5))
        } else {
            Ok(())
        }
    }

    /// Each page that a request touches: its number, its part, and the request's part.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
    ) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
        let end = offset + len as u64;
        assert!(end <= self.size);
        (offset / 4096..end.div_ceil(4096)).map(move |page| {
            let (from, to) = (offset.max(page * 4096), end.min((page + 1) * 4096));
            let since = |start: u64| (from - start) as usize..(to - start) as usize;
            (page, since(page * 4096), since(offset))
        })
    }
}

impl BlockIo for Sparse {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let pages = self.pages.lock().unwrap();
        for (page, in_page, in_request) in self.pieces(offset, buffer.len()) {
            match pages.get(&page) {
                Some(page) => buffer[in_request].copy_from_slice(&page[in_page]),
                None => buffer[in_request].fill(self.filler),
            }
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.record(Request::Write(offset..offset + bytes.len() as u64))?;
        let mut pages = self.pages.lock().unwrap();
        for (page, in_page, in_request) in self.pieces(offset, bytes.len()) {
            pages.entry(page).or_insert_with(|| vec![self.filler; 4096])[in_page]
                .copy_from_slice(&bytes[in_request]);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.record(Request::Flush)
    }
}

/// Formats all of `disk` with a copy of `root`.
pub(crate) fn copy(root: &Path, disk: &dyn BlockIo, options: &Options) -> Result<Report, Error> {
    let layout = Layout::new(disk.size(), options).unwrap();
    mkfs_rext3::format(disk, &layout, Some(&Tree::survey(root, &layout, None)?))
}

/// Runs `program` in `directory`, with no terminal.
pub(crate) fn run(directory: &Path, program: &str, arguments: &[impl AsRef<OsStr>]) -> Output {
    rext3_lab::programs::command(program)
        .current_dir(directory)
        .env_remove("SOURCE_DATE_EPOCH")
        .env("MKFS", env!("CARGO_BIN_EXE_mkfs-rext3"))
        .args(arguments)
        .output()
        .unwrap_or_else(|cause| panic!("cannot run {program}: {cause}"))
}

/// Runs `mkfs-rext3` with the words of `line`. Returns its output, or its complaint if it failed.
pub(crate) fn mkfs(directory: &Path, line: &str) -> Result<String, String> {
    let words: Vec<_> = line.split_whitespace().collect();
    said(run(directory, env!("CARGO_BIN_EXE_mkfs-rext3"), &words))
}

/// The same for a `script`, in which the program is `$MKFS`.
pub(crate) fn shell(directory: &Path, script: &str) -> Result<String, String> {
    said(run(directory, "bash", &["-eo", "pipefail", "-c", script]))
}

pub(crate) fn open(image: &Path) -> Device {
    Device::open(image, Access::ReadOnly, Caching::Buffered).unwrap()
}

fn said(output: Output) -> Result<String, String> {
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(matches!(output.status.code(), Some(0..=2)), "{text}");
    if output.status.success() {
        Ok(text)
    } else {
        Err(text)
    }
}

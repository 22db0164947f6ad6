//! What programs that run in the guest share.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{Advice, fadvise};

use crate::BLOCK;
use crate::trace::MARKS;

/// Whether the kernel was booted by xtask. The environment has no say in it.
pub fn is_guest() -> bool {
    let arguments = fs::read_to_string("/proc/cmdline").unwrap_or_default();
    arguments
        .split_whitespace()
        .any(|argument| argument == "rext3_guest=1")
}

/// Makes the marks that cut QEMU's [trace](crate::trace) into stretches.
pub struct Marker {
    disk: File,
    /// Each mark is at a new place, or the page cache would answer it.
    next: Cell<u64>,
}

impl Marker {
    /// Opens the `disk` that is there for marks.
    pub fn open(disk: &str) -> io::Result<Self> {
        let disk = File::open(disk)?;
        // Reading ahead would make two marks of one.
        fadvise(&disk, 0, None, Advice::Random)?;
        Ok(Self {
            disk,
            next: MARKS.into(),
        })
    }

    /// Starts a stretch, or ends it.
    pub fn mark(&self) -> io::Result<()> {
        let place = self.next.replace(self.next.get() + BLOCK);
        self.disk.read_exact_at(&mut [0], place)
    }
}

//! Reads a volume through ffsck's view of it: with its journal replayed and, if need be, its damage
//! repaired, all in memory. The device is opened for reading alone.

pub(crate) mod blocks;
mod files;
mod walk;

pub(crate) use ffsck::inspect::{File as Node, Flaw as Fault};
pub(crate) use walk::{Order, Step, Walk};

use std::cell::Cell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Display;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use ffsck::inspect::Inspector;
use ffsck::{Check, Loss, Report, Verdict, View};
use rext3_device::{Access, Caching, Device};
use rext3_format::{Geometry, InodeNr};

use crate::Error;
use crate::output::{complain, shown};

/// The volume to read.
#[derive(Debug, clap::Args)]
pub(crate) struct Source {
    /// Go by the backup superblock in this block. Backups are normally found unaided
    #[arg(short = 'b', long, value_name = "BLOCK")]
    superblock: Option<u64>,
    /// The block device or image file. It is only read
    device: PathBuf,
}

impl Source {
    /// Runs `work` on the volume. Under [`Check::Auto`], if that ends in [`Error::Damaged`], it is
    /// run again on the repaired volume, so it must print nothing until it has met all metadata.
    pub(crate) fn read(
        &self,
        check: Check,
        mut work: impl FnMut(&Reader) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let device = crate::device::open(&self.device, Access::ReadOnly, Caching::Buffered)?;
        let mut attempt = |check| {
            let look = |view: &View, report: &Report| {
                let reader = Reader::new(&device, view, report, check)?;
                let result = match work(&reader) {
                    // A reader that stops listening must not hide what went wrong before.
                    Err(Error::Output(cause)) if cause.kind() == io::ErrorKind::BrokenPipe => {
                        reader.completeness()
                    }
                    result => result.and_then(|()| reader.completeness()),
                };
                Ok((result, reader.may_try_again))
            };
            ffsck::view(&device, check, self.superblock, look)
                .map_err(|cause| Error::about(&self.device, cause))?
        };
        match attempt(check) {
            Ok((Err(Error::Damaged { .. }), true)) => attempt(Check::Always)?.0,
            outcome => outcome.and_then(|(result, _)| result),
        }
    }
}

pub(crate) struct Reader<'a> {
    pub(crate) device: &'a Device,
    /// What ffsck did to make the view.
    pub(crate) report: &'a Report,
    pub(crate) volume: Inspector<'a>,
    view: &'a View<'a>,
    /// The worst that each file may have lost.
    losses: HashMap<InodeNr, Loss>,
    /// Whether damage is to be met with a check.
    may_try_again: bool,
    problems: Cell<u64>,
}

impl<'a> Reader<'a> {
    fn new(
        device: &'a Device,
        view: &'a View<'a>,
        report: &'a Report,
        check: Check,
    ) -> Result<Self, Error> {
        let was_checked = report.verdict != Verdict::Skipped;
        if was_checked && !report.findings.is_empty() {
            complain(format_args!(
                "{}: the volume is damaged (findings: {}), and is read as `ffsck -y` would leave it; nothing is written",
                shown(device.path()),
                report.findings.len()
            ));
        }
        let volume = view.inspector().map_err(|cause| {
            Error::about(device.path(), format_args!("{cause}; run ffsck on it"))
        })?;
        let kept = report.losses.iter().filter(|file| file.loss != Loss::Gone);
        let reader = Self {
            device,
            report,
            volume,
            view,
            losses: kept.map(|file| (InodeNr(file.inode), file.loss)).collect(),
            may_try_again: check == Check::Auto && !was_checked,
            problems: Cell::new(0),
        };
        let mut kinds = report.findings.iter().map(|finding| finding.kind);
        if kinds.any(|kind| matches!(kind, "journal-unreplayable" | "journal-incomplete")) {
            reader.note_problem(
                device.path().as_os_str().as_bytes(),
                "the journal is damaged, so the latest files and changes may be missing",
            );
        }
        Ok(reader)
    }

    pub(crate) fn geometry(&self) -> &Geometry {
        self.volume.geometry()
    }

    /// What the repair in memory could not save of a file.
    pub(crate) fn loss(&self, inode: InodeNr) -> Option<Loss> {
        self.losses.get(&inode).copied()
    }

    /// The error for a `fault` in the volume as a whole.
    pub(crate) fn unsound(&self, fault: impl Display) -> Error {
        self.damaged(self.device.path().as_os_str().as_bytes(), fault)
    }

    /// The error for a `fault` at `path`, which need not be damage if the volume is in mid-change.
    pub(crate) fn damaged(&self, path: &[u8], fault: impl Display) -> Error {
        Error::Damaged {
            subject: shown(OsStr::from_bytes(path)),
            fault: fault.to_string(),
            advice: match self.device.usage() {
                Some(_) => "the volume is in use and may be changing, so try again once it is not",
                None => "run ffsck on the volume",
            },
        }
    }

    /// Reports a `fault` at `path` and lets the command go on, unless a check may yet mend it.
    pub(crate) fn pass_over(&self, path: &[u8], fault: Fault) -> Result<(), Error> {
        if self.may_try_again {
            return Err(self.damaged(path, fault));
        }
        self.note_problem(path, fault);
        Ok(())
    }

    /// Reports something that makes the result incomplete, and so the exit status 1.
    pub(crate) fn note_problem(&self, path: &[u8], problem: impl Display) {
        complain(Error::about(OsStr::from_bytes(path), problem));
        self.problems.set(self.problems.get() + 1);
    }

    fn completeness(&self) -> Result<(), Error> {
        match self.problems.get() {
            0 => Ok(()),
            problems => Err(Error::Incomplete(problems)),
        }
    }
}

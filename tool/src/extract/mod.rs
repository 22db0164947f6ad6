//! `rext3 extract`: copies files out of a volume, which may be damaged or hostile.
//!
//! Nothing can land outside the target folder. Every file is made anew, by one checked name in a
//! directory that is held open; no path is ever resolved, and no symlink followed. A directory is
//! private until all in it is done.

mod folder;
mod metadata;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use ffsck::Check;
use rext3_device::Size;
use rext3_format::FileType;
use rustix::io::Errno;

use crate::Error;
use crate::output::{complain, shown};
use crate::reader::{Fault, Node, Order, Reader, Source, Step, Walk};
use folder::Folder;
use metadata::{Made, Restorer};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Also restore device files, set-id bits, and security and trusted attributes. Give this only
    /// for a volume that you trust
    #[arg(long)]
    privileged: bool,
    /// When to check the volume and read it as repaired
    #[arg(long, value_name = "WHEN", default_value = "always")]
    check: Check,
    #[command(flatten)]
    source: Source,
    /// Where the files go: a new or empty folder
    folder: PathBuf,
    /// The file, or the directory whose contents, to copy. It may start with <INODE>
    #[arg(default_value = "/")]
    path: OsString,
}

/// Why a file was not copied.
enum Failure {
    /// The next may fare better.
    File(io::Error),
    Fatal(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        Self::File(cause)
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    let unusable = |cause: io::Error| Error::about(&arguments.folder, cause);
    // Before the check, which may be long.
    Folder::check_vacant(&arguments.folder).map_err(unusable)?;
    let path = match arguments.path.as_bytes() {
        b"" => b"/",
        path => path,
    };
    arguments.source.read(arguments.check, |reader| {
        let top = reader.find(path, false)?;
        let mut copier = Copier {
            reader,
            arguments,
            folder: Folder::open(&arguments.folder).map_err(unusable)?,
            restorer: Restorer::new(reader, arguments.privileged),
            files: 0,
            bytes: 0,
        };
        if top.is_directory() {
            copier.tree(top, path)?;
        } else {
            let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
            let result = copier.file(&top, name, path);
            copier.settle(path, result)?;
            copier.folder.drop_links().map_err(unusable)?;
        }
        copier.folder.sync().map_err(unusable)?;
        copier.sum_up()
    })
}

struct Copier<'a> {
    reader: &'a Reader<'a>,
    arguments: &'a Arguments,
    folder: Folder,
    restorer: Restorer<'a>,
    files: u64,
    bytes: u64,
}

impl Copier<'_> {
    fn tree(&mut self, top: Node, path: &[u8]) -> Result<(), Error> {
        let reader = self.reader;
        let lost_way = |cause: io::Error| Error::about(&self.arguments.folder, cause);
        let mut walk = Walk::new(reader, top, path, Order::Inode);
        while let Some(step) = walk.step() {
            match step {
                Step::Entry(node) if node.is_directory() => {
                    let result = self.folder.descend(walk.name());
                    if self.settle(walk.path(), result.map_err(Failure::File))? {
                        self.files += 1;
                        walk.enter(node);
                    }
                }
                Step::Entry(node) => {
                    let result = self.file(&node, walk.name(), walk.path());
                    self.settle(walk.path(), result)?;
                }
                Step::Broken(_, fault) => reader.note_problem(walk.path(), fault),
                Step::Leave(node, fault) => {
                    fault
                        .into_iter()
                        .for_each(|fault| reader.note_problem(walk.path(), fault));
                    self.note_loss(&node, walk.path());
                    let done = match walk.is_over() {
                        true => self
                            .folder
                            .drop_links()
                            .and_then(|()| self.folder.top_if_new()),
                        false => self.folder.ascend().map(Some),
                    };
                    if let Some(directory) = done.map_err(lost_way)? {
                        self.restorer
                            .restore(Made::Open(&directory.into()), &node, walk.path());
                    }
                }
            }
        }
        walk.note_gone();
        Ok(())
    }

    /// Reports a failure, and says whether there was none. A full target ends the run.
    fn settle(&self, path: &[u8], result: Result<(), Failure>) -> Result<bool, Error> {
        match result {
            Ok(()) => return Ok(true),
            Err(Failure::Fatal(error)) => return Err(error),
            Err(Failure::File(cause)) => match Errno::from_io_error(&cause) {
                Some(Errno::NOSPC | Errno::DQUOT | Errno::ROFS) => {
                    return Err(Error::about(
                        &self.arguments.folder,
                        format_args!("{cause}; the copy is incomplete"),
                    ));
                }
                _ => self
                    .reader
                    .note_problem(path, format_args!("cannot be copied: {cause}")),
            },
        }
        Ok(false)
    }

    /// Copies anything but a directory to `name` in the current directory.
    fn file(&mut self, node: &Node, name: &[u8], path: &[u8]) -> Result<(), Failure> {
        let is_device = matches!(node.file_type, FileType::CharDevice | FileType::BlockDevice);
        if is_device && !self.restorer.may_grant() {
            return Ok(());
        }
        if self.reader.volume.is_encrypted(node) {
            return Err(io::Error::other(Fault::Encrypted(node.number)).into());
        }
        if self.folder.link(node.number, name)? {
            self.files += 1;
            return Ok(());
        }
        let file = match node.file_type {
            FileType::Regular => Some(self.folder.make_file(name)?),
            FileType::Symlink => {
                let target = self.reader.target(node).map_err(io::Error::other)?;
                self.folder.make_symlink(name, &target).map(|()| None)?
            }
            _ => self.folder.make_special(name, &node.inode).map(|()| None)?,
        };
        if let Some(file) = &file {
            self.contents(file, node, path)?;
        }
        if node.inode.links_count() > 1 {
            self.folder.keep_for_links(node.number, name);
        }
        let made = file
            .as_ref()
            .map_or(Made::Named(self.folder.current(), name), Made::Open);
        self.restorer.restore(made, node, path);
        self.note_loss(node, path);
        self.files += 1;
        Ok(())
    }

    fn contents(&mut self, file: &File, node: &Node, path: &[u8]) -> Result<(), Failure> {
        let (runs, fault) = self.reader.runs(node);
        if let Some(fault) = fault {
            self.reader
                .note_problem(path, format_args!("{fault}, so the rest is given as zeros"));
        }
        let mut end = 0;
        self.reader
            .read_contents(path, node, &runs, |offset, piece| {
                self.bytes += piece.len() as u64;
                end = offset + piece.len() as u64;
                file.write_all_at(piece, offset).map_err(Failure::File)
            })?;
        if end < node.inode.i_size() {
            file.set_len(node.inode.i_size())?;
        }
        Ok(())
    }

    fn note_loss(&self, node: &Node, path: &[u8]) {
        if let Some(loss) = self.reader.loss(node.number) {
            self.reader.note_problem(path, loss);
        }
    }

    fn sum_up(&self) -> Result<(), Error> {
        if self.restorer.withheld > 0 {
            complain(format_args!(
                "left out device files, set-id bits, and security and trusted attributes ({} in all); --privileged restores them",
                self.restorer.withheld
            ));
        }
        let (folder, files, bytes) = (shown(&self.arguments.folder), self.files, Size(self.bytes));
        Ok(writeln!(io::stdout(), "{folder}: {files} files, {bytes}")?)
    }
}

//! The `rext3` command, run as a user runs it.

mod changing;
mod ext4;
mod extract;
mod faked;
mod files;
mod info;
mod layout;

use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use rext3_lab::disk::Disk;
use serde_json::Value;
use tempfile::TempDir;

/// A folder to run commands in, with a volume in the file `image`.
struct Desk(TempDir);

#[derive(Debug)]
struct Finished {
    code: i32,
    output: Vec<u8>,
    complaint: String,
}

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn with(disk: &Disk) -> Self {
        let desk = Self::new();
        disk.save(&desk.path("image"));
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn disk(&self) -> Disk {
        Disk::load(&self.path("image"))
    }

    fn command(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rext3"));
        command.current_dir(&self.0).args(arguments);
        command
    }

    fn run(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Finished {
        let output = self.command(arguments).output().unwrap();
        Finished {
            code: output.status.code().expect("it was killed"),
            output: output.stdout,
            complaint: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// Runs a command line whose words are separated by spaces.
    fn rext3(&self, line: &str) -> Finished {
        self.run(line.split(' '))
    }

    /// The same, for one that must leave the image as it is.
    #[track_caller]
    fn look(&self, line: &str) -> Finished {
        let before = fs::read(self.path("image")).unwrap();
        let finished = self.rext3(line);
        assert!(
            fs::read(self.path("image")).unwrap() == before,
            "{line} wrote"
        );
        finished
    }
}

impl Finished {
    #[track_caller]
    fn bytes(self) -> Vec<u8> {
        assert_eq!(self.code, 0, "{}", self.complaint);
        self.output
    }

    #[track_caller]
    fn text(self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_slice(&self.bytes()).unwrap()
    }

    #[track_caller]
    fn assert_fails(&self, code: i32, reason: &str) {
        assert!(
            self.code == code && self.complaint.contains(reason),
            "{}: {}",
            self.code,
            self.complaint
        );
    }
}

/// The contents of a small file, as the volume had them before any damage.
fn contents(patient: &rext3_lab::patient::Patient, path: &str) -> Vec<u8> {
    let inode = patient.inode(path);
    let mut bytes = vec![0; inode.i_size() as usize];
    for (offset, piece) in patient.before().pieces(&inode).unwrap() {
        bytes[offset as usize..][..piece.len()].copy_from_slice(&piece);
    }
    bytes
}

//! Runs e2fsprogs, and other programs, on image files.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rext3_device::BlockIo;

use crate::disk::Disk;

/// e2fsck can run for many minutes on a tiny damaged image.
const TIME_LIMIT: &str = "60";

#[derive(Debug)]
pub struct Finished {
    /// The exit status; 124 or more after a time-out or a signal.
    pub status: i32,
    pub output: String,
}

fn search_path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    path
}

/// Where `program` is. A [`command`] starts much faster from a whole path, since it need not fork.
pub fn locate(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&search_path())
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
}

/// A command with no terminal, in English, for a program that an ordinary user's `PATH` may lack.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command
        .env("PATH", search_path())
        .env("LC_ALL", "C")
        .stdin(Stdio::null());
    command
}

/// Runs `program` with `arguments` and then `image`.
pub fn run(program: impl AsRef<OsStr>, arguments: &[&str], image: &Path) -> Finished {
    let output = command("timeout")
        .args(["--signal=KILL", TIME_LIMIT])
        .arg(program)
        .args(arguments)
        .arg(image)
        .output()
        .expect("cannot run timeout(1)");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(!matches!(output.status.code(), Some(126 | 127)), "{text}");
    Finished {
        status: output.status.code().unwrap_or(128),
        output: text,
    }
}

/// The same on a copy of `disk`, which it returns as the program left it.
pub fn run_on(program: &str, arguments: &[&str], disk: &Disk) -> (Finished, Disk) {
    let file = tempfile::NamedTempFile::new().unwrap();
    disk.save(file.path());
    let finished = run(program, arguments, file.path());
    // On a damaged volume e2fsck may write far past the end, which a device would refuse.
    if file.as_file().metadata().unwrap().len() > disk.size() {
        file.as_file().set_len(disk.size()).unwrap();
    }
    (finished, Disk::load(file.path()))
}

/// A volume of `mebibytes` made by mke2fs with `arguments`.
pub fn mke2fs(mebibytes: usize, arguments: &[&str]) -> Disk {
    let (finished, disk) = run_on(
        "mke2fs",
        &[&["-q", "-F"], arguments].concat(),
        &Disk::new(vec![0; mebibytes << 20]),
    );
    assert_eq!(finished.status, 0, "{}", finished.output);
    disk
}

/// What debugfs makes of `disk` with these commands, one a line.
pub fn debugfs(disk: &Disk, commands: &str) -> Disk {
    let script = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&script, commands).unwrap();
    let (finished, disk) = run_on(
        "debugfs",
        &["-w", "-f", script.path().to_str().unwrap()],
        disk,
    );
    assert_eq!(finished.status, 0, "{}", finished.output);
    disk
}

/// What `e2fsck -fn` holds against the image. It exits with 0 in spite of some faults that it finds.
pub fn e2fsck_objection(image: &Path) -> Option<String> {
    // An extent tree that could be smaller is no fault.
    let finished = run("e2fsck", &["-fn", "-E", "no_optimize_extents"], image);
    // Times in the future are no fault to ffsck, which does not trust the clock.
    let about_times = ["is in the future", "are likely pre-1970"]
        .map(|text| finished.output.matches(text).count());
    let has_faults = finished.output.matches("? no").count() > about_times.iter().sum();
    (finished.status != 0 || has_faults).then_some(finished.output)
}

/// The same for a disk in memory.
pub fn e2fsck_objection_to(disk: &Disk) -> Option<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    disk.save(file.path());
    e2fsck_objection(file.path())
}

//! Running other programs in the guest.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

pub(crate) struct Outcome {
    pub(crate) status: i32,
    pub(crate) stdout: String,
    /// The command line and all its output, for a message.
    pub(crate) transcript: String,
}

/// Runs `words`, whatever its status.
pub(crate) fn attempt(words: &[&str]) -> Outcome {
    let line = words.join(" ");
    let output = Command::new(words[0]).args(&words[1..]).output();
    let output = output.unwrap_or_else(|error| panic!("cannot start `{line}`: {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    let transcript = format!("`{line}` ({}):\n{stdout}{stderr}", output.status);
    let status = output
        .status
        .code()
        .unwrap_or_else(|| panic!("{transcript}"));
    Outcome {
        status,
        stdout,
        transcript,
    }
}

/// Runs `words`, which must succeed, and returns its standard output.
#[track_caller]
pub(crate) fn run(words: &[&str]) -> String {
    let outcome = attempt(words);
    assert!(outcome.status == 0, "{}", outcome.transcript);
    outcome.stdout
}

/// The user and group that [`as_user`] runs as.
pub(crate) const USER: u32 = 1000;

/// Whether a shell `script` succeeds in `dir` for an ordinary user.
pub(crate) fn as_user(dir: &Path, script: &str) -> bool {
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", script])
        .current_dir(dir)
        .uid(USER)
        .gid(USER);
    shell.output().unwrap().status.success()
}

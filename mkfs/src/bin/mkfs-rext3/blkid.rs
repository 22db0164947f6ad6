//! Asks util-linux what a device holds. It knows many more formats than we do.

use std::io;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use rext3_device::{Escaped, Place};

/// blkid's exit codes.
const FOUND: i32 = 0;
const NOTHING: i32 = 2;
const AMBIVALENT: i32 = 8;

/// Runs `program` on `device`. An ordinary user's `PATH` may lack it.
fn run(program: &str, arguments: &[String], device: &Path) -> io::Result<Output> {
    let mut path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    path.push(":/usr/sbin:/sbin");
    Command::new(program)
        .env("PATH", path)
        .args(arguments)
        .arg(std::path::absolute(device)?)
        .stdin(Stdio::null())
        .output()
}

/// What is in the `size` bytes at `place`, to complete "the device holds ...".
pub(crate) fn identify(place: &Place, size: u64) -> io::Result<Option<String>> {
    let mut arguments = vec!["--probe".into(), "--output=export".into()];
    if let Some(offset) = place.offset {
        arguments.extend([format!("--offset={offset}"), format!("--size={size}")]);
    }
    let output = run("blkid", &arguments, &place.path)?;
    let tag = |name: &[u8]| {
        let mut lines = output.stdout.split(|byte| *byte == b'\n');
        lines.find_map(|line| line.strip_prefix(name)).map(Escaped)
    };
    match output.status.code() {
        // An empty partition is "found" too, with only the tags of its entry.
        Some(FOUND) => Ok(match (tag(b"TYPE="), tag(b"USAGE="), tag(b"PTTYPE=")) {
            (Some(kind), Some(Escaped(b"filesystem")), _) => {
                Some(format!("a file system of type {kind}"))
            }
            (Some(kind), ..) => Some(format!("data of type {kind}")),
            (None, _, table) => table.map(|kind| format!("a partition table of type {kind}")),
        }),
        Some(AMBIVALENT) => Ok(Some("the signatures of several formats".into())),
        Some(NOTHING) if output.stderr.is_empty() => Ok(None),
        _ => Err(io::Error::other(format!(
            "{}: {}",
            output.status,
            Escaped(output.stderr.trim_ascii())
        ))),
    }
}

/// Where the magic numbers on `device` lie. wipefs only lists them; it writes nothing.
pub(crate) fn magic_offsets(device: &Path) -> io::Result<Vec<u64>> {
    let arguments = ["--no-act", "--noheadings", "--output=OFFSET"].map(String::from);
    let output = run("wipefs", &arguments, device)?;
    Ok(String::from_utf8_lossy(&output.stdout)
        .split_whitespace()
        .filter_map(|word| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok())
        .collect())
}

//! The forms in which every subcommand prints.

use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rext3_device::Escaped;
use rext3_format::Timestamp;
use serde::Serialize;

/// A path as text that a terminal cannot obey.
pub(crate) fn shown(path: impl AsRef<Path>) -> String {
    Escaped(path.as_ref().as_os_str().as_bytes()).to_string()
}

pub(crate) fn complain(message: impl Display) {
    let _ = writeln!(io::stderr(), "rext3: {message}");
}

pub(crate) fn json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    writeln!(out)
}

/// A moment in RFC 3339's form, in UTC. One past the year 9999 is shown as the last before it.
pub(crate) fn date(time: Timestamp) -> String {
    jiff::Timestamp::new(time.seconds, time.nanoseconds as i32)
        .unwrap_or(jiff::Timestamp::MAX)
        .to_string()
}

/// Prints one line of a table of names and values.
pub(crate) fn row(out: &mut impl Write, name: &str, value: impl Display) -> io::Result<()> {
    writeln!(out, "{:<11}{value}", format!("{name}:"))
}

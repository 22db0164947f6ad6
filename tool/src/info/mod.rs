//! `rext3 info`: what the superblock says, and where the volume's blocks really lie.

mod census;
mod report;
mod text;

use std::io::{self, Write};
use std::path::PathBuf;

use crate::Error;
use crate::open::Opened;
use report::Report;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// The block device or image file. It is only read
    device: PathBuf,
}

/// Prints what is known even if the census fails: the geometry helps most on a damaged volume.
pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    let opened = Opened::read_only(&arguments.device)?;
    let census = census::take(&opened.device).map_err(|fault| opened.unsound(fault));
    let report = Report::new(&opened, census.as_ref());

    let out = &mut io::stdout().lock();
    let printed = if arguments.json {
        serde_json::to_writer_pretty(&mut *out, &report)
            .map_err(io::Error::from)
            .and_then(|()| writeln!(out))
    } else {
        text::write(out, &report)
    };
    census?;
    printed.map_err(Error::Output)
}

//! `rext3 info`: what the superblock says, and where the volume's blocks really lie.

mod census;
mod report;
mod text;

use std::io;

use ffsck::Check;

use crate::reader::Source;
use crate::{Error, output};
use report::Report;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
}

/// Prints what is known even if the census fails: the geometry helps most on a damaged volume.
pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    arguments.source.read(Check::Never, |reader| {
        let census = census::take(reader);
        let fault = match (reader.report.findings.first(), &census) {
            (Some(finding), _) => Some(reader.unsound(&finding.problem)),
            (None, census) => census.as_ref().err().map(|fault| reader.unsound(fault)),
        };
        let report = Report::new(
            reader,
            reader.volume.superblock(),
            census.ok(),
            fault.as_ref(),
        );

        let out = &mut io::stdout().lock();
        let printed = if arguments.json {
            output::json(out, &report)
        } else {
            text::write(out, &report)
        };
        fault.map_or(Ok(()), Err)?;
        Ok(printed?)
    })
}

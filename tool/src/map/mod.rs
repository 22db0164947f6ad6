//! `rext3 map`: a picture of where the metadata and the data lie.

mod chart;
mod svg;
mod text;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use ffsck::Check;

use crate::reader::{Reader, Source};
use crate::{Error, output};
use chart::Chart;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// Write the picture to this file as SVG; - is standard output
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print each zone's counts as a JSON array
    #[arg(long, conflicts_with = "svg")]
    json: bool,
    #[command(flatten)]
    source: Source,
}

/// On a damaged volume it draws what it can see, and then fails.
pub(crate) fn run(arguments: &Arguments) -> Result<(), Error> {
    arguments.source.read(Check::Never, |reader| {
        let (chart, fault) = Chart::of(reader);
        let out = &mut BufWriter::new(io::stdout().lock());
        match &arguments.svg {
            Some(path) if path == Path::new("-") => svg::write(out, &chart)?,
            Some(path) => save(reader, path, &chart).map_err(|cause| Error::about(path, cause))?,
            None if arguments.json => output::json(out, &chart.zones)?,
            None => {
                let wants_colour =
                    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
                text::write(out, &chart, wants_colour && io::stdout().is_terminal())?
            }
        }
        out.flush()?;
        fault.map_or(Ok(()), |fault| Err(reader.unsound(fault)))
    })
}

/// A slip must not put the picture over a device or an image, so it replaces only another picture.
/// A volume's first bytes are not its own, and may look like one.
fn save(reader: &Reader, path: &Path, chart: &Chart) -> io::Result<()> {
    let source = reader.device.file().metadata()?;
    if let Ok(old) = path.metadata() {
        let mut start = Vec::new();
        if old.is_file() {
            File::open(path)?.take(4).read_to_end(&mut start)?;
        }
        let is_source = (old.dev(), old.ino()) == (source.dev(), source.ino());
        if is_source || !old.is_file() || !matches!(&start[..], b"" | b"<svg") {
            return Err(io::Error::other(
                "exists, and is not a picture; name another file for --svg",
            ));
        }
    }
    let mut out = BufWriter::new(File::create(path)?);
    svg::write(&mut out, chart)?;
    out.flush()
}

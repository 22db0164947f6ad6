//! `rext3 undo`: puts back what a repair overwrote.

use std::io::{self, Write};
use std::path::PathBuf;

use rext3_device::{Access, Caching, Device, undo};

use crate::Error;
use crate::output::shown;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The file that `ffsck -z` wrote
    file: PathBuf,
    /// The block device or image that was repaired. It must not have been mounted for writing since
    device: PathBuf,
}

pub(crate) fn run(Arguments { file, device }: &Arguments) -> Result<(), Error> {
    let device = Device::open(device, Access::ReadWrite, Caching::Direct)?;
    let bytes = undo::undo(file, &device).map_err(|cause| Error::about(file, cause))?;
    writeln!(
        io::stdout(),
        "{}: restored {bytes} bytes",
        shown(device.path())
    )
    .map_err(Error::Output)
}

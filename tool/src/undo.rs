//! `rext3 undo`: puts back what a repair overwrote.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use rext3_device::{Access, Caching, undo};

use crate::Error;
use crate::output::shown;

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// The block device or image that was repaired. It must not have been mounted for writing since
    device: PathBuf,
    /// The file that `ffsck -z` wrote. It may also come first, as it does for ffsck
    file: PathBuf,
}

fn is_undo_file(path: &Path) -> bool {
    let mut start = [0; undo::MAGIC.len()];
    path.is_file()
        && File::open(path).is_ok_and(|mut file| file.read_exact(&mut start).is_ok())
        && start == undo::MAGIC
}

pub(crate) fn run(Arguments { device, file }: &Arguments) -> Result<(), Error> {
    let (device, file) = match is_undo_file(device) {
        true => (file, device),
        false => (device, file),
    };
    let device = crate::device::open(device, Access::ReadWrite, Caching::Direct)?;
    let bytes = undo::undo(file, &device).map_err(|cause| Error::about(file, cause))?;
    writeln!(
        io::stdout(),
        "{}: restored {bytes} bytes",
        shown(device.path())
    )
    .map_err(Error::Output)
}

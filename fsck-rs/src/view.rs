//! Shows a volume as a run would leave it, while the device stays as it is.

use std::io;

use rext3_device::BlockIo;
use rext3_format::to_index;
use rustix::io::Errno;

use crate::disk::{Overlay, SECTOR, Source};
use crate::{Error, Options, Report, session};

/// Whether a volume is checked, and repaired in memory, before it is shown.
///
/// Its superblock and descriptors always are, its journal is replayed and its orphans are released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Check {
    /// If there is a sign of damage.
    Auto,
    /// Even if it seems sound.
    Always,
    /// Not even if it is damaged.
    Never,
}

/// A device with a run's changes laid over it. It cannot be written.
pub struct View<'a> {
    /// The repairs, and below them the replayed journal.
    layers: [&'a Overlay<'a>; 2],
}

/// Shows `look` the volume on `device` and what was found in it. The device is never written.
///
/// `superblock` is as in [`Options`].
pub fn view<T>(
    device: &dyn BlockIo,
    check: Check,
    superblock: Option<u64>,
    look: impl FnOnce(&View, &Report) -> T,
) -> Result<T, Error> {
    let options = Options {
        force: check == Check::Always,
        superblock,
        ..Options::default()
    };
    let may_check = check != Check::Never;
    session::run_then(
        device,
        None,
        &options,
        may_check,
        &mut (),
        |layers, report| {
            layers[0].media.set_read_ahead(true);
            look(&View { layers }, &report)
        },
    )
}

impl<'a> View<'a> {
    /// For the `rext3` tool. It may change in any release.
    #[doc(hidden)]
    pub fn inspector(&self) -> Result<crate::inspect::Inspector<'a>, crate::inspect::Flaw> {
        crate::inspect::Inspector::new(self.layers[0])
    }

    /// Fills `buffer` from `offset`, with zeros for the sectors that cannot be read, and returns
    /// how many of its bytes lie in those. It fails if the device as a whole is failing.
    pub fn salvage(&self, offset: u64, buffer: &mut [u8]) -> Result<u64, Error> {
        let media = self.layers[0].media;
        self.layers[0].read(offset, buffer);
        media.health()?;
        if media.bad_sectors() == 0 {
            return Ok(0);
        }
        let is_lost = |start: &u64| {
            let mut layers = self.layers.iter();
            let source = layers.try_fold(*start, |offset, layer| layer.source_of(offset));
            source.is_some_and(|source| media.is_bad(source..source + SECTOR))
        };
        let end = offset + buffer.len() as u64;
        let sectors = (offset - offset % SECTOR..end).step_by(to_index(SECTOR));
        Ok(sectors
            .filter(is_lost)
            .map(|start| (start + SECTOR).min(end) - start.max(offset))
            .sum())
    }
}

impl BlockIo for View<'_> {
    fn size(&self) -> u64 {
        self.layers[0].size()
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match self.salvage(offset, buffer).map_err(io::Error::other)? {
            0 => Ok(()),
            _ => Err(Errno::IO.into()),
        }
    }

    fn write_at(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(Errno::ROFS.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

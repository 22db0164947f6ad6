//! Opens a device for reading, and finds out whether it holds a volume that we understand.

use std::fmt::Display;
use std::path::Path;

use rext3_device::{Access, BlockIo, Caching, Device, crc32c, signature};
use rext3_format::{Geometry, GeometryDefect, Incompat, Superblock};
use rext3_volume::Corruption;

use crate::Error;

const RUN_FFSCK: &str = "run ffsck on it";

/// A device with a sound superblock. Nothing past that has been checked.
pub(crate) struct Opened {
    pub(crate) device: Device,
    pub(crate) superblock: Superblock<[u8; Superblock::SIZE]>,
    pub(crate) geometry: Geometry,
}

impl Opened {
    pub(crate) fn read_only(path: &Path) -> Result<Self, Error> {
        let device = Device::open(path, Access::ReadOnly, Caching::Buffered)?;
        let path = path.to_path_buf();
        let unreadable = |cause| Error::Read {
            path: path.clone(),
            cause,
        };
        let unsound = |fault: &dyn Display| Error::Unsound {
            path: path.clone(),
            fault: fault.to_string(),
            advice: RUN_FFSCK,
        };

        let signatures = signature::identify(&device).map_err(unreadable)?.signatures;
        match signatures.first().map(|signature| signature.kind) {
            Some(kind) if kind.is_ext_family() => {}
            Some(kind) => return Err(Error::Foreign { path, kind }),
            None => return Err(Error::NoVolume(path)),
        }
        let mut superblock = Superblock([0; Superblock::SIZE]);
        device
            .read_at(Superblock::OFFSET as u64, &mut superblock.0)
            .map_err(unreadable)?;
        match Geometry::of(&superblock) {
            // Another version may keep its checksum elsewhere.
            Err(defect @ GeometryDefect::FormatVersion(_)) => {
                Err(Error::Unsupported { path, defect })
            }
            _ if !superblock.is_sealed(crc32c) => Err(unsound(&Corruption::Superblock)),
            Err(defect @ GeometryDefect::Features(_)) => Err(Error::Unsupported { path, defect }),
            Err(defect) => Err(unsound(&defect)),
            Ok(geometry) => Ok(Self {
                device,
                superblock,
                geometry,
            }),
        }
    }

    /// Whether the journal may hold changes that the rest of the volume lacks.
    pub(crate) fn needs_replay(&self) -> bool {
        self.superblock.incompat().contains(Incompat::RECOVER)
    }

    /// The error for a `fault` in this volume, which need not be damage if it is in mid-change.
    pub(crate) fn unsound(&self, fault: impl Display) -> Error {
        let advice = if self.device.usage().is_some() {
            "it is in use and may be changing, so try again once it is not"
        } else if self.needs_replay() {
            "its journal has not been replayed, so mount it or run ffsck on it first"
        } else {
            RUN_FFSCK
        };
        Error::Unsound {
            path: self.device.path().to_path_buf(),
            fault: fault.to_string(),
            advice,
        }
    }
}

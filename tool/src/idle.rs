//! A volume that nothing else is using or has left half changed, whose superblocks may be written.

use std::io;

use rext3_device::{BlockIo, Size, crc32c, signature};
use rext3_format::repair_log::ANCHOR;
use rext3_format::{BlockNr, Geometry, GeometryDefect, Incompat, Superblock};

pub(crate) type OwnedSuperblock = Superblock<[u8; Superblock::SIZE]>;

/// Why a volume is not changed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("cannot be read: {0}")]
    Read(#[from] io::Error),
    #[error("holds {0}, not rext3, ext2 or ext3")]
    Foreign(signature::Kind),
    #[error("holds no rext3, ext2 or ext3 volume; if it once did, run ffsck on it")]
    NoVolume,
    #[error("{0}")]
    Unsupported(GeometryDefect),
    #[error("{0}; run ffsck on it first")]
    Unsound(String),
    #[error("the volume is {volume} long, but the device ends after {device}")]
    Truncated { volume: Size, device: Size },
}

impl Refusal {
    pub(crate) fn unsound(fault: impl ToString) -> Self {
        Self::Unsound(fault.to_string())
    }
}

pub(crate) struct Idle<'a> {
    pub(crate) device: &'a dyn BlockIo,
    pub(crate) superblock: OwnedSuperblock,
    pub(crate) geometry: Geometry,
}

impl<'a> Idle<'a> {
    /// The caller keeps others out of `device`.
    pub(crate) fn open(device: &'a dyn BlockIo) -> Result<Self, Refusal> {
        let signatures = signature::identify(device)?.signatures;
        match signatures.first().map(|signature| signature.kind) {
            Some(kind) if kind.is_ext_family() => {}
            Some(kind) => return Err(Refusal::Foreign(kind)),
            None => return Err(Refusal::NoVolume),
        }
        let mut superblock = Superblock([0; Superblock::SIZE]);
        device.read_at(Superblock::OFFSET as u64, &mut superblock.0)?;
        let features = superblock.features();
        let geometry = match Geometry::of(&superblock) {
            // Another version may keep its checksum elsewhere.
            Err(defect @ GeometryDefect::FormatVersion(_)) => Err(Refusal::Unsupported(defect)),
            _ if !superblock.csum_verify(crc32c) => {
                Err(Refusal::unsound("the superblock fails its checksum"))
            }
            _ if !features.unknown().is_empty() => Err(Refusal::Unsupported(
                GeometryDefect::Features(features.unknown()),
            )),
            geometry => geometry.map_err(Refusal::unsound),
        }?;
        if geometry.size_in_bytes() > device.size() {
            return Err(Refusal::Truncated {
                volume: Size(geometry.size_in_bytes()),
                device: Size(device.size()),
            });
        }
        // Either would bring back the superblock as it was.
        if superblock.incompat().contains(Incompat::RECOVER) {
            return Err(Refusal::unsound("its journal has not been replayed"));
        }
        if superblock.0[ANCHOR].iter().any(|byte| *byte != 0) {
            return Err(Refusal::unsound("a repair was cut off"));
        }
        Ok(Self {
            device,
            superblock,
            geometry,
        })
    }

    /// Seals `superblock`, makes it the primary, and flushes.
    pub(crate) fn write_primary(&self, mut superblock: OwnedSuperblock) -> io::Result<()> {
        superblock.csum_set(crc32c);
        self.device
            .write_at(Superblock::OFFSET as u64, &superblock.0)?;
        self.device.flush()
    }

    /// Seals `superblock`, and writes it as the backup in `block`.
    pub(crate) fn write_backup(
        &self,
        block: BlockNr,
        mut superblock: OwnedSuperblock,
    ) -> io::Result<()> {
        superblock.csum_set(crc32c);
        let mut bytes = superblock.0.to_vec();
        bytes.resize(self.geometry.block_size() as usize, 0);
        self.device
            .write_at(self.geometry.byte_offset(block), &bytes)
    }
}

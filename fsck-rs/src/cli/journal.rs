//! Opens the device of an external journal.

use std::ffi::OsStr;
use std::path::PathBuf;

use rext3_device::{Access, BlockIo, Caching, Device, locate};
use rext3_format::{Incompat, Superblock};

fn superblock(volume: &Device) -> Option<Superblock<[u8; Superblock::SIZE]>> {
    let mut superblock = Superblock([0; Superblock::SIZE]);
    volume
        .read_at(Superblock::OFFSET as u64, &mut superblock.0)
        .ok()?;
    Some(superblock)
}

fn open(path: PathBuf, access: Access) -> Result<Device, String> {
    Device::open(path, access, Caching::Direct).map_err(|error| error.to_string())
}

/// The one that `-j` names, if it was given.
pub(crate) fn named(
    name: Option<&OsStr>,
    volume: &Device,
    access: Access,
    keeps_undo: bool,
) -> Result<Option<Device>, String> {
    let Some(name) = name else {
        return Ok(None);
    };
    if keeps_undo
        && superblock(volume)
            .is_some_and(|superblock| superblock.incompat().contains(Incompat::RECOVER))
    {
        return Err("an undo file cannot take back the replay of an external journal; replay it first with -E journal_only".into());
    }
    open(locate(name)?, access).map(Some)
}

/// The one with the UUID that `volume` gives, if there is one.
pub(crate) fn by_uuid(volume: &Device, access: Access) -> Result<Option<Device>, String> {
    // A volume that is marked for a replay cannot be looked at without one.
    let uuid = super::extended::inspect(volume, |volume| Ok(volume.superblock().journal_uuid()))
        .ok()
        .or_else(|| Some(superblock(volume)?.journal_uuid()))
        .map(uuid::Uuid::from_bytes);
    let path = uuid.and_then(|uuid| locate(format!("UUID={uuid}").as_ref()).ok());
    path.map(|path| open(path, access)).transpose()
}

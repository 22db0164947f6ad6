//! Finds the device that `LABEL=` or `UUID=` names.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rext3_format::Superblock;

/// The path that `name` stands for. Superblocks are read directly, since at boot there may be no
/// udev, and its links would hide that two volumes have the same label.
pub fn locate(name: &OsStr) -> Result<PathBuf, String> {
    let Some(wanted) = Wanted::parse(name.as_bytes())? else {
        return Ok(name.into());
    };
    let mut found: Vec<PathBuf> = block_devices()
        .filter(|device| wanted.is_on(device))
        .collect();
    found.sort();
    match &found[..] {
        [device] => Ok(device.clone()),
        [] => Err("no block device that can be read holds such a volume; check the spelling, and that you are root".into()),
        several => {
            let names: Vec<_> = several.iter().map(|device| device.display().to_string()).collect();
            Err(format!("several devices hold such a volume ({}); name one of them", names.join(", ")))
        }
    }
}

enum Wanted<'a> {
    Label(&'a [u8]),
    Uuid(uuid::Uuid),
}

impl<'a> Wanted<'a> {
    fn parse(name: &'a [u8]) -> Result<Option<Self>, String> {
        let value = |prefix: &[u8]| {
            let value = name.strip_prefix(prefix)?;
            Some(
                value
                    .strip_prefix(b"\"")
                    .and_then(|rest| rest.strip_suffix(b"\""))
                    .unwrap_or(value),
            )
        };
        match (value(b"LABEL="), value(b"UUID=")) {
            (Some(b""), _) => Err("the label is empty".into()),
            (Some(label), _) => Ok(Some(Self::Label(label))),
            (_, Some(text)) => uuid::Uuid::try_parse_ascii(text)
                .map(|uuid| Some(Self::Uuid(uuid)))
                .map_err(|_| "that is not a UUID".into()),
            _ => Ok(None),
        }
    }

    fn is_on(&self, device: &Path) -> bool {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        let read = File::open(device)
            .and_then(|file| file.read_exact_at(&mut superblock.0, Superblock::OFFSET as u64));
        read.is_ok()
            && superblock.magic() == Superblock::MAGIC
            && match self {
                Self::Label(label) => {
                    superblock.label().split(|byte| *byte == 0).next() == Some(label)
                }
                Self::Uuid(uuid) => superblock.uuid() == *uuid.as_bytes(),
            }
    }
}

/// Every block device but those under another, such as the halves of a mirror.
fn block_devices() -> impl Iterator<Item = PathBuf> {
    let devices = fs::read_dir("/sys/class/block")
        .into_iter()
        .flatten()
        .flatten();
    devices
        .filter(|device| {
            !fs::read_dir(device.path().join("holders"))
                .is_ok_and(|mut holders| holders.next().is_some())
        })
        .map(|device| {
            Path::new("/dev").join(device.file_name().to_string_lossy().replace('!', "/"))
        })
}

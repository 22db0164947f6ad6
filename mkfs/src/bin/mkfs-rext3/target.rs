//! The device or image that is to hold the volume: how much room it has, and whether it may be lost.

use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use mkfs_rext3::{Layout, Size};
use rext3_device::{Access, BlockIo, Caching, Device, OpenError, Place, Room, Spot, signature};
use rext3_format::Geometry;
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::arguments::Arguments;
use crate::{Result, blkid, complain};

pub(crate) struct Target {
    place: Place,
    /// `None` for an image that is still to be made.
    device: Option<Device>,
}

impl Target {
    /// Opens and holds the device, if it exists.
    pub(crate) fn open(arguments: &Arguments) -> Result<Self> {
        let place = arguments.place()?;
        let access = if arguments.dry_run {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        };
        let device = match Device::open_at(&place, access, Caching::Direct) {
            Err(OpenError::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => {
                // A mistyped device name must not become an image in the kernel's memory.
                if is_device_name(&std::path::absolute(&place.path)?) {
                    let path = place.path.display();
                    return Err(format!("there is no device {path}; check its name").into());
                }
                None
            }
            opened => Some(opened?),
        };
        Ok(Self { place, device })
    }

    pub(crate) fn place(&self) -> &Place {
        &self.place
    }

    pub(crate) fn metadata(&self) -> io::Result<Option<fs::Metadata>> {
        let device = self.device.as_ref();
        device.map(|device| device.file().metadata()).transpose()
    }

    /// Settles how many bytes the volume gets: `asked`, or all that there are. At an offset where no
    /// partition starts, what follows those is someone else's, and is neither looked at nor wiped.
    pub(crate) fn claim(&mut self, asked: Option<Size>) -> Result<u64> {
        let mut size = self.volume_size(asked)?;
        // A volume ends on a whole block, and so does an image made for it.
        if (Layout::MIN_SIZE..=Layout::MAX_SIZE).contains(&Size(size)) {
            size -= size % u64::from(Geometry::REXT3_BLOCK_SIZE);
        }
        let is_shared = self.place.offset.is_some() && self.room().spot != Spot::Partition;
        if let Some(device) = self.device.as_mut().filter(|_| is_shared) {
            device.confine(size);
        }
        Ok(size)
    }

    fn room(&self) -> Room {
        self.device.as_ref().map(Device::room).unwrap_or_default()
    }

    fn volume_size(&self, asked: Option<Size>) -> Result<u64> {
        let name = self.place.name();
        let (path, device) = (name.display(), self.device.as_ref());
        let whole = device.map(|device| Size(device.size()));
        let limit = match device.is_some_and(Device::is_block_device) {
            true => whole,
            false => self.room().len.map(Size),
        };
        let refusal = match (asked, whole, limit) {
            (Some(size), _, Some(has)) if size > has => format!(
                "{path} has only {has}, not {size}; give a smaller size, or none to use it all"
            ),
            (Some(size), ..) => return Ok(size.0),
            (None, Some(has), _) if has > Layout::MAX_SIZE => format!(
                "{path} has {has}, but the range of a volume is {} to {}; give a size to use a part of it",
                Layout::MIN_SIZE,
                Layout::MAX_SIZE
            ),
            (None, Some(has), _) => {
                if self.place.offset > Some(0) && self.room().spot != Spot::Partition {
                    complain(format_args!(
                        "warning: {path} is no partition and has no size given, so the volume takes all the {has} that follow"
                    ));
                }
                return Ok(has.0);
            }
            (None, None, _) => {
                format!("{path} does not exist; to make an image, give its size too")
            }
        };
        Err(refusal.into())
    }

    /// The device, unless it is an image with nothing in it but a hole.
    fn used_device(&self) -> Option<&Device> {
        self.device.as_ref().filter(|device| {
            let start = SeekFrom::Data(self.place.offset.unwrap_or(0));
            device.is_block_device() || seek(device.file(), start) != Err(Errno::NXIO)
        })
    }

    pub(crate) fn is_hole(&self) -> bool {
        self.used_device().is_none()
    }

    /// What it holds, if we or blkid know the format. Only we can name rext3.
    fn contents(&self) -> Result<Option<String>> {
        let Some(device) = self.used_device() else {
            return Ok(None);
        };
        let path = device.path().display();
        let contents =
            signature::identify(device).map_err(|cause| format!("cannot read {path}: {cause}"))?;
        if let Some(found) = contents.signatures.first() {
            return Ok(Some(found.kind.to_string()));
        }
        Ok(
            blkid::identify(&self.place, device.size()).unwrap_or_else(|cause| {
                let unknown = format!("data that blkid could not be asked about ({cause})");
                (!contents.is_blank).then_some(unknown)
            }),
        )
    }

    /// What the volume would be made in the middle of, as after a mistake in its offset.
    fn surroundings(&self) -> Option<String> {
        match self.room().spot {
            Spot::InPartition => Some("a partition".into()),
            Spot::InTable => Some("the partition table".into()),
            Spot::Unpartitioned if self.device.is_some() && self.place.offset > Some(0) => {
                let disk = Place {
                    offset: None,
                    ..self.place.clone()
                };
                blkid::identify(&disk, 0).ok().flatten()
            }
            Spot::Unpartitioned | Spot::Partition | Spot::Free => None,
        }
    }

    /// Where the magic numbers lie that wipefs knows. It cannot look at an offset.
    pub(crate) fn foreign_magic(&self) -> Vec<u64> {
        let device = self.used_device().filter(|_| self.place.offset.is_none());
        // Without it, both ends of the volume are still cleared.
        let listed = device.and_then(|_| blkid::magic_offsets(&self.place.path).ok());
        listed.unwrap_or_default()
    }

    /// Succeeds if the device holds no known format, or if the user agrees to lose it.
    pub(crate) fn get_leave(&self, arguments: &Arguments) -> Result {
        let name = self.place.name();
        let path = name.display();
        if let Some(usage) = self.device.as_ref().and_then(Device::usage) {
            // Only a dry run gets this far with a device that is in use.
            complain(format_args!(
                "warning: {path} is {usage}, so a real run would refuse it"
            ));
        }
        if arguments.force {
            return Ok(());
        }
        let holds = match (self.contents()?, self.surroundings()) {
            (Some(contents), _) => format!("{path} holds {contents}"),
            (None, Some(other)) => format!("{path} lies inside {other} (an offset is in bytes)"),
            (None, None) => return Ok(()),
        };
        if arguments.dry_run {
            complain(format_args!("warning: {holds}"));
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(format!("{holds}; give -F to overwrite it").into());
        }
        write!(
            io::stderr(),
            "{holds}. Overwrite it, and lose all that is on it? (y/N) "
        )?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(format!("{path} was left as it is").into()),
        }
    }

    /// Gives `format` a device of at least `size` bytes. An image that was made for it is removed
    /// if it fails.
    pub(crate) fn write<T>(
        self,
        size: u64,
        format: impl FnOnce(&Device) -> Result<T>,
    ) -> Result<T> {
        let write = |mut device: Device| {
            // An image is never cut: what lies past the volume is not ours.
            if device.size() < size {
                device.resize_image(size).map_err(|cause| {
                    let path = device.path().display();
                    format!("cannot make {path} {} long: {cause}", Size(size))
                })?;
            }
            format(&device)
        };
        if let Some(device) = self.device {
            return write(device);
        }
        let path = &self.place.path;
        fs::File::create_new(path)
            .map_err(|cause| format!("cannot create {}: {cause}", path.display()))?;
        Device::open_at(&self.place, Access::ReadWrite, Caching::Direct)
            .map_err(Into::into)
            .and_then(write)
            .inspect_err(|_| drop(fs::remove_file(path)))
    }
}

/// Whether `path` lies where devices do, as `/dev/mapper/name` does too.
fn is_device_name(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_at_any_depth_of_dev_is_taken_for_a_device() {
        let names = [
            "/dev/typo",
            "/dev/mapper/typo",
            "/dev/shm/image",
            "/devices/image",
        ];
        assert_eq!(
            names.map(|name| is_device_name(Path::new(name))),
            [true, true, false, false]
        );
    }
}

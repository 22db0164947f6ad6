//! Finds out whether the kernel is using a device or an image, from `/proc` and `/sys`.
//!
//! Where those are not mounted, nothing is found, and the exclusive open is the only guard.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::fs::{self, Metadata};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::Escaped;

/// What the kernel is doing with a device or an image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// A file system on it is mounted, perhaps through a loop device.
    Mounted {
        /// Where. If it is mounted in several places and one is the root, this is the root.
        at: PathBuf,
        /// Whether the file system itself is read-only, and not just this view of it.
        read_only: bool,
    },
    /// It is swap space.
    Swap,
    /// It backs this loop device, which is not mounted.
    Loop(PathBuf),
}

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |path: &Path| Escaped(path.as_os_str().as_bytes()).to_string();
        match self {
            Self::Mounted {
                at,
                read_only: true,
            } => write!(f, "mounted read-only on {}", text(at)),
            Self::Mounted { at, .. } => write!(f, "mounted on {}", text(at)),
            Self::Swap => write!(f, "in use as swap space"),
            Self::Loop(device) => write!(f, "attached to {}", text(device)),
        }
    }
}

/// What two paths share when they name the same storage.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Identity {
    Block(u64),
    File(u64, u64),
}

impl Identity {
    fn of(metadata: &Metadata) -> Self {
        if metadata.file_type().is_block_device() {
            Self::Block(metadata.rdev())
        } else {
            Self::File(metadata.dev(), metadata.ino())
        }
    }

    fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().as_ref().map(Self::of)
    }

    /// From `major:minor`.
    fn parse(text: &[u8]) -> Option<Self> {
        let (major, minor) = str::from_utf8(text).ok()?.trim().split_once(':')?;
        Some(Self::Block(rustix::fs::makedev(
            major.parse().ok()?,
            minor.parse().ok()?,
        )))
    }
}

impl Usage {
    /// How the device or image with this `metadata` is in use, if it is.
    pub(crate) fn of(metadata: &Metadata) -> Option<Self> {
        let own = Identity::of(metadata);
        let loops = loop_devices(own);
        let is_ours = |other| other == own || loops.iter().any(|(_, device)| *device == other);
        let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
        find_mount(&mounts, is_ours)
            .or_else(|| is_swap(is_ours).then_some(Self::Swap))
            .or_else(|| loops.first().map(|(path, _)| Self::Loop(path.clone())))
    }
}

fn loop_devices(backing: Identity) -> Vec<(PathBuf, Identity)> {
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices
        .filter_map(|device| {
            let file = fs::read(device.path().join("loop/backing_file")).ok()?;
            let file = Path::new(OsStr::from_bytes(file.strip_suffix(b"\n")?));
            let identity = Identity::parse(&fs::read(device.path().join("dev")).ok()?)?;
            (Identity::at(file)? == backing)
                .then(|| (Path::new("/dev").join(device.file_name()), identity))
        })
        .collect()
}

/// Whether `file` lies on a file system that is mounted from `storage`, perhaps through a loop device.
pub(crate) fn holds(storage: &Metadata, file: &Metadata) -> bool {
    let (own, home) = (Identity::of(storage), Identity::Block(file.dev()));
    let loops = loop_devices(own);
    let is_ours = |other| other == own || loops.iter().any(|(_, device)| *device == other);
    let mountinfo = fs::read("/proc/self/mountinfo").unwrap_or_default();
    is_ours(home) || mounts(&mountinfo, is_ours).any(|mount| mount.device == home)
}

struct Mount {
    /// The device number that its files show.
    device: Identity,
    at: PathBuf,
    read_only: bool,
}

fn mounts(mountinfo: &[u8], is_ours: impl Fn(Identity) -> bool) -> impl Iterator<Item = Mount> {
    mountinfo
        .split(|byte| *byte == b'\n')
        .filter_map(move |line| {
            let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
            let dash = fields.iter().position(|field| *field == b"-")?;
            // FUSE and btrfs mounts have a device number of their own, and name ours as the source.
            let source = unescape(fields.get(dash + 2)?);
            let by_source = || source.is_absolute() && Identity::at(&source).is_some_and(&is_ours);
            let read_only = fields.get(dash + 3)?.split(|byte| *byte == b',').next() == Some(b"ro");
            let (at, device) = (unescape(fields.get(4)?), Identity::parse(fields.get(2)?)?);
            (is_ours(device) || by_source()).then_some(Mount {
                device,
                at,
                read_only,
            })
        })
}

/// The mount that matters most among ours: a writable one, else the root, else any.
fn find_mount(mountinfo: &[u8], is_ours: impl Fn(Identity) -> bool) -> Option<Usage> {
    mounts(mountinfo, is_ours)
        .min_by_key(|mount| (mount.read_only, mount.at != Path::new("/")))
        .map(|Mount { at, read_only, .. }| Usage::Mounted { at, read_only })
}

fn is_swap(is_ours: impl Fn(Identity) -> bool) -> bool {
    let swaps = fs::read("/proc/swaps").unwrap_or_default();
    swaps
        .split(|byte| *byte == b'\n')
        .skip(1)
        .filter_map(|line| Identity::at(&unescape(line.split(u8::is_ascii_whitespace).next()?)))
        .any(is_ours)
}

/// Undoes the `\040` escapes with which the kernel lists a path.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        path.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(mountinfo: &str) -> Option<Usage> {
        let ours = Identity::Block(rustix::fs::makedev(8, 1));
        find_mount(mountinfo.as_bytes(), |other| other == ours)
    }

    #[test]
    fn a_read_only_view_of_a_writable_file_system_counts_as_writable() {
        let found =
            usage("30 1 8:1 / /my\\040disk ro,relatime shared:1 - ext3 none rw,errors=continue\n");
        assert_eq!(
            found,
            Some(Usage::Mounted {
                at: "/my disk".into(),
                read_only: false
            })
        );
    }

    #[test]
    fn the_root_is_preferred_to_other_read_only_mounts() {
        let found = usage("31 1 8:1 /a /b ro - ext3 none ro\n30 1 8:1 / / ro - ext3 none ro\n");
        assert_eq!(
            found,
            Some(Usage::Mounted {
                at: "/".into(),
                read_only: true
            })
        );
    }

    #[test]
    fn other_devices_are_ignored() {
        assert_eq!(usage("30 1 8:2 / / rw - ext3 none rw\n"), None);
    }
}

//! An open block device or image file: who else may use it, and how requests reach it.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use crate::buffer::aligned_part;
use crate::io::{read_in_turn, within};
use crate::ring::Ring;
use crate::{BlockIo, Place, Request, Room, Usage, usage};

/// What a device is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading. The device may be in use; see [`Device::usage`].
    ReadOnly,
    /// Writing, with all other users kept out.
    ReadWrite,
    /// As [`Self::ReadWrite`], but the device may also be a root file system mounted read-only.
    Repair,
}

/// Whether requests go through the kernel's page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Caching {
    /// They bypass it (`O_DIRECT`) where that is possible; see [`Device::direct_io_fallback`].
    Direct,
    /// They go through it.
    Buffered,
}

/// Why a device could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The system refused.
    #[error("cannot open {}: {cause}", path.display())]
    Io {
        /// The device.
        path: PathBuf,
        /// The system's reason.
        cause: io::Error,
    },
    /// It is a directory, a pipe or the like.
    #[error("{} is neither a block device nor an image file", .0.display())]
    NotADisk(PathBuf),
    /// The kernel is using it.
    #[error("{} is {usage}; {} first", path.display(), release(usage))]
    InUse {
        /// The device.
        path: PathBuf,
        /// How.
        usage: Usage,
    },
    /// Something else holds it.
    #[error("{} is busy: another program, or a mounted partition or volume on it, holds it; stop that first", .0.display())]
    Busy(PathBuf),
}

fn release(usage: &Usage) -> &'static str {
    match usage {
        Usage::Mounted { .. } => "unmount it",
        Usage::Swap => "run swapoff",
        Usage::Loop(_) => "detach it with losetup -d",
    }
}

/// An open block device or image file, or the part of one from an offset on.
#[derive(Debug)]
pub struct Device {
    file: File,
    path: PathBuf,
    /// The byte of the file that requests count from.
    start: u64,
    size: u64,
    room: Room,
    is_block_device: bool,
    usage: Option<Usage>,
    /// What offsets, lengths and addresses must be multiples of: 1 unless I/O is direct.
    alignment: u64,
    fallback: Option<&'static str>,
    ring: Ring,
}

impl Device {
    /// For the command's `-E discard`. It may change in any release.
    #[doc(hidden)]
    pub fn discard(&self, bytes: std::ops::Range<u64>) -> io::Result<()> {
        crate::discard::discard(&self.file, self.is_block_device, self.in_file(bytes))
    }

    /// A discard after which `bytes` are sure to read as zeros. It may change in any release.
    #[doc(hidden)]
    pub fn punch_hole(&self, bytes: Range<u64>) -> io::Result<()> {
        crate::discard::punch_hole(&self.file, self.in_file(bytes))
    }

    fn in_file(&self, bytes: Range<u64>) -> Range<u64> {
        self.start + bytes.start.min(self.size)..self.start + bytes.end.min(self.size)
    }

    /// Opens the device or the existing image at `path`, and holds all of it until dropped. With
    /// `?offset=BYTES` after the path, the device is what lies from there to the end of that
    /// partition. Outside any, it reaches the next thing that the partition table lists.
    pub fn open(
        path: impl AsRef<Path>,
        access: Access,
        caching: Caching,
    ) -> Result<Self, OpenError> {
        let failed = |cause| OpenError::Io {
            path: path.as_ref().into(),
            cause,
        };
        let place = Place::parse(path.as_ref()).map_err(failed)?;
        let device = Self::open_at(&place, access, caching)?;
        if device.start > 0 && device.size == 0 {
            return Err(failed(io::Error::other("it ends before that offset")));
        }
        Ok(device)
    }

    /// For mkfs, whose offset may lie past the end of an image. It may change in any release.
    #[doc(hidden)]
    pub fn open_at(place: &Place, access: Access, caching: Caching) -> Result<Self, OpenError> {
        let path = place.path.clone();
        let failed = |cause: io::Error| match Errno::from_io_error(&cause) {
            Some(Errno::BUSY | Errno::WOULDBLOCK) => OpenError::Busy(path.clone()),
            _ => OpenError::Io {
                path: path.clone(),
                cause,
            },
        };
        let metadata = metadata(&path).map_err(failed)?;
        let is_block_device = metadata.file_type().is_block_device();
        if !is_block_device && !metadata.is_file() {
            return Err(OpenError::NotADisk(path));
        }
        let usage = Usage::of(&metadata);
        match (&usage, access) {
            (None, _) | (_, Access::ReadOnly) => {}
            (
                Some(Usage::Mounted {
                    at,
                    read_only: true,
                }),
                Access::Repair,
            ) if at == Path::new("/") => {}
            (Some(usage), _) => {
                return Err(OpenError::InUse {
                    path,
                    usage: usage.clone(),
                });
            }
        }
        let mut file = hold(&path, access, is_block_device, usage.is_none()).map_err(failed)?;
        let size = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let start = place.offset.unwrap_or(0);
        let room = place.offset.map_or(Room::default(), |offset| {
            let sector = is_block_device.then(|| rustix::fs::ioctl_blksszget(&file).ok());
            Room::at(&file, sector.flatten().unwrap_or(512).into(), offset)
        });
        let mut device = Self {
            file,
            path: place.name(),
            start,
            size: size.saturating_sub(start).min(room.len.unwrap_or(u64::MAX)),
            room,
            is_block_device,
            usage,
            alignment: 1,
            fallback: None,
            ring: Ring::default(),
        };
        if caching == Caching::Direct {
            match device.go_direct() {
                Ok(alignment) => device.alignment = alignment,
                Err(reason) => device.fallback = Some(reason),
            }
        }
        Ok(device)
    }

    fn go_direct(&self) -> Result<u64, &'static str> {
        const UNSUPPORTED: &str = "its file system does not offer direct I/O";
        const TMPFS_MAGIC: u64 = 0x0102_1994;
        let file = &self.file;
        let alignment = if self.is_block_device {
            rustix::fs::ioctl_blksszget(file).map_err(|_| "its sector size is unknown")?
        } else if rustix::fs::fstatfs(file)
            .is_ok_and(|fs| u64::try_from(fs.f_type) == Ok(TMPFS_MAGIC))
        {
            // Recent kernels accept the flag on tmpfs, and ignore it.
            return Err(UNSUPPORTED);
        } else {
            match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
                Ok(stat) if stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
                    stat.stx_dio_offset_align.max(stat.stx_dio_mem_align)
                }
                _ => 4096,
            }
        };
        if alignment == 0 || alignment > 4096 {
            return Err(UNSUPPORTED);
        }
        if !self.start.is_multiple_of(alignment.into()) {
            return Err("its offset is not a whole number of sectors");
        }
        if !self.size.is_multiple_of(alignment.into()) {
            return Err("its size is not a whole number of sectors");
        }
        rustix::fs::fcntl_getfl(file)
            .and_then(|flags| rustix::fs::fcntl_setfl(file, flags | OFlags::DIRECT))
            .map_err(|_| UNSUPPORTED)?;
        Ok(alignment.into())
    }

    /// The path that it was opened by.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What the disk's partition table says of its offset. It may change in any release.
    #[doc(hidden)]
    pub fn room(&self) -> Room {
        self.room
    }

    /// Puts what lies past `size`, in whole sectors, out of reach. It may change in any release.
    #[doc(hidden)]
    pub fn confine(&mut self, size: u64) {
        self.size = self.size.min(size - size % self.alignment);
    }

    /// Whether it is a block device, and not an image file.
    pub fn is_block_device(&self) -> bool {
        self.is_block_device
    }

    /// What the kernel was doing with it when it was opened.
    pub fn usage(&self) -> Option<&Usage> {
        self.usage.as_ref()
    }

    /// Why requests go through the page cache although [`Caching::Direct`] was asked for.
    pub fn direct_io_fallback(&self) -> Option<&'static str> {
        self.fallback
    }

    /// The open file, for requests that this type does not wrap. They know of no offset.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes an image file `size` bytes long, from its offset. What it gains is a hole.
    pub fn resize_image(&mut self, size: u64) -> io::Result<()> {
        if !size.is_multiple_of(self.alignment) {
            return Err(io::Error::other(
                "the size is not a whole number of sectors",
            ));
        }
        // The file's end may be a later partition's.
        if self
            .room
            .len
            .is_some_and(|room| size > room || room == self.size)
        {
            return Err(io::Error::other("the partition table does not allow it"));
        }
        self.file.set_len(self.start.saturating_add(size))?;
        self.size = size;
        Ok(())
    }

    /// Whether the file with this `metadata` lies on a file system that is mounted from this device.
    pub fn holds(&self, metadata: &fs::Metadata) -> io::Result<bool> {
        Ok(usage::holds(&self.file.metadata()?, metadata))
    }

    /// Lends `work` aligned memory for `sectors`. Mapping it would cost more than a small read.
    fn with_bounce_buffer<T>(&self, sectors: &Range<u64>, work: impl FnOnce(&mut [u8]) -> T) -> T {
        let (len, alignment) = (
            (sectors.end - sectors.start) as usize,
            self.alignment as usize,
        );
        let mut memory = vec![0; len + alignment];
        let part = aligned_part(&memory, alignment, len);
        work(&mut memory[part])
    }

    /// The whole sectors around a request, unless the request can be issued as it is.
    fn widened(&self, offset: u64, bytes: &[u8]) -> io::Result<Option<Range<u64>>> {
        let Range { start, end } = within(self.size, offset, bytes.len())?;
        let aligned = (start | end | bytes.as_ptr().addr() as u64).is_multiple_of(self.alignment);
        let sectors = start - start % self.alignment..end.next_multiple_of(self.alignment);
        Ok((!aligned && !bytes.is_empty()).then_some(sectors))
    }
}

/// When `fs::metadata` fails, it tries `statx` on a null path, which pseudo complains of.
fn metadata(path: &Path) -> io::Result<fs::Metadata> {
    rustix::fs::stat(path)?;
    fs::metadata(path)
}

/// Opens `path` so that writers exclude everyone, and readers exclude writers.
fn hold(path: &Path, access: Access, is_block_device: bool, is_idle: bool) -> io::Result<File> {
    let (flags, lock) = match access {
        Access::ReadOnly => (OFlags::RDONLY, FlockOperation::NonBlockingLockShared),
        _ if is_block_device && is_idle => (
            OFlags::RDWR | OFlags::EXCL,
            FlockOperation::NonBlockingLockExclusive,
        ),
        _ => (OFlags::RDWR, FlockOperation::NonBlockingLockExclusive),
    };
    let file = File::from(rustix::fs::open(
        path,
        flags | OFlags::CLOEXEC,
        Mode::empty(),
    )?);
    // On a block device the lock belongs to udev and `fsck -l`; O_EXCL does its work there.
    if !is_block_device {
        // A child that the last holder is just starting has the lock too, until it calls exec.
        let mut result = rustix::fs::flock(&file, lock);
        for _ in 0..25 {
            if result == Err(Errno::WOULDBLOCK) {
                std::thread::sleep(std::time::Duration::from_millis(20));
                result = rustix::fs::flock(&file, lock);
            }
        }
        match result {
            Ok(()) | Err(Errno::NOLCK | Errno::NOSYS | Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(file)
}

impl BlockIo for Device {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Some(sectors) = self.widened(offset, buffer)? else {
            return self.file.read_exact_at(buffer, self.start + offset);
        };
        self.with_bounce_buffer(&sectors, |bounce| {
            self.file
                .read_exact_at(bounce, self.start + sectors.start)?;
            buffer.copy_from_slice(&bounce[(offset - sectors.start) as usize..][..buffer.len()]);
            Ok(())
        })
    }

    /// Flash serves many small reads in the time of one. Buffered ones have the kernel's read-ahead.
    fn read_each(&self, requests: &mut [Request]) -> io::Result<()> {
        let is_as_asked =
            |request: &Request| matches!(self.widened(request.offset, request.buffer), Ok(None));
        let can_overlap =
            self.alignment > 1 && requests.len() > 1 && requests.iter().all(is_as_asked);
        if can_overlap {
            requests
                .iter_mut()
                .for_each(|request| request.offset += self.start);
            let is_filled = self.ring.read(&self.file, requests);
            requests
                .iter_mut()
                .for_each(|request| request.offset -= self.start);
            if is_filled {
                return Ok(());
            }
        }
        read_in_turn(self, requests)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Some(sectors) = self.widened(offset, bytes)? else {
            return self.file.write_all_at(bytes, self.start + offset);
        };
        self.with_bounce_buffer(&sectors, |bounce| {
            if bounce.len() != bytes.len() {
                self.file
                    .read_exact_at(bounce, self.start + sectors.start)?;
            }
            bounce[(offset - sectors.start) as usize..][..bytes.len()].copy_from_slice(bytes);
            self.file.write_all_at(bounce, self.start + sectors.start)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}

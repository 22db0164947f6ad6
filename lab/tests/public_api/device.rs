//! The items that both libraries re-export.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ffsck::{Access, BlockIo, Caching, Device, MemoryDevice, OpenError, Request, Usage};

use crate::{Auto, Data, Shared};

/// A user's device, with only the required methods.
struct Ones;

impl BlockIo for Ones {
    fn size(&self) -> u64 {
        1 << 20
    }

    fn read_at(&self, _offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(1);
        Ok(())
    }

    fn write_at(&self, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_device_needs_only_four_methods() {
    implements!(dyn BlockIo => Sync);
    let _: fn(&Ones, &mut [Request<'_>]) -> io::Result<()> = <Ones as BlockIo>::read_each;

    let mut buffer = [0; 4];
    let request = Request {
        offset: 8u64,
        buffer: &mut buffer[..],
    };
    let bytes: Range<u64> = request.bytes();
    assert_eq!(bytes, 8..12);
    (&Ones as &dyn BlockIo).read_each(&mut [request]).unwrap();
    assert_eq!(buffer, [1; 4]);
}

const _: fn() = || {
    implements!(Request<'_> => Debug + Shared + std::panic::RefUnwindSafe);
    implements!(Device, MemoryDevice => BlockIo + Debug + Auto + 'static);

    let _: fn(Vec<u8>) -> MemoryDevice = MemoryDevice::new;
    let _: fn(MemoryDevice) -> Vec<u8> = MemoryDevice::into_bytes;

    fn open(path: impl AsRef<Path>) -> Result<Device, OpenError> {
        Device::open(path, Access::ReadOnly, Caching::Direct)
    }
    let _ = open("");
    let _: fn(&Device) -> &Path = Device::path;
    let _: fn(&Device) -> bool = Device::is_block_device;
    let _: fn(&Device) -> Option<&Usage> = Device::usage;
    let _: fn(&Device) -> Option<&'static str> = Device::direct_io_fallback;
    let _: fn(&Device) -> &File = Device::file;
    let _: fn(&mut Device, u64) -> io::Result<()> = Device::resize_image;
    let _: fn(&Device, &Metadata) -> io::Result<bool> = Device::holds;

    implements!(Usage => Data + Eq + Display);
    let _ = |at: PathBuf, read_only: bool| Usage::Mounted { at, read_only };
    let _: Usage = Usage::Swap;
    let _: fn(PathBuf) -> Usage = Usage::Loop;

    implements!(OpenError => Error + Shared + 'static);
    let _ = |path: PathBuf, cause: io::Error| OpenError::Io { path, cause };
    let _ = |path: PathBuf, usage: Usage| OpenError::InUse { path, usage };
    let _: [fn(PathBuf) -> OpenError; 2] = [OpenError::NotADisk, OpenError::Busy];

    // They are the same items in both libraries, so one device serves both.
    let _: fn(mkfs_rext3::Access) -> Access = |same| same;
    let _: fn(mkfs_rext3::Caching) -> Caching = |same| same;
    let _: fn(mkfs_rext3::Device) -> Device = |same| same;
    let _: fn(mkfs_rext3::MemoryDevice) -> MemoryDevice = |same| same;
    let _: fn(mkfs_rext3::OpenError) -> OpenError = |same| same;
    let _: fn(mkfs_rext3::Request<'_>) -> Request<'_> = |same| same;
    let _: fn(mkfs_rext3::Usage) -> Usage = |same| same;
    implements!(Ones => mkfs_rext3::BlockIo);
};

#[test]
fn the_ways_to_open_a_device_keep_their_numbers() {
    implements!(Access, Caching => Data + Copy + Eq);
    numbered!(Access: ReadOnly, ReadWrite, Repair);
    numbered!(Caching: Direct, Buffered);
}

//! Tells a device or a file that some of its bytes hold nothing.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::fs::FallocateFlags;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

/// `include/uapi/linux/fs.h` has this as `_IO(0x12, 119)`.
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

/// A block device does this only if it can zero the bytes without writing each.
pub(crate) fn punch_hole(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let len = bytes.end.saturating_sub(bytes.start);
    Ok(rustix::fs::fallocate(file, flags, bytes.start, len)?)
}

pub(crate) fn discard(file: &File, is_block_device: bool, bytes: Range<u64>) -> io::Result<()> {
    if !is_block_device {
        return punch_hole(file, bytes);
    }
    let len = bytes.end.saturating_sub(bytes.start);
    // SAFETY: on a block device, BLKDISCARD reads a start and a length as two `u64`s, and writes no memory.
    Ok(unsafe {
        ioctl(
            file,
            Setter::<BLKDISCARD, [u64; 2]>::new([bytes.start, len]),
        )
    }?)
}

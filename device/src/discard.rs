//! Tells a device or a file that some of its bytes hold nothing.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::fs::FallocateFlags;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

/// `include/uapi/linux/fs.h` has this as `_IO(0x12, 119)`.
const BLKDISCARD: Opcode = opcode::none(0x12, 119);

pub(crate) fn discard(file: &File, is_block_device: bool, bytes: Range<u64>) -> io::Result<()> {
    let len = bytes.end.saturating_sub(bytes.start);
    if !is_block_device {
        return Ok(rustix::fs::fallocate(
            file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            bytes.start,
            len,
        )?);
    }
    // SAFETY: on a block device, BLKDISCARD reads a start and a length as two `u64`s, and writes no memory.
    Ok(unsafe {
        ioctl(
            file,
            Setter::<BLKDISCARD, [u64; 2]>::new([bytes.start, len]),
        )
    }?)
}

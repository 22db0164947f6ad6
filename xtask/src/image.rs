//! Disk images on the host: making them, and looking at them without mounting them.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rext3_format::Superblock;

use crate::checkout::Scratch;

pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;

/// A sparse image of zeros.
pub(crate) fn blank(scratch: &Scratch, name: &str, size: u64) -> Result<PathBuf> {
    let path = scratch.join(name);
    File::create_new(&path)?.set_len(size)?;
    Ok(path)
}

/// An image in which every byte is `filler`, as if the disk had been used before.
pub(crate) fn filled(scratch: &Scratch, name: &str, size: u64, filler: u8) -> Result<PathBuf> {
    let path = scratch.join(name);
    let mut file = File::create_new(&path)?;
    let chunk = vec![filler; MIB as usize];
    for _ in 0..size / MIB {
        file.write_all(&chunk)?;
    }
    Ok(path)
}

/// The primary superblock as it stands on the disk, with no journal replayed.
pub(crate) fn superblock(image: &Path) -> Result<Superblock<[u8; Superblock::SIZE]>> {
    let mut bytes = [0; Superblock::SIZE];
    File::open(image)?.read_exact_at(&mut bytes, Superblock::OFFSET as u64)?;
    Ok(Superblock(bytes))
}

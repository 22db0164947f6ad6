//! Faults that keep a volume from being mounted.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use rext3_format::{Geometry, GroupNr, InodeNr, Superblock};

use crate::image;

/// Flips a bit of the root directory's type, and zeroes a block bitmap. Nothing need be lost.
pub(super) fn mendable(volume: &Path) -> Result<()> {
    let (file, geometry, root_inode) = open(volume)?;
    let mut mode = [0; 2];
    file.read_exact_at(&mut mode, root_inode)?;
    mode[1] ^= 0x80;
    file.write_all_at(&mode, root_inode)?;
    let bitmap = geometry.standard_tables(GroupNr(0)).block_bitmap;
    let zeros = vec![0; geometry.block_size() as usize];
    Ok(file.write_all_at(&zeros, geometry.byte_offset(bitmap))?)
}

/// Zeroes the root directory's inode. Making another is a guess, which needs consent.
pub(super) fn grave(volume: &Path) -> Result<()> {
    let (file, geometry, root_inode) = open(volume)?;
    Ok(file.write_all_at(&vec![0; geometry.inode_size() as usize], root_inode)?)
}

/// Zeroes the primary superblock, and with it the UUID that the root is found by.
pub(super) fn nameless(volume: &Path) -> Result<()> {
    let (file, ..) = open(volume)?;
    Ok(file.write_all_at(&[0; Superblock::SIZE], Superblock::OFFSET as u64)?)
}

/// Records an error, as the driver would, so that the next boot checks the volume.
pub(super) fn record(volume: &Path) -> Result<()> {
    let ((file, ..), mut superblock) = (open(volume)?, image::superblock(volume)?);
    superblock.record_error(1);
    superblock.csum_set(rext3_device::crc32c);
    Ok(file.write_all_at(&superblock.0, Superblock::OFFSET as u64)?)
}

/// Returns the image, its geometry, and the offset of the root directory's inode.
fn open(volume: &Path) -> Result<(File, Geometry, u64)> {
    let file = File::options().read(true).write(true).open(volume)?;
    let superblock = image::superblock(volume)?;
    let geometry = Geometry::of(&superblock).ok();
    let geometry = geometry.context("the volume is damaged already")?;
    let place = geometry.inode_place(InodeNr::ROOT);
    let place = place.context("the volume has no inodes")?;
    let table = geometry.standard_tables(place.group).inode_table;
    let offset =
        geometry.byte_offset(table.plus(u64::from(place.table_block))) + place.offset as u64;
    Ok((file, geometry, offset))
}

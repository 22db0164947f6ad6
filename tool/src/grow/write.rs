//! Writes the grown volume, in an order that a crash cannot harm. A flush follows each step:
//!
//! 1. The added groups' descriptors, and zeros over what a copy of this volume left in their
//!    tables. The old volume looks at neither.
//! 2. The old primary, marked as having errors, so that preening mends a backup that is torn. Then
//!    the backup superblocks. They come before the new primary, so that none can ever shrink the
//!    volume back over files. One that is ahead of the primary is harmless: it only adds empty groups.
//! 3. Zeros over the old last block's backup, now that others stand.
//! 4. The primary, marked as having errors. From here on the volume has its new size.
//! 5. The bitmap and descriptor of the old last group. Until then they hide its new free blocks,
//!    and between the two they disagree, which preening mends.
//! 6. The primary, marked clean.

use std::io;

use rext3_device::crc32c;
use rext3_format::{BlockNr, Checksums, Geometry, GroupNr, Inode, State};

use super::plan::Plan;
use crate::idle::Idle;

pub(super) fn write(volume: &Idle, plan: &Plan) -> io::Result<()> {
    let (device, old, new) = (volume.device, &volume.geometry, &plan.geometry);
    let descriptor_offset = |group: GroupNr| {
        let (block, offset) = new.descriptor_place(group);
        new.byte_offset(block) + offset as u64
    };
    for group in new.groups().skip(old.group_count() as usize) {
        clear_leftovers(volume, new, group)?;
    }
    if !plan.added.is_empty() {
        let start = descriptor_offset(GroupNr(old.group_count()));
        let mut bytes: Vec<u8> = plan.added.iter().flat_map(|added| added.0).collect();
        bytes.resize(
            (new.byte_offset(new.descriptor_blocks().end) - start) as usize,
            0,
        );
        device.write_at(start, &bytes)?;
    }
    device.flush()?;

    let mut marked = volume.superblock;
    marked.set_state(State::VALID.with(State::ERRORS));
    volume.write_primary(marked)?;
    for block in new.backup_superblocks() {
        let mut backup = plan.superblock;
        backup.set_block_group_nr(u16::try_from(new.group_of(block).0).unwrap_or(u16::MAX));
        volume.write_backup(block, backup)?;
    }
    device.flush()?;

    let old_last = BlockNr(old.blocks().end.0 - 1);
    device.write_at(
        old.byte_offset(old_last),
        &vec![0; old.block_size() as usize],
    )?;
    device.flush()?;

    let mut unfinished = plan.superblock;
    unfinished.set_state(State::VALID.with(State::ERRORS));
    volume.write_primary(unfinished)?;

    let seam = &plan.seam;
    if let Some(bitmap) = &seam.bitmap {
        device.write_at(new.byte_offset(seam.descriptor.block_bitmap()), bitmap)?;
    }
    device.write_at(descriptor_offset(seam.group), &seam.descriptor.0)?;
    device.flush()?;

    volume.write_primary(plan.superblock)
}

/// Copies of an image share their checksums' seed. If one was grown on this device before, its inodes
/// would pass for this volume's when a repair searches a whole table. Tables fill from their start.
fn clear_leftovers(volume: &Idle, geometry: &Geometry, group: GroupNr) -> io::Result<()> {
    let (device, tables) = (volume.device, geometry.standard_tables(group));
    let mut first = Inode(vec![0; geometry.inode_size() as usize]);
    device.read_at(geometry.byte_offset(tables.inode_table), &mut first.0)?;
    if !Checksums::of(&volume.superblock, crc32c)
        .inode_csum_verify(geometry.inode_at(group, 0), &first)
    {
        return Ok(());
    }
    let clear = |start: BlockNr, blocks: u32| {
        device.write_at(
            geometry.byte_offset(start),
            &vec![0; (blocks * geometry.block_size()) as usize],
        )
    };
    clear(tables.block_bitmap, 1)?;
    clear(tables.inode_bitmap, 1)?;
    clear(
        tables.inode_table.plus(1),
        geometry.inode_table_blocks() - 1,
    )?;
    // Last, since it is the sign that the rest needs clearing.
    device.flush()?;
    clear(tables.inode_table, 1)
}

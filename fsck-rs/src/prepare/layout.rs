//! Checks where the descriptors put the bitmaps and inode tables.
//!
//! On rext3 that follows from the geometry. On a plain volume the descriptor, its backup and
//! mke2fs's habit each have a say, and where they differ the blocks' contents decide.

use std::cell::LazyCell;
use std::cmp::Reverse;

use rext3_format::{
    BlockRange, Descriptor, FileType, GroupFlags, GroupNr, GroupTables, Inode, InodeNr, bitmap,
};

use crate::diagnose::last_valid_table_block;
use crate::edit::Editor;
use crate::finding::Finding;
use crate::volume::csum::{self, Csum};
use crate::volume::{Table, Volume};

const BOTH_WRITTEN: GroupFlags =
    GroupFlags::BLOCK_BITMAP_WRITTEN.with(GroupFlags::INODE_BITMAP_WRITTEN);

pub(super) fn check(volume: &Volume) -> Vec<Finding> {
    let geometry = &volume.geometry;
    if volume.geometry.has_computed_layout() {
        let is_sound = |group: &GroupNr| {
            let descriptor = volume.descriptor(*group);
            volume.checksums.descriptor_csum_verify(*group, &descriptor)
                && descriptor.tables() == geometry.standard_tables(*group)
                && u32::from(descriptor.high_water()) <= geometry.inode_table_blocks()
        };
        return geometry
            .groups()
            .filter(|group| !is_sound(group))
            .map(|group| Finding::DescriptorDamaged { group })
            .collect();
    }
    let backup = LazyCell::new(|| {
        let first = geometry.backup_superblocks().next()?;
        Some(volume.read(BlockRange::at(
            first.plus(1),
            geometry.descriptor_blocks().len(),
        )))
    });
    // Such a descriptor has been overwritten, and e2fsck would take its tables for empty.
    let claims_ext4 = |group: &GroupNr| {
        let descriptor = volume.descriptor(*group);
        descriptor.ext4_flags() & 3 != 0 || descriptor.ext4_unused_inodes() != 0
    };
    let mut findings: Vec<Finding> = geometry
        .groups()
        .filter(claims_ext4)
        .map(|group| Finding::DescriptorDamaged { group })
        .collect();
    for group in geometry
        .groups()
        .filter(|group| volume.tables(*group) != geometry.standard_tables(*group))
    {
        let offset = group.0 as usize * Descriptor::PLAIN_SIZE as usize;
        let backup = backup
            .as_ref()
            .map(|table| Descriptor(&table[offset..]).tables());
        place_tables(volume, group, backup, &mut findings);
    }
    findings
}

fn place_tables(
    volume: &Volume,
    group: GroupNr,
    backup: Option<GroupTables>,
    findings: &mut Vec<Finding>,
) {
    let geometry = &volume.geometry;
    let (stored, own) = (volume.tables(group), geometry.group_blocks(group));
    let witnesses: Vec<GroupTables> = [Some(stored), backup, Some(geometry.standard_tables(group))]
        .into_iter()
        .flatten()
        .collect();
    let mut taken: Vec<BlockRange> = geometry.fixed_blocks(group).collect();
    // The inode table first: a bitmap can be rebuilt anywhere.
    for table in [Table::Inodes, Table::BlockBitmap, Table::InodeBitmap] {
        let len = if table == Table::Inodes {
            geometry.inode_table_blocks()
        } else {
            1
        };
        let is_free = |blocks: &BlockRange| {
            own.intersect(*blocks).len() == u64::from(len)
                && !taken.iter().any(|other| other.overlaps(*blocks))
        };
        let places: Vec<BlockRange> = witnesses
            .iter()
            .map(|tables| volume.table_blocks(*tables, table))
            .collect();
        let is_confirmed = backup == Some(stored) || places.iter().all(|place| *place == places[0]);
        let rank = |(index, place): &(usize, &BlockRange)| {
            let votes = places.iter().filter(|other| other == place).count();
            (
                evidence(volume, group, table, **place),
                votes,
                Reverse(*index),
            )
        };
        let right = if is_confirmed && is_free(&places[0]) {
            Some(places[0])
        } else {
            places
                .iter()
                .enumerate()
                .filter(|(_, place)| is_free(place))
                .max_by_key(rank)
                .map(|(_, place)| *place)
        };
        let right = right
            .or_else(|| {
                own.iter()
                    .map(|start| BlockRange::at(start, u64::from(len)))
                    .find(is_free)
            })
            .unwrap_or(places[0]);
        if right != places[0] {
            findings.push(Finding::TableMisplaced {
                group,
                table,
                stored: places[0].start,
                right: right.start,
            });
        }
        taken.push(right);
    }
}

/// How much speaks for `table` being at `place`.
fn evidence(volume: &Volume, group: GroupNr, table: Table, place: BlockRange) -> u64 {
    let (geometry, descriptor) = (&volume.geometry, volume.descriptor(group));
    let has_free = |bits, free: u16| {
        u64::from(bitmap::count_free(&volume.read(place), 0..bits) == u32::from(free))
    };
    match table {
        Table::BlockBitmap => has_free(
            geometry.group_blocks(group).short_len(),
            descriptor.free_blocks(),
        ),
        Table::InodeBitmap => has_free(geometry.inodes_per_group(), descriptor.free_inodes()),
        Table::Inodes => {
            let (mut score, mut indexes) = (0, 0..geometry.inodes_per_group());
            volume.read_each(place, |_, bytes| {
                for (bytes, index) in bytes
                    .chunks(geometry.inode_size() as usize)
                    .zip(&mut indexes)
                {
                    score += likeness(volume, geometry.inode_at(group, index), &Inode(bytes));
                }
            });
            score
        }
    }
}

/// How much `slot` looks like the inode `number`. A directory's `.` gives its number, and so
/// shows whether a table is shifted.
fn likeness(volume: &Volume, number: InodeNr, slot: &Inode<&[u8]>) -> u64 {
    match slot.mode().file_type().filter(|_| slot.links_count() > 0) {
        Some(FileType::Directory) => u64::from(volume.leads_to_directory(number, slot)) << 16,
        Some(_) => u64::from(slot.dtime() == 0 && slot.i_blocks_high() == 0),
        None => 0,
    }
}

/// Works a descriptor out again. Its counts and bitmaps are left to the check.
pub(super) fn rebuild_descriptor(volume: &mut Editor, group: GroupNr) {
    if !volume.geometry.has_computed_layout() {
        return volume.edit_descriptor(group, |descriptor| {
            descriptor.set_ext4_flags(0);
            descriptor.set_ext4_unused_inodes(0);
        });
    }
    let mut bytes = volume.descriptor(group).0.to_vec();
    let is_trusted = csum::check_descriptor(volume, group, &mut bytes) != Csum::Invalid;
    let (tables, table_blocks) = (
        volume.geometry.standard_tables(group),
        volume.geometry.inode_table_blocks(),
    );
    volume.edit_descriptor(group, |descriptor| {
        descriptor.0.copy_from_slice(&bytes);
        descriptor.set_tables(tables);
    });
    let old = Descriptor(&bytes);
    if !is_trusted || u32::from(old.high_water()) > table_blocks {
        let high_water = last_valid_table_block(volume, group);
        // Taking an unwritten bitmap for a damaged one costs a write. The reverse could cost files.
        let flags = if is_trusted {
            old.flags()
        } else {
            BOTH_WRITTEN
        };
        volume.edit_descriptor(group, |descriptor| {
            descriptor.set_high_water(high_water);
            descriptor.set_flags(flags);
        });
    }
}

//! Checks the group descriptors, and works a damaged one out again.

use rext3_format::{Descriptor, GroupFlags, GroupNr};

use super::{Depth, placement};
use crate::diagnose::last_valid_table_block;
use crate::edit::Editor;
use crate::finding::{Finding, Holder};
use crate::volume::Volume;
use crate::volume::csum::{self, Csum};

const BOTH_WRITTEN: GroupFlags =
    GroupFlags::BLOCK_BITMAP_WRITTEN.with(GroupFlags::INODE_BITMAP_WRITTEN);

pub(super) fn check(volume: &Volume, depth: Depth) -> Vec<Finding> {
    let geometry = &volume.geometry;
    let unreadable = geometry
        .descriptor_blocks()
        .iter()
        .filter(|block| volume.is_unreadable(*block));
    let mut findings: Vec<Finding> = unreadable
        .map(|block| Finding::Unreadable {
            block,
            holder: Holder::Descriptors,
        })
        .collect();
    let damaged = geometry.groups().filter(|group| !is_sound(volume, *group));
    findings.extend(damaged.map(|group| Finding::DescriptorDamaged { group }));
    if !geometry.has_computed_layout() {
        placement::check(volume, depth, &mut findings);
    }
    findings
}

fn is_sound(volume: &Volume, group: GroupNr) -> bool {
    let (geometry, descriptor) = (&volume.geometry, volume.descriptor(group));
    if geometry.has_computed_layout() {
        volume.checksums.descriptor_csum_verify(group, &descriptor)
            && descriptor.tables() == geometry.standard_tables(group)
            && u32::from(descriptor.high_water()) <= geometry.inode_table_blocks()
    } else {
        // Such a descriptor has been overwritten, and e2fsck would take its tables for empty.
        descriptor.ext4_flags() & 3 == 0 && descriptor.ext4_unused_inodes() == 0
    }
}

/// Works a descriptor out again. Its counts and bitmaps are left to the check.
pub(super) fn rebuild(volume: &mut Editor, group: GroupNr) {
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

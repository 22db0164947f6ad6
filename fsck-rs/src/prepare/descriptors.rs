//! Checks the group descriptors, and works a damaged one out again.

use std::collections::BTreeSet;

use rext3_format::{Ext4GroupFlags, GroupFlags, GroupNr, InodeNr};

use super::{Depth, placement};
use crate::diagnose::true_high_water;
use crate::edit::Editor;
use crate::finding::{Finding, Holder};
use crate::volume::Volume;
use crate::volume::csum::{self, Csum};

const BOTH_WRITTEN: GroupFlags =
    GroupFlags::BLOCK_BITMAP_WRITTEN.with(GroupFlags::INODE_BITMAP_WRITTEN);

const BOTH_UNINIT: Ext4GroupFlags = Ext4GroupFlags::BLOCK_UNINIT.with(Ext4GroupFlags::INODE_UNINIT);

pub(super) fn check(volume: &Volume, depth: Depth) -> Vec<Finding> {
    let geometry = &volume.geometry;
    let blocks =
        (0..geometry.descriptor_block_count()).map(|index| geometry.descriptor_block(index));
    let unreadable = blocks.filter(|block| volume.is_unreadable(*block));
    let mut findings: Vec<Finding> = unreadable
        .map(|block| Finding::Unreadable {
            block,
            holder: Holder::Descriptors,
        })
        .collect();
    let has_csum = |group| csum::descriptor_verify(volume, group, volume.descriptor(group).0);
    let damaged: BTreeSet<GroupNr> = geometry
        .groups()
        .filter(|group| !has_csum(*group) || !holds_together(volume, *group))
        .collect();
    findings.extend(
        damaged
            .iter()
            .map(|group| Finding::DescriptorDamaged { group: *group }),
    );
    if !geometry.has_computed_layout() {
        placement::check(volume, depth, &damaged, &mut findings);
    }
    findings
}

fn holds_together(volume: &Volume, group: GroupNr) -> bool {
    let (geometry, descriptor) = (&volume.geometry, volume.descriptor(group));
    if geometry.has_computed_layout() {
        return descriptor.tables() == geometry.standard_tables(group)
            && u32::from(descriptor.high_water()) <= geometry.inode_table_blocks();
    }
    let (unused, flags) = (descriptor.itable_unused(), descriptor.ext4_flags());
    descriptor.ext4_counts_high() == 0
        && match geometry.has_lazy_tables() {
            true => {
                unused <= descriptor.free_inodes()
                    && u32::from(unused) <= geometry.inodes_per_group()
                    && !(flags.contains(Ext4GroupFlags::BLOCK_UNINIT) && is_last(volume, group))
            }
            // Such a descriptor has been overwritten, and e2fsck would take its tables for empty.
            false => flags == flags.without(BOTH_UNINIT) && unused == 0,
        }
}

/// The last group's block bitmap is always written, since it has padding.
fn is_last(volume: &Volume, group: GroupNr) -> bool {
    group.0 + 1 == volume.geometry.group_count()
}

/// Puts right a single wrong bit, and returns whether the checksum then vouches for the descriptor.
pub(super) fn correct(volume: &mut Editor, group: GroupNr) -> bool {
    let mut bytes = volume.descriptor(group).0.to_vec();
    let is_trusted = csum::check_descriptor(volume, group, &mut bytes) != Csum::Invalid;
    volume.edit_descriptor(group, |descriptor| descriptor.0.copy_from_slice(&bytes));
    is_trusted
}

/// Works a descriptor out again, once its tables have been placed. Its counts and bitmaps are left
/// to the check.
pub(super) fn rebuild(volume: &mut Editor, group: GroupNr, is_trusted: bool) {
    if is_trusted && holds_together(volume, group) {
        return;
    }
    let geometry = volume.geometry;
    // Taking an unwritten bitmap for a damaged one costs a write. The reverse could cost files.
    let is_last = is_last(volume, group);
    volume.edit_descriptor(group, |descriptor| {
        if geometry.has_computed_layout() {
            descriptor.set_tables(geometry.standard_tables(group));
            descriptor.set_flags(if is_trusted {
                descriptor.flags()
            } else {
                BOTH_WRITTEN
            });
            return;
        }
        let flags = descriptor.ext4_flags();
        descriptor.set_ext4_flags(match is_trusted && geometry.has_lazy_tables() {
            true if is_last => flags.without(Ext4GroupFlags::BLOCK_UNINIT),
            true => flags,
            false => Ext4GroupFlags(0),
        });
        descriptor.set_itable_unused(0);
        descriptor.set_ext4_counts_high(0);
    });
    if geometry.has_lazy_tables() {
        // What this misses, the check finds by the entries that name it.
        let mark = true_high_water(volume, group, &|inode| inode == InodeNr::ROOT);
        volume.set_high_water(group, mark);
    }
}

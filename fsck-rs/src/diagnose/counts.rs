//! Compares link counts, bitmaps and group counts with what the survey counted.

use rext3_format::{FileType, GroupNr, Inode, InodeFlags, RoCompat, to_u16};

use crate::bitset::{BitSet, bits};
use crate::finding::{Finding, GroupCounts};
use crate::rules::survey::Survey;
use crate::volume::{Table, Volume};

/// What the descriptor of `group` should say when these blocks and inodes are in use.
pub(crate) fn group_counts(
    volume: &Volume,
    survey: &Survey,
    group: GroupNr,
    blocks: &BitSet,
    inodes: &BitSet,
) -> GroupCounts {
    let geometry = &volume.geometry;
    let free = |set: &BitSet, range: std::ops::Range<u64>| {
        to_u16(range.end - range.start - set.count(range))
    };
    let (own_blocks, own_inodes) = (geometry.group_blocks(group), volume.inode_bits(group));
    let directories_below = |bit: u64| {
        survey
            .directories
            .partition_point(|directory| u64::from(directory.inode.0) <= bit)
    };
    GroupCounts {
        free_blocks: to_u16(
            geometry.cluster_count(own_blocks.len())
                - geometry.cluster_count(blocks.count(bits(own_blocks))),
        ),
        free_inodes: free(inodes, own_inodes.clone()),
        directories: to_u16(
            (directories_below(own_inodes.end) - directories_below(own_inodes.start)) as u64,
        ),
        free_region_blocks: if volume.geometry.has_regions() {
            free(
                blocks,
                bits(geometry.zone_of(group).region.intersect(own_blocks)),
            )
        } else {
            0
        },
    }
}

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    for &inode in &survey.unsettled {
        let (cell, balance) = (survey.inodes.get(inode), survey.inodes.balance(inode));
        if cell.file_type().is_some() && balance != 0 && !survey.needs_no_name(volume, inode) {
            let slot = volume.inode(inode);
            let stored = slot.links_count();
            // A directory that has once had more subdirectories than it can count keeps a count of 1.
            let is_uncounted = stored == 1
                && cell.file_type() == Some(FileType::Directory)
                && volume.geometry.has_ro(RoCompat::DIR_NLINK);
            if let Ok(counted @ 1..) = u64::try_from(i64::from(stored) - balance)
                && !(is_uncounted
                    && (slot.flags().contains(InodeFlags::INDEX)
                        || counted > Inode::MAX_LINKS.into()))
            {
                findings.push(Finding::WrongLinkCount {
                    inode,
                    stored,
                    counted,
                });
            }
        }
    }
    for (&block, shared) in &survey.xattr_blocks {
        let (stored, counted) = (shared.summary.references, shared.users);
        findings.extend((stored != counted).then_some(Finding::AttributeReferences {
            block,
            stored,
            counted,
        }));
    }
    for group in volume.geometry.groups() {
        let before = findings.len();
        Table::BITMAPS
            .into_iter()
            .for_each(|table| check_bitmap(volume, survey, group, table, findings));
        // Repairing a bitmap sets its group's counts too.
        if findings.len() == before {
            let descriptor = volume.descriptor(group);
            let stored = GroupCounts {
                free_blocks: descriptor.free_blocks(),
                free_inodes: descriptor.free_inodes(),
                directories: descriptor.directories(),
                free_region_blocks: if volume.geometry.has_regions() {
                    descriptor.free_region_blocks()
                } else {
                    0
                },
            };
            let counted = group_counts(
                volume,
                survey,
                group,
                &survey.found_blocks,
                &survey.used_inodes,
            );
            findings.extend((stored != counted).then_some(Finding::WrongGroupCounts {
                group,
                stored,
                counted,
            }));
        }
    }
}

fn check_bitmap(
    volume: &Volume,
    survey: &Survey,
    group: GroupNr,
    table: Table,
    findings: &mut Vec<Finding>,
) {
    let (used, marked, range, first_number) = match table {
        Table::BlockBitmap => (
            &survey.found_blocks,
            &survey.bitmap_blocks,
            bits(volume.geometry.group_blocks(group)),
            0,
        ),
        _ => (
            &survey.used_inodes,
            &survey.bitmap_inodes,
            volume.inode_bits(group),
            1,
        ),
    };
    let difference = |set: &BitSet, other: &BitSet| {
        let mut runs = set.runs_without(other, range.clone()).peekable();
        let first = runs.peek()?.start + first_number;
        Some((runs.map(|run| run.end - run.start).sum(), first))
    };
    findings.extend(
        difference(used, marked).map(|(count, first)| Finding::MarkedFree {
            group,
            table,
            count,
            first,
        }),
    );
    findings.extend(
        difference(marked, used).map(|(count, first)| Finding::MarkedUsed {
            group,
            table,
            count,
            first,
        }),
    );
    if survey.damaged_bitmaps.contains(&(group, table)) {
        findings.push(Finding::BitmapDamaged { group, table });
    }
}

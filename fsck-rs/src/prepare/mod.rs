//! What must be settled before a sweep: the superblock, the descriptors, the journal and orphans.

mod backups;
mod deduce;
mod descriptors;
mod evidence;
mod fields;
pub(crate) mod journal;
pub(crate) mod orphans;
mod placement;
pub(crate) mod superblock;

use crate::edit::Editor;
use crate::finding::Finding;
use crate::volume::Volume;

/// How far to look for faults that only a backup can show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Not past what looks sound by itself. This is for a volume that will not be checked.
    Quick,
    Thorough,
}

type Check = fn(&Volume, Depth) -> Vec<Finding>;

/// The checks of a volume whose superblock is usable, in order. Each needs the last one's repairs.
pub(crate) const CHECKS: [Check; 2] = [|volume, _| fields::check(volume), descriptors::check];

/// Repairs the findings of one of the [`CHECKS`].
pub(crate) fn repair(volume: &mut Editor, findings: &[Finding]) {
    let mut descriptors = Vec::new();
    for finding in findings {
        match *finding {
            Finding::SuperblockField(field) => fields::repair(volume, field),
            Finding::DescriptorDamaged { group } => {
                descriptors.push((group, descriptors::correct(volume, group)))
            }
            Finding::TableMisplaced {
                group,
                table,
                right,
                ..
            } => volume.place_table(group, table, right),
            Finding::Unreadable { block, .. } => {
                volume.write_block(block, &volume.read_block(block))
            }
            _ => {}
        }
    }
    for (group, is_trusted) in descriptors {
        descriptors::rebuild(volume, group, is_trusted);
    }
}

/// Makes a scratch copy of a volume fit to be read, asking nobody, and counts the repairs.
pub(crate) fn settle_quietly(volume: &mut Editor, depth: Depth) -> usize {
    let mut repairs = 0;
    for check in CHECKS {
        let findings = check(volume, depth);
        repair(volume, &findings);
        repairs += findings.len();
    }
    volume.settle_layout();
    repairs
}

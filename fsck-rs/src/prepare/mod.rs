//! What must be settled before a sweep: the superblock, the descriptors, the journal and orphans.

pub(crate) mod backups;
mod fields;
pub(crate) mod journal;
mod layout;
pub(crate) mod orphans;
pub(crate) mod superblock;

use crate::edit::Editor;
use crate::finding::Finding;
use crate::volume::Volume;

/// The checks of a volume whose superblock is usable, in order. Each needs the last one's repairs.
pub(crate) const CHECKS: [fn(&Volume) -> Vec<Finding>; 2] = [fields::check, layout::check];

/// Repairs the findings of one of the [`CHECKS`].
pub(crate) fn repair(volume: &mut Editor, findings: &[Finding]) {
    for finding in findings {
        match *finding {
            Finding::SuperblockField(field) => fields::repair(volume, field),
            Finding::DescriptorDamaged { group } => layout::rebuild_descriptor(volume, group),
            Finding::TableMisplaced {
                group,
                table,
                right,
                ..
            } => volume.place_table(group, table, right),
            _ => {}
        }
    }
    if findings
        .iter()
        .any(|finding| matches!(finding, Finding::TableMisplaced { .. }))
    {
        volume.copy_descriptors_to_backups(&[]);
    }
}

/// Makes a scratch copy of a volume fit to be read, asking nobody, and counts the repairs.
pub(crate) fn settle_quietly(volume: &mut Editor) -> usize {
    let mut repairs = 0;
    for check in CHECKS {
        let findings = check(volume);
        repair(volume, &findings);
        repairs += findings.len();
    }
    volume.settle_layout();
    repairs
}

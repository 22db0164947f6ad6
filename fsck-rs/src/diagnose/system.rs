//! Checks the journal, and the bad-block list against the volume's own structures.

use rext3_device::journal::{JournalError, check_superblock};
use rext3_format::BlockNr;
use rext3_format::journal::JournalSuperblock;

use crate::finding::Finding;
use crate::rules::survey::Survey;
use crate::volume::Volume;

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    if volume.journal_inode().is_some() {
        findings.extend(journal_defect(survey).map(|defect| Finding::JournalDamaged { defect }));
    }
    let geometry = &volume.geometry;
    for block in survey.listed_fixed.iter().flat_map(|blocks| blocks.iter()) {
        let group = geometry.group_of(block);
        let table = volume.table_at(group, block);
        let is_backup = |start: BlockNr| volume.backup_blocks(start).contains(block);
        match table {
            Some(table) if !geometry.has_computed_layout() => {
                findings.push(Finding::TableOnBadBlock { group, table })
            }
            // A bad backup is just one backup fewer.
            _ if geometry.backup_superblocks().any(is_backup) => {}
            _ => findings.push(Finding::BadBlockListWrong),
        }
    }
}

fn journal_defect(survey: &Survey) -> Option<String> {
    let journal = &survey.journal;
    let Some(blocks) = journal.blocks.filter(|_| !journal.superblock.is_empty()) else {
        return Some("the journal is missing, or has holes".into());
    };
    match check_superblock(&journal.superblock, blocks) {
        Ok(()) if JournalSuperblock(&journal.superblock).start().0 != 0 => {
            Some("the journal's log cannot be reached".into())
        }
        Ok(()) => None,
        Err(JournalError::Unsupported(_)) => {
            Some("the journal superblock has unknown features".into())
        }
        Err(error) => Some(error.to_string()),
    }
}

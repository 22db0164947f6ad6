//! Checks the files and blocks that belong to the volume itself.

use rext3_device::journal::{JournalError, check_superblock};
use rext3_format::ext4::mmp::{self, Mmp};
use rext3_format::ext4::orphan_file;
use rext3_format::journal::JournalSuperblock;
use rext3_format::{BlockNr, FileType, InodeNr};

use crate::finding::Finding;
use crate::rules::survey::Survey;
use crate::volume::{FileMap, Volume};

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    if volume.journal_inode().is_some() {
        findings.extend(journal_defect(survey).map(|defect| Finding::JournalDamaged { defect }));
    }
    let is_orphan_file_sound = |number| {
        !survey.inodes.get(number).is_named()
            && orphans_in_file(volume, number).is_some_and(|orphans| orphans.is_empty())
    };
    findings.extend(
        volume
            .orphan_file()
            .filter(|number| !is_orphan_file_sound(*number))
            .map(|_| Finding::OrphanFileDamaged),
    );
    findings.extend(
        volume
            .mmp_block()
            .filter(|block| read_mmp(volume, *block).is_none())
            .map(|_| Finding::MmpDamaged),
    );
    for &inode in survey
        .value_inodes
        .iter()
        .chain(survey.value_references.keys())
    {
        let (slot, counted) = (
            volume.inode(inode),
            survey.value_references.get(&inode).copied().unwrap_or(0),
        );
        let is_right = counted > 0
            && survey.value_inodes.contains(&inode)
            && slot.value_references() == counted;
        findings.extend((!is_right).then_some(Finding::ValueReferences { inode, counted }));
    }
    let geometry = &volume.geometry;
    for block in survey.listed_fixed.iter().flat_map(|blocks| blocks.iter()) {
        let table = geometry
            .groups()
            .find_map(|group| Some((group, volume.table_at(group, block)?)));
        match table {
            Some((group, table)) if !geometry.has_computed_layout() => {
                findings.push(Finding::TableOnBadBlock { group, table })
            }
            // A bad backup is just one backup fewer.
            _ if volume.backups().any(|backup| backup.blocks.contains(block)) => {}
            _ => findings.push(Finding::BadBlockListWrong),
        }
    }
}

/// The inodes that the orphan file lists, if it is sound.
pub(crate) fn orphans_in_file(volume: &Volume, number: InodeNr) -> Option<Vec<InodeNr>> {
    let (map, mut orphans, mut is_sound) = (orphan_file_map(volume, number)?, Vec::new(), true);
    for extent in &map.extents {
        volume.read_each(extent.blocks, |block, bytes| {
            let sum = volume.csums.orphan_block(map.owner, block, bytes);
            is_sound &=
                orphan_file::has_magic(bytes) && sum.is_none_or(|sum| sum.syndrome(bytes) == 0);
            orphans.extend(orphan_file::orphans(bytes).filter(|_| is_sound));
        });
    }
    is_sound.then_some(orphans)
}

/// The map of the orphan file, if it is a regular file that is written from end to end.
pub(crate) fn orphan_file_map(volume: &Volume, number: InodeNr) -> Option<FileMap> {
    let inode = volume.inode(number);
    let map = FileMap::load(volume, number, &inode);
    let is_whole = map.is_whole
        && map.end().0 == map.content_blocks()
        && map
            .clusters(&volume.geometry)
            .count(crate::bitset::EVERYWHERE)
            >= map.content_blocks()
        && map.extents.iter().all(|extent| !extent.is_unwritten);
    let has_size =
        inode.i_size() > 0 && inode.i_size() == map.end().0 << volume.geometry.block_shift();
    (inode.mode().file_type() == Some(FileType::Regular)
        && inode.links_count() > 0
        && is_whole
        && has_size)
        .then_some(map)
}

/// The block of multiple mount protection, if it is sound.
pub(crate) fn read_mmp(volume: &Volume, block: BlockNr) -> Option<Mmp<Vec<u8>>> {
    let mmp = Mmp(volume.read_block(block));
    (mmp.magic() == mmp::MAGIC
        && volume
            .csums
            .mmp(&mmp.0)
            .is_none_or(|sum| sum.syndrome(&mmp.0) == 0))
    .then_some(mmp)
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

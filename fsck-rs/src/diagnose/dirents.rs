//! Finds the entries behind what the shadow inode map shows, by reading directories again.

use std::collections::HashMap;

use rext3_format::dir::{self, Dirent};
use rext3_format::{BlockRange, FileType, InodeNr, to_index};

use crate::finding::{DirentRef, Finding, Target};
use crate::rules::directory::entry_type_code;
use crate::rules::survey::Survey;
use crate::volume::Volume;

/// Visits, in disk order, the entries other than `.` and `..` of the directories that are `chosen`.
pub(super) fn for_each(
    volume: &Volume,
    survey: &Survey,
    chosen: impl Fn(InodeNr) -> bool,
    mut visit: impl FnMut(InodeNr, &Dirent),
) {
    let blocks: Vec<_> = survey
        .directory_blocks
        .iter()
        .filter(|block| chosen(block.directory))
        .collect();
    for run in blocks.chunk_by(|a, b| a.address.plus(1) == b.address) {
        volume.read_each(
            BlockRange::at(run[0].address, run.len() as u64),
            |block, bytes| {
                let directory = run[to_index(block.since(run[0].address))].directory;
                let entries = dir::dirents(volume.geometry.body(bytes)).flatten();
                entries
                    .filter(|entry| entry.is_used() && !entry.is_dot())
                    .for_each(|entry| visit(directory, &entry));
            },
        );
    }
}

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    let read_all = survey
        .unsettled
        .iter()
        .any(|inode| survey.inodes.get(*inode).is_misnamed());
    let mut bearers: HashMap<(InodeNr, Vec<u8>), Vec<InodeNr>> = HashMap::new();
    let is_odd = |directory| survey.odd_directories.contains(&directory);
    for_each(
        volume,
        survey,
        |directory| read_all || is_odd(directory),
        |directory, found| {
            let entry = || DirentRef {
                directory,
                name: found.name.to_vec(),
                inode: found.inode,
            };
            let file_type = match target(volume, survey, found) {
                Ok(file_type) => file_type,
                Err(target) => {
                    return findings.push(Finding::DanglingEntry {
                        entry: entry(),
                        target,
                    });
                }
            };
            let (stored, right) = (found.type_code, entry_type_code(volume, file_type));
            if stored != right {
                findings.push(Finding::WrongEntryType {
                    entry: entry(),
                    stored,
                    right,
                });
            }
            if !dir::is_valid_name(found.name) {
                findings.push(Finding::BadName { entry: entry() });
            } else if is_odd(directory) {
                bearers
                    .entry((directory, found.name.to_vec()))
                    .or_default()
                    .push(found.inode);
            }
        },
    );
    for ((directory, name), mut inodes) in bearers {
        // The name stays with a file that has no other, or else with the one that came first.
        inodes.sort_by_key(|inode| survey.inodes.balance(*inode) < 0);
        for inode in inodes.iter().copied().skip(1) {
            let entry = DirentRef {
                directory,
                name: name.clone(),
                inode,
            };
            findings.push(Finding::DuplicateName {
                entry,
                is_same_file: inode == inodes[0],
            });
        }
    }
}

/// The type of the file that `entry` names, or why it names none.
fn target(volume: &Volume, survey: &Survey, entry: &Dirent) -> Result<FileType, Target> {
    if !volume.geometry.is_nameable(entry.inode) {
        return Err(Target::OutOfRange);
    }
    let cell = survey.inodes.get(entry.inode);
    match cell.file_type() {
        Some(actual) => {
            let is_other_type = volume.geometry.has_filetype()
                && entry.file_type().is_some_and(|given| given != actual);
            // The entries that give the right type already account for the file.
            let is_surplus = cell.entry_type().is_none() && survey.inodes.balance(entry.inode) < 0;
            if is_other_type && (is_surplus || entry.inode == InodeNr::ROOT) {
                Err(Target::OtherFile)
            } else {
                Ok(actual)
            }
        }
        None => {
            let slot = volume.inode(entry.inode);
            let was_deleted =
                slot.links_count() == 0 && slot.mode().file_type().is_some() && slot.dtime() != 0;
            Err(if was_deleted {
                Target::Deleted
            } else {
                Target::Destroyed
            })
        }
    }
}

//! Finds the entries behind what the shadow inode map shows, by reading directories again.

use std::collections::{HashMap, HashSet};

use rext3_format::dir::{self, Dirent};
use rext3_format::{FileType, InodeNr, Mapping};

use crate::finding::{DirentRef, Finding, Target};
use crate::rules::directory::entry_type_code;
use crate::rules::encryption::Policy;
use crate::rules::survey::Survey;
use crate::volume::{Naming, Volume, inline_areas};

const BLOCKS_READ_TOGETHER: usize = 256;

/// Visits, in disk order, the entries other than `.` and `..` of the directories that are `chosen`.
pub(super) fn for_each(
    volume: &Volume,
    survey: &Survey,
    chosen: impl Fn(InodeNr) -> bool,
    mut visit: impl FnMut(InodeNr, &Dirent),
) {
    for directory in survey
        .inline_directories
        .iter()
        .filter(|directory| chosen(**directory))
    {
        for_each_inline(volume, *directory, &mut visit);
    }
    let blocks: Vec<_> = survey
        .directory_blocks
        .iter()
        .filter(|block| chosen(block.directory))
        .collect();
    for some in blocks.chunks(BLOCKS_READ_TOGETHER) {
        let mut offsets = some
            .iter()
            .map(|block| volume.geometry.byte_offset(block.address));
        volume.disk.prefetch(&mut offsets);
        for block in some {
            let bytes = volume.read_block(block.address);
            let entries = dir::dirents(volume.dirents_of(&bytes)).flatten();
            entries
                .filter(|entry| entry.is_used() && !entry.is_dot())
                .for_each(|entry| visit(block.directory, &entry));
        }
    }
}

/// The same for those that lie in their inodes.
fn for_each_inline(volume: &Volume, directory: InodeNr, mut visit: impl FnMut(InodeNr, &Dirent)) {
    let inode = volume.inode(directory);
    if let Mapping::Inline(start) = volume.mapping(&inode, FileType::Directory) {
        let dirents = inline_areas(&start, &inode)
            .1
            .into_iter()
            .flat_map(dir::dirents)
            .flatten();
        dirents
            .filter(|entry| entry.is_used() && !entry.is_dot())
            .for_each(|entry| visit(directory, &entry));
    }
}

pub(super) fn check(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    let is_encryptable = |inode: &InodeNr| {
        matches!(
            survey.inodes.get(*inode).file_type(),
            Some(FileType::Regular | FileType::Directory | FileType::Symlink)
        )
    };
    let outsiders: HashSet<InodeNr> = survey
        .inherited_policies
        .without(&survey.policies)
        .filter(is_encryptable)
        .collect();
    let has_other_policy = |directory, inode| {
        outsiders.contains(&inode) && {
            let directory = volume.inode(directory);
            let policy = Policy::of(volume, &directory)
                .filter(|_| Naming::of(volume, &directory).is_encrypted);
            policy.is_some_and(|policy| !survey.policies.contains(policy, inode))
        }
    };
    let read_all = !outsiders.is_empty()
        || survey
            .unsettled
            .iter()
            .any(|inode| survey.inodes.get(*inode).is_misnamed())
        || survey
            .value_references
            .keys()
            .any(|inode| survey.inodes.get(*inode).is_named());
    let mut namings: HashMap<InodeNr, Naming> = HashMap::new();
    let mut bearers: HashMap<(InodeNr, Vec<u8>), Vec<DirentRef>> = HashMap::new();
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
            let file_type = match target(volume, survey, found).and_then(|file_type| {
                match has_other_policy(directory, found.inode) {
                    true => Err(Target::OtherPolicy),
                    false => Ok(file_type),
                }
            }) {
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
            if !is_odd(directory) {
                return;
            }
            let naming = *namings
                .entry(directory)
                .or_insert_with(|| Naming::of(volume, &volume.inode(directory)));
            if !naming.is_valid(found.name) {
                findings.push(Finding::BadName { entry: entry() });
            } else {
                bearers
                    .entry((directory, naming.folded(found.name).into()))
                    .or_default()
                    .push(entry());
            }
        },
    );
    for mut entries in bearers.into_values() {
        // The name stays with a file that has no other, or else with the one that came first.
        entries.sort_by_key(|entry| survey.inodes.balance(entry.inode) < 0);
        let first = entries[0].clone();
        let later = entries.into_iter().skip(1);
        findings.extend(later.map(|entry| Finding::DuplicateName {
            is_same_file: entry == first,
            entry,
        }));
    }
}

/// The type of the file that `entry` names, or why it names none.
fn target(volume: &Volume, survey: &Survey, entry: &Dirent) -> Result<FileType, Target> {
    if !volume.geometry.is_nameable(entry.inode) {
        return Err(Target::OutOfRange);
    }
    if survey.value_references.contains_key(&entry.inode) {
        return Err(Target::Value);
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

//! Takes in the entries of a directory.

use std::hash::BuildHasher;

use rext3_format::{FileBlock, FileType, Inode, InodeNr};

use super::CrossCheck;
use crate::finding::Finding;
use crate::rules::directory;
use crate::rules::file::OpenFile;
use crate::rules::survey::Edge;
use crate::volume::inline_areas;

impl CrossCheck<'_> {
    /// Takes in a directory that lies in `inode`, whose `i_block` is `start`.
    pub(super) fn accept_inline_dirents(
        &mut self,
        file: &mut OpenFile,
        start: &[u8; 60],
        inode: &Inode<&[u8]>,
    ) {
        let (volume, (parent, areas)) = (self.volume, inline_areas(start, inode));
        let checker = directory::Checker {
            volume,
            directory: file.owner.inode,
            naming: file.naming,
            hash: volume.default_hash(),
        };
        self.survey.inline_directories.push(file.owner.inode);
        self.accept_dirents(file, FileBlock(0), &checker.inline(parent, areas));
    }

    pub(super) fn accept_dirents(
        &mut self,
        file: &mut OpenFile,
        position: FileBlock,
        summary: &directory::Summary,
    ) {
        let (survey, inode) = (&mut self.survey, file.owner.inode);
        let Some(directory) = &mut file.directory else {
            return;
        };
        survey
            .findings
            .extend(summary.lacks_tail.then_some(Finding::MissingTail { inode }));
        // Read as a leaf, a block of an index has no checksum.
        directory.has_bad_index |= self.volume.has_dirent_tails()
            && directory.index.is_none()
            && summary.index.has_links();
        if let Some(offset) = summary.broken_at {
            survey.findings.push(Finding::BrokenEntries {
                inode,
                at: position,
                offset,
            });
        }
        if summary.has_odd_entries {
            survey.odd_directories.insert(inode);
        }
        directory.has_bad_dots |= summary.has_bad_dots;
        if position == FileBlock(0) {
            directory.facts.dot_dot = summary.parent;
            survey.inodes.refer(inode);
        }
        if let Some(parent) = summary
            .parent
            .filter(|parent| self.volume.geometry.is_nameable(*parent))
        {
            survey.inodes.refer(parent);
        }
        if let Some(blocks) = &mut directory.index {
            blocks.insert(position.0, summary.index.clone());
        }
        if inode == InodeNr::ROOT {
            let key = self.volume.name_keys.hash_one(directory::LOST_FOUND);
            survey.lost_found.extend(
                summary
                    .references
                    .iter()
                    .filter(|reference| reference.name_key == key)
                    .map(|reference| reference.inode),
            );
        }
        directory.name_keys.extend(
            summary
                .references
                .iter()
                .map(|reference| reference.name_key),
        );
        for reference in &summary.references {
            survey.inodes.name(reference.inode, reference.type_code);
            if let Some(policy) = directory.policy {
                survey.inherited_policies.add(policy, reference.inode);
            }
            let may_be_directory = match reference.type_code {
                1..=7 => reference.type_code == FileType::Directory.code(),
                _ => matches!(
                    survey.inodes.get(reference.inode).file_type(),
                    None | Some(FileType::Directory)
                ),
            };
            if may_be_directory {
                survey.edges.push(Edge {
                    child: reference.inode,
                    parent: inode,
                });
            }
        }
    }
}

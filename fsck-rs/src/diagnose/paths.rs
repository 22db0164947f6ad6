//! Finds the paths of the few inodes that a report mentions.

use std::collections::{BTreeSet, HashMap, HashSet};

use rext3_format::InodeNr;

use super::{Diagnosis, dirents};
use crate::volume::Volume;

/// A path of more names than this starts with the number of an ancestor.
const MAX_DEPTH: usize = 64;

/// For each inode, the directory and the name of one of its entries.
#[derive(Debug, Default)]
pub(crate) struct Paths(HashMap<InodeNr, (InodeNr, Vec<u8>)>);

impl Paths {
    pub(crate) fn find(
        volume: &Volume,
        case: &Diagnosis,
        inodes: impl IntoIterator<Item = InodeNr>,
    ) -> Self {
        let (survey, tree, mut paths) = (&case.survey, &case.tree, Self::default());
        let named = inodes
            .into_iter()
            .filter(|inode| *inode != InodeNr::ROOT && survey.inodes.get(*inode).is_named());
        let (directories, files): (BTreeSet<InodeNr>, BTreeSet<InodeNr>) =
            named.partition(|inode| tree.parent(*inode).is_some());
        // Most files are where their hint says, which spares reading every directory. Without hints,
        // a file that was made with its directory has one of the inodes after that.
        let hinted: HashSet<InodeNr> = if volume.geometry.has_parent_hints() {
            volume.prefetch_inodes(files.iter().copied());
            files
                .iter()
                .map(|file| volume.inode(*file).parent_hint())
                .collect()
        } else {
            let last_before = |file: &InodeNr| {
                let count = survey
                    .directories
                    .partition_point(|directory| directory.inode < *file);
                Some(survey.directories[..count].last()?.inode)
            };
            files.iter().filter_map(last_before).collect()
        };
        for is_hinted in [true, false] {
            if paths.0.len() < files.len() {
                dirents::for_each(
                    volume,
                    survey,
                    |directory| hinted.contains(&directory) == is_hinted,
                    |directory, entry| {
                        if files.contains(&entry.inode) {
                            paths.offer(entry.inode, directory, entry.name);
                        }
                    },
                );
            }
        }
        let mut ancestors = HashSet::new();
        for start in directories
            .into_iter()
            .chain(paths.0.values().map(|(directory, _)| *directory))
        {
            let mut next = Some(start);
            while let Some(directory) = next.filter(|directory| ancestors.insert(*directory)) {
                next = tree.parent(directory);
            }
        }
        let parents: HashSet<InodeNr> = ancestors
            .iter()
            .filter_map(|directory| tree.parent(*directory))
            .collect();
        dirents::for_each(
            volume,
            survey,
            |directory| parents.contains(&directory),
            |directory, entry| {
                if ancestors.contains(&entry.inode) && tree.parent(entry.inode) == Some(directory) {
                    paths.offer(entry.inode, directory, entry.name);
                }
            },
        );
        paths
    }

    fn offer(&mut self, inode: InodeNr, directory: InodeNr, name: &[u8]) {
        let place = (directory, name.to_vec());
        if self.0.get(&inode).is_none_or(|known| place < *known) {
            self.0.insert(inode, place);
        }
    }

    /// The path of `inode`, if it has a name.
    pub(crate) fn of(&self, inode: InodeNr) -> Option<Vec<u8>> {
        match self.0.get(&inode) {
            _ if inode == InodeNr::ROOT => Some(b"/".to_vec()),
            place => place.map(|(directory, name)| self.of_entry(*directory, name)),
        }
    }

    /// The path of an entry. Under a directory that is not attached, it starts `<number>`.
    pub(crate) fn of_entry(&self, mut directory: InodeNr, name: &[u8]) -> Vec<u8> {
        let mut names = vec![name];
        while let Some((parent, name)) = self.0.get(&directory).filter(|_| names.len() < MAX_DEPTH)
        {
            names.push(name);
            directory = *parent;
        }
        let top = if directory == InodeNr::ROOT {
            String::new()
        } else {
            format!("<{directory}>")
        };
        names.push(top.as_bytes());
        names.reverse();
        names.join(&b'/')
    }
}

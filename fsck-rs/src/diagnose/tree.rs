//! Checks that the directories form one tree, and that every file is in it.

use std::collections::{BTreeMap, HashMap, HashSet};

use rext3_format::{FileType, Incompat, InodeNr};

use crate::finding::{DirentRef, Finding};
use crate::rules::directory::LOST_FOUND;
use crate::rules::survey::{Edge, Survey};
use crate::volume::{Listing, Naming, Volume};

/// Each directory's one rightful parent, and the entries that must go to make that so.
#[derive(Debug, Default)]
pub(crate) struct Tree {
    /// In the order of the children.
    parents: Vec<Edge>,
    extra: Vec<Edge>,
    cuts: Vec<Edge>,
}

impl Tree {
    pub(super) fn of(survey: &mut Survey) -> Self {
        let mut edges = std::mem::take(&mut survey.edges);
        edges.retain(|edge| survey.inodes.get(edge.child).file_type() == Some(FileType::Directory));
        // The shards leave long runs that are in order, which this sort merges.
        edges.sort();
        let mut tree = Self::default();
        for links in edges.chunk_by(|a, b| a.child == b.child) {
            let child = links[0].child;
            let contested = (links.len() > 1).then(|| survey.directory(child));
            let dot_dot = contested
                .flatten()
                .and_then(|index| survey.directories[index].dot_dot);
            let possible = links
                .iter()
                .enumerate()
                .filter(|(_, edge)| edge.parent != child && child != InodeNr::ROOT);
            let rightful = possible
                .min_by_key(|(_, edge)| Some(edge.parent) != dot_dot)
                .map(|(index, _)| index);
            for (index, edge) in links.iter().enumerate() {
                if Some(index) == rightful {
                    &mut tree.parents
                } else {
                    &mut tree.extra
                }
                .push(*edge);
            }
        }
        tree.cut_cycles();
        tree
    }

    fn index(&self, child: InodeNr) -> Option<usize> {
        self.parents
            .binary_search_by_key(&child, |edge| edge.child)
            .ok()
    }

    pub(crate) fn parent(&self, child: InodeNr) -> Option<InodeNr> {
        self.index(child).map(|index| self.parents[index].parent)
    }

    /// The directories that a path from the root leads to.
    pub(super) fn connected(&self, survey: &Survey) -> HashSet<InodeNr> {
        let mut shortcuts = HashMap::new();
        let directories = survey.directories.iter().map(|directory| directory.inode);
        directories
            .filter(|directory| self.top(*directory, &mut shortcuts) == InodeNr::ROOT)
            .collect()
    }

    /// Climbs from each directory until it meets an earlier climb, the top, or its own trail.
    fn cut_cycles(&mut self) {
        let mut climbed_by = vec![usize::MAX; self.parents.len()];
        let up = |index: &usize| self.index(self.parents[*index].parent);
        let mut cuts = Vec::new();
        // Every cycle has a step up to a higher number.
        let rises = |index: &usize| self.parents[*index].parent > self.parents[*index].child;
        for start in (0..self.parents.len()).filter(rises) {
            let mut climb = std::iter::successors(Some(start), up);
            let met = climb.find(|index| {
                let is_new = climbed_by[*index] == usize::MAX;
                if is_new {
                    climbed_by[*index] = start;
                }
                !is_new
            });
            if let Some(met) = met.filter(|met| climbed_by[*met] == start) {
                let rest = std::iter::successors(up(&met), up).take_while(|index| *index != met);
                // Best cut where another entry already leads in from outside.
                let has_other = |edge: &Edge| {
                    self.extra
                        .binary_search_by_key(&edge.child, |extra| extra.child)
                        .is_ok()
                };
                cuts.extend(
                    rest.chain([met])
                        .map(|index| self.parents[index])
                        .min_by_key(|edge| (!has_other(edge), edge.child)),
                );
            }
        }
        cuts.sort_unstable();
        let is_cut = |edge: &Edge| {
            cuts.binary_search_by_key(&edge.child, |cut| cut.child)
                .is_ok()
        };
        self.extra.retain(|edge| !is_cut(edge));
        self.parents.retain(|edge| !is_cut(edge));
        self.cuts = cuts;
    }

    pub(super) fn wrong_links(&self, volume: &Volume, findings: &mut Vec<Finding>) {
        let mut by_parent: BTreeMap<InodeNr, HashMap<InodeNr, bool>> = BTreeMap::new();
        for (edges, is_cut) in [(&self.extra, false), (&self.cuts, true)] {
            for edge in edges {
                by_parent
                    .entry(edge.parent)
                    .or_default()
                    .insert(edge.child, is_cut);
            }
        }
        for (directory, children) in by_parent {
            let mut kept = HashSet::new();
            for found in Listing::load(volume, directory, &|_| false).names {
                let Some(is_cut) = children.get(&found.inode) else {
                    continue;
                };
                if self.parent(found.inode) == Some(directory) && kept.insert(found.inode) {
                    continue;
                }
                let entry = DirentRef {
                    directory,
                    name: found.name,
                    inode: found.inode,
                };
                findings.push(if *is_cut {
                    Finding::DirectoryCycle { entry }
                } else {
                    Finding::ExtraDirectoryLink { entry }
                });
            }
        }
    }

    pub(super) fn attachment(&self, volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
        let mut edges = self.parents.iter().peekable();
        for directory in &survey.directories {
            let inode = directory.inode;
            while edges.next_if(|edge| edge.child < inode).is_some() {}
            let Some(right) = edges
                .next_if(|edge| edge.child == inode)
                .map(|edge| edge.parent)
                .or((inode == InodeNr::ROOT).then_some(inode))
            else {
                continue;
            };
            let said = [
                directory.dot_dot,
                volume.geometry.has_parent_hints().then_some(directory.hint),
            ];
            findings.extend(
                said.into_iter()
                    .flatten()
                    .find(|stored| *stored != right)
                    .map(|stored| Finding::WrongParent {
                        inode,
                        stored,
                        right,
                    }),
            );
        }
        // Where each directory's climb ends, counting the homes given so far.
        let mut shortcuts: HashMap<InodeNr, InodeNr> = HashMap::new();
        for &inode in &survey.unsettled {
            let cell = survey.inodes.get(inode);
            if cell.file_type().is_none()
                || cell.is_named()
                || inode == InodeNr::ROOT
                || survey.needs_no_name(volume, inode)
            {
                continue;
            }
            let hint = volume
                .geometry
                .has_parent_hints()
                .then(|| volume.inode(inode).parent_hint());
            let home = hint.filter(|hint| {
                survey.directory(*hint).is_some() && self.top(*hint, &mut shortcuts) != inode
            });
            if let Some(home) = home {
                shortcuts.insert(inode, home);
            }
            findings.push(Finding::Unattached { inode, home });
        }
    }

    fn top(&self, directory: InodeNr, shortcuts: &mut HashMap<InodeNr, InodeNr>) -> InodeNr {
        let up = |below: &InodeNr| {
            shortcuts
                .get(below)
                .copied()
                .or_else(|| self.parent(*below))
        };
        let mut trail: Vec<InodeNr> = std::iter::successors(Some(directory), up).collect();
        let top = trail.pop().unwrap_or(directory);
        shortcuts.extend(trail.into_iter().map(|below| (below, top)));
        top
    }
}

pub(super) fn root(survey: &Survey) -> Option<Finding> {
    survey
        .directory(InodeNr::ROOT)
        .is_none()
        .then_some(Finding::RootMissing)
}

pub(super) fn lost_found(volume: &Volume, survey: &Survey) -> Option<Finding> {
    let is_directory = |inode| survey.directory(inode).is_some();
    // No name can be put in an encrypted directory without its key.
    let is_usable = |inode| {
        is_directory(inode)
            && !(volume.geometry.has(Incompat::ENCRYPT)
                && Naming::of(volume, &volume.inode(inode)).is_encrypted)
    };
    let is_there = survey.lost_found.iter().copied().any(is_usable);
    (is_directory(InodeNr::ROOT) && !is_there).then(|| Finding::LostFoundMissing {
        is_taken: find_lost_found(volume).is_some(),
    })
}

/// What the root's entry `lost+found` names.
pub(crate) fn find_lost_found(volume: &Volume) -> Option<InodeNr> {
    let root = Listing::load(volume, InodeNr::ROOT, &|_| false);
    root.names
        .iter()
        .find(|entry| entry.name == LOST_FOUND)
        .map(|entry| entry.inode)
}

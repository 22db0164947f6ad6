//! Rewrites a directory from its listing, in the blocks that it has. An inline one is given a block.

use std::collections::{HashMap, HashSet};

use rext3_format::block_map::Subtree;
use rext3_format::{InodeFlags, InodeNr, dir, to_index};

use super::packing::Packer;
use super::{NoRoom, Repairer};
use crate::finding::Finding;
use crate::volume::{FileMap, Listing, Naming, OwnedInode};

/// A directory that has all the blocks it needs, and is ready to be written.
pub(super) struct Draft {
    map: FileMap,
    blocks: Vec<Vec<u8>>,
    is_indexed: bool,
}

impl Repairer<'_, '_> {
    pub(super) fn listing(&self, directory: InodeNr) -> Listing {
        let mut listing = Listing::load(self.volume, directory, &|inode| {
            self.case.survey.inodes.lacks_name(inode)
        });
        listing.parent = listing.parent.or(self.case.tree.parent(directory));
        listing
    }

    pub(super) fn fix_directory(
        &mut self,
        directory: InodeNr,
        findings: &[&Finding],
    ) -> Result<(), NoRoom> {
        let mut listing = self.listing(directory);
        let mut faults: HashMap<(&[u8], InodeNr), Vec<&Finding>> = HashMap::new();
        for (finding, entry) in findings
            .iter()
            .filter_map(|finding| Some((*finding, finding.entry()?)))
        {
            faults
                .entry((&entry.name, entry.inode))
                .or_default()
                .push(finding);
        }
        let mut names = UniqueNames::of(&listing);
        let (mut seen, naming) = (HashSet::new(), listing.naming);
        listing.names.retain_mut(|entry| {
            let Some(faults) = faults.get(&(&entry.name[..], entry.inode)).cloned() else {
                return true;
            };
            let is_repeat = !seen.insert((entry.name.clone(), entry.inode));
            faults.into_iter().all(|finding| {
                match finding {
                    Finding::WrongEntryType { right, .. } => entry.type_code = *right,
                    Finding::DuplicateName { .. } if is_repeat => return false,
                    Finding::DuplicateName {
                        is_same_file: true, ..
                    } => {}
                    // Only the key could make a new name. The file goes to lost+found.
                    Finding::DuplicateName { .. } | Finding::BadName { .. }
                        if naming.is_encrypted =>
                    {
                        return false;
                    }
                    Finding::DuplicateName { .. } => entry.name = names.claim(&entry.name),
                    Finding::BadName { .. } if entry.name.is_empty() => {
                        entry.name = names.claim(format!("#{}", entry.inode).as_bytes())
                    }
                    Finding::BadName { .. } => {
                        entry.name = names.claim(&naming.mended(&entry.name))
                    }
                    _ => return false,
                }
                true
            })
        });
        let inode = self.volume.inode(directory);
        let draft = self.draft(&listing, inode.flags().contains(InodeFlags::INDEX))?;
        self.write_directory(draft, inode);
        Ok(())
    }

    /// Lays `listing` out, with an index if it `had_index` and there is room, and allocates for it.
    /// Empty blocks stay: they are what lets lost+found take names on a full volume.
    pub(super) fn draft(&mut self, listing: &Listing, had_index: bool) -> Result<Draft, NoRoom> {
        self.lay_out(listing, had_index, to_index(listing.map.content_blocks()))
    }

    /// The same, in as few blocks as will do.
    pub(super) fn tight_draft(
        &mut self,
        listing: &Listing,
        wants_index: bool,
    ) -> Result<Draft, NoRoom> {
        self.lay_out(listing, wants_index, 1)
    }

    fn lay_out(
        &mut self,
        listing: &Listing,
        wants_index: bool,
        least_blocks: usize,
    ) -> Result<Draft, NoRoom> {
        let mut plain = Packer::of(self.volume, listing).plain();
        let indexed = (wants_index && plain.len() > 1)
            .then(|| Packer::of(self.volume, listing).indexed())
            .flatten();
        if let Some(Ok(draft)) = indexed
            .map(|blocks| self.attempt(|repairer| repairer.place(&listing.map, blocks, true)))
        {
            return Ok(draft);
        }
        plain.resize(
            plain.len().max(least_blocks),
            Packer::empty_block(self.volume),
        );
        self.place(&listing.map, plain, false)
    }

    fn place(
        &mut self,
        old: &FileMap,
        blocks: Vec<Vec<u8>>,
        is_indexed: bool,
    ) -> Result<Draft, NoRoom> {
        let map = self.resize(old, blocks.len() as u64)?;
        Ok(Draft {
            map,
            blocks,
            is_indexed,
        })
    }

    pub(super) fn write_directory(
        &mut self,
        Draft {
            map,
            blocks,
            is_indexed,
        }: Draft,
        mut inode: OwnedInode,
    ) {
        for ((first, block), mut bytes) in map.contents().zip(blocks) {
            if let Some(tag) = map.tag(Subtree { level: 0, first }) {
                self.volume.write_tagged(block, tag, &mut bytes);
            }
        }
        let flags = inode.flags().without(InodeFlags::INDEX);
        inode.set_flags(if is_indexed {
            flags.with(InodeFlags::INDEX)
        } else {
            flags
        });
        inode.set_i_size(map.end().0 << self.volume.geometry.block_shift());
        self.volume.write_map(&map, inode);
    }
}

/// The names in a directory, for choosing new ones.
pub(super) struct UniqueNames {
    naming: Naming,
    /// In their folded form.
    taken: HashSet<Vec<u8>>,
    last_suffix: u64,
}

impl UniqueNames {
    pub(super) fn of(listing: &Listing) -> Self {
        Self {
            naming: listing.naming,
            taken: listing
                .names
                .iter()
                .map(|entry| listing.naming.folded(&entry.name).into())
                .collect(),
            last_suffix: 0,
        }
    }

    /// `wish`, or if that is taken, as much of it as fits before `~` and a number.
    pub(super) fn claim(&mut self, wish: &[u8]) -> Vec<u8> {
        let mut name = wish.to_vec();
        while !self.taken.insert(self.naming.folded(&name).into()) {
            self.last_suffix += 1;
            let suffix = format!("~{}", self.last_suffix);
            let room = wish.len().min(dir::MAX_NAME - suffix.len());
            // A name that is UTF-8 stays so.
            let is_whole =
                |len: &usize| str::from_utf8(wish).map_or(true, |text| text.is_char_boundary(*len));
            let len = (0..=room).rfind(is_whole).unwrap_or(room);
            name = [&wish[..len], suffix.as_bytes()].concat();
        }
        name
    }
}

//! Makes the root and lost+found, and links files that are in no directory.

use std::collections::BTreeMap;

use rext3_format::block_map::Subtree;
use rext3_format::{FileBlock, FileType, InodeFlags, InodeNr, Mapping, Mode, dir, to_u32};

use super::directory::{Draft, UniqueNames};
use super::{NoRoom, Repairer};
use crate::clock;
use crate::diagnose::find_lost_found;
use crate::finding::Finding;
use crate::rules::directory::{LOST_FOUND, dot_type_code, entry_type_code};
use crate::volume::{FileMap, Listing, Name, Naming, OwnedInode};

impl Repairer<'_, '_> {
    pub(super) fn make_missing_directory(&mut self, finding: &Finding) -> Result<(), NoRoom> {
        if *finding == Finding::RootMissing {
            let (draft, inode) = self.new_directory(InodeNr::ROOT, 0o755)?;
            self.write_directory(draft, inode);
            return Ok(());
        }
        let (survey, geometry) = (&self.case.survey, self.volume.geometry);
        // mkfs gives it the first ordinary inode, where it may still be with only its name lost.
        let usual = geometry.first_inode();
        let is_only_unnamed = survey.inodes.lacks_name(usual)
            && survey
                .directory(usual)
                .is_some_and(|index| survey.directories[index].dot_dot == Some(InodeNr::ROOT))
            && self
                .listing(usual)
                .names
                .iter()
                .all(|entry| entry.name.starts_with(b"#"));
        let (number, new) = if is_only_unnamed {
            (usual, None)
        } else {
            let number = self.free_inode()?;
            (number, Some(self.new_directory(number, 0o700)?))
        };
        let mut root = self.listing(InodeNr::ROOT);
        root.names.retain(|entry| entry.name != LOST_FOUND);
        root.names
            .push(Name::new(LOST_FOUND, number, dot_type_code(self.volume)));
        let root_inode = self.volume.inode(InodeNr::ROOT);
        let root = self.draft(&root, root_inode.flags().contains(InodeFlags::INDEX))?;
        self.write_directory(root, root_inode);
        if let Some((draft, inode)) = new {
            self.write_directory(draft, inode);
        }
        Ok(())
    }

    /// An inode that nothing uses or names. It is the same one until the next check.
    pub(super) fn free_inode(&self) -> Result<InodeNr, NoRoom> {
        let (survey, volume) = (&self.case.survey, &*self.volume);
        let free = survey
            .used_inodes
            .gaps(0..volume.geometry.inode_count().into())
            .flatten();
        let mut free = free.map(|bit| InodeNr(to_u32(bit + 1)));
        free.find(|inode| !survey.inodes.get(*inode).is_named() && !volume.is_system_file(*inode))
            .ok_or(NoRoom)
    }

    /// An empty directory whose parent is the root.
    fn new_directory(
        &mut self,
        number: InodeNr,
        permissions: u16,
    ) -> Result<(Draft, OwnedInode), NoRoom> {
        let mode = Mode::new(FileType::Directory, permissions);
        let mut inode = self
            .volume
            .new_inode(mode, u32::from_le_bytes(clock::random()));
        inode.set_links_count(2);
        if self.volume.geometry.has_parent_hints() {
            inode.set_parent_hint(InodeNr::ROOT);
        }
        let listing = Listing {
            map: FileMap::empty(self.volume, number, &inode),
            naming: Naming::default(),
            parent: Some(InodeNr::ROOT),
            names: Vec::new(),
        };
        Ok((self.draft(&listing, false)?, inode))
    }

    pub(super) fn attach(&mut self, findings: &[Finding]) {
        let is_directory = |inode: &InodeNr| self.case.survey.directory(*inode).is_some();
        let refuges: Vec<InodeNr> = find_lost_found(self.volume)
            .into_iter()
            .chain([InodeNr::ROOT])
            .filter(is_directory)
            .filter(|refuge| !Naming::of(self.volume, &self.volume.inode(*refuge)).is_encrypted)
            .collect();
        let mut by_home: BTreeMap<InodeNr, Vec<&Finding>> = BTreeMap::new();
        let mut homeless = Vec::new();
        for finding in findings {
            match *finding {
                Finding::WrongParent { inode, right, .. } => self.set_parent(inode, right),
                Finding::Unattached {
                    home: Some(home), ..
                } => by_home.entry(home).or_default().push(finding),
                _ => homeless.push(finding),
            }
        }
        for (home, findings) in by_home {
            let linked = self.link(home, &findings);
            homeless.extend(&findings[linked..]);
        }
        for refuge in refuges {
            let linked = self.link(refuge, &homeless);
            homeless.drain(..linked);
        }
        self.results.failed.extend(homeless.into_iter().cloned());
    }

    /// Links as many of the first files as there is room for in `directory`, and says how many.
    fn link(&mut self, directory: InodeNr, findings: &[&Finding]) -> usize {
        if findings.is_empty() {
            return 0;
        }
        let (mut listing, inode) = (self.listing(directory), self.volume.inode(directory));
        let (mut names, old_len) = (UniqueNames::of(&listing), listing.names.len());
        let new: Vec<Name> = findings
            .iter()
            .filter_map(|finding| finding.subject())
            .map(|file| {
                let file_type = self
                    .case
                    .survey
                    .inodes
                    .get(file)
                    .file_type()
                    .unwrap_or(FileType::Regular);
                Name::new(
                    &names.claim(format!("#{file}").as_bytes()),
                    file,
                    entry_type_code(self.volume, file_type),
                )
            })
            .collect();
        let mut draft_with = |repairer: &mut Self, count: usize| {
            listing.names.truncate(old_len);
            listing.names.extend_from_slice(&new[..count]);
            repairer.draft(&listing, inode.flags().contains(InodeFlags::INDEX))
        };
        let (mut fits, mut too_many, mut count) = (0, new.len() + 1, new.len());
        while count > fits {
            let mark = self.space.mark();
            if draft_with(self, count).is_ok() {
                fits = count
            } else {
                too_many = count
            }
            self.space.give_back_since(mark);
            count = fits.midpoint(too_many);
        }
        let Some(Ok(draft)) = (fits > 0).then(|| draft_with(self, fits)) else {
            return 0;
        };
        self.write_directory(draft, inode);
        new[..fits]
            .iter()
            .for_each(|entry| self.set_parent(entry.inode, directory));
        fits
    }

    /// Sets the parent hint, and for a directory `..` too.
    fn set_parent(&mut self, number: InodeNr, parent: InodeNr) {
        let volume = &mut *self.volume;
        let mut inode = volume.inode(number);
        let (map, block) = (
            FileMap::empty(volume, number, &inode),
            volume.first_block(&inode, FileType::Directory),
        );
        if let (FileType::Directory, Some(block), Some(tag)) = (
            map.file_type,
            block,
            map.tag(Subtree {
                level: 0,
                first: FileBlock(0),
            }),
        ) {
            let mut bytes = volume.read_block(block);
            let second = dir::dirents(volume.geometry.body(&bytes))
                .flatten()
                .nth(1)
                .filter(|entry| entry.name == b"..");
            if let Some(offset) = second.map(|entry| entry.offset) {
                dir::dirent_mut(&mut bytes, offset).set_inode(parent);
                volume.write_tagged(block, tag, &mut bytes);
            }
        }
        let before = inode.clone();
        if let (FileType::Directory, Mapping::Inline(mut start)) =
            (map.file_type, volume.mapping(&inode, map.file_type))
        {
            start[..4].copy_from_slice(&parent.0.to_le_bytes());
            inode.set_i_block(start);
        }
        if volume.geometry.has_parent_hints() {
            inode.set_parent_hint(parent);
        }
        if inode.0 != before.0 {
            volume.write_inode(number, inode);
        }
    }
}

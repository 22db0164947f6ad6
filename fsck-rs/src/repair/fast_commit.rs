//! Applies fast commits: changes to single files, on top of what the journal's replay has left.
//!
//! They say nothing of bitmaps, counts, extent trees or directory blocks. So they are applied like a
//! repair, after a check that has shown which blocks are free, and the next check settles the counts.

use std::collections::{BTreeMap, BTreeSet};

use rext3_format::ext4::fast_commit::{self, Dirent, Record};
use rext3_format::{FileType, InodeFlags, InodeNr, Mapping};

use super::{NoRoom, Repairer};
use crate::bitset::BitSet;
use crate::diagnose::Diagnosis;
use crate::edit::Editor;
use crate::rules::directory::entry_type_code;
use crate::volume::{FileMap, Listing, Name, Naming, OwnedInode, is_valid_extent};

/// The files that the records touch, as they stand so far.
#[derive(Default)]
struct Files {
    inodes: BTreeMap<InodeNr, (OwnedInode, FileMap)>,
    listings: BTreeMap<InodeNr, Listing>,
    /// How many more entries name each.
    names: BTreeMap<InodeNr, i64>,
    /// The type that each has in this commit. An entry may be recorded before its inode is.
    types: BTreeMap<InodeNr, FileType>,
    /// New symlinks whose targets lie in blocks. Only a full commit would have written those.
    unfinished: BTreeSet<InodeNr>,
}

fn records_in(mut bytes: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || {
        let (record, own) = fast_commit::record(bytes)?;
        bytes = &bytes[own.len()..];
        Some(record)
    })
}

/// The files and directories that `records` change.
pub(crate) fn touched_by_fast_commits(records: &[u8]) -> BTreeSet<InodeNr> {
    let touched = records_in(records).flat_map(|record| match record {
        Record::Inode(number, _)
        | Record::AddRange(number, _)
        | Record::DeleteRange(number, ..) => vec![number],
        Record::Create(dirent) | Record::Link(dirent) | Record::Unlink(dirent) => {
            vec![dirent.parent, dirent.inode]
        }
        Record::Padding | Record::Head { .. } | Record::Tail { .. } => Vec::new(),
    });
    touched.collect()
}

/// Applies `records` to a volume of which `case` is the diagnosis.
pub(crate) fn apply_fast_commits(
    volume: &mut Editor,
    case: &Diagnosis,
    records: &[u8],
    ever_used: &BitSet,
) -> Result<(), NoRoom> {
    let mut repairer = Repairer::new(volume, case, ever_used);
    let mut files = Files::default();
    let records: Vec<Record> = records_in(records).collect();
    // An inode may be freed and used again, but within one commit it is one file. Its ranges may be
    // recorded before the inode that shows it to be a new one, so they are taken last.
    for commit in records.split(|record| matches!(record, Record::Tail { .. })) {
        for record in commit {
            repairer.look_ahead(&mut files, *record);
        }
        let (ranges, others): (Vec<Record>, Vec<Record>) = commit
            .iter()
            .partition(|record| matches!(record, Record::AddRange(..) | Record::DeleteRange(..)));
        for record in others.into_iter().chain(ranges) {
            repairer.take_record(&mut files, record);
        }
    }
    repairer.write_files(files)
}

impl Repairer<'_, '_> {
    /// A file that is open without a name has no links, but is marked in use.
    fn existed(&self, number: InodeNr) -> bool {
        let survey = &self.case.survey;
        survey.inodes.get(number).file_type().is_some() || survey.is_inode_marked(number)
    }

    fn look_ahead(&self, files: &mut Files, record: Record) {
        let Record::Inode(number, bytes) = record else {
            return;
        };
        let mut inode = self.volume.blank_inode();
        let len = bytes.len().min(inode.0.len());
        inode.0[..len].copy_from_slice(&bytes[..len]);
        let Some(file_type) = inode
            .mode()
            .file_type()
            .filter(|_| self.volume.geometry.is_nameable(number))
        else {
            return;
        };
        files.types.insert(number, file_type);
        let is_new =
            !self.existed(number) || self.volume.inode(number).generation() != inode.generation();
        if is_new
            && file_type == FileType::Symlink
            && self.volume.mapping(&inode, file_type).is_in_blocks()
        {
            files.unfinished.insert(number);
        } else {
            files.unfinished.remove(&number);
        }
    }

    fn file<'f>(
        &self,
        files: &'f mut Files,
        number: InodeNr,
    ) -> Option<&'f mut (OwnedInode, FileMap)> {
        let load = || {
            let inode = if self.existed(number) {
                self.volume.inode(number)
            } else {
                self.volume.blank_inode()
            };
            let map = FileMap::load(self.volume, number, &inode);
            (inode, map)
        };
        self.volume
            .geometry
            .is_nameable(number)
            .then(|| files.inodes.entry(number).or_insert_with(load))
    }

    /// A record that makes no sense is passed over, as the kernel does.
    fn take_record(&mut self, files: &mut Files, record: Record) -> Option<()> {
        match record {
            Record::Inode(inode, _)
            | Record::AddRange(inode, _)
            | Record::Create(Dirent { inode, .. })
            | Record::Link(Dirent { inode, .. })
                if files.unfinished.contains(&inode) => {}
            Record::Inode(number, bytes) => {
                let (inode, map) = self.file(files, number)?;
                let (old, len) = (inode.clone(), bytes.len().min(inode.0.len()));
                inode.0[..len].copy_from_slice(&bytes[..len]);
                let is_other = !old.is_blank() && old.generation() != inode.generation();
                if is_other {
                    inode.0[len..].fill(0);
                    map.extents.clear();
                } else if old.flags().contains(InodeFlags::INLINE_DATA)
                    && !inode.flags().contains(InodeFlags::INLINE_DATA)
                {
                    inode.set_flags(inode.flags().with(InodeFlags::INLINE_DATA));
                    self.volume.drop_inline_data(inode);
                }
                // The root in the record may lead to blocks that were never written, so the map is made
                // of the ranges.
                if is_other
                    || old.is_blank()
                    || !self.volume.mapping(&old, map.file_type).is_in_blocks()
                {
                    *map = FileMap {
                        extents: std::mem::take(&mut map.extents),
                        ..FileMap::empty(self.volume, number, inode)
                    };
                }
                if is_other {
                    files.listings.remove(&number);
                }
            }
            // A directory is laid out anew from its entries, in blocks that are known to be written.
            Record::AddRange(number, extent) if is_valid_extent(&self.volume.geometry, extent) => {
                let (_, map) = self
                    .file(files, number)
                    .filter(|(_, map)| map.file_type != FileType::Directory)?;
                map.replace(extent.first..extent.end(), Some(extent));
                self.space.reserve(extent.blocks);
            }
            Record::DeleteRange(number, first, len) => {
                let (_, map) = self
                    .file(files, number)
                    .filter(|(_, map)| map.file_type != FileType::Directory)?;
                map.replace(first..first.plus(len.into()), None);
            }
            Record::Create(dirent) | Record::Link(dirent) => {
                let known = self.file(files, dirent.inode)?.0.mode().file_type();
                let file_type = files.types.get(&dirent.inode).copied().or(known)?;
                self.unlink(files, dirent, |_| true)?;
                let name = Name::new(
                    dirent.name,
                    dirent.inode,
                    entry_type_code(self.volume, file_type),
                );
                self.listing_in(files, dirent.parent)?.names.push(name);
                *files.names.entry(dirent.inode).or_default() += 1;
                if file_type == FileType::Directory {
                    self.listing_in(files, dirent.inode)?.parent = Some(dirent.parent);
                }
            }
            Record::Unlink(dirent) => self.unlink(files, dirent, |inode| inode == dirent.inode)?,
            Record::AddRange(..) | Record::Padding | Record::Head { .. } | Record::Tail { .. } => {}
        }
        Some(())
    }

    fn listing_in<'f>(&self, files: &'f mut Files, number: InodeNr) -> Option<&'f mut Listing> {
        let (inode, map) = self
            .file(files, number)
            .filter(|(_, map)| map.file_type == FileType::Directory)?;
        let is_old = self.case.survey.directory(number).is_some()
            && self.volume.inode(number).generation() == inode.generation();
        let new = Listing {
            map: map.clone(),
            naming: Naming::of(self.volume, inode),
            parent: None,
            names: Vec::new(),
        };
        Some(
            files
                .listings
                .entry(number)
                .or_insert_with(|| if is_old { self.listing(number) } else { new }),
        )
    }

    /// Removes the entry that has the name of `dirent`, if it names a file that `is_meant`.
    fn unlink(
        &self,
        files: &mut Files,
        dirent: Dirent,
        is_meant: impl Fn(InodeNr) -> bool,
    ) -> Option<()> {
        let Listing { names, naming, .. } = self.listing_in(files, dirent.parent)?;
        // A record spells a name as the caller did.
        let wanted = naming.folded(dirent.name);
        if let Some(index) = names
            .iter()
            .position(|entry| naming.folded(&entry.name) == wanted && is_meant(entry.inode))
        {
            let inode = names.remove(index).inode;
            *files.names.entry(inode).or_default() -= 1;
        }
        Some(())
    }

    fn write_files(&mut self, mut files: Files) -> Result<(), NoRoom> {
        let survey = &self.case.survey;
        let is_gone = |(number, more): &(&InodeNr, &i64)| {
            let had = match survey.inodes.get(**number).file_type() {
                Some(FileType::Directory) => survey.inodes.get(**number).is_named().into(),
                Some(_) => {
                    i64::from(self.volume.inode(**number).links_count())
                        - survey.inodes.balance(**number)
                }
                None => 0,
            };
            had + **more <= 0
        };
        let gone: Vec<InodeNr> = files
            .names
            .iter()
            .filter(is_gone)
            .map(|(number, _)| *number)
            .collect();
        for (number, (mut inode, mut map)) in files
            .inodes
            .into_iter()
            .filter(|(_, (inode, _))| !inode.is_blank())
        {
            // It was made without a name, and was never given one.
            if !self.existed(number) && !files.names.contains_key(&number) {
                continue;
            }
            if let Some(listing) = files.listings.remove(&number) {
                let draft = self.draft(&listing, inode.flags().contains(InodeFlags::INDEX))?;
                self.write_directory(draft, inode);
                continue;
            }
            match self.volume.mapping(&inode, map.file_type) {
                Mapping::Extents(_) | Mapping::Indirect(_) => {
                    if map.file_type == FileType::Directory {
                        inode.set_i_size(map.end().0 << self.volume.geometry.block_shift());
                    }
                    map.retain(|extent| [extent]);
                    self.complete(&mut map)?;
                    self.volume.write_map(&map, inode);
                }
                Mapping::Inline(_)
                | Mapping::FastSymlink(_)
                | Mapping::Device(_)
                | Mapping::Nothing => self.volume.write_inode(number, inode),
            }
        }
        gone.into_iter()
            .for_each(|number| self.volume.delete(number));
        Ok(())
    }
}

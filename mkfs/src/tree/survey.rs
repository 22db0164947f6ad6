//! The walk that writes nothing: it finds what cannot be copied while the device is still whole.
//!
//! It opens no file, unless the tree is too big without its holes. Then it finds them, and refuses
//! the tree on a lower bound of its blocks, so never one that would fit.

use std::collections::HashMap;
use std::ffi::CString;
use std::path::PathBuf;

use rext3_format::{FileType, Geometry, Incompat, Inode, RoCompat, dir};
use rext3_volume::File;

use super::source::{Body, Directory, Identity, Listed, Status, Visitor, stretches, unreadable};
use super::{Fit, Needs, Tree};
use crate::build::LOST_AND_FOUND;
use crate::layout::{BLOCK, LOST_AND_FOUND_BLOCKS, blocks_with_map};
use crate::settings::Settings;
use crate::{Error, Layout, Size};

/// Which directory of the volume a directory of the tree becomes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Root,
    LostAndFound,
    New,
}

struct Survey<'a> {
    tree: &'a Tree,
    geometry: &'a Geometry,
    settings: &'a Settings,
    /// Whether holes are found and left out of the count.
    finds_holes: bool,
    /// How many names have been seen of each file that has several.
    names: HashMap<Identity, u32>,
    inodes: u64,
    blocks: u64,
    /// What all directories would take with their entries packed tight.
    directory_blocks: u64,
}

pub(super) fn survey(tree: &Tree, layout: &Layout, settings: &Settings) -> Result<Fit, Error> {
    let mut survey = Survey::take(tree, layout.geometry(), settings, false)?;
    // Each file, the root and lost+found too, may need a block for its attributes. A split leaves
    // a directory's blocks about half full, and it has an index.
    let mut most = survey.blocks + survey.inodes + 2 + 4 * survey.directory_blocks;
    // The count takes all that may be inline to be so, and leaves extent trees out.
    if layout.geometry().has(Incompat::INLINE_DATA) || layout.geometry().has(Incompat::EXTENTS) {
        most += 2 * survey.inodes + survey.blocks / 64;
    }
    let fit = match most <= layout.free_blocks() {
        true => Fit::Sure,
        false => Fit::Unsure,
    };
    if survey.blocks > layout.free_blocks() {
        survey = Survey::take(tree, layout.geometry(), settings, true)?;
    }
    if survey.blocks > layout.free_blocks() {
        return Err(Error::TreeTooBig {
            needed: Size(survey.blocks.saturating_mul(BLOCK)),
            free: Size(layout.free_blocks() * BLOCK),
        });
    }
    if survey.inodes > layout.free_inodes() {
        let inode_count = u64::from(layout.geometry().inode_count());
        let own = inode_count - layout.free_inodes();
        return Err(Error::TooManyFiles {
            needed: survey.inodes + own,
            free: inode_count,
        });
    }
    Ok(fit)
}

/// The inodes that `tree` needs, and a lower bound of its blocks. They are the same in any `geometry`
/// with the same features.
pub(super) fn least_needs(
    tree: &Tree,
    geometry: &Geometry,
    settings: &Settings,
) -> Result<Needs, Error> {
    let Survey { blocks, inodes, .. } = Survey::take(tree, geometry, settings, true)?;
    Ok(Needs { blocks, inodes })
}

impl<'a> Survey<'a> {
    fn take(
        tree: &'a Tree,
        geometry: &'a Geometry,
        settings: &'a Settings,
        finds_holes: bool,
    ) -> Result<Self, Error> {
        let mut survey = Self {
            tree,
            geometry,
            settings,
            finds_holes,
            names: HashMap::new(),
            inodes: 0,
            blocks: 0,
            directory_blocks: 0,
        };
        tree.walk(Role::Root, &mut survey)?;
        Ok(survey)
    }

    /// Counts a name of a file that is not a directory.
    fn count(
        &mut self,
        directory: &dyn Directory,
        entry: &Listed,
        status: &Status,
    ) -> Result<(), Error> {
        let name = &entry.name;
        if status.has_other_names {
            let names = self.names.entry(status.identity).or_default();
            *names += 1;
            if *names > Inode::MAX_LINKS.into() {
                return Err(Error::TooManyLinks(directory.path_of(name)));
            }
            if *names > 1 {
                return Ok(());
            }
        }
        self.inodes += 1;
        self.blocks += match status.file_type {
            FileType::Regular if status.size > self.geometry.max_file_size() => {
                let most = Size(self.geometry.max_file_size());
                return Err(Error::FileTooBig {
                    path: directory.path_of(name),
                    most,
                });
            }
            FileType::Regular if self.finds_holes => {
                self.least_blocks(status.size, self.data_blocks(directory, entry)?)
            }
            FileType::Regular => {
                directory.check_readable(name)?;
                self.least_blocks(status.size, status.size.div_ceil(BLOCK))
            }
            FileType::Symlink if status.size > self.geometry.max_symlink_len() as u64 => {
                return Err(Error::TooLong(directory.path_of(name)));
            }
            FileType::Symlink if status.size > Inode::MAX_INLINE_TARGET as u64 => {
                status.size.div_ceil(self.geometry.body_len() as u64)
            }
            _ => 0,
        };
        Ok(())
    }

    /// The least that a regular file of `size` bytes takes, if this many `blocks` of it are no hole.
    /// Holes can only add to the indirect blocks that so many need.
    fn least_blocks(&self, size: u64, blocks: u64) -> u64 {
        if size <= File::most_inline(self.geometry) as u64 {
            0
        } else if self.geometry.has(Incompat::EXTENTS) {
            blocks
        } else {
            blocks_with_map(self.geometry, blocks)
        }
    }

    fn data_blocks(&self, directory: &dyn Directory, entry: &Listed) -> Result<u64, Error> {
        let fetched = directory.fetch(entry)?;
        let Some(Body::Regular(contents)) = fetched.map(|file| file.canonical(self.settings).body)
        else {
            return Ok(0);
        };
        stretches(&*contents)
            .map(|data| data.map(|data| (data.end - data.start).div_ceil(BLOCK)))
            .sum::<Result<u64, _>>()
            .map_err(|cause| unreadable(&directory.path_of(&entry.name), cause))
    }
}

impl Visitor for Survey<'_> {
    type Token = Role;

    fn visit(
        &mut self,
        directory: &dyn Directory,
        role: Role,
    ) -> Result<Vec<(CString, Role)>, Error> {
        let mut subdirectories = Vec::new();
        let mut entry_bytes = 2 * dir::MIN_REC_LEN;
        for entry in directory.list()? {
            let name = &entry.name;
            let status = directory.status(name)?;
            let Some(status) = status.filter(|status| !self.tree.is_image(status)) else {
                continue;
            };
            if name.count_bytes() > dir::MAX_NAME {
                return Err(Error::TooLong(directory.path_of(name)));
            }
            entry_bytes += dir::rec_len(name.count_bytes());
            let is_lost_and_found = role == Role::Root && name.to_bytes() == LOST_AND_FOUND;
            match (status.file_type, is_lost_and_found) {
                (FileType::Directory, true) => {
                    subdirectories.push((entry.name, Role::LostAndFound))
                }
                (FileType::Directory, false) => subdirectories.push((entry.name, Role::New)),
                (_, true) => return Err(Error::LostAndFound(directory.path_of(name))),
                (_, false) => self.count(directory, &entry, &status)?,
            }
        }
        if subdirectories.len() + 2 > Inode::MAX_LINKS.into()
            && !self.geometry.has_ro(RoCompat::DIR_NLINK)
        {
            return Err(Error::TooManyLinks(directory.path().to_path_buf()));
        }
        let blocks = match entry_bytes - 2 * dir::MIN_REC_LEN < File::most_inline(self.geometry) {
            true => 0,
            false => blocks_with_map(
                self.geometry,
                entry_bytes.div_ceil(self.geometry.body_len()) as u64,
            ),
        };
        let (new_inodes, blocks_in_layout) = match role {
            Role::Root => (0, 1),
            Role::LostAndFound => (0, LOST_AND_FOUND_BLOCKS),
            Role::New => (1, 0),
        };
        self.inodes += new_inodes;
        self.directory_blocks += blocks;
        self.blocks += blocks.saturating_sub(blocks_in_layout);
        Ok(subdirectories)
    }

    fn vanished(&mut self, _: PathBuf, _: Role) -> Result<(), Error> {
        Ok(())
    }
}

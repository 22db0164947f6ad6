//! The changes that a user can ask for on a sound volume. Like repairs, they keep no accounts.

use std::fmt;
use std::sync::atomic::AtomicBool;

use rext3_format::{Compat, FileType, InodeNr, Mapping, RoCompat};

use super::{NoRoom, Repairer};
use crate::bitset::{self, BitSet, EVERYWHERE};
use crate::diagnose::Diagnosis;
use crate::edit::Editor;
use crate::finding::Stage;
use crate::volume::{FileMap, Style};
use crate::{Error, Sharing};

pub(crate) enum Chore {
    OptimizeDirectories,
    ConvertToExtents,
    Unshare,
    /// Makes these blocks the list.
    ListBadBlocks(BitSet),
}

impl fmt::Display for Chore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OptimizeDirectories => "optimizing the directories",
            Self::ConvertToExtents => "converting indirect blocks to extent trees",
            Self::Unshare => "giving each file its own blocks",
            Self::ListBadBlocks(_) => "updating the bad-block list",
        })
    }
}

pub(crate) fn do_chore(
    volume: &mut Editor,
    case: &Diagnosis,
    chore: &Chore,
    ever_used: &BitSet,
    cancel: &AtomicBool,
) -> Result<(), Error> {
    let mut repairer = Repairer::new(volume, case, ever_used);
    let result = match chore {
        Chore::OptimizeDirectories => repairer.for_each_file(Repairer::optimize_directory),
        Chore::ConvertToExtents => repairer.for_each_file(Repairer::convert_to_extents),
        Chore::ListBadBlocks(blocks) => repairer.set_bad_blocks(blocks),
        Chore::Unshare => unshare(repairer.volume, ever_used, cancel)?,
    };
    result.map_err(|NoRoom| Error::Impossible(format!("has too little room for {chore}")))
}

/// Without the feature, the blocks that files share are faults like any other.
fn unshare(
    volume: &mut Editor,
    ever_used: &BitSet,
    cancel: &AtomicBool,
) -> Result<Result<(), NoRoom>, Error> {
    volume.edit_superblock(|superblock| {
        superblock.set_ro_compat(superblock.ro_compat().without(RoCompat::SHARED_BLOCKS))
    });
    let survey = crate::sweep::Pass {
        volume,
        cancel,
        progress: &mut |_| {},
    }
    .survey(crate::Scan::Sweep)?;
    let mut strict = Diagnosis::new(survey);
    let findings = strict.findings(volume, Stage::Sharing, cancel)?;
    let results = super::apply(
        volume,
        &strict,
        Stage::Sharing,
        &findings,
        ever_used,
        Sharing::Clone,
    );
    Ok(if results.failed.is_empty() {
        Ok(())
    } else {
        Err(NoRoom)
    })
}

impl Repairer<'_, '_> {
    /// A file for which there is no room stays as it is.
    fn for_each_file(
        &mut self,
        change: fn(&mut Self, InodeNr, FileType) -> Result<(), NoRoom>,
    ) -> Result<(), NoRoom> {
        let survey = &self.case.survey;
        for number in survey.inodes_in_use() {
            if let Some(file_type) = survey
                .inodes
                .get(number)
                .file_type()
                .filter(|_| self.volume.geometry.is_nameable(number))
            {
                let _ = self.attempt(|repairer| change(repairer, number, file_type));
            }
        }
        Ok(())
    }

    fn optimize_directory(&mut self, number: InodeNr, file_type: FileType) -> Result<(), NoRoom> {
        if file_type != FileType::Directory {
            return Ok(());
        }
        let inode = self.volume.inode(number);
        if inode.i_size() <= self.volume.block_size() as u64 {
            return Ok(());
        }
        let mut listing = self.listing(number);
        // lost+found keeps its empty blocks, which let it take names on a full volume.
        let is_lost_found = self.case.survey.lost_found.contains(&number);
        let may_index = self.volume.superblock.compat().contains(Compat::DIR_INDEX);
        if is_lost_found || listing.naming.has_unknown_encoding || listing.map.content_blocks() < 2
        {
            return Ok(());
        }
        listing.names.sort_by_key(|entry| entry.inode);
        let draft = self.tight_draft(&listing, may_index)?;
        self.write_directory(draft, inode);
        Ok(())
    }

    fn convert_to_extents(&mut self, number: InodeNr, file_type: FileType) -> Result<(), NoRoom> {
        let inode = self.volume.inode(number);
        if !matches!(self.volume.mapping(&inode, file_type), Mapping::Indirect(_))
            || !self.volume.geometry.allows_extents(file_type)
        {
            return Ok(());
        }
        let mut map = FileMap::load(self.volume, number, &inode);
        map.style = Style::Extents;
        map.nodes.clear();
        self.complete(&mut map)?;
        self.volume.write_map(&map, inode);
        Ok(())
    }

    /// The next check finds whatever shares a block with the list, and moves that.
    pub(super) fn set_bad_blocks(&mut self, blocks: &BitSet) -> Result<(), NoRoom> {
        let mut list = self.volume.bad_block_list();
        list.extents.clear();
        for run in blocks.runs(EVERYWHERE).map(bitset::blocks) {
            self.space.reserve(run);
            list.push(list.end(), run);
        }
        list.nodes.retain(|_, node| !blocks.contains(node.0));
        self.store_bad_blocks(list)
    }
}

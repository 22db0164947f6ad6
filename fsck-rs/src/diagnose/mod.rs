//! Turns a survey into findings, a stage at a time.
//!
//! On a healthy volume this only compares what is in memory. Wherever the survey disagrees with
//! itself, it reads again, and more widely, until it can say which object is at fault.

mod counts;
mod dirents;
mod inodes;
mod lost_blocks;
mod paths;
mod quota;
mod sharing;
mod system;
mod tree;

pub(crate) use counts::group_counts;
pub(crate) use inodes::true_high_water;
pub(crate) use lost_blocks::LostBlocks;
pub(crate) use paths::Paths;
pub(crate) use system::{orphan_file_map, orphans_in_file, read_mmp};
pub(crate) use tree::{Tree, find_lost_found};

use std::cell::OnceCell;
use std::sync::atomic::AtomicBool;

use crate::bitset::BitSet;
use crate::finding::{Finding, Stage};
use crate::rules::backups::Defect;
use crate::rules::htree;
use crate::rules::survey::{Claim, Survey};
use crate::volume::Volume;
use crate::{Error, sweep};

/// A survey, and the further evidence gathered about it. It holds until the volume is changed.
pub(crate) struct Diagnosis {
    pub(crate) survey: Survey,
    pub(crate) tree: Tree,
    /// Who claims the contested blocks, once [`Stage::Sharing`] has been diagnosed.
    pub(crate) claims: Vec<Claim>,
    lost_blocks: OnceCell<LostBlocks>,
}

impl Diagnosis {
    pub(crate) fn new(mut survey: Survey) -> Self {
        Self {
            tree: Tree::of(&mut survey),
            survey,
            claims: Vec::new(),
            lost_blocks: OnceCell::new(),
        }
    }

    /// The diagnosis of the volume `after` a repair, unless that takes a new survey.
    pub(crate) fn revised(self, before: &Volume, changes: &[u64], after: &Volume) -> Option<Self> {
        Some(Self {
            survey: sweep::revise(self.survey, &self.claims, before, changes, after)?,
            tree: self.tree,
            claims: Vec::new(),
            lost_blocks: OnceCell::new(),
        })
    }

    pub(crate) fn lost_blocks(&self, volume: &Volume) -> &LostBlocks {
        self.lost_blocks
            .get_or_init(|| LostBlocks::search(volume, &self.survey))
    }

    /// The blocks that strays take up, if they have been looked for.
    pub(crate) fn lost_space(&self) -> Option<&BitSet> {
        self.lost_blocks.get().map(|strays| &strays.blocks)
    }

    /// The inodes in use that a path from the root leads to, counted from 0.
    pub(crate) fn connected_files(&self, volume: &Volume) -> BitSet {
        let (survey, mut files) = (&self.survey, BitSet::default());
        let directories = self.tree.connected(survey);
        dirents::for_each(
            volume,
            survey,
            |directory| directories.contains(&directory),
            |_, dirent| {
                let cell = survey.inodes.get(dirent.inode);
                if cell.file_type().is_some() && !cell.is_misnamed() {
                    files.insert(u64::from(dirent.inode.0 - 1)..dirent.inode.0.into());
                }
            },
        );
        files
    }

    /// The findings of `stage`, in a fixed order.
    pub(crate) fn findings(
        &mut self,
        volume: &Volume,
        stage: Stage,
        cancel: &AtomicBool,
    ) -> Result<Vec<Finding>, Error> {
        let survey = &self.survey;

        let mut findings: Vec<Finding> = survey
            .findings
            .iter()
            .filter(|finding| finding.policy().stage.on(&volume.geometry) == stage)
            .cloned()
            .collect();
        match stage {
            Stage::Preparation | Stage::PlainMaps => {}
            Stage::Reach => inodes::high_water(volume, survey, &mut findings),
            Stage::Inodes => inodes::judge(volume, survey, &mut findings),
            Stage::TaggedMaps => {
                self.lost_blocks(volume)
                    .lost_inodes(volume, survey, &mut findings)
            }
            Stage::Sharing => self.claims = sharing::find(volume, survey, cancel, &mut findings)?,
            Stage::SystemFiles => system::check(volume, survey, &mut findings),
            Stage::Structure => {
                let unsound = survey
                    .other_hashes
                    .iter()
                    .filter(|(inode, hash)| !htree::is_sound_with(volume, *inode, *hash));
                findings.extend(unsound.map(|(inode, _)| Finding::BadIndex { inode: *inode }));
            }
            Stage::Entries => dirents::check(volume, survey, &mut findings),
            Stage::DirectoryLinks => self.tree.wrong_links(volume, &mut findings),
            Stage::Root => findings.extend(tree::root(survey)),
            Stage::LostFound => findings.extend(tree::lost_found(volume, survey)),
            Stage::Attachment => self.tree.attachment(volume, survey, &mut findings),
            Stage::Quota => quota::check(volume, survey, &mut findings),
            Stage::Counts => counts::check(volume, survey, &mut findings),
            Stage::Backups => {
                let damaged = survey
                    .bad_backups
                    .iter()
                    .filter(|(_, defect)| **defect != Defect::Stale);
                findings.extend(damaged.map(|(block, _)| Finding::BackupDamaged { block: *block }));
            }
        }
        findings.sort_unstable();
        findings.dedup();
        Ok(findings)
    }
}

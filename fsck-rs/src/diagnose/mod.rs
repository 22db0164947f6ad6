//! Turns a survey into findings, a stage at a time.
//!
//! On a healthy volume this only compares what is in memory. Wherever the survey disagrees with
//! itself, it reads again, and more widely, until it can say which object is at fault.

mod counts;
mod entries;
mod inodes;
mod paths;
mod sharing;
mod strays;
mod system;
mod tree;

pub(crate) use counts::group_counts;
pub(crate) use inodes::last_sealed_block;
pub(crate) use paths::Paths;
pub(crate) use strays::Strays;
pub(crate) use tree::{Tree, find_lost_found};

use std::cell::OnceCell;
use std::sync::atomic::AtomicBool;

use crate::bitset::BitSet;
use crate::finding::{Finding, Stage};
use crate::rules::index;
use crate::rules::survey::{Claim, Survey};
use crate::volume::Volume;
use crate::{Error, sweep};

/// A survey, and the further evidence gathered about it. It holds until the volume is changed.
pub(crate) struct Case {
    pub(crate) survey: Survey,
    pub(crate) tree: Tree,
    /// Who claims the contested blocks, once [`Stage::Sharing`] has been diagnosed.
    pub(crate) claims: Vec<Claim>,
    strays: OnceCell<Strays>,
}

impl Case {
    pub(crate) fn new(mut survey: Survey) -> Self {
        Self {
            tree: Tree::of(&mut survey),
            survey,
            claims: Vec::new(),
            strays: OnceCell::new(),
        }
    }

    /// The case for the volume `after` a repair, unless that takes a new survey.
    pub(crate) fn revised(self, before: &Volume, after: &Volume) -> Option<Self> {
        Some(Self {
            survey: sweep::revise(self.survey, &self.claims, before, after)?,
            tree: self.tree,
            claims: Vec::new(),
            strays: OnceCell::new(),
        })
    }

    pub(crate) fn strays(&self, volume: &Volume) -> &Strays {
        self.strays
            .get_or_init(|| Strays::search(volume, &self.survey))
    }

    /// The blocks that strays take up, if they have been looked for.
    pub(crate) fn stray_blocks(&self) -> Option<&BitSet> {
        self.strays.get().map(|strays| &strays.blocks)
    }

    /// The findings of `stage`, in a fixed order.
    pub(crate) fn findings(
        &mut self,
        volume: &Volume,
        stage: Stage,
        cancel: &AtomicBool,
    ) -> Result<Vec<Finding>, Error> {
        let survey = &self.survey;
        let flavour = volume.geometry.flavour();
        let mut findings: Vec<Finding> = survey
            .findings
            .iter()
            .filter(|finding| finding.stage(flavour) == stage)
            .cloned()
            .collect();
        match stage {
            Stage::Preparation | Stage::PlainMaps => {}
            Stage::Reach => inodes::high_water(volume, survey, &mut findings),
            Stage::Inodes => inodes::judge(volume, survey, &mut findings),
            Stage::TaggedMaps => self
                .strays(volume)
                .lost_inodes(volume, survey, &mut findings),
            Stage::Sharing => self.claims = sharing::find(volume, survey, cancel, &mut findings)?,
            Stage::SystemFiles => system::check(volume, survey, &mut findings),
            Stage::Structure => {
                let unsound = survey
                    .other_hashes
                    .iter()
                    .filter(|(inode, hash)| !index::is_sound_with(volume, *inode, *hash));
                findings.extend(unsound.map(|(inode, _)| Finding::BadIndex { inode: *inode }));
            }
            Stage::Entries => entries::check(volume, survey, &mut findings),
            Stage::DirectoryLinks => self.tree.wrong_links(volume, &mut findings),
            Stage::Root => findings.extend(tree::root(survey)),
            Stage::LostFound => findings.extend(tree::lost_found(volume, survey)),
            Stage::Attachment => self.tree.attachment(volume, survey, &mut findings),
            Stage::Counts => counts::check(volume, survey, &mut findings),
        }
        findings.sort_unstable();
        findings.dedup();
        Ok(findings)
    }
}

//! Brings a survey up to date after a small repair, without reading the volume again.
//!
//! A survey is a sum over files and bitmaps of what the rules make of their bytes. So the files that
//! a repair touched are put through the rules as they were and as they are, and the one result
//! takes the place of the other. The overlay says what changed; nothing is taken on the repair's
//! word. Unless every changed block is accounted for in this way, there is no revision, and a whole
//! pass is made. The tree scan never revises, and so is the reference for this too.

use std::collections::BTreeSet;

use rext3_format::{BlockNr, FileType, GroupNr, Inode, InodeNr, to_index, to_u32};

use crate::bitset::{BitSet, EVERYWHERE, bits, one};
use crate::rules::backups;
use crate::rules::cross_check::CrossCheck;
use crate::rules::inode::{self, Status, Verdict};
use crate::rules::spans::Division;
use crate::rules::survey::{Claim, Survey};
use crate::volume::csum::Csum;
use crate::volume::{Table, Volume};

/// A file that is read on its own costs about as much as this many do in a sweep. The repair has just
/// read its inode, so most are in the cache.
const SCATTER_PENALTY: usize = 256;
/// So many are cheap on any volume.
const FEW_FILES: usize = 64;

/// Turns a `survey` of the volume `before` a repair into one of the volume `after` it. `claims` are
/// those to its contested blocks, if they are known. `changes` are the offsets of the pages
/// that differ between the two. No directory's entries do.
pub(crate) fn revise(
    survey: Survey,
    claims: &[Claim],
    before: &Volume,
    changes: &[u64],
    after: &Volume,
) -> Option<Survey> {
    if before.superblock != after.superblock {
        return None;
    }
    let mut revision = Revision {
        most_files: FEW_FILES + to_index(survey.used_inodes.count(EVERYWHERE)) / SCATTER_PENALTY,
        survey,
        before,
        after,
        changed: BitSet::default(),
        files: BTreeSet::new(),
    };
    for offset in changes {
        let block = BlockNr(offset >> after.geometry.block_shift());
        revision.changed.insert(bits(one(block)));
    }
    revision.add_faulty_files(claims)?;
    revision.take_tables()?;
    revision.take_files()?;
    let mut survey = revision.survey;
    survey.unsettled = survey.inodes.unsettled();
    Some(survey)
}

/// Each step returns `None` if only a whole pass will do.
struct Revision<'a> {
    survey: Survey,
    before: &'a Volume<'a>,
    after: &'a Volume<'a>,
    /// The changed blocks that are not yet accounted for.
    changed: BitSet,
    /// The files to put through the rules again.
    files: BTreeSet<InodeNr>,
    most_files: usize,
}

impl Revision<'_> {
    /// A faulty file may rest on blocks that it does not claim, or claim those of another. Once all
    /// such files are taken out, each block of the shadow bitmap has one claimant.
    fn add_faulty_files(&mut self, claims: &[Claim]) -> Option<()> {
        let survey = &self.survey;
        for finding in &survey.findings {
            self.files.insert(finding.subject()?);
        }
        self.files.extend(claims.iter().map(|claim| claim.inode));
        let mut volumes = survey.xattr_blocks.keys().chain(&survey.resize_block);
        let is_between_files = !claims.is_empty()
            && !survey.dup_blocks.overlaps(&self.after.fixed)
            && !volumes.any(|block| survey.dup_blocks.contains(block.0));
        ((survey.dup_blocks.is_empty() || is_between_files) && self.files.len() <= self.most_files)
            .then_some(())
    }

    fn take_tables(&mut self) -> Option<()> {
        let (before, after) = (self.before, self.after);
        for index in 0..after.geometry.descriptor_block_count() {
            self.changed
                .fill(bits(one(after.geometry.descriptor_block(index))), false);
        }
        for blocks in backups::parts(after) {
            if self
                .changed
                .fill(bits(after.backup_at(blocks.start).blocks), false)
                > 0
            {
                self.survey.read_backup(after, blocks);
            }
        }
        let mut inode_blocks = Vec::new();
        for group in after.geometry.groups() {
            if (before.tables(group), before.high_water(group))
                != (after.tables(group), after.high_water(group))
            {
                return None;
            }
            let (old, new) = (
                before.stored_bitmap_csums(group),
                after.stored_bitmap_csums(group),
            );
            let checksums_differ = [old[0] != new[0], old[1] != new[1]];
            for (table, has_new_checksum) in Table::BITMAPS.into_iter().zip(checksums_differ) {
                let place = after.written(group, table);
                let has_new_bytes = self.changed.fill(bits(place), false) > 0;
                if has_new_bytes || has_new_checksum || place != before.written(group, table) {
                    let bytes = (!place.is_empty()).then(|| after.read(place))?;
                    self.survey.enter_bitmap(after, group, table, &bytes);
                }
            }
            let table = bits(after.written(group, Table::Inodes));
            inode_blocks.extend(
                self.changed
                    .runs(table.clone())
                    .flatten()
                    .map(|block| (group, BlockNr(block))),
            );
            self.changed.fill(table, false);
        }
        if inode_blocks.len() > self.most_files {
            return None;
        }
        inode_blocks
            .into_iter()
            .try_for_each(|(group, block)| self.take_inodes(group, block))
    }

    /// Enters the new link counts of a changed block, and notes the files that changed otherwise.
    fn take_inodes(&mut self, group: GroupNr, block: BlockNr) -> Option<()> {
        let (volume, size) = (self.after, self.after.geometry.inode_size() as usize);
        let (old, new) = (self.before.read_block(block), volume.read_block(block));
        let first = volume.first_inode_in(group, block);
        let judge = |bytes: &[u8]| {
            let mut verdicts = Vec::new();
            inode::check_table_block(volume, first, bytes, &mut verdicts);
            verdicts
        };
        let verdicts = judge(&old).into_iter().zip(judge(&new));
        for (index, ((old, new), (was, is))) in old
            .chunks(size)
            .zip(new.chunks(size))
            .zip(verdicts)
            .enumerate()
        {
            let number = first.plus(to_u32(index as u64));
            if old == new && was == is {
                continue;
            }
            let Status::InUse(file_type) = was.status else {
                return None;
            };
            let sound = Verdict {
                status: was.status,
                csum: Csum::Valid,
                has_wrong_fields: false,
            };
            // A link count is taken from the bytes only if its checksum holds.
            if is != sound || was.csum != Csum::Valid || !volume.geometry.is_nameable(number) {
                return None;
            }
            let (mut relinked, links) = (Inode(old.to_vec()), Inode(new).links_count());
            self.survey
                .inodes
                .relink(number, relinked.links_count(), links);
            relinked.set_links_count(links);
            volume.checksums.inode_csum_set(number, &mut relinked);
            if let Some(sum) = volume.csums.inode(number, &relinked.0) {
                sum.store(&mut relinked.0);
            }
            if relinked.0 != new {
                self.files
                    .insert((file_type == FileType::Regular).then_some(number)?);
            }
        }
        Some(())
    }

    /// Takes out what the files claimed, and enters what they claim now, if they are sound now.
    fn take_files(&mut self) -> Option<()> {
        let (survey, fixed) = (&mut self.survey, &self.after.fixed);
        let is_regular = |file: &InodeNr| {
            survey.inodes.get(*file).file_type() == Some(FileType::Regular)
                && Some(*file) != self.after.journal_inode()
        };
        if self.files.len() > self.most_files || !self.files.iter().all(is_regular) {
            return None;
        }
        let (old, new) = (
            survey_of(self.before, &self.files)?,
            survey_of(self.after, &self.files)?,
        );
        for run in old.found_blocks.runs_without(fixed, EVERYWHERE) {
            survey.found_blocks.fill(run, false);
        }
        // Files that are not looked at may share an attribute block with these.
        if !new.findings.is_empty()
            || !new.dup_blocks.is_empty()
            || (&old.xattr_blocks, &old.imagic, &old.policies)
                != (&new.xattr_blocks, &new.imagic, &new.policies)
            || (&old.quota_usage, &old.value_references, &old.value_inodes)
                != (&new.quota_usage, &new.value_references, &new.value_inodes)
            || self.changed.overlaps(&survey.found_blocks)
        {
            return None;
        }
        for run in new.found_blocks.runs_without(fixed, EVERYWHERE) {
            if survey.found_blocks.fill(run.clone(), true) != run.end - run.start {
                return None;
            }
        }
        survey.snapshots.absorb(&new.snapshots);
        (survey.findings, survey.dup_blocks) = Default::default();
        Some(())
    }
}

/// What the rules make of `files` alone.
fn survey_of(volume: &Volume, files: &BTreeSet<InodeNr>) -> Option<Survey> {
    let division = Division::of(volume);
    let mut check = CrossCheck::new(volume, &division, None);
    for &number in files {
        let place = volume.geometry.inode_place(number)?;
        let block = volume
            .tables(place.group)
            .inode_table
            .plus(place.table_block.into());
        check.accept_inodes(place.group, block, &volume.read_block(block), |inode| {
            inode == number
        });
        check.read_pending();
    }
    Some(check.survey.finish(volume))
}

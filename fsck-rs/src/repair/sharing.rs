//! Gives each contested block one owner, and the other claimants a copy or a hole.
//!
//! No contested block is written to, so every claimant copies the same bytes. A contested indirect
//! block of a plain volume therefore stays with nobody who would have to change it.

use std::collections::HashSet;
use std::ops::Range;

use rext3_format::xattr::BlockHeader;
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr};

use super::{NoRoom, Repairer};
use crate::Sharing;
use crate::bitset::{self, BitSet, bits, one};
use crate::finding::Finding;
use crate::volume::{Extent, FileMap, Role, Style};

/// Who has what so far.
struct Owners {
    /// Blocks that are known to be metadata, so that a pointer to one is simply wrong.
    proven: BitSet,
    /// Those, and the blocks that some claimant keeps.
    kept: BitSet,
}

impl Repairer<'_, '_> {
    pub(super) fn unshare(&mut self, findings: &[Finding], sharing: Sharing) {
        let (survey, has_tags) = (&self.case.survey, self.volume.geometry.has_tags());
        let mending: HashSet<InodeNr> = findings.iter().filter_map(Finding::subject).collect();
        let fixed = self.volume.fixed.clone();
        let mut owners = Owners {
            proven: if has_tags {
                fixed.clone()
            } else {
                BitSet::default()
            },
            kept: fixed,
        };
        for block in survey.xattr_blocks.keys().chain(&survey.resize_block) {
            owners
                .kept
                .insert(bits(self.volume.geometry.clusters_of(one(*block))));
        }
        for claim in &self.case.claims {
            if claim.is_proven {
                self.volume
                    .bad_blocks
                    .gaps(bits(claim.blocks))
                    .flat_map(|run| self.volume.fixed.gaps(run))
                    .for_each(|run| owners.proven.insert(run));
            }
            if claim.is_proven || !mending.contains(&claim.inode) {
                owners.kept.insert(bits(claim.blocks));
            }
        }
        let bad_blocks = self.volume.bad_blocks.clone();
        let is_unsettled =
            |block: BlockNr| !owners.proven.contains(block.0) && !bad_blocks.contains(block.0);
        let deletable: HashSet<InodeNr> = match sharing {
            Sharing::Clone => HashSet::new(),
            Sharing::Delete => {
                let unsettled = self
                    .case
                    .claims
                    .iter()
                    .filter(|claim| claim.blocks.iter().any(is_unsettled));
                unsettled
                    .map(|claim| claim.inode)
                    .filter(|inode| {
                        survey
                            .inodes
                            .get(*inode)
                            .file_type()
                            .is_some_and(|kind| kind != FileType::Directory)
                    })
                    .collect()
            }
        };
        // Each try costs a walk of the file, and any number of files may share one huge tree.
        let mut failures = 0;
        for finding in findings {
            let number = finding.subject().unwrap_or_default();
            // A directory may have blocks that its checksums prove, besides the doubtful ones.
            let own = self.proven_blocks(number);
            own.iter()
                .for_each(|run| _ = owners.kept.fill(run.clone(), false));
            if deletable.contains(&number) {
                self.volume.delete(number);
                self.results.deleted.insert(number);
            } else if failures >= MAX_FAILURES
                || self
                    .attempt(|repairer| repairer.unshare_file(number, &mut owners))
                    .is_err()
            {
                failures += 1;
                self.results.failed.insert(finding.clone());
            }
            own.into_iter().for_each(|run| owners.kept.insert(run));
        }
    }

    /// The contested blocks that are surely those of `number`, if it is a directory, and can stay so.
    fn proven_blocks(&self, number: InodeNr) -> Vec<Range<u64>> {
        let (claims, volume) = (&self.case.claims, &*self.volume);
        let is_directory = self.case.survey.directory(number).is_some();
        let own = claims[claims.partition_point(|claim| claim.inode < number)..].iter();
        own.take_while(|claim| is_directory && claim.inode == number)
            .filter(|claim| claim.is_proven)
            .flat_map(|claim| volume.bad_blocks.gaps(bits(claim.blocks)))
            .flat_map(|run| volume.fixed.gaps(run))
            .collect()
    }

    fn unshare_file(&mut self, number: InodeNr, owners: &mut Owners) -> Result<(), NoRoom> {
        let (mut inode, contested) = (self.volume.inode(number), &self.case.survey.dup_blocks);
        let mut map = FileMap::load(self.volume, number, &inode);
        self.shorten_extents(&mut map, &inode);
        let mut copies: Vec<(BlockRange, BlockRange)> = Vec::new();
        let mut goal = self.space.zone_of(number).data.start;
        // Loading drops a second copy of a leaf, through which a file shares blocks with itself.
        let mut is_changed = map.style == Style::Extents && !map.is_whole;
        // With `bigalloc`, an extent may go on in the cluster in which the last one ended.
        let (geometry, mut last_kept) = (self.volume.geometry, None);
        let shift = geometry.cluster_shift();
        let clusters = |position: u64, block: u64| (position >> shift, block >> shift);
        for mut extent in std::mem::take(&mut map.extents) {
            if last_kept == Some(clusters(extent.first.0, extent.blocks.start.0)) {
                let boundary = FileBlock(extent.first.0.next_multiple_of(1 << shift));
                map.push_extent(extent.within(extent.first..boundary));
                extent = extent.within(boundary..FileBlock(u64::MAX));
            }
            for (part, is_taken) in split(extent, &owners.kept) {
                if !is_taken {
                    owners.kept.insert(bits(geometry.clusters_of(part.blocks)));
                    last_kept = Some(clusters(part.end().0 - 1, part.blocks.end.0 - 1));
                    map.push_extent(part);
                    continue;
                }
                is_changed = true;
                // A copy of a bad block would not be bad.
                let worth_copying = split(part, &owners.proven)
                    .into_iter()
                    .filter(|(_, is_proven)| !is_proven && number != InodeNr::BAD_BLOCKS);
                for (mut rest, _) in worth_copying {
                    while !rest.blocks.is_empty() {
                        let copy =
                            self.space
                                .contents(&map, goal, rest.first, rest.blocks.len())?;
                        let (source, after) = rest.blocks.split_at(copy.len());
                        map.push_extent(Extent {
                            blocks: copy,
                            ..rest
                        });
                        copies.push((source, copy));
                        (goal, rest) = (copy.end, rest.part(after));
                    }
                }
            }
        }
        let (count, volume) = (map.nodes.len(), &*self.volume);
        map.nodes
            .retain(|_, block| match volume.geometry.has_tags() {
                true => !volume.bad_blocks.contains(block.0),
                false => {
                    !contested.contains(block.0) && owners.kept.fill(bits(one(*block)), true) == 1
                }
            });
        is_changed |= map.nodes.len() != count;
        if let Some(old) = volume
            .translator(&inode)
            .filter(|old| owners.kept.fill(bits(one(*old)), true) == 0)
        {
            let copy = self.space.run(Style::Indirect, goal, 1)?;
            inode.set_hurd_translator(copy.start);
            copies.push((one(old), copy));
            is_changed = true;
        }
        let new_xattrs = volume
            .bad_blocks
            .contains(volume.file_acl(&inode).0)
            .then(|| self.space.metadata_block(&map))
            .transpose()?;
        if self.volume.geometry.cluster_shift() > 0 {
            owners.kept.insert_all(&map.clusters(&self.volume.geometry));
        }
        if is_changed || new_xattrs.is_some() {
            self.complete(&mut map)?;
            if let Some((block, tag)) = new_xattrs.zip(Role::Xattr.tag(map.owner, FileBlock(0))) {
                let mut bytes = self.volume.read_block(self.volume.file_acl(&inode));
                BlockHeader(&mut bytes).set_references(1);
                self.volume.write_tagged(block, tag, &mut bytes);
                self.volume.geometry.set_file_acl(&mut inode, block);
            }
            for (source, copy) in copies {
                owners.kept.insert(bits(copy));
                self.copy(source, copy);
            }
            match self.volume.mapping(&inode, map.file_type).is_in_blocks() {
                true => self.volume.write_map(&map, inode),
                false => self.volume.write_inode(number, inode),
            }
        }
        Ok(())
    }

    pub(super) fn copy(&self, source: BlockRange, target: BlockRange) {
        let (volume, geometry) = (&*self.volume, &self.volume.geometry);
        if self.space.was_never_used(target) {
            let len = source.len() << geometry.block_shift();
            volume.overlay.copy_to_unused(
                geometry.byte_offset(source.start),
                geometry.byte_offset(target.start),
                len,
            );
        } else {
            volume.read_each(source, |block, bytes| {
                volume.write_block(target.start.plus(block.since(source.start)), bytes)
            });
        }
    }
}

/// How many files may fail for want of room before the rest are given up.
const MAX_FAILURES: u32 = 64;

/// The parts of `extent`, in order, each with whether it lies in `set`.
fn split(extent: Extent, set: &BitSet) -> Vec<(Extent, bool)> {
    let inside = set.runs(bits(extent.blocks)).map(|run| (run, true));
    let outside = set.gaps(bits(extent.blocks)).map(|run| (run, false));
    let mut parts: Vec<_> = inside
        .chain(outside)
        .map(|(run, is_in)| (extent.part(bitset::blocks(run)), is_in))
        .collect();
    parts.sort_unstable_by_key(|(part, _)| part.first);
    parts
}

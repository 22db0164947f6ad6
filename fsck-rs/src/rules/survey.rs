//! What the rules learn from some of a volume's files and bitmaps, as a value.
//!
//! The surveys of different files merge into that of them all, in any order. So the threads of a
//! sweep share nothing that they write to, and one part of a volume can be surveyed alone.

use std::collections::{BTreeMap, BTreeSet};

use rext3_format::ext4::quota::Kind;
use rext3_format::hash::HashKind;
use rext3_format::{BlockNr, BlockRange, Geometry, GroupNr, InodeNr, bitmap};

use super::encryption::Policies;
use super::link_counts::LinkCounts;
use super::spans::Snapshots;
use super::{backups, resize};
use crate::bitset::{BitSet, bits, one};
use crate::finding::Finding;
use crate::volume::quota::Usage;
use crate::volume::{Table, Volume, xattr};

/// A file's claim to blocks that are being watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Claim {
    pub(crate) inode: InodeNr,
    pub(crate) blocks: BlockRange,
    /// Whether a tag bears the claim out.
    pub(crate) is_proven: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Directory {
    pub(crate) inode: InodeNr,
    /// What `..` names.
    pub(crate) dot_dot: Option<InodeNr>,
    pub(crate) hint: InodeNr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DirectoryBlock {
    pub(crate) address: BlockNr,
    pub(crate) directory: InodeNr,
}

/// An entry that names a directory, or may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub(crate) child: InodeNr,
    pub(crate) parent: InodeNr,
}

/// An attribute block of a plain volume, where files may share one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct XattrBlock {
    pub(crate) summary: xattr::Summary,
    pub(crate) users: u32,
}

#[derive(Debug, Default)]
pub(crate) struct JournalFile {
    /// Its length, if it is a regular file with no holes.
    pub(crate) blocks: Option<u32>,
    pub(crate) superblock: Vec<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// What needed no more than one file to see.
    pub(crate) findings: Vec<Finding>,

    /// Blocks that something was found to use.
    pub(crate) found_blocks: BitSet,
    /// Blocks that were claimed more than once.
    pub(crate) dup_blocks: BitSet,
    pub(crate) snapshots: Snapshots,
    /// The claims to the blocks that this pass was told to watch.
    pub(crate) watched: Vec<Claim>,
    /// Blocks that the volume's bitmaps show in use.
    pub(crate) bitmap_blocks: BitSet,
    /// Inodes in use or reserved, counted from 0.
    pub(crate) used_inodes: BitSet,
    /// Inodes that the volume's bitmaps show in use, counted from 0.
    pub(crate) bitmap_inodes: BitSet,
    /// Bitmaps that fail their checksum or are padded wrongly.
    pub(crate) damaged_bitmaps: BTreeSet<(GroupNr, Table)>,

    pub(crate) inodes: LinkCounts,
    /// Those whose cell needs a look, in order.
    pub(crate) unsettled: Vec<InodeNr>,
    pub(crate) untyped: Vec<InodeNr>,
    pub(crate) unlinked: Vec<InodeNr>,
    /// Those that need no entry.
    pub(crate) imagic: BTreeSet<InodeNr>,
    /// Those that say that they hold the value of an xattr.
    pub(crate) value_inodes: BTreeSet<InodeNr>,
    /// How many xattrs have each inode as their value.
    pub(crate) value_references: BTreeMap<InodeNr, u64>,
    pub(crate) quota_usage: BTreeMap<(Kind, u32), Usage>,
    /// The encryption policies that inodes have.
    pub(crate) policies: Policies,
    /// Those of the directories that name them.
    pub(crate) inherited_policies: Policies,

    /// In the order of their inodes, once it is finished.
    pub(crate) directories: Vec<Directory>,
    /// In disk order, once it is finished.
    pub(crate) directory_blocks: Vec<DirectoryBlock>,
    pub(crate) inline_directories: Vec<InodeNr>,
    pub(crate) edges: Vec<Edge>,
    /// What the root's entries called `lost+found` name.
    pub(crate) lost_found: Vec<InodeNr>,
    /// Directories with an impossible entry, or two names that hash alike.
    pub(crate) odd_directories: BTreeSet<InodeNr>,
    /// Indexed directories whose hash is not the one that their blocks were digested with.
    pub(crate) other_hashes: Vec<(InodeNr, HashKind)>,

    pub(crate) xattr_blocks: BTreeMap<BlockNr, XattrBlock>,
    /// The resize inode's own block, if that inode is sound.
    pub(crate) resize_block: Option<BlockNr>,
    /// Blocks on the bad-block list that the volume's own structures lie on.
    pub(crate) listed_fixed: Vec<BlockRange>,
    pub(crate) journal: JournalFile,
    /// By the block that each starts at.
    pub(crate) bad_backups: BTreeMap<BlockNr, backups::Defect>,
    /// How many times the elevator went up the disk.
    pub(crate) sweeps: u32,
}

impl Survey {
    /// The members of `used_inodes`, in order.
    pub(crate) fn inodes_in_use(&self) -> impl Iterator<Item = InodeNr> {
        let bits = self.used_inodes.runs(crate::bitset::EVERYWHERE).flatten();
        bits.map(|bit| InodeNr(rext3_format::to_u32(bit + 1)))
    }

    /// Enters `blocks` as in use, and as claimed twice if they already were.
    #[inline]
    pub(super) fn claim(&mut self, blocks: BlockRange) {
        if self.found_blocks.insert_quickly(bits(blocks)) {
            return;
        }
        for run in self.found_blocks.runs(bits(blocks)) {
            self.dup_blocks.insert(run);
        }
        self.found_blocks.insert(bits(blocks));
    }

    fn claim_all(&mut self, blocks: &BitSet) {
        for run in self.found_blocks.runs_shared_with(blocks) {
            self.dup_blocks.insert(run);
        }
        self.found_blocks.insert_all(blocks);
    }

    /// Adds the survey of other files and bitmaps. Neither may have been finished.
    pub(crate) fn merge(&mut self, other: Self) {
        // Every field is named, so that a new one cannot be forgotten here.
        let Self {
            findings,
            found_blocks,
            dup_blocks,
            snapshots,
            watched,
            bitmap_blocks,
            used_inodes,
            bitmap_inodes,
            damaged_bitmaps,
            inodes,
            unsettled: _,
            untyped,
            unlinked,
            imagic,
            value_inodes,
            value_references,
            quota_usage,
            policies,
            inherited_policies,
            inline_directories,
            directories,
            directory_blocks,
            edges,
            lost_found,
            odd_directories,
            other_hashes,
            xattr_blocks,
            resize_block: _,
            listed_fixed,
            journal,
            bad_backups,
            sweeps: _,
        } = other;
        self.findings.extend(findings);
        self.claim_all(&found_blocks);
        self.dup_blocks.insert_all(&dup_blocks);
        self.snapshots.absorb(&snapshots);
        self.watched.extend(watched);
        self.bitmap_blocks.insert_all(&bitmap_blocks);
        self.used_inodes.insert_all(&used_inodes);
        self.bitmap_inodes.insert_all(&bitmap_inodes);
        self.damaged_bitmaps.extend(damaged_bitmaps);
        self.inodes.merge(inodes);
        self.untyped.extend(untyped);
        self.unlinked.extend(unlinked);
        self.imagic.extend(imagic);
        self.value_inodes.extend(value_inodes);
        for (inode, count) in value_references {
            *self.value_references.entry(inode).or_default() += count;
        }
        for (id, usage) in quota_usage {
            *self.quota_usage.entry(id).or_default() += usage;
        }
        self.policies.merge(policies);
        self.inherited_policies.merge(inherited_policies);
        self.inline_directories.extend(inline_directories);
        self.directories.extend(directories);
        self.directory_blocks.extend(directory_blocks);
        self.edges.extend(edges);
        self.lost_found.extend(lost_found);
        self.odd_directories.extend(odd_directories);
        self.other_hashes.extend(other_hashes);
        for (block, more) in xattr_blocks {
            self.xattr_blocks
                .entry(block)
                .and_modify(|known| known.users += more.users)
                .or_insert(more);
        }
        self.listed_fixed.extend(listed_fixed);
        bad_backups
            .into_iter()
            .for_each(|(start, defect)| self.note_backup(start, defect));
        self.journal.blocks = self.journal.blocks.or(journal.blocks);
        self.journal.superblock.extend(journal.superblock);
    }

    /// The part of a survey that belongs to the volume, and to no file or bitmap.
    pub(crate) fn of_layout(volume: &Volume) -> Self {
        let (mut survey, geometry) = (Self::default(), &volume.geometry);
        survey
            .used_inodes
            .insert(0..u64::from(geometry.first_inode().0 - 1));
        for group in geometry.groups() {
            if volume.written(group, Table::BlockBitmap).is_empty() {
                volume
                    .implied_blocks(group)
                    .for_each(|blocks| survey.bitmap_blocks.insert(bits(blocks)));
            }
        }
        if resize::is_expected(volume) {
            survey.resize_block = resize::check(volume);
            match survey.resize_block {
                Some(block) => survey.claim(geometry.clusters_of(one(block))),
                None => survey.findings.push(Finding::ResizeInodeDamaged),
            }
        }
        survey
    }

    /// Enters the blocks that count once however many use them, and puts the lists in order.
    pub(crate) fn finish(mut self, volume: &Volume) -> Self {
        self.claim_all(&volume.fixed);
        for block in self.xattr_blocks.keys().copied().collect::<Vec<_>>() {
            self.claim(volume.geometry.clusters_of(one(block)));
        }
        for value in self
            .xattr_blocks
            .values()
            .flat_map(|block| &block.summary.value_inodes)
        {
            *self.value_references.entry(value.inode).or_default() += 1;
        }
        self.policies.settle();
        self.inherited_policies.settle();
        self.inline_directories.sort_unstable();
        self.unsettled = self.inodes.unsettled();
        self.directories.sort_by_key(|directory| directory.inode);
        self.directory_blocks.sort();
        self.findings.sort_unstable();
        self.findings.dedup();
        self
    }

    /// Takes `bytes` as the bitmap of `group`, in place of any that it had.
    pub(crate) fn enter_bitmap(
        &mut self,
        volume: &Volume,
        group: GroupNr,
        table: Table,
        bytes: &[u8],
    ) {
        let set = if table == Table::BlockBitmap {
            &mut self.bitmap_blocks
        } else {
            &mut self.bitmap_inodes
        };
        let (range, shift) = volume.bitmap_span(group, table);
        let padding = volume.bitmap_len(group, table)..volume.geometry.block_size() * 8;
        set.fill(range.clone(), false);
        set.load(range, shift, bytes);
        if volume.bitmap_csum_verify(group, table, bytes)
            && bitmap::first_free(bytes, padding).is_none()
        {
            self.damaged_bitmaps.remove(&(group, table));
        } else {
            self.damaged_bitmaps.insert((group, table));
        }
    }

    /// Takes in `block`, which holds `bytes`, of the backup that starts at `start`.
    pub(crate) fn enter_backup(
        &mut self,
        volume: &Volume,
        start: BlockNr,
        block: BlockNr,
        bytes: &[u8],
    ) {
        if let Some(defect) = backups::check(volume, start, block, bytes) {
            self.note_backup(start, defect);
        }
    }

    /// Reads the `blocks` of a backup, in place of what was known of it.
    pub(crate) fn read_backup(&mut self, volume: &Volume, blocks: BlockRange) {
        self.bad_backups.remove(&blocks.start);
        volume.read_each(blocks, |block, bytes| {
            self.enter_backup(volume, blocks.start, block, bytes)
        });
    }

    fn note_backup(&mut self, start: BlockNr, defect: backups::Defect) {
        let known = self.bad_backups.entry(start).or_insert(defect);
        *known = defect.max(*known);
    }

    /// Whether the block bitmap that covers `block` can be taken at its word.
    pub(crate) fn trusts_bitmap(&self, geometry: &Geometry, block: BlockNr) -> bool {
        !self
            .damaged_bitmaps
            .contains(&(geometry.group_of(block), Table::BlockBitmap))
    }

    /// Whether the volume says that `block` is in use, but nothing was seen to use it.
    pub(crate) fn is_unaccounted(&self, block: BlockNr) -> bool {
        self.bitmap_blocks.contains(block.0) && !self.found_blocks.contains(block.0)
    }

    /// Whether `inode` is in use without a directory entry by right.
    pub(crate) fn needs_no_name(&self, volume: &Volume, inode: InodeNr) -> bool {
        let is_special = volume.is_system_file(inode) || self.value_references.contains_key(&inode);
        self.imagic.contains(&inode) || (is_special && !self.inodes.get(inode).is_named())
    }

    pub(crate) fn is_inode_marked(&self, inode: InodeNr) -> bool {
        self.bitmap_inodes
            .contains(u64::from(inode.0.wrapping_sub(1)))
    }

    pub(crate) fn directory(&self, inode: InodeNr) -> Option<usize> {
        self.directories
            .binary_search_by_key(&inode, |directory| directory.inode)
            .ok()
    }
}

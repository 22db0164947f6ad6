//! Follows pointers, and takes in the blocks that they lead to.

use std::hash::BuildHasher;

use rext3_format::block_map::{DIRECT_POINTERS, ROOT_POINTERS, Subtree};
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr, to_u32};

use super::{BlockRef, CrossCheck};
use crate::bitset::{self, bits, one};
use crate::finding::{Finding, Holder};
use crate::rules::block::{CheckedBlock, Content};
use crate::rules::file::OpenFile;
use crate::rules::survey::{DirectoryBlock, Edge, XattrBlock};
use crate::rules::{directory, xattr};
use crate::volume::Role;
use crate::volume::csum::Csum;

impl CrossCheck<'_> {
    /// Follows the pointers in an inode, taking direct ones to consecutive blocks together.
    #[inline]
    pub(super) fn follow_root(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        pointers: &[BlockNr; ROOT_POINTERS],
    ) {
        let geometry = &self.volume.geometry;
        let mut slot = 0;
        while let Some(&start) = pointers.get(slot) {
            let mut count = 1;
            if start != BlockNr::NONE {
                let subtree = if slot < DIRECT_POINTERS {
                    let goes_on = |(next, step): &(&BlockNr, u32)| {
                        **next == start.plus(u64::from(*step)) && **next < geometry.blocks().end
                    };
                    count += pointers[slot + 1..DIRECT_POINTERS]
                        .iter()
                        .zip(1..)
                        .take_while(goes_on)
                        .count();
                    Subtree {
                        level: 0,
                        first: FileBlock(slot as u64),
                    }
                } else {
                    geometry.map_shape().root(slot)
                };
                self.follow(file, place, subtree, start, to_u32(count as u64));
            }
            slot += count;
        }
    }

    /// Follows `count` pointers to consecutive blocks from `start`. The first covers `subtree`.
    #[inline]
    fn follow(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        subtree: Subtree,
        start: BlockNr,
        count: u32,
    ) {
        let (volume, blocks) = (self.volume, BlockRange::at(start, u64::from(count)));
        if !volume.geometry.blocks().contains(start) {
            return file.faults().out_of_bounds.add(subtree.first, start);
        }
        let Some(role) = Role::of(file.file_type, subtree.level) else {
            file.add_contents(subtree.first, count);
            if file.owner.inode == InodeNr::BAD_BLOCKS {
                return self.claim_bad_blocks(file, blocks);
            }
            self.claim(file, blocks, false);
            return;
        };
        let step = volume.geometry.map_shape().span(subtree.level).get();
        for (block, index) in blocks.iter().zip(0..) {
            let first = subtree.first.plus(step * index);
            if !volume.may_hold_metadata(block) {
                file.faults().out_of_bounds.add(first, block);
            } else if !self.followed_twice.is_empty()
                && self.followed_twice.contains(&(block, role, file.file_type))
            {
                self.claim(file, one(block), false);
                file.faults();
            } else {
                self.ask_for(file, place, role, first, block);
            }
        }
    }

    fn claim_bad_blocks(&mut self, file: &OpenFile, blocks: BlockRange) {
        let fixed = &self.volume.fixed;
        self.survey
            .listed_fixed
            .extend(fixed.runs(bits(blocks)).map(bitset::blocks));
        for run in fixed.gaps(bits(blocks)) {
            self.claim(file, bitset::blocks(run), false);
        }
    }

    pub(super) fn follow_xattrs(&mut self, file: &mut OpenFile, place: u32, block: BlockNr) {
        if let Some(known) = self.survey.xattr_blocks.get(&block) {
            self.accept_xattrs(file, block, known.summary);
        } else if self.volume.may_hold_metadata(block) && !self.volume.fixed.contains(block.0) {
            self.ask_for(file, place, Role::Xattr, FileBlock(0), block);
        } else {
            file.faults().xattr_block = Some(block);
        }
    }

    pub(super) fn ask_for(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        role: Role,
        first: FileBlock,
        block: BlockNr,
    ) {
        let has_children =
            matches!(role, Role::Indirect(level) if Role::of(file.file_type, level - 1).is_some());
        file.pending += 1;
        self.pending.push(BlockRef {
            block,
            role,
            file: place,
            first,
            has_children,
        });
    }

    /// Whether `checked`, made from a block's tag alone, is what `wanted` is waiting for.
    pub(crate) fn fits(&self, wanted: &BlockRef, checked: &CheckedBlock) -> bool {
        let owner = self.files[wanted.file as usize]
            .as_ref()
            .map(|file| file.owner);
        checked.tag.is_some()
            && checked.tag == owner.and_then(|owner| wanted.role.tag(owner, wanted.first))
    }

    /// Meets `wanted` with the bytes of its block.
    pub(crate) fn accept_bytes(&mut self, wanted: BlockRef, bytes: &[u8]) {
        let checked = if self.volume.geometry.has_tags() && wanted.role != Role::JournalSuperblock {
            CheckedBlock::of_tagged(self.volume, wanted.block, bytes)
        } else {
            let inode = self.files[wanted.file as usize]
                .as_ref()
                .map_or(InodeNr::NONE, |file| file.owner.inode);
            CheckedBlock::of_untagged(self.volume, wanted.role, inode, wanted.first, bytes)
        };
        self.accept(wanted, &checked);
    }

    /// Meets `wanted` with what the rules made of its block.
    pub(crate) fn accept(&mut self, wanted: BlockRef, checked: &CheckedBlock) {
        let is_its_own = !self.volume.geometry.has_tags()
            || wanted.role == Role::JournalSuperblock
            || self.fits(&wanted, checked);
        let Some(mut file) = self.files[wanted.file as usize].take() else {
            return;
        };
        let (inode, block) = (file.owner.inode, wanted.block);
        if self.volume.is_unreadable(block) {
            self.survey.findings.push(Finding::Unreadable {
                block,
                holder: Holder::File(inode),
            });
        }
        if is_its_own && checked.csum != Csum::Valid {
            self.survey.findings.push(Finding::BlockChecksum {
                inode,
                block,
                is_one_bit: checked.csum == Csum::Corrected,
            });
        }
        self.accept_content(
            &mut file,
            wanted,
            if is_its_own {
                &checked.content
            } else {
                &Content::Nonsense
            },
        );
        file.pending -= 1;
        if file.pending == 0 {
            self.vacant.push(wanted.file);
            file.close(self.volume, &mut self.survey);
        } else {
            self.files[wanted.file as usize] = Some(file);
        }
    }

    fn accept_content(&mut self, file: &mut OpenFile, wanted: BlockRef, content: &Content) {
        let (
            volume,
            BlockRef {
                block, role, first, ..
            },
        ) = (self.volume, wanted);
        match content {
            Content::Nonsense if role == Role::Xattr => {
                return file.faults().xattr_block = Some(block);
            }
            Content::Nonsense => return file.faults().foreign.add(first, block),
            Content::Xattrs(summary) => return self.accept_xattrs(file, block, *summary),
            Content::Bytes(bytes) => return self.survey.journal.superblock.clone_from(bytes),
            _ => {}
        }

        self.claim(file, one(block), volume.geometry.has_tags());
        if !volume.geometry.has_tags() && !self.may_follow(block, role, file.file_type) {
            file.faults();
            return;
        }
        match (content, role) {
            (Content::Pointers(runs), Role::Indirect(level)) => {
                file.overhead += 1;
                let shape = volume.geometry.map_shape();
                for run in runs {
                    let subtree = shape.child(Subtree { level, first }, run.slot.into());
                    self.follow(
                        file,
                        wanted.file,
                        subtree,
                        run.start,
                        run.blocks().short_len(),
                    );
                }
            }
            (Content::Dirents(summary), _) => self.accept_dirents(file, wanted, summary),
            (Content::Text(len), _) => {
                file.add_contents(first, 1);
                let body_len = volume.geometry.body_len() as u64;
                if *len as u64 != file.size.saturating_sub(first.0 * body_len).min(body_len) {
                    file.faults().is_bad_symlink = true;
                }
            }
            _ => {}
        }
    }

    /// A tag admits one pointer, but without tags a block that points to itself has no end. Twice
    /// in each role is enough to contest all that lies below, in whatever order the claims come.
    fn may_follow(&mut self, block: BlockNr, role: Role, file_type: FileType) -> bool {
        let is_first = self
            .followed
            .entry((role, file_type))
            .or_default()
            .fill(bits(one(block)), true)
            == 1;
        is_first || self.followed_twice.insert((block, role, file_type))
    }

    fn accept_xattrs(&mut self, file: &mut OpenFile, block: BlockNr, summary: xattr::Summary) {
        file.overhead += 1;
        self.require_xattrs_feature();
        if !summary.is_whole || (self.volume.geometry.has_tags() && summary.references != 1) {
            file.faults().xattr_block = Some(block);
        }
        if self.volume.geometry.has_tags() {
            self.claim(file, one(block), true);
            return;
        }
        // A shared block is claimed once, for the volume. But to move it, its users must be known.
        if self.volume.bad_blocks.contains(block.0) {
            self.note_claim(file, one(block), false);
        }
        let unseen = XattrBlock { summary, users: 0 };
        self.survey
            .xattr_blocks
            .entry(block)
            .or_insert(unseen)
            .users += 1;
    }

    fn accept_dirents(
        &mut self,
        file: &mut OpenFile,
        wanted: BlockRef,
        summary: &directory::Summary,
    ) {
        let (survey, inode) = (&mut self.survey, file.owner.inode);
        file.add_contents(wanted.first, 1);
        let Some(directory) = &mut file.directory else {
            return;
        };
        survey.directory_blocks.push(DirectoryBlock {
            address: wanted.block,
            directory: inode,
        });
        if let Some(offset) = summary.broken_at {
            survey.findings.push(Finding::BrokenEntries {
                inode,
                at: wanted.first,
                offset,
            });
        }
        if summary.has_odd_entries {
            survey.odd_directories.insert(inode);
        }
        directory.has_bad_dots |= summary.has_bad_dots;
        if wanted.first == FileBlock(0) {
            directory.facts.dot_dot = summary.parent;
            survey.inodes.refer(inode);
        }
        if let Some(parent) = summary
            .parent
            .filter(|parent| self.volume.geometry.is_nameable(*parent))
        {
            survey.inodes.refer(parent);
        }
        if let Some(blocks) = &mut directory.index {
            blocks.insert(wanted.first.0, summary.index.clone());
        }
        if inode == InodeNr::ROOT {
            let key = self.volume.name_keys.hash_one(directory::LOST_FOUND);
            survey.lost_found.extend(
                summary
                    .references
                    .iter()
                    .filter(|reference| reference.name_key == key)
                    .map(|reference| reference.inode),
            );
        }
        directory.name_keys.extend(
            summary
                .references
                .iter()
                .map(|reference| reference.name_key),
        );
        for reference in &summary.references {
            survey.inodes.name(reference.inode, reference.type_code);
            let may_be_directory = match reference.type_code {
                1..=7 => reference.type_code == FileType::Directory.code(),
                _ => matches!(
                    survey.inodes.get(reference.inode).file_type(),
                    None | Some(FileType::Directory)
                ),
            };
            if may_be_directory {
                survey.edges.push(Edge {
                    child: reference.inode,
                    parent: inode,
                });
            }
        }
    }
}

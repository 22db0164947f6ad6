//! Follows pointers, and takes in the blocks that they lead to.

use std::hash::BuildHasher;

use rext3_format::block_map::{DIRECT_POINTERS, ROOT_POINTERS, Subtree};
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr};

use super::{Ledger, Want};
use crate::bitset::{self, bits, one};
use crate::finding::Finding;
use crate::rules::block::{Content, Digest, Role};
use crate::rules::file::OpenFile;
use crate::rules::seal::Seal;
use crate::rules::survey::{AttributeBlock, DirectoryBlock, Edge};
use crate::rules::{attributes, directory};

impl Ledger<'_> {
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
                self.follow(file, place, subtree, start, count as u32);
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
                self.want(file, place, role, first, block);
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

    pub(super) fn follow_attributes(&mut self, file: &mut OpenFile, place: u32, block: BlockNr) {
        if let Some(known) = self.survey.attribute_blocks.get(&block) {
            self.accept_attributes(file, block, known.summary);
        } else if self.volume.may_hold_metadata(block) && !self.volume.fixed.contains(block.0) {
            self.want(file, place, Role::Attribute, FileBlock(0), block);
        } else {
            file.faults().attribute_block = Some(block);
        }
    }

    pub(super) fn want(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        role: Role,
        first: FileBlock,
        block: BlockNr,
    ) {
        let is_fertile =
            matches!(role, Role::Indirect(level) if Role::of(file.file_type, level - 1).is_some());
        file.pending += 1;
        self.wanted.push(Want {
            block,
            role,
            file: place,
            first,
            is_fertile,
        });
    }

    /// Whether `digest`, made from a block's tag alone, is what `want` is waiting for.
    pub(crate) fn fits(&self, want: &Want, digest: &Digest) -> bool {
        let owner = self.files[want.file as usize]
            .as_ref()
            .map(|file| file.owner);
        digest.tag.is_some()
            && digest.tag == owner.and_then(|owner| want.role.tag(owner, want.first))
    }

    /// Meets `want` with the bytes of its block.
    pub(crate) fn accept_bytes(&mut self, want: Want, bytes: &[u8]) {
        let digest = if self.volume.is_rext3() && want.role != Role::JournalSuperblock {
            Digest::of_tagged(self.volume, want.block, &mut bytes.to_vec())
        } else {
            let inode = self.files[want.file as usize]
                .as_ref()
                .map_or(InodeNr::NONE, |file| file.owner.inode);
            Digest::of_untagged(self.volume, want.role, inode, want.first, bytes)
        };
        self.accept(want, &digest);
    }

    /// Meets `want` with the digest of its block.
    pub(crate) fn accept(&mut self, want: Want, digest: &Digest) {
        let is_its_own = !self.volume.is_rext3()
            || want.role == Role::JournalSuperblock
            || self.fits(&want, digest);
        let Some(mut file) = self.files[want.file as usize].take() else {
            return;
        };
        let (inode, block) = (file.owner.inode, want.block);
        if self.volume.is_unreadable(block) {
            self.survey.findings.push(Finding::Unreadable {
                block,
                inode: Some(inode),
                table: None,
            });
        }
        if is_its_own && digest.seal != Seal::Intact {
            self.survey.findings.push(Finding::BlockChecksum {
                inode,
                block,
                is_one_bit: digest.seal == Seal::Corrected,
            });
        }
        self.accept_content(
            &mut file,
            want,
            if is_its_own {
                &digest.content
            } else {
                &Content::Nonsense
            },
        );
        file.pending -= 1;
        if file.pending == 0 {
            self.vacant.push(want.file);
            file.close(self.volume, &mut self.survey);
        } else {
            self.files[want.file as usize] = Some(file);
        }
    }

    fn accept_content(&mut self, file: &mut OpenFile, want: Want, content: &Content) {
        let (
            volume,
            Want {
                block, role, first, ..
            },
        ) = (self.volume, want);
        match content {
            Content::Nonsense if role == Role::Attribute => {
                return file.faults().attribute_block = Some(block);
            }
            Content::Nonsense => return file.faults().foreign.add(first, block),
            Content::Attributes(summary) => return self.accept_attributes(file, block, *summary),
            Content::Bytes(bytes) => return self.survey.journal.superblock.clone_from(bytes),
            _ => {}
        }

        self.claim(file, one(block), volume.is_rext3());
        if !volume.is_rext3() && !self.may_follow(block, role, file.file_type) {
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
                        want.file,
                        subtree,
                        run.start,
                        run.blocks().short_len(),
                    );
                }
            }
            (Content::Entries(summary), _) => self.accept_entries(file, want, summary),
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

    fn accept_attributes(
        &mut self,
        file: &mut OpenFile,
        block: BlockNr,
        summary: attributes::Summary,
    ) {
        file.overhead += 1;
        self.require_attributes_feature();
        if !summary.is_whole || (self.volume.is_rext3() && summary.references != 1) {
            file.faults().attribute_block = Some(block);
        }
        if self.volume.is_rext3() {
            self.claim(file, one(block), true);
            return;
        }
        let known = self
            .survey
            .attribute_blocks
            .entry(block)
            .or_insert(AttributeBlock { summary, users: 0 });
        known.users += 1;
        if known.users == 1 {
            Self::enter(&mut self.survey, one(block));
        }
    }

    fn accept_entries(&mut self, file: &mut OpenFile, want: Want, summary: &directory::Summary) {
        let (survey, inode) = (&mut self.survey, file.owner.inode);
        file.add_contents(want.first, 1);
        let Some(directory) = &mut file.directory else {
            return;
        };
        survey.directory_blocks.push(DirectoryBlock {
            address: want.block,
            directory: inode,
        });
        if let Some(offset) = summary.broken_at {
            survey.findings.push(Finding::BrokenEntries {
                inode,
                at: want.first,
                offset,
            });
        }
        if summary.has_odd_entries {
            survey.odd_directories.insert(inode);
        }
        directory.has_bad_dots |= summary.has_bad_dots;
        if want.first == FileBlock(0) {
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
            blocks.insert(want.first.0, summary.index.clone());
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

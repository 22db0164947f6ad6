//! Follows pointers, and takes in the blocks that they lead to.

use rext3_format::block_map::{DIRECT_POINTERS, ROOT_POINTERS, Subtree};
use rext3_format::ext4::extent::Node;
use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, InodeNr, to_u32};

use super::{BlockRef, CrossCheck};
use crate::bitset::{self, bits, one};
use crate::finding::{Finding, Holder};
use crate::rules::block::{CheckedBlock, Content, Place};
use crate::rules::file::OpenFile;
use crate::rules::survey::{DirectoryBlock, XattrBlock};
use crate::volume::csum::Csum;
use crate::volume::{Role, xattr};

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
        // Most files are small, so one bit for each pointer lets the loop end early.
        let used = (0..).zip(pointers).fold(0u32, |used, (slot, block)| {
            used | (u32::from(*block != BlockNr::NONE) << slot)
        });
        let mut slot = 0;
        while let Some(&start) = pointers.get(slot).filter(|_| used >> slot != 0) {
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
            file.add_contents(subtree.first, count.into());
            if file.owner.inode == InodeNr::BAD_BLOCKS {
                return self.claim_bad_blocks(file, blocks);
            }
            return self.claim_contents(file, subtree.first, blocks, false);
        };
        let step = volume.geometry.map_shape().span(subtree.level).get();
        for (block, index) in blocks.iter().zip(0..) {
            let first = subtree.first.plus(step * index);
            if !volume.may_hold_metadata(block) {
                file.faults().out_of_bounds.add(first, block);
            } else if self.matters(block, role) && self.is_worth_asking(file, block, role) {
                self.ask_for(file, place, role, first, block);
            }
        }
    }

    fn claim_bad_blocks(&mut self, file: &mut OpenFile, blocks: BlockRange) {
        let fixed = &self.volume.fixed;
        self.survey
            .listed_fixed
            .extend(fixed.runs(bits(blocks)).map(bitset::blocks));
        for run in fixed.gaps(bits(blocks)) {
            // Several bad blocks may lie in one cluster. Each stands for itself in the list.
            self.claim_contents(file, FileBlock(run.start), bitset::blocks(run), false);
        }
    }

    pub(super) fn follow_xattrs(&mut self, file: &mut OpenFile, place: u32, block: BlockNr) {
        if let Some(known) = self.survey.xattr_blocks.get(&block) {
            self.accept_xattrs(file, block, &known.summary.clone());
        } else if self.volume.may_hold_metadata(block) && !self.volume.fixed.contains(block.0) {
            self.ask_for(file, place, Role::Xattr, FileBlock(0), block);
        } else {
            file.faults().xattr_block = Some(block);
        }
    }

    /// A search for claimants has no use for a directory block that is not watched.
    #[inline]
    pub(super) fn matters(&self, block: BlockNr, role: Role) -> bool {
        role != Role::Directory || self.watch.is_none_or(|watch| watch.contains(block.0))
    }

    /// Whether `block` has not been followed twice already. If it has, it is only claimed.
    #[inline]
    pub(super) fn is_worth_asking(
        &mut self,
        file: &mut OpenFile,
        block: BlockNr,
        role: Role,
    ) -> bool {
        let is_spent = !self.followed_twice.is_empty()
            && self.followed_twice.contains(&(block, role, file.file_type));
        if is_spent {
            self.claim(file, one(block), false);
            file.faults();
        }
        !is_spent
    }

    pub(super) fn ask_for(
        &mut self,
        file: &mut OpenFile,
        place: u32,
        role: Role,
        first: FileBlock,
        block: BlockNr,
    ) -> &mut BlockRef {
        let has_children = match role {
            Role::Indirect(level) => Role::of(file.file_type, level - 1).is_some(),
            Role::ExtentNode(depth) => Role::of(file.file_type, depth).is_some(),
            Role::Directory | Role::Xattr | Role::Symlink | Role::JournalSuperblock => false,
        };
        let index = self.pending.len();
        file.pending += 1;
        self.pending.push(BlockRef {
            block,
            role,
            file: place,
            first,
            last: 0,
            has_children,
        });
        &mut self.pending[index]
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
            let Some(file) = &self.files[wanted.file as usize] else {
                return;
            };
            let place = Place {
                owner: file.owner,
                role: wanted.role,
                first: wanted.first,
                naming: file.naming,
            };
            CheckedBlock::of_untagged(self.volume, place, wanted.block, bytes)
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
        let content = if is_its_own {
            &checked.content
        } else {
            &Content::Nonsense
        };
        match (content, &mut file.directory) {
            _ if checked.csum == Csum::Valid => {}
            (Content::Nonsense, _) => {}
            // An index holds nothing that cannot be worked out again.
            (Content::Dirents(summary), Some(directory))
                if checked.tag.is_none() && summary.index.has_links() =>
            {
                directory.has_bad_index = true
            }
            _ => self.survey.findings.push(Finding::BlockChecksum {
                inode,
                block,
                role: wanted.role,
                is_one_bit: checked.csum == Csum::Corrected,
            }),
        }
        self.accept_content(&mut file, wanted, content, checked.is_proven);
        file.pending -= 1;
        if file.pending == 0 {
            self.vacant.push(wanted.file);
            file.close(self.volume, &mut self.survey);
        } else {
            self.files[wanted.file as usize] = Some(file);
        }
    }

    fn accept_content(
        &mut self,
        file: &mut OpenFile,
        wanted: BlockRef,
        content: &Content,
        is_proven: bool,
    ) {
        let (
            volume,
            BlockRef {
                block, role, first, ..
            },
        ) = (self.volume, wanted);
        match (content, role) {
            (Content::Nonsense, Role::Xattr) => return file.faults().xattr_block = Some(block),
            (Content::Nonsense, _) => return file.faults().foreign.add(first, block),
            (Content::Xattrs(summary), _) => return self.accept_xattrs(file, block, summary),
            (Content::Bytes(bytes), Role::JournalSuperblock) => {
                return self.survey.journal.superblock.clone_from(bytes);
            }
            (Content::Dirents(_) | Content::Text(_), _) => {
                self.claim_contents(file, first, one(block), is_proven)
            }
            (Content::Pointers(_) | Content::Bytes(_), _) => {
                self.claim(file, one(block), is_proven)
            }
        }
        if !volume.geometry.has_tags() && !self.may_follow(block, role, file.file_type) {
            file.faults();
            return;
        }
        match (content, role) {
            (Content::Pointers(runs), Role::Indirect(level)) => {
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
            (Content::Bytes(node), Role::ExtentNode(depth)) => self.follow_node(
                file,
                wanted.file,
                Node(node),
                Some(depth),
                first..FileBlock(u64::from(wanted.last) + 1),
            ),
            (Content::Dirents(summary), _) => {
                file.add_contents(first, 1);
                self.survey.directory_blocks.push(DirectoryBlock {
                    address: block,
                    directory: file.owner.inode,
                });
                self.accept_dirents(file, first, summary);
            }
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

    /// Charges `file` for the values of its xattrs that have inodes of their own.
    pub(super) fn charge_values(&self, file: &mut OpenFile, values: &[xattr::ValueInode]) {
        file.allocated += values
            .iter()
            .map(|value| value.blocks(&self.volume.geometry))
            .sum::<u64>();
        file.inodes += to_u32(values.len() as u64);
    }

    fn accept_xattrs(&mut self, file: &mut OpenFile, block: BlockNr, summary: &xattr::Summary) {
        let geometry = &self.volume.geometry;
        self.require_xattrs_feature();
        if !summary.is_whole || (geometry.has_tags() && summary.references != 1) {
            file.faults().xattr_block = Some(block);
        }
        if geometry.has_tags() {
            return self.claim(file, one(block), true);
        }
        file.allocated += 1 << geometry.cluster_shift();
        self.charge_values(file, &summary.value_inodes);
        // A shared block is claimed once, for the volume. But to move it, its users must be known.
        if self.volume.bad_blocks.contains(block.0) {
            self.note_claim(file, one(block), false);
        }
        let unseen = || XattrBlock {
            summary: summary.clone(),
            users: 0,
        };
        self.survey
            .xattr_blocks
            .entry(block)
            .or_insert_with(unseen)
            .users += 1;
    }
}

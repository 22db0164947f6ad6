//! Makes a symlink whole from whatever holds its target.

use std::collections::HashSet;

use rext3_format::{
    BlockNr, FileBlock, FileType, Incompat, Inode, InodeFlags, InodeNr, Mapping, to_index,
};

use super::{NoRoom, Repairer};
use crate::rules::inode::{inline_data, is_well_formed_symlink, longest_target, target_len};
use crate::volume::{FileMap, Naming, OwnedInode};

impl Repairer<'_, '_> {
    pub(super) fn fix_symlink(
        &mut self,
        number: InodeNr,
        mut inode: OwnedInode,
    ) -> Result<(), NoRoom> {
        let volume = &*self.volume;
        let len_of = |bytes: &[u8]| target_len(bytes, Naming::of(volume, &inode).is_encrypted);
        if let Mapping::Inline(start) = volume.mapping(&inode, FileType::Symlink) {
            let mut text = inline_data(&start, &inode);
            if is_well_formed_symlink(volume, &inode) && text.len() > start.len() {
                volume.set_i_blocks(&mut inode, 0);
                self.volume.write_inode(number, inode);
                return Ok(());
            }
            text.truncate(len_of(&text));
            return self.store_target(FileMap::empty(volume, number, &inode), inode, text);
        }
        let (has_blocks, short_len) = (volume.counts_contents(&inode), len_of(&inode.i_block()));
        let is_short = (1..=Inode::MAX_INLINE_TARGET).contains(&short_len)
            && (short_len as u64 == inode.i_size() || !has_blocks);
        let mut long = inode.clone();
        long.set_i_size(inode.i_size().max(Inode::MAX_INLINE_TARGET as u64 + 1));
        let map = self.best_map(number, &long);
        // The first bytes of a pointer can pass for a short target, so the block has the last word.
        let holds_target = map.contents().next().is_some_and(|(_, block)| {
            let len = len_of(volume.geometry.body(&volume.read_block(block)));
            let is_vouched_for = len as u64 == inode.i_size()
                || (has_blocks && self.case.survey.is_unaccounted(block));
            volume.geometry.has_tags() || (len > Inode::MAX_INLINE_TARGET && is_vouched_for)
        });
        if !is_short || holds_target || inode.flags().contains(InodeFlags::EXTENTS) {
            return self.store_symlink(map, inode);
        }
        let text = inode.i_block()[..short_len].to_vec();
        self.store_target(FileMap::empty(volume, number, &inode), inode, text)
    }

    /// e2fsck 1.47 does not count an inline symlink among the users of an xattr block, and would take
    /// a corrected count back. So if it uses one of these `blocks`, its target goes to a block.
    pub(super) fn move_inline_targets(&mut self, blocks: &HashSet<BlockNr>) {
        if blocks.is_empty() || !self.volume.geometry.has(Incompat::INLINE_DATA) {
            return;
        }
        let survey = &self.case.survey;
        let files = survey.inodes_in_use();
        for number in
            files.filter(|number| survey.inodes.get(*number).file_type() == Some(FileType::Symlink))
        {
            let inode = self.volume.inode(number);
            if let Mapping::Inline(start) = self.volume.mapping(&inode, FileType::Symlink)
                && blocks.contains(&self.volume.file_acl(&inode))
                && is_well_formed_symlink(self.volume, &inode)
            {
                let (map, mut text) = (
                    FileMap::empty(self.volume, number, &inode),
                    inline_data(&start, &inode),
                );
                text.truncate(to_index(inode.i_size()).min(target_len(
                    &text,
                    Naming::of(self.volume, &inode).is_encrypted,
                )));
                // Without room it stays where it is, which is no fault.
                let _ = self.attempt(|repairer| repairer.store_target(map, inode, text));
            }
        }
    }

    /// Makes a symlink of the text in the first blocks of `map`.
    pub(super) fn store_symlink(&mut self, map: FileMap, inode: OwnedInode) -> Result<(), NoRoom> {
        let volume = &*self.volume;
        let blocks = (0..2).map_while(|position| map.block_at(FileBlock(position)));
        let mut text: Vec<u8> = blocks
            .flat_map(|block| volume.geometry.body(&volume.read_block(block)).to_vec())
            .collect();
        text.truncate(target_len(&text, Naming::of(volume, &inode).is_encrypted));
        self.store_target(map, inode, text)
    }

    /// Gives the symlink this target, which its `map` already holds if that has blocks. With no
    /// target, it is deleted.
    fn store_target(
        &mut self,
        mut map: FileMap,
        mut inode: OwnedInode,
        text: Vec<u8>,
    ) -> Result<(), NoRoom> {
        let (volume, number) = (&mut *self.volume, map.owner.inode);
        inode.set_i_size(text.len() as u64);
        if text.is_empty() || text.len() > longest_target(volume, &inode) {
            volume.write_inode(number, inode);
            volume.delete(number);
            self.results.deleted.insert(number);
        } else if text.len() <= Inode::MAX_INLINE_TARGET {
            volume.drop_inline_data(&mut inode);
            inode.set_flags(inode.flags().without(InodeFlags::EXTENTS));
            inode.set_i_block(std::array::from_fn(|index| {
                text.get(index).copied().unwrap_or(0)
            }));
            volume.set_i_blocks(&mut inode, 0);
            volume.write_inode(number, inode);
        } else if map.extents.is_empty() {
            self.write_contents(&map, inode, &text)?;
        } else {
            let end = FileBlock(text.len().div_ceil(volume.geometry.body_len()) as u64);
            map.retain(|extent| [extent.within(FileBlock(0)..end)]);
            map.nodes.clear();
            volume.write_map(&map, inode);
        }
        Ok(())
    }
}

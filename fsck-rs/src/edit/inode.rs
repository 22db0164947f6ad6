//! Makes and deletes inodes.

use rext3_format::{
    BlockNr, Incompat, Inode, InodeFlags, InodeNr, InodeTime, Mode, Timestamp, to_u32,
};

use super::Editor;
use crate::clock;
use crate::volume::OwnedInode;

impl Editor<'_> {
    /// Leaves an inode as a driver leaves a deleted one.
    pub(crate) fn delete(&mut self, number: InodeNr) {
        let (geometry, inode_count) = (self.geometry, self.geometry.inode_count());
        self.edit_inode(number, |inode| {
            inode.set_links_count(0);
            inode.set_i_size(0);
            geometry.set_i_blocks(inode, 0);
            inode.set_flags(
                inode
                    .flags()
                    .without(InodeFlags::EXTENTS.with(InodeFlags::INLINE_DATA)),
            );
            inode.set_i_block([0; 60]);
            geometry.set_file_acl(inode, BlockNr::NONE);
            // A smaller number would read as a link of the orphan list.
            inode.set_dtime(to_u32(clock::now()).max(inode_count.saturating_add(1)));
        });
    }

    /// An empty file with one link, owned by root. Its map is yet to be written.
    pub(crate) fn new_inode(&self, mode: Mode, generation: u32) -> OwnedInode {
        let mut inode = self.blank_inode();
        inode.set_mode(mode);
        inode.set_links_count(1);
        // On rext3 the checker's own files have indirect blocks.
        if self.geometry.has(Incompat::EXTENTS) && !self.geometry.has_tags() {
            inode.set_flags(InodeFlags::EXTENTS);
        }
        inode.set_generation(generation);
        inode.set_extra_isize(Inode::EXTRA_ISIZE);
        let now = Timestamp {
            seconds: clock::now().cast_signed(),
            nanoseconds: 0,
        };
        for event in InodeTime::ALL {
            inode.set_time(event, now);
        }
        inode
    }

    /// Sets the `i_blocks` of an inode whose map takes this many `blocks`.
    pub(crate) fn set_i_blocks(&self, inode: &mut OwnedInode, blocks: u64) {
        let sectors = self.i_blocks_for(inode, blocks);
        self.geometry.set_i_blocks(inode, sectors);
    }
}

//! Makes and deletes inodes.

use rext3_format::{BlockNr, Inode, InodeNr, InodeTime, Mode, Timestamp, to_u32};

use super::Editor;
use crate::clock;
use crate::volume::OwnedInode;

impl Editor<'_> {
    /// Leaves an inode as a driver leaves a deleted one.
    pub(crate) fn delete(&mut self, number: InodeNr) {
        let (flavour, inode_count) = (self.geometry.flavour(), self.geometry.inode_count());
        self.edit_inode(number, |inode| {
            inode.set_links_count(0);
            inode.set_i_size(0);
            inode.set_i_blocks(flavour, 0);
            inode.set_i_block([0; 60]);
            inode.set_file_acl(BlockNr::NONE);
            // A smaller number would read as a link of the orphan list.
            inode.set_dtime(to_u32(clock::now()).max(inode_count.saturating_add(1)));
        });
    }

    /// An empty file with one link, owned by root.
    pub(crate) fn new_inode(&self, mode: Mode, generation: u32) -> OwnedInode {
        let mut inode = self.blank_inode();
        inode.set_mode(mode);
        inode.set_links_count(1);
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

    /// Sets the `i_blocks` of an inode whose map has this many `blocks`.
    pub(crate) fn set_i_blocks(&self, inode: &mut OwnedInode, blocks: u64) {
        inode.set_i_blocks(self.geometry.flavour(), self.i_blocks_for(inode, blocks));
    }
}

//! Single inodes, and what can be learnt from one without loading its whole map.

use rext3_format::ext4::extent::Node;
use rext3_format::{
    BlockNr, FileBlock, FileType, GroupNr, Incompat, Inode, InodeNr, Mapping, Superblock, dir,
    to_u32,
};

use super::csum::Csum;
use super::{OwnedInode, Volume, csum, inline_areas, starts_directory, xattr};

impl Volume<'_> {
    /// Where an inode lies in bytes, if its part of the table has been written.
    pub(crate) fn inode_offset(&self, number: InodeNr) -> Option<u64> {
        let place = self
            .geometry
            .inode_place(number)
            .filter(|place| place.index < self.high_water(place.group))?;
        let block = self
            .tables(place.group)
            .inode_table
            .plus(place.table_block.into());
        self.geometry
            .blocks()
            .contains(block)
            .then(|| self.geometry.byte_offset(block) + place.offset as u64)
    }

    /// The first inode in `block` of the inode table of `group`.
    pub(crate) fn first_inode_in(&self, group: GroupNr, block: BlockNr) -> InodeNr {
        self.geometry.inode_at(
            group,
            to_u32(block.since(self.tables(group).inode_table)) * self.geometry.inodes_per_block(),
        )
    }

    /// Says that these inodes will soon be read.
    pub(crate) fn prefetch_inodes(&self, numbers: impl Iterator<Item = InodeNr>) {
        self.disk
            .prefetch(&mut numbers.filter_map(|number| self.inode_offset(number)));
    }

    /// An inode's slot, with a single flipped bit put right. One that does not exist is blank.
    pub(crate) fn inode(&self, number: InodeNr) -> OwnedInode {
        self.checked_inode(number).0
    }

    pub(crate) fn inode_csum(&self, number: InodeNr) -> Csum {
        self.checked_inode(number).1
    }

    pub(crate) fn checked_inode(&self, number: InodeNr) -> (OwnedInode, Csum) {
        let mut inode = self.blank_inode();
        if let Some(offset) = self.inode_offset(number) {
            self.disk.read(offset, &mut inode.0);
        }
        let csum = if inode.is_blank() {
            Csum::Valid
        } else {
            csum::check_inode(self, number, &mut inode.0)
        };
        (inode, csum)
    }

    pub(crate) fn blank_inode(&self) -> OwnedInode {
        Inode(vec![0; self.geometry.inode_size() as usize])
    }

    #[inline]
    pub(crate) fn mapping(&self, inode: &Inode<impl AsRef<[u8]>>, file_type: FileType) -> Mapping {
        self.geometry.mapping(inode, file_type)
    }

    /// With `bigalloc`, only the volume's own files may have indirect blocks.
    #[inline]
    pub(crate) fn needs_extents(&self, number: InodeNr, file_type: FileType) -> bool {
        self.geometry.cluster_shift() > 0
            && self.geometry.is_nameable(number)
            && file_type != FileType::Symlink
    }

    /// Where the first block of `inode` lies if it is a `file_type`, unless that is a hole or out of
    /// range. Nothing is verified, so this can be asked of an inode that is in doubt.
    pub(crate) fn first_block(
        &self,
        inode: &Inode<impl AsRef<[u8]>>,
        file_type: FileType,
    ) -> Option<BlockNr> {
        let block = match self.mapping(inode, file_type) {
            Mapping::Indirect([first, ..]) => first,
            Mapping::Extents(root) => self.first_extent_block(&root)?,
            Mapping::Inline(_)
            | Mapping::FastSymlink(_)
            | Mapping::Device(_)
            | Mapping::Nothing => return None,
        };
        (block != BlockNr::NONE && self.geometry.blocks().contains(block)).then_some(block)
    }

    /// Whether `inode` leads to the first block of the directory `number`, whatever its mode says.
    pub(crate) fn leads_to_directory(
        &self,
        number: InodeNr,
        inode: &Inode<impl AsRef<[u8]>>,
    ) -> bool {
        if let Mapping::Inline(start) = self.mapping(inode, FileType::Directory) {
            let (parent, [dirents, _]) = inline_areas(&start, inode);
            return self.geometry.is_nameable(parent)
                && dir::dirents(dirents).all(|dirent| dirent.is_ok());
        }
        self.first_block(inode, FileType::Directory)
            .is_some_and(|block| starts_directory(&self.read_block(block), number))
    }

    pub(crate) fn has_root(&self) -> bool {
        self.leads_to_directory(InodeNr::ROOT, &self.inode(InodeNr::ROOT))
    }

    /// The block that holds the translator of a file of the Hurd's.
    #[inline]
    pub(crate) fn translator(&self, inode: &Inode<impl AsRef<[u8]>>) -> Option<BlockNr> {
        let is_hurd =
            self.superblock.creator_os() == Superblock::OS_HURD && self.geometry.has_ext2_history();
        let block = is_hurd.then(|| inode.hurd_translator())?;
        (block != BlockNr::NONE && self.geometry.blocks().contains(block)).then_some(block)
    }

    #[inline]
    pub(crate) fn file_acl(&self, inode: &Inode<impl AsRef<[u8]>>) -> BlockNr {
        self.geometry.file_acl(inode)
    }

    /// The `i_blocks` of an inode whose map takes this many `blocks`. A file is charged for its xattr
    /// block too, and for the values that have inodes of their own.
    pub(crate) fn i_blocks_for(&self, inode: &Inode<impl AsRef<[u8]>>, blocks: u64) -> u64 {
        let geometry = &self.geometry;
        let others = u64::from(self.file_acl(inode) != BlockNr::NONE)
            + u64::from(self.translator(inode).is_some());
        let values = geometry
            .has(Incompat::EA_INODE)
            .then(|| xattr::value_inodes(self, inode));
        let values: u64 = values
            .iter()
            .flatten()
            .map(|value| value.blocks(geometry))
            .sum();
        (blocks + (others << geometry.cluster_shift()) + values)
            * u64::from(geometry.sectors_per_block())
    }

    /// Whether `i_blocks` counts any block of contents.
    pub(crate) fn counts_contents(&self, inode: &Inode<impl AsRef<[u8]>>) -> bool {
        self.geometry.i_blocks(inode) > self.i_blocks_for(inode, 0)
    }

    /// Follows the first entries of an extent tree down from its `root`.
    fn first_extent_block(&self, root: &[u8]) -> Option<BlockNr> {
        let mut node = Node(root.to_vec());
        for _ in 0..node.depth().min(5) {
            let child = node.indexes().next()?.child;
            node = Node(
                self.geometry
                    .blocks()
                    .contains(child)
                    .then(|| self.read_block(child))?,
            );
        }
        let extent = node
            .extents()
            .next()
            .filter(|extent| extent.first == FileBlock(0));
        extent.map(|extent| extent.blocks.start)
    }
}

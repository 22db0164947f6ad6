//! What the volume's blocks are used for: by the bitmaps, and by every file's block map.
//!
//! An indirect block is entered at most once, so the work is bounded by the volume's size however
//! its pointers are damaged.

use std::collections::HashSet;

use rext3_format::block_map::{self, Subtree};
use rext3_format::{
    BlockNr, BlockRange, Descriptor, FileBlock, FileType, Flavour, GroupFlags, GroupNr, Inode,
    InodeNr, Owner, Tag, TagKind, bitmap,
};
use rext3_volume::{Corruption, Kind, Store, inodes, superblock};

use super::{Fault, Reader};

/// Blocks in a row that a file has for one purpose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) inode: InodeNr,
    /// `None` for data.
    pub(crate) kind: Option<TagKind>,
    /// The first block of the file that they are or cover.
    pub(crate) first: FileBlock,
    /// They lie in one group.
    pub(crate) blocks: BlockRange,
}

impl Reader<'_> {
    /// The inode of the journal, or none.
    pub(crate) fn journal(&self) -> InodeNr {
        let number = superblock::read(&self.store, |superblock| superblock.journal_inode());
        number.unwrap_or_default()
    }

    /// The descriptor of `group`, which the store checked when it opened the volume.
    fn descriptor(&self, group: GroupNr) -> Result<Descriptor<Vec<u8>>, Fault> {
        let (block, offset) = self.geometry().descriptor_place(group);
        let len = self.geometry().descriptor_size() as usize;
        Ok(self.store.read(block, Kind::Records, |bytes| {
            Descriptor(bytes[offset..][..len].to_vec())
        })?)
    }

    fn is_written(&self, descriptor: &Descriptor<Vec<u8>>, bitmap: GroupFlags) -> bool {
        self.geometry().flavour() == Flavour::Plain || descriptor.flags().contains(bitmap)
    }

    /// How many of the blocks that `group` has in `range` are marked in use.
    pub(crate) fn used_in(&self, group: GroupNr, range: BlockRange) -> Result<u32, Fault> {
        let blocks = self.geometry().group_blocks(group);
        let range = range.intersect(blocks);
        let descriptor = self.descriptor(group)?;
        if range.is_empty() || !self.is_written(&descriptor, GroupFlags::BLOCK_BITMAP_WRITTEN) {
            let fixed = self.geometry().fixed_blocks(group);
            return Ok(fixed.map(|fixed| fixed.intersect(range).short_len()).sum());
        }
        let bits = blocks.index_of(range.start)..blocks.index_of(range.end);
        let kind = Kind::BlockBitmap(descriptor.block_bitmap_checksum());
        let free = self.store.read(descriptor.block_bitmap(), kind, |bytes| {
            bitmap::count_free(bytes, bits)
        })?;
        Ok(range.short_len() - free)
    }

    /// The inodes of `group` that are marked in use, but for the reserved ones that are no file.
    pub(crate) fn files_in(&self, group: GroupNr) -> Result<Vec<InodeNr>, Fault> {
        let (geometry, descriptor) = (self.geometry(), self.descriptor(group)?);
        if !self.is_written(&descriptor, GroupFlags::INODE_BITMAP_WRITTEN) {
            return Ok(Vec::new());
        }
        let (kind, journal) = (
            Kind::InodeBitmap(descriptor.inode_bitmap_checksum()),
            self.journal(),
        );
        Ok(self.store.read(descriptor.inode_bitmap(), kind, |bytes| {
            (0..geometry.inodes_per_group())
                .filter(|index| bitmap::is_set(bytes, *index))
                .map(|index| geometry.inode_at(group, index))
                .filter(|number| geometry.is_nameable(*number) || *number == journal)
                .collect()
        })?)
    }

    pub(super) fn is_in_use(&self, inode: InodeNr) -> Result<bool, Fault> {
        match self.geometry().inode_place(inode) {
            Some(place) => Ok(self.files_in(place.group)?.contains(&inode)),
            None => Ok(false),
        }
    }

    /// As [`Self::claims`], with an attribute block that a plain volume's files share shown only once.
    pub(crate) fn distinct_claims(&self, visit: &mut dyn FnMut(Claim)) -> Option<Fault> {
        let mut seen = HashSet::new();
        self.claims(&mut |claim| {
            if claim.kind != Some(TagKind::Xattr) || seen.insert(claim.blocks.start) {
                visit(claim);
            }
        })
    }

    /// Shows `visit` every block of every file. It goes on past damage, and returns the first.
    pub(crate) fn claims(&self, visit: &mut dyn FnMut(Claim)) -> Option<Fault> {
        let mut census = Census {
            reader: self,
            visit,
            indirect: HashSet::new(),
            pending: None,
            fault: None,
        };
        for group in self.geometry().groups() {
            let files = self.files_in(group);
            for number in census.tolerate(files).unwrap_or_default() {
                let result = census.file(number);
                census.tolerate(result);
            }
        }
        census.pending.into_iter().for_each(census.visit);
        census.fault
    }
}

struct Census<'a> {
    reader: &'a Reader<'a>,
    visit: &'a mut dyn FnMut(Claim),
    /// Plain volumes only, where no tag ties a block to one place in one file.
    indirect: HashSet<BlockNr>,
    /// The claim that the next block may extend.
    pending: Option<Claim>,
    fault: Option<Fault>,
}

impl Census<'_> {
    fn tolerate<T>(&mut self, result: Result<T, Fault>) -> Option<T> {
        result.map_err(|fault| self.fault.get_or_insert(fault)).ok()
    }

    fn file(&mut self, number: InodeNr) -> Result<(), Fault> {
        let inode = inodes::read(&self.reader.store, number, |inode| Inode(inode.0.to_vec()))?;
        let contents = match inode.mode().file_type() {
            Some(FileType::Directory) => Some(TagKind::Directory),
            Some(FileType::Symlink) => Some(TagKind::Symlink),
            Some(_) => None,
            None => return Err(Corruption::InodeField(number, "mode").into()),
        };
        if inode.has_block_map() {
            let owner = Owner {
                inode: number,
                generation: inode.generation(),
            };
            let shape = self.reader.geometry().map_shape();
            for (slot, block) in inode.pointers().into_iter().enumerate() {
                let result = self.subtree(owner, contents, block, shape.root(slot));
                self.tolerate(result);
            }
        }
        match inode.file_acl() {
            BlockNr::NONE => Ok(()),
            block => self.claim(number, Some(TagKind::Xattr), FileBlock(0), block),
        }
    }

    /// Claims `block` and all under it. `contents` is what the file holds, or `None` for data.
    fn subtree(
        &mut self,
        owner: Owner,
        contents: Option<TagKind>,
        block: BlockNr,
        subtree: Subtree,
    ) -> Result<(), Fault> {
        if block == BlockNr::NONE {
            return Ok(());
        }
        if subtree.level == 0 {
            return self.claim(owner.inode, contents, subtree.first, block);
        }
        self.claim(owner.inode, Some(TagKind::Indirect), subtree.first, block)?;
        let geometry = self.reader.geometry();
        if geometry.flavour() == Flavour::Plain && !self.indirect.insert(block) {
            return Err(Fault::ClaimedTwice(owner.inode, block));
        }
        let bytes = self
            .reader
            .store
            .read(block, Kind::Tagged, <[u8]>::to_vec)?;
        let tag = Tag {
            owner,
            kind: TagKind::Indirect,
            level: subtree.level,
            first: subtree.first,
        };
        if geometry.flavour() == Flavour::Rext3 && Tag::read(&bytes) != Some(tag) {
            return Err(Corruption::Tag(owner.inode, block).into());
        }
        let shape = geometry.map_shape();
        let children = block_map::pointers(geometry.body(&bytes)).enumerate();
        for (slot, child) in children.filter(|(_, child)| *child != BlockNr::NONE) {
            let result = self.subtree(owner, contents, child, shape.child(subtree, slot));
            self.tolerate(result);
        }
        Ok(())
    }

    fn claim(
        &mut self,
        inode: InodeNr,
        kind: Option<TagKind>,
        first: FileBlock,
        block: BlockNr,
    ) -> Result<(), Fault> {
        let geometry = self.reader.geometry();
        if !geometry.blocks().contains(block) {
            return Err(Corruption::Pointer(inode, block).into());
        }
        match &mut self.pending {
            Some(last)
                if (last.inode, last.kind, last.blocks.end) == (inode, kind, block)
                    && last.first.plus(last.blocks.len()) == first
                    && geometry.group_of(block) == geometry.group_of(last.blocks.start) =>
            {
                last.blocks.end = block.plus(1)
            }
            pending => {
                let blocks = BlockRange::at(block, 1);
                let claim = Claim {
                    inode,
                    kind,
                    first,
                    blocks,
                };
                pending.replace(claim).into_iter().for_each(&mut self.visit);
            }
        }
        Ok(())
    }
}

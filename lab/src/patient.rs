//! A copy of a sound volume, and the instruments for damaging one field of it at a time.

use rext3_device::crc32c;
use rext3_format::dir::{self, RawDirent};
use rext3_format::{
    BlockNr, Checksums, Descriptor, Geometry, GroupNr, Inode, InodeNr, Superblock, Tag, bitmap,
};

use crate::disk::Disk;
use crate::reader::{Inventory, Reader};

#[derive(Clone)]
pub struct Patient {
    pub disk: Disk,
    /// Where things are is always looked up here, so that earlier damage cannot mislead.
    pub sound: Disk,
    pub geometry: Geometry,
    pub files: std::sync::Arc<Inventory>,
    /// Whether edits bring rext3's checksums up to date, as a bug in a driver would.
    pub reseals: bool,
    checksums: Checksums,
}

impl Patient {
    pub fn new(sound: Disk) -> Self {
        let reader = Reader::open(&sound).expect("the volume is sound");
        let superblock = Superblock(sound.peek(Superblock::OFFSET as u64, Superblock::SIZE));
        let (geometry, files) = (reader.geometry, reader.inventory().into());
        Self {
            disk: sound.clone(),
            sound,
            geometry,
            files,
            reseals: true,
            checksums: Checksums::of(&superblock, crc32c),
        }
    }

    /// A reader of the volume as it was.
    pub fn before(&self) -> Reader<'_> {
        Reader {
            disk: &self.sound,
            geometry: self.geometry,
        }
    }

    /// A reader of the volume as it is.
    pub fn now(&self) -> Reader<'_> {
        Reader {
            disk: &self.disk,
            geometry: self.geometry,
        }
    }

    pub fn number(&self, path: &str) -> InodeNr {
        self.files
            .get(path.as_bytes())
            .unwrap_or_else(|| panic!("the sample has no {path}"))
            .inode
    }

    pub fn inode(&self, path: &str) -> Inode<Vec<u8>> {
        self.before().inode(self.number(path)).unwrap()
    }

    /// The block that the pointer in `slot` of a file's inode leads to.
    pub fn pointer(&self, path: &str, slot: usize) -> BlockNr {
        self.inode(path).pointers()[slot]
    }

    pub fn set_pointer(&self, path: &str, slot: usize, target: BlockNr) {
        self.edit_inode(path, |inode| {
            let mut pointers = inode.pointers();
            pointers[slot] = target;
            inode.set_pointers(&pointers);
        });
    }

    pub fn edit_superblock(&self, edit: impl FnOnce(&mut Superblock<Vec<u8>>)) {
        let mut superblock =
            Superblock(self.disk.peek(Superblock::OFFSET as u64, Superblock::SIZE));
        edit(&mut superblock);
        if self.reseals {
            superblock.csum_set(crc32c);
        }
        self.disk.poke(Superblock::OFFSET as u64, &superblock.0);
    }

    pub fn edit_descriptor(&self, group: u32, edit: impl FnOnce(&mut Descriptor<Vec<u8>>)) {
        let mut descriptor = self.now().descriptor(GroupNr(group));
        edit(&mut descriptor);
        if self.reseals {
            self.checksums
                .descriptor_csum_set(GroupNr(group), &mut descriptor);
        }
        self.disk.poke(
            self.before().descriptor_offset(GroupNr(group)),
            &descriptor.0,
        );
    }

    pub fn edit_inode(&self, path: &str, edit: impl FnOnce(&mut Inode<Vec<u8>>)) {
        self.edit_slot(self.number(path), edit);
    }

    pub fn edit_slot(&self, number: InodeNr, edit: impl FnOnce(&mut Inode<Vec<u8>>)) {
        let (_, offset) = self.before().inode_place(number).unwrap();
        let mut inode = Inode(self.disk.peek(offset, self.geometry.inode_size() as usize));
        edit(&mut inode);
        if self.reseals && !inode.is_blank() {
            self.checksums.inode_csum_set(number, &mut inode);
        }
        self.disk.poke(offset, &inode.0);
    }

    pub fn edit_block(&self, block: BlockNr, edit: impl FnOnce(&mut [u8])) {
        let mut bytes = self.now().block(block).unwrap();
        edit(&mut bytes);
        if self.reseals && Tag::read(&bytes).is_some() {
            self.checksums.block_csum_set(block, &mut bytes);
        }
        self.disk.poke(self.geometry.byte_offset(block), &bytes);
    }

    pub fn wipe(&self, block: BlockNr) {
        self.edit_block(block, |bytes| bytes.fill(0));
    }

    /// Edits the entry for `path`, whose last name may be `.` or `..`.
    pub fn edit_entry(&self, path: &str, edit: impl FnOnce(&mut RawDirent<&mut [u8]>)) {
        let (directory, name) = path.rsplit_once('/').unwrap();
        let blocks = self
            .before()
            .blocks(&self.inode(if directory.is_empty() { "/" } else { directory }))
            .unwrap();
        let place = blocks
            .into_iter()
            .filter(|(subtree, _)| subtree.level == 0)
            .find_map(|(_, block)| {
                let bytes = self.before().block(block)?;
                let entry = dir::dirents(self.geometry.body(&bytes))
                    .flatten()
                    .find(|entry| entry.is_used() && entry.name == name.as_bytes())?;
                Some((block, entry.offset))
            });
        let (block, offset) = place.unwrap_or_else(|| panic!("the sample has no {path}"));
        self.edit_block(block, |bytes| edit(&mut dir::dirent_mut(bytes, offset)));
    }

    /// Edits a group's block bitmap, or else its inode bitmap.
    pub fn edit_bitmap(&self, group: u32, of_blocks: bool, edit: impl FnOnce(&mut [u8])) {
        let tables = self.before().descriptor(GroupNr(group)).tables();
        let block = if of_blocks {
            tables.block_bitmap
        } else {
            tables.inode_bitmap
        };
        self.edit_block(block, edit);
        let checksum = self
            .checksums
            .bitmap(block, &self.now().block(block).unwrap());
        match (self.reseals, of_blocks) {
            (true, true) => self.edit_descriptor(group, |descriptor| {
                descriptor.set_block_bitmap_checksum(checksum)
            }),
            (true, false) => self.edit_descriptor(group, |descriptor| {
                descriptor.set_inode_bitmap_checksum(checksum)
            }),
            (false, _) => {}
        }
    }

    pub fn mark(&self, block: BlockNr, in_use: bool) {
        let group = self.geometry.group_of(block);
        let bit = self.geometry.group_blocks(group).index_of(block);
        self.edit_bitmap(group.0, true, |bytes| {
            bitmap::fill(bytes, bit..bit + 1, in_use)
        });
    }
}

//! Counts the blocks in use by what they hold and where they lie, by walking every block map.
//!
//! An indirect block is entered at most once, so the work is bounded by the volume's size however
//! its pointers are damaged.

use std::collections::HashSet;

use rext3_device::BlockIo;
use rext3_format::block_map::{self, Subtree};
use rext3_format::{
    BlockNr, BlockRange, Descriptor, FileType, Flavour, GroupFlags, GroupNr, Inode, InodeNr, Owner,
    Tag, TagKind, Zone, bitmap,
};
use rext3_store::{CachedStore, OpenError};
use rext3_volume::{Corruption, Error, Kind, Store, inodes, superblock};
use serde::Serialize;

/// Why the census could not be finished.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Volume(#[from] Error),
    #[error("block {1} is claimed twice, the second time by inode {0}")]
    ClaimedTwice(InodeNr, BlockNr),
}

impl From<Corruption> for Fault {
    fn from(corruption: Corruption) -> Self {
        Self::Volume(corruption.into())
    }
}

/// A count of blocks, by whether they lie in an indirect region.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Split {
    pub(super) inside: u64,
    pub(super) outside: u64,
}

/// Where each kind of block lies.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Placement {
    pub(super) indirect: Split,
    pub(super) directory: Split,
    pub(super) attribute: Split,
    pub(super) symlink: Split,
    /// The four above together.
    pub(super) metadata: Split,
    /// The contents of regular files and of the journal.
    pub(super) data: Split,
}

/// How full the regions are, by the bitmaps.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Regions {
    pub(super) blocks: u64,
    pub(super) used: u64,
    /// How many regions have no free block.
    pub(super) full: u32,
}

/// What is free, by the descriptors. The superblock's totals lag while a volume is mounted.
#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Free {
    pub(super) blocks: u32,
    pub(super) inodes: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Census {
    pub(super) free: Free,
    pub(super) regions: Regions,
    pub(super) placement: Placement,
    pub(super) journal_blocks: u64,
}

pub(super) fn take(device: &dyn BlockIo) -> Result<Census, Fault> {
    let store = &CachedStore::open(device)?.with_capacity(256);
    let geometry = store.geometry();
    let journal = superblock::read(store, |superblock| superblock.journal_inode())?;
    let mut walk = Walk {
        store,
        zone: geometry.zone_of(GroupNr(0)),
        indirect: HashSet::new(),
        attributes: HashSet::new(),
        placement: Placement::default(),
    };
    let mut regions = Regions::default();
    for zone in geometry.zones() {
        let used = zone
            .groups()
            .map(|group| used_in(store, group, zone.region));
        let used = used.sum::<Result<u32, Fault>>()?;
        regions.blocks += u64::from(zone.region.len());
        regions.used += u64::from(used);
        regions.full += u32::from(used > 0 && used == zone.region.len());
        for group in zone.groups() {
            // The other reserved inodes are blank, or own blocks that are no file's.
            let in_use = inodes_in_use(store, group)?.into_iter();
            for number in
                in_use.filter(|number| geometry.is_nameable(*number) || *number == journal)
            {
                walk.file(number)?;
            }
        }
    }
    let journal_size = match journal {
        InodeNr::NONE => 0,
        _ => inodes::read(store, journal, |inode| inode.size())?,
    };
    Ok(Census {
        free: Free {
            blocks: store.volume().free_blocks(),
            inodes: store.volume().free_inodes(),
        },
        regions,
        placement: walk.placement,
        journal_blocks: journal_size >> geometry.block_shift(),
    })
}

/// The descriptor of `group`, which the store checked when it opened the volume.
fn descriptor(store: &CachedStore, group: GroupNr) -> Result<Descriptor<Vec<u8>>, Fault> {
    let (block, offset) = store.geometry().descriptor_place(group);
    let len = store.geometry().descriptor_size() as usize;
    Ok(store.read(block, Kind::Records, |bytes| {
        Descriptor(bytes[offset..][..len].to_vec())
    })?)
}

fn is_written(store: &CachedStore, descriptor: &Descriptor<Vec<u8>>, bitmap: GroupFlags) -> bool {
    store.geometry().flavour() == Flavour::Plain || descriptor.flags().contains(bitmap)
}

/// How many of the blocks that `group` has in `range` are in use.
fn used_in(store: &CachedStore, group: GroupNr, range: BlockRange) -> Result<u32, Fault> {
    let blocks = store.geometry().group_blocks(group);
    let range = range.intersect(blocks);
    let descriptor = descriptor(store, group)?;
    if range.is_empty() || !is_written(store, &descriptor, GroupFlags::BLOCK_BITMAP_WRITTEN) {
        let fixed = store.geometry().fixed_blocks(group);
        return Ok(fixed.map(|fixed| fixed.intersect(range).len()).sum());
    }
    let bits = range.start.since(blocks.start)..range.end.since(blocks.start);
    let kind = Kind::BlockBitmap(descriptor.block_bitmap_checksum());
    let free = store.read(descriptor.block_bitmap(), kind, |bytes| {
        bitmap::count_free(bytes, bits)
    })?;
    Ok(range.len() - free)
}

fn inodes_in_use(store: &CachedStore, group: GroupNr) -> Result<Vec<InodeNr>, Fault> {
    let geometry = store.geometry();
    let descriptor = descriptor(store, group)?;
    if !is_written(store, &descriptor, GroupFlags::INODE_BITMAP_WRITTEN) {
        return Ok(Vec::new());
    }
    let kind = Kind::InodeBitmap(descriptor.inode_bitmap_checksum());
    Ok(store.read(descriptor.inode_bitmap(), kind, |bytes| {
        let in_use = (0..geometry.inodes_per_group()).filter(|index| bitmap::is_set(bytes, *index));
        in_use
            .map(|index| geometry.inode_at(group, index))
            .collect()
    })?)
}

struct Walk<'a> {
    store: &'a CachedStore<'a>,
    /// The zone of the last block counted, which is most likely that of the next.
    zone: Zone,
    /// Plain volumes only, where no tag ties a block to one place in one file.
    indirect: HashSet<BlockNr>,
    /// On a plain volume, files share these.
    attributes: HashSet<BlockNr>,
    placement: Placement,
}

impl Walk<'_> {
    fn file(&mut self, number: InodeNr) -> Result<(), Fault> {
        let inode = inodes::read(self.store, number, |inode| Inode(inode.0.to_vec()))?;
        let contents = match inode.mode().file_type() {
            Some(FileType::Directory) => Some(TagKind::Directory),
            Some(FileType::Symlink) => Some(TagKind::Symlink),
            Some(_) => None,
            None => return Err(Corruption::InodeField(number, "mode").into()),
        };
        let attributes = inode.attribute_block();
        if attributes != BlockNr::NONE && self.attributes.insert(attributes) {
            self.count(number, attributes, Some(TagKind::Attribute))?;
        }
        if inode.has_block_map() {
            let owner = Owner {
                inode: number,
                generation: inode.generation(),
            };
            let shape = self.store.geometry().map_shape();
            for (slot, block) in inode.pointers().into_iter().enumerate() {
                self.subtree(owner, contents, block, shape.root(slot))?;
            }
        }
        Ok(())
    }

    /// Counts `block` and all under it. `contents` is what the file holds, or `None` for data.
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
            return self.count(owner.inode, block, contents);
        }
        self.count(owner.inode, block, Some(TagKind::Indirect))?;
        let geometry = self.store.geometry();
        let bytes = self.store.read(block, Kind::Tagged, <[u8]>::to_vec)?;
        let tag = Tag {
            owner,
            kind: TagKind::Indirect,
            level: subtree.level,
            first: subtree.first,
        };
        match geometry.flavour() {
            Flavour::Rext3 if Tag::read(&bytes) != Some(tag) => {
                return Err(Corruption::Tag(owner.inode, block).into());
            }
            Flavour::Plain if !self.indirect.insert(block) => {
                return Err(Fault::ClaimedTwice(owner.inode, block));
            }
            _ => {}
        }
        let shape = geometry.map_shape();
        let children = block_map::pointers(geometry.body(&bytes)).enumerate();
        for (slot, child) in children.filter(|(_, child)| *child != BlockNr::NONE) {
            self.subtree(owner, contents, child, shape.child(subtree, slot))?;
        }
        Ok(())
    }

    fn count(
        &mut self,
        inode: InodeNr,
        block: BlockNr,
        kind: Option<TagKind>,
    ) -> Result<(), Fault> {
        let geometry = self.store.geometry();
        if !geometry.blocks().contains(block) {
            return Err(Corruption::Pointer(inode, block).into());
        }
        if !self.zone.blocks.contains(block) {
            self.zone = geometry.zone_of(geometry.group_of(block));
        }
        let inside = self.zone.region.contains(block);
        let add = |split: &mut Split| {
            *if inside {
                &mut split.inside
            } else {
                &mut split.outside
            } += 1
        };
        let placement = &mut self.placement;
        add(match kind {
            Some(TagKind::Indirect) => &mut placement.indirect,
            Some(TagKind::Directory) => &mut placement.directory,
            Some(TagKind::Attribute) => &mut placement.attribute,
            Some(TagKind::Symlink) => &mut placement.symlink,
            None => &mut placement.data,
        });
        if kind.is_some() {
            add(&mut placement.metadata);
        }
        Ok(())
    }
}

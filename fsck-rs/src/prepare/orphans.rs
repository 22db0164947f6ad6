//! Finishes the deletions and truncations on the orphan list, as a driver would at mount.
//!
//! It keeps bitmaps and counts right as it goes, so that a volume that was only cut off has no
//! findings. On a damaged volume that could destroy data: an orphan may share a block with another
//! file, or not be an orphan at all. There the list is only undone, and the check decides.

use std::collections::HashSet;

use rext3_format::xattr::BlockHeader;
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, GroupNr, InodeNr, Tag, bitmap, to_index, to_u16,
};

use crate::bitset::{self, BitSet, EVERYWHERE, bits, one};
use crate::edit::Editor;
use crate::rules::xattr;
use crate::volume::{FileMap, OwnedInode, Table, Volume};

#[derive(Debug, Default)]
pub(crate) struct Released {
    pub(crate) count: u32,
    /// The blocks that came free. On the device they are in use until the commit.
    pub(crate) blocks: BitSet,
}

/// The inodes on the list, and the one at which it can be followed no further.
fn list(volume: &Volume) -> (Vec<InodeNr>, Option<InodeNr>) {
    let (mut orphans, mut seen, mut number) =
        (Vec::new(), HashSet::new(), volume.superblock.last_orphan());
    while number != InodeNr::NONE {
        let inode = volume.inode(number);
        let next = inode.next_orphan();
        let is_orphan = number != InodeNr::ROOT
            && volume.geometry.is_nameable(number)
            && seen.insert(number)
            && (next == InodeNr::NONE || volume.geometry.is_nameable(next))
            && inode.mode().file_type().is_some()
            && volume.checksums.inode_csum_verify(number, &inode);
        if !is_orphan {
            return (orphans, Some(number));
        }
        orphans.push(number);
        number = next;
    }
    (orphans, None)
}

/// Takes every inode off the list, and changes nothing else. Returns where the list is broken.
pub(crate) fn undo_list(volume: &mut Editor) -> Option<InodeNr> {
    let (orphans, broken_at) = list(volume);
    for number in orphans {
        volume.edit_inode(number, |inode| inode.set_next_orphan(InodeNr::NONE));
    }
    volume.edit_superblock(|superblock| superblock.set_last_orphan(InodeNr::NONE));
    broken_at
}

/// Returns `None` at the first sign of damage, and what it has changed must then be dropped.
pub(crate) fn release(volume: &mut Editor) -> Option<Released> {
    let (orphans, None) = list(volume) else {
        return None;
    };
    let mut released = Released::default();
    for number in orphans {
        let inode = volume.inode(number);
        let map = Some(FileMap::load(volume, number, &inode)).filter(|map| map.is_whole)?;
        if inode.links_count() == 0 {
            remove(volume, &map, &inode, &mut released)?;
        } else {
            truncate(volume, map, inode, &mut released.blocks);
        }
        released.count += 1;
    }
    volume.edit_superblock(|superblock| superblock.set_last_orphan(InodeNr::NONE));
    let mut next = 0;
    while let Some(first) = released.blocks.first_present(next..EVERYWHERE.end) {
        let group = volume.geometry.group_of(BlockNr(first));
        free_blocks(volume, group, &released.blocks).then_some(())?;
        next = volume.geometry.group_blocks(group).end.0;
    }
    Some(released)
}

fn remove(
    volume: &mut Editor,
    map: &FileMap,
    inode: &OwnedInode,
    released: &mut Released,
) -> Option<()> {
    map.blocks()
        .for_each(|blocks| released.blocks.insert(bits(blocks)));
    let block = inode.file_acl();
    if block != BlockNr::NONE {
        let mut bytes = volume.read_block(block);
        let is_own = volume.may_hold_metadata(block)
            && (!volume.geometry.has_tags()
                || Tag::read(&bytes).is_some_and(|tag| tag.owner == map.owner));
        match xattr::check_block(volume.geometry.body(&bytes)).filter(|_| is_own) {
            Some(summary) if summary.references > 1 && !volume.geometry.has_tags() => {
                BlockHeader(&mut bytes).set_references(summary.references - 1);
                volume.write_block(block, &bytes);
            }
            Some(_) => released.blocks.insert(bits(one(block))),
            None => return None,
        }
    }
    volume
        .translator(inode)
        .into_iter()
        .for_each(|block| released.blocks.insert(bits(one(block))));
    volume.delete(map.owner.inode);
    free_inode(volume, map.owner.inode, map.file_type).then_some(())
}

fn truncate(volume: &mut Editor, mut map: FileMap, mut inode: OwnedInode, freed: &mut BitSet) {
    inode.set_next_orphan(InodeNr::NONE);
    if map.file_type != FileType::Regular {
        return volume.write_inode(map.owner.inode, inode);
    }
    let block_size = u64::from(volume.geometry.block_size());
    let (end, tail) = (
        FileBlock(inode.i_size().div_ceil(block_size)),
        to_index(inode.i_size() % block_size),
    );
    let old_nodes = map.nodes.clone();
    map.retain(|extent| {
        freed.insert(bits(extent.within(end..FileBlock(u64::MAX)).blocks));
        [extent.within(FileBlock(0)..end)]
    });
    map.prune(volume.geometry.map_shape());
    for (_, block) in old_nodes
        .iter()
        .filter(|(subtree, _)| !map.nodes.contains_key(subtree))
    {
        freed.insert(bits(one(*block)));
    }
    // What was cut off the last block must not come back if the file grows again.
    let last = map
        .extents
        .last()
        .filter(|last| tail != 0 && last.end() == end)
        .map(|last| BlockNr(last.blocks.end.0 - 1));
    if let Some(last) = last.filter(|last| !volume.fixed.contains(last.0)) {
        let mut bytes = volume.read_block(last);
        bytes[tail..].fill(0);
        if !volume.is_unreadable(last) {
            volume.write_block(last, &bytes);
        }
    }
    volume.write_map(&map, inode);
}

/// A bitmap that has been written and passes its checksum.
fn sound_bitmap(volume: &Volume, group: GroupNr, table: Table) -> Option<Vec<u8>> {
    let place = volume.written(group, table);
    Some(volume.read(place)).filter(|bytes| {
        !place.is_empty()
            && volume.bitmap_csum_verify(group, table, bytes)
            && !volume.is_unreadable(place.start)
    })
}

/// Frees those of `blocks` that lie in `group`, if all are in use and are a file's to free.
fn free_blocks(volume: &mut Editor, group: GroupNr, blocks: &BitSet) -> bool {
    let Some(mut bytes) = sound_bitmap(volume, group, Table::BlockBitmap) else {
        return false;
    };
    let (own, region) = (
        volume.geometry.group_blocks(group),
        volume.geometry.zone_of(group).region,
    );
    let runs: Vec<BlockRange> = blocks.runs(bits(own)).map(bitset::blocks).collect();
    for run in &runs {
        let within = own.index_of(run.start)..own.index_of(run.end);
        if bitmap::first_free(&bytes, within.clone()).is_some()
            || volume.fixed.first_present(bits(*run)).is_some()
        {
            return false;
        }
        bitmap::fill(&mut bytes, within, false);
    }
    let count = |area: BlockRange| {
        runs.iter()
            .map(|run| to_u16(run.intersect(area).len()))
            .sum()
    };
    volume.write_bitmap(group, Table::BlockBitmap, &bytes);
    volume.edit_descriptor(group, |descriptor| {
        descriptor.set_free_blocks(descriptor.free_blocks().saturating_add(count(own)));
        descriptor.set_free_region_blocks(
            descriptor
                .free_region_blocks()
                .saturating_add(count(region)),
        );
    });
    true
}

fn free_inode(volume: &mut Editor, number: InodeNr, file_type: FileType) -> bool {
    let Some(place) = volume.geometry.inode_place(number) else {
        return false;
    };
    let Some(mut bytes) = sound_bitmap(volume, place.group, Table::InodeBitmap)
        .filter(|bytes| bitmap::is_set(bytes, place.index))
    else {
        return false;
    };
    bitmap::fill(&mut bytes, place.index..place.index + 1, false);
    volume.write_bitmap(place.group, Table::InodeBitmap, &bytes);
    volume.edit_descriptor(place.group, |descriptor| {
        descriptor.set_free_inodes(descriptor.free_inodes().saturating_add(1));
        descriptor.set_directories(
            descriptor
                .directories()
                .saturating_sub((file_type == FileType::Directory).into()),
        );
    });
    true
}

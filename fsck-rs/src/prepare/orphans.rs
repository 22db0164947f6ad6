//! Finishes the deletions and truncations on the orphan list, as a driver would at mount.
//!
//! It keeps bitmaps and counts right as it goes, so that a volume that was only cut off has no
//! findings. On a damaged volume that could destroy data: an orphan may share a block with another
//! file, or not be an orphan at all. There the list is only undone, and the check decides.

use std::collections::HashSet;

use rext3_format::ext4::quota::Kind;
use rext3_format::xattr::BlockHeader;
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, GroupNr, Inode, InodeFlags, InodeNr, RoCompat, Tag,
    bitmap, to_index, to_u16,
};

use crate::bitset::{self, BitSet, EVERYWHERE, bits, one};
use crate::diagnose::{orphan_file_map, orphans_in_file};
use crate::edit::Editor;
use crate::volume::csum::Csum;
use crate::volume::quota::{QuotaFile, charged_ids};
use crate::volume::{FileMap, OwnedInode, OwnedSuperblock, Role, Table, Volume, xattr};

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
            && volume.inode_csum(number) == Csum::Valid;
        if !is_orphan {
            return (orphans, Some(number));
        }
        orphans.push(number);
        number = next;
    }
    (orphans, None)
}

pub(crate) fn are_present(superblock: &OwnedSuperblock) -> bool {
    superblock.last_orphan() != InodeNr::NONE
        || superblock.ro_compat().contains(RoCompat::ORPHAN_PRESENT)
}

/// A damaged orphan file is left for the check to find.
fn forget_all(volume: &mut Editor) {
    let sound = volume
        .orphan_file()
        .filter(|number| orphans_in_file(volume, *number).is_some());
    if let Some(map) = sound.and_then(|number| orphan_file_map(volume, number)) {
        volume.empty_orphan_file(&map);
    }
    volume.edit_superblock(|superblock| {
        superblock.set_last_orphan(InodeNr::NONE);
        superblock.set_ro_compat(superblock.ro_compat().without(RoCompat::ORPHAN_PRESENT));
    });
}

/// Takes every inode off the list and out of the orphan file, and changes nothing else. Returns where the list is broken.
pub(crate) fn undo_list(volume: &mut Editor) -> Option<InodeNr> {
    let (orphans, broken_at) = list(volume);
    for number in orphans {
        volume.edit_inode(number, |inode| inode.set_next_orphan(InodeNr::NONE));
    }
    forget_all(volume);
    broken_at
}

/// The inodes on the list and in the orphan file, if both are sound.
pub(crate) fn all(volume: &Volume) -> Option<Vec<InodeNr>> {
    let (mut orphans, None) = list(volume) else {
        return None;
    };
    if volume
        .superblock
        .ro_compat()
        .contains(RoCompat::ORPHAN_PRESENT)
    {
        orphans.extend(orphans_in_file(volume, volume.orphan_file()?)?);
    }
    Some(orphans)
}

/// Cuts a file that still has links to its size, and leaves the counts to the check.
pub(crate) fn finish_truncation(volume: &mut Editor, number: InodeNr) {
    let (inode, csum) = volume.checked_inode(number);
    let map = FileMap::load(volume, number, &inode);
    if inode.links_count() > 0 && csum == Csum::Valid && map.is_whole && map.has_valid_csums {
        truncate(volume, map, inode, &mut BitSet::default());
    }
}

/// Returns `None` at the first sign of damage, and what it has changed must then be dropped.
pub(crate) fn release(volume: &mut Editor) -> Option<Released> {
    let (mut released, mut seen) = (Released::default(), HashSet::new());
    for number in all(volume)? {
        let (inode, csum) = volume.checked_inode(number);
        let is_file = number != InodeNr::ROOT
            && volume.geometry.is_nameable(number)
            && inode.mode().file_type().is_some();
        let map = (is_file && csum == Csum::Valid && seen.insert(number))
            .then(|| FileMap::load(volume, number, &inode))?;
        (map.is_whole && map.has_valid_csums).then_some(())?;
        let (before, values) = (
            inode.clone(),
            xattr::value_inodes(volume, &inode).len() as u64,
        );
        if inode.links_count() == 0 {
            remove(volume, &map, &inode, &mut released)?;
        } else {
            truncate(volume, map, inode, &mut released.blocks);
        }
        refund_quota(volume, number, &before, values)?;
        released.count += 1;
    }
    forget_all(volume);
    let mut next = 0;
    while let Some(first) = released.blocks.first_present(next..EVERYWHERE.end) {
        let group = volume.geometry.group_of(BlockNr(first));
        free_blocks(volume, group, &released.blocks).then_some(())?;
        next = volume.geometry.group_blocks(group).end.0;
    }
    Some(released)
}

/// Takes what the file `number` has given up since it was `before` out of the quota files. It was
/// also charged an inode for each of its `values`.
fn refund_quota(volume: &Editor, number: InodeNr, before: &OwnedInode, values: u64) -> Option<()> {
    let (geometry, after) = (&volume.geometry, volume.inode(number));
    let bytes = geometry
        .i_blocks(before)
        .checked_sub(geometry.i_blocks(&after))?
        .checked_mul(Inode::SECTOR_SIZE.into())?;
    for (kind, id) in Kind::ALL
        .into_iter()
        .zip(charged_ids(volume, number, before).into_iter().flatten())
    {
        let Some(file) = volume.quota_inode(kind) else {
            continue;
        };
        let (mut entry, place) = *QuotaFile::load(volume, kind, file)?.entries.get(&id)?;
        entry.set_space(entry.space().checked_sub(bytes)?);
        entry.set_inodes(entry.inodes().checked_sub(if after.links_count() == 0 {
            1 + values
        } else {
            0
        })?);
        if entry.0.iter().all(|byte| *byte == 0) {
            entry.set_inode_deadline(1);
        }
        volume.overlay.write(place, &entry.0);
    }
    Some(())
}

fn remove(
    volume: &mut Editor,
    map: &FileMap,
    inode: &OwnedInode,
    released: &mut Released,
) -> Option<()> {
    let geometry = volume.geometry;
    let mut values = xattr::value_inodes_within(volume, inode);
    released.blocks.insert_all(&map.clusters(&geometry));
    let block = volume.file_acl(inode);
    if block != BlockNr::NONE {
        let mut bytes = volume
            .may_hold_metadata(block)
            .then(|| volume.read_block(block))?;
        let is_own =
            !geometry.has_tags() || Tag::read(&bytes).is_some_and(|tag| tag.owner == map.owner);
        let summary = xattr::check_block(volume, geometry.body(&bytes)).filter(|_| is_own)?;
        if summary.references > 1 && !geometry.has_tags() {
            BlockHeader(&mut bytes).set_references(summary.references - 1);
            volume.write_metadata(block, map.owner, Role::Xattr, &mut bytes);
        } else {
            released
                .blocks
                .insert(bits(geometry.clusters_of(one(block))));
            values.extend(summary.value_inodes);
        }
    }
    values
        .into_iter()
        .try_for_each(|value| drop_value(volume, value.inode, released))?;
    volume
        .translator(inode)
        .into_iter()
        .for_each(|block| released.blocks.insert(bits(one(block))));
    volume.delete(map.owner.inode);
    free_inode(volume, map.owner.inode, map.file_type).then_some(())
}

/// Takes one user from the inode that holds an xattr's value, and frees it after the last.
fn drop_value(volume: &mut Editor, number: InodeNr, released: &mut Released) -> Option<()> {
    let (inode, csum) = volume.checked_inode(number);
    let left = inode
        .value_references()
        .checked_sub(1)
        .filter(|_| csum == Csum::Valid && inode.flags().contains(InodeFlags::EA_INODE))?;
    volume.edit_inode(number, |inode| inode.set_value_references(left));
    if left > 0 {
        return Some(());
    }
    let map = Some(FileMap::load(volume, number, &inode))
        .filter(|map| map.is_whole && map.has_valid_csums)?;
    released.blocks.insert_all(&map.clusters(&volume.geometry));
    volume.delete(number);
    free_inode(volume, number, map.file_type).then_some(())
}

fn truncate(volume: &mut Editor, mut map: FileMap, mut inode: OwnedInode, freed: &mut BitSet) {
    let geometry = volume.geometry;
    inode.set_next_orphan(InodeNr::NONE);
    let has_blocks =
        map.file_type == FileType::Regular && volume.mapping(&inode, map.file_type).is_in_blocks();
    if !has_blocks || inode.flags().contains(InodeFlags::VERITY) {
        return volume.write_inode(map.owner.inode, inode);
    }
    let block_size = u64::from(geometry.block_size());
    let (end, tail) = (
        FileBlock(inode.i_size().div_ceil(block_size)),
        to_index(inode.i_size() % block_size),
    );
    let before = map.clusters(&geometry);
    map.retain(|extent| [extent.within(FileBlock(0)..end)]);
    map.prune(&geometry);
    before
        .runs_without(&map.clusters(&geometry), EVERYWHERE)
        .for_each(|run| freed.insert(run));
    // What was cut off the last block must not come back if the file grows again. But zeros in an
    // encrypted block would garble what stays.
    let has_tail = tail != 0 && !inode.flags().contains(InodeFlags::ENCRYPT);
    let last = map
        .extents
        .last()
        .filter(|last| has_tail && last.end() == end && !last.is_unwritten)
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
    let (shift, has_regions) = (
        volume.geometry.cluster_shift(),
        volume.geometry.has_regions(),
    );
    let runs: Vec<BlockRange> = blocks.runs(bits(own)).map(bitset::blocks).collect();
    for run in &runs {
        let within = own.index_of(run.start) >> shift..own.index_of(run.end).div_ceil(1 << shift);
        if bitmap::first_free(&bytes, within.clone()).is_some()
            || volume.fixed.first_present(bits(*run)).is_some()
        {
            return false;
        }
        bitmap::fill(&mut bytes, within, false);
    }
    let count = |area: BlockRange| {
        runs.iter()
            .map(|run| to_u16(run.intersect(area).len().div_ceil(1 << shift)))
            .sum()
    };
    volume.write_bitmap(group, Table::BlockBitmap, &bytes);
    volume.edit_descriptor(group, |descriptor| {
        descriptor.set_free_blocks(descriptor.free_blocks().saturating_add(count(own)));
        if has_regions {
            descriptor.set_free_region_blocks(
                descriptor
                    .free_region_blocks()
                    .saturating_add(count(region)),
            );
        }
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

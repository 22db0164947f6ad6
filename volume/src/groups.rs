//! Group descriptors, and the summary of each that lets the allocator skip a group without a lock.

use core::sync::atomic::{AtomicU16, AtomicU32, Ordering::Relaxed};

use rext3_format::{
    to_u32, to_usize, BlockNr, BlockRange, Descriptor, Flavour, Geometry, GroupFlags, GroupNr,
    GroupTables,
};

use crate::{Corruption, Kind, Result, Store, Transaction};

/// A descriptor out of its block. A plain one fills only the first half; the rest is zeros.
pub(crate) type OwnedDescriptor = Descriptor<[u8; Descriptor::REXT3_SIZE as usize]>;

/// What is kept in memory about a group. The counts only steer searches: the bitmaps decide.
#[derive(Debug, Default)]
pub struct GroupState {
    block_bitmap: AtomicU32,
    inode_bitmap: AtomicU32,
    inode_table: AtomicU32,
    free_blocks: AtomicU16,
    free_region_blocks: AtomicU16,
    free_inodes: AtomicU16,
    high_water: AtomicU16,
    /// The ends of [`Self::open_blocks`].
    open: [AtomicU32; 2],
}

impl GroupState {
    /// Where the group's bitmaps and inode table are.
    pub fn tables(&self) -> GroupTables {
        GroupTables {
            block_bitmap: BlockNr(u64::from(self.block_bitmap.load(Relaxed))),
            inode_bitmap: BlockNr(u64::from(self.inode_bitmap.load(Relaxed))),
            inode_table: BlockNr(u64::from(self.inode_table.load(Relaxed))),
        }
    }

    /// Most of the group's blocks that a file may have: those that follow its tables.
    pub(crate) fn open_blocks(&self) -> BlockRange {
        let [start, end] = self
            .open
            .each_ref()
            .map(|end| BlockNr(u64::from(end.load(Relaxed))));
        BlockRange { start, end }
    }

    /// The blocks of the inode table that have ever been written.
    pub(crate) fn written_table(&self) -> BlockRange {
        BlockRange::at(
            self.tables().inode_table,
            self.high_water.load(Relaxed).into(),
        )
    }

    pub(crate) fn free_blocks(&self) -> u16 {
        self.free_blocks.load(Relaxed)
    }

    pub(crate) fn free_region_blocks(&self) -> u16 {
        self.free_region_blocks.load(Relaxed)
    }

    pub(crate) fn free_inodes(&self) -> u16 {
        self.free_inodes.load(Relaxed)
    }
}

pub(crate) fn state(store: &impl Store, group: GroupNr) -> Result<&GroupState> {
    Ok(store
        .groups()
        .get(to_usize(group.0))
        .ok_or(Corruption::Descriptor(group))?)
}

/// Checks every descriptor, and fills in the [`GroupState`]s and the volume's totals.
pub fn load(store: &impl Store) -> Result {
    store
        .geometry()
        .groups()
        .try_for_each(|group| load_one(store, group))
}

/// Does the work of [`load`] for one group. It may be done again, as after a journal's replay.
pub fn load_one(store: &impl Store, group: GroupNr) -> Result {
    let descriptor = read(store, group)?;
    let known = state(store, group)?.free_blocks();
    let more = i64::from(descriptor.free_blocks()).saturating_sub(known.into());
    store.volume().unpromised.fetch_add(more, Relaxed);
    publish(store, group, &descriptor)
}

/// Writes the descriptors of a new rext3 volume, in which only the fixed blocks are in use.
pub fn format(txn: &impl Transaction) -> Result {
    let geometry = txn.geometry();
    for block in geometry.descriptor_blocks().iter() {
        txn.create(block, Kind::Records, |_| ())?;
    }
    geometry.groups().try_for_each(|group| {
        let mut descriptor = unused(geometry, group);
        txn.volume().end_promise(descriptor.free_blocks().into());
        write(txn, group, &mut descriptor)
    })
}

/// The descriptor, with no checksum yet, of a rext3 group in which only the fixed blocks are in
/// use.
pub fn unused(
    geometry: &Geometry,
    group: GroupNr,
) -> Descriptor<[u8; Descriptor::REXT3_SIZE as usize]> {
    let free_in = |range: BlockRange| {
        let fixed = geometry
            .fixed_blocks(group)
            .map(|fixed| fixed.intersect(range).len());
        narrow(to_u32(range.len().saturating_sub(fixed.sum())))
    };
    let blocks = geometry.group_blocks(group);
    let mut descriptor = Descriptor([0; Descriptor::REXT3_SIZE as usize]);
    descriptor.set_tables(geometry.standard_tables(group));
    descriptor.set_free_blocks(free_in(blocks));
    descriptor.set_free_region_blocks(free_in(geometry.zone_of(group).region.intersect(blocks)));
    descriptor.set_free_inodes(narrow(geometry.inodes_per_group()));
    descriptor
}

/// A count within one group, which the geometry keeps to 16 bits.
pub(crate) fn narrow(count: u32) -> u16 {
    u16::try_from(count).unwrap_or(u16::MAX)
}

/// The blocks of a group's two bitmaps and its inode table.
pub(crate) fn table_ranges(geometry: &Geometry, tables: GroupTables) -> [BlockRange; 3] {
    [
        BlockRange::at(tables.block_bitmap, 1),
        BlockRange::at(tables.inode_bitmap, 1),
        BlockRange::at(tables.inode_table, u64::from(geometry.inode_table_blocks())),
    ]
}

/// Reads and checks a descriptor. A plain one is given the marks of a group written in full.
pub(crate) fn read(store: &impl Store, group: GroupNr) -> Result<OwnedDescriptor> {
    let geometry = store.geometry();
    let (block, offset) = geometry.descriptor_place(group);
    let len = to_usize(geometry.descriptor_size());
    let mut descriptor = Descriptor([0; Descriptor::REXT3_SIZE as usize]);
    store.read(block, Kind::Records, |bytes| {
        copy(
            &mut descriptor.0,
            bytes.get(offset..).unwrap_or_default(),
            len,
        );
    })?;
    let has_checksum = store
        .volume()
        .checksums()
        .descriptor_csum_verify(group, &descriptor);
    // Tables that have been published were found to be in place then.
    let tables = descriptor.tables();
    let is_known = tables.inode_table != BlockNr::NONE && tables == state(store, group)?.tables();
    let is_placed = is_known || are_in_place(geometry, group, tables);
    if !has_checksum || !is_placed || !has_possible_counts(geometry, group, &descriptor) {
        return Err(Corruption::Descriptor(group).into());
    }
    if geometry.flavour() == Flavour::Plain {
        descriptor
            .set_flags(GroupFlags::BLOCK_BITMAP_WRITTEN.with(GroupFlags::INODE_BITMAP_WRITTEN));
        descriptor.set_high_water(narrow(geometry.inode_table_blocks()));
    }
    Ok(descriptor)
}

/// Writes a descriptor, with a new checksum. The group must be locked.
pub(crate) fn write(
    txn: &impl Transaction,
    group: GroupNr,
    descriptor: &mut OwnedDescriptor,
) -> Result {
    let (block, offset) = txn.geometry().descriptor_place(group);
    let len = to_usize(txn.geometry().descriptor_size());
    txn.volume()
        .checksums()
        .descriptor_csum_set(group, descriptor);
    txn.modify(block, Kind::Records, |bytes| {
        copy(
            bytes.get_mut(offset..).unwrap_or_default(),
            &descriptor.0,
            len,
        );
    })?;
    publish(txn, group, descriptor)
}

fn copy(to: &mut [u8], from: &[u8], len: usize) {
    if let (Some(to), Some(from)) = (to.get_mut(..len), from.get(..len)) {
        to.copy_from_slice(from);
    }
}

fn are_in_place(geometry: &Geometry, group: GroupNr, tables: GroupTables) -> bool {
    let blocks = geometry.group_blocks(group);
    match geometry.flavour() {
        Flavour::Rext3 => tables == geometry.standard_tables(group),
        Flavour::Plain => {
            let ranges = table_ranges(geometry, tables);
            let [first, second, third] = ranges;
            let has_room = |range: BlockRange| {
                !range.is_empty()
                    && range.intersect(blocks) == range
                    && !geometry
                        .fixed_blocks(group)
                        .any(|fixed| fixed.overlaps(range))
            };
            ranges.into_iter().all(has_room)
                && !(first.overlaps(second) || first.overlaps(third) || second.overlaps(third))
        }
    }
}

fn has_possible_counts(geometry: &Geometry, group: GroupNr, descriptor: &OwnedDescriptor) -> bool {
    u32::from(descriptor.free_blocks()) <= geometry.group_blocks(group).short_len()
        && descriptor.free_region_blocks() <= descriptor.free_blocks()
        && u32::from(descriptor.free_inodes()) <= geometry.inodes_per_group()
        && u32::from(descriptor.high_water()) <= geometry.inode_table_blocks()
}

/// Copies a descriptor into the group's state, and moves the volume's totals by the difference.
fn publish(store: &impl Store, group: GroupNr, descriptor: &OwnedDescriptor) -> Result {
    let (state, volume) = (state(store, group)?, store.volume());
    let set = |count: &AtomicU16, total: &AtomicU32, new: u16| {
        let old = count.swap(new, Relaxed);
        total.fetch_add(u32::from(new).wrapping_sub(old.into()), Relaxed);
    };
    set(
        &state.free_blocks,
        &volume.free_blocks,
        descriptor.free_blocks(),
    );
    set(
        &state.free_inodes,
        &volume.free_inodes,
        descriptor.free_inodes(),
    );
    state
        .free_region_blocks
        .store(descriptor.free_region_blocks(), Relaxed);
    state.high_water.store(descriptor.high_water(), Relaxed);

    let tables = descriptor.tables();
    if tables != state.tables() {
        let open = open_blocks(store.geometry(), group, tables);
        let [start, end] = &state.open;
        start.store(to_u32(open.start.0), Relaxed);
        end.store(to_u32(open.end.0), Relaxed);
        state
            .block_bitmap
            .store(to_u32(tables.block_bitmap.0), Relaxed);
        state
            .inode_bitmap
            .store(to_u32(tables.inode_bitmap.0), Relaxed);
        state
            .inode_table
            .store(to_u32(tables.inode_table.0), Relaxed);
    }
    Ok(())
}

/// A range of the blocks of `group` that holds none of its fixed blocks or `tables`.
fn open_blocks(geometry: &Geometry, group: GroupNr, tables: GroupTables) -> BlockRange {
    let taken = geometry
        .fixed_blocks(group)
        .chain(table_ranges(geometry, tables));
    taken.fold(geometry.group_blocks(group), |open, taken| match taken {
        _ if !taken.overlaps(open) => open,
        _ if taken.end >= open.end => BlockRange {
            end: taken.start.max(open.start),
            ..open
        },
        _ => BlockRange {
            start: taken.end,
            ..open
        },
    })
}

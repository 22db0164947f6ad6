//! Inode slots: reading and changing them, and taking them from the inode bitmaps.

use core::ops::Range;

use rext3_format::{
    bitmap, to_usize, BlockNr, FileType, GroupFlags, GroupNr, Inode, InodeNr, InodePlace,
};

use crate::groups::{self, narrow, OwnedDescriptor};
use crate::{policy, Corruption, Error, Kind, Result, Store, Transaction};

/// Shows an inode to `look`, once it has passed its checksum.
pub fn read<R>(
    store: &impl Store,
    number: InodeNr,
    look: impl FnOnce(&Inode<&[u8]>) -> R,
) -> Result<R> {
    let (block, slot) = locate(store, number)?;
    store.read(block, Kind::Records, |bytes| {
        let inode = Inode(bytes.get(slot).unwrap_or_default());
        if !store.volume().checksums().inode_csum_verify(number, &inode) {
            return Err(Corruption::InodeChecksum(number).into());
        }
        Ok(look(&inode))
    })?
}

/// Lets `change` alter an inode, and sets its checksum. Other fields keep what others wrote to
/// them.
pub fn update<R>(
    txn: &impl Transaction,
    number: InodeNr,
    change: impl FnOnce(&mut Inode<&mut [u8]>) -> R,
) -> Result<R> {
    overwrite(txn, number, |inode| {
        if !txn.volume().checksums().inode_csum_verify(number, inode) {
            return Err(Corruption::InodeChecksum(number).into());
        }
        Ok(change(inode))
    })
}

/// Marks the reserved inodes of a new volume as in use. The root counts as a directory.
pub fn take_reserved(txn: &impl Transaction) -> Result {
    (1..txn.geometry().first_inode().0)
        .map(InodeNr)
        .try_for_each(|number| take_exactly(txn, number, number == InodeNr::ROOT))
}

/// Marks the free inode `number` as in use, for [`crate::File::create_at`]. It must not lie past
/// the block at its table's high-water mark.
pub fn take_exactly(txn: &impl Transaction, number: InodeNr, is_directory: bool) -> Result {
    let group = place(txn, number)?.group;
    txn.with_group_locked(group, || {
        let mut descriptor = with_bitmap_written(txn, group)?;
        mark(txn, &mut descriptor, number, is_directory, true)
    })
}

/// Lets `change` alter a slot whatever it holds, and sets its checksum unless `change` fails.
pub(crate) fn overwrite<R>(
    txn: &impl Transaction,
    number: InodeNr,
    change: impl FnOnce(&mut Inode<&mut [u8]>) -> Result<R>,
) -> Result<R> {
    let (block, slot) = locate(txn, number)?;
    txn.modify(block, Kind::Records, |bytes| {
        let mut inode = Inode(bytes.get_mut(slot).unwrap_or_default());
        let result = change(&mut inode)?;
        txn.volume().checksums().inode_csum_set(number, &mut inode);
        Ok(result)
    })?
}

/// Takes an inode for a new file in the directory `parent`.
pub(crate) fn allocate(
    txn: &impl Transaction,
    parent: InodeNr,
    file_type: FileType,
) -> Result<InodeNr> {
    for group in policy::inode_groups(txn, place(txn, parent)?.group) {
        if groups::state(txn, group)?.free_inodes() > 0 {
            if let Some(number) = txn.with_group_locked(group, || take(txn, group, file_type))? {
                return Ok(number);
            }
        }
    }
    Err(Error::NoSpace)
}

/// Gives back an inode.
pub(crate) fn free(txn: &impl Transaction, number: InodeNr, file_type: FileType) -> Result {
    if number < txn.geometry().first_inode() {
        return Err(Corruption::InodeAllocation(number).into());
    }
    let group = place(txn, number)?.group;
    txn.with_group_locked(group, || {
        let mut descriptor = with_bitmap_written(txn, group)?;
        mark(
            txn,
            &mut descriptor,
            number,
            file_type == FileType::Directory,
            false,
        )
    })
}

pub(crate) fn place(store: &impl Store, number: InodeNr) -> Result<InodePlace> {
    Ok(store
        .geometry()
        .inode_place(number)
        .ok_or(Corruption::InodeNumber(number))?)
}

/// The block that holds an inode, and its bytes there.
pub(crate) fn locate(store: &impl Store, number: InodeNr) -> Result<(BlockNr, Range<usize>)> {
    let place = place(store, number)?;
    let table = groups::state(store, place.group)?.tables().inode_table;
    let end = place
        .offset
        .saturating_add(to_usize(store.geometry().inode_size()));
    Ok((table.plus(u64::from(place.table_block)), place.offset..end))
}

fn take(txn: &impl Transaction, group: GroupNr, file_type: FileType) -> Result<Option<InodeNr>> {
    let geometry = txn.geometry();
    let mut descriptor = with_bitmap_written(txn, group)?;
    let ordinary =
        geometry.first_inode().since(geometry.inode_at(group, 0))..geometry.inodes_per_group();
    let kind = Kind::InodeBitmap(descriptor.inode_bitmap_checksum());
    let index = txn.read(descriptor.inode_bitmap(), kind, |bytes| {
        bitmap::first_free(bytes, ordinary)
    })?;
    let Some(number) = index.map(|index| geometry.inode_at(group, index)) else {
        return Ok(None);
    };
    mark(
        txn,
        &mut descriptor,
        number,
        file_type == FileType::Directory,
        true,
    )?;
    Ok(Some(number))
}

/// The descriptor of a locked `group`, whose inode bitmap is first written if it never was.
fn with_bitmap_written(txn: &impl Transaction, group: GroupNr) -> Result<OwnedDescriptor> {
    let mut descriptor = groups::read(txn, group)?;
    if !descriptor
        .flags()
        .contains(GroupFlags::INODE_BITMAP_WRITTEN)
    {
        let address = descriptor.inode_bitmap();
        let checksum = txn.create(address, Kind::InodeBitmap(0), |bytes| {
            bitmap::pad(bytes, txn.geometry().inodes_per_group());
            txn.volume().checksums().bitmap(address, bytes)
        })?;
        descriptor.set_inode_bitmap_checksum(checksum);
        descriptor.set_flags(descriptor.flags().with(GroupFlags::INODE_BITMAP_WRITTEN));
        groups::write(txn, group, &mut descriptor)?;
    }
    Ok(descriptor)
}

/// Marks an inode of a locked group as in use or as free, in its bitmap and its descriptor.
fn mark(
    txn: &impl Transaction,
    descriptor: &mut OwnedDescriptor,
    number: InodeNr,
    is_directory: bool,
    in_use: bool,
) -> Result {
    let InodePlace {
        group,
        index,
        table_block,
        ..
    } = place(txn, number)?;
    // Inodes are taken lowest first, so the high-water mark only ever rises by one.
    let high_water = u32::from(descriptor.high_water());
    if table_block > high_water || (table_block == high_water && !in_use) {
        return Err(Corruption::Bitmap(group).into());
    }
    if table_block == high_water {
        txn.create(
            descriptor.inode_table().plus(u64::from(table_block)),
            Kind::Records,
            |_| (),
        )?;
        descriptor.set_high_water(narrow(high_water.saturating_add(1)));
    }

    let address = descriptor.inode_bitmap();
    let old = descriptor.inode_bitmap_checksum();
    let checksum = txn.modify(address, Kind::InodeBitmap(old), |bytes| {
        if bitmap::is_set(bytes, index) == in_use {
            return Err(Corruption::InodeAllocation(number));
        }
        let bit = index..index.saturating_add(1);
        Ok(txn
            .volume()
            .checksums()
            .fill_bitmap(address, bytes, old, bit, in_use))
    })??;
    descriptor.set_inode_bitmap_checksum(checksum);

    let change = if in_use { 1 } else { -1 };
    let free = descriptor
        .free_inodes()
        .checked_add_signed(i16::wrapping_neg(change));
    descriptor.set_free_inodes(free.ok_or(Corruption::Bitmap(group))?);
    if is_directory {
        descriptor.set_directories(descriptor.directories().saturating_add_signed(change));
    }
    groups::write(txn, group, descriptor)
}

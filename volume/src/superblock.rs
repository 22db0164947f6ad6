//! Reading and changing the primary superblock.

use rext3_format::Superblock;

use crate::{Corruption, Kind, Result, Store, Transaction};

/// Shows the superblock to `look`, once it has passed its checksum.
pub fn read<R>(store: &impl Store, look: impl FnOnce(&Superblock<&[u8]>) -> R) -> Result<R> {
    let (block, offset) = store.geometry().superblock_place();
    let crc32c = store.volume().checksums().crc32c();
    store.read(block, Kind::Records, |bytes| {
        let superblock = Superblock(bytes.get(offset..).unwrap_or_default());
        if !superblock.csum_verify(crc32c) {
            return Err(Corruption::Superblock.into());
        }
        Ok(look(&superblock))
    })?
}

/// Lets `change` alter the superblock, and sets its checksum.
pub fn update<R>(
    txn: &impl Transaction,
    change: impl FnOnce(&mut Superblock<&mut [u8]>) -> R,
) -> Result<R> {
    let (block, _) = txn.geometry().superblock_place();
    txn.modify(block, Kind::Records, |bytes| update_in(txn, bytes, change))?
}

/// Does the work of [`update`] on the bytes of the superblock's block, for a caller that writes
/// it outside any transaction.
pub fn update_in<R>(
    store: &impl Store,
    block: &mut [u8],
    change: impl FnOnce(&mut Superblock<&mut [u8]>) -> R,
) -> Result<R> {
    let (_, offset) = store.geometry().superblock_place();
    let crc32c = store.volume().checksums().crc32c();
    let mut superblock = Superblock(block.get_mut(offset..).unwrap_or_default());
    if !superblock.csum_verify(crc32c) {
        return Err(Corruption::Superblock.into());
    }
    let result = change(&mut superblock);
    superblock.csum_set(crc32c);
    Ok(result)
}

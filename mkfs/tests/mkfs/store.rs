//! The block cache: what it writes, when, and what it refuses to open.

use mkfs_rext3::{Layout, Options};
use rext3_device::BlockIo;
use rext3_format::BlockNr;
use rext3_store::{CachedStore, OpenError};
use rext3_volume::{Corruption, Error, Kind, Store, Transaction};

use crate::support::{MIB, Request, Sparse};

fn fresh() -> Sparse {
    let disk = Sparse::dirty(16 * MIB);
    mkfs_rext3::format(
        &disk,
        &Layout::new(16 * MIB, &Options::default()).unwrap(),
        None,
    )
    .unwrap();
    disk.log.lock().unwrap().clear();
    disk
}

#[test]
fn changes_leave_sorted_and_merged_and_forgotten_ones_never() {
    let disk = fresh();
    let store = CachedStore::open(&disk).unwrap();
    for block in [3002, 3000, 2000, 3004, 3001, 3003] {
        store.create(BlockNr(block), Kind::Tagged, |_| ()).unwrap();
    }
    store.forget(BlockNr(3003)).unwrap();
    store.write_back().unwrap();
    store.write_back().unwrap();
    let runs = [2000..2001, 3000..3003, 3004..3005]
        .map(|run| Request::Write(run.start * 4096..run.end * 4096));
    assert_eq!(*disk.log.lock().unwrap(), runs);
}

#[test]
fn a_full_cache_seals_what_it_drops() {
    let disk = fresh();
    let store = CachedStore::open(&disk).unwrap().with_capacity(4);
    for block in 2000..2100 {
        store
            .create(BlockNr(block), Kind::Tagged, |bytes| bytes[0] = block as u8)
            .unwrap();
    }
    let other = CachedStore::open(&disk).unwrap();
    for block in 2000..2096 {
        assert_eq!(
            other.read(BlockNr(block), Kind::Tagged, |bytes| bytes[0]),
            Ok(block as u8)
        );
    }
    let unsealed = other.read(BlockNr(2100), Kind::Tagged, |_| ());
    assert_eq!(
        unsealed,
        Err(Corruption::BlockChecksum(BlockNr(2100)).into())
    );
}

#[test]
fn a_damaged_or_truncated_volume_is_not_opened() {
    let disk = fresh();
    let (short, mut superblock) = (Sparse::blank(15 * MIB), [0; 4096]);
    disk.read_at(0, &mut superblock).unwrap();
    short.write_at(0, &superblock).unwrap();
    assert!(matches!(
        CachedStore::open(&short),
        Err(OpenError::Truncated { .. })
    ));
    disk.write_at(1024 + 0x78, b"label").unwrap();
    assert!(matches!(
        CachedStore::open(&disk),
        Err(OpenError::Volume(Error::Corrupt(Corruption::Superblock)))
    ));
}

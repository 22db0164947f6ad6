//! Several threads at once, each with files of its own, sharing only the group locks.

use std::sync::Mutex;
use std::thread;

use rext3_device::{crc32c, BlockIo};
use rext3_format::{BlockNr, FileBlock, FileType, GroupNr, InodeNr, Mode, Superblock};
use rext3_volume::{
    groups, Error, File, GroupState, Kind, Progress, Result, Store, Transaction, Volume,
};

use crate::support::Disk;

/// A whole volume in memory, with a lock for each block and each group, as in the kernel.
struct Shared {
    volume: Volume,
    groups: Vec<GroupState>,
    locks: Vec<Mutex<()>>,
    blocks: Vec<Mutex<Vec<u8>>>,
}

impl Shared {
    fn load(disk: &Disk) -> Self {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        disk.0
            .read_at(Superblock::OFFSET as u64, &mut superblock.0)
            .unwrap();
        let volume = Volume::new(&superblock, crc32c).unwrap();
        let geometry = *volume.geometry();
        let bytes = disk.copy().0.into_bytes();
        let shared = Self {
            volume,
            groups: geometry.groups().map(|_| GroupState::default()).collect(),
            locks: geometry.groups().map(|_| Mutex::default()).collect(),
            blocks: bytes
                .chunks(geometry.block_size() as usize)
                .map(|block| Mutex::new(block.to_vec()))
                .collect(),
        };
        groups::load(&shared).unwrap();
        shared
    }

    fn totals(&self) -> (u32, u32) {
        (self.volume.free_blocks(), self.volume.free_inodes())
    }
}

impl Store for Shared {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn groups(&self) -> &[GroupState] {
        &self.groups
    }

    fn read<R>(&self, block: BlockNr, _: Kind, look: impl FnOnce(&[u8]) -> R) -> Result<R> {
        Ok(look(&self.blocks[block.0 as usize].lock().unwrap()))
    }
}

impl Transaction for Shared {
    fn with_group_locked<R>(&self, group: GroupNr, work: impl FnOnce() -> Result<R>) -> Result<R> {
        let _held = self.locks[group.0 as usize].lock().unwrap();
        work()
    }

    fn modify<R>(&self, block: BlockNr, _: Kind, change: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
        // Between a read and the write that rests on it is where a missing lock shows.
        if fastrand::u8(..) < 8 {
            thread::yield_now();
        }
        Ok(change(&mut self.blocks[block.0 as usize].lock().unwrap()))
    }

    fn create<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        self.modify(block, kind, |bytes| {
            bytes.fill(0);
            fill(bytes)
        })
    }

    fn forget(&self, _: BlockNr) -> Result {
        Ok(())
    }

    fn may_use_reserve(&self) -> bool {
        true
    }
}

/// Makes a file, gives it blocks until it is long or the volume is full, and deletes it.
fn churn(store: &Shared, owners: &[Mutex<Option<InodeNr>>]) {
    let mode = Mode::new(FileType::Regular, 0o644);
    let mut file = File::create(store, InodeNr::ROOT, mode, fastrand::u32(..)).unwrap();
    let mut taken = Vec::new();
    for step in 0..fastrand::u64(..60) {
        match file.allocate(store, FileBlock(step * 300), fastrand::u32(1..100)) {
            Err(Error::NoSpace) => break,
            run => taken.extend(run.unwrap().iter().map(|block| &owners[block.0 as usize])),
        }
    }
    for owner in &taken {
        assert_eq!(
            owner.lock().unwrap().replace(file.number()),
            None,
            "a block has two owners"
        );
    }
    thread::yield_now();
    taken.iter().for_each(|owner| *owner.lock().unwrap() = None);
    while file.truncate(store, FileBlock(0)).unwrap() == Progress::More {}
    file.release(store, 1_800_000_000).unwrap();
}

#[test]
fn threads_that_fight_over_a_full_volume_share_no_block_and_lose_none() {
    for disk in [Disk::rext3(4), Disk::ext3(4096)] {
        let store = Shared::load(&disk);
        let before = store.totals();
        let owners: Vec<_> = store.blocks.iter().map(|_| Mutex::default()).collect();
        thread::scope(|scope| {
            for _ in 0..6 {
                scope.spawn(|| (0..40).for_each(|_| churn(&store, &owners)));
            }
        });
        assert_eq!(store.totals(), before);
        groups::load(&store).unwrap();
        assert_eq!(
            store.totals(),
            before,
            "the totals had drifted from the descriptors"
        );
    }
}

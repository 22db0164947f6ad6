//! `rext3_volume`'s store for userspace: a write-back cache of metadata blocks over a device.
//!
//! There is no journal here. The volume on the device is whole only after [`CachedStore::close`].

#![forbid(unsafe_code)]

mod growth;

use std::cell::RefCell;
use std::io;

use foldhash::HashMap;
use rext3_device::{AlignedBuffer, BlockIo, Size, crc32c};
use rext3_format::{BlockNr, GeometryDefect, GroupNr, Superblock};
use rext3_volume::{
    Corruption, Error, GroupState, Kind, Result, Store, Transaction, Volume, groups, superblock,
};
use rustix::io::Errno;

pub use growth::most_blocks;

const DEFAULT_CAPACITY: usize = 32 << 20;
/// The longest request, in bytes.
const LONGEST_WRITE: usize = 1 << 20;

/// Why a volume could not be opened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe each")]
pub enum OpenError {
    #[error("cannot read the superblock: {0}")]
    Io(#[from] io::Error),
    #[error("{0}")]
    Geometry(GeometryDefect),
    #[error("the volume is {volume} long, but the device ends after {device}")]
    Truncated { volume: Size, device: Size },
    #[error(transparent)]
    Volume(#[from] Error),
}

struct Block {
    bytes: Box<[u8]>,
    /// What it was last changed as, if the device lacks the change.
    dirty: Option<Kind>,
    last_use: u64,
}

struct Cache {
    blocks: HashMap<BlockNr, Block>,
    /// The most blocks to keep.
    capacity: usize,
    clock: u64,
    /// Where requests are assembled, so that direct I/O can take them as they are.
    transfer: AlignedBuffer,
}

/// A volume of either flavour on a device, for one thread. Changes that were not written by
/// [`Self::close`] or [`Self::write_back`] may be lost when it is dropped.
pub struct CachedStore<'a> {
    device: &'a dyn BlockIo,
    volume: Volume,
    groups: Vec<GroupState>,
    cache: RefCell<Cache>,
}

impl<'a> CachedStore<'a> {
    /// Opens the volume on `device`, and checks its superblock and descriptors. A journal is not
    /// replayed, and nothing is written until something is changed.
    pub fn open(device: &'a dyn BlockIo) -> std::result::Result<Self, OpenError> {
        let mut superblock = Superblock([0; Superblock::SIZE]);
        device.read_at(Superblock::OFFSET as u64, &mut superblock.0)?;
        let volume = Volume::new(&superblock, crc32c).map_err(OpenError::Geometry)?;
        if !superblock.csum_verify(crc32c) {
            return Err(Error::from(Corruption::Superblock).into());
        }
        let size = volume.geometry().size_in_bytes();
        if size > device.size() {
            return Err(OpenError::Truncated {
                volume: Size(size),
                device: Size(device.size()),
            });
        }
        let store = Self::new(device, volume)?;
        groups::load(&store)?;
        Ok(store)
    }

    /// A store for a `volume` whose groups are still to be loaded or formatted.
    pub fn new(device: &'a dyn BlockIo, volume: Volume) -> io::Result<Self> {
        let cache = Cache {
            blocks: HashMap::default(),
            capacity: DEFAULT_CAPACITY >> volume.geometry().block_shift(),
            clock: 0,
            transfer: AlignedBuffer::new(LONGEST_WRITE)?,
        };
        Ok(Self {
            device,
            groups: volume
                .geometry()
                .groups()
                .map(|_| GroupState::default())
                .collect(),
            volume,
            cache: RefCell::new(cache),
        })
    }

    /// Keeps at most `blocks` in memory, in place of 32 MiB of them.
    #[must_use]
    pub fn with_capacity(mut self, blocks: usize) -> Self {
        self.cache.get_mut().capacity = blocks.max(1);
        self
    }

    /// The device. The contents of regular files go straight to it.
    pub fn device(&self) -> &'a dyn BlockIo {
        self.device
    }

    /// Writes every changed block, without flushing the device.
    pub fn write_back(&self) -> Result {
        self.write_dirty(&mut self.cache.borrow_mut())
    }

    /// Brings the superblock's totals up to date, writes every change, and flushes the device.
    pub fn close(self) -> Result {
        superblock::update(&self, |superblock| {
            superblock.set_free_blocks(self.volume.free_blocks());
            superblock.set_free_inodes(self.volume.free_inodes());
        })?;
        self.write_back()?;
        self.device.flush().map_err(store_error)
    }

    /// Writes the changed blocks in ascending order, neighbours in one request.
    fn write_dirty(&self, cache: &mut Cache) -> Result {
        let geometry = self.geometry();
        let block_size = geometry.block_size() as usize;
        let dirty = cache
            .blocks
            .iter_mut()
            .filter(|(_, block)| block.dirty.is_some());
        let mut dirty: Vec<_> = dirty.collect();
        dirty.sort_unstable_by_key(|(address, _)| **address);
        let runs = dirty.chunk_by_mut(|(before, _), (after, _)| before.plus(1) == **after);
        for run in runs.flat_map(|run| run.chunks_mut(LONGEST_WRITE / block_size)) {
            let request = &mut cache.transfer[..run.len() * block_size];
            for ((address, block), out) in run.iter_mut().zip(request.chunks_mut(block_size)) {
                if block.dirty == Some(Kind::Tagged) {
                    self.volume
                        .checksums()
                        .block_csum_set(**address, &mut block.bytes);
                }
                out.copy_from_slice(&block.bytes);
            }
            let offset = geometry.byte_offset(*run[0].0);
            self.device.write_at(offset, request).map_err(store_error)?;
            run.iter_mut().for_each(|(_, block)| block.dirty = None);
        }
        Ok(())
    }

    /// Drops the older half of a full cache, so that writes leave in large batches.
    fn make_room(&self, cache: &mut Cache) -> Result {
        if cache.blocks.len() >= cache.capacity {
            self.write_dirty(cache)?;
            let mut uses: Vec<u64> = cache.blocks.values().map(|block| block.last_use).collect();
            let (_, &mut median, _) = uses.select_nth_unstable(cache.blocks.len() / 2);
            cache.blocks.retain(|_, block| block.last_use > median);
        }
        Ok(())
    }

    /// Runs `work` on a block. If it is not cached it is read as `stored`, or else starts as zeros.
    fn with_block<R>(
        &self,
        address: BlockNr,
        stored: Option<Kind>,
        work: impl FnOnce(&mut Block) -> R,
    ) -> Result<R> {
        let cache = &mut *self.cache.borrow_mut();
        cache.clock += 1;
        if let Some(block) = cache.blocks.get_mut(&address) {
            block.last_use = cache.clock;
            return Ok(work(block));
        }
        self.make_room(cache)?;
        let bytes = &mut cache.transfer[..self.geometry().block_size() as usize];
        match stored {
            Some(kind) => {
                let offset = self.geometry().byte_offset(address);
                self.device.read_at(offset, bytes).map_err(store_error)?;
                self.volume.verify(address, kind, bytes)?;
            }
            None => bytes.fill(0),
        }
        let block = Block {
            bytes: Box::from(&*bytes),
            dirty: None,
            last_use: cache.clock,
        };
        Ok(work(cache.blocks.entry(address).or_insert(block)))
    }
}

fn store_error(error: io::Error) -> Error {
    Error::Store(error.raw_os_error().unwrap_or(Errno::IO.raw_os_error()))
}

impl Store for CachedStore<'_> {
    fn volume(&self) -> &Volume {
        &self.volume
    }

    fn groups(&self) -> &[GroupState] {
        &self.groups
    }

    fn read<R>(&self, block: BlockNr, kind: Kind, look: impl FnOnce(&[u8]) -> R) -> Result<R> {
        self.with_block(block, Some(kind), |block| look(&block.bytes))
    }
}

impl Transaction for CachedStore<'_> {
    fn with_group_locked<R>(&self, _: GroupNr, work: impl FnOnce() -> Result<R>) -> Result<R> {
        work()
    }

    fn modify<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        self.with_block(block, Some(kind), |block| {
            block.dirty = Some(kind);
            change(&mut block.bytes)
        })
    }

    fn create<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R> {
        self.with_block(block, None, |block| {
            block.dirty = Some(kind);
            block.bytes.fill(0);
            fill(&mut block.bytes)
        })
    }

    fn forget(&self, block: BlockNr) -> Result {
        self.cache.borrow_mut().blocks.remove(&block);
        Ok(())
    }

    fn may_use_reserve(&self) -> bool {
        true
    }
}

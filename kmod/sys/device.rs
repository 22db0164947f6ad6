//! The block device under a mount, and its cache.

use core::mem::MaybeUninit;
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;
use rext3_format::{BlockNr, BlockRange};

use super::buffer::{Buffer, RawBuffer};
use super::{c, c_bytes};

/// The block device of a superblock.
///
/// # Invariants
///
/// - `superblock` is live and has its device open.
/// - `journal_blocks` is in ascending order, with no overlaps, and covers the journal if one is
///   open. No buffer is given out for a block in it, since JBD2 writes those without our lock.
pub(crate) struct Device {
    superblock: NonNull<c::super_block>,
    journal_blocks: KVVec<BlockRange>,
    /// The count of failed writes in the device's cache, as it stood before this mount.
    earlier_errors: c::errseq_t,
}

// SAFETY: The block layer and the buffer cache do their own locking.
unsafe impl Send for Device {}
// SAFETY: As above.
unsafe impl Sync for Device {}

impl Device {
    /// # Safety
    ///
    /// `superblock` must stay live, with its device open, until the value is dropped.
    pub(super) unsafe fn new(superblock: NonNull<c::super_block>) -> Self {
        let mut device = Self {
            superblock,
            journal_blocks: KVVec::new(),
            earlier_errors: 0,
        };
        device.drop_cache();
        // SAFETY: By the invariants the device is open, so its cache is live.
        unsafe {
            let errors = addr_of_mut!((*device.mapping()).wb_err);
            c::errseq_check_and_advance(errors, &mut device.earlier_errors);
        }
        device
    }

    fn mapping(&self) -> *mut c::address_space {
        // SAFETY: By the invariants the device is open, and this field is set once.
        unsafe { (*self.raw()).bd_mapping }
    }

    /// Whether a cached block has failed to reach the disk during this mount. The cache may have
    /// dropped it since, and nothing says which block it was.
    pub(crate) fn has_failed_write(&self) -> bool {
        // SAFETY: By the invariants the device is open, so its cache is live.
        unsafe { c::rext3_filemap_check_wb_err(self.mapping(), self.earlier_errors) != 0 }
    }

    pub(super) fn raw(&self) -> *mut c::block_device {
        // SAFETY: By the invariants the superblock is live, and this field is set once.
        unsafe { (*self.superblock.as_ptr()).s_bdev }
    }

    /// The kernel's name for the device.
    pub(crate) fn name(&self) -> &str {
        // SAFETY: The string lasts as long as the superblock.
        core::str::from_utf8(unsafe { c_bytes(self.s_id()) }).unwrap_or("?")
    }

    /// A terminated string, which is set before the driver is called.
    fn s_id(&self) -> *const kernel::ffi::c_char {
        // SAFETY: By the invariants the superblock is live.
        unsafe { addr_of_mut!((*self.superblock.as_ptr()).s_id).cast() }
    }

    /// Its size in bytes.
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: By the invariants the device is open.
        super::position(unsafe { c::rext3_bdev_nr_bytes(self.raw()) })
    }

    /// Whether it refuses writes.
    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: By the invariants the device is open.
        unsafe { c::rext3_bdev_read_only(self.raw()) }
    }

    /// The size of its [`Buffer`]s.
    pub(crate) fn block_size(&self) -> u32 {
        // SAFETY: By the invariants the superblock is live, and the field changes only under `&mut
        // self`.
        unsafe { (*self.superblock.as_ptr()).s_blocksize as u32 }
    }

    /// Sets the size of its buffers. Fails for one below a sector or above a page.
    pub(super) fn set_block_size(&mut self, bytes: u32) -> Result {
        let bytes = i32::try_from(bytes)?;
        // SAFETY: By the invariants the device is open, and `&mut self` shows that no `Buffer` is
        // held.
        match unsafe { c::sb_set_blocksize(self.superblock.as_ptr(), bytes) } {
            0 => Err(EINVAL),
            _ => Ok(()),
        }
    }

    /// Sets `blocks` aside for the journal. Fails with `EUCLEAN` if any of them overlap.
    pub(super) fn set_journal_blocks(&mut self, mut blocks: KVVec<BlockRange>) -> Result {
        blocks.sort_unstable();
        if !blocks.is_sorted_by(|one, next| one.end <= next.start) {
            return Err(super::errno::corrupt());
        }
        self.journal_blocks = blocks;
        Ok(())
    }

    /// Whether any of `run` belongs to the journal.
    pub(crate) fn overlaps_journal(&self, run: BlockRange) -> bool {
        let first = self
            .journal_blocks
            .partition_point(|blocks| blocks.end <= run.start);
        self.journal_blocks
            .get(first)
            .is_some_and(|blocks| blocks.overlaps(run))
    }

    /// Makes every write that has completed durable.
    pub(crate) fn flush(&self) -> Result {
        // SAFETY: By the invariants the device is open.
        to_result(unsafe { c::blkdev_issue_flush(self.raw()) })
    }

    /// Writes `bytes`, which are as long as a block, to `block` past every cache, and waits.
    pub(crate) fn write(&self, block: BlockNr, bytes: &KVec<u8>) -> Result {
        let size = self.block_size();
        if bytes.len() != size as usize || self.overlaps_journal(BlockRange::at(block, 1)) {
            return Err(EIO);
        }
        // SAFETY: By the invariants the device is open. The allocation waits for memory. A `KVec`
        // is in one piece of physical memory, which the borrow keeps until the write has ended.
        unsafe {
            let bio = c::rext3_bio_alloc(self.raw(), c::REXT3_REQ_URGENT_WRITE);
            (*bio).bi_iter.bi_sector = block.0.saturating_mul((size >> c::SECTOR_SHIFT).into());
            c::rext3_bio_add_kmalloc(bio, bytes.as_ptr().cast(), size);
            let result = to_result(c::submit_bio_wait(bio));
            c::bio_put(bio);
            result
        }
    }

    /// The fewest bytes that it can discard, if it can discard at all.
    pub(crate) fn discard_granule(&self) -> Option<u32> {
        // SAFETY: By the invariants the device is open.
        unsafe {
            (c::rext3_bdev_max_discard_sectors(self.raw()) != 0)
                .then(|| c::rext3_bdev_discard_granularity(self.raw()))
        }
    }

    /// Tells it that `blocks` hold nothing, and waits.
    pub(crate) fn discard(&self, blocks: BlockRange) -> Result {
        // SAFETY: By the invariants the superblock is live.
        to_result(unsafe {
            c::rext3_sb_issue_discard(self.superblock.as_ptr(), blocks.start.0, blocks.len())
        })
    }

    /// Stops the machine, because an error was met on this device and its owner asked for that.
    pub(crate) fn panic(&self) {
        // SAFETY: The name is a terminated string.
        unsafe { c::rext3_panic(self.s_id()) };
    }

    /// The buffer of `block`, with whatever contents it has.
    pub(super) fn buffer(&self, block: BlockNr) -> Result<RawBuffer<'_>> {
        if self.overlaps_journal(BlockRange::at(block, 1)) {
            return Err(EIO);
        }
        // The memory is charged to no control group. A task over its `memory.high` would be put to
        // sleep here, mostly with a handle open or under a lock that one waits for.
        // SAFETY: By the invariants the superblock is live, and the root group is never freed. The
        // call waits for memory, so it returns null only for a block that the device does not have.
        let head = unsafe {
            let own_group = c::rext3_set_active_memcg(c::rext3_root_memcg());
            let head = c::rext3_sb_getblk(self.superblock.as_ptr(), block.0);
            c::rext3_set_active_memcg(own_group);
            head
        };
        // SAFETY: The call gave us a reference, and the block is not the journal's.
        Ok(unsafe { RawBuffer::from_raw(NonNull::new(head).ok_or(EIO)?) })
    }

    /// The buffer of `block`, read from the disk unless it is cached.
    pub(crate) fn read(&self, block: BlockNr) -> Result<Buffer<'_>> {
        self.read_with(block, BlockRange::default)
    }

    /// As [`Self::read`]. If the disk is needed, the same request fetches `neighbours` too.
    pub(crate) fn read_with(
        &self,
        block: BlockNr,
        neighbours: impl FnOnce() -> BlockRange,
    ) -> Result<Buffer<'_>> {
        let buffer = self.buffer(block)?;
        if !buffer.is_up_to_date() {
            self.start_reading(neighbours());
        }
        // If a bad neighbour failed that request, the block is now read alone.
        buffer.read()
    }

    /// Starts reading those of `blocks` that are neither cached nor busy.
    fn start_reading(&self, blocks: BlockRange) {
        let mut plug = MaybeUninit::uninit();
        // SAFETY: The plug stays where it is until it is finished below, by the same task.
        unsafe { c::blk_start_plug(plug.as_mut_ptr()) };
        for buffer in blocks.iter().filter_map(|block| self.buffer(block).ok()) {
            buffer.start_reading();
        }
        // SAFETY: The plug was started above.
        unsafe { c::blk_finish_plug(plug.as_mut_ptr()) };
    }

    /// Forgets cached blocks, which another mount may have verified or left uncommitted.
    fn drop_cache(&self) {
        // SAFETY: By the invariants the device is open. Buffers that are still in use are left
        // alone. The last call also takes folios that a process has mapped or holds.
        unsafe {
            c::sync_blockdev(self.raw());
            c::invalidate_bdev(self.raw());
            c::invalidate_inode_pages2(self.mapping());
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.drop_cache();
    }
}

//! What this crate needs from its host: a cache of metadata blocks, and a way to change them.

use core::ops::Range;
use core::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

use rext3_format::hash::{HashKind, NameHasher};
use rext3_format::{
    BlockNr, BlockRange, Checksums, Compat, Crc32c, Geometry, GeometryDefect, GroupNr, Superblock,
    SuperblockFlags,
};

use crate::policy::{LogHeads, Tails};
use crate::{Corruption, GroupState, Result};

/// What a block is expected to hold, which says how its checksum is verified and set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The superblock, descriptors or inodes, whose checksums this crate verifies and sets.
    Records,
    /// A block bitmap, with the checksum from its descriptor.
    BlockBitmap(u32),
    /// An inode bitmap, with the checksum from its descriptor.
    InodeBitmap(u32),
    /// A map, directory, attribute or symlink block. The store must checksum it with
    /// [`Checksums::block_csum_set`] on its way to the disk, so once however often it changed.
    Tagged,
}

/// An open volume's dimensions and totals.
#[derive(Debug)]
pub struct Volume {
    geometry: Geometry,
    checksums: Checksums,
    hasher: NameHasher,
    index_hash: Option<HashKind>,
    pub(crate) tails: Tails,
    pub(crate) log_heads: LogHeads,
    pub(crate) reserved_blocks: u32,
    pub(crate) tree_pool: u32,
    pub(crate) free_blocks: AtomicU32,
    /// The free blocks less those promised. A block is promised before it is taken.
    pub(crate) unpromised: AtomicI64,
    pub(crate) free_inodes: AtomicU32,
}

impl Volume {
    /// The volume that `superblock` describes. Nothing is free until [`crate::groups::load`] runs.
    pub fn new(
        superblock: &Superblock<impl AsRef<[u8]>>,
        crc32c: Crc32c,
    ) -> core::result::Result<Self, GeometryDefect> {
        // Without one of these flags, what a name hashes to depends on who wrote the index.
        let signs = SuperblockFlags::SIGNED_HASH.with(SuperblockFlags::UNSIGNED_HASH);
        let has_indexes =
            superblock.compat().contains(Compat::DIR_INDEX) && superblock.flags().0 & signs.0 != 0;
        Ok(Self {
            hasher: NameHasher::of(superblock),
            index_hash: HashKind::from_code(superblock.default_hash()).filter(|_| has_indexes),
            tails: Tails::default(),
            log_heads: LogHeads::default(),
            geometry: Geometry::of(superblock)?,
            checksums: Checksums::of(superblock, crc32c),
            reserved_blocks: superblock.reserved_blocks(),
            tree_pool: 0,
            free_blocks: AtomicU32::new(0),
            unpromised: AtomicI64::new(0),
            free_inodes: AtomicU32::new(0),
        })
    }

    /// Its dimensions.
    pub fn geometry(&self) -> &Geometry {
        &self.geometry
    }

    /// Its checksums.
    pub fn checksums(&self) -> &Checksums {
        &self.checksums
    }

    /// How it hashes names.
    pub fn hasher(&self) -> &NameHasher {
        &self.hasher
    }

    /// The hash for a new directory index, if directories may have one.
    pub(crate) fn index_hash(&self) -> Option<HashKind> {
        self.index_hash
    }

    /// Free blocks, the reserved ones included.
    pub fn free_blocks(&self) -> u32 {
        self.free_blocks.load(Relaxed)
    }

    /// Free inodes.
    pub fn free_inodes(&self) -> u32 {
        self.free_inodes.load(Relaxed)
    }

    /// Checks a block that has just come from the disk.
    pub fn verify(&self, address: BlockNr, kind: Kind, block: &[u8]) -> Result {
        let sound = match kind {
            Kind::Records => true,
            Kind::BlockBitmap(checksum) | Kind::InodeBitmap(checksum) => {
                self.checksums.bitmap(address, block) == checksum
            }
            Kind::Tagged => self.checksums.block_csum_verify(address, block),
        };
        if sound {
            Ok(())
        } else {
            Err(Corruption::BlockChecksum(address).into())
        }
    }
}

/// Reads a volume's metadata blocks.
///
/// The closures that this crate passes are short, and never call back into the store, so the store
/// may run them under a spinlock.
pub trait Store {
    /// The volume.
    fn volume(&self) -> &Volume;

    /// One [`GroupState`] for each group.
    fn groups(&self) -> &[GroupState];

    /// Shows `block` to `look`. A block fresh from the disk must pass [`Volume::verify`] first.
    fn read<R>(&self, block: BlockNr, kind: Kind, look: impl FnOnce(&[u8]) -> R) -> Result<R>;

    /// Whether `run` has a block that the host keeps from every file, such as one of its journal.
    fn is_protected(&self, _run: BlockRange) -> bool {
        false
    }

    /// The volume's dimensions.
    fn geometry(&self) -> &Geometry {
        self.volume().geometry()
    }
}

/// Changes a volume's metadata blocks, all together or not at all.
pub trait Transaction: Store {
    /// Runs `work` while no one else changes the bitmaps or descriptor of `group`.
    /// Calls are never nested.
    fn with_group_locked<R>(&self, group: GroupNr, work: impl FnOnce() -> Result<R>) -> Result<R>;

    /// Lets `change` alter `block`, which is read as by [`Store::read`].
    fn modify<R>(
        &self,
        block: BlockNr,
        kind: Kind,
        change: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R>;

    /// Lets `fill` write a `block` that starts as zeros, whatever the disk holds.
    fn create<R>(&self, block: BlockNr, kind: Kind, fill: impl FnOnce(&mut [u8]) -> R)
        -> Result<R>;

    /// Drops a metadata block that is being freed. No version of it may reach the disk afterwards.
    fn forget(&self, block: BlockNr) -> Result;

    /// Whether the reserved blocks may be used.
    fn may_use_reserve(&self) -> bool;

    /// Keeps `bits`, just freed in the block `bitmap`, from reuse until the change is durable:
    /// until then a crash gives them back to their old owner. Without a journal there is no need.
    fn hold(&self, _bitmap: BlockNr, _bits: Range<u32>) -> Result {
        Ok(())
    }

    /// Whether [`crate::Error::NoSpace`] would only make the caller commit and try again. Data then
    /// waits for held blocks rather than enter a region.
    fn can_wait_for_held(&self) -> bool {
        false
    }

    /// Shows `look` a block bitmap, and a second that has at least the held bits set.
    fn read_with_held<R>(
        &self,
        bitmap: BlockNr,
        kind: Kind,
        look: impl FnOnce(&[u8], &[u8]) -> R,
    ) -> Result<R> {
        self.read(bitmap, kind, |bits| look(bits, bits))
    }
}

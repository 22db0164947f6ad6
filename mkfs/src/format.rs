//! Writes a new volume.
//!
//! The order is what makes a failure safe: the old volume's superblocks go first and the new one's
//! come last, with a flush between each step. In between, the device holds no file system at all.

use std::time::{SystemTime, UNIX_EPOCH};

use rext3_device::{BlockIo, crc32c};
use rext3_format::journal::JournalSuperblock;
use rext3_format::{
    Checksums, FileBlock, FileType, Geometry, InodeNr, InodeTime, Mode, Owner, Superblock,
    SuperblockTime, Timestamp, to_u32,
};
use rext3_store::CachedStore;
use rext3_volume::{File, Store, Volume, groups, inodes};
use uuid::Uuid;

use crate::layout::{BLOCK, LOST_AND_FOUND_BLOCKS, OwnedSuperblock};
use crate::{Error, Layout, Size, Tree, Warning, wipe};

pub(crate) const LOST_AND_FOUND: &[u8] = b"lost+found";

/// What [`format()`] made.
#[derive(Debug)]
#[non_exhaustive]
pub struct Report {
    /// Blocks left free.
    pub free_blocks: u32,
    /// Inodes left free.
    pub free_inodes: u32,
    /// Where the copy differs from the tree.
    pub warnings: Vec<Warning>,
}

/// Makes the volume that `layout` plans on `device`, with a copy of `tree` in it if one is given.
///
/// Whatever the device held is lost, unless the error is [`Error::DeviceTooSmall`].
pub fn format(device: &dyn BlockIo, layout: &Layout, tree: Option<&Tree>) -> Result<Report, Error> {
    let size = layout.geometry().size_in_bytes();
    if size > device.size() {
        return Err(Error::DeviceTooSmall {
            needed: Size(size),
            has: Size(device.size()),
        });
    }
    let since_1970 = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let now = Timestamp {
        seconds: since_1970.as_secs() as i64,
        nanoseconds: since_1970.subsec_nanos(),
    };
    let mut superblock = layout.superblock;
    superblock.set_hash_seed(Uuid::new_v4().into_bytes());
    superblock.set_checksum_seed(Checksums::new_seed(&superblock, crc32c));
    for event in [
        SuperblockTime::Created,
        SuperblockTime::Written,
        SuperblockTime::Checked,
    ] {
        superblock.set_time(event, since_1970.as_secs());
    }
    let volume = Volume::new(&superblock, crc32c).expect("a layout has a valid geometry");
    let store = CachedStore::new(device, volume)?;

    wipe::wipe(device, size)?;
    groups::format(&store)?;
    inodes::take_reserved(&store)?;
    make_root(&store, now)?;
    make_journal(&store, layout.journal_blocks(), now)?;
    inodes::read(&store, InodeNr::JOURNAL, |journal| {
        superblock.back_up_journal(journal)
    })?;
    let warnings = match tree {
        Some(tree) => tree.copy_into(&store, now)?,
        None => Vec::new(),
    };
    store.write_back()?;
    device.flush()?;

    let (free_blocks, free_inodes) = (store.volume().free_blocks(), store.volume().free_inodes());
    superblock.set_free_blocks(free_blocks);
    superblock.set_free_inodes(free_inodes);
    write_superblocks(device, layout.geometry(), superblock)?;
    Ok(Report {
        free_blocks,
        free_inodes,
        warnings,
    })
}

fn create_fixed(
    store: &CachedStore,
    inode: InodeNr,
    parent: InodeNr,
    mode: Mode,
) -> Result<File, Error> {
    let owner = Owner {
        inode,
        generation: fastrand::u32(..),
    };
    Ok(File::create_at(store, owner, parent, mode)?)
}

fn stamp(store: &CachedStore, file: &File, links: u16, now: Timestamp) -> Result<(), Error> {
    Ok(inodes::update(store, file.number(), |inode| {
        inode.set_links_count(links);
        InodeTime::ALL
            .into_iter()
            .for_each(|event| inode.set_time(event, now));
    })?)
}

/// Makes the root directory, and `lost+found` in it.
fn make_root(store: &CachedStore, now: Timestamp) -> Result<(), Error> {
    let mode = |permissions| Mode::new(FileType::Directory, permissions);
    let mut root = create_fixed(store, InodeNr::ROOT, InodeNr::ROOT, mode(0o755))?;
    root.make_directory(store, InodeNr::ROOT)?;
    stamp(store, &root, 3, now)?;

    inodes::take_exactly(store, InodeNr::FIRST_ORDINARY, true)?;
    let mut lost = create_fixed(store, InodeNr::FIRST_ORDINARY, InodeNr::ROOT, mode(0o700))?;
    lost.make_directory(store, InodeNr::ROOT)?;
    for _ in 1..LOST_AND_FOUND_BLOCKS {
        lost.add_empty_block(store)?;
    }
    stamp(store, &lost, 2, now)?;
    Ok(root.add_dirent(store, LOST_AND_FOUND, lost.number(), FileType::Directory)?)
}

/// Makes the journal. No data has been placed yet, so it gets the start of the first data area.
fn make_journal(store: &CachedStore, blocks: u32, now: Timestamp) -> Result<(), Error> {
    let mode = Mode::new(FileType::Regular, 0o600);
    let mut journal = create_fixed(store, InodeNr::JOURNAL, InodeNr::NONE, mode)?;
    let first = journal.allocate(store, FileBlock(0), blocks)?;
    let mut placed = first.len();
    while placed < u64::from(blocks) {
        placed += journal
            .allocate(store, FileBlock(placed), to_u32(u64::from(blocks) - placed))?
            .len();
    }
    inodes::update(store, InodeNr::JOURNAL, |inode| {
        inode.set_i_size(u64::from(blocks) * BLOCK)
    })?;
    stamp(store, &journal, 1, now)?;

    let mut header = JournalSuperblock([0; BLOCK as usize]);
    let (uuid, sequence) = (Uuid::new_v4().into_bytes(), fastrand::u32(1..1 << 31));
    header.format(Geometry::REXT3_BLOCK_SIZE, blocks, uuid, sequence, crc32c);
    Ok(store
        .device()
        .write_at(store.geometry().byte_offset(first.start), &header.0)?)
}

fn write_superblocks(
    device: &dyn BlockIo,
    geometry: &Geometry,
    primary: OwnedSuperblock,
) -> Result<(), Error> {
    let write = |block, offset: usize| {
        let mut copy = primary;
        copy.set_block_group_nr(u16::try_from(geometry.group_of(block).0).unwrap_or(u16::MAX));
        copy.csum_set(crc32c);
        let mut bytes = [0; BLOCK as usize];
        bytes[offset..][..Superblock::SIZE].copy_from_slice(&copy.0);
        device.write_at(geometry.byte_offset(block), &bytes)
    };
    geometry
        .backup_superblocks()
        .try_for_each(|block| write(block, 0))?;
    device.flush()?;
    let (block, offset) = geometry.superblock_place();
    write(block, offset)?;
    Ok(device.flush()?)
}

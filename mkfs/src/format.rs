//! Writes a new volume.
//!
//! The order is what makes a failure safe: the old volume's superblocks go first and the new one's
//! come last, with a flush between each step. In between, the device holds no file system at all.

use rext3_device::{BlockIo, Device, crc32c};
use rext3_format::{Geometry, InodeNr, Superblock};
use rext3_store::CachedStore;
use rext3_volume::{Store, inodes};

use crate::build::{self, Builder};
use crate::layout::{BLOCK, OwnedSuperblock};
use crate::seed::Seed;
use crate::settings::Settings;
use crate::{Error, Layout, Size, Tree, Warning, wipe};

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
    let settings = Settings::default();
    let seed = Seed::new(layout, tree, &settings)?;
    write(device, layout, tree, &settings, seed, || Ok(()))
}

/// As [`format()`], but with `settings`, some of which need a real device.
pub fn format_device(
    device: &Device,
    layout: &Layout,
    tree: Option<&Tree>,
    settings: &Settings,
    seed: Seed,
) -> Result<Report, Error> {
    write(device, layout, tree, settings, seed, || {
        let bytes = 0..layout.geometry().size_in_bytes();
        if settings.is_reproducible && !settings.is_blank {
            // The device may hold a used copy of this very volume, whose blocks and journal would
            // pass their checksums. Besides, unused blocks are among the bytes that must be the same.
            if !settings.discards || device.punch_hole(bytes.clone()).is_err() {
                wipe::clear(device, bytes)?;
            }
        } else if settings.discards {
            // Not every device can, and nothing depends on it.
            let _ = device.discard(bytes);
        }
        Ok(())
    })
}

/// `erase` is called once the old volume can no longer be recognised.
fn write(
    device: &dyn BlockIo,
    layout: &Layout,
    tree: Option<&Tree>,
    settings: &Settings,
    seed: Seed,
    erase: impl FnOnce() -> std::io::Result<()>,
) -> Result<Report, Error> {
    let size = layout.geometry().size_in_bytes();
    if size > device.size() {
        return Err(Error::DeviceTooSmall {
            needed: Size(size),
            has: Size(device.size()),
        });
    }
    let now = settings.now();
    let mut superblock = build::superblock(layout, settings, seed, now);
    let store = CachedStore::new(device, build::volume(&superblock))?;

    wipe::wipe(device, size, &settings.foreign_magic)?;
    erase()?;
    let warnings = Builder::new(&store, settings, seed, now).build(layout, tree)?;
    inodes::read(&store, InodeNr::JOURNAL, |journal| {
        superblock.back_up_journal(journal)
    })?;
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

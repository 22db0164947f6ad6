//! Copies a tree without its contents, and not to the device, to count the blocks that it takes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rext3_device::BlockIo;
use rext3_store::CachedStore;
use rext3_volume::Store;

use crate::build::{self, Builder};
use crate::seed::Seed;
use crate::settings::Settings;
use crate::{Error, Layout, Tree};

/// A sparse file for the metadata that the store's cache cannot hold.
struct Scratch(File);

impl BlockIo for Scratch {
    fn size(&self) -> u64 {
        Layout::MAX_SIZE.0
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

/// How many of `layout`'s free blocks a copy of `tree` takes, or [`Error::Full`].
pub fn rehearse(
    layout: &Layout,
    tree: &Tree,
    settings: &Settings,
    seed: Seed,
) -> Result<u64, Error> {
    count(layout, tree, settings, seed).map_err(|error| match error {
        Error::Device(cause) => Error::Scratch(cause),
        other => other,
    })
}

fn count(layout: &Layout, tree: &Tree, settings: &Settings, seed: Seed) -> Result<u64, Error> {
    let (scratch, now) = (Scratch(tempfile::tempfile()?), settings.now());
    let volume = build::volume(&build::superblock(layout, settings, seed, now));
    let store = CachedStore::new(&scratch, volume)?;
    let mut builder = Builder::new(&store, settings, seed, now);
    builder.is_rehearsal = true;
    builder.build(layout, Some(tree))?;
    Ok(layout.free_blocks() - u64::from(store.volume().free_blocks()))
}

//! Fills a store with a new volume: its groups, its own files, and the tree.

use std::io;

use rext3_device::crc32c;
use rext3_format::journal::JournalSuperblock;
use rext3_format::{
    BlockRange, Checksums, FileBlock, FileType, Geometry, InodeNr, InodeTime, Mode, Owner,
    SuperblockTime, Timestamp, to_u32,
};
use rext3_store::CachedStore;
use rext3_volume::{File, Store, Volume, groups, inodes};

use crate::layout::{BLOCK, LOST_AND_FOUND_BLOCKS, OwnedSuperblock};
use crate::seed::Seed;
use crate::settings::Settings;
use crate::{Error, Layout, Tree, Warning, wipe};

pub(crate) const LOST_AND_FOUND: &[u8] = b"lost+found";

/// The superblock of the volume while it is still empty.
pub(crate) fn superblock(
    layout: &Layout,
    settings: &Settings,
    seed: Seed,
    now: Timestamp,
) -> OwnedSuperblock {
    let mut superblock = layout.superblock;
    if let Some(policy) = settings.errors {
        superblock.set_error_policy(policy);
    }
    superblock.set_hash_seed(seed.0.to_le_bytes());
    superblock.set_checksum_seed(Checksums::new_seed(&superblock, crc32c));
    for event in [
        SuperblockTime::Created,
        SuperblockTime::Written,
        SuperblockTime::Checked,
    ] {
        superblock.set_time(event, now.seconds.unsigned_abs());
    }
    superblock
}

pub(crate) fn volume(superblock: &OwnedSuperblock) -> Volume {
    Volume::new(superblock, crc32c).expect("a layout has a valid geometry")
}

pub(crate) struct Builder<'a> {
    pub(crate) store: &'a CachedStore<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) now: Timestamp,
    pub(crate) random: fastrand::Rng,
    /// Whether blocks are only being counted, so that nothing goes to the device.
    pub(crate) is_rehearsal: bool,
}

impl<'a> Builder<'a> {
    pub(crate) fn new(
        store: &'a CachedStore<'a>,
        settings: &'a Settings,
        seed: Seed,
        now: Timestamp,
    ) -> Self {
        Self {
            store,
            settings,
            now,
            random: fastrand::Rng::with_seed(seed.0 as u64),
            is_rehearsal: false,
        }
    }

    pub(crate) fn build(
        &mut self,
        layout: &Layout,
        tree: Option<&Tree>,
    ) -> Result<Vec<Warning>, Error> {
        if self.settings.zeroes_inode_tables {
            let geometry = layout.geometry();
            let mut tables = geometry
                .groups()
                .flat_map(|group| geometry.fixed_blocks(group));
            tables.try_for_each(|blocks| self.write_zeros(blocks))?;
        }
        groups::format(self.store)?;
        inodes::take_reserved(self.store)?;
        self.make_root()?;
        self.make_journal(layout.journal_blocks())?;
        let warnings = tree.map(|tree| tree.copy_into(self)).transpose()?;
        self.override_root()?;
        Ok(warnings.unwrap_or_default())
    }

    fn write_zeros(&self, blocks: BlockRange) -> io::Result<()> {
        let at = |block| self.store.geometry().byte_offset(block);
        match self.is_rehearsal {
            true => Ok(()),
            false => wipe::write_zeros(self.store.device(), at(blocks.start)..at(blocks.end)),
        }
    }

    fn override_root(&self) -> Result<(), Error> {
        let Self {
            store, settings, ..
        } = *self;
        Ok(inodes::update(store, InodeNr::ROOT, |root| {
            if let Some(owner) = settings.root_owner {
                root.set_uid(owner.uid);
                root.set_gid(owner.gid);
            }
            if let Some(permissions) = settings.root_permissions {
                root.set_mode(Mode::new(FileType::Directory, permissions));
            }
        })?)
    }

    fn create_fixed(&mut self, inode: InodeNr, parent: InodeNr, mode: Mode) -> Result<File, Error> {
        let owner = Owner {
            inode,
            generation: self.random.u32(..),
        };
        Ok(File::create_at(self.store, owner, parent, mode)?)
    }

    fn stamp(&self, file: &File, links: u16) -> Result<(), Error> {
        Ok(inodes::update(self.store, file.number(), |inode| {
            inode.set_links_count(links);
            InodeTime::ALL
                .into_iter()
                .for_each(|event| inode.set_time(event, self.now));
        })?)
    }

    /// Makes the root directory, and `lost+found` in it.
    fn make_root(&mut self) -> Result<(), Error> {
        let store = self.store;
        let mode = |permissions| Mode::new(FileType::Directory, permissions);
        let mut root = self.create_fixed(InodeNr::ROOT, InodeNr::ROOT, mode(0o755))?;
        root.make_directory(store, InodeNr::ROOT)?;
        self.stamp(&root, 3)?;

        inodes::take_exactly(store, InodeNr::FIRST_ORDINARY, true)?;
        let mut lost = self.create_fixed(InodeNr::FIRST_ORDINARY, InodeNr::ROOT, mode(0o700))?;
        lost.make_directory(store, InodeNr::ROOT)?;
        for _ in 1..LOST_AND_FOUND_BLOCKS {
            lost.add_empty_block(store)?;
        }
        self.stamp(&lost, 2)?;
        Ok(root.add_dirent(store, LOST_AND_FOUND, lost.number(), FileType::Directory)?)
    }

    /// Makes the journal. No data has been placed yet, so it gets the start of the first data area.
    fn make_journal(&mut self, blocks: u32) -> Result<(), Error> {
        let store = self.store;
        let mode = Mode::new(FileType::Regular, 0o600);
        let mut journal = self.create_fixed(InodeNr::JOURNAL, InodeNr::NONE, mode)?;
        let mut place_from = |placed: u64| {
            let run =
                journal.allocate(store, FileBlock(placed), to_u32(u64::from(blocks) - placed))?;
            if self.settings.zeroes_journal {
                self.write_zeros(run)?;
            }
            Ok::<_, Error>(run)
        };
        let first = place_from(0)?;
        let mut placed = first.len();
        while placed < u64::from(blocks) {
            placed += place_from(placed)?.len();
        }
        inodes::update(store, InodeNr::JOURNAL, |inode| {
            inode.set_i_size(u64::from(blocks) * BLOCK)
        })?;
        self.stamp(&journal, 1)?;

        if self.is_rehearsal {
            return Ok(());
        }
        let mut header = JournalSuperblock([0; BLOCK as usize]);
        let (uuid, sequence) = (
            self.random.u128(..).to_le_bytes(),
            self.random.u32(1..1 << 31),
        );
        header.format(Geometry::REXT3_BLOCK_SIZE, blocks, uuid, sequence, crc32c);
        Ok(store
            .device()
            .write_at(store.geometry().byte_offset(first.start), &header.0)?)
    }
}

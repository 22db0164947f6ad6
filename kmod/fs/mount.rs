//! Mounting: checking the superblock, replaying the journal, and cleaning up after a crash.

use core::fmt;

use kernel::prelude::*;
use rext3_format::{
    journal, BlockNr, Compat, FileBlock, FileType, Flavour, Geometry, Incompat, Inode, InodeNr,
    State, Superblock, Timestamp,
};
use rext3_volume::{self as volume, groups, inodes, Corruption, Extent, File, Store, Volume};

use super::metadata::Metadata;
use super::options::Options;
use super::superblock::report;
use super::{inode, orphans, InodeRef, Mount, SuperBlock};
use crate::sys::{self, errno, Device, Journal, JournalRun, Limits};

/// The largest journal that mke2fs makes. It bounds the table of the journal's runs.
const MAX_JOURNAL_BLOCKS: u64 = 10_240_000;

/// ext3's limit, which is what the C library's `pathconf` answers. A volume may hold higher counts.
const MAX_LINKS: u16 = 32_000;

/// Logs why `device` cannot be mounted, and returns `error`.
fn refuse(device: &Device, error: Error, reason: fmt::Arguments<'_>) -> Error {
    pr_err!("{}: {reason}\n", device.name());
    error
}

/// Reads the volume on `device`, and replays its journal. It starts out read-only.
pub(super) fn read_super(mut device: Device, options: &Options) -> Result<(Mount, Limits)> {
    let bytes = read_superblock(&device)?;
    let superblock = Superblock(bytes.as_slice());
    let volume = check_superblock(&device, &superblock)?;
    let geometry = *volume.geometry();
    if let Err(error) = device.set_block_size(geometry.block_size()) {
        let size = geometry.block_size();
        return Err(refuse(
            &device,
            error,
            format_args!("blocks of {size} bytes do not suit this device or kernel"),
        ));
    }
    let mut metadata = Metadata::new(device, volume, &superblock)?;

    let runs = journal_runs(&metadata, superblock.journal_inode())?;
    let is_sound = metadata.protect_journal(&runs)?;
    let device = &metadata.device;
    if !is_sound {
        return Err(report(
            device,
            Corruption::InodeField(superblock.journal_inode(), "map for a journal").into(),
        ));
    }
    let journal_blocks: u32 = runs.iter().map(|run| run.blocks.short_len()).sum();
    let checksums = *metadata.volume().checksums();
    let journal = Journal::open(device, runs, checksums).and_then(|mut journal| {
        if !options.skips_recovery() {
            journal.load(|| may_replay(device, &superblock))?;
        }
        Ok(journal)
    });
    let journal = journal.map_err(|error| {
        refuse(
            device,
            error,
            format_args!("cannot load the journal; run ffsck"),
        )
    })?;

    // The replay may have changed any block but the journal's own.
    #[expect(clippy::redundant_closure, reason = "it must take any lifetime")]
    let replayed = volume::superblock::read(&metadata, |superblock| Geometry::of(superblock));
    if replayed.map_err(|error| report(device, error))? != Ok(geometry) {
        return Err(refuse(
            device,
            errno::corrupt(),
            format_args!("the journal changed the geometry; run ffsck"),
        ));
    }
    groups::load(&metadata).map_err(|error| report(device, error))?;

    let has_fine_times = geometry.inode_size() > Inode::BASE_SIZE;
    let limits = Limits {
        magic: Superblock::MAGIC,
        uuid: superblock.uuid(),
        max_file_size: geometry.max_file_size(),
        max_links: MAX_LINKS,
        seconds: (
            Timestamp::MIN_SECONDS,
            if has_fine_times {
                Timestamp::MAX_SECONDS
            } else {
                Timestamp::MAX_SHORT_SECONDS
            },
        ),
        time_step: if has_fine_times { 1 } else { 1_000_000_000 },
    };
    let capacity = geometry
        .blocks()
        .short_len()
        .saturating_sub(overhead(&geometry))
        .saturating_sub(journal_blocks);
    Ok((
        Mount::new(journal, metadata, &superblock, capacity)?,
        limits,
    ))
}

/// Finds the root, and makes the volume writable if it should be.
pub(super) fn start(superblock: &SuperBlock, read_only: bool) -> Result<InodeRef> {
    let mount = superblock.driver();
    let device = &mount.metadata.device;
    let root = inode::iget(superblock, InodeNr::ROOT)?;
    if root.file_type() != Some(FileType::Directory) || root.links() == 0 {
        return Err(report(
            device,
            Corruption::InodeField(InodeNr::ROOT, "mode or link count").into(),
        ));
    }

    let (state, features) = mount.read(|metadata| {
        Ok(volume::superblock::read(metadata, |found| {
            (found.state(), found.features())
        })?)
    })?;
    if state.contains(State::ERRORS)
        || !state.contains(State::VALID)
        || (mount.journal.is_loaded() && mount.journal.has_recorded_error())
    {
        pr_warn!(
            "{}: the volume has errors or is unchecked; unmount it and run ffsck\n",
            device.name()
        );
    }
    if !read_only {
        make_writable(superblock)?;
    } else if features.incompat.contains(Incompat::RECOVER)
        && mount.journal.is_loaded()
        && !device.is_read_only()
        && features.barring_writes().is_empty()
    {
        // As on ext3, a read-only mount finishes the recovery. Whatever stops that has been
        // logged, and is no reason to keep the user from reading.
        let _ = make_writable(superblock);
        let _ = mount.stop_writing();
    }
    Ok(root)
}

/// Lets the volume be written, and deals with the files that a crash left half deleted.
pub(super) fn make_writable(superblock: &SuperBlock) -> Result {
    let mount = superblock.driver();
    let device = &mount.metadata.device;
    if mount.is_writable() && !mount.journal.is_aborted() {
        return Ok(());
    }
    if !mount.journal.is_loaded() {
        let reason = format_args!("only a read-only mount is possible with norecovery");
        return Err(refuse(device, EINVAL, reason));
    }
    let features = mount.read(|metadata| {
        Ok(volume::superblock::read(metadata, |found| {
            found.features()
        })?)
    })?;
    if !features.barring_writes().is_empty() {
        let names = features.barring_writes().names();
        return Err(refuse(
            device,
            EROFS,
            format_args!("only a read-only mount is possible with: {names}"),
        ));
    }
    mount.start_writing(true)?;
    orphans::clean_up(superblock).inspect_err(|_| {
        let _ = mount.stop_writing();
    })
}

/// A copy of the superblock, read before the volume's block size is known.
fn read_superblock(device: &Device) -> Result<KVec<u8>> {
    let mut copy = KVec::from_elem(0, Superblock::SIZE, GFP_KERNEL)?;
    let block_size = device.block_size() as usize;
    let bytes = Superblock::OFFSET..Superblock::OFFSET + Superblock::SIZE;
    if device.size() < bytes.end.max(block_size) as u64 {
        return Err(refuse(
            device,
            EINVAL,
            format_args!("too small to hold a volume"),
        ));
    }
    for (piece, start) in copy.chunks_mut(block_size).zip(bytes.step_by(block_size)) {
        let (block, offset) = start
            .checked_div(block_size)
            .zip(start.checked_rem(block_size))
            .ok_or(EINVAL)?;
        device.read(BlockNr(block as u64))?.with_bytes(|bytes| {
            piece
                .iter_mut()
                .zip(bytes.iter().skip(offset))
                .for_each(|(to, from)| *to = *from);
        });
    }
    Ok(copy)
}

fn check_superblock(device: &Device, superblock: &Superblock<&[u8]>) -> Result<Volume> {
    if superblock.magic() != Superblock::MAGIC {
        return Err(refuse(
            device,
            EINVAL,
            format_args!("not a rext3 or ext3 volume"),
        ));
    }
    if !superblock.csum_verify(sys::crc32c) {
        return Err(report(device, Corruption::Superblock.into()));
    }
    let volume = Volume::new(superblock, sys::crc32c)
        .map_err(|defect| refuse(device, EINVAL, format_args!("{defect}")))?;
    let (needed, size) = (volume.geometry().size_in_bytes(), device.size());
    if needed > size {
        return Err(refuse(
            device,
            EINVAL,
            format_args!("the volume has {needed} bytes, but the device only {size}"),
        ));
    }
    if !superblock.compat().contains(Compat::HAS_JOURNAL)
        || superblock.journal_inode() == InodeNr::NONE
    {
        return Err(refuse(
            device,
            EINVAL,
            format_args!("the volume has no internal journal"),
        ));
    }
    Ok(volume)
}

fn may_replay(device: &Device, superblock: &Superblock<&[u8]>) -> Result {
    let features = superblock.features();
    if !features.incompat.contains(Incompat::RECOVER) {
        let reason = format_args!("the volume is marked clean, but its journal is not empty");
        Err(refuse(device, errno::corrupt(), reason))
    } else if device.is_read_only() || !features.barring_writes().is_empty() {
        Err(refuse(
            device,
            EROFS,
            format_args!("the journal needs a replay, but the volume cannot be written; ro,norecovery skips it"),
        ))
    } else {
        pr_info!("{}: replaying the journal\n", device.name());
        Ok(())
    }
}

/// Where the journal lies. Its inode and map never change, so they are sound before the replay.
fn journal_runs(metadata: &Metadata, number: InodeNr) -> Result<KVVec<JournalRun>> {
    let fail = |error| report(&metadata.device, error);
    let (file, len) = open_journal_file(metadata, number).map_err(fail)?;
    let mut runs = KVVec::<JournalRun>::new();
    let mut first = 0;
    while first < len {
        let extent = file.map_blocks(metadata, FileBlock(first.into()), len.saturating_sub(first));
        let Extent::Mapped(blocks) = extent.map_err(fail)? else {
            return Err(fail(Corruption::Hole(number).into()));
        };
        match runs.last_mut() {
            Some(last) if last.blocks.end == blocks.start => last.blocks.end = blocks.end,
            _ => runs.push(JournalRun { first, blocks }, GFP_KERNEL)?,
        }
        first = first.saturating_add(blocks.short_len());
    }
    Ok(runs)
}

/// The journal's file, and its length in blocks.
fn open_journal_file(metadata: &Metadata, number: InodeNr) -> volume::Result<(File, u32)> {
    let geometry = metadata.geometry();
    let place = geometry
        .inode_place(number)
        .filter(|_| !geometry.is_nameable(number));
    groups::load_one(
        metadata,
        place.ok_or(Corruption::InodeNumber(number))?.group,
    )?;
    let file = File::open(metadata, number)?;
    let len = inodes::read(metadata, number, |inode| inode.i_size())? >> geometry.block_shift();
    let most = MAX_JOURNAL_BLOCKS.min(geometry.blocks().len());
    if file.file_type() != FileType::Regular || !(journal::MIN_BLOCKS.into()..=most).contains(&len)
    {
        return Err(Corruption::InodeField(number, "mode or size for a journal").into());
    }
    Ok((file, len as u32))
}

/// The blocks that superblocks, descriptors, bitmaps and inode tables take.
fn overhead(geometry: &Geometry) -> u32 {
    let tables = match geometry.flavour() {
        Flavour::Rext3 => 0,
        Flavour::Plain => geometry.inode_table_blocks().saturating_add(2),
    };
    let fixed = geometry
        .groups()
        .flat_map(|group| geometry.fixed_blocks(group))
        .map(|range| range.short_len());
    fixed.fold(
        tables.saturating_mul(geometry.group_count()),
        u32::saturating_add,
    )
}

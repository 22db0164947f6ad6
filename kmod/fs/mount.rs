//! Mounting: checking the superblock, replaying the journal, and cleaning up after a crash.

use core::fmt;

use kernel::prelude::*;
use rext3_format::{
    journal, BlockNr, Compat, FileBlock, FileType, Flavour, Geometry, Incompat, Inode, InodeNr,
    RoCompat, State, Superblock, Timestamp,
};
use rext3_volume::{self as volume, groups, inodes, Corruption, Extent, File, Store, Volume};

use super::error::report;
use super::metadata::{Metadata, VolumeState};
use super::options::Options;
use super::{inode, namei, orphans, InodeRef, SbInfo, SuperBlock};
use crate::sys::{self, errno, Device, Disk, JournalRun, Limits};

/// The largest journal that mke2fs makes. It bounds the table of the journal's runs.
const MAX_JOURNAL_BLOCKS: u64 = 10_240_000;

/// Logs why `device` cannot be mounted, and returns `error`.
fn refuse(device: &Device, error: Error, reason: fmt::Arguments<'_>) -> Error {
    pr_err!("{}: {reason}\n", device.name());
    error
}

/// Reads the volume on `disk`, and replays its journal. It starts out read-only.
pub(super) fn read_super(disk: &mut Disk, options: &Options) -> Result<(SbInfo, Limits)> {
    let bytes = read_superblock(disk.device())?;
    let superblock = Superblock(bytes.as_slice());
    let volume = check_superblock(disk.device(), &superblock)?;
    let geometry = *volume.geometry();
    if let Err(error) = disk.set_block_size(geometry.block_size()) {
        let size = geometry.block_size();
        return Err(refuse(
            disk.device(),
            error,
            format_args!("blocks of {size} bytes do not suit this device or kernel"),
        ));
    }
    let state = VolumeState::new(volume, &superblock)?;

    let runs = journal_runs(&state.on(disk.device()), superblock.journal_inode())?;
    let journal_blocks: u32 = runs.iter().map(|run| run.blocks.short_len()).sum();
    disk.open_journal(runs, *state.volume().checksums())
        .map_err(|error| refuse_journal(disk.device(), error))?;
    if !options.skips_recovery() {
        load_journal(disk, &superblock)?;
    }

    let (device, metadata) = (disk.device(), state.on(disk.device()));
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
        max_links: (!geometry.has_ro(RoCompat::DIR_NLINK)).then_some(namei::MAX_LINKS),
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
        SbInfo::new(state, &superblock, capacity, disk.journal()?.is_loaded())?,
        limits,
    ))
}

/// Finds the root, and makes the volume writable if it should be.
pub(super) fn start(sb: &SuperBlock, read_only: bool) -> Result<InodeRef<'_>> {
    let device = sb.device();
    let root = inode::iget(sb, InodeNr::ROOT)?;
    if root.file_type() != Some(FileType::Directory) || root.links() == 0 {
        return Err(report(
            device,
            Corruption::InodeField(InodeNr::ROOT, "mode or link count").into(),
        ));
    }

    let (state, features) = sb.read(|metadata| {
        Ok(volume::superblock::read(metadata, |found| {
            (found.state(), found.features())
        })?)
    })?;
    if state.contains(State::ERRORS)
        || !state.contains(State::VALID)
        || (sb.journal().is_loaded() && sb.journal().has_recorded_error())
    {
        pr_warn!(
            "{}: the volume has errors or is unchecked; unmount it and run ffsck\n",
            device.name()
        );
    }
    if !read_only {
        make_writable(sb)?;
    } else if features.incompat.contains(Incompat::RECOVER)
        && sb.journal().is_loaded()
        && !device.is_read_only()
        && features.barring_writes().is_empty()
    {
        // As on ext3, a read-only mount finishes the recovery. Whatever stops that has been
        // logged, and is no reason to keep the user from reading.
        let _ = make_writable(sb);
        let _ = sb.stop_writing();
    }
    Ok(root)
}

/// Lets the volume be written, and deals with the files that a crash left half deleted.
pub(super) fn make_writable(sb: &SuperBlock) -> Result {
    let device = sb.device();
    if sb.is_writable() && !sb.journal().is_aborted() {
        return Ok(());
    }
    if !sb.journal().is_loaded() {
        let reason = format_args!("only a read-only mount is possible with norecovery");
        return Err(refuse(device, EINVAL, reason));
    }
    let features = sb.read(|metadata| {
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
    sb.start_writing(true)?;
    orphans::clean_up(sb).inspect_err(|_| {
        let _ = sb.stop_writing();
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
    Ok(volume.with_tree_pool())
}

fn refuse_journal(device: &Device, error: Error) -> Error {
    refuse(
        device,
        error,
        format_args!("cannot load the journal; run ffsck"),
    )
}

fn load_journal(disk: &mut Disk, superblock: &Superblock<&[u8]>) -> Result {
    if disk.journal()?.has_fast_commits() {
        let reason = format_args!(
            "the journal has fast commits, which only ext4 or e2fsck can replay; ro,norecovery skips it"
        );
        return Err(refuse(disk.device(), EINVAL, reason));
    }
    if disk.journal()?.needs_replay() {
        may_replay(disk.device(), superblock)?;
    }
    disk.load_journal()
        .map_err(|error| refuse_journal(disk.device(), error))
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
fn journal_runs(metadata: &Metadata<'_>, number: InodeNr) -> Result<KVVec<JournalRun>> {
    let fail = |error| report(metadata.device, error);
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
fn open_journal_file(metadata: &Metadata<'_>, number: InodeNr) -> volume::Result<(File, u32)> {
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

//! Commits an overlay through a write-ahead log, and finishes a commit that was cut off.
//!
//! A flush follows each step:
//! 1. Copies go to unused blocks, and the log (the bytes that change) to spare ones.
//! 2. The superblock gets the anchor, and is marked as having errors. This is the commit point.
//! 3. The changes go to their places.
//! 4. The final superblock replaces the anchored one.
//!
//! If a bad sector refuses a write, the commit stops at the end of that step. The caller then moves
//! what was to go there, in a further commit.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use rext3_device::{BlockIo, crc32c};
use rext3_format::repair_log::{self, ANCHOR, Anchor, LINK_SIZE, PATCH_HEADER_SIZE, PatchHeader};
use rext3_format::{BlockNr, Geometry, State, Superblock, to_index, to_u32};

use super::Source;
use super::overlay::{Overlay, PAGE, Page};

const SUPERBLOCK: u64 = Superblock::OFFSET as u64;
const MAX_WRITE: u64 = 1 << 20;
/// How many writes have what they copy, or leave unchanged, read together.
const RUNS_READ_TOGETHER: usize = 64;

/// How a commit went.
#[derive(Debug)]
pub(crate) enum Committed {
    Safely,
    /// The volume had no room for the log.
    WithoutLog,
    /// A write of step 1 was refused, and the volume is as it was.
    NotAtAll,
    /// A write of step 3 was refused.
    InPart(Unfinished),
}

/// What remains of a commit that stopped before step 4. Its log stays anchored until the next.
#[derive(Debug)]
pub(crate) struct Unfinished {
    /// The final superblock, marked as having errors.
    pub(crate) superblock: Vec<u8>,
    pub(crate) log_blocks: Vec<BlockNr>,
}

impl Unfinished {
    fn new(superblock: Vec<u8>, log_blocks: Vec<BlockNr>) -> Self {
        // Until a check has seen the result, the volume must not pass for clean.
        let mut superblock = Superblock(superblock);
        superblock.set_state(superblock.state().with(State::ERRORS));
        superblock.0[ANCHOR].fill(0);
        superblock.csum_set(crc32c);
        Self {
            superblock: superblock.0,
            log_blocks,
        }
    }
}

/// Writes `overlay` to the layer below it. The log may use the `spare` blocks, which must be of
/// no use to the volume either before or after the commit.
pub(crate) fn commit(
    overlay: &Overlay,
    geometry: &Geometry,
    spare: impl Iterator<Item = BlockNr>,
) -> io::Result<Committed> {
    let (device, block_size) = (overlay.below, geometry.block_size());
    let Changes {
        copies,
        changed,
        log,
    } = Changes::of(overlay);
    if copies.is_empty() && changed.iter().all(|page| *page == SUPERBLOCK) {
        if !changed.is_empty() {
            write_superblock(overlay, &overlay.read_vec(SUPERBLOCK, Superblock::SIZE))?;
        }
        return Ok(Committed::Safely);
    }
    write_pages(overlay, &copies, PAGE as u64)?;
    overlay.forget_copies();
    let pieces = log.chunks(block_size as usize - LINK_SIZE);
    let places: Vec<BlockNr> = spare.take(pieces.len()).collect();
    let has_room = places.len() == pieces.len();

    let mut superblock = Superblock(vec![0; Superblock::SIZE]);
    overlay.read_below(SUPERBLOCK, &mut superblock.0);
    let is_usable =
        Geometry::with_ext4(&superblock).as_ref() == Ok(geometry) && superblock.csum_verify(crc32c);
    if !is_usable {
        overlay.read(SUPERBLOCK, &mut superblock.0);
    }
    let unmarked =
        Some(superblock.clone()).filter(|old| is_usable && !old.state().contains(State::ERRORS));
    superblock.set_state(superblock.state().with(State::ERRORS));
    if let (true, Some(first)) = (has_room, places.first()) {
        let blocks = Overlay::new(overlay.media, device);
        for (index, piece) in pieces.enumerate() {
            let next = places.get(index + 1).copied().unwrap_or_default();
            let mut block = [&to_u32(next.0).to_le_bytes(), piece].concat();
            block.resize(block_size as usize, 0);
            blocks.write(geometry.byte_offset(places[index]), &block);
        }
        let pages: Vec<u64> = blocks.pages().keys().copied().collect();
        write_pages(&blocks, &pages, PAGE as u64)?;
        let mut anchor = Anchor(&mut superblock.0[ANCHOR]);
        anchor.set_magic(repair_log::MAGIC);
        anchor.set_log_len(log.len() as u64);
        anchor.set_first_block(*first);
        anchor.set_block_size(block_size);
        anchor.set_log_checksum(crc32c(0, &log));
        let checksum = repair_log::anchor_checksum(&superblock.0, crc32c);
        Anchor(&mut superblock.0[ANCHOR]).set_checksum(checksum);
        // The mark and the anchor lie in different sectors, and the mark alone would make the next
        // run distrust the orphan list. So the anchor goes first. It is void until the mark follows.
        if let Some(mut early) = unmarked.filter(crate::prepare::orphans::are_present) {
            early.0[ANCHOR].copy_from_slice(&superblock.0[ANCHOR]);
            early.csum_set(crc32c);
            device.write_at(SUPERBLOCK, &early.0)?;
        }
    }
    device.flush()?;
    if overlay.media.has_refused() {
        return Ok(Committed::NotAtAll);
    }
    superblock.csum_set(crc32c);
    let last = overlay.read_vec(SUPERBLOCK, Superblock::SIZE);
    write_superblock(overlay, &superblock.0)?;
    write_in_place(overlay, changed, block_size, &last)?;
    Ok(if overlay.media.has_refused() {
        Committed::InPart(Unfinished::new(last, places))
    } else if has_room {
        Committed::Safely
    } else {
        Committed::WithoutLog
    })
}

/// What an overlay changes.
#[derive(Default)]
struct Changes {
    /// The pages that are copies, and need no logging.
    copies: Vec<u64>,
    /// The other pages that differ from the device.
    changed: Vec<u64>,
    /// A patch for each of those. That of the superblock is always there, and whole.
    log: Vec<u8>,
}

impl Changes {
    fn of(overlay: &Overlay) -> Self {
        let mut changes = Self::default();
        changes.add_patch(SUPERBLOCK, &overlay.read_vec(SUPERBLOCK, Superblock::SIZE));
        let mut old = [0; PAGE];
        let is_written = |(_, page): &(&u64, &Page)| matches!(page, Page::Bytes(_));
        overlay.media.prefetch(
            overlay
                .pages()
                .iter()
                .filter(is_written)
                .map(|(offset, _)| *offset),
        );
        for (&offset, page) in overlay.pages().iter() {
            let Page::Bytes(new) = page else {
                changes.copies.push(offset);
                continue;
            };
            overlay.read_below(offset, &mut old);
            let differs = |index: &usize| old[*index] != new[*index];
            let span = match ((0..PAGE).find(differs), (0..PAGE).rfind(differs)) {
                _ if overlay.media.is_bad(offset..offset + PAGE as u64) => 0..PAGE,
                (Some(first), Some(last)) => first..last + 1,
                _ => continue,
            };
            changes.changed.push(offset);
            if offset != SUPERBLOCK {
                changes.add_patch(offset + span.start as u64, &new[span]);
            }
        }
        changes
    }

    fn add_patch(&mut self, offset: u64, bytes: &[u8]) {
        let mut header = PatchHeader([0; PATCH_HEADER_SIZE]);
        header.set_offset(offset);
        header.set_patch_len(to_u32(bytes.len() as u64));
        self.log.extend(header.0);
        self.log.extend(bytes);
    }
}

/// Step 3, and unless a write of it is refused, step 4.
fn write_in_place(
    overlay: &Overlay,
    mut pages: Vec<u64>,
    block_size: u32,
    superblock: &[u8],
) -> io::Result<()> {
    pages.retain(|page| *page != SUPERBLOCK);
    // Whole blocks, because a drive cannot write part of a bad sector; but not the superblock's.
    let (head, rest) = pages.split_at(pages.partition_point(|page| *page < block_size.into()));
    write_pages(overlay, head, PAGE as u64)?;
    write_pages(overlay, rest, block_size.into())?;
    overlay.below.flush()?;
    if overlay.media.has_refused() {
        return Ok(());
    }
    write_superblock(overlay, superblock)
}

fn write_superblock(overlay: &Overlay, superblock: &[u8]) -> io::Result<()> {
    let mut head = vec![0; 4096];
    if overlay
        .media
        .is_bad(SUPERBLOCK..SUPERBLOCK + Superblock::SIZE as u64)
    {
        // The drive's own sector may be this large.
        overlay.read_below(0, &mut head);
        head[Superblock::OFFSET..][..Superblock::SIZE].copy_from_slice(superblock);
        overlay.below.write_at(0, &head)?;
    } else {
        overlay.below.write_at(SUPERBLOCK, superblock)?;
    }
    overlay.below.flush()
}

/// Writes through the `unit`-sized pieces that hold `pages`, which are in ascending order.
fn write_pages(overlay: &Overlay, pages: &[u64], unit: u64) -> io::Result<()> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for start in pages.iter().map(|page| page - page % unit) {
        match runs.last_mut() {
            Some(run) if start < run.end => {}
            Some(run) if start == run.end && run.end - run.start < MAX_WRITE => run.end += unit,
            _ => runs.push(start..start + unit),
        }
    }
    for some in runs.chunks(RUNS_READ_TOGETHER) {
        overlay.prefetch(&mut some.iter().flat_map(|run| run.clone().step_by(PAGE)));
        for run in some {
            let bytes = overlay.read_vec(run.start, to_index(run.end - run.start));
            overlay.below.write_at(run.start, &bytes)?;
        }
    }
    Ok(())
}

/// The log of a commit that passed its commit point and did not finish.
pub(crate) struct Pending {
    log: Vec<u8>,
    blocks: Vec<BlockNr>,
    block_size: u32,
}

impl Pending {
    /// The log that the superblock anchors, if it is still valid and whole.
    pub(crate) fn find(disk: &Overlay) -> Option<Self> {
        let superblock = disk.read_vec(SUPERBLOCK, Superblock::SIZE);
        let anchor = Anchor(&superblock[ANCHOR]);
        let block_size = anchor.block_size();
        if anchor.magic() != repair_log::MAGIC
            || anchor.checksum() != repair_log::anchor_checksum(&superblock, crc32c)
            || !block_size.is_power_of_two()
            || !(1024..=65_536).contains(&block_size)
        {
            return None;
        }
        let (mut log, mut next, mut seen) = (Vec::new(), anchor.first_block().0, HashSet::new());
        while (log.len() as u64) < anchor.log_len() {
            if next == 0 || !seen.insert(next) {
                return None;
            }
            let block = disk.read_vec(next * u64::from(block_size), block_size as usize);
            let (link, piece) = block.split_first_chunk::<LINK_SIZE>()?;
            next = u64::from(u32::from_le_bytes(*link));
            log.extend(piece);
        }
        log.truncate(to_index(anchor.log_len()));
        let blocks = seen.into_iter().map(BlockNr).collect();
        let pending = Self {
            log,
            blocks,
            block_size,
        };
        let end = disk.size() - disk.size() % u64::from(block_size);
        let fits = |(offset, bytes): (u64, &[u8])| {
            offset
                .checked_add(bytes.len() as u64)
                .is_some_and(|last| last <= end)
        };
        (crc32c(0, &pending.log) == anchor.log_checksum() && pending.patches().all(fits))
            .then_some(pending)
    }

    fn patches(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut rest = &self.log[..];
        std::iter::from_fn(move || {
            let (header, after) = rest.split_at_checked(PATCH_HEADER_SIZE)?;
            let header = PatchHeader(header);
            let bytes;
            (bytes, rest) = after.split_at_checked(header.patch_len() as usize)?;
            Some((header.offset(), bytes))
        })
    }

    /// Does steps 3 and 4 again, on the layer below `disk`. Returns what remains, if any does.
    pub(crate) fn finish(self, disk: &Overlay) -> io::Result<Option<Unfinished>> {
        let patched = Overlay::new(disk.media, disk.below);
        self.patches()
            .for_each(|(offset, bytes)| patched.write(offset, bytes));
        let pages = patched.pages().keys().copied().collect();
        let rest = Unfinished::new(patched.read_vec(SUPERBLOCK, Superblock::SIZE), self.blocks);
        write_in_place(&patched, pages, self.block_size, &rest.superblock)?;
        Ok(disk.media.has_refused().then_some(rest))
    }
}

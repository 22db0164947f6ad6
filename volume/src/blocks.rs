//! Taking blocks from the block bitmaps, and giving them back.

use core::ops::Range;

use rext3_format::{
    bitmap, to_usize, BlockNr, BlockRange, Flavour, Geometry, GroupFlags, GroupNr, Incompat,
};

use crate::groups::{self, narrow, OwnedDescriptor};
use crate::policy::{self, Fit, Search};
use crate::promises::Reach;
use crate::{AllocationRequest, Corruption, Error, Kind, Purpose, Result, Store, Transaction};

/// [`Fit::FromEnd`] fills windows of this many blocks, each in ascending order.
const CLUSTER: u32 = 256;

/// Takes a run of between one and `request.len` blocks, all in one group.
pub fn allocate(txn: &impl Transaction, request: AllocationRequest) -> Result<BlockRange> {
    match allocate_within(txn, Reach::Available, request) {
        // Asking for the right may be audited, so it is done only when it matters.
        None if txn.may_use_reserve() => allocate_within(txn, Reach::Reserve, request),
        taken => taken,
    }
    .unwrap_or(Err(Error::NoSpace))
}

/// As [`allocate`], or `None` if no block is within `reach`.
pub(crate) fn allocate_within(
    txn: &impl Transaction,
    reach: Reach,
    request: AllocationRequest,
) -> Option<Result<BlockRange>> {
    let (volume, most) = (txn.volume(), request.len.max(1));
    // With no promise to keep, racing tasks may as well reach a little too far.
    if !volume.geometry().has(Incompat::EXTENTS) {
        let len = volume.reachable(reach).min(most);
        let taken = (len > 0).then(|| allocate_promised(txn, request, len))?;
        return Some(taken.inspect(|run| volume.promise_anyway(run.short_len())));
    }
    let len = volume.promise(reach, 1, most)?;
    let taken = allocate_promised(txn, request, len);
    volume.end_promise(len.saturating_sub(taken.map_or(0, |run| run.short_len())));
    Some(taken)
}

/// As [`allocate`], for a caller that has been promised `len` blocks. Those that it gets are no
/// longer promised.
pub(crate) fn allocate_promised(
    txn: &impl Transaction,
    request: AllocationRequest,
    len: u32,
) -> Result<BlockRange> {
    for search in policy::searches(txn.geometry(), request) {
        if search.is_intrusion() && txn.can_wait_for_held() && policy::data_is_held(txn) {
            break;
        }
        if let Some(run) = take(txn, search, len)? {
            if let Purpose::Small { .. } = request.purpose {
                txn.volume()
                    .log_heads
                    .set(txn.geometry(), request.home, run.end);
            }
            return Ok(run);
        }
    }
    Err(Error::NoSpace)
}

/// Gives back a `run` that lies in one group.
pub fn free(txn: &impl Transaction, run: BlockRange) -> Result {
    let geometry = txn.geometry();
    let group = geometry.group_of(run.start);
    if run.intersect(geometry.group_blocks(group)) != run || !may_be_owned(txn, run) {
        return Err(Corruption::Bitmap(group).into());
    }
    txn.with_group_locked(group, || {
        let mut descriptor = with_bitmap_written(txn, group)?;
        mark(txn, group, &mut descriptor, run, false)?;
        txn.volume().end_promise(run.short_len());
        txn.hold(descriptor.block_bitmap(), bits_of(geometry, group, run))
    })
}

/// Shows `work` the first run in `range` of at least `least` blocks that are free for good, while
/// none of them can be taken. It looks in one group, and returns where to look next.
pub fn with_free_run(
    txn: &impl Transaction,
    range: BlockRange,
    least: u32,
    work: impl FnOnce(BlockRange),
) -> Result<BlockNr> {
    let geometry = txn.geometry();
    let group = geometry.group_of(range.start);
    let blocks = geometry.group_blocks(group);
    txn.with_group_locked(group, || {
        let descriptor = groups::read(txn, group)?;
        let run = if descriptor
            .flags()
            .contains(GroupFlags::BLOCK_BITMAP_WRITTEN)
        {
            let kind = Kind::BlockBitmap(descriptor.block_bitmap_checksum());
            let bits = txn.read_with_held(descriptor.block_bitmap(), kind, |used, held| {
                let taken = |index| bitmap::word(used, index) | bitmap::word(held, index);
                find(
                    taken,
                    |_| false,
                    bits_of(geometry, group, range),
                    Fit::Lowest { room: least, least },
                    u32::MAX,
                )
            })?;
            bits.map_or(BlockRange::default(), |bits| {
                blocks_of(geometry, group, bits)
            })
        } else {
            // The fixed blocks lie at the ends of the group.
            geometry
                .fixed_blocks(group)
                .fold(blocks, |free, fixed| {
                    if fixed.start == blocks.start {
                        BlockRange {
                            start: fixed.end,
                            ..free
                        }
                    } else {
                        BlockRange {
                            end: fixed.start,
                            ..free
                        }
                    }
                })
                .intersect(range)
        };
        if run.len() < u64::from(least.max(1)) {
            return Ok(blocks.end);
        }
        if !may_be_owned(txn, run) {
            return Err(Corruption::Bitmap(group).into());
        }
        work(run);
        Ok(run.end)
    })
}

/// Whether a file could have the blocks of `run`: they are in the volume, and none is a
/// superblock, a descriptor, a bitmap, part of an inode table, or protected.
pub(crate) fn may_be_owned(store: &impl Store, run: BlockRange) -> bool {
    let geometry = store.geometry();
    let is_clear = |group: GroupNr| {
        groups::state(store, group).is_ok_and(|state| {
            let tables = groups::table_ranges(geometry, state.tables());
            !geometry
                .fixed_blocks(group)
                .chain(tables)
                .any(|taken| taken.overlaps(run))
        })
    };
    let lies_in = |range: BlockRange| range.start <= run.start && run.end <= range.end;
    let is_open = groups::state(store, geometry.group_of(run.start))
        .is_ok_and(|state| lies_in(state.open_blocks()));
    !run.is_empty()
        && (is_open || (lies_in(geometry.blocks()) && groups_of(geometry, run).all(is_clear)))
        && !store.is_protected(run)
}

fn groups_of(geometry: &Geometry, range: BlockRange) -> impl DoubleEndedIterator<Item = GroupNr> {
    let first = geometry.group_of(range.start);
    let end = range
        .iter()
        .next_back()
        .map_or(first, |last| geometry.group_of(last).plus(1));
    (first.0..end.0).map(GroupNr)
}

/// The bits of the bitmap of `group` that stand for its blocks in `range`.
fn bits_of(geometry: &Geometry, group: GroupNr, range: BlockRange) -> Range<u32> {
    let blocks = geometry.group_blocks(group);
    let range = range.intersect(blocks);
    blocks.index_of(range.start)..blocks.index_of(range.end)
}

/// The inverse of [`bits_of`].
fn blocks_of(geometry: &Geometry, group: GroupNr, bits: Range<u32>) -> BlockRange {
    let first = geometry.group_blocks(group).start;
    BlockRange {
        start: first.plus(u64::from(bits.start)),
        end: first.plus(u64::from(bits.end)),
    }
}

fn take(txn: &impl Transaction, search: Search, len: u32) -> Result<Option<BlockRange>> {
    let geometry = txn.geometry();
    let mut groups = groups_of(geometry, search.range);
    while let Some(group) = if search.fit == Fit::FromEnd {
        groups.next_back()
    } else {
        groups.next()
    } {
        if search.may_succeed(geometry.flavour(), groups::state(txn, group)?) {
            let run = txn.with_group_locked(group, || take_in_group(txn, group, search, len))?;
            if run.is_some() {
                return Ok(run);
            }
        }
    }
    Ok(None)
}

fn take_in_group(
    txn: &impl Transaction,
    group: GroupNr,
    search: Search,
    len: u32,
) -> Result<Option<BlockRange>> {
    let geometry = txn.geometry();
    let mut descriptor = with_bitmap_written(txn, group)?;
    let kind = Kind::BlockBitmap(descriptor.block_bitmap_checksum());
    let bits = bits_of(geometry, group, search.range);
    let first = geometry.group_blocks(group).start;
    let is_tail = |bit: u32| txn.volume().tails.contains(first.plus(bit.into()));
    let found = txn.read_with_held(descriptor.block_bitmap(), kind, |used, held| {
        let bits = match search.fit {
            Fit::Lowest { .. } => bitmap::first_free(used, bits.clone())?..bits.end,
            Fit::Continue { .. } | Fit::FromEnd => bits,
        };
        find(
            |index| bitmap::word(used, index) | bitmap::word(held, index),
            is_tail,
            bits,
            search.fit,
            len,
        )
    })?;
    let Some(found) = found else {
        return Ok(None);
    };
    let run = blocks_of(geometry, group, found);
    if !may_be_owned(txn, run) {
        return Err(Corruption::Bitmap(group).into());
    }
    mark(txn, group, &mut descriptor, run, true)?;
    Ok(Some(run))
}

/// Chooses up to `len` consecutive `bits` that are clear in the bitmap whose words `taken` gives.
fn find(
    taken: impl Fn(u32) -> u64,
    is_tail: impl Fn(u32) -> bool,
    bits: Range<u32>,
    fit: Fit,
    len: u32,
) -> Option<Range<u32>> {
    let next_free = |from: u32| bitmap::first_set_in(|index| !taken(index), from..bits.end);
    let run_from = |start: u32, most: u32| {
        let limit = start.saturating_add(most).min(bits.end);
        start..bitmap::first_set_in(&taken, start..limit).unwrap_or(limit)
    };
    let lowest = next_free(bits.start)?;
    let start = match fit {
        Fit::Continue { .. } if lowest == bits.start => lowest,
        Fit::Continue { room, least } | Fit::Lowest { room, least } => {
            let room = room.max(1);
            let is_polite = matches!(fit, Fit::Continue { .. });
            let (mut longest, mut next) = (lowest..lowest, Some(lowest));
            while let Some(start) = next.filter(|_| longest.len() < to_usize(room)) {
                let mut run = run_from(start, room);
                if is_polite && run.len() == to_usize(room) && is_tail(start) {
                    run = run_from(run.end, room);
                }
                next = next_free(run.end);
                if run.len() > longest.len() {
                    longest = run;
                }
            }
            Some(longest)
                .filter(|run| run.len() >= to_usize(least))?
                .start
        }
        Fit::FromEnd => {
            let highest = bitmap::last_set_in(|index| !taken(index), bits.clone())?;
            next_free((highest & !(CLUSTER - 1)).max(bits.start))?
        }
    };
    Some(run_from(start, len))
}

/// The descriptor of a locked `group`, whose block bitmap is first written if it never was.
fn with_bitmap_written(txn: &impl Transaction, group: GroupNr) -> Result<OwnedDescriptor> {
    let geometry = txn.geometry();
    let mut descriptor = groups::read(txn, group)?;
    if !descriptor
        .flags()
        .contains(GroupFlags::BLOCK_BITMAP_WRITTEN)
    {
        let address = descriptor.block_bitmap();
        let checksum = txn.create(address, Kind::BlockBitmap(0), |bytes| {
            for fixed in geometry.fixed_blocks(group) {
                bitmap::fill(bytes, bits_of(geometry, group, fixed), true);
            }
            bitmap::pad(bytes, geometry.group_blocks(group).short_len());
            txn.volume().checksums().bitmap(address, bytes)
        })?;
        descriptor.set_block_bitmap_checksum(checksum);
        descriptor.set_flags(descriptor.flags().with(GroupFlags::BLOCK_BITMAP_WRITTEN));
        groups::write(txn, group, &mut descriptor)?;
    }
    Ok(descriptor)
}

/// Marks a `run` of a locked `group` as in use or as free, in its bitmap and its descriptor.
fn mark(
    txn: &impl Transaction,
    group: GroupNr,
    descriptor: &mut OwnedDescriptor,
    run: BlockRange,
    in_use: bool,
) -> Result {
    let geometry = txn.geometry();
    let (address, bits) = (descriptor.block_bitmap(), bits_of(geometry, group, run));
    let old = descriptor.block_bitmap_checksum();
    let checksum = txn.modify(address, Kind::BlockBitmap(old), |bytes| {
        if let (false, Some(bit)) = (in_use, bitmap::first_free(bytes, bits.clone())) {
            return Err(Corruption::FreeBlock(
                geometry.group_blocks(group).start.plus(u64::from(bit)),
            ));
        }
        Ok(txn
            .volume()
            .checksums()
            .fill_bitmap(address, bytes, old, bits, in_use))
    })??;
    descriptor.set_block_bitmap_checksum(checksum);

    let adjust = |free: u16, blocks: BlockRange| {
        let count = narrow(blocks.short_len());
        let free = if in_use {
            free.checked_sub(count)
        } else {
            free.checked_add(count)
        };
        free.ok_or(Corruption::Bitmap(group))
    };
    descriptor.set_free_blocks(adjust(descriptor.free_blocks(), run)?);
    if geometry.flavour() == Flavour::Rext3 {
        let in_region = run.intersect(geometry.zone_of(group).region);
        descriptor.set_free_region_blocks(adjust(descriptor.free_region_blocks(), in_region)?);
    }
    groups::write(txn, group, descriptor)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Where another file would go on.
    const TAIL: u32 = 200;

    fn find_in(used: &[Range<u32>], bits: Range<u32>, fit: Fit, len: u32) -> Option<Range<u32>> {
        let mut map = [0; 128];
        used.iter()
            .for_each(|run| bitmap::fill(&mut map, run.clone(), true));
        find(
            |index| bitmap::word(&map, index),
            |bit| bit == TAIL,
            bits,
            fit,
            len,
        )
    }

    #[test]
    fn a_run_skips_gaps_too_small_for_it() {
        assert_eq!(
            find_in(
                &[0..5, 7..70],
                0..1024,
                Fit::Lowest { room: 8, least: 1 },
                4
            ),
            Some(70..74)
        );
    }

    #[test]
    fn a_small_gap_is_taken_when_there_is_no_other() {
        assert_eq!(
            find_in(
                &[0..5, 7..1024],
                0..1024,
                Fit::Lowest { room: 8, least: 1 },
                4
            ),
            Some(5..7)
        );
    }

    #[test]
    fn a_gap_under_the_least_is_left() {
        let find = |least| find_in(&[0..5, 7..1024], 0..1024, Fit::Lowest { room: 8, least }, 4);
        assert_eq!((find(2), find(3)), (Some(5..7), None));
    }

    #[test]
    fn a_blocked_file_leaves_room_for_its_growing_neighbour_and_a_new_file_does_not() {
        let used = [0..5, 5..TAIL];
        assert_eq!(
            find_in(&used, 190..1024, Fit::Continue { room: 8, least: 1 }, 4),
            Some(208..212)
        );
        assert_eq!(
            find_in(&used, 0..1024, Fit::Lowest { room: 8, least: 1 }, 4),
            Some(200..204)
        );
    }

    #[test]
    fn a_free_goal_is_taken_however_small_its_gap() {
        assert_eq!(
            find_in(
                &[0..5, 7..70],
                5..1024,
                Fit::Continue { room: 8, least: 1 },
                4
            ),
            Some(5..7)
        );
    }

    #[test]
    fn guests_fill_the_last_cluster_upwards_and_then_the_one_before() {
        assert_eq!(
            find_in(&[0..5, 768..770], 0..1000, Fit::FromEnd, 1),
            Some(770..771)
        );
        assert_eq!(
            find_in(&[0..5, 768..1000], 0..1000, Fit::FromEnd, 1),
            Some(512..513)
        );
    }

    #[test]
    fn nothing_is_found_outside_the_range() {
        assert_eq!(
            find_in(&[0..5, 9..64], 9..64, Fit::Lowest { room: 1, least: 1 }, 1),
            None
        );
        assert_eq!(
            find_in(&[0..5, 9..60], 9..62, Fit::Lowest { room: 1, least: 1 }, 9),
            Some(60..62)
        );
    }
}

//! Checks where the descriptors put the bitmaps and inode tables, if only they can say.
//!
//! The descriptor, its backups and mke2fs's habit each have a say. Where they differ, the contents
//! of the blocks decide: the right bitmap has the descriptor's count of free bits, and the right
//! table has just the inodes that the bitmap shows in use.

use std::cell::{Cell, OnceCell};
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};

use rext3_format::{
    BlockNr, BlockRange, FileType, Geometry, GroupNr, GroupTables, Incompat, Inode, InodeNr,
    RoCompat, Superblock, bitmap,
};

use super::Depth;
use crate::bitset::{BitSet, bits};
use crate::finding::Finding;
use crate::rules::backups::is_same_volume;
use crate::volume::csum::{self, Csum};
use crate::volume::{OwnedSuperblock, Table, Volume};

/// How many backups of each of the two kinds in [`Backups::others`] are heard.
const WITNESSES: usize = 4;
/// How much of a place is read to judge whether an inode table is there.
const SAMPLE_BLOCKS: u64 = 32;
/// How far a table that no witness can place is looked for. The tables of a flex group span about this.
const SEARCH_BLOCKS: u64 = 8192;
/// A directory's `.` gives its own number, and so shows that a table is not shifted.
const DIRECTORY_WEIGHT: i64 = 1 << 16;

/// The backups of the descriptors, each block of which is read when it is first needed.
struct Backups<'a> {
    volume: &'a Volume<'a>,
    first: Option<BlockNr>,
    others: OnceCell<Vec<BlockNr>>,
    blocks: HashMap<BlockNr, Vec<u8>>,
}

impl Backups<'_> {
    /// What the backups that start at `starts` say of `group`. With `meta_bg` it may have its own.
    fn say(&mut self, starts: &[BlockNr], group: GroupNr) -> Vec<GroupTables> {
        let (volume, geometry) = (self.volume, &self.volume.geometry);
        let (per_block, offset) = (
            geometry.descriptors_per_block().get(),
            geometry.descriptor_place(group).1,
        );
        let (index, first) = (group.0 / per_block, group.0 - group.0 % per_block);
        let own = [first + 1, first + per_block - 1]
            .into_iter()
            .filter(|group| *group < geometry.group_count());
        let own = own.filter_map(|group| Some(geometry.meta_descriptors_in(GroupNr(group))?.1));
        let shared = starts
            .iter()
            .map(|start| volume.backup_at(*start))
            .filter(|backup| backup.first_index == 0);
        let shared =
            shared.filter_map(|backup| backup.descriptor_blocks().iter().nth(index as usize));
        let mut blocks: Vec<BlockNr> = own.chain(shared).collect();
        blocks.dedup();
        let say = |block| {
            volume.tables_in(
                &self
                    .blocks
                    .entry(block)
                    .or_insert_with(|| volume.read_block(block))[offset..],
            )
        };
        blocks.into_iter().map(say).collect()
    }

    fn first(&mut self, group: GroupNr) -> Option<GroupTables> {
        let first = self.first;
        self.say(first.as_slice(), group).first().copied()
    }

    /// Those behind this volume's superblock, and those behind a destroyed one, which may have been
    /// spared. Never those of another volume.
    fn others(&mut self, group: GroupNr) -> Vec<GroupTables> {
        let find = || {
            let (volume, mut own, mut nameless) = (self.volume, Vec::new(), Vec::new());
            for start in volume.geometry.backup_superblocks() {
                let copy = Superblock(volume.read_block(start));
                match Geometry::with_ext4(&copy) {
                    Ok(_) if is_same_volume(&copy, &volume.superblock) => own.push(start),
                    Err(_) if nameless.len() < WITNESSES => nameless.push(start),
                    _ => {}
                }
                if own.len() == WITNESSES {
                    break;
                }
            }
            [own, nameless].concat()
        };
        let starts = self.others.get_or_init(find).clone();
        self.say(&starts, group)
    }
}

/// `damaged` are the groups whose descriptors are known to be.
pub(super) fn check(
    volume: &Volume,
    depth: Depth,
    damaged: &BTreeSet<GroupNr>,
    findings: &mut Vec<Finding>,
) {
    let geometry = &volume.geometry;
    let first = geometry.backup_superblocks().next();
    let mut backups = Backups {
        volume,
        first,
        others: OnceCell::new(),
        blocks: HashMap::new(),
    };
    let mut placer = Placer {
        volume,
        taken: BitSet::default(),
        search_budget: Cell::new(32 * SEARCH_BLOCKS),
    };
    for group in geometry.groups() {
        geometry
            .fixed_blocks(group)
            .for_each(|blocks| placer.taken.insert(bits(blocks)));
    }
    // The groups that nothing speaks against go first, so that no other is placed over them.
    let mut doubtful = Vec::new();
    for group in geometry.groups() {
        let is_damaged = damaged.contains(&group);
        // What the repair of a descriptor takes for its one wrong bit may be in a pointer.
        let stored = match is_damaged {
            true => corrected_tables(volume, group).0,
            false => volume.tables(group),
        };
        let has_csum = geometry.has_lazy_tables() && !is_damaged;
        let is_usual = stored == geometry.standard_tables(group);
        let is_confirmed = match depth {
            Depth::Quick
                if is_usual || has_csum || (geometry.has(Incompat::FLEX_BG) && !is_damaged) =>
            {
                true
            }
            _ => match backups.first(group) {
                Some(copy) => copy == stored || (has_csum && placer.outweighs(group, stored, copy)),
                None => {
                    is_usual
                        || (has_csum
                            && (volume.high_water(group) == 0
                                || placer.outweighs(group, stored, stored)))
                }
            },
        };
        if !(is_confirmed && placer.take_all(group, stored)) {
            doubtful.push(group);
        }
    }
    for group in doubtful {
        placer.place(group, &backups.others(group), findings);
    }
}

/// What the descriptor of `group` says, with a single wrong bit put right.
fn corrected_tables(volume: &Volume, group: GroupNr) -> (GroupTables, Csum) {
    let mut descriptor = volume.descriptor(group).0.to_vec();
    let csum = csum::check_descriptor(volume, group, &mut descriptor);
    (volume.tables_in(&descriptor), csum)
}

/// Where mke2fs would have put the tables of `group`. With `flex_bg`, that is known only for the
/// first flex group: bitmaps, then tables, with room for as many groups as it has or may have.
fn habits(geometry: &Geometry, superblock: &OwnedSuperblock, group: GroupNr) -> Vec<GroupTables> {
    let per_flex = 1u64 << superblock.log_groups_per_flex().min(31);
    let (index, start) = (
        u64::from(group.0),
        geometry.standard_tables(GroupNr(0)).block_bitmap,
    );
    let packed = |room: u64| GroupTables {
        block_bitmap: start.plus(index),
        inode_bitmap: start.plus(room + index),
        inode_table: start.plus(2 * room + index * u64::from(geometry.inode_table_blocks())),
    };
    match geometry.has(Incompat::FLEX_BG) && per_flex > 1 {
        true if index < per_flex => vec![
            packed(per_flex.min(geometry.group_count().into())),
            packed(per_flex),
        ],
        true => Vec::new(),
        false => vec![geometry.standard_tables(group)],
    }
}

struct Placer<'a> {
    volume: &'a Volume<'a>,
    taken: BitSet,
    /// How many more blocks may be searched.
    search_budget: Cell<u64>,
}

impl Placer<'_> {
    fn is_free(&self, group: GroupNr, blocks: BlockRange) -> bool {
        !blocks.is_empty()
            && self.volume.table_bounds(group).intersect(blocks) == blocks
            && self.taken.first_present(bits(blocks)).is_none()
    }

    /// Whether the `stored` inode table is where its contents say, and no bitmap is rather where a
    /// backup's `copy` puts it.
    fn outweighs(&self, group: GroupNr, stored: GroupTables, copy: GroupTables) -> bool {
        let evidence = |tables, table| {
            let place = self.volume.table_blocks(tables, table);
            self.is_free(group, place)
                .then(|| self.evidence(group, table, place, None))
        };
        let stays = |table| stored == copy || evidence(stored, table) >= evidence(copy, table);
        evidence(stored, Table::Inodes) >= Some(DIRECTORY_WEIGHT / 2)
            && Table::BITMAPS.into_iter().all(stays)
    }

    /// Looks after the `start` of the bitmaps for a block that is surely the first of the inode table.
    fn search(&self, group: GroupNr, start: BlockNr) -> Vec<BlockRange> {
        let (volume, geometry, mut found) = (self.volume, &self.volume.geometry, Vec::new());
        let budget = self.search_budget.get();
        let stretch =
            BlockRange::at(start, budget.min(SEARCH_BLOCKS)).intersect(volume.table_bounds(group));
        self.search_budget.set(budget - stretch.len());
        volume.read_each(stretch, |block, bytes| {
            let mut slots =
                (0..geometry.inodes_per_group()).zip(bytes.chunks(geometry.inode_size() as usize));
            let is_proven = |(index, slot)| {
                self.likeness(geometry.inode_at(group, index), &Inode(slot), None)
                    == DIRECTORY_WEIGHT
            };
            if found.len() < WITNESSES && slots.any(is_proven) {
                found.push(BlockRange::at(block, geometry.inode_table_blocks().into()));
            }
        });
        found
    }

    /// Takes the blocks of all three `tables`, if they are free and apart.
    fn take_all(&mut self, group: GroupNr, tables: GroupTables) -> bool {
        let places @ [a, b, c] = Table::ALL.map(|table| self.volume.table_blocks(tables, table));
        let are_free = places.iter().all(|place| self.is_free(group, *place))
            && !(a.overlaps(b) || a.overlaps(c) || b.overlaps(c));
        if are_free {
            places
                .into_iter()
                .for_each(|place| self.taken.insert(bits(place)));
        }
        are_free
    }

    fn place(&mut self, group: GroupNr, backups: &[GroupTables], findings: &mut Vec<Finding>) {
        let (volume, (stored, csum)) = (self.volume, corrected_tables(self.volume, group));
        let is_damaged = csum == Csum::Invalid;
        let witnesses = [
            &[stored],
            backups,
            &habits(&volume.geometry, &volume.superblock, group),
        ]
        .concat();
        let bitmaps = witnesses
            .iter()
            .map(|tables| volume.table_blocks(*tables, Table::InodeBitmap));
        let in_use = bitmaps
            .filter(|place| self.is_free(group, *place))
            .find(|place| self.evidence(group, Table::InodeBitmap, *place, None) > 0)
            .map(|place| volume.read(place));
        // The inode table first: a bitmap can be rebuilt anywhere.
        for table in [Table::Inodes, Table::BlockBitmap, Table::InodeBitmap] {
            let places: Vec<BlockRange> = witnesses
                .iter()
                .map(|tables| volume.table_blocks(*tables, table))
                .collect();
            let (old, len) = (places[0], places[0].len());
            let votes = |place: BlockRange| {
                places
                    .iter()
                    .skip(is_damaged.into())
                    .filter(|other| **other == place)
                    .count()
            };
            let best = |candidates: &mut dyn Iterator<Item = BlockRange>| {
                let mut seen = Vec::new();
                let free = candidates
                    .filter(|place| self.is_free(group, *place))
                    .filter(|place| {
                        let is_new = !seen.contains(place);
                        seen.push(*place);
                        is_new
                    });
                let rank = |(index, place)| {
                    (
                        self.evidence(group, table, place, in_use.as_deref()),
                        votes(place),
                        Reverse(index),
                        place,
                    )
                };
                free.enumerate().map(rank).max()
            };
            let mut right = best(&mut places.iter().copied());
            // Files alone bear out a table that is shifted nearly as well as the right one.
            let needed = match right {
                Some((DIRECTORY_WEIGHT.., ..)) => None,
                Some((1.., ..)) => Some(DIRECTORY_WEIGHT / 2),
                _ => Some(1),
            };
            if let Some(needed) = needed.filter(|_| table == Table::Inodes) {
                // No witness is beyond doubt, so try the places that one wrong bit would explain.
                let mut near = (0..u32::BITS)
                    .map(|bit| BlockRange::at(BlockNr(old.start.0 ^ (1 << bit)), len));
                right = best(&mut near)
                    .filter(|(evidence, ..)| *evidence >= needed)
                    .or(right);
            }
            // With checksums, any one inode proves its table.
            let enough = if volume.geometry.has_ro(RoCompat::METADATA_CSUM) {
                DIRECTORY_WEIGHT / 2
            } else {
                1
            };
            let is_lost = right.is_none_or(|(evidence, ..)| evidence < enough);
            if table == Table::Inodes && is_lost && volume.high_water(group) > 0 {
                let start = stored.block_bitmap.min(stored.inode_bitmap);
                let found = best(&mut self.search(group, start).into_iter());
                right = found
                    .filter(|(evidence, ..)| *evidence >= DIRECTORY_WEIGHT / 2)
                    .or(right);
            }
            let is_proven = right.is_some_and(|(evidence, .., place)| {
                evidence >= 0 && places[1..=backups.len()].contains(&place)
            });
            let any_room = || {
                self.taken
                    .gaps(bits(self.volume.table_bounds(group)))
                    .find(|gap| gap.end - gap.start >= len)
            };
            let right = right
                .map(|(.., place)| place)
                .or_else(|| any_room().map(|gap| BlockRange::at(BlockNr(gap.start), len)))
                .unwrap_or(old);
            if right != old {
                findings.push(Finding::TableMisplaced {
                    group,
                    table,
                    stored: old.start,
                    right: right.start,
                    is_proven,
                });
            }
            self.taken
                .insert(bits(right.intersect(volume.geometry.blocks())));
        }
    }

    /// How much speaks for `table` being at `place`, less what speaks against it. `in_use` is the
    /// group's inode bitmap, if that can be believed.
    fn evidence(
        &self,
        group: GroupNr,
        table: Table,
        place: BlockRange,
        in_use: Option<&[u8]>,
    ) -> i64 {
        let volume = self.volume;
        let (geometry, descriptor) = (&volume.geometry, volume.descriptor(group));
        let has_free = |free: u16| {
            let (bytes, bits) = (volume.read(place), volume.bitmap_len(group, table));
            let is_padded = bitmap::first_free(&bytes, bits..geometry.block_size() * 8).is_none();
            i64::from(bitmap::count_free(&bytes, 0..bits) == u32::from(free) && is_padded)
        };
        match table {
            Table::BlockBitmap => has_free(descriptor.free_blocks()),
            Table::InodeBitmap => has_free(descriptor.free_inodes()),
            Table::Inodes => {
                let bytes = volume.read(place.split_at(SAMPLE_BLOCKS).0);
                let slots = (0..geometry.inodes_per_group())
                    .zip(bytes.chunks(geometry.inode_size() as usize));
                let is_marked = |index| in_use.map(|in_use| bitmap::is_set(in_use, index));
                slots
                    .map(|(index, slot)| {
                        self.likeness(
                            geometry.inode_at(group, index),
                            &Inode(slot),
                            is_marked(index),
                        )
                    })
                    .sum()
            }
        }
    }

    /// How much `slot` looks like the inode `number`.
    fn likeness(&self, number: InodeNr, slot: &Inode<&[u8]>, is_marked: Option<bool>) -> i64 {
        let volume = self.volume;
        if !volume.geometry.is_nameable(number) {
            return 0;
        }
        // A checksum covers the number too. If it fails, the seed may be what is wrong.
        if !slot.is_blank()
            && volume
                .csums
                .inode(number, slot.0)
                .is_some_and(|sum| sum.is_whole() && sum.syndrome(slot.0) == 0)
        {
            return DIRECTORY_WEIGHT;
        }
        match (slot.links_count(), slot.mode().file_type(), is_marked) {
            (0, _, Some(true)) => -1,
            (0, ..) => 0,
            // A table that was never cleared may hold anything.
            (_, None, _) | (_, _, Some(false)) if volume.geometry.has_lazy_tables() => 0,
            // Garbage, or what is left of another volume.
            (_, None, _) | (_, _, Some(false)) => -1,
            (_, Some(FileType::Directory), _) if volume.leads_to_directory(number, slot) => {
                DIRECTORY_WEIGHT
            }
            (_, Some(FileType::Directory), _) => -1,
            (_, Some(_), _) => i64::from(slot.dtime() == 0),
        }
    }
}

//! Where blocks and inodes would best go.
//!
//! The policy only proposes places, in order of preference; `blocks` and `inodes` own the bitmaps.
//! So a mistake here can cost speed, but never data.

use core::cmp::Reverse;
use core::iter::{once_with, successors};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rext3_format::{
    to_u32, to_usize, BlockNr, BlockRange, Flavour, Geometry, GroupNr, Incompat, InodeNr, Zone,
    ZoneNr,
};

use crate::{groups, GroupState, Store};

/// A new file goes to a zone that has at least one block in this many free, if there is one.
const ROOMY_ZONE_DIVISOR: u32 = 16;
/// A plain volume has no count of its regions' free blocks, so only this many are searched.
const PLAIN_REGIONS_TRIED: usize = 4;
/// A run of this many blocks takes a disk longer to read than to seek to.
const GOOD_RUN: u32 = 256;
/// How many groups are searched for a long run before a shorter one will do.
const NEAR_GROUPS: u32 = 16;

/// A file of up to this many blocks is small.
pub(crate) const SMALL_FILE: u64 = 4;
/// The small-file log is the first one part in this many of each data area.
const LOG_DIVISOR: u64 = 16;

/// What a block is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Something that the checker reads.
    Metadata,
    /// A file's contents.
    Data {
        /// The block that would continue the file's last run.
        goal: Option<BlockNr>,
        /// How long a free run to look for, if the goal is taken.
        room: u32,
    },
    /// The contents of a small file, on a volume that [has a log](has_log) for them.
    Small {
        /// Where the last that its zone was given ends.
        head: Option<BlockNr>,
    },
}

/// Whether small files are kept apart from large ones. It takes delayed allocation to tell which a
/// file will be, and zones to give them room.
pub(crate) fn has_log(geometry: &Geometry) -> bool {
    geometry.flavour() == Flavour::Rext3 && geometry.has(Incompat::EXTENTS)
}

/// The small-file log of `zone`, and the rest of its data area.
fn split_data(geometry: &Geometry, zone: &Zone) -> (BlockRange, BlockRange) {
    zone.data.split_at(if has_log(geometry) {
        zone.data.len() / LOG_DIVISOR
    } else {
        0
    })
}

/// Where the small files of the zones that were last written to go on.
#[derive(Debug, Default)]
pub(crate) struct LogHeads([AtomicU32; 32]);

impl LogHeads {
    fn slot(&self, geometry: &Geometry, home: GroupNr) -> Option<&AtomicU32> {
        self.0.get(to_usize(geometry.zone_of(home).number.0 % 32))
    }

    /// It may be another zone's.
    pub(crate) fn get(&self, geometry: &Geometry, home: GroupNr) -> Option<BlockNr> {
        Some(BlockNr(self.slot(geometry, home)?.load(Relaxed).into()))
    }

    pub(crate) fn set(&self, geometry: &Geometry, home: GroupNr, head: BlockNr) {
        if let Some(slot) = self.slot(geometry, home) {
            slot.store(to_u32(head.0), Relaxed);
        }
    }
}

/// A request for a run of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocationRequest {
    /// What the blocks are for.
    pub purpose: Purpose,
    /// The group of the file's inode.
    pub home: GroupNr,
    /// The most blocks to take.
    pub len: u32,
}

/// Where the files that grew last would go on.
///
/// A growing file that finds its way blocked keeps clear of these, so files that grow side by side
/// get ever longer runs. Nothing is reserved: a new file may start at one, so small files stay
/// dense.
#[derive(Debug, Default)]
pub(crate) struct Tails([[AtomicU32; 32]; 4]);

impl Tails {
    pub(crate) fn note(&self, inode: InodeNr, next: BlockNr) {
        if let Some(tail) = self.0.as_flattened().get(to_usize(inode.0 % 128)) {
            tail.store(to_u32(next.0), Relaxed);
        }
    }

    pub(crate) fn contains(&self, block: BlockNr) -> bool {
        self.0
            .as_flattened()
            .iter()
            .any(|tail| tail.load(Relaxed) == to_u32(block.0))
    }
}

/// Which part of a zone a search covers, and so which count says whether it is worth making.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Area {
    Region,
    Data,
    Anywhere,
}

impl Area {
    /// How many of its blocks in `group` are free, or on a plain volume at most.
    fn free_blocks(self, flavour: Flavour, group: &GroupState) -> u32 {
        let (all, region) = (group.free_blocks(), group.free_region_blocks());
        u32::from(match (self, flavour) {
            (Self::Region, Flavour::Rext3) => region,
            (Self::Data, Flavour::Rext3) => all.saturating_sub(region),
            _ => all,
        })
    }
}

/// Which of the free blocks in a range to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// The lowest that starts a free run of this length, or failing that the longest, if it has
    /// `least` blocks.
    Lowest { room: u32, least: u32 },
    /// The first block of the range if it is free, or else as `Lowest`, but leaving as much room
    /// again after each of the [`Tails`].
    Continue { room: u32, least: u32 },
    /// One near the end. Guests in an area fill it from the end, so they cluster there and leave
    /// the start dense for its own kind.
    FromEnd,
}

/// One place to look for blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Search {
    pub(crate) range: BlockRange,
    pub(crate) area: Area,
    pub(crate) fit: Fit,
}

impl Search {
    /// Whether the counts of `group` make it worth reading its bitmap.
    pub(crate) fn may_succeed(&self, flavour: Flavour, group: &GroupState) -> bool {
        let least = match self.fit {
            Fit::Lowest { least, .. } => least,
            Fit::Continue { .. } | Fit::FromEnd => 1,
        };
        self.area.free_blocks(flavour, group) >= least
    }

    /// Whether it would put data in a region.
    pub(crate) fn is_intrusion(&self) -> bool {
        (self.area, self.fit) == (Area::Region, Fit::FromEnd)
    }
}

/// Whether a commit is worth waiting for, once a search of every data area has found nothing: the
/// blocks that their counts show as free must then be held.
pub(crate) fn data_is_held(store: &impl Store) -> bool {
    let flavour = store.geometry().flavour();
    let free = store
        .groups()
        .iter()
        .map(|group| Area::Data.free_blocks(flavour, group));
    flavour == Flavour::Rext3 && free.fold(0, u32::saturating_add) >= GOOD_RUN
}

/// Every zone, starting from `first` and going round.
fn zones_from(geometry: &Geometry, first: ZoneNr) -> impl Iterator<Item = Zone> + '_ {
    (first.0..geometry.zone_count())
        .chain(0..first.0)
        .map(|number| geometry.zone(ZoneNr(number)))
}

/// The places in the log for a small file: the next that fits after the `head`, else a long free run
/// to go on in, else any hole. So files that are written back together lie in a row, and holes are
/// plugged, in one pass, only when the log has no other room.
fn log_searches(log: BlockRange, head: Option<BlockNr>, len: u32) -> impl Iterator<Item = Search> {
    let search = |range, least| Search {
        range,
        area: Area::Data,
        fit: Fit::Lowest { room: least, least },
    };
    let onward = head
        .filter(|head| log.contains(*head))
        .map(|start| search(BlockRange { start, ..log }, len));
    onward
        .into_iter()
        .chain([search(log, GOOD_RUN), search(log, len)])
}

/// The places to look for `request`, best first. The last is the whole volume.
///
/// Data first holds out for a long run nearby, and then for shorter ones. Otherwise each file on a
/// well-used volume would be cut into whatever scraps lie first.
pub(crate) fn searches(
    geometry: &Geometry,
    request: AllocationRequest,
) -> impl Iterator<Item = Search> + '_ {
    let (goal, room, own_area, other_area) = match request.purpose {
        Purpose::Metadata => (None, 1, Area::Region, Area::Data),
        Purpose::Data { goal, room } => {
            let goal = goal.filter(|goal| geometry.blocks().contains(*goal));
            (goal, room, Area::Data, Area::Region)
        }
        Purpose::Small { .. } => (None, request.len, Area::Data, Area::Region),
    };
    let start = geometry.zone_of(goal.map_or(request.home, |goal| geometry.group_of(goal)));
    let each_zone = move |area, fit| {
        zones_from(geometry, start.number).map(move |zone| {
            let range = if area == Area::Region {
                zone.region
            } else {
                zone.data
            };
            Search { range, area, fit }
        })
    };

    // No run is longer than a group.
    let good = room
        .min(GOOD_RUN)
        .min(geometry.blocks_per_group() / 8)
        .max(1);
    let (log, _) = split_data(geometry, &start);
    let in_log = match request.purpose {
        Purpose::Small { head } => Some(log_searches(log, head, request.len.max(1))),
        _ => None,
    };
    let onward = goal.map(|goal| Search {
        range: BlockRange {
            start: goal,
            ..start.data
        }
        .intersect(start.data),
        area: Area::Data,
        fit: Fit::Continue { room, least: good },
    });
    let near_zones = to_usize(NEAR_GROUPS.div_ceil(geometry.groups_per_zone()));
    let choosy = successors(Some(good), |least| Some(least / 4))
        .take_while(|least| *least > 1)
        .flat_map(move |least| {
            let near = move || {
                zones_from(geometry, start.number)
                    .take(near_zones)
                    .map(|zone| split_data(geometry, &zone))
            };
            let ranges = near()
                .map(|(_, rest)| rest)
                .chain(near().map(|(log, _)| log));
            ranges.map(move |range| Search {
                range,
                area: Area::Data,
                fit: Fit::Lowest { room, least },
            })
        });
    let own_zones = if geometry.flavour() == Flavour::Plain && own_area == Area::Region {
        PLAIN_REGIONS_TRIED
    } else {
        usize::MAX
    };
    let anywhere = Search {
        range: geometry.blocks(),
        area: Area::Anywhere,
        fit: Fit::Lowest { room: 1, least: 1 },
    };
    in_log
        .into_iter()
        .flatten()
        .chain(onward)
        .chain(choosy)
        .chain(each_zone(own_area, Fit::Lowest { room, least: 1 }).take(own_zones))
        .chain(each_zone(other_area, Fit::FromEnd))
        .chain([anywhere])
}

/// The groups to look in for an inode whose directory is in `parent`, best first.
///
/// A file stays in its directory's zone while that has room for data, and takes the lowest inode
/// there. So the inodes in use are few long runs, and a sweep reads little else.
///
/// With no roomy zone, it goes to the one with the emptiest region. Otherwise files would drift to
/// their directories' zones as a full volume ages, and leave the other regions full of holes.
pub(crate) fn inode_groups(
    store: &impl Store,
    parent: GroupNr,
) -> impl Iterator<Item = GroupNr> + '_ {
    let geometry = store.geometry();
    let first = geometry.zone_of(parent).number;
    let free = move |zone: &Zone, area: Area| {
        zone.groups()
            .filter_map(|group| groups::state(store, group).ok())
            .map(|state| area.free_blocks(geometry.flavour(), state))
            .sum::<u32>()
    };
    let emptiest = once_with(move || {
        let zone = zones_from(geometry, first).min_by_key(|zone| Reverse(free(zone, Area::Region)));
        zone.map_or(first, |zone| zone.number)
    });
    zones_from(geometry, first)
        .filter(move |zone| free(zone, Area::Data) > zone.data.short_len() / ROOMY_ZONE_DIVISOR)
        .chain(emptiest.flat_map(move |zone| zones_from(geometry, zone)))
        .flat_map(|zone| zone.groups())
}

//! Reads a disk's GPT or MBR, so that a volume at an offset stays out of what follows it.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// The most GPT entries, or logical partitions, that are looked at.
const MOST_PARTITIONS: u64 = 1024;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
const PROTECTIVE: u8 = 0xee;

/// What a disk's partition table says of an offset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Spot {
    /// There is no table.
    #[default]
    Unpartitioned,
    /// A partition starts there.
    Partition,
    /// It is in a partition, but not at its start.
    InPartition,
    /// It is in the table's own sectors.
    InTable,
    /// It is in space that nothing claims.
    Free,
}

/// Where a volume at an offset lies, and how far it may reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Room {
    /// What is at the offset.
    pub spot: Spot,
    /// The bytes from there to the end of its partition, or else to the next thing on the disk.
    pub len: Option<u64>,
}

/// In bytes of the disk.
#[derive(Default)]
struct Table {
    partitions: Vec<Range<u64>>,
    own_sectors: Vec<Range<u64>>,
}

impl Room {
    /// The room at byte `offset` of `disk`. An MBR does not say how long its `sector`s are.
    pub(crate) fn at(disk: &File, sector: u64, offset: u64) -> Self {
        let Some(table) = Table::read(disk, sector) else {
            return Self::default();
        };
        let around = table
            .partitions
            .iter()
            .filter(|bytes| bytes.contains(&offset));
        if let Some(bytes) = around.max_by_key(|bytes| bytes.start) {
            let spot = match bytes.start == offset {
                true => Spot::Partition,
                false => Spot::InPartition,
            };
            let len = Some(bytes.end - offset);
            return Self { spot, len };
        }
        // A volume that starts where the disk does has all of it, whatever its first sector holds.
        if offset == 0 {
            return Self::default();
        }
        let spot = match table
            .own_sectors
            .iter()
            .any(|bytes| bytes.contains(&offset))
        {
            true => Spot::InTable,
            false => Spot::Free,
        };
        let later = table.partitions.iter().chain(&table.own_sectors);
        let len = later
            .filter(|bytes| bytes.start > offset)
            .map(|bytes| bytes.start - offset)
            .min();
        Self { spot, len }
    }
}

impl Table {
    fn read(disk: &File, sector: u64) -> Option<Self> {
        let primary = mbr_entries(disk, 0, sector)?;
        match primary.iter().any(|entry| entry.kind == PROTECTIVE) {
            true => [512, 4096].into_iter().find_map(|sector| gpt(disk, sector)),
            false => Some(mbr(disk, sector, primary)),
        }
    }
}

fn read<const N: usize>(disk: &File, offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    disk.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
}

fn little_endian(bytes: &[u8]) -> u64 {
    let digits = bytes.iter().rev();
    digits.fold(0, |value, byte| value << 8 | u64::from(*byte))
}

fn gpt(disk: &File, sector: u64) -> Option<Table> {
    let header = read::<92>(disk, sector).filter(|header| header.starts_with(b"EFI PART"))?;
    let table = little_endian(&header[72..80]).checked_mul(sector)?;
    let (count, entry_size) = (
        little_endian(&header[80..84]),
        little_endian(&header[84..88]),
    );
    let partition = |index: u64| {
        let entry = read::<48>(disk, table.checked_add(index * entry_size)?)?;
        let (first, last) = (little_endian(&entry[32..40]), little_endian(&entry[40..]));
        let is_used = entry[..16] != [0; 16];
        is_used.then_some(first.checked_mul(sector)?..last.checked_add(1)?.checked_mul(sector)?)
    };
    let [backup, first_usable, last_usable] =
        [32, 40, 48].map(|at| little_endian(&header[at..at + 8]).saturating_mul(sector));
    Some(Table {
        partitions: (0..count.min(MOST_PARTITIONS))
            .filter_map(partition)
            .collect(),
        own_sectors: vec![
            0..first_usable,
            last_usable.saturating_add(sector)..backup.saturating_add(sector),
        ],
    })
}

struct MbrEntry {
    kind: u8,
    /// In bytes, from the table itself or, in a link, from the extended partition.
    start: u64,
    len: u64,
}

fn mbr_entries(disk: &File, offset: u64, sector: u64) -> Option<Vec<MbrEntry>> {
    let table = read::<66>(disk, offset + 446).filter(|table| table.ends_with(b"\x55\xaa"))?;
    let entries = table.chunks_exact(16).map(|entry| MbrEntry {
        kind: entry[4],
        start: little_endian(&entry[8..12]) * sector,
        len: little_endian(&entry[12..]) * sector,
    });
    Some(entries.filter(|entry| entry.len > 0).collect())
}

fn mbr(disk: &File, sector: u64, primary: Vec<MbrEntry>) -> Table {
    let mut found = Table::default();
    // Notes the partitions of the table at `base`, and returns its link to the next.
    let mut note = |base: u64, entries: Vec<MbrEntry>| {
        let (links, own): (Vec<_>, Vec<_>) = entries
            .into_iter()
            .partition(|entry| EXTENDED.contains(&entry.kind));
        let bytes = |entry: MbrEntry| base + entry.start..base + entry.start + entry.len;
        found.partitions.extend(own.into_iter().map(bytes));
        found.own_sectors.push(base..base + sector);
        links.first().map(|link| link.start)
    };
    if let Some(extended) = note(0, primary) {
        (0..MOST_PARTITIONS).try_fold(extended, |table, _| {
            Some(extended + note(table, mbr_entries(disk, table, sector)?)?)
        });
    }
    found
}

//! Changes to one area of extended attributes, whose entries begin at `start`.
//!
//! Each function returns `None` if the area is damaged, and checks that before it changes anything.

use core::ops::Range;

use rext3_format::xattr::{self, padded, Entry, Name, RawEntry, END_MARK, ENTRY_HEADER};

use super::copy;

/// What an area holds, as far as a change to one name cares.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub(super) has_name: bool,
    pub(super) has_others: bool,
    /// The bytes that are free once that name is gone.
    room: usize,
}

impl Usage {
    pub(super) fn of_empty(len: usize, start: usize) -> Self {
        Self {
            has_name: false,
            has_others: false,
            room: len.saturating_sub(start).saturating_sub(END_MARK),
        }
    }

    /// The longest value that `name` has room for, if it has room at all.
    pub(super) fn longest_value(self, name: Name<'_>) -> Option<usize> {
        Some(self.room.checked_sub(entry_len(name))? & !3)
    }

    pub(super) fn has_room_for(self, name: Name<'_>, value: &[u8]) -> bool {
        entry_len(name).saturating_add(padded(value.len())) <= self.room
    }
}

fn entry_len(name: Name<'_>) -> usize {
    ENTRY_HEADER.saturating_add(padded(name.suffix.len()))
}

fn name_of<'a>(entry: &Entry<'a>) -> Name<'a> {
    Name {
        index: entry.raw.name_index(),
        suffix: entry.name,
    }
}

/// Where the entry's value lies, with its padding.
fn value_bytes(entry: &Entry<'_>) -> Option<Range<usize>> {
    let start = usize::from(entry.raw.value_offset());
    Some(start..start.saturating_add(entry.padded_value?.len()))
}

/// The bytes from the mark that ends the entries to the lowest value.
fn gap(area: &[u8], start: usize) -> Option<Range<usize>> {
    let gap = xattr::entries(area, start).try_fold(start..area.len(), |gap, entry| {
        let entry = entry.ok()?;
        let value = value_bytes(&entry)?;
        Some(
            entry.end()..if value.is_empty() {
                gap.end
            } else {
                gap.end.min(value.start)
            },
        )
    })?;
    (gap.len() >= END_MARK).then_some(gap)
}

fn find<'a>(area: &'a [u8], start: usize, name: Name<'_>) -> Option<Entry<'a>> {
    xattr::entries(area, start)
        .flatten()
        .find(|entry| name_of(entry) == name)
}

pub(super) fn value<'a>(area: &'a [u8], start: usize, name: Name<'_>) -> Option<&'a [u8]> {
    gap(area, start)?;
    find(area, start, name)?.value()
}

/// The value of `name` in an inode's area, to be changed where it lies. Its entry is left with no
/// hash, which is allowed there.
pub(super) fn unhashed_value<'a>(area: &'a mut [u8], name: Name<'_>) -> Option<&'a mut [u8]> {
    let len = value(area, 0, name)?.len();
    let (offset, start) =
        find(area, 0, name).and_then(|entry| Some((entry.offset, value_bytes(&entry)?.start)))?;
    RawEntry(area.get_mut(offset..)?).set_hash(0);
    match len {
        0 => Some(&mut []),
        _ => area.get_mut(start..start.saturating_add(len)),
    }
}

pub(super) fn each(
    area: &[u8],
    start: usize,
    mut visit: impl FnMut(Name<'_>, &[u8]),
) -> Option<()> {
    gap(area, start)?;
    xattr::entries(area, start)
        .flatten()
        .try_for_each(|entry| entry.value().map(|value| visit(name_of(&entry), value)))
}

pub(super) fn usage(area: &[u8], start: usize, name: Name<'_>) -> Option<Usage> {
    let free = gap(area, start)?.len().saturating_sub(END_MARK);
    let own = find(area, start, name).and_then(|entry| value_bytes(&entry));
    Some(Usage {
        has_name: own.is_some(),
        has_others: xattr::entries(area, start)
            .flatten()
            .any(|entry| name_of(&entry) != name),
        room: own.map_or(free, |value| {
            free.saturating_add(entry_len(name))
                .saturating_add(value.len())
        }),
    })
}

/// Removes `name`, and puts it back with `value` if there is one. The caller has seen that it fits.
pub(super) fn edit(
    area: &mut [u8],
    start: usize,
    name: Name<'_>,
    value: Option<&[u8]>,
) -> Option<()> {
    remove(area, start, name)?;
    value.map_or(Some(()), |value| insert(area, start, name, value))
}

fn remove(area: &mut [u8], start: usize, name: Name<'_>) -> Option<()> {
    let gap = gap(area, start)?;
    let Some(entry) = find(area, start, name) else {
        return Some(());
    };
    let (record, value) = (entry.offset..entry.end(), value_bytes(&entry)?);
    let shares_value = |other: Entry<'_>| {
        let overlaps =
            |bytes: Range<usize>| bytes.start.max(value.start) < bytes.end.min(value.end);
        other.offset != record.start && value_bytes(&other).is_none_or(overlaps)
    };
    if xattr::entries(area, start).flatten().any(shares_value) {
        return None;
    }

    // Close up the entries towards the start, and the values towards the end.
    let entries = area.get_mut(record.start..gap.start)?;
    entries.get_mut(..record.len())?.fill(0);
    entries.rotate_left(record.len());
    if !value.is_empty() {
        area.get_mut(value.clone())?.fill(0);
        area.get_mut(gap.end..value.end)?.rotate_right(value.len());
        let mut offset = start;
        while offset < gap.start.saturating_sub(record.len()) {
            let mut raw = RawEntry(area.get_mut(offset..)?);
            let old = usize::from(raw.value_offset());
            if raw.value_len() != 0 && old < value.start {
                raw.set_value_offset(u16::try_from(old.saturating_add(value.len())).ok()?);
            }
            offset = offset
                .saturating_add(ENTRY_HEADER)
                .saturating_add(padded(raw.name_len().into()));
        }
    }
    Some(())
}

/// Entries are kept sorted, as ext3 needs them to be in a block.
fn insert(area: &mut [u8], start: usize, name: Name<'_>, value: &[u8]) -> Option<()> {
    let key = |name: Name<'_>| (name.index, name.suffix.len());
    let gap = gap(area, start)?;
    let is_after = |entry: &Entry<'_>| (key(name_of(entry)), entry.name) > (key(name), name.suffix);
    let offset = xattr::entries(area, start)
        .flatten()
        .find(is_after)
        .map_or(gap.start, |entry| entry.offset);
    let entries_end = gap.start.saturating_add(entry_len(name));
    let value_start = gap
        .end
        .checked_sub(padded(value.len()))
        .filter(|value| *value >= entries_end.saturating_add(END_MARK))?;

    area.get_mut(gap)?.fill(0);
    copy(area.get_mut(value_start..)?, value);
    let entries = area.get_mut(offset..entries_end)?;
    entries.rotate_right(entry_len(name));
    copy(entries.get_mut(ENTRY_HEADER..)?, name.suffix);
    let mut raw = RawEntry(entries);
    raw.set_name_len(u8::try_from(name.suffix.len()).ok()?);
    raw.set_name_index(name.index);
    raw.set_value_offset(if value.is_empty() {
        0
    } else {
        u16::try_from(value_start).ok()?
    });
    raw.set_value_len(u32::try_from(value.len()).ok()?);
    raw.set_hash(xattr::entry_hash(name.suffix, value));
    Some(())
}

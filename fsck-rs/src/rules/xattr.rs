//! Checks a list of extended attributes, in a block or in an inode.

use std::ops::Range;

use rext3_format::xattr::{self, BlockHeader, END_MARK, Entry};

/// Where a list lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Home {
    Block,
    Inode,
}

impl Home {
    pub(crate) fn first_entry(self) -> usize {
        match self {
            Self::Block => xattr::BLOCK_ENTRIES,
            Self::Inode => 0,
        }
    }
}

/// The entries of `area` that can be trusted, and whether those are all of them.
pub(crate) fn sound_entries(area: &[u8], home: Home) -> (Vec<Entry<'_>>, bool) {
    let (mut sound, mut is_whole) = (Vec::new(), true);
    let mut values: Vec<Range<usize>> = Vec::new();
    let mut lowest_value = area.len();
    for entry in xattr::entries(area, home.first_entry()) {
        let Some(entry) = entry
            .ok()
            .filter(|entry| entry.end() + END_MARK <= lowest_value)
        else {
            return (sound, false);
        };
        let start = usize::from(entry.raw.value_offset());
        let value = start..start + entry.padded_value.map_or(0, <[u8]>::len);
        let has_own_room = value.is_empty()
            || (start >= entry.end() + END_MARK
                && !values
                    .iter()
                    .any(|other| other.start < value.end && value.start < other.end));
        let is_unhashed =
            home == Home::Inode && entry.raw.hash() == 0 && entry.padded_value.is_some();
        if has_own_room && (is_unhashed || entry.hash_matches()) && !entry.name.contains(&0) {
            if !value.is_empty() {
                lowest_value = lowest_value.min(start);
                values.push(value);
            }
            sound.push(entry);
        } else {
            is_whole = false;
        }
    }
    (sound, is_whole)
}

/// What an attribute block comes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) references: u32,
    pub(crate) is_whole: bool,
}

/// Checks the `body` of a block. `None` means that it is no attribute block at all.
pub(crate) fn check_block(body: &[u8]) -> Option<Summary> {
    let header = BlockHeader(body);
    (header.magic() == xattr::MAGIC).then(|| Summary {
        references: header.references(),
        is_whole: header.blocks() == 1 && sound_entries(body, Home::Block).1,
    })
}

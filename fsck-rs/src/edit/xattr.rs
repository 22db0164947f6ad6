//! Rewrites a list of extended attributes with fewer entries.

use rext3_format::xattr::{self, Entry, Name, RawEntry};
use rext3_format::{InodeFlags, to_u16};

use super::Editor;
use crate::volume::xattr::{Home, sound_entries};
use crate::volume::{OwnedInode, Volume};

/// Rewrites `area` with those of its sound entries that it `keeps`, and returns their hashes.
pub(crate) fn repack(
    volume: &Volume,
    area: &mut [u8],
    home: Home,
    keeps: impl Fn(&Entry) -> bool,
) -> Vec<u32> {
    let old = area.to_vec();
    let (mut next_entry, mut next_value, mut hashes) = (home.first_entry(), area.len(), Vec::new());
    area[next_entry..].fill(0);
    for entry in sound_entries(volume, &old, home)
        .0
        .into_iter()
        .filter(keeps)
    {
        let (header, value) = (
            &old[entry.offset..entry.end()],
            entry.padded_value.unwrap_or_default(),
        );
        if next_entry + header.len() + xattr::END_MARK + value.len() > next_value {
            break;
        }
        next_value -= value.len();
        area[next_value..][..value.len()].copy_from_slice(value);
        area[next_entry..][..header.len()].copy_from_slice(header);
        RawEntry(&mut area[next_entry..]).set_value_offset(if value.is_empty() {
            0
        } else {
            to_u16(next_value as u64)
        });
        next_entry += header.len();
        hashes.push(entry.raw.hash());
    }
    hashes
}

impl Editor<'_> {
    /// Takes from `inode` the marks of an inline file, once its contents have another place.
    pub(crate) fn drop_inline_data(&self, inode: &mut OwnedInode) {
        if inode.flags().contains(InodeFlags::INLINE_DATA) {
            inode.set_flags(inode.flags().without(InodeFlags::INLINE_DATA));
            if let Some(area) = xattr::inode_area(inode) {
                repack(self, &mut inode.0[area], Home::Inode, |entry| {
                    !entry.is(Name::INLINE_DATA)
                });
            }
        }
    }
}

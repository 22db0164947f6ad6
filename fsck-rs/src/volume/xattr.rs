//! Reads a list of extended attributes, in a block or in an inode, and tells which can be trusted.

use std::borrow::Cow;
use std::ops::Range;

use rext3_format::xattr::{self, BlockHeader, END_MARK, Entry, Name};
use rext3_format::{BlockNr, FileType, Geometry, Incompat, Inode, InodeFlags, InodeNr, Owner};

use super::{Role, Volume, csum};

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
pub(crate) fn sound_entries<'a>(
    volume: &Volume,
    area: &'a [u8],
    home: Home,
) -> (Vec<Entry<'a>>, bool) {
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
        if has_own_room
            && (is_unhashed || entry.hash_matches() || has_value_inode(volume, &entry))
            && !entry.name.contains(&0)
            // No prefix has this code, and e2fsck lets it pass only inside an inode.
            && (home == Home::Inode || entry.raw.name_index() != 0)
        {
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

/// Whether `entry` names an inode that holds its value, as the size and the hash show.
fn has_value_inode(volume: &Volume, entry: &Entry) -> bool {
    let number = InodeNr(entry.raw.value_inode());
    volume.geometry.has_ext2_history() && volume.geometry.is_nameable(number) && {
        let inode = volume.inode(number);
        (volume.geometry.has(Incompat::EA_INODE) || is_value(&inode))
            && inode.mode().file_type() == Some(FileType::Regular)
            && inode.links_count() > 0
            && (inode.i_size(), true) == (entry.raw.value_len().into(), entry.raw.value_len() > 0)
            && entry.has_hash_of(&inode.value_hash().to_le_bytes())
    }
}

/// A value that is the contents of an inode of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ValueInode {
    pub(crate) inode: InodeNr,
    len: u32,
}

impl ValueInode {
    fn all_in(entries: &[Entry]) -> Vec<Self> {
        let apart = entries.iter().filter(|entry| entry.raw.value_inode() != 0);
        apart
            .map(|entry| Self {
                inode: InodeNr(entry.raw.value_inode()),
                len: entry.raw.value_len(),
            })
            .collect()
    }

    /// The blocks that each file with this value is charged for.
    pub(crate) fn blocks(self, geometry: &Geometry) -> u64 {
        geometry.cluster_count(u64::from(self.len).div_ceil(geometry.block_size().into()))
            << geometry.cluster_shift()
    }
}

/// What an attribute block comes to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) references: u32,
    pub(crate) is_whole: bool,
    pub(crate) value_inodes: Vec<ValueInode>,
}

/// Checks the `body` of a block. `None` means that it is no attribute block at all.
pub(crate) fn check_block(volume: &Volume, body: &[u8]) -> Option<Summary> {
    let header = BlockHeader(body);
    (header.magic() == xattr::MAGIC).then(|| {
        let (entries, is_whole) = sound_entries(volume, body, Home::Block);
        Summary {
            references: header.references(),
            is_whole: is_whole && header.blocks() == 1,
            value_inodes: ValueInode::all_in(&entries),
        }
    })
}

/// The values with inodes of their own that the attributes inside `inode` have.
pub(crate) fn value_inodes_within(
    volume: &Volume,
    inode: &Inode<impl AsRef<[u8]>>,
) -> Vec<ValueInode> {
    let area = xattr::inode_area(inode).map(|area| &inode.0.as_ref()[area]);
    area.map(|area| ValueInode::all_in(&sound_entries(volume, area, Home::Inode).0))
        .unwrap_or_default()
}

/// Those, and the ones in its attribute block.
pub(crate) fn value_inodes(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> Vec<ValueInode> {
    let summary =
        block_of(volume, inode).and_then(|block| check_block(volume, &volume.read_block(block)));
    [
        value_inodes_within(volume, inode),
        summary
            .map(|summary| summary.value_inodes)
            .unwrap_or_default(),
    ]
    .concat()
}

/// The value of the attribute `name`, if that is inside `inode`.
pub(crate) fn within_inode<'a>(inode: &'a Inode<impl AsRef<[u8]>>, name: Name) -> Option<&'a [u8]> {
    let area = &inode.0.as_ref()[xattr::inode_area(inode)?];
    xattr::entries(area, 0)
        .flatten()
        .find(|entry| entry.is(name))?
        .value()
}

/// The value of the attribute `name`, wherever it is. It must be no longer than a block.
pub(crate) fn value<'a>(
    volume: &Volume,
    inode: &'a Inode<impl AsRef<[u8]>>,
    name: Name,
) -> Option<Cow<'a, [u8]>> {
    let inside = xattr::inode_area(inode).map(|area| &inode.0.as_ref()[area]);
    let inside = inside.and_then(|area| value_in(volume, area, Home::Inode, name));
    inside.or_else(|| {
        let block = block_of(volume, inode)?;
        let mut bytes = volume.read_block(block);
        // Its checksum does not depend on any of its users.
        let nobody = Owner {
            inode: InodeNr::NONE,
            generation: 0,
        };
        csum::check_metadata(volume, nobody, Role::Xattr, block, &mut bytes);
        Some(
            value_in(volume, &bytes, Home::Block, name)?
                .into_owned()
                .into(),
        )
    })
}

fn value_in<'a>(volume: &Volume, area: &'a [u8], home: Home, name: Name) -> Option<Cow<'a, [u8]>> {
    let mut entries = xattr::entries(area, home.first_entry()).flatten();
    let entry = entries.find(|entry| entry.is(name))?;
    if !has_value_inode(volume, &entry) {
        return entry.value().map(Cow::Borrowed);
    }
    let holder = volume.inode(InodeNr(entry.raw.value_inode()));
    let bytes = volume.read_block(volume.first_block(&holder, FileType::Regular)?);
    Some(bytes.get(..entry.raw.value_len() as usize)?.to_vec().into())
}

/// Whether `inode` is evidently a value. The high half of its count lies where a file has its ctime.
pub(crate) fn is_value(inode: &Inode<impl AsRef<[u8]>>) -> bool {
    inode.flags().contains(InodeFlags::EA_INODE) && (1..1 << 32).contains(&inode.value_references())
}

fn block_of(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> Option<BlockNr> {
    Some(volume.file_acl(inode))
        .filter(|block| *block != BlockNr::NONE && volume.may_hold_metadata(*block))
}

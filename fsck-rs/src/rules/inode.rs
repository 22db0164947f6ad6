//! Checks an inode on its own: its checksum, whether it is in use, and the fields that need no
//! other object to judge them.

use std::borrow::Cow;

use rext3_format::ext4::extent::{FILE_END, Node};
use rext3_format::{
    BlockNr, FileType, Incompat, Inode, InodeNr, Mapping, Superblock, to_u32, xattr,
};

use super::flags::right_flags;
use crate::finding::InodeField;
use crate::volume::csum::{self, Csum};
use crate::volume::xattr::{Home, sound_entries, within_inode};
use crate::volume::{Naming, Style, Volume};

/// How many unrelated faults show that a slot holds no inode at all.
const WRECKED: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Status {
    #[default]
    Free,
    /// It has no links, but was never marked deleted.
    Unlinked,
    InUse(FileType),
    /// It has links, but its mode names no type.
    Untyped,
    /// The slot holds something else.
    Destroyed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Verdict {
    pub(crate) status: Status,
    pub(crate) csum: Csum,
    /// Whether [`wrong_fields`] has any.
    pub(crate) has_wrong_fields: bool,
}

/// Checks the inodes in one block of a table, of which `first` is the first, and gives `verdicts`
/// one for each. Returns the block, with the single bits that checksums point to put right.
pub(crate) fn check_table_block<'a>(
    volume: &Volume,
    first: InodeNr,
    block: &'a [u8],
    verdicts: &mut Vec<Verdict>,
) -> Cow<'a, [u8]> {
    let size = volume.geometry.inode_size() as usize;
    let (mut corrected, mut has_valid) = (Cow::Borrowed(block), false);
    verdicts.clear();
    for (index, bytes) in (0..).zip(block.chunks_exact(size)) {
        let (number, inode) = (first.plus(index), Inode(bytes));
        verdicts.push(if inode.links_count() == 0 && inode.is_blank() {
            Verdict::default()
        } else if csum::inode_verify(volume, number, bytes) {
            has_valid = true;
            judge(volume, &inode, Csum::Valid)
        } else {
            let bytes = &mut corrected.to_mut()[index as usize * size..][..size];
            let csum = csum::check_inode(volume, number, bytes);
            judge(volume, &Inode(bytes), csum)
        });
    }
    if !has_valid {
        for (index, (verdict, bytes)) in
            (0..).zip(verdicts.iter_mut().zip(block.chunks_exact(size)))
        {
            if verdict.csum == Csum::Invalid
                && csum::is_misplaced_inode(volume, first.plus(index), bytes)
            {
                verdict.status = Status::Destroyed;
            }
        }
    }
    corrected
}

#[inline]
fn judge(volume: &Volume, inode: &Inode<&[u8]>, csum: Csum) -> Verdict {
    let status = match (inode.links_count(), inode.mode().file_type()) {
        (0, _) if is_deleted(volume, inode) => Status::Free,
        (0, _) => Status::Unlinked,
        (_, Some(file_type)) => Status::InUse(file_type),
        (_, None) => Status::Untyped,
    };
    let has_wrong_fields =
        matches!(status, Status::InUse(_)) && wrong_fields(volume, inode).next().is_some();
    let is_suspect = has_wrong_fields
        || csum == Csum::Invalid
        || matches!(status, Status::Unlinked | Status::Untyped);
    let status = match status {
        _ if is_suspect
            && implausibility(volume, inode) + u32::from(csum == Csum::Invalid) >= WRECKED =>
        {
            Status::Destroyed
        }
        status => status,
    };
    Verdict {
        status,
        csum,
        has_wrong_fields,
    }
}

/// Whether an inode with no links is properly free: never used, or with a time of deletion.
pub(crate) fn is_deleted(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> bool {
    match inode.dtime() {
        0 => inode.mode().0 == 0,
        time if time >= volume.geometry.inode_count() => true,
        // It may have been freed, by a clock near 1970, before the volume grew.
        time if time >= volume.geometry.original_inode_count() => inode.i_block() == [0; 60],
        _ => !volume.has_sane_clock(),
    }
}

/// The faults in the fields of an inode that is in use.
#[inline]
pub(crate) fn wrong_fields(
    volume: &Volume,
    inode: &Inode<impl AsRef<[u8]>>,
) -> impl Iterator<Item = InodeField> {
    let bytes = inode.0.as_ref();
    let extra = usize::from(inode.extra_isize());
    let has_bad_extra_size = extra % 4 != 0 || Inode::BASE_SIZE as usize + extra > bytes.len();
    let has_bad_attributes = !has_bad_extra_size
        && xattr::inode_area(inode)
            .is_some_and(|area| !sound_entries(volume, &bytes[area], Home::Inode).1);
    let faults = [
        (InodeField::DeletionTime, inode.dtime() != 0),
        (
            InodeField::Flags,
            right_flags(volume, inode) != inode.flags(),
        ),
        (InodeField::ExtraSize, has_bad_extra_size),
        (InodeField::Unused, uses_unused_fields(volume, inode)),
        (InodeField::Attributes, has_bad_attributes),
    ];
    faults
        .into_iter()
        .filter_map(|(field, is_wrong)| is_wrong.then_some(field))
}

#[inline]
fn uses_unused_fields(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> bool {
    let geometry = &volume.geometry;
    let is_used = (inode.file_acl_high() != 0 && !geometry.has(Incompat::BIT64))
        || (inode.parent_hint() != InodeNr::NONE && !geometry.has_parent_hints())
        || (inode.i_blocks_high() != 0 && !geometry.has_wide_i_blocks());
    // Other systems have their own uses for these words.
    is_used && volume.superblock.creator_os() == Superblock::OS_LINUX
}

/// How many unrelated things are wrong with an inode. One fault is damage; many are no inode.
fn implausibility(volume: &Volume, inode: &Inode<&[u8]>) -> u32 {
    let geometry = &volume.geometry;
    let is_wild = |block: &BlockNr| *block >= geometry.blocks().end;
    let is_untyped = inode.mode().file_type().is_none();
    let file_type = inode.mode().file_type().unwrap_or(FileType::Regular);
    let wild_pointers = match volume.mapping(inode, file_type) {
        Mapping::Indirect(pointers) => pointers.iter().filter(|block| is_wild(block)).count(),
        // As bad as many wild pointers.
        Mapping::Extents(root) => 4 * usize::from(!Node(root).is_sound()),
        Mapping::Inline(_) | Mapping::FastSymlink(_) | Mapping::Device(_) | Mapping::Nothing => 0,
    };
    let faults = [
        is_untyped,
        wild_pointers > 0,
        wild_pointers > 3,
        is_wild(&volume.file_acl(inode)),
        inode.i_size() >> geometry.block_shift()
            > geometry
                .map_shape()
                .capacity()
                .max(FILE_END.0 * u64::from(geometry.has(Incompat::EXTENTS))),
        geometry.i_blocks(inode) > geometry.size_in_bytes() / u64::from(Inode::SECTOR_SIZE),
    ];
    to_u32(
        (faults.iter().filter(|fault| **fault).count() + wrong_fields(volume, inode).count())
            as u64,
    )
}

/// The highest number of a block that a file of `size` bytes may have, plus one.
///
/// Old ext2 drivers left a block that starts exactly at the end of the file, and it does no harm.
#[inline]
pub(crate) fn blocks_within(volume: &Volume, size: u64) -> u64 {
    if !volume.geometry.has_ext2_history() {
        size.div_ceil(volume.geometry.block_size().into())
    } else {
        (size >> volume.geometry.block_shift()) + 1
    }
}

/// Whether a regular file of `size` bytes, in a map of this `style`, can have written contents that
/// end at block `end`.
#[inline]
pub(crate) fn size_fits(volume: &Volume, style: Style, size: u64, end: u64) -> bool {
    let geometry = &volume.geometry;
    let capacity = || {
        if style == Style::Extents {
            FILE_END.0
        } else {
            geometry.map_shape().capacity()
        }
    };
    // Every map reaches 16 GiB, so the limit is seldom worth working out.
    end <= blocks_within(volume, size)
        && (size >> 34 == 0 || size <= capacity() << geometry.block_shift())
}

/// How many of `bytes` are a symlink's target. An encrypted one starts with its own length.
pub(crate) fn target_len(bytes: &[u8], is_encrypted: bool) -> usize {
    match bytes {
        [low, high, ..] if is_encrypted => {
            (usize::from(u16::from_le_bytes([*low, *high])) + 2).min(bytes.len())
        }
        _ => bytes
            .iter()
            .position(|byte| *byte == 0)
            .unwrap_or(bytes.len()),
    }
}

/// The contents of an inline file whose `i_block` is `start`, with whatever follows them.
pub(crate) fn inline_data(start: &[u8], inode: &Inode<impl AsRef<[u8]>>) -> Vec<u8> {
    [
        start,
        within_inode(inode, xattr::Name::INLINE_DATA).unwrap_or_default(),
    ]
    .concat()
}

/// Encryption pads a target, and puts its length before it.
pub(crate) fn longest_target(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> usize {
    if Naming::of(volume, inode).is_encrypted {
        volume.block_size() - 1
    } else {
        volume.geometry.max_symlink_len()
    }
}

/// Whether a symlink's size agrees with its text, or with the number of its blocks.
pub(crate) fn is_well_formed_symlink(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> bool {
    let size = inode.i_size();
    if size == 0 || size > longest_target(volume, inode) as u64 {
        return false;
    }
    let is_target =
        |bytes: &[u8]| target_len(bytes, Naming::of(volume, inode).is_encrypted) as u64 == size;
    match volume.mapping(inode, FileType::Symlink) {
        Mapping::FastSymlink(target) => is_target(&target),
        Mapping::Inline(start) => {
            // As for Linux and e2fsck, it may end early if the size is that of its room.
            let bytes = inline_data(&start, inode);
            is_target(&bytes) || (bytes.len() as u64 == size && start[0] != 0)
        }
        Mapping::Indirect(pointers) => {
            let blocks = size.div_ceil(volume.geometry.body_len() as u64);
            (0..)
                .zip(pointers)
                .all(|(slot, block)| (slot < blocks) == (block != BlockNr::NONE))
        }
        Mapping::Extents(root) => {
            let root = Node(root);
            root.depth() == 0
                && root
                    .extents()
                    .map(|extent| (extent.first.0, extent.blocks.len()))
                    .eq([(0, 1)])
        }
        Mapping::Device(_) | Mapping::Nothing => false,
    }
}

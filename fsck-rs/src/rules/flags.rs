//! Which flags an inode should have. Those that say how it is mapped must agree with what `i_block`
//! and the attributes hold, which is the better witness.

use rext3_format::ext4::extent::{self, Node};
use rext3_format::xattr::Name;
use rext3_format::{
    Compat, FileBlock, FileType, Incompat, Inode, InodeFlags, InodeNr, RoCompat, block_map,
};

use super::encryption::Policy;
use crate::finding::Feature;
use crate::volume::{FileMap, Volume, xattr};

const OF_EXT4: InodeFlags = InodeFlags::EXTENTS
    .with(InodeFlags::INLINE_DATA)
    .with(InodeFlags::ENCRYPT)
    .with(InodeFlags::VERITY)
    .with(InodeFlags::EA_INODE)
    .with(InodeFlags::CASEFOLD);

/// The flags of an inode that is in use, put right.
#[inline]
pub(crate) fn right_flags(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> InodeFlags {
    let (flags, file_type, geometry) = (inode.flags(), inode.mode().file_type(), &volume.geometry);
    let is_usual = match geometry.has(Incompat::EXTENTS) {
        true => {
            flags == InodeFlags::EXTENTS
                && matches!(file_type, Some(kind @ (FileType::Regular | FileType::Directory)) if geometry.allows_extents(kind))
                && Node(inode.i_block()).is_sound()
        }
        false => flags.0 == 0 && !geometry.has(Incompat::INLINE_DATA),
    };
    if is_usual && !geometry.has(Incompat::ENCRYPT) {
        return flags;
    }
    let has = |feature| volume.superblock.compat().contains(feature);
    let of_ext4 = match file_type {
        Some(file_type @ (FileType::Regular | FileType::Directory | FileType::Symlink))
            if geometry.has_ext2_history() =>
        {
            ext4_flags(volume, inode, file_type)
        }
        Some(file_type @ (FileType::Regular | FileType::Directory | FileType::Symlink)) => {
            let shared = match file_type {
                FileType::Regular => InodeFlags::INLINE_DATA.with(InodeFlags::EXTENTS),
                _ => InodeFlags::INLINE_DATA,
            };
            InodeFlags(ext4_flags(volume, inode, file_type).0 & shared.0)
        }
        _ => InodeFlags(0),
    };
    let mut banned = if has(Compat::IMAGIC_INODES) {
        OF_EXT4
    } else {
        OF_EXT4.with(InodeFlags::IMAGIC)
    };
    banned = match file_type {
        Some(FileType::Directory)
            if has(Compat::DIR_INDEX) && !of_ext4.contains(InodeFlags::INLINE_DATA) =>
        {
            banned
        }
        Some(FileType::Directory | FileType::Regular) => banned.with(InodeFlags::INDEX),
        _ => banned
            .with(InodeFlags::INDEX)
            .with(InodeFlags::IMMUTABLE)
            .with(InodeFlags::APPEND),
    };
    flags.without(banned).with(of_ext4)
}

/// A flag that the inode itself bears out is kept even without its feature, which is then missing.
fn ext4_flags(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>, file_type: FileType) -> InodeFlags {
    let (geometry, root) = (&volume.geometry, Node(inode.i_block()));
    let is_set = |flag| inode.flags().contains(flag);
    let has_xattr = |name| xattr::within_inode(inode, name).is_some();
    let is_short_symlink =
        file_type == FileType::Symlink && inode.i_size() <= Inode::MAX_INLINE_TARGET as u64;

    let may_be_inline = || {
        geometry.has(Incompat::INLINE_DATA)
            && !is_short_symlink
            && !root.is_sound()
            && !volume.counts_contents(inode)
    };
    let is_inline = match (
        is_set(InodeFlags::INLINE_DATA),
        has_xattr(Name::INLINE_DATA),
    ) {
        (true, true) => !(is_set(InodeFlags::EXTENTS) && root.is_sound()),
        (false, false) => false,
        _ => may_be_inline(),
    };
    // Under a wrong header, the words of a tree's root can pass for pointers, and must not.
    let may_be_indirect = root.magic() != extent::MAGIC
        && !root.has_sound_counts()
        && geometry.cluster_shift() == 0
        // The tags of its leaves can restore a root that has been zeroed.
        && !(geometry.has_tags() && root.0 == [0; 60])
        && block_map::pointers(&root.0).all(|block| block < geometry.blocks().end);
    let has_tree = match (is_set(InodeFlags::EXTENTS), geometry.has(Incompat::EXTENTS)) {
        (false, false) => false,
        (true, true) => root.is_sound() || !(may_be_indirect || is_short_symlink),
        _ => root.is_sound(),
    };
    let is_encrypted = (is_set(InodeFlags::ENCRYPT)
        || (geometry.has(Incompat::ENCRYPT) && has_xattr(Name::ENCRYPTION_CONTEXT)))
        && Policy::of(volume, inode).is_some();
    let may_stay = |flag, needed: FileType, has_feature: bool| {
        (flag, is_set(flag) && file_type == needed && has_feature)
    };
    let flags = [
        (InodeFlags::INLINE_DATA, is_inline),
        (InodeFlags::EXTENTS, has_tree && !is_inline),
        (InodeFlags::ENCRYPT, is_encrypted),
        may_stay(
            InodeFlags::VERITY,
            FileType::Regular,
            geometry.has_ro(RoCompat::VERITY) || has_verity_descriptor(volume, inode),
        ),
        may_stay(
            InodeFlags::EA_INODE,
            FileType::Regular,
            geometry.has(Incompat::EA_INODE) || xattr::is_value(inode),
        ),
        may_stay(
            InodeFlags::CASEFOLD,
            FileType::Directory,
            geometry.has(Incompat::CASEFOLD),
        ),
    ];
    flags
        .into_iter()
        .filter(|(_, holds)| *holds)
        .fold(InodeFlags(0), |all, (flag, _)| all.with(flag))
}

/// Whether `inode` has the flag, and ends with a descriptor of its own size, as `verity.rst` lays it out.
fn has_verity_descriptor(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> bool {
    let described_size = || {
        let (map, shift) = (
            FileMap::load(volume, InodeNr::NONE, inode),
            volume.geometry.block_shift(),
        );
        let read = |offset: u64| Some(volume.read_block(map.block_at(FileBlock(offset >> shift))?));
        let footer = (map.end().0 << shift).checked_sub(4)?;
        let len = u32::from_le_bytes(*read(footer)?.last_chunk()?);
        let descriptor = read(footer.checked_sub(len.into())?)?;
        let size = u64::from_le_bytes(*descriptor[8..].first_chunk()?);
        (descriptor[0] == 1).then_some(size)
    };
    inode.flags().contains(InodeFlags::VERITY) && described_size() == Some(inode.i_size())
}

/// The feature that an inode's rightful flags need, and that the volume lacks.
#[inline]
pub(crate) fn missing_feature(volume: &Volume, inode: &Inode<impl AsRef<[u8]>>) -> Option<Feature> {
    let geometry = &volume.geometry;
    let needs = [
        (
            InodeFlags::EXTENTS,
            geometry.has(Incompat::EXTENTS),
            Feature::Extents,
        ),
        (
            InodeFlags::INLINE_DATA,
            geometry.has(Incompat::INLINE_DATA),
            Feature::InlineData,
        ),
        (
            InodeFlags::ENCRYPT,
            geometry.has(Incompat::ENCRYPT),
            Feature::Encrypt,
        ),
        (
            InodeFlags::EA_INODE,
            geometry.has(Incompat::EA_INODE),
            Feature::ValueInodes,
        ),
        (
            InodeFlags::VERITY,
            geometry.has_ro(RoCompat::VERITY),
            Feature::Verity,
        ),
    ];
    let is_missing = |(flag, is_there, _): &(InodeFlags, bool, Feature)| {
        inode.flags().contains(*flag) && !is_there && right_flags(volume, inode).contains(*flag)
    };
    needs
        .into_iter()
        .find(is_missing)
        .map(|(.., feature)| feature)
}

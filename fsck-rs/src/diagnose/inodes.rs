//! Settles what a doubtful inode is, from its blocks and from the entries that name it.

use std::collections::BTreeSet;

use rext3_format::ext4::extent::Node;
use rext3_format::{
    BlockNr, FileType, GroupNr, Inode, InodeNr, Mapping, Tag, TagKind, bitmap, to_index,
};

use crate::finding::{Finding, InodeField};
use crate::rules::inode;
use crate::rules::survey::Survey;
use crate::volume::csum::Csum;
use crate::volume::{Naming, OwnedInode, Table, Volume, csum, starts_directory};

/// How many of the first inodes of `group` it takes to cover every one that is this volume's. The
/// whole table is read. Where no checksum can tell, the bitmap does, or else `is_known`.
pub(crate) fn true_high_water(
    volume: &Volume,
    group: GroupNr,
    is_known: &dyn Fn(InodeNr) -> bool,
) -> u32 {
    let (geometry, tables) = (&volume.geometry, volume.tables(group));
    let in_use = Some(volume.read_block(tables.inode_bitmap)).filter(|bytes| {
        let (bits, padding) = (
            geometry.inodes_per_group(),
            geometry.inodes_per_group()..geometry.block_size() * 8,
        );
        let free = bitmap::count_free(bytes, 0..bits);
        // The descriptor's count may be garbage too.
        let has_padding = padding.len() >= 64 && free > 0;
        bitmap::first_free(bytes, padding).is_none()
            && (has_padding || free == volume.descriptor(group).free_inodes().into())
    });
    // Without a bitmap, a directory vouches for itself, and then by its entries for other files.
    let is_directory = |number, inode: &Inode<&[u8]>| {
        inode.mode().file_type() == Some(FileType::Directory)
            && volume.leads_to_directory(number, inode)
    };
    let (mut indexes, mut mark) = (0..geometry.inodes_per_group(), 0);
    volume.read_each(volume.table_blocks(tables, Table::Inodes), |_, bytes| {
        for (bytes, index) in bytes
            .chunks(geometry.inode_size() as usize)
            .zip(&mut indexes)
        {
            let (number, inode) = (geometry.inode_at(group, index), Inode(bytes));
            let is_marked = in_use
                .as_ref()
                .is_some_and(|in_use| bitmap::is_set(in_use, index));
            let is_plausible = inode.links_count() > 0 && inode.mode().file_type().is_some();
            let is_own = if geometry.has_tags() || volume.csums.inode(number, bytes).is_some() {
                let mut corrected = Inode(bytes.to_vec());
                let is_summed = !inode.is_blank()
                    && csum::check_inode(volume, number, &mut corrected.0) != Csum::Invalid;
                (is_summed && !corrected.is_blank())
                    || (is_plausible
                        && is_known(number)
                        && (is_marked || in_use.is_none())
                        && !geometry.has_tags())
            } else {
                is_plausible
                    && (is_marked
                        || is_known(number)
                        || (in_use.is_none() && is_directory(number, &inode)))
            };
            if is_own || number < geometry.first_inode() && !geometry.has_tags() {
                mark = index + 1;
            }
        }
    });
    if geometry.has_computed_layout() {
        mark.next_multiple_of(geometry.inodes_per_block())
    } else {
        mark
    }
}

/// Reads the whole table of each group that seems to have more inodes than were seen.
pub(super) fn high_water(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    if !volume.geometry.has_lazy_tables() {
        return;
    }
    let geometry = &volume.geometry;
    let missing = survey
        .unsettled
        .iter()
        .filter(|inode| survey.inodes.get(**inode).file_type().is_none());
    let mut groups: BTreeSet<GroupNr> = missing
        .filter_map(|inode| Some(geometry.inode_place(*inode)?.group))
        .collect();
    groups.extend(geometry.groups().filter(|group| {
        let inodes = volume.inode_bits(*group);
        let unseen =
            u64::from(geometry.inodes_per_group()) - survey.used_inodes.count(inodes.clone());
        survey
            .bitmap_inodes
            .runs_without(&survey.used_inodes, inodes)
            .next()
            .is_some()
            || u64::from(volume.descriptor(*group).free_inodes()) < unseen
            || (group.0 == 0
                && volume.high_water(*group)
                    < geometry.first_inode().0.min(geometry.inodes_per_group()) - 1)
    }));
    for group in groups {
        let is_named = |inode| {
            inode == InodeNr::ROOT
                || survey.inodes.get(inode).is_named()
                || volume.is_system_file(inode)
        };
        let (stored, right) = (
            volume.high_water(group),
            true_high_water(volume, group, &is_named),
        );
        findings.extend((right > stored).then_some(Finding::HighWaterTooLow {
            group,
            stored,
            right,
        }));
    }
}

/// Adds the findings that need the whole survey, and drops those that they make moot.
pub(super) fn judge(volume: &Volume, survey: &Survey, findings: &mut Vec<Finding>) {
    let is_named = |inode: InodeNr| inode == InodeNr::ROOT || survey.inodes.get(inode).is_named();
    let is_known = |inode| {
        is_named(inode) || survey.needs_no_name(volume, inode) || survey.is_inode_marked(inode)
    };
    let mut destroyed = BTreeSet::new();
    let mut suspects: BTreeSet<InodeNr> = survey.untyped.iter().copied().collect();
    for finding in &survey.findings {
        match finding {
            Finding::InodeDestroyed { inode, .. } => destroyed.extend([*inode]),
            // Nothing vouches for it, so it may be a leftover of an earlier volume.
            Finding::InodeChecksum {
                inode,
                is_one_bit: false,
            } if !is_known(*inode) => destroyed.extend([*inode]),
            Finding::BadSymlink { inode }
            | Finding::BadDots { inode }
            | Finding::BrokenEntries { inode, .. }
            | Finding::DirectoryHoles { inode }
            | Finding::InodeField {
                inode,
                field: InodeField::Flags,
            }
            | Finding::ForeignBlocks { inode, .. }
            | Finding::WrongSize { inode, .. }
            | Finding::WrongBlockCount { inode, .. } => suspects.extend([*inode]),
            _ => {}
        }
    }
    // A directory that passes for a file also shows in its link count.
    suspects.extend(survey.unsettled.iter().filter(|inode| {
        let cell = survey.inodes.get(**inode);
        let may_hide_directory =
            cell.file_type() != Some(FileType::Directory) && cell.entry_type().is_none();
        cell.file_type().is_some() && (cell.is_misnamed() || may_hide_directory)
    }));

    let mut retyped = BTreeSet::new();
    for number in suspects
        .into_iter()
        .filter(|inode| volume.geometry.is_nameable(*inode))
    {
        let slot = volume.inode(number);
        let evident = evident_type(volume, survey, number, &slot);
        match evident
            .filter(|file_type| number != InodeNr::ROOT || *file_type == FileType::Directory)
        {
            _ if destroyed.contains(&number) => {}
            None => destroyed.extend([number]),
            Some(evident) if Some(evident) != slot.mode().file_type() => {
                findings.push(Finding::WrongType {
                    inode: number,
                    mode: slot.mode().0,
                    evident,
                });
                retyped.insert(number);
            }
            Some(_) => {}
        }
    }
    findings.extend(survey.unlinked.iter().map(|&inode| {
        if is_named(inode) {
            Finding::NamedWithoutLinks { inode }
        } else {
            Finding::HalfDeleted { inode }
        }
    }));
    findings.retain(|finding| match (finding, finding.subject()) {
        (_, Some(inode)) if destroyed.contains(&inode) => false,
        // Which flags are possible depends on the type.
        (Finding::InodeField { inode, .. }, _) => !retyped.contains(inode),
        // The block may be another file's, whose checksum it then rightly has.
        (Finding::BlockChecksum { block, .. }, _) => {
            volume.geometry.has_tags() || !survey.dup_blocks.contains(block.0)
        }
        _ => true,
    });
    findings.extend(destroyed.into_iter().map(|inode| Finding::InodeDestroyed {
        inode,
        was_in_use: is_known(inode),
    }));
}

/// The type that the evidence best supports. The mode wins wherever it can be right.
fn evident_type(
    volume: &Volume,
    survey: &Survey,
    number: InodeNr,
    slot: &OwnedInode,
) -> Option<FileType> {
    let (stored, cell) = (slot.mode().file_type(), survey.inodes.get(number));
    let fits = |file_type: &FileType| fits(volume, number, slot, *file_type);
    let named = cell.entry_type();
    // A file may hold anything, even a block of a directory that once had its number. A directory
    // that passes for a file has a link that no entry accounts for: its own `.`.
    let is_plainly_a_file = stored == Some(FileType::Regular)
        && (slot.links_count() < 2 || survey.inodes.balance(number) <= 0);
    if named.map_or(!is_plainly_a_file, |named| named == FileType::Directory)
        && fits(&FileType::Directory)
    {
        return Some(FileType::Directory);
    }
    let has_contents = slot.i_size() > 0 && slot.i_block() != [0; 60];
    let is_odd_directory = slot.links_count() == 1
        && !slot
            .i_size()
            .is_multiple_of(volume.geometry.block_size().into());
    let guesses: &[FileType] = match stored {
        Some(stored) if fits(&stored) => return Some(stored),
        _ if named.is_some() => named.as_slice(),
        Some(FileType::Directory) if is_odd_directory => &[FileType::Regular],
        Some(FileType::Symlink)
            if volume.geometry.i_blocks(slot)
                > (2 * u64::from(volume.geometry.sectors_per_block()))
                    << volume.geometry.cluster_shift() =>
        {
            &[FileType::Regular]
        }
        Some(FileType::Directory | FileType::Regular | FileType::Symlink) => &[],
        // A short text file fits both.
        _ if has_contents && slot.mode().permissions() == 0o777 => {
            &[FileType::Symlink, FileType::Regular]
        }
        _ if has_contents => &[FileType::Regular, FileType::Symlink],
        None if cell.is_named() && slot.mode().0 != 0 => &[FileType::Regular],
        _ => &[],
    };
    guesses.iter().copied().find(fits).or(stored)
}

/// Whether the size, the pointers and the first block are those of a `file_type`.
fn fits(volume: &Volume, number: InodeNr, slot: &OwnedInode, file_type: FileType) -> bool {
    let geometry = &volume.geometry;
    let first_block = || {
        let block = volume.first_block(slot, file_type)?;
        volume
            .may_hold_metadata(block)
            .then(|| volume.read_block(block))
    };
    let tag_kind = |bytes: &[u8]| {
        Tag::read(bytes)
            .filter(|tag| volume.geometry.has_tags() && tag.owner.inode == number)
            .map(|tag| tag.kind)
    };
    let has_blocks = volume.counts_contents(slot);
    match file_type {
        FileType::Directory if !volume.mapping(slot, file_type).is_in_blocks() => {
            volume.leads_to_directory(number, slot)
        }
        FileType::Directory => first_block().is_some_and(|bytes| {
            starts_directory(geometry.body(&bytes), number)
                || tag_kind(&bytes) == Some(TagKind::Directory)
        }),
        FileType::Regular => {
            let is_map_plausible = match volume.mapping(slot, file_type) {
                Mapping::Indirect(pointers) => {
                    pointers.iter().all(|block| *block < geometry.blocks().end)
                        && has_blocks == pointers.iter().any(|block| *block != BlockNr::NONE)
                }
                Mapping::Extents(root) => {
                    Node(root).is_sound() && has_blocks == (Node(root).count() > 0)
                }
                Mapping::Inline(_) => !has_blocks,
                Mapping::FastSymlink(_) | Mapping::Device(_) | Mapping::Nothing => false,
            };
            is_map_plausible && first_block().is_none_or(|bytes| tag_kind(&bytes).is_none())
        }
        FileType::Symlink => {
            let expected = to_index(slot.i_size()).min(geometry.body_len());
            let has_target = |bytes: Vec<u8>| {
                inode::target_len(geometry.body(&bytes), Naming::of(volume, slot).is_encrypted)
                    == expected
                    && (!volume.geometry.has_tags() || tag_kind(&bytes).is_some())
            };
            inode::is_well_formed_symlink(volume, slot)
                && if volume.mapping(slot, file_type).is_in_blocks() {
                    first_block().is_some_and(has_target)
                } else {
                    !has_blocks
                }
        }
        _ => slot.i_size() == 0 && !has_blocks,
    }
}

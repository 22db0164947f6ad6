//! Finds the journal, and brings the volume up to date from it.

use std::io;

use rext3_device::journal::{Journal, JournalError, Replay};
use rext3_device::{BlockIo, crc32c};
use rext3_format::ext4::extent::Node;
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, Geometry, Incompat, InodeFlags, Mode, State,
    Superblock, SuperblockTime, Tag,
};

use crate::edit::Editor;
use crate::volume::{FileMap, OwnedSuperblock, Volume};

/// The journal's blocks in order: by its inode, and by the superblock's copy of that.
pub(crate) fn extents<'a>(volume: &'a Volume) -> impl Iterator<Item = Vec<BlockRange>> + 'a {
    let superblock = &volume.superblock;
    let mut copy = volume.blank_inode();
    copy.set_mode(Mode::new(FileType::Regular, 0));
    copy.set_i_block(superblock.jnl_blocks());
    if Node(copy.i_block()).is_sound() {
        copy.set_flags(InodeFlags::EXTENTS);
    }
    let number = volume.journal_inode();
    let inodes = number
        .into_iter()
        .flat_map(move |number| [(number, volume.inode(number)), (number, copy.clone())]);
    inodes.filter_map(|(number, inode)| {
        // The copy has no generation.
        let is_journals = |expected: Tag, _, bytes: &[u8]| {
            Tag::read(bytes).is_some_and(|tag| {
                (tag.owner.inode, tag.level, tag.first) == (number, expected.level, expected.first)
            })
        };
        let map = FileMap::load_with(volume, number, &inode, &is_journals);
        let is_apart = map.extents.iter().all(|extent| {
            volume
                .fixed
                .first_present(crate::bitset::bits(extent.blocks))
                .is_none()
        });
        let is_whole = map.is_whole && is_apart && map.end() == FileBlock(map.content_blocks());
        is_whole.then(|| map.extents.iter().map(|extent| extent.blocks).collect())
    })
}

pub(crate) fn open(volume: &Editor) -> Result<Journal, JournalError> {
    let mut first_error = None;
    for extents in extents(volume) {
        match Journal::open(volume.overlay, volume.geometry.block_size(), &extents) {
            Ok(journal) => return Ok(journal),
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(JournalError::Damaged("place")))
}

/// Finds what `journal`, which lies on `log`, has to replay on `volume`.
pub(crate) fn scan(volume: &Editor, log: &dyn BlockIo, journal: &Journal) -> io::Result<Replay> {
    let geometry = &volume.geometry;
    let device = BlockRange {
        end: BlockNr(volume.overlay.size() >> geometry.block_shift()),
        ..geometry.blocks()
    };
    let mut replay = journal.scan(
        log,
        device,
        volume.superblock.time(SuperblockTime::Created),
        !geometry.has_ext2_history(),
    )?;
    // A volume that was growing has its new size, and blocks past the old end, in the log alone.
    let (block, offset) = geometry.superblock_place();
    let logged = journal.logged_copy(log, &replay, block);
    let grown = logged.and_then(|bytes| Geometry::with_ext4(&Superblock(&bytes[offset..])).ok());
    replay.confine(
        grown
            .iter()
            .chain([geometry])
            .map(|geometry| geometry.blocks().end)
            .max()
            .unwrap_or_default(),
    );
    Ok(replay)
}

/// Marks the volume on `device` as having errors, and flushes.
pub(crate) fn mark_errors(device: &dyn BlockIo) -> io::Result<()> {
    edit_primary(device, |superblock| {
        superblock.set_state(superblock.state().with(State::ERRORS))
    })
}

/// Marks it as needing no replay, and flushes.
pub(crate) fn mark_recovered(device: &dyn BlockIo) -> io::Result<()> {
    edit_primary(device, |superblock| {
        superblock.set_incompat(superblock.incompat().without(Incompat::RECOVER))
    })
}

/// A damaged primary is left as it is, for the check to find.
fn edit_primary(device: &dyn BlockIo, edit: impl FnOnce(&mut OwnedSuperblock)) -> io::Result<()> {
    let mut old = Superblock(vec![0; Superblock::SIZE]);
    device.read_at(Superblock::OFFSET as u64, &mut old.0)?;
    let mut new = old.clone();
    edit(&mut new);
    if new == old || !old.csum_verify(crc32c) || Geometry::with_ext4(&old).is_err() {
        return Ok(());
    }
    new.csum_set(crc32c);
    device.write_at(Superblock::OFFSET as u64, &new.0)?;
    device.flush()
}

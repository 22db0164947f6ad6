//! Reads a quota file.

use std::collections::{BTreeMap, HashSet};

use rext3_format::ext4::quota::{
    BLOCK_SIZE, DEPTH, ENTRIES_OFFSET, ENTRY_SIZE, Entry, Header, Kind, ROOT, VERSION,
};
use rext3_format::{FileBlock, FileType, Inode, InodeFlags, InodeNr};

use super::{FileMap, Volume};

/// The inode that a quota file usually has. That of projects is an ordinary one.
pub(crate) fn reserved_inode(kind: Kind) -> Option<InodeNr> {
    match kind {
        Kind::User => Some(InodeNr(3)),
        Kind::Group => Some(InodeNr(4)),
        Kind::Project => None,
    }
}

/// What one user, group or project has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    pub(crate) inodes: u64,
    /// The further bytes and inodes of inline symlinks, which only mke2fs and debugfs make. They charge for them, and e2fsck 1.47 does
    /// not, so a quota file is right either way.
    pub(crate) disputed: (u64, u64),
}

impl Usage {
    pub(crate) fn allows(&self, bytes: u64, inodes: u64) -> bool {
        (self.bytes..=self.bytes.saturating_add(self.disputed.0)).contains(&bytes)
            && (self.inodes..=self.inodes + self.disputed.1).contains(&inodes)
    }
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, more: Self) {
        (self.bytes, self.inodes) = (
            self.bytes.saturating_add(more.bytes),
            self.inodes + more.inodes,
        );
        self.disputed = (
            self.disputed.0.saturating_add(more.disputed.0),
            self.disputed.1 + more.disputed.1,
        );
    }
}

/// Who is charged for a file, in the order of [`Kind::ALL`], if anyone is.
#[inline]
pub(crate) fn charged_ids(
    volume: &Volume,
    number: InodeNr,
    inode: &Inode<impl AsRef<[u8]>>,
) -> Option<[u32; 3]> {
    let is_charged = volume.geometry.has_ro(rext3_format::RoCompat::QUOTA)
        && volume.geometry.is_nameable(number)
        && !inode.flags().contains(InodeFlags::EA_INODE)
        && ![volume.quota_inode(Kind::Project), volume.orphan_file()].contains(&Some(number));
    is_charged.then(|| [inode.uid(), inode.gid(), inode.project()])
}

/// An entry, and where it lies on the volume, in bytes.
pub(crate) type Placed = (Entry<[u8; ENTRY_SIZE]>, u64);

pub(crate) struct QuotaFile {
    pub(crate) header: Header<Vec<u8>>,
    /// All that can be reached, by id.
    pub(crate) entries: BTreeMap<u32, Placed>,
    pub(crate) is_sound: bool,
    map: FileMap,
    seen: HashSet<u32>,
}

impl QuotaFile {
    /// Reads the file `number`, unless it is not a quota file of this `kind` at all.
    pub(crate) fn load(volume: &Volume, kind: Kind, number: InodeNr) -> Option<Self> {
        let inode = volume.inode(number);
        let is_file =
            inode.links_count() > 0 && inode.mode().file_type() == Some(FileType::Regular);
        let map = is_file.then(|| FileMap::load(volume, number, &inode))?;
        let mut file = Self {
            header: Header(Vec::new()),
            entries: BTreeMap::new(),
            is_sound: map.is_whole,
            map,
            seen: HashSet::new(),
        };
        file.header = Header(file.read(volume, 0)?.0);
        let header = Some(&file.header).filter(|header| header.magic() == kind.magic())?;
        file.is_sound &= header.version() == VERSION
            && u64::from(header.blocks()) * BLOCK_SIZE as u64 <= inode.i_size()
            && header.free_block().max(header.free_entry()) < header.blocks();
        file.walk(volume, ROOT, 0, 0);
        Some(file)
    }

    /// The file's own block `index`, and where it lies on the volume.
    fn read(&self, volume: &Volume, index: u32) -> Option<(Vec<u8>, u64)> {
        let (geometry, offset) = (&volume.geometry, u64::from(index) * BLOCK_SIZE as u64);
        let block = self
            .map
            .block_at(FileBlock(offset >> geometry.block_shift()))?;
        let place = geometry.byte_offset(block) + offset % u64::from(geometry.block_size());
        Some((volume.disk.read_vec(place, BLOCK_SIZE), place))
    }

    /// Follows block `index`, which the first `depth` bytes of an id lead to. They are `prefix`.
    fn walk(&mut self, volume: &Volume, index: u32, depth: usize, prefix: u32) {
        let is_new = depth == DEPTH || self.seen.insert(index);
        let Some((bytes, place)) = self
            .read(volume, index)
            .filter(|_| is_new && index < self.header.blocks())
        else {
            self.is_sound = false;
            return;
        };
        if depth == DEPTH {
            let slots = bytes[ENTRIES_OFFSET..].as_chunks::<ENTRY_SIZE>().0.iter();
            let mut slots = slots.zip((place + ENTRIES_OFFSET as u64..).step_by(ENTRY_SIZE));
            match slots.find(|(slot, _)| Entry(slot).id() == prefix && **slot != [0; ENTRY_SIZE]) {
                Some((slot, place)) => _ = self.entries.insert(prefix, (Entry(*slot), place)),
                None => self.is_sound = false,
            }
            return;
        }
        for (byte, child) in (0..).zip(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|word| u32::from_le_bytes(*word)),
        ) {
            if child != 0 {
                self.walk(volume, child, depth + 1, (prefix << 8) | byte);
            }
        }
    }
}

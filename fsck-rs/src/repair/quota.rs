//! Writes a quota file anew, with the limits that it had and the use that was counted.

use std::collections::BTreeMap;

use rext3_format::ext4::quota::{
    self, BLOCK_SIZE, DEPTH, ENTRIES_OFFSET, ENTRIES_PER_BLOCK, ENTRY_SIZE, Entry, EntryBlock,
    Header, Kind,
};
use rext3_format::{FileType, InodeFlags, Mode, to_u32};

use super::{NoRoom, Repairer};
use crate::clock;
use crate::finding::Finding;
use crate::volume::FileMap;
use crate::volume::quota::{QuotaFile, reserved_inode};

/// The grace that Linux gives by default.
const WEEK: u32 = 7 * 86_400;

type Entries = BTreeMap<u32, Entry<[u8; ENTRY_SIZE]>>;

impl Repairer<'_, '_> {
    pub(super) fn fix_quota(&mut self, finding: &Finding) -> Result<(), NoRoom> {
        let (Finding::QuotaWrong { kind, .. }, survey) = (finding.clone(), &self.case.survey)
        else {
            return Ok(());
        };
        let mut number = self.volume.superblock.quota_inode(kind);
        let old = QuotaFile::load(self.volume, kind, number);
        let stored = old.iter().flat_map(|file| &file.entries);
        let mut entries: Entries = stored.map(|(id, (entry, _))| (*id, *entry)).collect();
        let has_limits = |entry: &Entry<[u8; ENTRY_SIZE]>| {
            entry.inode_limits() != [0; 16] || entry.space_limits() != [0; 16]
        };
        entries.retain(|_, entry| has_limits(entry));
        for entry in entries.values_mut() {
            entry.set_space(0);
            entry.set_inodes(0);
        }
        for (&(_, id), usage) in survey.quota_usage.range((kind, 0)..=(kind, u32::MAX)) {
            let entry = entries.entry(id).or_insert(Entry([0; ENTRY_SIZE]));
            entry.set_id(id);
            entry.set_space(usage.bytes);
            entry.set_inodes(usage.inodes);
        }
        let graces = old.as_ref().map_or([WEEK; 2], |file| {
            [file.header.space_grace(), file.header.inode_grace()]
        });
        let bytes = lay_out(kind, graces, &entries);

        // What the superblock names may be a user's file, which must stay as it is.
        let mut inode = self.volume.inode(number);
        let map = if old.is_some() {
            FileMap::load(self.volume, number, &inode)
        } else {
            number = reserved_inode(kind).map_or_else(|| self.free_inode(), Ok)?;
            inode = self.volume.new_inode(
                Mode::new(FileType::Regular, 0o600),
                u32::from_le_bytes(clock::random()),
            );
            inode.set_flags(inode.flags().with(InodeFlags::IMMUTABLE));
            FileMap::empty(self.volume, number, &inode)
        };
        inode.set_i_size(bytes.len() as u64);
        self.write_contents(&map, inode, &bytes)?;
        if self.volume.superblock.quota_inode(kind) != number {
            self.volume
                .edit_superblock(|superblock| superblock.set_quota_inode(kind, number));
        }
        Ok(())
    }
}

/// The bytes of a file that has `entries`.
fn lay_out(kind: Kind, [space_grace, inode_grace]: [u32; 2], entries: &Entries) -> Vec<u8> {
    let mut bytes = vec![0; 2 * BLOCK_SIZE];
    let add_block = |bytes: &mut Vec<u8>| {
        bytes.resize(bytes.len() + BLOCK_SIZE, 0);
        to_u32((bytes.len() / BLOCK_SIZE - 1) as u64)
    };
    let mut leaf = 0;
    for (count, (id, entry)) in entries.iter().enumerate() {
        let slot = count % ENTRIES_PER_BLOCK;
        if slot == 0 {
            leaf = add_block(&mut bytes);
        }
        let mut block = EntryBlock(&mut bytes[leaf as usize * BLOCK_SIZE..]);
        block.set_count(block.count() + 1);
        block.0[ENTRIES_OFFSET + slot * ENTRY_SIZE..][..ENTRY_SIZE].copy_from_slice(&entry.0);

        let mut node = quota::ROOT;
        for (depth, byte) in id.to_be_bytes().into_iter().enumerate() {
            let place = node as usize * BLOCK_SIZE + usize::from(byte) * 4;
            node = match u32::from_le_bytes(std::array::from_fn(|index| bytes[place + index])) {
                _ if depth + 1 == DEPTH => leaf,
                0 => add_block(&mut bytes),
                child => child,
            };
            bytes[place..][..4].copy_from_slice(&node.to_le_bytes());
        }
    }
    let blocks = to_u32((bytes.len() / BLOCK_SIZE) as u64);
    let mut header = Header(&mut bytes);
    header.set_magic(kind.magic());
    header.set_version(quota::VERSION);
    header.set_space_grace(space_grace);
    header.set_inode_grace(inode_grace);
    header.set_blocks(blocks);
    header.set_free_entry(if entries.len().is_multiple_of(ENTRIES_PER_BLOCK) {
        0
    } else {
        leaf
    });
    bytes
}

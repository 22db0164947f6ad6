//! Makes the journal, the resize inode and the backups anew, and keeps the bad-block list.

use rext3_device::crc32c;
use rext3_format::ext4::mmp;
use rext3_format::journal::{self, Be32, JournalSuperblock};
use rext3_format::{
    BlockNr, BlockRange, Compat, FileBlock, FileType, GroupNr, InodeFlags, InodeNr, Mode, RoCompat,
    ZoneNr,
};

use super::{NoRoom, Repairer};
use crate::bitset::{self, BitSet, bits, one};
use crate::clock;
use crate::diagnose::orphan_file_map;
use crate::edit::forget_orphan_file;
use crate::finding::Finding;
use crate::rules::resize::Expected;
use crate::volume::{FileMap, Style, Table};

impl Repairer<'_, '_> {
    pub(super) fn fix_system_file(&mut self, finding: &Finding) -> Result<(), NoRoom> {
        match *finding {
            Finding::JournalDamaged { .. } => self.fix_journal(),
            Finding::ResizeInodeDamaged => self.make_resize_inode()?,
            Finding::BackupDamaged { block } => self.volume.write_backup(block),
            Finding::OrphanFileDamaged => self.fix_orphan_file(),
            Finding::MmpDamaged => self.volume.write_mmp(mmp::CLEAN),
            Finding::ValueReferences { inode, counted } => self.volume.edit_inode(inode, |slot| {
                let flags = slot.flags().without(InodeFlags::EA_INODE);
                slot.set_flags(if counted > 0 {
                    flags.with(InodeFlags::EA_INODE)
                } else {
                    flags
                });
                if slot.flags() != flags {
                    slot.set_value_references(counted);
                }
            }),
            Finding::Unwritable { block } => self.list_as_bad(block)?,
            Finding::TableOnBadBlock { group, table } => {
                if self.move_table(group, table).is_err() {
                    self.unlist(self.volume.table_blocks(self.volume.tables(group), table))?;
                }
            }
            _ => {
                let geometry = self.volume.geometry;
                for listed in &self.case.survey.listed_fixed {
                    let groups =
                        geometry.group_of(listed.start).0..=geometry.group_of(listed.end).0;
                    for blocks in groups.flat_map(|group| geometry.fixed_blocks(GroupNr(group))) {
                        self.unlist(blocks.intersect(*listed))?;
                    }
                }
            }
        }
        Ok(())
    }

    /// A file with a name is a user's, whatever the superblock says. One without a whole map is left
    /// for the check to put in lost+found.
    fn fix_orphan_file(&mut self) {
        let number = self
            .volume
            .orphan_file()
            .filter(|number| !self.case.survey.inodes.get(*number).is_named());
        match number.and_then(|number| orphan_file_map(self.volume, number)) {
            Some(map) => self.volume.empty_orphan_file(&map),
            None => self.volume.edit_superblock(forget_orphan_file),
        }
    }

    fn fix_journal(&mut self) {
        let (survey, number) = (
            &self.case.survey,
            self.volume.journal_inode().unwrap_or(InodeNr::JOURNAL),
        );
        let first = self
            .volume
            .first_block(&self.volume.inode(number), FileType::Regular);
        match survey.journal.blocks.zip(first) {
            Some((blocks @ journal::MIN_BLOCKS.., first))
                if number == InodeNr::JOURNAL && !survey.dup_blocks.contains(first.0) =>
            {
                self.format_journal(first, blocks);
            }
            // Its blocks come free in the next check, for the new journal to take.
            _ if !self.volume.inode(InodeNr::JOURNAL).is_blank() => self
                .volume
                .write_inode(InodeNr::JOURNAL, self.volume.blank_inode()),
            _ => {
                let sizes = [self.journal_size(), journal::MIN_BLOCKS];
                if !sizes.into_iter().any(|blocks| {
                    self.attempt(|repairer| repairer.make_journal(blocks))
                        .is_ok()
                }) {
                    self.volume.edit_superblock(|superblock| {
                        superblock.set_compat(superblock.compat().without(Compat::HAS_JOURNAL));
                        superblock.set_journal_inode(InodeNr::NONE);
                        superblock.set_journal_backup_kind(0);
                    });
                }
            }
        }
    }

    /// The size that the journal had, if the superblock remembers; else about 1/64 of the volume.
    fn journal_size(&self) -> u32 {
        let (superblock, geometry) = (&self.volume.superblock, &self.volume.geometry);
        let former = superblock.journal_size_low() >> geometry.block_shift();
        if (journal::MIN_BLOCKS..=geometry.blocks().short_len() / 2).contains(&former) {
            return former;
        }
        (geometry.blocks().short_len() / 64)
            .clamp(journal::MIN_BLOCKS, (128 << 20) >> geometry.block_shift())
    }

    fn make_journal(&mut self, blocks: u32) -> Result<(), NoRoom> {
        let geometry = self.volume.geometry;
        let mut inode = self.volume.new_inode(
            Mode::new(FileType::Regular, 0o600),
            u32::from_le_bytes(clock::random()),
        );
        inode.set_i_size(u64::from(blocks) << geometry.block_shift());
        let mut map = FileMap::empty(self.volume, InodeNr::JOURNAL, &inode);
        let mut goal = geometry.zone(ZoneNr(0)).data.start;
        while map.end() < FileBlock(blocks.into()) {
            let run = self
                .space
                .any_run(map.style, goal, u64::from(blocks) - map.end().0)?;
            map.push(map.end(), run.split_at(u64::from(blocks) - map.end().0).0);
            goal = run.end;
        }
        self.complete(&mut map)?;
        self.format_journal(map.extents[0].blocks.start, blocks);
        self.volume
            .edit_superblock(|superblock| superblock.set_journal_inode(InodeNr::JOURNAL));
        self.volume.write_map(&map, inode);
        Ok(())
    }

    /// With a random sequence number, nothing left in the log can pass for a transaction.
    fn format_journal(&mut self, first: BlockNr, blocks: u32) {
        let volume = &*self.volume;
        let mut superblock = JournalSuperblock(vec![0; volume.block_size()]);
        superblock.format(
            volume.geometry.block_size(),
            blocks,
            clock::random(),
            u32::from_le_bytes(clock::random()),
            crc32c,
        );
        if !volume.geometry.has_tags() {
            // ext3's own driver knows no journal checksums, and ext4's sets what it needs.
            superblock.set_incompat(Be32(0));
            superblock.set_checksum_type(0);
            superblock.set_checksum(Be32(0));
            superblock.set_uuid(volume.superblock.uuid());
        }
        volume.write_block(first, &superblock.0);
    }

    fn make_resize_inode(&mut self) -> Result<(), NoRoom> {
        let top = self.space.run(Style::Indirect, BlockNr(0), 1)?.start;
        let (volume, expected) = (&*self.volume, Expected::of(self.volume));
        let mut inode = volume.new_inode(Mode::new(FileType::Regular, 0o600), 0);
        inode.set_flags(InodeFlags(0));
        inode.set_pointers(&Expected::pointers(top));
        inode.set_i_size(expected.size());
        volume
            .geometry
            .set_i_blocks(&mut inode, expected.i_blocks());
        volume.write_block(top, &expected.top_block());
        for block in volume.geometry.reserved_gdt_blocks().iter() {
            volume.write_block(block, &expected.reserved_block(block));
        }
        if inode.i_size() >> 31 != 0 {
            self.volume.edit_superblock(|superblock| {
                superblock.set_ro_compat(superblock.ro_compat().with(RoCompat::LARGE_FILE))
            });
        }
        self.volume.write_inode(InodeNr::RESIZE, inode);
        Ok(())
    }

    fn move_table(&mut self, group: GroupNr, table: Table) -> Result<(), NoRoom> {
        let old = self.volume.table_blocks(self.volume.tables(group), table);
        let new = self
            .space
            .exact_run(self.volume.table_bounds(group), old.len())?;
        self.copy(old, new);
        self.volume.place_table(group, table, new.start);
        crate::rules::backups::parts(self.volume)
            .for_each(|backup| self.volume.write_backup(backup.start));

        Ok(())
    }

    /// The next check finds whatever has `block` to share it with the list, and moves that.
    fn list_as_bad(&mut self, block: BlockNr) -> Result<(), NoRoom> {
        let mut list = self.volume.bad_block_list();
        list.push(list.end(), one(block));
        self.store_bad_blocks(list)
    }

    pub(super) fn store_bad_blocks(&mut self, mut list: FileMap) -> Result<(), NoRoom> {
        if list.extents.is_empty() {
            self.volume
                .write_inode(InodeNr::BAD_BLOCKS, self.volume.blank_inode());
            return Ok(());
        }
        self.complete(&mut list)?;
        let mut inode = self.volume.inode(InodeNr::BAD_BLOCKS);
        inode.set_i_size(list.end().0 << self.volume.geometry.block_shift());
        self.volume.allow_bad_blocks();
        self.volume.write_map(&list, inode);
        Ok(())
    }

    fn unlist(&mut self, blocks: BlockRange) -> Result<(), NoRoom> {
        let mut map = self.volume.bad_block_list();
        let mut unlisted = BitSet::default();
        unlisted.insert(bits(blocks));
        map.retain(|extent| {
            unlisted
                .gaps(bits(extent.blocks))
                .map(move |run| extent.part(bitset::blocks(run)))
        });
        self.store_bad_blocks(map)
    }
}

//! Takes in bitmaps and inodes.

use rext3_format::{
    BlockNr, Compat, FileBlock, FileType, GroupNr, Inode, InodeFlags, InodeNr, InodePlace, RoCompat,
};

use super::Ledger;
use crate::bitset::one;
use crate::finding::{Feature, Finding, Table};
use crate::rules::block::Role;
use crate::rules::file::OpenFile;
use crate::rules::inode::{self, Status, Verdict};
use crate::rules::resize;
use crate::rules::seal::Seal;
use crate::rules::spans::Spans;

/// The reserved inode that may hold a boot loader.
const BOOT_LOADER: InodeNr = InodeNr(5);

impl Ledger<'_> {
    pub(crate) fn accept_bitmap(&mut self, group: GroupNr, table: Table, bytes: &[u8]) {
        let volume = self.volume;
        let address = volume.written(group, table).start;
        self.note_if_unreadable(address, table);
        self.survey.enter_bitmap(volume, group, table, bytes);
    }

    fn note_if_unreadable(&mut self, block: BlockNr, table: Table) {
        if self.volume.is_unreadable(block) {
            self.survey.findings.push(Finding::Unreadable {
                block,
                inode: None,
                table: Some(table),
            });
        }
    }

    /// Takes in the block at `address` in the inode table of `group`.
    pub(crate) fn accept_inodes(
        &mut self,
        group: GroupNr,
        address: BlockNr,
        bytes: &[u8],
        verdicts: &[Verdict],
    ) {
        let geometry = &self.volume.geometry;
        self.note_if_unreadable(address, Table::Inodes);
        let index = rext3_format::to_u32(address.since(self.volume.tables(group).inode_table));
        let (first_index, span) = (
            index * geometry.inodes_per_block(),
            self.division.span(group, index),
        );
        let slots = bytes
            .chunks_exact(geometry.inode_size() as usize)
            .zip(verdicts);
        for (index, (bytes, verdict)) in (first_index..geometry.inodes_per_group()).zip(slots) {
            let number = geometry.inode_at(group, index);
            if geometry.is_nameable(number) {
                self.accept_inode(number, &Inode(bytes), *verdict, span);
            } else {
                self.accept_reserved(number, &Inode(bytes), *verdict, span);
            }
        }
    }

    /// Takes in one ordinary inode, without the others in its block.
    pub(crate) fn accept_one(
        &mut self,
        number: InodeNr,
        place: InodePlace,
        bytes: &[u8],
        verdict: Verdict,
    ) {
        let span = self.division.span(place.group, place.table_block);
        self.accept_inode(number, &Inode(bytes), verdict, span);
    }

    #[inline]
    fn accept_inode(
        &mut self,
        number: InodeNr,
        inode: &Inode<&[u8]>,
        verdict: Verdict,
        span: Spans,
    ) {
        let survey = &mut self.survey;
        match verdict.status {
            Status::Free => {}
            Status::Unlinked => survey.unlinked.push(number),
            Status::Untyped => survey.untyped.push(number),
            Status::Extents => {
                survey.extent_inode = Some(
                    survey
                        .extent_inode
                        .map_or(number, |other| other.min(number)),
                )
            }
            Status::Destroyed => {
                return survey.findings.push(Finding::InodeDestroyed {
                    inode: number,
                    was_in_use: true,
                });
            }
            Status::InUse(file_type) => {
                survey
                    .inodes
                    .declare(number, file_type, inode.links_count());
                survey
                    .used_inodes
                    .insert(u64::from(number.0 - 1)..u64::from(number.0));
                if inode.flags().contains(InodeFlags::IMAGIC) {
                    survey.imagic.insert(number);
                }
                self.open(number, inode, file_type, span);
            }
        }
        self.report_fields(number, inode, verdict);
    }

    #[inline]
    fn report_fields(&mut self, number: InodeNr, inode: &Inode<&[u8]>, verdict: Verdict) {
        let findings = &mut self.survey.findings;
        if verdict.seal != Seal::Intact {
            findings.push(Finding::InodeChecksum {
                inode: number,
                is_one_bit: verdict.seal == Seal::Corrected,
            });
        }
        if verdict.has_wrong_fields {
            findings.extend(inode::wrong_fields(self.volume, inode).map(|field| {
                Finding::InodeField {
                    inode: number,
                    field,
                }
            }));
        }
    }

    fn accept_reserved(
        &mut self,
        number: InodeNr,
        inode: &Inode<&[u8]>,
        verdict: Verdict,
        span: Spans,
    ) {
        let volume = self.volume;
        let is_journal = Some(number) == volume.journal_inode();
        let is_unowned = inode.mode().0 == 0
            && (inode.links_count(), inode.flags().0, inode.file_acl()) == (0, 0, BlockNr::NONE)
            && verdict.status == Status::Free;
        let is_right = match number {
            _ if verdict.status == Status::InUse(FileType::Regular)
                && (is_journal || (number == BOOT_LOADER && !volume.is_rext3())) =>
            {
                self.open(number, inode, FileType::Regular, span);
                return self.report_fields(number, inode, verdict);
            }
            // These two are checked, and made anew, as a whole.
            _ if is_journal => true,
            InodeNr::RESIZE if resize::is_expected(volume) => true,
            _ if volume.is_rext3() => inode.is_blank() && verdict.seal == Seal::Intact,
            InodeNr::BAD_BLOCKS if is_unowned && (inode.uid(), inode.gid()) == (0, 0) => {
                return self.open(number, inode, FileType::Regular, span);
            }
            InodeNr::BAD_BLOCKS => false,
            _ => {
                is_unowned
                    && inode.i_blocks(volume.geometry.flavour()) == 0
                    && inode.i_block() == [0; 60]
                    && inode.i_size() == 0
            }
        };
        if !is_right {
            self.survey
                .findings
                .push(Finding::ReservedInode { inode: number });
        }
    }

    #[inline]
    fn open(&mut self, number: InodeNr, inode: &Inode<&[u8]>, file_type: FileType, span: Spans) {
        let (volume, place) = (self.volume, self.next_place());
        let mut file = OpenFile::new(volume, number, inode, file_type, span);
        let pointers = inode.pointers();
        let has_map = match file_type {
            FileType::Regular | FileType::Directory => true,
            FileType::Symlink if inode::is_well_formed_symlink(volume, inode) => {
                inode.has_block_map()
            }
            FileType::Symlink => {
                file.faults().is_bad_symlink = true;
                false
            }
            _ => false,
        };
        if has_map {
            self.follow_root(&mut file, place, &pointers);
        }
        if inode.file_acl() != BlockNr::NONE {
            self.follow_attributes(&mut file, place, inode.file_acl());
        }
        if Some(number) == volume.journal_inode()
            && pointers[0] != BlockNr::NONE
            && volume.geometry.blocks().overlaps(one(pointers[0]))
        {
            self.want(
                &mut file,
                place,
                Role::JournalSuperblock,
                FileBlock(0),
                pointers[0],
            );
        }
        let is_large =
            file_type == FileType::Regular && file.size >> 31 != 0 && number != InodeNr::BAD_BLOCKS;
        if is_large
            && !volume.superblock.ro_compat().contains(RoCompat::LARGE_FILE)
            && inode::size_fits(volume, file.size, 0)
        {
            self.survey
                .findings
                .push(Finding::FeatureMissing(Feature::LargeFile));
        }
        self.close_or_keep(file);
    }

    pub(super) fn require_attributes_feature(&mut self) {
        if !self.volume.superblock.compat().contains(Compat::EXT_ATTR) {
            self.survey
                .findings
                .push(Finding::FeatureMissing(Feature::Attributes));
        }
    }
}

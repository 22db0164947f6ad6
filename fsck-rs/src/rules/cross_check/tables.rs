//! Takes in bitmaps and inodes.

use rext3_format::xattr::Name;
use rext3_format::{
    BlockNr, Compat, FileBlock, FileType, GroupNr, Incompat, Inode, InodeFlags, InodeNr, Mapping,
    RoCompat,
};

use super::CrossCheck;
use crate::bitset::one;
use crate::finding::{Feature, Finding, Holder};
use crate::rules::encryption::Policy;
use crate::rules::file::OpenFile;
use crate::rules::inode::{self, Status, Verdict};
use crate::rules::spans::Spans;
use crate::rules::{flags, resize};
use crate::volume::csum::Csum;
use crate::volume::{Role, Style, Table, xattr};

/// The reserved inode that may hold a boot loader.
const BOOT_LOADER: InodeNr = InodeNr(5);

impl CrossCheck<'_> {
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
                holder: Holder::Table(table),
            });
        }
    }

    /// Takes in those inodes of the block at `address`, in the table of `group`, that are `chosen`.
    #[inline]
    pub(crate) fn accept_inodes(
        &mut self,
        group: GroupNr,
        address: BlockNr,
        bytes: &[u8],
        chosen: impl Fn(InodeNr) -> bool,
    ) {
        let (volume, geometry) = (self.volume, &self.volume.geometry);
        self.note_if_unreadable(address, Table::Inodes);
        let index = volume
            .table_blocks(volume.tables(group), Table::Inodes)
            .index_of(address);
        let (first_index, span) = (
            index * geometry.inodes_per_block(),
            self.division.span(group, index),
        );
        let mut verdicts = std::mem::take(&mut self.verdicts);
        let bytes = inode::check_table_block(
            volume,
            geometry.inode_at(group, first_index),
            bytes,
            &mut verdicts,
        );
        let slots = bytes
            .chunks_exact(geometry.inode_size() as usize)
            .zip(&verdicts);
        for (index, (bytes, verdict)) in (first_index..volume.high_water(group)).zip(slots) {
            let number = geometry.inode_at(group, index);
            if !chosen(number) {
                continue;
            }
            if geometry.is_nameable(number) {
                self.accept_inode(number, &Inode(bytes), *verdict, span);
            } else {
                self.accept_reserved(number, &Inode(bytes), *verdict, span);
            }
        }
        self.verdicts = verdicts;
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
                if inode.flags().contains(InodeFlags::EA_INODE) {
                    survey.value_inodes.insert(number);
                }
                self.open(number, inode, file_type, span);
            }
        }
        self.report_fields(number, inode, verdict);
    }

    #[inline]
    fn report_fields(&mut self, number: InodeNr, inode: &Inode<&[u8]>, verdict: Verdict) {
        let findings = &mut self.survey.findings;
        if verdict.csum != Csum::Valid {
            findings.push(Finding::InodeChecksum {
                inode: number,
                is_one_bit: verdict.csum == Csum::Corrected,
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
                && (is_journal
                    || volume.is_system_file(number)
                    || (number == BOOT_LOADER && volume.geometry.has_ext2_history())) =>
            {
                self.open(number, inode, FileType::Regular, span);
                return self.report_fields(number, inode, verdict);
            }
            // These are checked, and made anew, as a whole.
            _ if is_journal || volume.is_system_file(number) => true,
            InodeNr::RESIZE if resize::is_expected(volume) => {
                if inode.i_size() >> 31 != 0
                    && !volume.superblock.ro_compat().contains(RoCompat::LARGE_FILE)
                {
                    self.survey
                        .findings
                        .push(Finding::FeatureMissing(Feature::LargeFile));
                }
                true
            }
            _ if inode.is_blank() && verdict.csum == Csum::Valid => true,
            // As Linux leaves it when it changes a growing volume to `meta_bg`.
            InodeNr::RESIZE
                if volume.geometry.has_ext2_history()
                    && verdict.status == Status::InUse(FileType::Regular) =>
            {
                verdict.csum == Csum::Valid
                    && inode.i_block() == [0; 60]
                    && volume.geometry.i_blocks(inode) == 0
                    && inode.file_acl() == BlockNr::NONE
            }
            InodeNr::BAD_BLOCKS
                if is_unowned
                    && (inode.uid(), inode.gid()) == (0, 0)
                    && !inode.is_blank()
                    && verdict.csum != Csum::Invalid =>
            {
                if !volume.may_list_bad_blocks() {
                    self.survey
                        .findings
                        .push(Finding::FeatureMissing(Feature::BadBlocks));
                }
                self.open(number, inode, FileType::Regular, span);
                return self.report_fields(number, inode, verdict);
            }
            InodeNr::BAD_BLOCKS => false,
            _ if !volume.geometry.has_ext2_history() => false,
            _ => {
                is_unowned
                    && verdict.csum == Csum::Valid
                    && volume.geometry.i_blocks(inode) == 0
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
        if file.naming.is_encrypted
            && let Some(policy) = Policy::of(volume, inode)
        {
            self.survey.policies.add(policy, number);
            if let Some(directory) = &mut file.directory {
                directory.policy = Some(policy);
            }
        }
        match volume.mapping(inode, file_type) {
            _ if file_type == FileType::Symlink
                && !inode::is_well_formed_symlink(volume, inode) =>
            {
                file.faults().is_bad_symlink = true;
            }
            Mapping::Indirect(pointers) => {
                if file.size > 0 && volume.needs_extents(number, file_type) {
                    file.faults().is_bad_tree = true;
                }
                self.follow_root(&mut file, place, &pointers)
            }
            Mapping::Extents(root) => self.follow_tree(&mut file, place, &root),
            Mapping::Inline(start) => {
                match xattr::within_inode(inode, Name::INLINE_DATA) {
                    Some(rest) => file.inline_len = Some((start.len() + rest.len()) as u64),
                    None => (file.inline_len, file.faults().lacks_inline_data) = (Some(0), true),
                }
                file.style = Style::Extents;
                if file_type == FileType::Directory {
                    self.accept_inline_dirents(&mut file, &start, inode);
                }
            }
            Mapping::FastSymlink(_) | Mapping::Device(_) | Mapping::Nothing => {}
        }
        // On rext3, only a sound inode can show that the volume has a newer format than it says.
        let missing = flags::missing_feature(volume, inode)
            .filter(|_| volume.checksums.inode_csum_verify(number, inode));
        self.survey
            .findings
            .extend(missing.map(Finding::FeatureMissing));
        if volume.file_acl(inode) != BlockNr::NONE {
            self.follow_xattrs(&mut file, place, volume.file_acl(inode));
        }
        if volume.geometry.has(Incompat::EA_INODE) {
            let values = xattr::value_inodes_within(volume, inode);
            self.charge_values(&mut file, &values);
            values.iter().for_each(|value| {
                *self.survey.value_references.entry(value.inode).or_default() += 1
            });
        }
        if let Some(block) = volume.translator(inode) {
            self.claim(&mut file, one(block), false);
        }
        if Some(number) == volume.journal_inode()
            && let Some(first) = volume.first_block(inode, file_type)
        {
            self.ask_for(
                &mut file,
                place,
                Role::JournalSuperblock,
                FileBlock(0),
                first,
            );
        }
        let is_large =
            file_type == FileType::Regular && file.size >> 31 != 0 && number != InodeNr::BAD_BLOCKS;
        if is_large
            && !volume.superblock.ro_compat().contains(RoCompat::LARGE_FILE)
            && inode::size_fits(volume, file.style, file.size, 0)
        {
            self.survey
                .findings
                .push(Finding::FeatureMissing(Feature::LargeFile));
        }
        if file.pending == 0 {
            file.close(volume, &mut self.survey);
        } else {
            self.keep(file);
        }
    }

    pub(super) fn require_xattrs_feature(&mut self) {
        if !self.volume.superblock.compat().contains(Compat::EXT_ATTR) {
            self.survey
                .findings
                .push(Finding::FeatureMissing(Feature::Attributes));
        }
    }
}

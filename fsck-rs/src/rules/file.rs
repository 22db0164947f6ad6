//! A file whose blocks are still coming in, and the cross-check that closes it.

use foldhash::HashMap;
use rext3_format::ext4::quota::Kind;
use rext3_format::hash::HashKind;
use rext3_format::htree::SIPHASH;
use rext3_format::{BlockNr, FileBlock, FileType, Inode, InodeFlags, InodeNr, Owner, RoCompat};

use super::encryption::Policy;
use super::spans::Spans;
use super::survey::{Directory, Survey};
use super::{htree, inode};
use crate::finding::Finding;
use crate::volume::quota::{self, Usage};
use crate::volume::{Naming, Style, Volume};

/// How many pointers are wrong in one way, and the first of them in the file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    count: u64,
    first: (FileBlock, BlockNr),
}

impl Tally {
    pub(super) fn add(&mut self, at: FileBlock, target: BlockNr) {
        self.first = if self.count == 0 {
            (at, target)
        } else {
            self.first.min((at, target))
        };
        self.count += 1;
    }
}

/// What is wrong with a file's pointers. Most files never need one.
#[derive(Debug, Default)]
pub(super) struct Faults {
    pub(super) out_of_bounds: Tally,
    pub(super) foreign: Tally,
    pub(super) overlapping: Tally,
    pub(super) xattr_block: Option<BlockNr>,
    pub(super) is_bad_symlink: bool,
    /// Its extent tree has a flaw that hides none of its extents.
    pub(super) is_bad_tree: bool,
    pub(super) lacks_inline_data: bool,
}

#[derive(Debug)]
pub(super) struct OpenDirectory {
    pub(super) facts: Directory,
    pub(super) name_keys: Vec<u64>,
    pub(super) policy: Option<Policy>,
    /// Only for a directory that has an index.
    pub(super) index: Option<htree::Blocks>,
    pub(super) has_bad_dots: bool,
    pub(super) has_bad_index: bool,
}

#[derive(Debug)]
pub(super) struct OpenFile {
    pub(super) owner: Owner,
    pub(super) file_type: FileType,
    pub(super) span: Spans,
    pub(super) size: u64,
    i_blocks: u64,
    /// Blocks asked for that have not come yet.
    pub(super) pending: u64,
    pub(super) style: Style,
    pub(super) naming: Naming,
    /// Whether it may have written blocks past its size.
    has_verity: bool,
    /// The bytes that its inode has room for, if its contents lie there.
    pub(super) inline_len: Option<u64>,
    /// Who its quota is charged to, and for how many inodes.
    charged_ids: Option<[u32; 3]>,
    pub(super) inodes: u32,
    /// The blocks so far that `i_blocks` should count.
    pub(super) allocated: u64,
    /// With `bigalloc`, the clusters that an extent ends or starts within, each with its place in the file.
    pub(super) partial_clusters: Option<Box<HashMap<u64, u64>>>,
    /// Written blocks of contents so far, and the position after the last.
    pub(super) contents: u64,
    end: u64,
    pub(super) faults: Option<Box<Faults>>,
    pub(super) directory: Option<Box<OpenDirectory>>,
}

impl OpenFile {
    #[inline]
    pub(super) fn new(
        volume: &Volume,
        number: InodeNr,
        inode: &Inode<&[u8]>,
        file_type: FileType,
        span: Spans,
    ) -> Self {
        let directory = (file_type == FileType::Directory).then(|| {
            Box::new(OpenDirectory {
                facts: Directory {
                    inode: number,
                    dot_dot: None,
                    hint: inode.parent_hint(),
                },
                name_keys: Vec::new(),
                policy: None,
                index: inode
                    .flags()
                    .contains(InodeFlags::INDEX)
                    .then(htree::Blocks::new),
                has_bad_dots: false,
                has_bad_index: false,
            })
        });
        Self {
            owner: Owner {
                inode: number,
                generation: inode.generation(),
            },
            file_type,
            span,
            size: inode.i_size(),
            i_blocks: volume.geometry.i_blocks(inode),
            pending: 0,
            style: Style::Indirect,
            naming: Naming::of(volume, inode),
            has_verity: inode.flags().contains(InodeFlags::VERITY)
                && volume.geometry.has_ro(RoCompat::VERITY),
            inline_len: None,
            charged_ids: quota::charged_ids(volume, number, inode),
            inodes: 1,
            allocated: 0,
            partial_clusters: None,
            contents: 0,
            end: 0,
            faults: None,
            directory,
        }
    }

    /// Asking for these says that the map was not seen whole, so that counts mean nothing.
    pub(super) fn faults(&mut self) -> &mut Faults {
        self.faults.get_or_insert_default()
    }

    #[inline]
    pub(super) fn add_contents(&mut self, first: FileBlock, count: u64) {
        self.contents += count;
        self.end = self.end.max(first.0 + count);
    }

    /// Cross-checks the inode against its blocks, now that all have come.
    #[inline]
    pub(super) fn close(&mut self, volume: &Volume, survey: &mut Survey) {
        let inode = self.owner.inode;
        if let Some(faults) = &self.faults {
            faults.report(inode, &mut survey.findings);
        } else if inode != InodeNr::BAD_BLOCKS {
            self.check_totals(volume, &mut survey.findings);
        }
        if let Some(ids) = self.charged_ids {
            let (bytes, inodes) = (
                self.i_blocks.saturating_mul(Inode::SECTOR_SIZE.into()),
                self.inodes.into(),
            );
            let usage = match self.file_type == FileType::Symlink && self.inline_len.is_some() {
                true => Usage {
                    disputed: (bytes, inodes),
                    ..Usage::default()
                },
                false => Usage {
                    bytes,
                    inodes,
                    ..Usage::default()
                },
            };
            for (kind, id) in Kind::ALL
                .into_iter()
                .zip(ids)
                .filter(|(kind, _)| volume.quota_inode(*kind).is_some())
            {
                *survey.quota_usage.entry((kind, id)).or_default() += usage;
            }
        }
        if Some(inode) == volume.journal_inode() {
            let is_whole = self.file_type == FileType::Regular
                && self.contents == self.end
                && self.size <= self.end << volume.geometry.block_shift();
            // Old versions of mke2fs left one block past the journal's size.
            let blocks = self.end.min(self.size >> volume.geometry.block_shift());
            survey.journal.blocks = u32::try_from(blocks).ok().filter(|_| is_whole);
        }
        if let Some(directory) = self.directory.take() {
            self.close_directory(volume, *directory, survey);
        }
    }

    #[inline]
    fn check_totals(&self, volume: &Volume, findings: &mut Vec<Finding>) {
        let (inode, geometry) = (self.owner.inode, &volume.geometry);
        let counted = self.allocated * u64::from(geometry.sectors_per_block());
        if counted != self.i_blocks {
            findings.push(Finding::WrongBlockCount {
                inode,
                stored: self.i_blocks,
                counted,
            });
        }
        let contents_end = self
            .inline_len
            .unwrap_or(self.end << geometry.block_shift());
        let is_right = match self.file_type {
            FileType::Regular => inode::size_fits(
                volume,
                self.style,
                self.size,
                if self.has_verity { 0 } else { self.end },
            ),
            FileType::Directory => self.size == contents_end,
            FileType::Symlink => true,
            _ => self.size == 0,
        };
        if !is_right {
            findings.push(Finding::WrongSize {
                inode,
                stored: self.size,
                contents_end,
            });
        }
    }

    fn close_directory(&self, volume: &Volume, mut directory: OpenDirectory, survey: &mut Survey) {
        let inode = self.owner.inode;
        survey.directories.push(directory.facts);
        directory.name_keys.sort_unstable();
        if directory
            .name_keys
            .windows(2)
            .any(|pair| pair[0] == pair[1])
        {
            survey.odd_directories.insert(inode);
        }
        if directory.has_bad_dots {
            survey.findings.push(Finding::BadDots { inode });
        }
        if self.inline_len.is_none() && (self.contents == 0 || self.contents != self.end) {
            survey.findings.push(Finding::DirectoryHoles { inode });
        } else if directory.has_bad_index {
            survey.findings.push(Finding::BadIndex { inode });
        } else if let Some(blocks) = directory.index {
            let usual = if self.naming.keeps_hashes() {
                SIPHASH
            } else {
                volume.default_hash() as u8
            };
            let code = htree::hash_code(&blocks);
            match code.and_then(HashKind::from_code) {
                Some(hash) if code != Some(usual) && !self.naming.keeps_hashes() => {
                    survey.other_hashes.push((inode, hash))
                }
                _ if code == Some(usual) && htree::is_sound(blocks) => {}
                _ => survey.findings.push(Finding::BadIndex { inode }),
            }
        }
    }
}

impl Faults {
    fn report(&self, inode: InodeNr, findings: &mut Vec<Finding>) {
        if let Tally {
            count: count @ 1..,
            first: (at, target),
        } = self.out_of_bounds
        {
            findings.push(Finding::BadPointers {
                inode,
                count,
                at,
                target,
            });
        }
        if let Tally {
            count: count @ 1..,
            first: (at, target),
        } = self.foreign
        {
            findings.push(Finding::ForeignBlocks {
                inode,
                count,
                at,
                target,
            });
        }
        if let Tally {
            count: 1..,
            first: (at, _),
        } = self.overlapping
        {
            findings.push(Finding::OverlappingExtents { inode, at });
        }
        findings.extend(
            self.xattr_block
                .map(|block| Finding::BadAttributeBlock { inode, block }),
        );
        findings.extend(self.is_bad_tree.then_some(Finding::BadExtentTree { inode }));
        findings.extend(
            self.lacks_inline_data
                .then_some(Finding::BadInlineData { inode }),
        );
        findings.extend(self.is_bad_symlink.then_some(Finding::BadSymlink { inode }));
    }
}

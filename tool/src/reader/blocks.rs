//! What the volume's blocks are used for: by the bitmaps, and by every file's map.

use std::collections::HashSet;

use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, GroupNr, InodeNr, TagKind};

use super::{Fault, Reader};

/// Blocks in a row that a file has for one purpose.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Claim {
    pub(crate) inode: InodeNr,
    /// `None` for data. The blocks of an extent tree count as indirect.
    pub(crate) kind: Option<TagKind>,
    /// The first block of the file that they are or cover, if that means anything.
    pub(crate) first: Option<FileBlock>,
    pub(crate) blocks: BlockRange,
}

impl Reader<'_> {
    /// How many of the blocks that `group` has in `range` are marked in use.
    pub(crate) fn used_in(&self, group: GroupNr, range: BlockRange) -> Result<u64, Fault> {
        let free: u64 = self
            .volume
            .free_in(group, range)?
            .iter()
            .map(|run| run.len())
            .sum();
        Ok(range.intersect(self.geometry().group_blocks(group)).len() - free)
    }

    pub(super) fn is_in_use(&self, inode: InodeNr) -> Result<bool, Fault> {
        match self.geometry().inode_place(inode) {
            Some(place) => Ok(self.volume.files_in(place.group)?.contains(&inode)),
            None => Ok(false),
        }
    }

    /// As [`Self::claims`], with an attribute block that a plain volume's files share shown only once.
    pub(crate) fn distinct_claims(&self, visit: &mut dyn FnMut(Claim)) -> Option<Fault> {
        let mut seen = HashSet::new();
        self.claims(&mut |claim| {
            if claim.kind != Some(TagKind::Xattr) || seen.insert(claim.blocks.start) {
                visit(claim);
            }
        })
    }

    /// Shows `visit` every block of every file. It goes on past damage, and returns the first.
    ///
    /// It stops once the maps have led to more blocks than the volume has, so that its work is bounded
    /// however they are damaged.
    pub(crate) fn claims(&self, visit: &mut dyn FnMut(Claim)) -> Option<Fault> {
        let (mut first_fault, mut nodes, mut room) =
            (None, HashSet::new(), self.geometry().blocks().len());
        let mut note = |fault: Fault| *first_fault.get_or_insert(fault);
        for group in self.geometry().groups() {
            for inode in self
                .volume
                .files_in(group)
                .map_err(&mut note)
                .unwrap_or_default()
            {
                let Ok(file) = self.node(inode).map_err(&mut note) else {
                    continue;
                };
                let map = self.volume.blocks(&file);
                map.flaw.map(&mut note);
                let Some(left) = room.checked_sub(map.nodes.len() as u64) else {
                    return Some(note(Fault::TooManyBlocks(inode)));
                };
                room = left;
                let mut claim = |kind, first, blocks| {
                    visit(Claim {
                        inode,
                        kind,
                        first,
                        blocks,
                    })
                };
                let one = |block: BlockNr| BlockRange::at(block, 1);
                for (first, block) in map.nodes {
                    if !nodes.insert(block) {
                        note(Fault::ClaimedTwice(inode, block));
                    }
                    claim(Some(TagKind::Indirect), first, one(block));
                }
                let contents = match file.file_type {
                    FileType::Directory => Some(TagKind::Directory),
                    FileType::Symlink => Some(TagKind::Symlink),
                    _ => None,
                };
                for (subtree, block) in map.foreign {
                    claim(
                        if subtree.level > 0 {
                            Some(TagKind::Indirect)
                        } else {
                            contents
                        },
                        Some(subtree.first),
                        one(block),
                    );
                }
                for extent in map.extents {
                    claim(contents, Some(extent.first), extent.blocks);
                }
                if let Some(block) = map.xattrs {
                    claim(Some(TagKind::Xattr), None, one(block));
                }
            }
        }
        first_fault
    }
}

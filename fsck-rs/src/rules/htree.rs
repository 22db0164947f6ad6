//! Checks a directory's hash index: every block is reached once, and holds only its own hashes.

use std::collections::HashMap;
use std::ops::Range;

use rext3_format::InodeNr;
use rext3_format::hash::HashKind;
use rext3_format::htree::{self, DxBlock, DxEntry, DxRoot};

use super::directory;
use crate::volume::{FileMap, Naming, Volume};

/// What a directory block would be to an index.
#[derive(Clone, Debug, Default)]
pub(crate) struct BlockSummary {
    /// The lowest and the highest hash of its names.
    hashes: Option<(u32, u32)>,
    /// If it can be a root: the code of the hash, and the levels of nodes.
    root: Option<(u8, u8)>,
    /// If it can be a root or a node: its links.
    links: Vec<DxEntry>,
}

impl BlockSummary {
    pub(super) fn of(volume: &Volume, body: &[u8], is_first: bool) -> Self {
        let root = DxRoot(body);
        let root = (is_first && root.is_known(volume.most_dx_levels()))
            .then(|| (root.hash_code(), root.indirect_levels()));
        let holder = match root {
            Some(_) => Some(DxBlock::Root),
            None => (!is_first && htree::may_be_node(body)).then_some(DxBlock::Node),
        };
        let table = holder
            .map(|holder| holder.table(&body[..volume.dx_len()]))
            .filter(|table| table.is_sound());
        Self {
            hashes: None,
            root,
            links: table
                .map(|table| table.links().collect())
                .unwrap_or_default(),
        }
    }

    /// Whether it is a root or a node.
    pub(crate) fn has_links(&self) -> bool {
        !self.links.is_empty()
    }

    pub(crate) fn is_root(&self) -> bool {
        self.root.is_some() && !self.links.is_empty()
    }

    pub(super) fn add_hash(&mut self, hash: u32) {
        let (lowest, highest) = self.hashes.unwrap_or((hash, hash));
        self.hashes = Some((lowest.min(hash), highest.max(hash)));
    }

    pub(super) fn weight(&self) -> usize {
        size_of_val(&self.links[..])
    }
}

/// The blocks of one directory, by position.
pub(crate) type Blocks = HashMap<u64, BlockSummary>;

/// The code of the hash that the directory's root names.
pub(crate) fn hash_code(blocks: &Blocks) -> Option<u8> {
    Some(blocks.get(&0)?.root?.0)
}

/// Whether `blocks`, whose names were hashed as the root says, make a sound index.
pub(crate) fn is_sound(mut blocks: Blocks) -> bool {
    let Some(BlockSummary {
        root: Some((_, levels)),
        links,
        ..
    }) = blocks.remove(&0)
    else {
        return false;
    };
    descend(&mut blocks, &links, levels, 0..u32::MAX) && blocks.is_empty()
}

/// Takes what `links` lead to out of `blocks`, so that nothing can be reached twice.
fn descend(blocks: &mut Blocks, links: &[DxEntry], levels: u8, bounds: Range<u32>) -> bool {
    !links.is_empty()
        && links.iter().enumerate().all(|(index, link)| {
            let start = if index == 0 { bounds.start } else { link.hash };
            let end = links.get(index + 1).map_or(bounds.end, |next| next.hash);
            let Some(child) = blocks.remove(&link.block.into()) else {
                return false;
            };
            let holds_own = match levels {
                0 => child
                    .hashes
                    .is_none_or(|(lowest, highest)| lowest >= start & !1 && highest < end),
                _ => descend(blocks, &child.links, levels - 1, start..end),
            };
            bounds.start <= start && start <= end && end <= bounds.end && holds_own
        })
}

/// The same check by reading the directory again, for one whose hash is not the volume's default.
pub(crate) fn is_sound_with(volume: &Volume, directory: InodeNr, hash: HashKind) -> bool {
    let inode = volume.inode(directory);
    let checker = directory::Checker {
        volume,
        directory,
        naming: Naming::of(volume, &inode),
        hash,
    };
    let map = FileMap::load(volume, directory, &inode);
    let blocks = map.contents().map(|(position, block)| {
        (
            position.0,
            checker.block(position, &volume.read_block(block)).index,
        )
    });
    is_sound(blocks.collect())
}

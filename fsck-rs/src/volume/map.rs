//! One file's whole block map in memory, for the few files that need a closer look.
//!
//! Loading leaves out whatever the rules reject, so storing a map again is itself a repair.

use std::collections::BTreeMap;
use std::ops::Range;

use rext3_format::block_map::Subtree;
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, Geometry, Inode, InodeNr, Mapping, Owner, Tag,
};

use super::indirect::{Judge, Node};
use super::{Extent, Role, Volume};
use crate::bitset::{BitSet, EVERYWHERE, bits, one};

/// How a map is kept on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Style {
    Indirect,
    Extents,
}

/// Why a pointer is not followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// It leads out of the volume, or into its tables.
    Outside,
    Repeated,
    /// The block is not what the pointer takes it for.
    Foreign,
}

#[derive(Clone, Debug)]
pub(crate) struct FileMap {
    pub(crate) owner: Owner,
    pub(crate) file_type: FileType,
    pub(crate) style: Style,
    /// The contents, in the order of the file.
    pub(crate) extents: Vec<Extent>,
    /// The indirect blocks, or the blocks of the extent tree. The `first` of one of those is only
    /// its number among those of its level.
    pub(crate) nodes: BTreeMap<Subtree, BlockNr>,
    /// Whether loading rejected nothing.
    pub(crate) is_whole: bool,
    /// The first pointers of an indirect map that it rejected.
    pub(crate) rejected: Vec<(Node, Rejection)>,
    /// Whether every block that loading read had the right checksum.
    pub(crate) has_valid_csums: bool,
}

impl FileMap {
    /// A map with no blocks, of the style that `inode` has, or would be given.
    pub(crate) fn empty(volume: &Volume, number: InodeNr, inode: &Inode<impl AsRef<[u8]>>) -> Self {
        // The bad-blocks inode has no mode.
        let file_type = inode.mode().file_type().unwrap_or(FileType::Regular);
        let is_indirect = matches!(volume.mapping(inode, file_type), Mapping::Indirect(_))
            || !volume.geometry.allows_extents(file_type);
        Self {
            owner: Owner {
                inode: number,
                generation: inode.generation(),
            },
            file_type,
            style: if is_indirect {
                Style::Indirect
            } else {
                Style::Extents
            },
            extents: Vec::new(),
            nodes: BTreeMap::new(),
            is_whole: true,
            rejected: Vec::new(),
            has_valid_csums: true,
        }
    }

    pub(crate) fn load(volume: &Volume, number: InodeNr, inode: &Inode<impl AsRef<[u8]>>) -> Self {
        Self::load_with(volume, number, inode, &|_, _, _| false)
    }

    pub(crate) fn load_with(
        volume: &Volume,
        number: InodeNr,
        inode: &Inode<impl AsRef<[u8]>>,
        judge: Judge,
    ) -> Self {
        let mut map = Self::empty(volume, number, inode);
        match volume.mapping(inode, map.file_type) {
            Mapping::Indirect(pointers) => map.load_pointers(volume, pointers, judge),
            Mapping::Extents(root) => {
                let counts = volume.geometry.i_blocks(inode)
                    / u64::from(volume.geometry.sectors_per_block());
                map.load_tree(volume, &root, counts, judge)
            }
            Mapping::Inline(_)
            | Mapping::FastSymlink(_)
            | Mapping::Device(_)
            | Mapping::Nothing => {}
        }
        map
    }

    /// The tag of the block that covers `subtree`, unless that is file data or a node of a tree.
    pub(crate) fn tag(&self, subtree: Subtree) -> Option<Tag> {
        if self.style == Style::Extents && subtree.level > 0 {
            return None;
        }
        Role::of(self.file_type, subtree.level)?.tag(self.owner, subtree.first)
    }

    /// Adds written `blocks` at `first`, which lies past all the contents so far.
    pub(crate) fn push(&mut self, first: FileBlock, blocks: BlockRange) {
        self.push_extent(Extent::written(first, blocks));
    }

    pub(crate) fn push_extent(&mut self, extent: Extent) {
        match self.extents.last_mut() {
            _ if extent.blocks.is_empty() => {}
            Some(last)
                if (last.end(), last.blocks.end, last.is_unwritten)
                    == (extent.first, extent.blocks.start, extent.is_unwritten) =>
            {
                last.blocks.end = extent.blocks.end
            }
            _ => self.extents.push(extent),
        }
    }

    /// The block after the last of the contents.
    pub(crate) fn end(&self) -> FileBlock {
        self.extents.last().map_or(FileBlock(0), |last| last.end())
    }

    pub(crate) fn content_blocks(&self) -> u64 {
        self.extents.iter().map(|extent| extent.blocks.len()).sum()
    }

    /// Each block of the contents, with its place in the file.
    pub(crate) fn contents(&self) -> impl Iterator<Item = (FileBlock, BlockNr)> + '_ {
        self.extents
            .iter()
            .flat_map(|extent| (extent.first.0..).map(FileBlock).zip(extent.blocks.iter()))
    }

    /// Every block that the map holds.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = BlockRange> + '_ {
        self.extents
            .iter()
            .map(|extent| extent.blocks)
            .chain(self.nodes.values().copied().map(one))
    }

    /// Replaces each extent with the parts of it that `keep` returns, in order.
    pub(crate) fn retain<I: IntoIterator<Item = Extent>>(
        &mut self,
        mut keep: impl FnMut(Extent) -> I,
    ) {
        for extent in std::mem::take(&mut self.extents) {
            keep(extent)
                .into_iter()
                .for_each(|part| self.push_extent(part));
        }
    }

    /// Drops the nodes that lead to nothing.
    pub(crate) fn prune(&mut self, geometry: &Geometry) {
        let needed = self.needed_nodes(geometry).into_iter();
        self.nodes = needed
            .filter_map(|subtree| Some((subtree, *self.nodes.get(&subtree)?)))
            .collect();
    }

    /// The nodes that the contents need, whether or not the map has them yet.
    pub(crate) fn needed_nodes(&self, geometry: &Geometry) -> Vec<Subtree> {
        match self.style {
            Style::Indirect => self.needed_indirect_blocks(geometry.map_shape()),
            Style::Extents => self.needed_tree_blocks(geometry),
        }
    }

    /// The whole clusters that the map holds.
    pub(crate) fn clusters(&self, geometry: &Geometry) -> BitSet {
        let mut clusters = BitSet::default();
        self.blocks()
            .for_each(|blocks| clusters.insert(bits(geometry.clusters_of(blocks))));
        clusters
    }

    /// How many blocks the map is charged for.
    pub(crate) fn allocated(&self, geometry: &Geometry) -> u64 {
        match geometry.cluster_shift() {
            0 => self.content_blocks() + self.nodes.len() as u64,
            _ => self.clusters(geometry).count(EVERYWHERE),
        }
    }

    /// The block at `position`, unless that is a hole.
    pub(crate) fn block_at(&self, position: FileBlock) -> Option<BlockNr> {
        let extent = self.extents.get(
            self.extents
                .partition_point(|extent| extent.end() <= position),
        )?;
        (extent.first <= position).then(|| extent.blocks.start.plus(position.since(extent.first)))
    }

    /// Adds those parts of `extent` that lie in holes.
    pub(crate) fn fill_holes(&mut self, extent: Extent) {
        let mut next = extent.first;
        while next < extent.end() {
            let index = self.extents.partition_point(|old| old.end() <= next);
            let after = self.extents.get(index).copied();
            let part = extent.within(next..after.map_or(extent.end(), |after| after.first));
            if !part.blocks.is_empty() {
                self.extents.insert(index, part);
            }
            next = after.map_or(extent.end(), Extent::end);
        }
    }

    /// Makes `span` a hole, and puts `extent` there if there is one.
    pub(crate) fn replace(&mut self, span: Range<FileBlock>, extent: Option<Extent>) {
        let first = self.extents.partition_point(|old| old.end() <= span.start);
        let last = self
            .extents
            .partition_point(|old| old.first < span.end)
            .max(first);
        let old = &self.extents[first..last];
        let before = old.first().map(|old| old.within(FileBlock(0)..span.start));
        let after = old
            .last()
            .map(|old| old.within(span.end..FileBlock(u64::MAX)));
        let parts = [before, extent, after]
            .into_iter()
            .flatten()
            .filter(|part| !part.blocks.is_empty());
        self.extents.splice(first..last, parts);
    }
}

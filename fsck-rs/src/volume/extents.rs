//! Loads a map that is kept in an extent tree.

use std::collections::HashSet;
use std::ops::Range;

use rext3_format::block_map::Subtree;
use rext3_format::ext4::extent::{self, FILE_END, Index, MAX_DEPTH, MAX_LEN, Node, ROOT_CAPACITY};
use rext3_format::{BlockNr, FileBlock, FileType, Geometry, Tag};

use super::csum::{self, Csum};
use super::indirect::Judge;
use super::{Extent, FileMap, Role, Volume};
use crate::bitset::{self, BitSet, bits};

/// The depth at which to read the entries of `node`, if they are worth reading. Its header may have
/// one thing wrong. Where that is not the depth that its parent `expects`, the entries decide.
#[inline]
pub(crate) fn usable_depth(
    geometry: &Geometry,
    node: &Node<&[u8]>,
    expects: Option<u8>,
) -> Option<u8> {
    let own = u8::try_from(node.depth()).ok();
    let has_magic = node.magic() == extent::MAGIC;
    if own.is_some_and(|own| expects.map_or(own <= MAX_DEPTH, |depth| own == depth)) {
        return own.filter(|_| has_magic || (node.has_sound_counts() && node.count() > 0));
    }
    let is_leaf = node
        .extents()
        .all(|extent| is_valid_extent(geometry, extent));
    let is_index = node
        .indexes()
        .all(|index| geometry.blocks().contains(index.child));
    match expects {
        _ if !has_magic || node.count() == 0 => None,
        Some(depth @ 1..) if is_index => Some(depth),
        _ => is_leaf.then_some(0),
    }
}

/// Whether `extent` could be one of a file's. It must lie in a cluster as it does in the file.
#[inline]
pub(crate) fn is_valid_extent(geometry: &Geometry, extent: Extent) -> bool {
    let blocks = extent.blocks;
    !blocks.is_empty()
        && blocks.start > geometry.superblock_place().0
        && blocks.end <= geometry.blocks().end
        && extent.end() < FILE_END
        && (extent.first.0 ^ blocks.start.0).trailing_zeros() >= geometry.cluster_shift()
}

impl FileMap {
    /// Where two extents claim the same part of the file, the one that starts first keeps it. But if
    /// together they have more blocks than the inode `counts`, it is that one which is too long.
    pub(super) fn load_tree(&mut self, volume: &Volume, root: &[u8], counts: u64, judge: Judge) {
        let mut found = Vec::new();
        self.load_node(
            volume,
            Node(root),
            None,
            judge,
            &mut found,
            &mut HashSet::new(),
        );
        self.is_whole &= found.is_sorted_by(|a: &Extent, b| a.end() <= b.first);
        found.sort_by_key(|extent| extent.first);
        if found.iter().map(|extent| extent.blocks.len()).sum::<u64>() > counts {
            for index in 1..found.len() {
                let (earlier, next) = (found[index - 1], found[index].first);
                if earlier.first < next {
                    found[index - 1] = earlier.within(earlier.first..next);
                }
            }
        }
        let mut seen = BitSet::default();
        for mut extent in found {
            // Only a regular file can have blocks that read as zeros.
            extent.is_unwritten &= self.file_type == FileType::Regular;
            let extent = extent.within(self.end()..FILE_END);
            // Nor can anything else lie in the volume's own tables, or have a block twice.
            let is_data = self.file_type == FileType::Regular;
            let parts: Vec<_> = if is_data {
                vec![bits(extent.blocks)]
            } else {
                let mut parts: Vec<Range<u64>> = Vec::new();
                let fresh = seen.gaps(bits(extent.blocks)).flatten();
                for block in fresh.filter(|block| volume.may_hold_metadata(BlockNr(*block))) {
                    match parts.last_mut() {
                        Some(last) if last.end == block => last.end += 1,
                        _ => parts.push(block..block + 1),
                    }
                }
                seen.insert(bits(extent.blocks));
                parts
            };
            self.is_whole &= parts == [bits(extent.blocks)];
            parts
                .into_iter()
                .for_each(|part| self.push_extent(extent.part(bitset::blocks(part))));
        }
    }

    fn load_node(
        &mut self,
        volume: &Volume,
        node: Node<&[u8]>,
        depth: Option<u8>,
        judge: Judge,
        found: &mut Vec<Extent>,
        seen: &mut HashSet<BlockNr>,
    ) {
        let usable = usable_depth(&volume.geometry, &node, depth);
        self.is_whole &= node.is_sound()
            && usable.is_some()
            && depth.is_none_or(|depth| node.depth() == depth.into());
        let Some(depth) = usable else {
            return;
        };
        let Some(below) = depth.checked_sub(1) else {
            let before = found.len();
            found.extend(
                node.extents()
                    .filter(|extent| is_valid_extent(&volume.geometry, *extent)),
            );
            self.is_whole &= found.len() - before == node.count().into();
            return;
        };
        let role = Role::ExtentNode(below);
        for Index {
            first,
            child: block,
        } in node.indexes()
        {
            if !volume.may_hold_metadata(block) || !seen.insert(block) {
                self.is_whole = false;
                continue;
            }
            let mut bytes = volume.read_block(block);
            self.has_valid_csums &=
                csum::check_metadata(volume, self.owner, role, block, &mut bytes) == Csum::Valid;
            let expected = role
                .tag(self.owner, first)
                .filter(|_| volume.geometry.has_tags());
            if expected
                .is_some_and(|tag| Tag::read(&bytes) != Some(tag) && !judge(tag, block, &bytes))
            {
                self.is_whole = false;
                continue;
            }
            let child = Node(volume.geometry.body(&bytes));
            if usable_depth(&volume.geometry, &child, Some(below)).is_some() {
                self.add_tree_block(below, block);
            }
            self.load_node(volume, child, Some(below), judge, found, seen);
        }
    }

    /// Counts `block` as one more node of this `depth`.
    pub(crate) fn add_tree_block(&mut self, depth: u8, block: BlockNr) {
        let at = |first| Subtree {
            level: depth + 1,
            first: FileBlock(first),
        };
        let last = self.nodes.range(at(0)..=at(u64::MAX)).next_back();
        self.nodes
            .insert(at(last.map_or(0, |(last, _)| last.first.0 + 1)), block);
    }

    /// The contents, cut into extents that are short enough for a tree.
    pub(crate) fn tree_extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.extents.iter().flat_map(|extent| {
            let (mut rest, most) = (extent.blocks, MAX_LEN - u64::from(extent.is_unwritten));
            std::iter::from_fn(move || {
                let piece;
                (piece, rest) = rest.split_at(most);
                (!piece.is_empty()).then(|| extent.part(piece))
            })
        })
    }

    /// The blocks of the smallest tree, in which all but the last of each level are full.
    pub(super) fn needed_tree_blocks(&self, geometry: &Geometry) -> Vec<Subtree> {
        let (mut needed, mut count, mut level) = (Vec::new(), self.tree_extents().count(), 0);
        while count > ROOT_CAPACITY {
            (count, level) = (
                count.div_ceil(extent::capacity(geometry.body_len())),
                level + 1,
            );
            needed.extend((0..count as u64).map(|number| Subtree {
                level,
                first: FileBlock(number),
            }));
        }
        needed
    }
}

//! What a file system should hold, and the comparison of a volume with it.

use std::collections::{BTreeMap, BTreeSet};

use rext3_format::{dir, BlockNr, FileBlock, FileType, Flavour, Geometry, InodeNr};
use rext3_volume::{inodes, orphans, Extent, File, Kind, Store, Style};

use super::Strict;

#[derive(Clone, Debug)]
pub(crate) enum Contents {
    /// Where each block that was written lies.
    Regular(BTreeMap<u64, BlockNr>),
    /// The entries but `.` and `..`.
    Directory(BTreeMap<Vec<u8>, InodeNr>),
    Symlink(Vec<u8>),
    Fifo,
}

impl Contents {
    pub(crate) fn file_type(&self) -> FileType {
        match self {
            Self::Regular(_) => FileType::Regular,
            Self::Directory(_) => FileType::Directory,
            Self::Symlink(_) => FileType::Symlink,
            Self::Fifo => FileType::Fifo,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) contents: Contents,
    pub(crate) links: u16,
    /// The directory that it was made in or last moved to.
    pub(crate) parent: InodeNr,
    /// Those of a regular file's blocks that read as zeros.
    pub(crate) unwritten: BTreeSet<u64>,
    /// A regular file's contents, if they are in its inode.
    pub(crate) inline: Vec<u8>,
}

#[derive(Clone, Debug)]
pub(crate) struct Model {
    pub(crate) nodes: BTreeMap<InodeNr, Node>,
    /// From the head of the list.
    pub(crate) orphans: Vec<InodeNr>,
}

pub(crate) const LOST_AND_FOUND: InodeNr = InodeNr(11);

/// What the tests write in a data block. No two blocks of a volume get the same.
pub(crate) fn stamp(geometry: &Geometry, inode: InodeNr, block: u64) -> Vec<u8> {
    (u64::from(inode.0) << 40 | block)
        .to_le_bytes()
        .repeat(geometry.block_size() as usize / 8)
}

/// How many indirect blocks lead to `blocks`, worked out without the crate's help.
fn indirect_blocks(geometry: &Geometry, blocks: impl Iterator<Item = u64>) -> u64 {
    let fanout = geometry.body_len() as u64 / 4;
    let mut needed = BTreeSet::new();
    for mut index in blocks.filter_map(|block| block.checked_sub(12)) {
        let mut depth = 1;
        while index >= fanout.pow(depth) {
            index -= fanout.pow(depth);
            depth += 1;
        }
        needed.extend((1..=depth).map(|level| (depth, level, index / fanout.pow(level))));
    }
    needed.len() as u64
}

/// How many blocks lie under `node` in an extent tree, worked out without the crate's help.
fn tree_blocks(store: &Strict, node: &[u8]) -> u64 {
    if node[6] == 0 {
        return 0;
    }
    let entries = node
        .chunks(12)
        .skip(1)
        .take(u16::from_le_bytes([node[2], node[3]]).into());
    let children =
        entries.map(|entry| BlockNr(u32::from_le_bytes(entry[4..8].try_into().unwrap()).into()));
    children
        .map(|child| {
            1 + tree_blocks(
                store,
                &store.read(child, Kind::Tagged, <[u8]>::to_vec).unwrap(),
            )
        })
        .sum()
}

impl Model {
    /// A volume fresh from mkfs.
    pub(crate) fn new() -> Self {
        let directory = |entries, links| Node {
            contents: Contents::Directory(entries),
            links,
            parent: InodeNr::ROOT,
            unwritten: BTreeSet::new(),
            inline: Vec::new(),
        };
        let root = directory([(b"lost+found".to_vec(), LOST_AND_FOUND)].into(), 3);
        let nodes = [
            (InodeNr::ROOT, root),
            (LOST_AND_FOUND, directory([].into(), 2)),
        ];
        Self {
            nodes: nodes.into(),
            orphans: Vec::new(),
        }
    }

    pub(crate) fn node(&mut self, inode: InodeNr) -> &mut Node {
        self.nodes.get_mut(&inode).unwrap()
    }

    pub(crate) fn entries(&mut self, directory: InodeNr) -> &mut BTreeMap<Vec<u8>, InodeNr> {
        match &mut self.node(directory).contents {
            Contents::Directory(entries) => entries,
            other => panic!("{other:?} has no entries"),
        }
    }

    pub(crate) fn blocks(&mut self, file: InodeNr) -> &mut BTreeMap<u64, BlockNr> {
        match &mut self.node(file).contents {
            Contents::Regular(blocks) => blocks,
            other => panic!("{other:?} has no data"),
        }
    }

    /// Every entry but `lost+found`, as its directory and its name.
    pub(crate) fn names(&self) -> Vec<(InodeNr, Vec<u8>)> {
        let mut names = Vec::new();
        for (directory, node) in &self.nodes {
            if let Contents::Directory(entries) = &node.contents {
                let ours = entries
                    .iter()
                    .filter(|(_, inode)| **inode != LOST_AND_FOUND);
                names.extend(ours.map(|(name, _)| (*directory, name.clone())));
            }
        }
        names
    }

    /// The files that have a name and whose type passes `wanted`.
    pub(crate) fn files(&self, wanted: impl Fn(FileType) -> bool) -> Vec<InodeNr> {
        let nodes = self
            .nodes
            .iter()
            .filter(|(_, node)| node.links > 0 && wanted(node.contents.file_type()));
        nodes.map(|(inode, _)| *inode).collect()
    }

    /// Panics unless the volume holds just this. Returns how many blocks the files take.
    pub(crate) fn compare(&self, store: &Strict) -> u64 {
        let mut listed = Vec::new();
        let mut next = orphans::first(store).unwrap();
        while let Some(orphan) = next.filter(|_| listed.len() <= self.orphans.len()) {
            listed.push(orphan);
            next = Some(inodes::read(store, orphan, |inode| inode.next_orphan()).unwrap())
                .filter(|next| *next != InodeNr::NONE);
        }
        assert_eq!(listed, self.orphans);
        self.nodes
            .iter()
            .map(|(inode, node)| self.compare_file(store, *inode, node))
            .sum()
    }

    fn compare_file(&self, store: &Strict, number: InodeNr, node: &Node) -> u64 {
        let geometry = store.geometry();
        let file = File::open(store, number).unwrap();
        let (links, hint) = inodes::read(store, number, |inode| {
            (inode.links_count(), inode.parent_hint())
        })
        .unwrap();
        let parent = if geometry.flavour() == Flavour::Rext3 {
            node.parent
        } else {
            InodeNr::NONE
        };
        assert_eq!(
            (file.file_type(), links, hint),
            (node.contents.file_type(), node.links, parent),
            "inode {number}"
        );

        let blocks: Vec<u64> = match &node.contents {
            Contents::Regular(blocks) => {
                compare_data(store, &file, blocks, node);
                blocks.keys().copied().collect()
            }
            Contents::Directory(entries) => {
                self.compare_entries(store, &file, node.parent, entries);
                (0..file.i_size() >> geometry.block_shift()).collect()
            }
            Contents::Symlink(target) => {
                assert_eq!(file.read_target(store, &mut [0; 4096]), Ok(&target[..]));
                let in_blocks = if target.len() < 60 { 0 } else { target.len() };
                (0..in_blocks.div_ceil(geometry.body_len()) as u64).collect()
            }
            Contents::Fifo => Vec::new(),
        };
        let taken = blocks.len() as u64
            + match file.style() {
                Style::Extents => tree_blocks(
                    store,
                    &inodes::read(store, number, |inode| inode.i_block()).unwrap(),
                ),
                _ => indirect_blocks(geometry, blocks.into_iter()),
            };
        assert_eq!(
            file.i_blocks() * 512,
            taken << geometry.block_shift(),
            "inode {number}"
        );
        taken
    }

    fn compare_entries(
        &self,
        store: &Strict,
        file: &File,
        parent: InodeNr,
        entries: &BTreeMap<Vec<u8>, InodeNr>,
    ) {
        let geometry = store.geometry();
        let mut found = Vec::new();
        for block in 0..file.i_size().div_ceil(geometry.block_size().into()) {
            let mut buffer = [0; 4096];
            let body = file
                .read_dirents(store, FileBlock(block), &mut buffer)
                .unwrap();
            let used = dir::dirents(body)
                .map(Result::unwrap)
                .filter(|entry| entry.is_used());
            found.extend(used.map(|entry| (entry.name.to_vec(), entry.inode, entry.file_type())));
        }
        found.sort();
        let mut expected = entries.clone();
        expected.extend([(b".".to_vec(), file.number()), (b"..".to_vec(), parent)]);
        // The parent of an orphan may have gone, and another file have its number.
        let type_of = |name: &[u8], inode| {
            geometry.has_filetype().then(|| match name {
                b".." => FileType::Directory,
                _ => self.nodes[inode].contents.file_type(),
            })
        };
        let expected: Vec<_> = expected
            .iter()
            .map(|(name, inode)| (name.clone(), *inode, type_of(name, inode)))
            .collect();
        assert_eq!(found, expected, "directory {}", file.number());
        // A spread of names is enough: finding each would take quadratic time.
        for (name, inode, _) in expected.iter().step_by(1 + expected.len() / 16) {
            assert_eq!(file.find_dirent(store, name), Ok(Some(*inode)));
        }
        assert_eq!(file.find_dirent(store, b"no such name"), Ok(None));
        assert_eq!(file.is_empty_directory(store), Ok(entries.is_empty()));
    }
}

fn compare_data(store: &Strict, file: &File, blocks: &BTreeMap<u64, BlockNr>, node: &Node) {
    let geometry = store.geometry();
    assert_eq!(file.style() == Style::Inline, !node.inline.is_empty());
    if file.style() == Style::Inline {
        let mut bytes = vec![0xff; node.inline.len() + 8];
        file.read_inline(store, 0, &mut bytes).unwrap();
        assert_eq!(bytes, [&node.inline[..], &[0; 8]].concat());
    }
    let end = match file.style() {
        Style::Indirect => geometry.map_shape().capacity(),
        _ => u32::MAX.into(),
    };
    let (mut found, mut unwritten, mut block) = (BTreeMap::new(), BTreeSet::new(), 0);
    while block < end {
        let extent = file.map_blocks(store, FileBlock(block), u32::MAX).unwrap();
        found.extend((block..).zip(extent.run().unwrap_or_default().iter()));
        if let Extent::Unwritten(run) = extent {
            unwritten.extend(block..block + run.len());
        }
        assert!(extent.blocks() > 0);
        block += u64::from(extent.blocks());
    }
    assert_eq!(&found, blocks, "inode {}", file.number());
    assert_eq!(unwritten, node.unwritten, "inode {}", file.number());
    found.retain(|block, _| !unwritten.contains(block));
    let mut bytes = vec![0; geometry.block_size() as usize];
    for (block, address) in found {
        store
            .inner
            .device()
            .read_at(geometry.byte_offset(address), &mut bytes)
            .unwrap();
        assert!(
            bytes == stamp(geometry, file.number(), block),
            "block {address} was overwritten"
        );
    }
    store.commit();
}

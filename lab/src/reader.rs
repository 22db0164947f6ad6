//! Reads the files of a volume as a driver would, with none of the checker's code.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use rext3_device::BlockIo;
use rext3_format::block_map::{self, Subtree};
use rext3_format::ext4::extent::Node;
use rext3_format::{
    BlockNr, Descriptor, FileBlock, FileType, Geometry, GroupNr, Inode, InodeNr, Mapping, Mode,
    Superblock, dir, xattr,
};

use crate::disk::Disk;

/// What a user would see of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    pub inode: InodeNr,
    pub mode: Mode,
    pub uid: u32,
    /// A hash of the size and contents, or of the target or device. `None` if they cannot be read.
    pub contents: Option<u64>,
    pub attributes: u64,
}

/// Every file that can be reached, by path.
pub type Inventory = BTreeMap<Vec<u8>, Facts>;

/// Each block of a file's map, with what it covers.
pub type Blocks = Vec<(Subtree, BlockNr)>;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub disk: &'a Disk,
    pub geometry: Geometry,
}

impl<'a> Reader<'a> {
    pub fn open(disk: &'a Disk) -> Option<Self> {
        let geometry = Geometry::with_ext4(&Superblock(
            disk.peek(Superblock::OFFSET as u64, Superblock::SIZE),
        ))
        .ok()?;
        (geometry.size_in_bytes() <= disk.size()).then_some(Self { disk, geometry })
    }

    pub fn block_bytes(&self, block: BlockNr) -> Range<u64> {
        self.geometry.byte_offset(block)..self.geometry.byte_offset(block.plus(1))
    }

    pub fn block(&self, block: BlockNr) -> Option<Vec<u8>> {
        (block < self.geometry.blocks().end).then(|| {
            self.disk.peek(
                self.geometry.byte_offset(block),
                self.geometry.block_size() as usize,
            )
        })
    }

    pub fn descriptor_offset(&self, group: GroupNr) -> u64 {
        let (block, offset) = self.geometry.descriptor_place(group);
        self.geometry.byte_offset(block) + offset as u64
    }

    pub fn descriptor(&self, group: GroupNr) -> Descriptor<Vec<u8>> {
        Descriptor(self.disk.peek(
            self.descriptor_offset(group),
            self.geometry.descriptor_size() as usize,
        ))
    }

    /// The block of the table that holds an inode, and its offset on the disk.
    pub fn inode_place(&self, number: InodeNr) -> Option<(BlockNr, u64)> {
        let place = self.geometry.inode_place(number)?;
        let block = self
            .descriptor(place.group)
            .inode_table()
            .plus(u64::from(place.table_block));
        self.geometry.blocks().contains(block).then(|| {
            (
                block,
                self.geometry.byte_offset(block) + place.offset as u64,
            )
        })
    }

    pub fn inode(&self, number: InodeNr) -> Option<Inode<Vec<u8>>> {
        Some(Inode(self.disk.peek(
            self.inode_place(number)?.1,
            self.geometry.inode_size() as usize,
        )))
    }

    /// A file's blocks, unless a pointer is out of range or there are more than the volume has.
    pub fn blocks(&self, inode: &Inode<Vec<u8>>) -> Option<Blocks> {
        let (shape, mut found) = (self.geometry.map_shape(), Vec::new());
        match self.mapping(inode) {
            Some(Mapping::Extents(root)) => {
                return self.add_extents(&root, &mut found).map(|()| found);
            }
            Some(Mapping::Inline(_)) => return Some(found),
            _ => {}
        }
        let roots = inode
            .pointers()
            .into_iter()
            .enumerate()
            .filter(|_| inode.has_block_map());
        let mut stack: Blocks = roots
            .map(|(slot, block)| (shape.root(slot), block))
            .rev()
            .collect();
        while let Some((subtree, block)) = stack.pop() {
            if block == BlockNr::NONE {
                continue;
            }
            if block >= self.geometry.blocks().end
                || found.len() > self.geometry.blocks().len() as usize
            {
                return None;
            }
            found.push((subtree, block));
            if subtree.level > 0 {
                let bytes = self.block(block)?;
                let children = block_map::pointers(self.geometry.body(&bytes))
                    .enumerate()
                    .filter(|(_, child)| *child != BlockNr::NONE);
                stack.extend(
                    children
                        .map(|(slot, child)| (shape.child(subtree, slot), child))
                        .rev(),
                );
            }
        }
        Some(found)
    }

    fn mapping(&self, inode: &Inode<Vec<u8>>) -> Option<Mapping> {
        Some(self.geometry.mapping(inode, inode.mode().file_type()?))
    }

    /// Adds the nodes below `node`, each a level above its depth, and the written blocks.
    fn add_extents(&self, node: &[u8], found: &mut Blocks) -> Option<()> {
        let (node, volume) = (Node(node), self.geometry.blocks());
        let level = u8::try_from(node.depth())
            .ok()
            .filter(|_| node.is_sound())?;
        for entry in node.entries() {
            let (index, extent) = (entry.index(), entry.extent());
            if found.len() as u64 > volume.len() {
                return None;
            } else if level > 0 {
                found.push((
                    Subtree {
                        level,
                        first: index.first,
                    },
                    index.child,
                ));
                let bytes = self.block(index.child)?;
                let child = Some(self.geometry.body(&bytes));
                self.add_extents(
                    child.filter(|body| Node(body).depth() < node.depth())?,
                    found,
                )?;
            } else if extent.blocks.end > volume.end {
                return None;
            } else if !extent.is_unwritten {
                let places = (extent.first.0..).map(|first| Subtree {
                    level,
                    first: FileBlock(first),
                });
                found.extend(places.zip(extent.blocks.iter()));
            }
        }
        Some(())
    }

    /// `i_block` and the value of `system.data`, if the contents lie there.
    fn inline_parts(&self, inode: &Inode<Vec<u8>>) -> Option<[Vec<u8>; 2]> {
        let Mapping::Inline(head) = self.mapping(inode)? else {
            return None;
        };
        let mut entries = xattr::entries(&inode.0[xattr::inode_area(inode)?], 0).flatten();
        let tail = entries.find(|entry| entry.is(xattr::Name::INLINE_DATA))?;
        Some([head.to_vec(), tail.value()?.to_vec()])
    }

    /// The blocks of a file's contents that lie within its size, each with its offset in the file.
    pub fn pieces(&self, inode: &Inode<Vec<u8>>) -> Option<Vec<(u64, Vec<u8>)>> {
        let is_data = inode.mode().file_type() == Some(FileType::Regular);
        match self.inline_parts(inode) {
            // The parent's number comes before the two chains of entries.
            Some([head, tail]) if inode.mode().file_type() == Some(FileType::Directory) => {
                return Some(vec![(0, head[4..].to_vec()), (60, tail)]);
            }
            Some(parts) => {
                let mut bytes = parts.concat();
                bytes.truncate(inode.i_size() as usize);
                return Some(vec![(0, bytes)]);
            }
            None => {}
        }
        let step = if is_data {
            self.geometry.block_size() as usize
        } else {
            self.geometry.body_len()
        };
        let contents = self
            .blocks(inode)?
            .into_iter()
            .filter(|(subtree, _)| subtree.level == 0);
        let pieces = contents.map(|(subtree, block)| {
            let (offset, mut bytes) = (subtree.first.0 * step as u64, self.block(block)?);
            bytes.truncate(inode.i_size().saturating_sub(offset).min(step as u64) as usize);
            Some((offset, bytes))
        });
        pieces.collect()
    }

    pub fn entries(&self, directory: &Inode<Vec<u8>>) -> Vec<(Vec<u8>, InodeNr)> {
        let blocks = self.pieces(directory).unwrap_or_default();
        let entries = blocks
            .iter()
            .flat_map(|(_, body)| dir::dirents(body).flatten());
        entries
            .filter(|entry| entry.is_used() && !entry.is_dot())
            .map(|entry| (entry.name.to_vec(), entry.inode))
            .collect()
    }

    pub fn facts(&self, number: InodeNr) -> Option<Facts> {
        let inode = self.inode(number).filter(|inode| inode.links_count() > 0)?;
        let contents = match inode.mode().file_type()? {
            FileType::Directory => Some(0),
            _ if inode.has_block_map() => self.pieces(&inode).map(|mut pieces| {
                pieces.retain(|(_, bytes)| bytes.iter().any(|byte| *byte != 0));
                hash(&(inode.i_size(), pieces))
            }),
            FileType::Symlink => Some(hash(&inode.i_block()[..inode.i_size() as usize])),
            _ => Some(hash(&(inode.device().major, inode.device().minor))),
        };
        let block = Some(inode.file_acl())
            .filter(|block| *block != BlockNr::NONE)
            .and_then(|block| self.block(block));
        let areas = [
            xattr::inode_area(&inode).map(|area| (&inode.0[area], 0)),
            block
                .as_ref()
                .map(|bytes| (self.geometry.body(bytes), xattr::BLOCK_ENTRIES)),
        ];
        let entries = areas
            .into_iter()
            .flatten()
            .flat_map(|(area, start)| xattr::entries(area, start).flatten());
        let attributes = hash(
            &entries
                .filter(|entry| !entry.is(xattr::Name::INLINE_DATA))
                .map(|entry| (entry.name, entry.value()))
                .collect::<Vec<_>>(),
        );
        Some(Facts {
            inode: number,
            mode: inode.mode(),
            uid: inode.uid(),
            contents,
            attributes,
        })
    }

    pub fn inventory(&self) -> Inventory {
        let (mut files, mut seen) = (Inventory::new(), HashSet::new());
        let mut stack = vec![(Vec::new(), InodeNr::ROOT)];
        while let Some((path, number)) = stack.pop() {
            let Some((facts, inode)) = self.facts(number).zip(self.inode(number)) else {
                continue;
            };
            if facts.mode.file_type() == Some(FileType::Directory) && seen.insert(number) {
                stack.extend(
                    self.entries(&inode)
                        .into_iter()
                        .map(|(name, child)| ([&path[..], &name].join(&b'/'), child)),
                );
            }
            files.insert(if path.is_empty() { b"/".to_vec() } else { path }, facts);
        }
        files
    }

    /// The bytes of the disk that a file depends on, apart from its directories.
    pub fn footprint(&self, number: InodeNr) -> Vec<Range<u64>> {
        let Some(((_, offset), inode)) = self.inode_place(number).zip(self.inode(number)) else {
            return Vec::new();
        };
        let blocks = self
            .blocks(&inode)
            .unwrap_or_default()
            .into_iter()
            .map(|(_, block)| block);
        let blocks = blocks.chain(Some(inode.file_acl()).filter(|block| *block != BlockNr::NONE));
        blocks
            .map(|block| self.block_bytes(block))
            .chain(std::iter::once(offset..offset + inode.0.len() as u64))
            .collect()
    }
}

/// The files of the volume on `disk`, or none if its superblock is unusable.
pub fn inventory(disk: &Disk) -> Inventory {
    Reader::open(disk)
        .map(|reader| reader.inventory())
        .unwrap_or_default()
}

fn hash(value: &(impl Hash + ?Sized)) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

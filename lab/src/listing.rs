//! Lists what a user would find on an ext2, ext3, ext4 or rext3 volume, however damaged it is.
//!
//! This is the judge when two checkers are compared, so it must favour neither. Unlike
//! [`crate::reader`] it uses none of the product's code, not even its idea of a valid superblock.
//! It believes the primary superblock and descriptors, and verifies no checksum. The offsets are
//! those of the kernel's `Documentation/filesystems/ext4/` and of `docs/format.md`.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use rext3_device::BlockIo;

use crate::disk::Disk;

const BAD_BLOCKS_INODE: u64 = 1;
const ROOT_INODE: u64 = 2;
const INCOMPAT_META_BG: u64 = 0x10;
const INCOMPAT_64BIT: u64 = 0x80;
const INCOMPAT_REXT3: u64 = 0x8000_0000;
const REXT3_TAG_LEN: usize = 32;
const EXTENTS_FLAG: u64 = 0x8_0000;
const EA_INODE_FLAG: u64 = 0x20_0000;
const INLINE_DATA_FLAG: u64 = 0x1000_0000;
/// The index and name of the xattr that holds the inline data that `i_block` has no room for.
const INLINE_XATTR: (usize, &[u8]) = (7, b"data");
const EXTENT_MAGIC: u64 = 0xf30a;
const LONGEST_WRITTEN_EXTENT: u64 = 1 << 15;
const XATTR_MAGIC: u64 = 0xea02_0000;
const I_BLOCK: std::ops::Range<usize> = 0x28..0x64;
/// No file of the test kit has as many blocks, so a map that leads to more is damaged.
const MOST_BLOCKS: usize = 1 << 15;

/// One thing that a volume can lose.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Item {
    /// A file of any type but a directory, by its path.
    File(String),
    Directory(String),
    /// The extended attributes of the file at this path.
    Xattrs(String),
    /// The record that this block is bad.
    BadBlock(u64),
}

/// A hash of what an item holds. For a file that is its type, and its data, target or device.
pub type Contents = u64;

/// Every item that can be reached and read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing(pub BTreeMap<Item, Contents>);

impl Listing {
    pub fn of(disk: &Disk) -> Self {
        Volume::open(disk).map_or_else(Self::default, |volume| volume.list())
    }

    pub fn get(&self, item: &Item) -> Option<Contents> {
        self.0.get(item).copied()
    }

    /// The items of `self` that `now` lacks, or has with other contents.
    pub fn lost_by_path<'a>(&'a self, now: &'a Self) -> impl Iterator<Item = &'a Item> {
        let items = self.0.keys();
        items.filter(|item| now.get(item) != self.get(item))
    }

    /// The files of `self` whose contents `now` has under no name at all.
    pub fn lost_by_contents<'a>(&'a self, now: &Self) -> impl Iterator<Item = &'a Item> + use<'a> {
        let kept: HashSet<_> = now.files().map(|(_, contents)| contents).collect();
        let lost = self.files().filter(move |(_, it)| !kept.contains(it));
        lost.map(|(item, _)| item)
    }

    pub fn files(&self) -> impl Iterator<Item = (&Item, Contents)> {
        let items = self.0.iter().map(|(item, contents)| (item, *contents));
        items.filter(|(item, _)| matches!(item, Item::File(_)))
    }
}

/// The little-endian number of `len` bytes at `offset`, or 0 if it lies past the end.
pub fn number(bytes: &[u8], offset: usize, len: usize) -> u64 {
    let field = bytes.get(offset..offset + len).unwrap_or_default();
    let from_the_top = field.iter().rev();
    from_the_top.fold(0, |value, byte| value << 8 | u64::from(*byte))
}

fn hash(value: impl Hash) -> Contents {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// What a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Named {
    pub inode: u64,
    pub mode: u64,
    /// `None` for a directory, and for a file that cannot be read.
    pub contents: Option<Contents>,
}

impl Named {
    pub fn is_directory(&self) -> bool {
        self.mode >> 12 == 0o04
    }
}

/// An xattr's name index, name and value.
type Xattr = (usize, Vec<u8>, Vec<u8>);

/// Pairs of a block's position in its file and its number on the volume.
type Map = Vec<(u64, u64)>;

/// A volume as its primary superblock describes it.
pub struct Volume<'a> {
    disk: &'a Disk,
    superblock: Vec<u8>,
    block_size: usize,
    /// The part of a directory, symlink or indirect block that is not rext3's tag.
    body_len: usize,
    pub inode_size: usize,
    pub descriptor_size: usize,
}

impl<'a> Volume<'a> {
    pub fn open(disk: &'a Disk) -> Option<Self> {
        let superblock = disk.peek(1024, 1024);
        let field = |offset, len| number(&superblock, offset, len);
        let (log_block_size, incompat) = (field(0x18, 4), field(0x60, 4));
        if field(0x38, 2) != 0xef53 || log_block_size > 6 {
            return None;
        }
        let block_size = 1024 << log_block_size;
        let (body_len, descriptor_size) = if incompat & INCOMPAT_REXT3 != 0 {
            (block_size - REXT3_TAG_LEN, 64)
        } else if incompat & INCOMPAT_64BIT != 0 {
            (block_size, field(0xfe, 2) as usize)
        } else {
            (block_size, 32)
        };
        let inode_size = match field(0x4c, 4) {
            0 => 128,
            _ => field(0x58, 2) as usize,
        };
        (inode_size >= 128 && descriptor_size >= 32).then_some(Self {
            disk,
            superblock,
            block_size,
            body_len,
            inode_size,
            descriptor_size,
        })
    }

    fn field(&self, offset: usize) -> u64 {
        number(&self.superblock, offset, 4)
    }

    pub fn groups(&self) -> u64 {
        (self.blocks() - self.field(0x14)).div_ceil(self.field(0x20))
    }

    /// The upper half of a field, at `offset` in `bytes`, counts only on a 64-bit volume.
    fn upper_half(&self, bytes: &[u8], offset: usize) -> u64 {
        if self.field(0x60) & INCOMPAT_64BIT == 0 {
            0
        } else {
            number(bytes, offset, 4) << 32
        }
    }

    fn blocks(&self) -> u64 {
        self.field(0x04) | self.upper_half(&self.superblock, 0x150)
    }

    /// Whether `group`, which is not the first, starts with a superblock.
    fn has_backup(&self, group: u64) -> bool {
        let is_power_of = |base: u64| base.pow(group.ilog(base)) == group;
        if self.field(0x5c) & 0x200 != 0 {
            [self.field(0x24c), self.field(0x250)].contains(&group)
        } else {
            self.field(0x64) & 1 == 0 || [3, 5, 7].into_iter().any(is_power_of)
        }
    }

    fn read(&self, offset: u64, len: usize) -> Option<Vec<u8>> {
        (offset.saturating_add(len as u64) <= self.disk.size()).then(|| self.disk.peek(offset, len))
    }

    fn block(&self, block: u64) -> Option<Vec<u8>> {
        let is_inside = block < self.blocks();
        is_inside.then(|| self.read(block.checked_mul(self.block_size as u64)?, self.block_size))?
    }

    pub fn descriptor_offset(&self, group: u64) -> u64 {
        let (block_size, size) = (self.block_size as u64, self.descriptor_size as u64);
        let per_block = (block_size / size).max(1);
        let first = group - group % per_block;
        if self.field(0x60) & INCOMPAT_META_BG == 0
            || first == 0
            || group / per_block < self.field(0x104)
        {
            return block_size.max(2048) + group * size;
        }
        let block = self.field(0x14) + first * self.field(0x20) + u64::from(self.has_backup(first));
        block
            .saturating_mul(block_size)
            .saturating_add(group % per_block * size)
    }

    pub fn inode_offset(&self, inode: u64) -> Option<u64> {
        let (index, per_group) = (inode.checked_sub(1)?, self.field(0x28));
        let group = index.checked_div(per_group)?;
        let descriptor = self.read(self.descriptor_offset(group), self.descriptor_size)?;
        let table = number(&descriptor, 0x08, 4) | self.upper_half(&descriptor, 0x28);
        let table = table.checked_mul(self.block_size as u64)?;
        table
            .checked_add(index % per_group * self.inode_size as u64)
            .filter(|_| inode <= self.field(0x00))
    }

    fn inode(&self, inode: u64) -> Option<Vec<u8>> {
        self.read(self.inode_offset(inode)?, self.inode_size)
    }

    /// The inode that `path` names.
    pub fn look_up(&self, path: &str) -> Option<u64> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(ROOT_INODE, |directory, name| {
            let mut entries = self.dirents(&self.inode(directory)?).into_iter();
            Some(entries.find(|entry| entry.0 == name)?.1)
        })
    }

    /// The number of the first block of the file at `path`.
    pub fn first_block(&self, path: &str) -> Option<u64> {
        Some(self.map(&self.inode(self.look_up(path)?)?, 1)?.first()?.1)
    }

    /// The number of its double indirect block, if it has one.
    pub fn double_indirect_block(&self, path: &str) -> Option<u64> {
        let inode = self.inode(self.look_up(path)?)?;
        let block = number(&inode[I_BLOCK], 13 * 4, 4);
        (number(&inode, 0x20, 4) & EXTENTS_FLAG == 0 && block != 0).then_some(block)
    }

    /// Adds the blocks below a pointer of `level` that covers the file from `position` on.
    fn follow(&self, block: u64, level: u32, position: u64, end: u64, map: &mut Map) -> Option<()> {
        if block == 0 || position >= end {
            return Some(());
        }
        if level == 0 {
            map.push((position, block));
            return (map.len() < MOST_BLOCKS).then_some(());
        }
        let (bytes, fanout) = (self.block(block)?, self.body_len / 4);
        let span = (fanout as u64).pow(level - 1);
        (0..fanout).try_for_each(|slot| {
            let (child, position) = (number(&bytes, slot * 4, 4), position + slot as u64 * span);
            self.follow(child, level - 1, position, end, map)
        })
    }

    /// Adds the blocks below a node of an extent tree, whose depth must be less than `above`.
    fn follow_extents(&self, node: &[u8], above: u64, map: &mut Map) -> Option<()> {
        let (count, depth) = (number(node, 2, 2) as usize, number(node, 6, 2));
        if number(node, 0, 2) != EXTENT_MAGIC || depth >= above || map.len() >= MOST_BLOCKS {
            return None;
        }
        for entry in node.get(12..12 + 12 * count)?.chunks(12) {
            if depth > 0 {
                let child = number(entry, 4, 6);
                self.follow_extents(&self.block(child)?, depth, map)?;
            } else if let len @ ..=LONGEST_WRITTEN_EXTENT = number(entry, 4, 2) {
                let start = number(entry, 6, 2) << 32 | number(entry, 8, 4);
                // Linux refuses an extent that starts with the superblock.
                (start > self.field(0x14)).then_some(())?;
                map.extend((0..len).map(|index| (number(entry, 0, 4) + index, start + index)));
            }
        }
        Some(())
    }

    /// The blocks of a file that lie before position `end`.
    fn map(&self, inode: &[u8], end: u64) -> Option<Map> {
        let (i_block, mut map) = (&inode[I_BLOCK], Map::new());
        if number(inode, 0x20, 4) & EXTENTS_FLAG != 0 {
            self.follow_extents(i_block, 6, &mut map)?;
            map.retain(|(position, _)| *position < end);
            return Some(map);
        }
        let mut position = 0;
        for slot in 0..15usize {
            let level = slot.saturating_sub(11) as u32;
            self.follow(number(i_block, slot * 4, 4), level, position, end, &mut map)?;
            position += (self.body_len as u64 / 4).pow(level);
        }
        Some(map)
    }

    /// The two parts of a file's inline data, if it has that.
    fn inline(&self, inode: &[u8]) -> Option<[Vec<u8>; 2]> {
        if number(inode, 0x20, 4) & INLINE_DATA_FLAG == 0 {
            return None;
        }
        let mut xattrs = self.all_xattrs(inode).unwrap_or_default().into_iter();
        let rest = xattrs.find(|(index, name, _)| (*index, &name[..]) == INLINE_XATTR);
        Some([
            inode[I_BLOCK].to_vec(),
            rest.map(|it| it.2).unwrap_or_default(),
        ])
    }

    /// Hashes the first `size` bytes, of which each block holds `step`. Zeros count as holes.
    fn data(&self, inode: &[u8], size: u64, step: usize) -> Option<Contents> {
        let blocks: Vec<(u64, Vec<u8>)> = match self.inline(inode) {
            Some(parts) => vec![(0, parts.concat())],
            None => {
                let map = self.map(inode, size.div_ceil(step as u64))?.into_iter();
                map.map(|(position, block)| Some((position * step as u64, self.block(block)?)))
                    .collect::<Option<_>>()?
            }
        };
        let mut pieces = Vec::new();
        for (offset, mut bytes) in blocks {
            bytes.resize((size - offset).min(step as u64) as usize, 0);
            if bytes.iter().any(|byte| *byte != 0) {
                pieces.push((offset, hash(bytes)));
            }
        }
        Some(hash((size, pieces)))
    }

    /// The names and inodes in a directory, as far as each of its blocks makes sense.
    fn dirents(&self, inode: &[u8]) -> Vec<(String, u64)> {
        let end = number(inode, 0x04, 4).div_ceil(self.block_size as u64);
        let blocks: Vec<Vec<u8>> = match self.inline(inode) {
            // The first four bytes stand for `..`.
            Some([first, rest]) => vec![first[4..].to_vec(), rest],
            None => {
                let map = self.map(inode, end).unwrap_or_default();
                map.into_iter()
                    .filter_map(|(_, block)| self.block(block))
                    .collect()
            }
        };
        let mut entries = Vec::new();
        for block in blocks {
            let mut rest = &block[..self.body_len.min(block.len())];
            while let Some(dirent) = rest.get(..number(rest, 4, 2) as usize)
                && let Some(name) = dirent.get(8..8 + number(dirent, 6, 1) as usize)
            {
                if number(dirent, 0, 4) != 0 && name != b"." && name != b".." {
                    entries.push((name.escape_ascii().to_string(), number(dirent, 0, 4)));
                }
                rest = &rest[dirent.len()..];
            }
        }
        entries
    }

    /// The value of an xattr that has an inode of its own.
    fn large_value(&self, inode: u64, size: usize) -> Option<Vec<u8>> {
        let map = self.map(
            &self.inode(inode)?,
            size.min(1 << 16).div_ceil(self.block_size) as u64,
        )?;
        let blocks: Option<Vec<_>> = map
            .into_iter()
            .map(|(_, block)| self.block(block))
            .collect();
        Some(blocks?.concat().get(..size)?.to_vec())
    }

    fn all_xattrs(&self, inode: &[u8]) -> Option<Vec<Xattr>> {
        let in_inode = inode.get(128 + number(inode, 0x80, 2) as usize..);
        let block = Some(number(inode, 0x68, 4)).filter(|block| *block != 0);
        let block = block.and_then(|block| self.block(block));
        let mut found = Vec::new();
        // The first entry, and the place from which the offsets of values count.
        for (area, mut entry, base) in [(in_inode, 4, 4), (block.as_deref(), 32, 0)] {
            let Some(area) = area.filter(|area| number(area, 0, 4) == XATTR_MAGIC) else {
                continue;
            };
            while number(area, entry, 4) != 0 {
                let field = |offset, len| number(area, entry + offset, len) as usize;
                let name = area.get(entry + 16..entry + 16 + field(0, 1))?;
                let value = match field(4, 4) {
                    0 => area.get(base + field(2, 2)..)?.get(..field(8, 4))?.to_vec(),
                    holder => self.large_value(holder as u64, field(8, 4))?,
                };
                found.push((field(1, 1), name.to_vec(), value));
                entry += 16 + name.len().next_multiple_of(4);
            }
        }
        Some(found)
    }

    /// Hashes a file's extended attributes, if it has any, wherever each is kept.
    fn xattrs(&self, inode: &[u8]) -> Option<Contents> {
        let mut found = self.all_xattrs(inode)?;
        found.retain(|(index, name, _)| (*index, &name[..]) != INLINE_XATTR);
        found.sort();
        (!found.is_empty()).then(|| hash(found))
    }

    /// Hashes the type and contents of a file that is no directory.
    fn contents(&self, inode: &[u8]) -> Option<Contents> {
        let size = number(inode, 0x6c, 4) << 32 | number(inode, 0x04, 4);
        let (file_type, i_block) = (number(inode, 0, 2) >> 12, &inode[I_BLOCK]);
        let contents = match file_type {
            0o10 => self.data(inode, size, self.block_size)?,
            0o12 if size < 60 => hash(&i_block[..size as usize]),
            0o12 => self.data(inode, size, self.body_len)?,
            // A device number has a short form, and a long one if that is 0.
            0o02 | 0o06 if number(i_block, 0, 4) != 0 => number(i_block, 0, 2),
            0o02 | 0o06 => number(i_block, 4, 4),
            0o01 | 0o14 => 0,
            _ => return None,
        };
        Some(hash((file_type, contents)))
    }

    /// What a path that named `inode` would lead to.
    pub fn named(&self, inode: u64) -> Option<Named> {
        let bytes = self.inode(inode)?;
        Some(Named {
            inode,
            mode: number(&bytes, 0, 2),
            contents: self.contents(&bytes),
        })
    }

    /// Every path that leads to an inode with links. That of the root is empty.
    pub fn paths(&self) -> BTreeMap<String, Named> {
        let (mut paths, mut seen) = (BTreeMap::new(), HashSet::new());
        let mut stack = vec![(String::new(), ROOT_INODE)];
        while let Some((path, inode_number)) = stack.pop() {
            let has_links = |inode: &Vec<u8>| number(inode, 0x1a, 2) > 0;
            let Some((inode, named)) = self
                .inode(inode_number)
                .filter(has_links)
                .zip(self.named(inode_number))
            else {
                continue;
            };
            // Linux refuses to open the inode of an xattr's value by a name.
            if number(&inode, 0x20, 4) & EA_INODE_FLAG != 0 && !named.is_directory() {
                continue;
            }
            if named.is_directory() {
                if !seen.insert(inode_number) {
                    continue;
                }
                let children = self.dirents(&inode).into_iter();
                stack.extend(children.map(|(name, child)| (format!("{path}/{name}"), child)));
            }
            paths.insert(path, named);
        }
        paths
    }

    fn list(&self) -> Listing {
        let mut items = BTreeMap::new();
        for (path, named) in self.paths() {
            if let Some(xattrs) = self
                .inode(named.inode)
                .and_then(|inode| self.xattrs(&inode))
            {
                items.insert(Item::Xattrs(path.clone()), xattrs);
            }
            if named.is_directory() {
                items.insert(Item::Directory(path), 0);
            } else {
                items.extend(named.contents.map(|it| (Item::File(path), it)));
            }
        }
        // The list is only a set of pointers, so one wrong pointer does not hide the others.
        if let Some(inode) = self.inode(BAD_BLOCKS_INODE) {
            let blocks = inode[I_BLOCK].chunks(4).take(12).map(|it| number(it, 0, 4));
            let blocks = blocks.filter(|block| *block != 0);
            items.extend(blocks.map(|block| (Item::BadBlock(block), 0)));
        }
        Listing(items)
    }
}

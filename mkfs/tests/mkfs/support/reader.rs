//! A reader of rext3 that follows `docs/format.md` and uses none of the project's format code.
//! It asserts all that the page promises of a volume, so it tests the page as well as the formatter.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crc32c::{crc32c, crc32c_append};
use rext3_device::BlockIo;

const BODY: usize = 4064;
pub(crate) const DIRECTORY: u64 = 0o040_000;
pub(crate) const SYMLINK: u64 = 0o120_000;

fn number(bytes: &[u8], offset: usize, size: usize) -> u64 {
    bytes[offset..][..size]
        .iter()
        .rev()
        .fold(0, |value, byte| value << 8 | u64::from(*byte))
}

fn is_backup_group(group: u64) -> bool {
    [3u64, 5, 7]
        .iter()
        .any(|base| (0..16).any(|power| base.pow(power) == group))
}

#[derive(Debug, Default)]
pub(crate) struct File {
    pub(crate) mode: u64,
    pub(crate) owner: (u64, u64),
    pub(crate) size: u64,
    pub(crate) links: u64,
    /// Access, modification and change, each in seconds and nanoseconds.
    pub(crate) times: [(i64, i64); 3],
    pub(crate) device: (u64, u64),
    pub(crate) target: Vec<u8>,
    /// Where each block of the contents lies.
    pub(crate) blocks: BTreeMap<u64, u64>,
    pub(crate) entries: BTreeMap<Vec<u8>, u64>,
}

pub(crate) struct Volume<'a> {
    disk: &'a dyn BlockIo,
    superblock: Vec<u8>,
    descriptors: Vec<u8>,
    regions: Vec<Range<u64>>,
    /// What lies before each zone's region.
    heads: Vec<Range<u64>>,
    pub(crate) backups: BTreeSet<u64>,
    owned: BTreeSet<u64>,
    pub(crate) files: BTreeMap<u64, File>,
}

impl<'a> Volume<'a> {
    /// Reads and checks the whole volume.
    pub(crate) fn read(disk: &'a dyn BlockIo) -> Self {
        let mut volume = Self {
            disk,
            superblock: Vec::new(),
            descriptors: Vec::new(),
            regions: Vec::new(),
            heads: Vec::new(),
            backups: BTreeSet::new(),
            owned: BTreeSet::new(),
            files: BTreeMap::new(),
        };
        volume.superblock = volume.block(0)[1024..2048].to_vec();
        volume.check_superblocks();
        volume.lay_out();
        volume.check_backups();
        volume.read_journal();
        volume.read_tree();
        volume.check_groups();
        volume
    }

    pub(crate) fn block(&self, address: u64) -> Vec<u8> {
        let mut bytes = vec![0; 4096];
        self.disk.read_at(address * 4096, &mut bytes).unwrap();
        bytes
    }

    /// A 4-byte field of the superblock.
    pub(crate) fn field(&self, offset: usize) -> u64 {
        number(&self.superblock, offset, 4)
    }

    pub(crate) fn bytes(&self, offset: usize) -> &[u8] {
        &self.superblock[offset..][..16]
    }

    pub(crate) fn at(&self, path: &str) -> &File {
        path.split('/').fold(&self.files[&2], |file, name| {
            &self.files[&file.entries[name.as_bytes()]]
        })
    }

    fn groups(&self) -> u64 {
        self.field(0x04).div_ceil(self.field(0x20))
    }

    fn descriptor(&self, group: u64) -> &[u8] {
        &self.descriptors[group as usize * 64..][..64]
    }

    fn checksum(&self, object: u64, pieces: [&[u8]; 2]) -> u64 {
        let start = crc32c(&[&self.superblock[0x270..0x274], &object.to_le_bytes()[..4]].concat());
        pieces.into_iter().fold(start, crc32c_append).into()
    }

    fn assert_sealed(&self, object: u64, bytes: &[u8], field: usize) {
        assert_eq!(
            number(bytes, field, 4),
            self.checksum(object, [&bytes[..field], &bytes[field + 4..]]),
            "object {object}"
        );
    }

    fn check_superblocks(&self) {
        assert_eq!(
            self.field(0x3fc),
            u64::from(crc32c(&self.superblock[..1020]))
        );
        assert_eq!(
            self.field(0x270),
            u64::from(crc32c(&[self.bytes(0x68), self.bytes(0xec)].concat()))
        );
        let constants = [
            (0x14, 4, 0),
            (0x18, 4, 2),
            (0x1c, 4, 2),
            (0x38, 2, 0xef53),
            (0x3a, 2, 1),
            (0x3c, 2, 2),
            (0x44, 4, 0),
            (0x4c, 4, 1),
            (0x54, 4, 11),
            (0x58, 2, 256),
            (0x5a, 2, 0),
            (0x5c, 4, 0x2c),
            (0x60, 4, 0x8000_0002),
            (0x64, 4, 3),
            (0xe0, 4, 8),
            (0xe8, 4, 0),
            (0xfc, 1, 1),
            (0xfd, 1, 1),
            (0x15c, 2, 32),
            (0x15e, 2, 32),
            (0x160, 4, 6),
            (0x300, 4, 1),
        ];
        for (offset, size, value) in constants {
            assert_eq!(
                number(&self.superblock, offset, size),
                value,
                "field {offset:#x}"
            );
        }
        assert_eq!(self.field(0x00), self.groups() * self.field(0x28));
        assert_eq!(self.field(0x20), self.field(0x24));
    }

    fn lay_out(&mut self) {
        let (blocks, per_group, per_zone, groups) = (
            self.field(0x04),
            self.field(0x20),
            self.field(0x310),
            self.groups(),
        );
        let (table, descriptors, whole) = (
            self.field(0x28) / 16,
            (groups * 64).div_ceil(4096),
            per_zone * per_group,
        );
        self.descriptors = (1..=descriptors)
            .map(|block| self.block(block))
            .collect::<Vec<_>>()
            .concat();
        for first in (0..groups).step_by(per_zone as usize) {
            let (count, start) = (per_zone.min(groups - first), first * per_group);
            let length = whole.min(blocks - start);
            let head = match first {
                0 => 1 + descriptors + number(&self.superblock, 0xce, 2),
                _ => start + u64::from(is_backup_group(first)),
            };
            let region = head + count * (2 + table);
            for index in 0..count {
                let (group, descriptor) = (first + index, self.descriptor(first + index));
                self.assert_sealed(group, descriptor, 0x3c);
                let places = [
                    head + index,
                    head + count + index,
                    head + 2 * count + index * table,
                ];
                assert_eq!(
                    [0, 4, 8].map(|offset| number(descriptor, offset, 4)),
                    places
                );
                if (index == 0 || group * per_group >= region) && is_backup_group(group) {
                    self.backups.insert(group * per_group);
                }
            }
            self.heads.push(start..region);
            self.regions.push(
                region..(start + length).min(region + (self.field(0x314) * length).div_ceil(whole)),
            );
        }
        self.backups.insert(blocks - 1);
    }

    fn check_backups(&self) {
        for address in &self.backups {
            let mut backup = self.block(*address);
            assert_eq!(
                number(&backup, 0x3fc, 4),
                u64::from(crc32c(&backup[..1020])),
                "backup {address}"
            );
            assert_eq!(
                number(&backup, 0x5a, 2),
                (address / self.field(0x20)).min(65_535)
            );
            backup[0x5a..0x5c].fill(0);
            assert!(backup[..1020] == self.superblock[..1020] && backup[1024..] == [0; 3072]);
        }
    }

    fn inode(&self, inode: u64) -> Vec<u8> {
        let (group, slot) = (
            (inode - 1) / self.field(0x28),
            (inode - 1) % self.field(0x28),
        );
        assert!(
            slot / 16 < number(self.descriptor(group), 0x22, 2),
            "inode {inode} is past the high-water mark"
        );
        self.block(number(self.descriptor(group), 8, 4) + slot / 16)[slot as usize % 16 * 256..]
            [..256]
            .to_vec()
    }

    /// The body of a block that must have the tag `[kind, level, inode, generation, first]`.
    fn tagged(&self, address: u64, tag: [u64; 5]) -> Vec<u8> {
        let mut block = self.block(address);
        self.assert_sealed(address, &block, 0xffc);
        assert_eq!(block[0xfe0..0xfe8], [0, 0, 0, 0, 0x20, 0, 0, 0xd7]);
        let fields = [(0xfe8, 1), (0xfe9, 1), (0xfec, 4), (0xff0, 4), (0xff4, 4)];
        assert_eq!(
            fields.map(|(offset, size)| number(&block, offset, size)),
            tag
        );
        block.truncate(BODY);
        block
    }

    /// Follows a block map, and checks the count of sectors.
    fn map(&mut self, inode: u64, bytes: &[u8]) -> BTreeMap<u64, u64> {
        let roots = (0..12)
            .map(|first| (0u32, first))
            .chain([(1, 12), (2, 1028), (3, 1_033_284)]);
        let mut pending: Vec<_> = bytes[0x28..0x64]
            .chunks(4)
            .map(|word| number(word, 0, 4))
            .zip(roots)
            .collect();
        let (mut blocks, owned_before) = (BTreeMap::new(), self.owned.len());
        while let Some((address, (level, first))) = pending.pop() {
            if address == 0 {
                continue;
            }
            assert!(
                address < self.field(0x04) && self.owned.insert(address),
                "block {address}"
            );
            if level == 0 {
                blocks.insert(first, address);
                continue;
            }
            let body = self.tagged(
                address,
                [1, level.into(), inode, number(bytes, 0x64, 4), first],
            );
            let children = (0..1016).map(|slot| (level - 1, first + slot * 1016u64.pow(level - 1)));
            pending.extend(body.chunks(4).map(|word| number(word, 0, 4)).zip(children));
        }
        let attributes = number(bytes, 0x68, 4);
        if attributes != 0 {
            self.tagged(attributes, [3, 0, inode, number(bytes, 0x64, 4), 0]);
            assert!(self.owned.insert(attributes), "block {attributes}");
        }
        let sectors = number(bytes, 0x1c, 4) | number(bytes, 0x74, 2) << 32;
        assert_eq!(sectors, 8 * (self.owned.len() - owned_before) as u64);
        blocks
    }

    fn file(&mut self, inode: u64) -> File {
        let bytes = self.inode(inode);
        self.assert_sealed(inode, &bytes, 0x7c);
        let field = |offset, size| number(&bytes, offset, size);
        assert_eq!((field(0x14, 4), field(0x80, 2)), (0, 32));
        let time = |(low, extra)| {
            (
                i64::from(field(low, 4) as i32) + ((field(extra, 4) as i64 & 3) << 32),
                field(extra, 4) as i64 >> 2,
            )
        };
        let mut file = File {
            mode: field(0, 2),
            owner: (
                field(0x02, 2) | field(0x78, 2) << 16,
                field(0x18, 2) | field(0x7a, 2) << 16,
            ),
            size: field(0x04, 4) | field(0x6c, 4) << 32,
            links: field(0x1a, 2),
            times: [(0x08, 0x8c), (0x10, 0x88), (0x0c, 0x84)].map(time),
            ..File::default()
        };
        match (file.mode & 0o170_000, field(0x28, 4), field(0x2c, 4)) {
            (0o020_000 | 0o060_000, 0, long) => {
                file.device = (long >> 8 & 0xfff, long & 0xff | long >> 20 << 8)
            }
            (0o020_000 | 0o060_000, short, _) => file.device = (short >> 8, short & 0xff),
            (SYMLINK, ..) if file.size < 60 => {
                file.target = bytes[0x28..][..file.size as usize].to_vec()
            }
            _ => file.blocks = self.map(inode, &bytes),
        }
        assert!(
            file.blocks
                .keys()
                .all(|block| block * 4096 < file.size || file.mode & 0o170_000 == SYMLINK)
        );
        if file.mode & 0o170_000 == SYMLINK && file.size >= 60 {
            let bodies = file.blocks.iter().map(|(first, address)| {
                self.tagged(*address, [4, 0, inode, field(0x64, 4), *first])
            });
            file.target = bodies.flatten().take(file.size as usize).collect();
        }
        file
    }

    fn read_journal(&mut self) {
        let (journal, inode) = (self.file(8), self.inode(8));
        assert_eq!(
            (journal.mode, journal.links, journal.size),
            (0o100_600, 1, journal.blocks.len() as u64 * 4096)
        );
        assert_eq!(self.superblock[0x10c..0x148], inode[0x28..0x64]);
        assert_eq!(self.field(0x148) << 32 | self.field(0x14c), journal.size);
        let header = self.block(journal.blocks[&0]);
        let word = |offset: usize| u32::from_be_bytes(header[offset..][..4].try_into().unwrap());
        assert_eq!(
            [0x00, 0x04, 0x0c, 0x10, 0x14, 0x1c, 0x28].map(word),
            [
                0xc03b_3998,
                4,
                4096,
                journal.blocks.len() as u32,
                1,
                0,
                0x11
            ]
        );
        self.files.insert(8, journal);
    }

    /// The entries in use of a directory, in order: name, inode and type.
    fn entries(&self, inode: u64, directory: &File) -> Vec<(Vec<u8>, u64, u8)> {
        assert_eq!(directory.size, directory.blocks.len() as u64 * 4096);
        let mut entries = Vec::new();
        for (first, address) in &directory.blocks {
            let body = self.tagged(
                *address,
                [2, 0, inode, number(&self.inode(inode), 0x64, 4), *first],
            );
            let mut rest = &body[..];
            while !rest.is_empty() {
                let entry;
                (entry, rest) = rest.split_at(number(rest, 4, 2) as usize);
                assert!(entry.len() >= 12 && entry.len() % 4 == 0);
                entries.push((
                    entry[8..][..entry[6].into()].to_vec(),
                    number(entry, 0, 4),
                    entry[7],
                ));
            }
        }
        entries.retain(|(_, inode, _)| *inode != 0);
        entries
    }

    fn read_tree(&mut self) {
        let root = self.file(2);
        self.files.insert(2, root);
        let (mut pending, mut names) = (vec![(2, 2)], BTreeMap::from([(8, 1)]));
        while let Some((directory, parent)) = pending.pop() {
            let entries = self.entries(directory, &self.files[&directory]);
            assert_eq!(
                entries[..2],
                [(b".".to_vec(), directory, 2), (b"..".to_vec(), parent, 2)]
            );
            assert_eq!(number(&self.inode(directory), 0x70, 4), parent);
            entries
                .iter()
                .for_each(|(_, inode, _)| *names.entry(*inode).or_default() += 1);
            for (name, inode, code) in entries.into_iter().skip(2) {
                if !self.files.contains_key(&inode) {
                    let file = self.file(inode);
                    pending.extend((code == 2).then_some((inode, directory)));
                    self.files.insert(inode, file);
                }
                assert_eq!(
                    self.files[&inode].mode >> 12,
                    [0, 8, 4, 2, 6, 1, 12, 10][usize::from(code)]
                );
                assert_eq!(
                    self.files
                        .get_mut(&directory)
                        .unwrap()
                        .entries
                        .insert(name, inode),
                    None
                );
            }
        }
        assert_eq!(
            names,
            self.files
                .iter()
                .map(|(inode, file)| (*inode, file.links))
                .collect()
        );
        assert!(
            [1, 3, 4, 5, 6, 7, 9, 10]
                .iter()
                .all(|inode| self.inode(*inode) == [0; 256])
        );
    }

    /// Checks the bitmap whose address is at `field` of the descriptor, if it has been written.
    fn check_bitmap(
        &self,
        group: u64,
        field: usize,
        bits: u64,
        used: impl Iterator<Item = u64>,
    ) -> bool {
        let descriptor = self.descriptor(group);
        if number(descriptor, 0x20, 2) & (1 << (field / 4)) == 0 {
            assert_eq!(number(descriptor, 0x28 + field, 4), 0);
            return false;
        }
        let address = number(descriptor, field, 4);
        let (stored, mut expected) = (self.block(address), vec![0u8; 4096]);
        used.chain(bits..32_768)
            .for_each(|bit| expected[bit as usize / 8] |= 1 << (bit % 8));
        assert!(stored == expected, "bitmap {address}");
        assert_eq!(
            number(descriptor, 0x28 + field, 4),
            self.checksum(address, [&stored, &[]])
        );
        true
    }

    fn check_groups(&self) {
        let (per_group, inodes_per_group) = (self.field(0x20), self.field(0x28));
        let mut totals = [0, 0];
        for group in 0..self.groups() {
            let (descriptor, zone) = (self.descriptor(group), (group / self.field(0x310)) as usize);
            let blocks = group * per_group..self.field(0x04).min((group + 1) * per_group);
            let clip = |range: &Range<u64>| {
                range.start.clamp(blocks.start, blocks.end)
                    ..range.end.clamp(blocks.start, blocks.end)
            };
            let (head, region) = (clip(&self.heads[zone]), clip(&self.regions[zone]));
            let backups = self
                .backups
                .range(blocks.clone())
                .filter(|block| !head.contains(block));
            let others: Vec<u64> = backups
                .chain(self.owned.range(blocks.clone()))
                .copied()
                .collect();
            let used = head
                .clone()
                .chain(others.iter().copied())
                .map(|block| block - blocks.start);
            let written = self.check_bitmap(group, 0, blocks.end - blocks.start, used);
            assert!(written || self.owned.range(blocks.clone()).next().is_none());

            let first = group * inodes_per_group + 1;
            let files = self.files.range(first..first + inodes_per_group);
            let inodes: BTreeSet<u64> = files
                .clone()
                .map(|(inode, _)| *inode)
                .chain(first..11)
                .collect();
            assert!(
                self.check_bitmap(
                    group,
                    4,
                    inodes_per_group,
                    inodes.iter().map(|inode| inode - first)
                ) || inodes.is_empty()
            );

            let counts = [
                blocks.end - blocks.start - (head.end - head.start) - others.len() as u64,
                inodes_per_group - inodes.len() as u64,
                files
                    .filter(|(_, file)| file.mode & 0o170_000 == DIRECTORY)
                    .count() as u64,
                (inodes.len() as u64).div_ceil(16),
                region.end
                    - region.start
                    - others.iter().filter(|block| region.contains(block)).count() as u64,
            ];
            assert_eq!(
                [0x0c, 0x0e, 0x10, 0x22, 0x24].map(|offset| number(descriptor, offset, 2)),
                counts,
                "group {group}"
            );
            totals = [totals[0] + counts[0], totals[1] + counts[1]];
        }
        assert_eq!([self.field(0x0c), self.field(0x10)], totals);
    }
}

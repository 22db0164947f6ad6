//! ext4 volumes that are too large for debugfs to fill: mke2fs makes one, and the inodes and
//! directories are written straight into it. Files have blocks, which are never written.
//!
//! The layout is the tidiest that Linux's driver could leave, and so e2fsck's best case. In each flex
//! group that is used, inodes fill the tables in order, directories follow the tables with no gaps,
//! and contents come after them.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ffsck::Verdict;
use rext3_device::{Access, Caching, Device, crc32c};
use rext3_format::ext4::extent::{Extent, Node};
use rext3_format::ext4::{Csums, DIRENT_TAIL_LEN, write_dirent_tail};
use rext3_format::{
    BlockNr, BlockRange, Descriptor, Ext4GroupFlags, FileBlock, FileType, Geometry, GroupNr, Inode,
    InodeFlags, InodeNr, Mode, Owner, Superblock, dir,
};

use crate::bulk::Population;
use crate::programs::command;

const BLOCK: usize = 4096;
const GROUPS_PER_FLEX: u32 = 16;
const LOST_FOUND: InodeNr = InodeNr(11);

/// Makes a new, sparse image of `bytes` with `population`, shared out evenly among `places` flex
/// groups that are spread over the volume.
pub fn build(image: &Path, bytes: u64, population: Population, places: u32) -> Result<()> {
    ensure!(
        (population.file_bytes, population.names_per_file) == (BLOCK as u64, 1),
        "each file has one block and one name"
    );
    File::create_new(image)?.set_len(bytes)?;
    let mut mke2fs = command("mke2fs");
    mke2fs.args(["-q", "-t", "ext4", "-E", "lazy_journal_init=1"]);
    ensure!(mke2fs.arg(image).status()?.success(), "mke2fs failed");

    let mut volume = Ext4::open(image)?;
    let directories = volume.place(population, places)?;
    let root = Directory {
        inode: InodeNr::ROOT,
        block: volume.first_block(InodeNr::ROOT)?,
        contents: BlockNr::NONE,
    };
    volume.write_directory(population, &directories, None, &root)?;
    for (index, directory) in directories.iter().enumerate() {
        volume.write_directory(population, &directories, Some(index), directory)?;
    }
    volume.raise_high_water(population, &directories)?;

    // That leaves the bitmaps and the counts.
    let report = crate::repair(&Device::open(image, Access::Repair, Caching::Buffered)?)?;
    ensure!(report.verdict == Verdict::Repaired, "it was left damaged");
    Ok(())
}

/// As [`crate::bulk::share_blocks`], for a volume whose files have one extent each.
pub fn share_blocks(image: &Path, count: u32) -> Result<()> {
    let volume = Ext4::open(image)?;
    let (geometry, mut files) = (&volume.geometry, Vec::new());
    for group in geometry.groups() {
        let used =
            geometry.inodes_per_group() - u32::from(volume.descriptor(group).itable_unused());
        for number in (0..used).map(|index| geometry.inode_at(group, index)) {
            let is_file = volume.read_inode(number)?.mode().file_type() == Some(FileType::Regular);
            files.extend((is_file && number > LOST_FOUND).then_some(number));
        }
    }
    for (owner, taker) in crate::bulk::far_pairs(&files, count)? {
        let mut inode = volume.read_inode(taker)?;
        map(&mut inode, BlockRange::at(volume.first_block(owner)?, 1));
        volume.write_inodes(taker, vec![inode])?;
    }
    Ok(volume.file.sync_all()?)
}

/// Where a directory lies. Its files take the inodes after its own, and the blocks from `contents`.
struct Directory {
    inode: InodeNr,
    block: BlockNr,
    contents: BlockNr,
}

fn map(inode: &mut Inode<Vec<u8>>, blocks: BlockRange) {
    let mut root = Node([0; 60]);
    root.format(0);
    root.push(Extent::written(FileBlock(0), blocks));
    inode.set_i_block(root.0);
}

struct Ext4 {
    file: File,
    geometry: Geometry,
    csums: Csums,
    descriptors: Vec<Vec<u8>>,
}

impl Ext4 {
    fn open(image: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(image)?;
        let mut superblock = Superblock(vec![0; Superblock::SIZE]);
        file.read_exact_at(&mut superblock.0, Superblock::OFFSET as u64)?;
        let geometry = Geometry::with_ext4(&superblock)
            .ok()
            .context("it is not ext4")?;
        ensure!(geometry.block_size() as usize == BLOCK, "it is too small");
        let mut volume = Self {
            file,
            geometry,
            csums: Csums::of(&superblock, crc32c),
            descriptors: Vec::new(),
        };
        for group in geometry.groups() {
            let mut bytes = vec![0; geometry.descriptor_size() as usize];
            volume
                .file
                .read_exact_at(&mut bytes, volume.descriptor_offset(group))?;
            volume.descriptors.push(bytes);
        }
        Ok(volume)
    }

    fn descriptor_offset(&self, group: GroupNr) -> u64 {
        let (block, offset) = self.geometry.descriptor_place(group);
        self.geometry.byte_offset(block) + offset as u64
    }

    fn descriptor(&self, group: GroupNr) -> Descriptor<&[u8]> {
        Descriptor(&self.descriptors[group.0 as usize])
    }

    fn inode_offset(&self, number: InodeNr) -> Result<u64> {
        let place = self
            .geometry
            .inode_place(number)
            .context("too few inodes")?;
        let table = self.descriptor(place.group).ext4_tables().inode_table;
        Ok(self
            .geometry
            .byte_offset(table.plus(place.table_block.into()))
            + place.offset as u64)
    }

    fn read_inode(&self, number: InodeNr) -> Result<Inode<Vec<u8>>> {
        let mut bytes = vec![0; self.geometry.inode_size() as usize];
        self.file
            .read_exact_at(&mut bytes, self.inode_offset(number)?)?;
        Ok(Inode(bytes))
    }

    fn first_block(&self, number: InodeNr) -> Result<BlockNr> {
        let first = Node(self.read_inode(number)?.i_block()).extents().next();
        Ok(first.context("a file has no block")?.blocks.start)
    }

    /// Writes `inodes` from the number `first` on. A flex group's tables follow each other.
    fn write_inodes(&self, first: InodeNr, inodes: Vec<Inode<Vec<u8>>>) -> Result<()> {
        let mut bytes = Vec::new();
        for (mut inode, index) in inodes.into_iter().zip(0..) {
            let sum = self.csums.inode(first.plus(index), &inode.0);
            sum.context("it has no checksums")?.store(&mut inode.0);
            bytes.extend(inode.0);
        }
        Ok(self.file.write_all_at(&bytes, self.inode_offset(first)?)?)
    }

    fn place(&self, population: Population, places: u32) -> Result<Vec<Directory>> {
        let (geometry, mut directories) = (&self.geometry, Vec::new());
        // The first flex group has the root, and the one in the middle has the journal.
        let is_empty = |flex: &u32| {
            let later = (1..GROUPS_PER_FLEX).map(|index| GroupNr(flex * GROUPS_PER_FLEX + index));
            later.into_iter().all(|group| {
                let flags = self.descriptor(group).ext4_flags();
                geometry.has_superblock(group) || flags.contains(Ext4GroupFlags::BLOCK_UNINIT)
            })
        };
        let last = geometry.group_count() / GROUPS_PER_FLEX - 1;
        let empty: Vec<u32> = (1..last).filter(is_empty).collect();
        ensure!(places as usize <= empty.len(), "too few flex groups");
        for place in 0..places as usize {
            let first = GroupNr(empty[place * empty.len() / places as usize] * GROUPS_PER_FLEX);
            let last = GroupNr(first.0 + GROUPS_PER_FLEX - 1);
            // A backup lies at the start of its group.
            let in_group = |index| geometry.group_blocks(GroupNr(first.0 + index)).start;
            let has_room = |index: &u32| {
                (0..4).all(|next| !geometry.has_superblock(GroupNr(first.0 + index + next)))
            };
            let data = (1..GROUPS_PER_FLEX - 4)
                .find(has_room)
                .context("no room for contents")?;
            let (mut inode, mut contents) = (geometry.inode_at(first, 0), in_group(data));
            let tables = self.descriptor(last).ext4_tables().inode_table;
            let mut block = tables.plus(geometry.inode_table_blocks().into());
            let end = population.directories as usize * (place + 1) / places as usize;
            for index in directories.len()..end {
                directories.push(Directory {
                    inode,
                    block,
                    contents,
                });
                let files = population.files_of(index).len() as u32;
                (inode, contents) = (inode.plus(1 + files), contents.plus(files.into()));
                block = block.plus(directory_blocks(population, Some(index)));
            }
            ensure!(
                inode <= geometry.inode_at(GroupNr(last.0 + 1), 0)
                    && block <= in_group(1)
                    && contents <= in_group(data + 4),
                "a flex group cannot hold its share"
            );
        }
        Ok(directories)
    }

    fn new_inode(&self, file_type: FileType, links: usize, blocks: BlockRange) -> Inode<Vec<u8>> {
        let mut inode = Inode(vec![0; self.geometry.inode_size() as usize]);
        inode.set_mode(Mode::new(file_type, 0o755));
        inode.set_links_count(links as u16);
        inode.set_flags(InodeFlags::EXTENTS);
        inode.set_extra_isize(Inode::EXTRA_ISIZE);
        inode.set_i_size(blocks.len() * BLOCK as u64);
        let sectors = blocks.len() * u64::from(self.geometry.sectors_per_block());
        self.geometry.set_i_blocks(&mut inode, sectors);
        map(&mut inode, blocks);
        inode
    }

    /// Writes `directory`, which is the root if it has no `index`, and its files.
    fn write_directory(
        &self,
        population: Population,
        all: &[Directory],
        index: Option<usize>,
        directory: &Directory,
    ) -> Result<()> {
        let parent = index.and_then(Population::parent_of);
        let mut names = vec![
            (".".into(), directory.inode, FileType::Directory),
            (
                "..".into(),
                parent.map_or(InodeNr::ROOT, |parent| all[parent].inode),
                FileType::Directory,
            ),
        ];
        if index.is_none() {
            names.push(("lost+found".into(), LOST_FOUND, FileType::Directory));
        }
        // Short enough for all of the root's to fit the block that it has.
        let below = population.subdirectories_of(index);
        names.extend(
            below.map(|below| (format!("d{below}"), all[below].inode, FileType::Directory)),
        );
        let blocks = BlockRange::at(directory.block, directory_blocks(population, index));
        let mut inodes = vec![self.new_inode(FileType::Directory, names.len(), blocks)];
        for (number, step) in index
            .into_iter()
            .flat_map(|index| population.files_of(index))
            .zip(0..)
        {
            names.push((
                format!("file-{number}"),
                directory.inode.plus(1 + step),
                FileType::Regular,
            ));
            inodes.push(self.new_inode(
                FileType::Regular,
                1,
                BlockRange::at(directory.contents.plus(step.into()), 1),
            ));
        }
        self.write_inodes(directory.inode, inodes)?;
        let owner = Owner {
            inode: directory.inode,
            generation: 0,
        };
        for (names, address) in names
            .chunks(names.len().div_ceil(blocks.len() as usize))
            .zip(blocks.iter())
        {
            self.file.write_all_at(
                &self.directory_block(owner, names)?,
                self.geometry.byte_offset(address),
            )?;
        }
        Ok(())
    }

    fn directory_block(
        &self,
        owner: Owner,
        names: &[(String, InodeNr, FileType)],
    ) -> Result<Vec<u8>> {
        let (mut block, mut offset, room) = (vec![0; BLOCK], 0, BLOCK - DIRENT_TAIL_LEN);
        for (index, (name, inode, file_type)) in names.iter().enumerate() {
            let len = dir::rec_len(name.len());
            ensure!(offset + len <= room, "a directory has too many names");
            let mut entry = dir::dirent_mut(&mut block, offset);
            entry.set_inode(*inode);
            entry.set_type_code(file_type.code());
            entry.set_name(name.as_bytes());
            entry.set_rec_len(if index + 1 == names.len() {
                room - offset
            } else {
                len
            });
            offset += len;
        }
        write_dirent_tail(&mut block);
        let sum = self.csums.dirent_block(owner, &block);
        sum.context("it has no checksums")?.store(&mut block);
        Ok(block)
    }

    fn raise_high_water(
        &mut self,
        population: Population,
        directories: &[Directory],
    ) -> Result<()> {
        let (geometry, mut marks) = (self.geometry, BTreeMap::new());
        for (index, directory) in directories.iter().enumerate() {
            for step in 0..=population.files_of(index).len() as u32 {
                let place = geometry
                    .inode_place(directory.inode.plus(step))
                    .context("too few inodes")?;
                marks.insert(place.group, place.index + 1);
            }
        }
        for (group, mark) in marks {
            let offset = self.descriptor_offset(group);
            let mut descriptor = Descriptor(&mut self.descriptors[group.0 as usize][..]);
            descriptor.set_ext4_flags(
                descriptor
                    .ext4_flags()
                    .without(Ext4GroupFlags::INODE_UNINIT),
            );
            descriptor.set_itable_unused((geometry.inodes_per_group() - mark) as u16);
            let sum = self.csums.descriptor(group, descriptor.0);
            sum.context("it has no checksums")?.store(descriptor.0);
            self.file.write_all_at(descriptor.0, offset)?;
        }
        Ok(())
    }
}

/// One is enough, but for a directory that has both files and a full set of subdirectories.
fn directory_blocks(population: Population, index: Option<usize>) -> u64 {
    1 + u64::from(index.is_some() && population.subdirectories_of(index).len() > 200)
}

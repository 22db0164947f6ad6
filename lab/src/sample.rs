//! Small, aged volumes that hold one of everything, in several groups and zones.
//!
//! Each is the same in every run, apart from its UUID, its times and its checksums.

use std::sync::OnceLock;

use mkfs_rext3::{Feature, Inodes, Layout, Options};
use rext3_device::{BlockIo, crc32c};
use rext3_format::xattr::{self, BlockHeader, RawEntry};
use rext3_format::{
    BlockNr, FileBlock, FileType, Flavour, Inode, InodeNr, Mode, Superblock, Tag, TagKind,
};
use rext3_store::CachedStore;
use rext3_volume::{AllocationRequest, File, Progress, Purpose, Store, blocks, inodes};

use crate::disk::Disk;
use crate::patient::Patient;
use crate::programs::mke2fs;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Rext3,
    /// 1 KiB blocks, with a journal and a resize inode.
    Ext3,
    /// 4 KiB blocks and 128-byte inodes, with no types in directory entries.
    Ext2,
    /// With every optional feature.
    Rext3Extent,
    /// [`Self::Ext3`] with the same.
    Ext3Extent,
}

pub struct Sample {
    patient: Patient,
    /// The volume before it aged, from which lost writes take their old contents.
    pub earlier: Disk,
}

const HASH_SEED: &str = "hash_seed=01010101-0101-0101-0101-010101010101";

impl Format {
    /// Those with block maps.
    pub const ALL: [Self; 3] = [Self::Rext3, Self::Ext3, Self::Ext2];
    /// Those with extents and inline data.
    pub const EXTENT: [Self; 2] = [Self::Rext3Extent, Self::Ext3Extent];
    pub(crate) const COUNT: usize = Self::ALL.len() + Self::EXTENT.len();

    fn features(self) -> &'static [Feature] {
        if Self::EXTENT.contains(&self) {
            &Feature::ALL
        } else {
            &[]
        }
    }

    pub fn sample(self) -> &'static Sample {
        static SAMPLES: [OnceLock<Sample>; Format::COUNT] =
            [const { OnceLock::new() }; Format::COUNT];
        SAMPLES[self as usize].get_or_init(|| Sample::build(self))
    }

    /// A copy of the sample, to damage.
    pub fn patient(self) -> Patient {
        self.sample().patient.clone()
    }

    pub fn empty(self) -> Disk {
        match self {
            Self::Rext3 | Self::Rext3Extent => {
                let options = Options {
                    inodes: Inodes::AtLeast(512),
                    blocks_per_group: Some(512),
                    groups_per_zone: 4,
                    features: self.features().to_vec(),
                    ..Options::default()
                };
                let disk = rext3(16, &options);
                let geometry = Patient::new(disk.clone()).geometry;
                for offset in geometry
                    .backup_superblocks()
                    .map(|block| geometry.byte_offset(block))
                    .chain([Superblock::OFFSET as u64])
                {
                    let mut superblock = Superblock(disk.peek(offset, Superblock::SIZE));
                    superblock.set_hash_seed([1; 16]);
                    superblock.csum_set(crc32c);
                    disk.poke(offset, &superblock.0);
                }
                disk
            }
            Self::Ext3 | Self::Ext3Extent => mke2fs(
                6,
                &[
                    "-O",
                    &self
                        .features()
                        .iter()
                        .fold("has_journal".to_owned(), |list, feature| {
                            list + "," + feature.name()
                        }),
                    "-t",
                    "ext3",
                    "-b",
                    "1024",
                    "-I",
                    "256",
                    "-g",
                    "1024",
                    "-N",
                    "512",
                    "-E",
                    &format!("{HASH_SEED},resize=100000"),
                ],
            ),
            Self::Ext2 => mke2fs(
                8,
                &[
                    "-t",
                    "ext2",
                    "-b",
                    "4096",
                    "-I",
                    "128",
                    "-g",
                    "512",
                    "-N",
                    "512",
                    "-O",
                    "^filetype,^resize_inode",
                    "-E",
                    HASH_SEED,
                ],
            ),
        }
    }
}

/// An empty rext3 volume, on a disk that held something else.
pub fn rext3(mebibytes: usize, options: &Options) -> Disk {
    let disk = Disk::new(vec![0xe5; mebibytes << 20]);
    mkfs_rext3::format(&disk, &Layout::new(disk.size(), options).unwrap(), None).unwrap();
    disk.clone()
}

/// Makes and removes files as a driver would.
pub struct Builder<'a> {
    pub store: CachedStore<'a>,
    random: fastrand::Rng,
}

impl<'a> Builder<'a> {
    pub fn edit(disk: &'a Disk, seed: u64, edit: impl FnOnce(&mut Self)) {
        let mut builder = Self {
            store: CachedStore::open(disk).unwrap(),
            random: fastrand::Rng::with_seed(seed),
        };
        edit(&mut builder);
        builder.store.close().unwrap();
    }

    pub fn open(&self, path: &str) -> File {
        let root = File::open(&self.store, InodeNr::ROOT).unwrap();
        path.split('/')
            .filter(|name| !name.is_empty())
            .fold(root, |directory, name| {
                File::open(
                    &self.store,
                    directory
                        .find_dirent(&self.store, name.as_bytes())
                        .unwrap()
                        .unwrap(),
                )
                .unwrap()
            })
    }

    fn add_links(&self, inode: InodeNr, count: i16) {
        inodes::update(&self.store, inode, |inode| {
            inode.set_links_count(inode.links_count().checked_add_signed(count).unwrap())
        })
        .unwrap();
    }

    pub fn link(&self, path: &str, file: &File) {
        let (directory, name) = path.rsplit_once('/').unwrap();
        self.open(directory)
            .add_dirent(
                &self.store,
                name.as_bytes(),
                file.number(),
                file.file_type(),
            )
            .unwrap();
        self.add_links(file.number(), 1);
    }

    pub fn create(&mut self, path: &str, file_type: FileType) -> File {
        let parent = self.open(path.rsplit_once('/').unwrap().0).number();
        let permissions = match file_type {
            FileType::Directory => 0o755,
            FileType::Symlink => 0o777,
            _ => 0o644,
        };
        let mut file = File::create(
            &self.store,
            parent,
            Mode::new(file_type, permissions),
            self.random.u32(..),
        )
        .unwrap();
        self.link(path, &file);
        if file_type == FileType::Directory {
            file.make_directory(&self.store, parent).unwrap();
            self.add_links(file.number(), 1);
            self.add_links(parent, 1);
        }
        file
    }

    /// A file with random bytes in the blocks at `positions`, or in as many as there is room for.
    pub fn write(&mut self, path: &str, positions: impl IntoIterator<Item = u64>) {
        let (mut file, geometry) = (self.create(path, FileType::Regular), *self.store.geometry());
        let mut size = 0;
        for position in positions {
            let Ok(run) = file.allocate(&self.store, FileBlock(position), 1) else {
                break;
            };
            let mut bytes = vec![0; geometry.block_size() as usize];
            self.random.fill(&mut bytes[..1000]);
            self.store
                .device()
                .write_at(geometry.byte_offset(run.start), &bytes)
                .unwrap();
            size = (position << geometry.block_shift()) + 1000;
        }
        inodes::update(&self.store, file.number(), |inode| inode.set_i_size(size)).unwrap();
    }

    /// Removes the entry of a regular file, and leaves its inode.
    pub fn unlink(&self, path: &str) -> File {
        let ((directory, name), file) = (path.rsplit_once('/').unwrap(), self.open(path));
        self.open(directory)
            .remove_dirent(&self.store, name.as_bytes(), file.number())
            .unwrap();
        self.add_links(file.number(), -1);
        file
    }

    pub fn remove(&self, path: &str) {
        let mut file = self.unlink(path);
        while file.truncate(&self.store, FileBlock(0)).unwrap() == Progress::More {}
        file.release(&self.store, 1_700_000_000).unwrap();
    }

    fn one_of_everything(&mut self) {
        for path in [
            "/docs",
            "/docs/old",
            "/docs/old/deep",
            "/media",
            "/links",
            "/dev",
            "/big",
            "/wide",
            "/src",
        ] {
            self.create(path, FileType::Directory);
        }
        for (path, blocks) in [
            ("/docs/readme", 1),
            ("/docs/notes", 3),
            ("/docs/report", 20),
            ("/docs/empty", 0),
            ("/docs/old/a", 2),
            ("/docs/old/deep/b", 2),
            ("/media/song", 40),
        ] {
            self.write(path, 0..blocks);
        }
        let geometry = *self.store.geometry();
        let (shape, body) = (geometry.map_shape(), geometry.body_len());
        let [double, triple] = [13, 14].map(|slot| shape.root(slot).first.0);
        self.write(
            "/media/film",
            (0..16).chain(double..double + 3).chain([
                double + shape.fanout(),
                double + 5 * shape.fanout(),
                triple,
                triple + 1,
            ]),
        );
        for (name, len) in [
            ("short", 9),
            ("long", 200),
            ("longest", geometry.max_symlink_len()),
        ] {
            self.create(&format!("/links/{name}"), FileType::Symlink)
                .write_target(&self.store, &vec![b't'; len])
                .unwrap();
        }
        self.link("/links/hard", &self.open("/docs/notes"));
        for (name, file_type) in [
            ("tty", FileType::CharDevice),
            ("disk", FileType::BlockDevice),
            ("pipe", FileType::Fifo),
            ("socket", FileType::Socket),
        ] {
            self.create(&format!("/dev/{name}"), file_type);
        }
        for index in 0..60 {
            self.write(&format!("/big/{index:0>200}"), 0..index % 2);
        }
        // With its blocks there already, it gets no index.
        let mut wide = self.open("/wide");
        (0..14).for_each(|_| wide.add_empty_block(&self.store).unwrap());
        let many = self.create("/wide/many", FileType::Regular);
        for index in 0..14 * (body / 260) {
            self.link(&format!("/wide/{index:0>250}"), &many);
        }
        for directory in 0..8 {
            self.create(&format!("/src/d{directory}"), FileType::Directory);
            for file in 0..8 {
                let blocks = if file % 4 == 1 {
                    self.random.u64(13..24)
                } else {
                    self.random.u64(0..4)
                };
                self.write(&format!("/src/d{directory}/f{file}"), 0..blocks);
            }
        }
    }

    /// What only a volume with the optional features can hold.
    fn extents_and_inline_data(&mut self) {
        self.write("/media/scattered", (0..400).map(|index| 2 * index));
        self.write("/media/allocated", 0..3);
        let mut allocated = self.open("/media/allocated");
        allocated
            .mark_unwritten(&self.store, FileBlock(1), 1)
            .unwrap();
        allocated
            .preallocate(&self.store, FileBlock(3), 20)
            .unwrap();
        self.create("/tiny", FileType::Directory);
        for len in [1, 60, 61, 128] {
            let mut file = self.create(&format!("/tiny/{len}"), FileType::Regular);
            let bytes: Vec<_> = (0..len).map(|_| self.random.u8(1..)).collect();
            assert_eq!(file.store_inline(&self.store, &bytes), Ok(true));
            inodes::update(&self.store, file.number(), |inode| inode.set_i_size(len)).unwrap();
        }
        self.create("/tiny/in-the-second-chain", FileType::Directory);
    }

    /// Frees inodes and tagged blocks, and uses some of them again.
    fn age(&mut self) {
        for directory in 0..8 {
            (0..3).for_each(|file| self.remove(&format!("/src/d{directory}/f{file}")));
        }
        for directory in 0..4 {
            self.write(&format!("/src/d{directory}/new"), 0..14 + directory);
            self.create(&format!("/src/d{directory}/sub"), FileType::Directory);
            self.write(&format!("/src/d{directory}/sub/small"), 0..2);
        }
    }
}

/// Writes a list of two attributes into `area`.
fn write_attributes(area: &mut [u8], mut offset: usize) -> u32 {
    let (mut end, mut hashes) = (area.len(), Vec::new());
    for (name, value) in [(&b"mood"[..], &b"cheerful"[..]), (b"colour", b"green")] {
        end -= xattr::padded(value.len());
        area[end..][..value.len()].copy_from_slice(value);
        let mut entry = RawEntry(&mut area[offset..]);
        entry.set_name_len(name.len() as u8);
        entry.set_name_index(1);
        entry.set_value_offset(end as u16);
        entry.set_value_len(value.len() as u32);
        entry.set_hash(xattr::entry_hash(name, value));
        hashes.push(entry.hash());
        entry.0[xattr::ENTRY_HEADER..][..name.len()].copy_from_slice(name);
        offset += xattr::ENTRY_HEADER + xattr::padded(name.len());
    }
    xattr::block_hash(hashes.into_iter())
}

/// Gives /docs/readme an attribute block, which on a plain volume /docs/report shares, and
/// /docs/notes attributes in its inode.
fn add_attributes(patient: &Patient, block: BlockNr) {
    let geometry = patient.geometry;
    let is_rext3 = geometry.flavour() == Flavour::Rext3;
    let users: &[&str] = if is_rext3 {
        &["/docs/readme"]
    } else {
        &["/docs/readme", "/docs/report"]
    };
    patient.edit_block(block, |bytes| {
        bytes.fill(0);
        let hash = write_attributes(geometry.body_mut(bytes), xattr::BLOCK_ENTRIES);
        let mut header = BlockHeader(&mut *bytes);
        header.set_magic(xattr::MAGIC);
        header.set_references(users.len() as u32);
        header.set_blocks(1);
        header.set_hash(hash);
        if is_rext3 {
            let owner = rext3_format::Owner {
                inode: patient.number(users[0]),
                generation: patient.inode(users[0]).generation(),
            };
            Tag {
                owner,
                kind: TagKind::Xattr,
                level: 0,
                first: FileBlock(0),
            }
            .write(bytes);
        }
    });
    for user in users {
        patient.edit_inode(user, |inode| {
            inode.set_file_acl(block);
            inode.set_i_blocks(
                geometry.flavour(),
                inode.i_blocks(geometry.flavour()) + u64::from(geometry.sectors_per_block()),
            );
        });
    }
    if geometry.inode_size() > Inode::BASE_SIZE {
        patient.edit_inode("/docs/notes", |inode| {
            let start = inode.fields_len();
            inode.0[start..][..4].copy_from_slice(&xattr::MAGIC.to_le_bytes());
            write_attributes(&mut inode.0[start + 4..], 0);
        });
    }
}

impl Sample {
    fn build(format: Format) -> Self {
        let (disk, mut block) = (format.empty(), BlockNr::NONE);
        Builder::edit(&disk, 1, |builder| {
            builder.one_of_everything();
            if Format::EXTENT.contains(&format) {
                builder.extents_and_inline_data();
            }
            block = blocks::allocate(
                &builder.store,
                AllocationRequest {
                    purpose: Purpose::Metadata,
                    home: Default::default(),
                    len: 1,
                },
            )
            .unwrap()
            .start;
        });
        let patient = Patient::new(disk);
        add_attributes(&patient, block);

        let earlier = Disk::new(patient.disk.bytes());
        Builder::edit(&patient.disk, 2, Builder::age);
        let patient = Patient::new(Disk::new(patient.disk.bytes()));
        let report = crate::check(&patient.sound).unwrap();
        assert!(report.findings.is_empty(), "{}", crate::transcript(&report));
        Self { patient, earlier }
    }
}

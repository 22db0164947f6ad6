//! Volumes with millions of files, for measuring the checker.
//!
//! Only metadata is written, so an image stays sparse and its files read as zeros. The blocks are
//! placed by the driver's own allocator, on rext3 or on a plain volume that mke2fs has made.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mkfs_rext3::{Inodes, Layout, Options};
use rext3_device::{Access, Caching, Device};
use rext3_format::{BlockNr, FileBlock, FileType, Inode, InodeNr, Mode, bitmap};
use rext3_store::CachedStore;
use rext3_volume::{File, Kind, Store, inodes};

/// The most subdirectories that a directory gets.
const FAN_OUT: usize = 250;

/// Files that are all alike, spread evenly over a tree of directories.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Population {
    pub files: u32,
    pub directories: u32,
    pub file_bytes: u64,
    /// A file's further names lie in directories far from its first.
    pub names_per_file: u16,
}

impl Population {
    /// The numbers of the files whose first name is in the directory `index`.
    pub fn files_of(self, index: usize) -> Range<usize> {
        let (files, count) = (self.files as usize, self.directories as usize);
        files * index / count..files * (index + 1) / count
    }

    /// The directory that holds the directory `index`, unless the root does.
    pub fn parent_of(index: usize) -> Option<usize> {
        (index / FAN_OUT).checked_sub(1)
    }

    /// The directories in the directory `index`, or in the root.
    pub fn subdirectories_of(self, index: Option<usize>) -> Range<usize> {
        let first = index.map_or(0, |index| (index + 1) * FAN_OUT);
        first..(first + FAN_OUT).min(self.directories as usize)
    }
}

/// Makes a new, sparse image of `bytes` with `population` on a rext3 volume. The volume has mkfs's
/// defaults, unless those give too few inodes.
pub fn build(image: &Path, bytes: u64, population: Population) -> Result<()> {
    let needed = u64::from(population.files)
        + u64::from(population.directories)
        + u64::from(InodeNr::FIRST_ORDINARY.0);
    let mut layout = Layout::new(bytes, &Options::default())?;
    if u64::from(layout.geometry().inode_count()) < needed {
        let inodes = Inodes::AtLeast(needed);
        layout = Layout::new(
            bytes,
            &Options {
                inodes,
                ..Options::default()
            },
        )?;
    }
    std::fs::File::create_new(image)
        .and_then(|file| file.set_len(bytes))
        .with_context(|| format!("cannot make {}", image.display()))?;
    mkfs_rext3::format(&open(image)?, &layout, None)?;
    populate(image, population)
}

/// Adds `population` to the empty rext3, ext2 or ext3 volume in `image`.
pub fn populate(image: &Path, population: Population) -> Result<()> {
    ensure!(
        population.directories > 0 && population.names_per_file > 0,
        "a file needs a directory and a name"
    );
    let device = open(image)?;
    let mut maker = Maker {
        store: CachedStore::open(&device)?,
        random: fastrand::Rng::with_seed(1),
    };
    let count = population.directories as usize;

    let (mut directories, mut made) = (Vec::new(), Vec::new());
    for index in 0..count {
        let parent = Population::parent_of(index).map_or(InodeNr::ROOT, |above| directories[above]);
        let mut directory = maker.directory(parent, &format!("directory-{index}"))?;
        directories.push(directory.number());
        for number in population.files_of(index) {
            let file = maker.file(directory.number(), population)?;
            maker.name(&mut directory, &format!("file-{number}"), file)?;
            made.push(file);
        }
    }
    let names = usize::from(population.names_per_file);
    for name in 1..names {
        for index in 0..count {
            let far = directories[(index + count * name / names) % count];
            let mut directory = File::open(&maker.store, far)?;
            for number in population.files_of(index) {
                maker.name(
                    &mut directory,
                    &format!("link{name}-{number}"),
                    made[number],
                )?;
            }
        }
    }
    Ok(maker.store.close()?)
}

/// Damages the volume in `image` so that `count` blocks are each claimed by two files.
///
/// The pairs are spread over the volume, and the two of a pair lie far apart. One of them takes the
/// other's first block, and the block that it had stays marked in use.
pub fn share_blocks(image: &Path, count: u32) -> Result<()> {
    let device = open(image)?;
    let store = CachedStore::open(&device)?;
    for ((_, block), (taker, _)) in far_pairs(&first_blocks(&store)?, count)? {
        inodes::update(&store, taker, |inode| {
            let mut pointers = inode.pointers();
            pointers[0] = block;
            inode.set_pointers(&pointers);
        })?;
    }
    Ok(store.close()?)
}

/// `count` pairs that are spread over `files`, each with one from either half.
pub(crate) fn far_pairs<T: Copy>(files: &[T], count: u32) -> Result<Vec<(T, T)>> {
    let ((owners, takers), count) = (files.split_at(files.len() / 2), count as usize);
    ensure!(count <= owners.len(), "too few files for {count} pairs");
    let indexes = (0..count).map(|pair| owners.len() * (2 * pair + 1) / (2 * count));
    Ok(indexes
        .map(|index| (owners[index], takers[index]))
        .collect())
}

fn open(image: &Path) -> Result<Device> {
    Ok(Device::open(image, Access::ReadWrite, Caching::Buffered)?)
}

/// Each regular file that has a first block, with that block, in the order of the inodes.
fn first_blocks(store: &CachedStore) -> Result<Vec<(InodeNr, BlockNr)>> {
    let (geometry, mut found) = (*store.geometry(), Vec::new());
    let mut unseen = geometry.inode_count() - store.volume().free_inodes();
    for (group, state) in geometry.groups().zip(store.groups()) {
        let used = store.read(state.tables().inode_bitmap, Kind::Records, <[u8]>::to_vec)?;
        for index in (0..geometry.inodes_per_group()).filter(|bit| bitmap::is_set(&used, *bit)) {
            let number = geometry.inode_at(group, index);
            unseen -= 1;
            if number >= geometry.first_inode() {
                let block = inodes::read(store, number, first_block)?;
                found.extend(block.map(|block| (number, block)));
            }
        }
        if unseen == 0 {
            break;
        }
    }
    Ok(found)
}

fn first_block(inode: &Inode<&[u8]>) -> Option<BlockNr> {
    let block = inode.pointers()[0];
    (inode.mode().file_type() == Some(FileType::Regular) && block != BlockNr::NONE).then_some(block)
}

struct Maker<'a> {
    store: CachedStore<'a>,
    random: fastrand::Rng,
}

impl Maker<'_> {
    fn create(&mut self, parent: InodeNr, mode: Mode) -> Result<File> {
        Ok(File::create(
            &self.store,
            parent,
            mode,
            self.random.u32(..),
        )?)
    }

    fn directory(&mut self, parent: InodeNr, name: &str) -> Result<File> {
        let mut directory = self.create(parent, Mode::new(FileType::Directory, 0o755))?;
        let (store, number) = (&self.store, directory.number());
        directory.make_directory(store, parent)?;
        File::open(store, parent)?.add_dirent(
            store,
            name.as_bytes(),
            number,
            FileType::Directory,
        )?;
        inodes::update(store, number, |inode| inode.set_links_count(2))?;
        inodes::update(store, parent, |inode| {
            inode.set_links_count(inode.links_count() + 1)
        })?;
        Ok(directory)
    }

    /// Makes a file that counts all its names already.
    fn file(&mut self, parent: InodeNr, population: Population) -> Result<InodeNr> {
        let mut file = self.create(parent, Mode::new(FileType::Regular, 0o644))?;
        let block_size = self.store.geometry().block_size();
        let (blocks, mut placed) = (population.file_bytes.div_ceil(block_size.into()), 0);
        while placed < blocks {
            let most = u32::try_from(blocks - placed).unwrap_or(u32::MAX);
            placed += file.allocate(&self.store, FileBlock(placed), most)?.len();
        }
        inodes::update(&self.store, file.number(), |inode| {
            inode.set_i_size(population.file_bytes);
            inode.set_links_count(population.names_per_file);
        })?;
        Ok(file.number())
    }

    fn name(&self, directory: &mut File, name: &str, file: InodeNr) -> Result<()> {
        Ok(directory.add_dirent(&self.store, name.as_bytes(), file, FileType::Regular)?)
    }
}

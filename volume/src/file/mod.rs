//! A file of any type, from its making to its release.

mod delay;
mod dir;
mod extents;
mod grow;
mod inline;
mod map;
mod symlink;
mod truncate;
mod xattr;
mod xattr_area;

use rext3_format::ext4::extent::{Node, FILE_END};
use rext3_format::{
    BlockNr, BlockRange, FileBlock, FileType, Flavour, Geometry, Incompat, Inode, InodeFlags,
    InodeNr, Mapping, Mode, Owner, Tag, TagKind,
};

pub use dir::{Leaves, Order};
pub use map::Extent;
pub use truncate::Progress;

use self::delay::Delayed;
use crate::{blocks, inodes, Corruption, Kind, Result, Store, Transaction};

const STYLE_FLAGS: InodeFlags = InodeFlags::EXTENTS.with(InodeFlags::INLINE_DATA);

/// How a file's contents are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// It is a short symlink or a special file.
    Unmapped,
    /// Through a block map.
    Indirect,
    /// Through an extent tree.
    Extents,
    /// They are in its inode.
    Inline,
}

/// The part of an inode that this crate manages. Every change is written through to the inode.
#[derive(Debug)]
pub struct File {
    owner: Owner,
    file_type: FileType,
    /// The root of the block map or of the extent tree, a short symlink's target, or unused.
    root: [u8; 60],
    style: Style,
    delayed: Delayed,
    sectors: u64,
    /// The size of a directory or a symlink. That of a regular file is the caller's.
    i_size: u64,
    /// Whether the inode is a directory with a hash index.
    indexed: bool,
    /// Where the last run that was given to the file since it was opened ends, in the file and on
    /// the disk.
    run_end: Option<(FileBlock, BlockNr)>,
    /// In a directory, the first block worth searching for room.
    first_with_room: FileBlock,
}

impl File {
    /// Opens an inode that is in use.
    pub fn open(store: &impl Store, number: InodeNr) -> Result<Self> {
        Self::open_with(store, number, |_| ()).map(|(file, ())| file)
    }

    /// Does [`Self::open`], and shows the inode to `look` in the same read.
    pub fn open_with<R>(
        store: &impl Store,
        number: InodeNr,
        look: impl FnOnce(&Inode<&[u8]>) -> R,
    ) -> Result<(Self, R)> {
        let opened = inodes::read(store, number, |inode| {
            Self::decode(store.geometry(), number, inode).map(|file| (file, look(inode)))
        })?;
        Ok(opened.map_err(|field| Corruption::InodeField(number, field))?)
    }

    /// Makes an empty file with no links, near the directory `parent`.
    ///
    /// `generation` should be random: it is what disowns the blocks of the inode's earlier files.
    pub fn create(
        txn: &impl Transaction,
        parent: InodeNr,
        mode: Mode,
        generation: u32,
    ) -> Result<Self> {
        let file_type = mode
            .file_type()
            .ok_or(Corruption::InodeField(InodeNr::NONE, "mode"))?;
        let inode = inodes::allocate(txn, parent, file_type)?;
        Self::create_at(txn, Owner { inode, generation }, parent, mode)
    }

    /// Makes an empty file with no links in an inode that is already marked in use.
    pub fn create_at(
        txn: &impl Transaction,
        owner: Owner,
        parent: InodeNr,
        mode: Mode,
    ) -> Result<Self> {
        let geometry = txn.geometry();
        inodes::overwrite(txn, owner.inode, |inode| {
            if inode.links_count() != 0 {
                return Err(Corruption::InodeAllocation(owner.inode).into());
            }
            inode.0.fill(0);
            inode.set_mode(mode);
            inode.set_generation(owner.generation);
            inode.set_extra_isize(Inode::EXTRA_ISIZE);
            if geometry.flavour() == Flavour::Rext3 {
                inode.set_parent_hint(parent);
            }
            let file_type = mode
                .file_type()
                .ok_or(Corruption::InodeField(owner.inode, "mode"))?;
            let mut file = Self::from_inode(geometry, owner.inode, file_type, inode);
            if file_type == FileType::Regular {
                file.clear_map(geometry);
                file.write_to(geometry, inode);
            }
            Ok(file)
        })
    }

    /// Frees the inode and its xattr block. The file must have been truncated to nothing, and
    /// taken off the orphan list. `now` is in seconds since 1970.
    pub fn release(&mut self, txn: &impl Transaction, now: u32) -> Result {
        let geometry = txn.geometry();
        let file_acl = inodes::update(txn, self.number(), |inode| {
            let file_acl = inode.file_acl();
            inode.set_file_acl(BlockNr::NONE);
            inode.set_links_count(0);
            inode.set_i_size(0);
            inode.set_i_blocks(geometry.flavour(), 0);
            inode.set_i_block([0; 60]);
            inode.set_flags(inode.flags().without(STYLE_FLAGS));
            // A smaller number would read as a link of the orphan list.
            inode.set_dtime(now.max(geometry.inode_count().saturating_add(1)));
            file_acl
        })?;
        if file_acl != BlockNr::NONE {
            self.drop_xattr_block(txn, file_acl)?;
        }
        inodes::free(txn, self.number(), self.file_type)
    }

    /// Records that the inode `number` has moved to the directory `parent`.
    pub fn note_move(txn: &impl Transaction, number: InodeNr, parent: InodeNr) -> Result {
        match txn.geometry().flavour() {
            Flavour::Rext3 => inodes::update(txn, number, |inode| inode.set_parent_hint(parent)),
            Flavour::Plain => Ok(()),
        }
    }

    /// The file's inode.
    pub fn number(&self) -> InodeNr {
        self.owner.inode
    }

    /// The file's inode and generation.
    pub fn owner(&self) -> Owner {
        self.owner
    }

    /// The file's type.
    pub fn file_type(&self) -> FileType {
        self.file_type
    }

    /// How its contents are found.
    pub fn style(&self) -> Style {
        self.style
    }

    /// The space that the file takes, in 512-byte units. Delayed blocks do not count.
    pub fn i_blocks(&self) -> u64 {
        self.sectors
    }

    /// The largest size that a regular file may be given.
    pub fn max_size(&self, geometry: &Geometry) -> u64 {
        match self.style {
            Style::Indirect => geometry.max_indirect_file_size(),
            Style::Unmapped | Style::Extents | Style::Inline => geometry.max_file_size(),
        }
    }

    /// The size in bytes of a directory or a symlink.
    pub fn i_size(&self) -> u64 {
        self.i_size
    }

    fn from_inode(
        geometry: &Geometry,
        number: InodeNr,
        file_type: FileType,
        inode: &Inode<impl AsRef<[u8]>>,
    ) -> Self {
        Self {
            owner: Owner {
                inode: number,
                generation: inode.generation(),
            },
            file_type,
            root: inode.i_block(),
            style: match geometry.mapping(inode, file_type) {
                Mapping::Indirect(_) => Style::Indirect,
                Mapping::Extents(_) => Style::Extents,
                Mapping::Inline(_) => Style::Inline,
                Mapping::FastSymlink(_) | Mapping::Device(_) | Mapping::Nothing => Style::Unmapped,
            },
            delayed: Delayed::default(),
            sectors: inode.i_blocks(geometry.flavour()),
            i_size: inode.i_size(),
            indexed: file_type == FileType::Directory && inode.flags().contains(InodeFlags::INDEX),
            run_end: None,
            first_with_room: FileBlock(0),
        }
    }

    /// The file in `inode`, or the name of the field that cannot be right.
    fn decode(
        geometry: &Geometry,
        number: InodeNr,
        inode: &Inode<&[u8]>,
    ) -> core::result::Result<Self, &'static str> {
        let file_type = inode.mode().file_type().ok_or("mode")?;
        let file = Self::from_inode(geometry, number, file_type, inode);
        let most = match file_type {
            FileType::Regular if file.style == Style::Extents => {
                FILE_END.0 << geometry.block_shift()
            }
            FileType::Regular => geometry.map_shape().capacity() << geometry.block_shift(),
            FileType::Directory => geometry.size_in_bytes().min(u32::MAX.into()),
            FileType::Symlink => geometry.max_symlink_len() as u64,
            _ => u32::MAX.into(),
        };
        let whole_blocks = file.style == Style::Inline
            || inode.i_size().trailing_zeros() >= geometry.block_shift();
        if inode.i_size() > most || (file_type == FileType::Directory && !whole_blocks) {
            return Err("size");
        }
        if inode.flags().0 & STYLE_FLAGS.0 != file.style_flag().0
            || (file.indexed && file.style == Style::Inline)
        {
            return Err("flag");
        }
        Ok(file)
    }

    fn style_flag(&self) -> InodeFlags {
        match self.style {
            Style::Extents => InodeFlags::EXTENTS,
            Style::Inline => InodeFlags::INLINE_DATA,
            Style::Unmapped | Style::Indirect => InodeFlags(0),
        }
    }

    /// Gives the file an empty map of the style that suits it. It must then be saved.
    ///
    /// A directory grows a block at a time, and seldom in a row. Its inode has room for twelve
    /// pointers, but for only four extents.
    fn clear_map(&mut self, geometry: &Geometry) {
        (self.root, self.style) = ([0; 60], Style::Indirect);
        if geometry.has(Incompat::EXTENTS)
            && self.file_type == FileType::Regular
            && geometry.is_nameable(self.number())
        {
            Node(&mut self.root).format(0);
            self.style = Style::Extents;
        }
    }

    /// Writes what this type manages to the inode.
    fn save(&self, txn: &impl Transaction) -> Result {
        inodes::update(txn, self.number(), |inode| {
            self.write_to(txn.geometry(), inode)
        })
    }

    fn write_to(&self, geometry: &Geometry, inode: &mut Inode<&mut [u8]>) {
        match self.style {
            // Inline contents are changed where they lie, and a device number is the caller's.
            Style::Inline => {}
            Style::Unmapped if self.file_type != FileType::Symlink => {}
            Style::Unmapped | Style::Indirect | Style::Extents => inode.set_i_block(self.root),
        }
        inode.set_i_blocks(geometry.flavour(), self.sectors);
        if self.file_type != FileType::Regular {
            inode.set_i_size(self.i_size);
        }
        let flags = inode
            .flags()
            .without(STYLE_FLAGS.with(InodeFlags::INDEX))
            .with(self.style_flag());
        inode.set_flags(if self.indexed {
            flags.with(InodeFlags::INDEX)
        } else {
            flags
        });
    }

    /// Counts this many more `blocks` as the file's. It must then be saved.
    fn charge(&mut self, geometry: &Geometry, blocks: u32) {
        self.sectors = self
            .sectors
            .saturating_add(grow::sectors_of(geometry, blocks));
    }

    /// Frees a `run` of the file's that lies in one group. It must then be saved.
    fn free(&mut self, txn: &impl Transaction, run: BlockRange, is_metadata: bool) -> Result {
        if is_metadata {
            run.iter().try_for_each(|block| txn.forget(block))?;
        }
        blocks::free(txn, run)?;
        self.sectors = self
            .sectors
            .saturating_sub(grow::sectors_of(txn.geometry(), run.short_len()));
        Ok(())
    }

    fn tag(&self, kind: TagKind, level: u8, first: FileBlock) -> Tag {
        Tag {
            owner: self.owner,
            kind,
            level,
            first,
        }
    }

    /// Accepts a run of pointers from this file's map.
    fn checked(&self, store: &impl Store, run: BlockRange) -> Result<BlockRange> {
        if !blocks::may_be_owned(store, run) {
            return Err(Corruption::Pointer(self.number(), run.start).into());
        }
        Ok(run)
    }
}

/// Copies as much of `from` as `to` has room for.
fn copy(to: &mut [u8], from: &[u8]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = *from);
}

fn check_tag(geometry: &Geometry, address: BlockNr, block: &[u8], tag: Tag) -> Result {
    if geometry.flavour() == Flavour::Rext3 && Tag::read(block) != Some(tag) {
        return Err(Corruption::Tag(tag.owner.inode, address).into());
    }
    Ok(())
}

/// Shows `look` the body of a block that must bear `tag`.
fn read_tagged<R>(
    store: &impl Store,
    address: BlockNr,
    tag: Tag,
    look: impl FnOnce(&[u8]) -> R,
) -> Result<R> {
    let geometry = store.geometry();
    store.read(address, Kind::Tagged, |block| {
        check_tag(geometry, address, block, tag).map(|()| look(geometry.body(block)))
    })?
}

/// Lets `change` alter the body of a block that must bear `tag`.
fn modify_tagged<R>(
    txn: &impl Transaction,
    address: BlockNr,
    tag: Tag,
    change: impl FnOnce(&mut [u8]) -> R,
) -> Result<R> {
    let geometry = txn.geometry();
    txn.modify(address, Kind::Tagged, |block| {
        check_tag(geometry, address, block, tag).map(|()| change(geometry.body_mut(block)))
    })?
}

/// Lets `fill` write the body of a new block, and gives it `tag`.
fn create_tagged(
    txn: &impl Transaction,
    address: BlockNr,
    tag: Tag,
    fill: impl FnOnce(&mut [u8]),
) -> Result {
    let geometry = txn.geometry();
    txn.create(address, Kind::Tagged, |block| {
        fill(geometry.body_mut(block));
        if geometry.flavour() == Flavour::Rext3 {
            tag.write(block);
        }
    })
}

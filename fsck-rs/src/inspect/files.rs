//! One file at a time: its inode, blocks, entries, target and xattrs.

use rext3_format::block_map::Subtree;
use rext3_format::ext4::extent::Extent;
use rext3_format::xattr::{self as format, Entry};
use rext3_format::{
    BlockNr, FileBlock, FileType, Inode, InodeNr, Mapping, Owner, Tag, dir, to_index,
};

use super::{Flaw, Inspector};
use crate::rules::inode::{inline_data, is_well_formed_symlink, size_fits};
use crate::volume::csum::{self, Csum};
use crate::volume::xattr::{self, Home};
use crate::volume::{FileMap, Naming, Rejection, Role, inline_areas};

/// Linux allows no longer value.
const LONGEST_VALUE: u32 = 1 << 16;

/// An inode that is in use, and whose checksum, type and size hold.
#[derive(Clone, Debug)]
pub struct File {
    /// Its number.
    pub number: InodeNr,
    /// Its type.
    pub file_type: FileType,
    /// Its fields.
    pub inode: Inode<Vec<u8>>,
}

/// The blocks of a file.
#[derive(Debug)]
pub struct Blocks {
    /// Its contents, in order.
    pub extents: Vec<Extent>,
    /// Its indirect blocks, each with the first block of the file that it covers, or the blocks of its
    /// extent tree.
    pub nodes: Vec<(Option<FileBlock>, BlockNr)>,
    /// The blocks that it points to, but that are not what it takes them for.
    pub foreign: Vec<(Subtree, BlockNr)>,
    /// Its xattr block.
    pub xattrs: Option<BlockNr>,
    /// What hides the rest.
    pub flaw: Option<Flaw>,
}

/// An extended attribute, as it is stored.
#[derive(Debug)]
pub struct Xattr {
    /// The code of its name's prefix.
    pub index: u8,
    /// The rest of its name.
    pub suffix: Vec<u8>,
    /// Its value.
    pub value: Vec<u8>,
}

impl File {
    /// Whether it is a directory.
    pub fn is_directory(&self) -> bool {
        self.file_type == FileType::Directory
    }

    fn owner(&self) -> Owner {
        Owner {
            inode: self.number,
            generation: self.inode.generation(),
        }
    }
}

impl Inspector<'_> {
    /// The file that has this inode.
    pub fn file(&self, number: InodeNr) -> Result<File, Flaw> {
        let volume = &self.volume;
        let offset = volume
            .inode_offset(number)
            .ok_or(Flaw::InodeNumber(number))?;
        let (inode, csum) = volume.checked_inode(number);
        self.was_read([BlockNr(offset >> volume.geometry.block_shift())].into_iter())?;
        let impossible = |field| Err(Flaw::InodeField(number, field));
        match inode.mode().file_type() {
            _ if csum != Csum::Valid => Err(Flaw::InodeChecksum(number)),
            _ if inode.links_count() == 0 => impossible("link count"),
            None => impossible("mode"),
            _ if !size_fits(
                volume,
                FileMap::empty(volume, number, &inode).style,
                inode.i_size(),
                0,
            ) =>
            {
                impossible("size")
            }
            Some(file_type) => Ok(File {
                number,
                file_type,
                inode,
            }),
        }
    }

    /// Whether the contents, or a directory's names, are encrypted.
    pub fn is_encrypted(&self, file: &File) -> bool {
        Naming::of(&self.volume, &file.inode).is_encrypted
    }

    /// Where the blocks of `file` lie.
    pub fn blocks(&self, file: &File) -> Blocks {
        let (volume, number) = (&self.volume, file.number);
        let map = FileMap::load(volume, number, &file.inode);
        let xattrs = Some(volume.file_acl(&file.inode)).filter(|block| *block != BlockNr::NONE);
        let in_tables = |extent: &Extent| {
            volume
                .fixed
                .first_present(crate::bitset::bits(extent.blocks))
                .map(BlockNr)
        };
        let outside = xattrs
            .filter(|block| !volume.may_hold_metadata(*block))
            .or_else(|| map.extents.iter().find_map(in_tables));
        let flaw = match map.rejected.first().map(|(node, why)| (node.block, *why)) {
            Some((block, Rejection::Outside)) => Some(Flaw::Pointer(number, block)),
            Some((block, Rejection::Repeated)) => Some(Flaw::ClaimedTwice(number, block)),
            Some((block, Rejection::Foreign)) => Some(Flaw::Foreign(number, block)),
            None if !map.is_whole => Some(Flaw::InodeField(number, "extent tree")),
            None if !map.has_valid_csums => Some(Flaw::BlockChecksum(number)),
            None => outside.map(|block| Flaw::Pointer(number, block)),
        };
        let foreign = map
            .rejected
            .iter()
            .filter(|(_, why)| *why == Rejection::Foreign);
        let foreign: Vec<_> = foreign
            .map(|(node, _)| (node.subtree, node.block))
            .collect();
        let touched = map
            .nodes
            .values()
            .copied()
            .chain(foreign.iter().map(|(_, block)| *block));
        let is_indirect = map.style == crate::volume::Style::Indirect;
        Blocks {
            flaw: self.was_read(touched).err().or(flaw),
            nodes: map
                .nodes
                .iter()
                .map(|(subtree, block)| (is_indirect.then_some(subtree.first), *block))
                .collect(),
            xattrs: xattrs.filter(|block| volume.may_hold_metadata(*block)),
            extents: map.extents,
            foreign,
        }
    }

    /// The contents of `file`, if they are in its inode.
    pub fn inline_contents(&self, file: &File) -> Option<Vec<u8>> {
        let mut bytes = match self.volume.mapping(&file.inode, file.file_type) {
            Mapping::Inline(start) => inline_data(&start, &file.inode),
            Mapping::FastSymlink(target) => target.to_vec(),
            Mapping::Indirect(_) | Mapping::Extents(_) | Mapping::Device(_) | Mapping::Nothing => {
                return None;
            }
        };
        bytes.truncate(to_index(file.inode.i_size()));
        Some(bytes)
    }

    fn read_metadata(&self, file: &File, role: Role, block: BlockNr) -> Result<Vec<u8>, Flaw> {
        let mut bytes = self.read_block(block)?;
        match csum::check_metadata(&self.volume, file.owner(), role, block, &mut bytes) {
            Csum::Valid => Ok(bytes),
            Csum::Corrected | Csum::Invalid => Err(Flaw::BlockChecksum(file.number)),
        }
    }

    /// The entries of a `directory` but `.` and `..`. No name holds a slash or a zero. A block is read
    /// only if `claim` agrees, so that the caller can keep any from being read twice.
    pub fn entries(
        &self,
        directory: &File,
        claim: &mut dyn FnMut(BlockNr) -> bool,
    ) -> (Vec<(Vec<u8>, InodeNr)>, Option<Flaw>) {
        let (volume, number, mut names) = (&self.volume, directory.number, Vec::new());
        if self.is_encrypted(directory) {
            return (names, Some(Flaw::Encrypted(number)));
        }
        let mut take = |area: &[u8]| {
            let mut result = Ok(());
            for entry in dir::dirents(area) {
                match entry {
                    Ok(entry) if !entry.is_used() || entry.is_dot() => {}
                    Ok(entry) if dir::is_valid_name(entry.name) => {
                        names.push((entry.name.to_vec(), entry.inode))
                    }
                    _ => result = Err(Flaw::Dirents(number)),
                }
            }
            result
        };
        if let Mapping::Inline(start) = volume.mapping(&directory.inode, FileType::Directory) {
            let results = inline_areas(&start, &directory.inode).1.map(take);
            return (names, results.into_iter().find_map(Result::err));
        }
        let Blocks {
            extents, mut flaw, ..
        } = self.blocks(directory);
        let (end, mut count) = (
            FileBlock(
                directory
                    .inode
                    .i_size()
                    .div_ceil(volume.block_size() as u64),
            ),
            0,
        );
        for block in extents
            .iter()
            .flat_map(|extent| extent.within(FileBlock(0)..end).blocks.iter())
        {
            if !claim(block) {
                flaw = flaw.or(Some(Flaw::ClaimedTwice(number, block)));
                continue;
            }
            count += 1;
            let result = self
                .read_metadata(directory, Role::Directory, block)
                .and_then(|bytes| take(volume.dirents_of(&bytes)));
            flaw = flaw.or(result.err());
        }
        (
            names,
            flaw.or((count < end.0.max(1)).then_some(Flaw::Dirents(number))),
        )
    }

    /// What the `..` of a `directory` names.
    pub fn parent(&self, directory: &File) -> Result<InodeNr, Flaw> {
        let listing = crate::volume::Listing::load(&self.volume, directory.number, &|_| false);
        listing.parent.ok_or(Flaw::Dirents(directory.number))
    }

    /// The first `len` bytes of a small file or a symlink, which has no holes.
    fn small_contents(&self, file: &File, len: usize) -> Result<Vec<u8>, Flaw> {
        let mut bytes = self.inline_contents(file).unwrap_or_default();
        let blocks = self.blocks(file);
        blocks.flaw.map_or(Ok(()), Err)?;
        let mut blocks = blocks
            .extents
            .iter()
            .flat_map(|extent| extent.blocks.iter());
        while bytes.len() < len {
            let block = blocks.next().ok_or(Flaw::InodeField(file.number, "size"))?;
            bytes.extend(self.geometry().body(&self.read_block(block)?));
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    /// What a `symlink` points to.
    pub fn target(&self, symlink: &File) -> Result<Vec<u8>, Flaw> {
        if self.is_encrypted(symlink) {
            return Err(Flaw::Encrypted(symlink.number));
        }
        let impossible = Flaw::InodeField(symlink.number, "target");
        if !is_well_formed_symlink(&self.volume, &symlink.inode) {
            return Err(impossible);
        }
        let target = self.small_contents(symlink, to_index(symlink.inode.i_size()))?;
        let text = target
            .split(|byte| *byte == 0)
            .next()
            .filter(|text| !text.is_empty());
        text.map(<[u8]>::to_vec).ok_or(impossible)
    }

    /// The extended attributes of `file`.
    pub fn xattrs(&self, file: &File) -> Result<Vec<Xattr>, Flaw> {
        let (volume, impossible) = (
            &self.volume,
            Flaw::InodeField(file.number, "list of attributes"),
        );
        let block = match volume.file_acl(&file.inode) {
            BlockNr::NONE => None,
            block if !volume.may_hold_metadata(block) => {
                return Err(Flaw::Pointer(file.number, block));
            }
            block => {
                let bytes = self.read_metadata(file, Role::Xattr, block)?;
                let is_own = !volume.geometry.has_tags()
                    || Tag::read(&bytes) == Role::Xattr.tag(file.owner(), FileBlock(0));
                if !is_own || xattr::check_block(volume, volume.geometry.body(&bytes)).is_none() {
                    return Err(Flaw::Foreign(file.number, block));
                }
                Some(bytes)
            }
        };
        let in_inode =
            format::inode_area(&file.inode).map(|area| (&file.inode.0[area], Home::Inode));
        let in_block = block
            .as_ref()
            .map(|bytes| (volume.geometry.body(bytes), Home::Block));
        let value = |entry: &Entry| match (InodeNr(entry.raw.value_inode()), entry.raw.value_len())
        {
            (InodeNr::NONE, _) => entry.value().map(<[u8]>::to_vec).ok_or(impossible),
            (holder, len @ ..=LONGEST_VALUE) => {
                self.small_contents(&self.file(holder)?, len as usize)
            }
            _ => Err(impossible),
        };
        let mut found = Vec::new();
        for (area, home) in in_inode.into_iter().chain(in_block) {
            let (entries, true) = xattr::sound_entries(volume, area, home) else {
                return Err(impossible);
            };
            for entry in entries {
                found.push(Xattr {
                    index: entry.raw.name_index(),
                    suffix: entry.name.to_vec(),
                    value: value(&entry)?,
                });
            }
        }
        Ok(found)
    }
}

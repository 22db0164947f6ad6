//! One file at a time: finding it by its path, and reading its entries, contents and attributes.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rext3_format::{BlockNr, BlockRange, FileBlock, FileType, Inode, InodeNr, acl, dir};
use rext3_volume::{Corruption, Extent, File, inodes};

use super::{Fault, Reader};
use crate::Error;

/// As in Linux.
const MOST_SYMLINKS: u32 = 40;
/// The most bytes of contents that are read at once.
const PIECE: u32 = 1 << 20;

/// A file that is in use.
pub(crate) struct Node {
    file: File,
    pub(crate) inode: Inode<Vec<u8>>,
}

impl Node {
    pub(crate) fn number(&self) -> InodeNr {
        self.file.number()
    }

    pub(crate) fn file_type(&self) -> FileType {
        self.file.file_type()
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.file_type() == FileType::Directory
    }
}

/// Blocks that follow each other both in a file and on the disk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) first: FileBlock,
    pub(crate) blocks: BlockRange,
}

/// An extended attribute, as `getxattr(2)` gives it.
pub(crate) struct Attribute {
    pub(crate) name: Vec<u8>,
    pub(crate) value: Vec<u8>,
}

/// The names in `path`, last first.
fn names_in(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let names = path.rsplit(|byte| *byte == b'/');
    names.filter(|name| !name.is_empty()).map(<[u8]>::to_vec)
}

/// The inode that a path's first name stands for, if that is `<number>`.
fn numbered(path: &[u8]) -> Option<InodeNr> {
    let first = path.split(|byte| *byte == b'/').next()?;
    let digits = first.strip_prefix(b"<")?.strip_suffix(b">")?;
    str::from_utf8(digits).ok()?.parse().ok().map(InodeNr)
}

impl Reader<'_> {
    pub(crate) fn node(&self, number: InodeNr) -> Result<Node, Fault> {
        let inode = inodes::read(&self.store, number, |inode| Inode(inode.0.to_vec()))?;
        if inode.links_count() == 0 {
            return Err(Corruption::InodeField(number, "link count").into());
        }
        let file = File::open(&self.store, number)?;
        Ok(Node { file, inode })
    }

    /// The file at `path`. Symlinks are followed within the volume, the last only if `follows_last`
    /// or the path ends with a slash.
    pub(crate) fn find(&self, path: &[u8], follows_last: bool) -> Result<Node, Error> {
        let refuse = |problem| Error::about(OsStr::from_bytes(path), problem);
        let damaged = |fault: Fault| self.damaged(path, fault);
        let mut names: Vec<Vec<u8>> = names_in(path).collect();
        let mut node = match numbered(path) {
            None => self.node(InodeNr::ROOT).map_err(damaged)?,
            Some(number) if self.is_in_use(number).map_err(damaged)? => {
                names.pop();
                self.node(number).map_err(damaged)?
            }
            Some(_) => return Err(refuse("no such inode is in use")),
        };
        let (follows_last, mut symlinks) = (follows_last || path.ends_with(b"/"), 0);
        while let Some(name) = names.pop() {
            if !node.is_directory() {
                return Err(refuse("a name in the path is not a directory"));
            }
            let found = node.file.find_dirent(&self.store, &name);
            let number = found.map_err(|error| damaged(error.into()))?;
            let number = number.ok_or_else(|| refuse("no such file on the volume"))?;
            let next = self.node(number).map_err(damaged)?;
            if next.file_type() != FileType::Symlink || (names.is_empty() && !follows_last) {
                node = next;
                continue;
            }
            symlinks += 1;
            if symlinks > MOST_SYMLINKS {
                return Err(refuse("too many symlinks"));
            }
            let target = self.target(&next).map_err(damaged)?;
            names.extend(names_in(&target));
            if target.starts_with(b"/") {
                node = self.node(InodeNr::ROOT).map_err(damaged)?;
            }
        }
        if path.ends_with(b"/") && !node.is_directory() {
            return Err(refuse("is not a directory"));
        }
        Ok(node)
    }

    /// How many blocks a file's size covers.
    pub(super) fn len_in_blocks(&self, node: &Node) -> u64 {
        let block_size = self.geometry().block_size();
        node.inode.i_size().div_ceil(block_size.into())
    }

    /// Adds the place of a `directory`'s `block` to those that have been `read`, and fails if it is
    /// one of them. On a plain volume nothing else stops a map from naming it again and again.
    fn claim(
        &self,
        directory: &Node,
        block: FileBlock,
        read: &mut HashSet<BlockNr>,
    ) -> Result<(), Fault> {
        match directory.file.map_blocks(&self.store, block, 1)? {
            Extent::Mapped(blocks) if !read.insert(blocks.start) => {
                Err(Fault::ClaimedTwice(directory.number(), blocks.start))
            }
            _ => Ok(()),
        }
    }

    /// A directory's entries but `.` and `..`, and the first fault that hides some.
    pub(super) fn entries(
        &self,
        directory: &Node,
        read: &mut HashSet<BlockNr>,
    ) -> (Vec<(Vec<u8>, InodeNr)>, Option<Fault>) {
        let mut buffer = vec![0; self.geometry().body_len()];
        let (mut names, mut fault) = (Vec::new(), None);
        for block in (0..self.len_in_blocks(directory)).map(FileBlock) {
            if let Err(refusal) = self.claim(directory, block, read) {
                fault = fault.or(Some(refusal));
                continue;
            }
            match directory.file.read_dirents(&self.store, block, &mut buffer) {
                Ok(body) => names.extend(
                    dir::dirents(body)
                        .flatten()
                        .filter(|entry| entry.is_used() && !entry.is_dot())
                        .map(|entry| (entry.name.to_vec(), entry.inode)),
                ),
                Err(error) => fault = fault.or(Some(error.into())),
            }
        }
        (names, fault)
    }

    pub(crate) fn target(&self, symlink: &Node) -> Result<Vec<u8>, Fault> {
        let mut buffer = vec![0; self.geometry().max_symlink_len()];
        Ok(symlink.file.read_target(&self.store, &mut buffer)?.to_vec())
    }

    /// Those of a kind that Linux has no name for are left out, as a driver leaves them out.
    pub(crate) fn attributes(&self, node: &Node) -> Result<Vec<Attribute>, Fault> {
        let (mut found, mut is_sound) = (Vec::new(), true);
        node.file.list_xattrs(&self.store, |name, stored| {
            let mut room = vec![0; acl::max_user_len(stored.len())];
            let value = match name.is_acl() {
                true => acl::to_user(stored, &mut room),
                false => Some(stored),
            };
            is_sound &= value.is_some();
            found.extend(name.prefix().zip(value).map(|(prefix, value)| Attribute {
                name: [prefix, name.suffix].concat(),
                value: value.to_vec(),
            }));
        })?;
        match is_sound {
            true => Ok(found),
            false => Err(Corruption::InodeField(node.number(), "ACL").into()),
        }
    }

    /// Where a file's contents lie, in order, as far as the first fault.
    pub(crate) fn runs(&self, node: &Node) -> (Vec<Run>, Option<Fault>) {
        let mut runs: Vec<Run> = Vec::new();
        let end = match node.inode.has_block_map() {
            true => FileBlock(self.len_in_blocks(node)),
            false => FileBlock(0),
        };
        // On a plain volume nothing stops a map from naming the same blocks again and again.
        let (mut first, mut room) = (FileBlock(0), self.geometry().blocks().len());
        while first < end {
            let most = u32::try_from(end.since(first)).unwrap_or(u32::MAX);
            let extent = match node.file.map_blocks(&self.store, first, most) {
                Ok(extent) => extent,
                Err(error) => return (runs, Some(error.into())),
            };
            if let Extent::Mapped(blocks) = extent {
                let Some(left) = room.checked_sub(blocks.len()) else {
                    return (runs, Some(Fault::TooManyBlocks(node.number())));
                };
                room = left;
                match runs.last_mut() {
                    Some(last)
                        if last.blocks.end == blocks.start
                            && last.first.plus(last.blocks.len()) == first =>
                    {
                        last.blocks.end = blocks.end
                    }
                    _ => runs.push(Run { first, blocks }),
                }
            }
            first = first.plus(extent.blocks().into());
        }
        (runs, None)
    }

    /// Hands `take` each piece of the `runs` of the regular file at `path`, with its offset. Bad
    /// sectors come as zeros, and are reported.
    pub(crate) fn read_contents<E: From<Error>>(
        &self,
        path: &[u8],
        node: &Node,
        runs: &[Run],
        mut take: impl FnMut(u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (geometry, size) = (self.geometry(), node.inode.i_size());
        let (mut buffer, mut lost) = (vec![0; size.min(PIECE.into()) as usize], 0);
        for run in runs {
            let start = run.first.0 << geometry.block_shift();
            let len = (run.blocks.len() << geometry.block_shift()).min(size - start);
            for done in (0..len).step_by(PIECE as usize) {
                let piece = &mut buffer[..(len - done).min(PIECE.into()) as usize];
                lost += self
                    .view
                    .salvage(geometry.byte_offset(run.blocks.start) + done, piece)
                    .map_err(|cause| Error::about(self.device.path(), cause))?;
                take(start + done, piece)?;
            }
        }
        if lost > 0 {
            self.note_problem(
                path,
                format_args!("{lost} bytes lie in bad sectors, and are given as zeros"),
            );
        }
        Ok(())
    }
}

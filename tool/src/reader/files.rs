//! One file at a time: finding it by its path, and reading its entries, contents and attributes.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rext3_format::xattr::Name;
use rext3_format::{BlockRange, FileBlock, FileType, InodeNr, acl};

use super::{Fault, Node, Reader};
use crate::Error;

/// As in Linux.
const MOST_SYMLINKS: u32 = 40;
/// The most bytes of contents that are read at once.
const PIECE: u32 = 1 << 20;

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
        self.volume.file(number)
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
            let number = self.look_up(&node, &name).map_err(damaged)?;
            let number = number.ok_or_else(|| refuse("no such file on the volume"))?;
            let next = self.node(number).map_err(damaged)?;
            if next.file_type != FileType::Symlink || (names.is_empty() && !follows_last) {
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

    fn look_up(&self, directory: &Node, name: &[u8]) -> Result<Option<InodeNr>, Fault> {
        match name {
            b"." => return Ok(Some(directory.number)),
            b".." => return self.volume.parent(directory).map(Some),
            _ => {}
        }
        let mut read = HashSet::new();
        let (entries, fault) = self
            .volume
            .entries(directory, &mut |block| read.insert(block));
        match (entries.into_iter().find(|entry| entry.0 == name), fault) {
            (None, Some(fault)) => Err(fault),
            (found, _) => Ok(found.map(|entry| entry.1)),
        }
    }

    pub(crate) fn target(&self, symlink: &Node) -> Result<Vec<u8>, Fault> {
        self.volume.target(symlink)
    }

    /// Those of a kind that Linux has no name for are left out, as a driver leaves them out.
    pub(crate) fn attributes(&self, node: &Node) -> Result<Vec<Attribute>, Fault> {
        let mut found = Vec::new();
        for stored in self.volume.xattrs(node)? {
            let name = Name {
                index: stored.index,
                suffix: &stored.suffix,
            };
            let mut room = vec![0; acl::max_user_len(stored.value.len())];
            let value = match name.is_acl() {
                true => acl::to_user(&stored.value, &mut room)
                    .ok_or(Fault::InodeField(node.number, "ACL"))?,
                false => &stored.value,
            };
            found.extend(name.prefix().map(|prefix| Attribute {
                name: [prefix, name.suffix].concat(),
                value: value.to_vec(),
            }));
        }
        Ok(found)
    }

    /// Where a file's contents lie, in order, and the first fault that hides some.
    pub(crate) fn runs(&self, node: &Node) -> (Vec<Run>, Option<Fault>) {
        let (map, end) = (
            self.volume.blocks(node),
            FileBlock(self.len_in_blocks(node)),
        );
        let written = map
            .extents
            .iter()
            .filter(|extent| !extent.is_unwritten)
            .map(|extent| extent.within(FileBlock(0)..end));
        // On a plain volume nothing stops a map from naming the same blocks again and again.
        let (mut runs, mut room) = (Vec::new(), self.geometry().blocks().len());
        for extent in written.filter(|extent| !extent.blocks.is_empty()) {
            let Some(left) = room.checked_sub(extent.blocks.len()) else {
                return (runs, Some(Fault::TooManyBlocks(node.number)));
            };
            room = left;
            runs.push(Run {
                first: extent.first,
                blocks: extent.blocks,
            });
        }
        (runs, map.flaw)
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
        if self.volume.is_encrypted(node) {
            return Err(
                Error::about(OsStr::from_bytes(path), Fault::Encrypted(node.number)).into(),
            );
        }
        if let Some(bytes) = self.volume.inline_contents(node) {
            return take(0, &bytes);
        }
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

//! The file system: what each request of the VFS does to a volume.

mod contents;
mod create;
mod metadata;
mod mount;
mod namespace;
mod node;
mod open;
mod orphans;
mod resize;

use core::ops::Range;

use kernel::c_str;
use kernel::prelude::*;

pub(crate) use mount::Mount;

use crate::sys::{
    self, AttributeChange, Creator, Device, Driver, Folio, Limits, Listing, LockedFolio, Mapping,
    NewFile, Rename, Source, Statistics,
};

type Inode = sys::Inode<Mount>;
type InodeRef = sys::InodeRef<Mount>;
type Locked = sys::Locked<Mount>;
type NewInode = sys::NewInode<Mount>;
type SuperBlock = sys::SuperBlock<Mount>;

impl Driver for Mount {
    const NAME: &'static CStr = c_str!("rext3");
    const INODE_CACHE: &'static CStr = c_str!("rext3_inode_cache");

    type Node = node::Node;

    fn new_node() -> impl PinInit<Self::Node> {
        node::Node::new()
    }

    fn open(device: Device) -> Result<(Self, Limits)> {
        open::open(device)
    }

    fn start(superblock: &SuperBlock, read_only: bool) -> Result<InodeRef> {
        open::start(superblock, read_only)
    }

    fn set_read_only(superblock: &SuperBlock, read_only: bool) -> Result {
        if read_only {
            superblock.driver().stop_writing()
        } else {
            open::make_writable(superblock)
        }
    }

    fn sync(&self, wait: bool) -> Result {
        self.sync_all(wait)
    }

    fn statistics(&self) -> Statistics {
        self.usage()
    }

    fn attributes_changed(inode: &Inode) {
        inode.log_attributes();
    }

    fn sync_inode(inode: &Inode, data_only: bool) -> Result {
        inode.sync(data_only)
    }

    fn delete(inode: &Locked) {
        // A file that cannot be deleted now stays on the orphan list for the next mount.
        let _ = resize::delete(inode);
    }

    fn change_attributes(inode: &Locked, change: &AttributeChange<'_, Self>) -> Result {
        resize::change_attributes(inode, change)
    }

    fn lookup(dir: &Inode, name: &[u8]) -> Result<Option<InodeRef>> {
        namespace::lookup(dir, name)
    }

    fn list(dir: &Inode, listing: &mut Listing<'_>) -> Result {
        namespace::list(dir, listing)
    }

    fn create(
        dir: &Locked,
        name: &[u8],
        creator: &Creator<'_>,
        file: NewFile<'_>,
    ) -> Result<NewInode> {
        create::create(dir, name, creator, file)
    }

    fn link(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
        namespace::link(dir, name, inode)
    }

    fn unlink(dir: &Locked, name: &[u8], inode: &Locked) -> Result {
        namespace::unlink(dir, name, inode)
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        namespace::rename(rename)
    }

    fn read_link(inode: &Inode) -> Result<KVec<u8>> {
        namespace::read_link(inode)
    }

    fn map(inode: &Inode, bytes: Range<u64>) -> Result<Mapping> {
        contents::map(inode, bytes)
    }

    fn write(inode: &Locked, source: &mut Source<'_, Self>) -> Result {
        contents::write(inode, source)
    }

    fn prepare_mapped_write(inode: &Inode, folio: &Folio) -> Result<Option<LockedFolio>> {
        contents::prepare_mapped_write(inode, folio)
    }
}
